"""Waiting-time distributions, as values."""
