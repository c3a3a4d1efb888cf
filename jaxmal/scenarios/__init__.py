"""Intervention scenarios on a fitted model: comparing plans, and optimising one under a budget."""
