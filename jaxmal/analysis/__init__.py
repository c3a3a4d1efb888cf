"""What a model does in the long run: thresholds, equilibria and their stability."""
