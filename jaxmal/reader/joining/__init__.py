"""From records and second files to one series for each place."""
