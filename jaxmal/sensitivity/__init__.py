"""What the results of a model or a fit depend on."""
