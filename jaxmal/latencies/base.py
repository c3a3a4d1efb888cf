"""The interface of a waiting-time distribution (CDF, Laplace transform, quadrature), and mixtures of them.

It also holds `checked` and `concrete`, which other packages use to validate values that may be traced.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal._labelled import refuse_names
from jaxmal._runtime import fresh, in_float64_unless_traced
from jaxmal._types import Array, Number

T = TypeVar("T")
#: The nodes and weights of a quadrature rule.
Quadrature: TypeAlias = tuple[Float[Array, " node"], Float[Array, " node"]]

NEGLIGIBLE_TAIL = 1e-12
MAX_DEPTH = 50  # of nested mixtures


def concrete(tree: T) -> T | None:
    """Return `tree` with NumPy arrays as leaves, or None if jit or vmap has made a leaf abstract.

    Tracers of autodiff alone still have concrete values.
    """
    leaves, structure = jax.tree.flatten(tree)
    values = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            leaf = leaf.to_concrete_value()
            if leaf is None:
                return None
        values.append(np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf)
    return jax.tree.unflatten(structure, values)


def checked(label: str, value: Number, *, above: float | None = None, at_least: float | None = None) -> Number:
    """Validate that `value` is finite and in range, and return it as floats. Abstract tracers pass unchecked."""
    refuse_names(label, value)
    known = concrete(value)
    if known is None and value is not None:
        return value
    numbers = np.asarray(known)
    if numbers.dtype.kind not in "iuf" or not np.all(np.isfinite(numbers)):
        raise InputError(f"{label} must be a finite number, not {known!r}.")
    if above is not None and np.any(numbers <= above):
        raise InputError(f"{label} must be above {above:g}, not {numbers.min():g}.")
    if at_least is not None and np.any(numbers < at_least):
        raise InputError(f"{label} must be at least {at_least:g}, not {numbers.min():g}.")
    if isinstance(value, jax.Array) and numbers.dtype.kind == "f":
        return value
    return float(numbers) if numbers.ndim == 0 else numbers.astype(float)


def require_alike(what: str, *values: Number) -> None:
    """Raise `InputError` unless the shapes of `values` broadcast together."""
    shapes = list(map(np.shape, values))
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(map(str, shapes))
        raise InputError(f"{what} have the shapes {listed}. Give one number, or arrays of one shape.") from None


def checked_moments(kind: str, mean: Number, sd: Number) -> tuple[Number, Number]:
    """Validate the mean and the standard deviation of a latency."""
    moments = checked(f"mean of a {kind} latency", mean, above=0), checked(f"sd of a {kind} latency", sd, above=0)
    require_alike(f"The mean and sd of a {kind} latency", *moments)
    return moments


def checked_reach(reach: float | None) -> float | None:
    """Validate the `reach` argument of a latency, which must be static."""
    if reach is None:
        return None
    if isinstance(reach, jax.core.Tracer) or np.ndim(reach) != 0:
        raise InputError("reach sizes an array, so it must be a plain number of days, known before jit or vmap.")
    return float(checked("reach", reach, at_least=0))


def inexact(value: Number | complex) -> jax.Array:
    """Convert `value` to a floating-point or complex JAX array."""
    array = jnp.asarray(fresh(value))
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


class Latency(eqx.Module):
    """The distribution of a waiting time W, in days.

    Every kind takes the keyword `reach`, an upper bound on W in days. It sizes the solver's history buffer when jit
    or vmap makes the parameters abstract. A run in which W exceeds it fails.
    """

    stated_reach: eqx.AbstractVar[float | None]

    @property
    @in_float64_unless_traced
    def mean(self) -> Number:
        return self._mean()

    @property
    @in_float64_unless_traced
    def sd(self) -> Number:
        return self._sd()

    @property
    def abscissa(self) -> Number:
        """The abscissa of convergence: `laplace(z)` exists where the real part of z is above this."""
        return -math.inf

    @property
    def reach(self) -> float:
        """An upper bound on W in days: as stated, else from the parameters, or infinite if they are abstract."""
        if self.stated_reach is not None:
            return self.stated_reach
        known = concrete(self)
        return math.inf if known is None else float(np.max(known.longest(NEGLIGIBLE_TAIL)))

    @in_float64_unless_traced
    def cdf(self, s: Number) -> Number:
        """The cumulative distribution function: the probability that W <= s.

        Args:
            s: Days.

        Returns:
            A probability for each of `s`.
        """
        return self._cdf(inexact(s))

    @in_float64_unless_traced
    def cdf_integral(self, s: Number) -> Number:
        """The integral of the cdf over [0, s], which is E max(s - W, 0).

        Args:
            s: Days.

        Returns:
            Days, for each of `s`.
        """
        s = inexact(s)
        return s * self._cdf(s) - self._partial_mean(s)

    @in_float64_unless_traced
    def laplace(self, z: Number | complex) -> Number:
        """The Laplace transform E exp(-z W), for real or complex z.

        At a death rate z it is the probability of surviving the latency.

        Args:
            z: A rate, per day.

        Returns:
            The transform at each of `z`.

        Examples:
            >>> round(float(jaxmal.Fixed(10).laplace(0.1)), 3)
            0.368
        """
        return self._laplace(inexact(z))

    @in_float64_unless_traced
    def quadrature(self) -> Quadrature:
        """Nodes and weights such that E g(W) is sum(weights * g(nodes)) for a smooth g.

        Returns:
            The nodes, in days, and their weights.
        """
        return self._quadrature()

    @abc.abstractmethod
    def scaled(self, factor: Number) -> "Latency":
        """The distribution of factor * W. A stated reach grows with a known factor above 1.

        Args:
            factor: How many times as long each wait becomes.

        Returns:
            A latency of the same kind and shape.
        """

    @abc.abstractmethod
    def longest(self, tail: float) -> Number:
        """An upper quantile: a time that W exceeds with probability at most `tail`. Needs concrete parameters.

        Args:
            tail: A small probability, such as 1e-9.

        Returns:
            Days.
        """

    def _scaled_reach(self, factor: Number) -> float | None:
        known = concrete(factor)
        if self.stated_reach is None or known is None:
            return self.stated_reach
        return self.stated_reach * max(1.0, float(np.max(known)))

    @abc.abstractmethod
    def _mean(self) -> Number: ...

    @abc.abstractmethod
    def _sd(self) -> Number: ...

    @abc.abstractmethod
    def _cdf(self, s: jax.Array) -> Number: ...

    @abc.abstractmethod
    def _partial_mean(self, s: jax.Array) -> Number:
        """The partial expectation E[W; W <= s]."""

    @abc.abstractmethod
    def _laplace(self, z: jax.Array) -> Number: ...

    @abc.abstractmethod
    def _quadrature(self) -> Quadrature: ...


class SmoothLatency(Latency):
    """A latency with a density that is smooth for s > 0."""

    @abc.abstractmethod
    def log_density(self, s: jax.Array) -> jax.Array:
        """The log of the density, for s > 0.

        Args:
            s: Days.

        Returns:
            The log of a density per day, for each of `s`.
        """


def where_positive(function: Callable[[jax.Array], jax.Array], s: jax.Array) -> jax.Array:
    """Return `function(s)` for s > 0 and zero elsewhere, with finite gradients on both sides."""
    positive = s > 0
    return jnp.where(positive, function(jnp.where(positive, s, 1.0)), 0.0)


class Mixture(Latency):
    """A mixture of latencies: `components[i]` with probability proportional to `weights[i]`.

    Args:
        components: The latencies to choose among.
        weights: One for each, at least 0. They need not add up to 1.
        reach: An upper bound on the wait, in days. Give it when jit or vmap makes the parameters abstract.
    """

    components: tuple[Latency, ...]
    weights: tuple[Number, ...]
    stated_reach: float | None = eqx.field(static=True, repr=False)

    def __init__(self, components: Sequence[Latency], weights: Sequence[Number], *, reach: float | None = None) -> None:
        if not isinstance(components, Sequence) or not all(isinstance(part, Latency) for part in components):
            raise InputError("components of a mixture must be a list of latencies, such as [Fixed(12), Fixed(240)].")
        if not components or not hasattr(weights, "__len__") or len(weights) != len(components):
            raise InputError(f"A mixture needs components and a weight for each; it has {len(components)} components.")
        if max(map(_depth, components)) >= MAX_DEPTH:
            raise InputError(f"Mixtures may nest {MAX_DEPTH} deep. List the components in one mixture instead.")
        self.components = tuple(components)
        self.weights = tuple(checked("A weight of a mixture", weight, at_least=0) for weight in weights)
        self.stated_reach = checked_reach(reach)
        checked("The sum of a mixture's weights", sum(self.weights), above=0)

    @property
    def shares(self) -> tuple[Number, ...]:
        """The weights, scaled to sum to 1."""
        total = sum(self.weights)
        return tuple(weight / total for weight in self.weights)

    @property
    def abscissa(self) -> Number:
        abscissae = [part.abscissa for part in self.components]
        known = concrete(abscissae)
        return functools.reduce(jnp.maximum, abscissae) if known is None else functools.reduce(np.maximum, known)

    @property
    def reach(self) -> float:
        return max(part.reach for part in self.components) if self.stated_reach is None else self.stated_reach

    def scaled(self, factor: Number) -> "Mixture":
        parts = [part.scaled(factor) for part in self.components]
        return Mixture(parts, self.weights, reach=self._scaled_reach(factor))

    def longest(self, tail: float) -> Number:
        return functools.reduce(np.maximum, [part.longest(tail) for part in self.components])

    def _average(self, of: Callable[[Latency], Number]) -> Number:
        return sum(share * of(part) for share, part in zip(self.shares, self.components, strict=True))

    def _mean(self) -> Number:
        return self._average(lambda part: part._mean())

    def _sd(self) -> Number:
        mean = self._mean()
        return self._average(lambda part: part._sd() ** 2 + (part._mean() - mean) ** 2) ** 0.5

    def _cdf(self, s: jax.Array) -> Number:
        return self._average(lambda part: part._cdf(s))

    def _partial_mean(self, s: jax.Array) -> Number:
        return self._average(lambda part: part._partial_mean(s))

    def _laplace(self, z: jax.Array) -> Number:
        return self._average(lambda part: part._laplace(z))

    def _quadrature(self) -> Quadrature:
        nodes, weights = zip(*(part._quadrature() for part in self.components), strict=True)
        scaled = [share * weight for share, weight in zip(self.shares, weights, strict=True)]
        return jnp.concatenate(nodes), jnp.concatenate(scaled)


def _depth(latency: Latency) -> int:
    return 1 + max(map(_depth, latency.components)) if isinstance(latency, Mixture) else 0
