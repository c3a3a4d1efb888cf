"""Latencies for the Runge-Kutta solver: the history grid, and the chains and kernels that give their outflows."""
