"""Output for people: a fit's self-contained HTML report, its charts and maps, and tables for the terminal."""
