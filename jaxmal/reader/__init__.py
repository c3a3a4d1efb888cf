"""Surveillance files, as programmes keep them, read into one tidy series type."""
