"""Fitting models to case counts, and saving the posterior."""
