"""Waiting-time distributions, as values."""

from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Erlang, Exponential, Gamma
from jaxmal.latencies.mixture import Mixture
from jaxmal.latencies.skewed import LogNormal, Weibull

__all__ = ["Erlang", "Exponential", "Fixed", "Gamma", "Latency", "LogNormal", "Mixture", "Uniform", "Weibull"]
