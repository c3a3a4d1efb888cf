"""Coefficients that vary in time, and the effects of temperature and control on transmission."""
