"""Interventions (nets, spraying, drugs, vaccines) and their effects on transmission through time."""
