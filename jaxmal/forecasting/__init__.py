"""A fit carried past its data, and how well that has worked."""
