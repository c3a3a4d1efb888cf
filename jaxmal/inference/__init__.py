"""From case counts to a saved posterior."""
