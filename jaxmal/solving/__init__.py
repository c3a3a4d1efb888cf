"""Solving any model through time."""

from jaxmal.solving.simulation import simulate
from jaxmal.solving.trajectory import Status, Trajectory

__all__ = ["Status", "Trajectory", "simulate"]
