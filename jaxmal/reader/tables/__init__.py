"""From files to tables of tidy cells."""
