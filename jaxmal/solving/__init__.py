"""Solving any model through time."""

from jaxmal.solving.simulation import simulate
from jaxmal.solving.to_diffrax import diffrax_arguments
from jaxmal.solving.trajectory import Status, Trajectory

__all__ = ["Status", "Trajectory", "diffrax_arguments", "simulate"]
