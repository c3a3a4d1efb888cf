"""Coefficients that are functions of time."""

from jaxmal.drivers.interpolated import Interpolated
from jaxmal.drivers.periodic import Periodic

__all__ = ["Interpolated", "Periodic"]
