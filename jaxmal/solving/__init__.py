"""Solving any model through time."""
