"""Coefficients that are functions of time."""
