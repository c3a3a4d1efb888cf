"""How the general solver carries what waits in a latency."""
