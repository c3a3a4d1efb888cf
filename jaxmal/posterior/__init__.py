"""Bayesian inference for any model of counts: priors, calibration, NUTS, importance sampling, SMC and diagnostics."""
