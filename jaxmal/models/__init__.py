"""Systems of equations: the published ones, and the base for your own."""
