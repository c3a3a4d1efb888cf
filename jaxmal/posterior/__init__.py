"""Priors, the mode and the sampler, for any posterior of counts."""
