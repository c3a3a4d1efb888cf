"""Distributions of latent and incubation periods: the delay kernels of the models."""
