"""The thresholds, theorems and Lyapunov functionals that the papers prove for their own systems."""
