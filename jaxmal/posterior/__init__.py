"""Bayesian inference for any model of counts: priors, the Laplace approximation, NUTS and its diagnostics."""
