"""The positivity-preserving solver that fits and plans use, with its delay distributions and periodic R0."""
