"""Reparameterisations that bring a posterior close to a standard normal, so that NUTS can take long steps."""
