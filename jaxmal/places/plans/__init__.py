"""Intervention plans for a whole country: their comparison, and the allocation of a budget."""
