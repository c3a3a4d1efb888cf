"""Plans run on a fit: compared, and chosen for a budget."""
