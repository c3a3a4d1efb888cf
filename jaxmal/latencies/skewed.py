"""Log-normal and Weibull latencies, whose Laplace transforms have no closed form.

Both transforms are trapezoid sums in log time. For complex z the path of integration is shifted off the real axis,
which turns the integrand's oscillation into decay.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import digamma, gammainc, gammaln, ndtr

from jaxmal._runtime import in_float64_unless_traced
from jaxmal._types import Number
from jaxmal.latencies.base import (
    Quadrature,
    SmoothLatency,
    checked,
    checked_moments,
    checked_reach,
    inexact,
    where_positive,
)
from jaxmal.latencies.gamma import unit_gamma_rule

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class LogNormal(SmoothLatency):
    """The log-normal distribution: log W is normal, with mean `mu` and standard deviation `sigma`.

    Args:
        mu: The log of the median wait in days.
        sigma: The standard deviation of the log of the wait.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    mu: Number
    sigma: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, mu: Number, sigma: Number, *, reach: float | None = None) -> None:
        self.mu = checked("mu of a log-normal latency", mu)
        self.sigma = checked("sigma of a log-normal latency", sigma, above=0)
        self.stated_reach = checked_reach(reach)

    @classmethod
    @in_float64_unless_traced
    def from_mean(cls, mean: Number, sd: Number, *, reach: float | None = None) -> "LogNormal":
        """The latency of this kind with a given mean and standard deviation.

        Args:
            mean: The mean wait, in days.
            sd: Its standard deviation, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        mean, sd = checked_moments("log-normal", mean, sd)
        variance = jnp.log1p((sd / mean) ** 2)
        return cls(jnp.log(mean) - variance / 2, jnp.sqrt(variance), reach=reach)

    @property
    def abscissa(self) -> Number:
        return 0.0

    @in_float64_unless_traced
    def scaled(self, factor: Number) -> "LogNormal":
        return LogNormal(self.mu + jnp.log(factor), self.sigma, reach=self._scaled_reach(factor))

    def longest(self, tail: float) -> Number:
        return np.exp(self.mu - self.sigma * scipy.special.ndtri(tail))

    def log_density(self, s: jax.Array) -> jax.Array:
        return -(self._z_score(s) ** 2) / 2 - jnp.log(s * self.sigma * _ROOT_TWO_PI)

    def _z_score(self, s: jax.Array) -> jax.Array:
        return (jnp.log(s) - self.mu) / self.sigma

    def _mean(self) -> Number:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _sd(self) -> Number:
        return self._mean() * jnp.sqrt(jnp.expm1(self.sigma**2))

    def _cdf(self, s: jax.Array) -> Number:
        return where_positive(lambda s: ndtr(self._z_score(s)), s)

    def _partial_mean(self, s: jax.Array) -> Number:
        return self._mean() * where_positive(lambda s: ndtr(self._z_score(s) - self.sigma), s)

    def _laplace(self, z: jax.Array) -> Number:
        path, spacing = np.linspace(-12, 10, 441, retstep=True)
        x = jnp.asarray(path).reshape((1,) * max(z.ndim, jnp.ndim(self.mu), jnp.ndim(self.sigma)) + (-1,))
        z, mu, sigma = (inexact(value)[..., None] for value in (z, self.mu, self.sigma))
        if jnp.iscomplexobj(z):
            x = x - 1j * jax.lax.stop_gradient(jnp.clip(jnp.angle(jax.lax.stop_gradient(z)) / sigma, -2.5, 2.5))
        total = jnp.exp(-(x**2) / 2 - z * jnp.exp(mu + sigma * x)).sum(-1) * spacing / _ROOT_TWO_PI
        return jnp.where(z[..., 0].real < 0, jnp.inf, total)

    def _quadrature(self) -> Quadrature:
        x = np.linspace(-8, 9, 96)
        weights = np.exp(-(x**2) / 2)
        return jnp.exp(self.mu + self.sigma * jnp.asarray(x)), jnp.asarray(weights / weights.sum())


class Weibull(SmoothLatency):
    """The Weibull distribution: the probability that W > s is exp(-(s / scale)^shape).

    Args:
        shape: Above 1, the hazard rises with the time waited.
        scale: The days by which 63% have left.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    shape: Number
    scale: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, shape: Number, scale: Number, *, reach: float | None = None) -> None:
        self.shape = checked("shape of a Weibull latency", shape, above=0)
        self.scale = checked("scale of a Weibull latency", scale, above=0)
        self.stated_reach = checked_reach(reach)

    @classmethod
    @in_float64_unless_traced
    def from_mean(cls, mean: Number, sd: Number, *, reach: float | None = None) -> "Weibull":
        """The latency of this kind with a given mean and standard deviation.

        Args:
            mean: The mean wait, in days.
            sd: Its standard deviation, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        mean, sd = checked_moments("Weibull", mean, sd)
        target = jnp.log1p((sd / mean) ** 2)
        power = jnp.sqrt(target)  # 1 / shape, found by Newton's method on a convex function
        for _ in range(7):
            excess = gammaln(1 + 2 * power) - 2 * gammaln(1 + power) - target
            power -= excess / (2 * (digamma(1 + 2 * power) - digamma(1 + power)))
        return cls(1 / power, mean * jnp.exp(-gammaln(1 + power)), reach=reach)

    @property
    @in_float64_unless_traced
    def abscissa(self) -> Number:
        return jnp.where(self.shape > 1, -jnp.inf, jnp.where(self.shape == 1, -1 / self.scale, 0.0))

    def scaled(self, factor: Number) -> "Weibull":
        return Weibull(self.shape, self.scale * factor, reach=self._scaled_reach(factor))

    def longest(self, tail: float) -> Number:
        return self.scale * (-math.log(tail)) ** (1 / self.shape)

    def log_density(self, s: jax.Array) -> jax.Array:
        return jnp.log(self.shape / s) + self.shape * jnp.log(s / self.scale) - self._cumulative_hazard(s)

    def _cumulative_hazard(self, s: jax.Array) -> jax.Array:
        """The cumulative hazard, capped where survival is negligible so that gradients stay finite."""
        return jnp.exp(jnp.minimum(self.shape * jnp.log(s / self.scale), 20.0))

    def _mean(self) -> Number:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    def _sd(self) -> Number:
        return self._mean() * jnp.sqrt(jnp.expm1(gammaln(1 + 2 / self.shape) - 2 * gammaln(1 + 1 / self.shape)))

    def _cdf(self, s: jax.Array) -> Number:
        return where_positive(lambda s: -jnp.expm1(-self._cumulative_hazard(s)), s)

    def _partial_mean(self, s: jax.Array) -> Number:
        share = where_positive(
            lambda s: gammainc(1 + 1 / self.shape, jnp.maximum(self._cumulative_hazard(s), 1e-30)), s
        )
        return self._mean() * share

    def _laplace(self, z: jax.Array) -> Number:
        path, spacing = np.linspace(-36, 7, 1076, retstep=True)
        x = jnp.asarray(path).reshape((1,) * max(z.ndim, jnp.ndim(self.shape), jnp.ndim(self.scale)) + (-1,))
        exists = (z.real >= 0) | (z.real > self.abscissa)
        w = (z * self.scale)[..., None]
        shape = inexact(self.shape)[..., None]
        if jnp.iscomplexobj(w):
            w0, shape0 = jax.lax.stop_gradient((w, shape))
            turn = jnp.where(w0.real >= 0, jnp.angle(w0) * shape0 / (shape0 + 1), w0.imag / (shape0 - w0.real))
            x = x - 1j * jnp.clip(turn, -0.8, 0.8)
        total = jnp.exp(x - jnp.exp(x) - w * jnp.exp(x / shape)).sum(-1) * spacing
        return jnp.where(exists, total, jnp.inf)

    def _quadrature(self) -> Quadrature:
        log_nodes, weights = unit_gamma_rule(1.0)
        return self.scale * jnp.exp(log_nodes / self.shape), weights
