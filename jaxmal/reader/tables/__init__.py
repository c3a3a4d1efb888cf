"""Parses files of any supported format into tables of normalised cells, which keep their row numbers."""
