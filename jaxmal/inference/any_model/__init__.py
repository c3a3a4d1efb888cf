"""`fit_model`, which fits any model by running it through `simulate`."""
