"""The `Fit` that inference returns: building, saving, opening and comparing it."""
