"""Sensitivity analysis of a model or a fit: elasticities, Sobol indices and derivative-based indices."""
