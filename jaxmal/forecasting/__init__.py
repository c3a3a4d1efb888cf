"""Forecasts from a fit or from many places' fits, and their backtests."""
