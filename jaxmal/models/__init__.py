"""Transmission models: the base classes, the published systems, the fitted models, and intervention plans."""
