"""From labels and dates to the first and last day of each row."""
