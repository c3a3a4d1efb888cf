"""Nets, spraying, drugs and vaccines, as effects on transmission through time."""
