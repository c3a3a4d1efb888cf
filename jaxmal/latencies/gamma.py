"""Gamma, Erlang and exponential waiting times. Erlang and exponential are solved by the linear chain trick."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal._types import Number
from jaxmal.latencies.base import (
    Quadrature,
    SmoothLatency,
    checked,
    checked_moments,
    checked_reach,
    concrete,
    inexact,
    where_positive,
)


def unit_gamma_rule(shape: Number) -> tuple[Float[jax.Array, " node"], Float[jax.Array, " node"]]:
    """Return the log nodes and the weights of a quadrature rule for a gamma distribution of rate 1.

    It is the trapezoid rule in log time, with a change of variable that stretches the left tail.
    """
    shape = inexact(shape)
    width = 1 / jnp.sqrt(1 + shape)
    left = 35 / shape + 9 / jnp.sqrt(shape)
    right = jnp.log1p(9 / jnp.sqrt(shape) + 45 / shape)
    u = jnp.linspace(-3 - jnp.log(left / width), right / width, 96)
    stretch = jnp.exp(-u - 3)
    offset = width * (u - stretch)
    weights = (1 + stretch) * jnp.exp(shape * (offset - jnp.expm1(offset)))
    return jnp.log(shape) + offset, weights / weights.sum()


class GammaFamily(SmoothLatency):
    """The formulas shared by the gamma, Erlang and exponential distributions."""

    shape: eqx.AbstractVar[Number]
    rate: eqx.AbstractVar[Number]

    @property
    def abscissa(self) -> Number:
        return -self.rate

    def longest(self, tail: float) -> Number:
        return scipy.special.gammainccinv(self.shape, tail) / self.rate

    def log_density(self, s: jax.Array) -> jax.Array:
        return self.shape * jnp.log(self.rate * s) - self.rate * s - jnp.log(s) - gammaln(1.0 * self.shape)

    def _mean(self) -> Number:
        return self.shape / self.rate

    def _sd(self) -> Number:
        return self.shape**0.5 / self.rate

    def _cdf(self, s: jax.Array) -> Number:
        return where_positive(lambda s: gammainc(1.0 * self.shape, self.rate * s), s)

    def _partial_mean(self, s: jax.Array) -> Number:
        return self._mean() * where_positive(lambda s: gammainc(self.shape + 1.0, self.rate * s), s)

    def _laplace(self, z: jax.Array) -> Number:
        return jnp.exp(-self.shape * jnp.log1p(z / self.rate))

    def _quadrature(self) -> Quadrature:
        log_nodes, weights = unit_gamma_rule(self.shape)
        return jnp.exp(log_nodes) / self.rate, weights


class Gamma(GammaFamily):
    """The gamma distribution, with density proportional to s^(shape - 1) exp(-rate s), for any positive shape.

    Args:
        shape: (mean / sd)^2. The larger it is, the less the waits vary.
        rate: Per day. The mean is shape / rate.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

    Examples:
        >>> incubation = jaxmal.Gamma.from_mean(12, 3)
        >>> incubation.shape, round(float(incubation.mean))
        (16.0, 12)
    """

    shape: Number
    rate: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, shape: Number, rate: Number, *, reach: float | None = None) -> None:
        self.shape = checked("shape of a gamma latency", shape, above=0)
        self.rate = checked("rate of a gamma latency", rate, above=0)
        self.stated_reach = checked_reach(reach)

    @classmethod
    def from_mean(cls, mean: Number, sd: Number, *, reach: float | None = None) -> "Gamma":
        """The latency of this kind with a given mean and standard deviation.

        Args:
            mean: The mean wait, in days.
            sd: Its standard deviation, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        mean, sd = checked_moments("gamma", mean, sd)
        return cls((mean / sd) ** 2, mean / sd**2, reach=reach)

    def scaled(self, factor: Number) -> "Gamma":
        return Gamma(self.shape, self.rate / factor, reach=self._scaled_reach(factor))


class ErlangFamily(GammaFamily):
    """A gamma distribution of integer shape, which is a chain of that many exponential stages."""

    def _laplace(self, z: jax.Array) -> Number:
        return (self.rate / (self.rate + z)) ** self.shape


class Erlang(ErlangFamily):
    """The Erlang distribution: `shape` exponential stages in a row. The shape is an integer and has no gradient.

    Args:
        shape: The number of stages.
        rate: At which each stage is left, per day. The mean is shape / rate.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    shape: int = eqx.field(static=True)
    rate: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, shape: int, rate: Number, *, reach: float | None = None) -> None:
        if (
            isinstance(shape, jax.core.Tracer)
            or np.ndim(shape)
            or checked("shape of an Erlang latency", shape, at_least=1) % 1
        ):
            raise InputError(f"shape of an Erlang latency must be one plain whole number, not {shape}. Use Gamma.")
        self.shape = int(shape)
        self.rate = checked("rate of an Erlang latency", rate, above=0)
        self.stated_reach = checked_reach(reach)

    @classmethod
    def from_mean(cls, mean: Number, sd: Number, *, reach: float | None = None) -> "Erlang":
        """The Erlang latency with exactly this mean, and the integer shape nearest to (mean / sd)^2.

        Args:
            mean: The mean wait, in days.
            sd: The standard deviation to come near, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        known = concrete(Gamma.from_mean(mean, sd))
        if known is None:
            raise InputError("Under jit or vmap the number of stages must be given: use Erlang(n, n / mean).")
        shapes = np.unique(np.maximum(1, np.round(known.shape)))
        if len(shapes) > 1:
            raise InputError("These means and sds need different numbers of stages. Use Gamma, or Erlang(n, n / mean).")
        return cls(int(shapes[0]), int(shapes[0]) / checked("mean", mean), reach=reach)

    def scaled(self, factor: Number) -> "Erlang":
        return Erlang(self.shape, self.rate / factor, reach=self._scaled_reach(factor))


class Exponential(ErlangFamily):
    """The exponential distribution: one stage, left at `rate` per day.

    Args:
        rate: Per day: one over the mean wait.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    rate: Number
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, rate: Number, *, reach: float | None = None) -> None:
        self.rate = checked("rate of an exponential latency", rate, above=0)
        self.stated_reach = checked_reach(reach)

    @property  # type: ignore[misc]
    def shape(self) -> int:  # type: ignore[override]
        return 1

    @classmethod
    def from_mean(cls, mean: Number, *, reach: float | None = None) -> "Exponential":
        """The latency of this kind with a given mean.

        Args:
            mean: The mean wait, in days.
            reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.

        Returns:
            The latency.
        """
        return cls(1 / checked("mean of an exponential latency", mean, above=0), reach=reach)

    def scaled(self, factor: Number) -> "Exponential":
        return Exponential(self.rate / factor, reach=self._scaled_reach(factor))
