"""Waiting-time distributions with bounded support: a fixed delay and the uniform distribution."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._types import Number
from jaxmal.latencies.base import (
    Latency,
    Quadrature,
    checked,
    checked_moments,
    checked_reach,
    concrete,
    inexact,
    require_alike,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Fixed(Latency):
    """A fixed delay of exactly `tau` days.

    Args:
        tau: The wait, in days.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    tau: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, tau: Number, *, reach: float | None = None) -> None:
        self.tau = checked("tau of a fixed latency", tau, at_least=0)
        self.stated_reach = checked_reach(reach)

    @classmethod
    def from_mean(cls, mean: Number, *, reach: float | None = None) -> "Fixed":
        """The latency of this kind with a given mean.

        Args:
            mean: The mean wait, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        return cls(mean, reach=reach)

    def scaled(self, factor: Number) -> "Fixed":
        return Fixed(self.tau * factor, reach=self._scaled_reach(factor))

    def longest(self, tail: float) -> Number:
        return self.tau

    def _mean(self) -> Number:
        return self.tau

    def _sd(self) -> Number:
        return 0.0 * self.tau

    def _cdf(self, s: jax.Array) -> Number:
        return (s >= self.tau).astype(s.dtype)

    def _partial_mean(self, s: jax.Array) -> Number:
        return self.tau * self._cdf(s)

    def _laplace(self, z: jax.Array) -> Number:
        return jnp.exp(-z * self.tau)

    def _quadrature(self) -> Quadrature:
        return inexact(self.tau)[None], jnp.ones(1)


class Uniform(Latency):
    """The uniform distribution from `lo` to `hi` days.

    Args:
        lo: The shortest wait, in days.
        hi: The longest wait, in days.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    lo: Number
    hi: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, lo: Number, hi: Number, *, reach: float | None = None) -> None:
        self.lo = checked("lo of a uniform latency", lo, at_least=0)
        self.hi = checked("hi of a uniform latency", hi, above=0)
        self.stated_reach = checked_reach(reach)
        require_alike("lo and hi of a uniform latency", self.lo, self.hi)
        ends = concrete((self.lo, self.hi))
        if ends is not None and np.any(ends[1] <= ends[0]):
            raise InputError(f"A uniform latency needs lo < hi, not {ends[0]} and {ends[1]}. For one value use Fixed.")

    @classmethod
    def from_mean(cls, mean: Number, sd: Number, *, reach: float | None = None) -> "Uniform":
        """The latency of this kind with a given mean and standard deviation.

        Args:
            mean: The mean wait, in days.
            sd: Its standard deviation, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        mean, sd = checked_moments("uniform", mean, sd)
        half_width = math.sqrt(3) * sd
        lo = checked("mean - sqrt(3) sd of a uniform latency", mean - half_width, at_least=0)
        return cls(lo, mean + half_width, reach=reach)

    def scaled(self, factor: Number) -> "Uniform":
        return Uniform(self.lo * factor, self.hi * factor, reach=self._scaled_reach(factor))

    def longest(self, tail: float) -> Number:
        return self.hi

    def _mean(self) -> Number:
        return (self.lo + self.hi) / 2

    def _sd(self) -> Number:
        return (self.hi - self.lo) / math.sqrt(12)

    def _within(self, s: jax.Array) -> jax.Array:
        return jnp.where(s <= self.lo, self.lo, jnp.where(s >= self.hi, self.hi, s))

    def _cdf(self, s: jax.Array) -> Number:
        return (self._within(s) - self.lo) / (self.hi - self.lo)

    def _partial_mean(self, s: jax.Array) -> Number:
        return self._cdf(s) * (self._within(s) + self.lo) / 2

    def _laplace(self, z: jax.Array) -> Number:
        # (1 - exp(-x)) / x, by its Taylor series near the removable singularity at 0.
        x = z * (self.hi - self.lo)
        small = jnp.abs(x) < 1e-2
        safe = jnp.where(small, 1.0, x)
        series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
        return jnp.exp(-z * self.lo) * jnp.where(small, series, -jnp.expm1(-safe) / safe)

    def _quadrature(self) -> Quadrature:
        return self.lo + (self.hi - self.lo) * jnp.asarray((_NODES + 1) / 2), jnp.asarray(_WEIGHTS / 2)
