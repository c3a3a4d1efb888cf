"""Prior distributions as plain values, and the transforms to the scale on which they are sampled.

A parameter is mapped to the real line by its family's link function (`unbounded`), and then shifted and scaled to a
prior mean of 0 and a standard deviation of 1 (`standardised`).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from jaxmal._errors import InputError, unknown_name, within
from jaxmal._types import Array

USER_SOURCE = "set by the user"


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    link: str  # to the real line: identity, log or logit


_FAMILIES = {
    "fixed": _Family(("value",), "identity"),
    "normal": _Family(("mean", "sd"), "identity"),
    "lognormal": _Family(("median", "sd"), "log"),
    "gamma": _Family(("shape", "rate"), "log"),
    "logitnormal": _Family(("median", "sd"), "logit"),
    "beta": _Family(("alpha", "beta"), "logit"),
    "uniform": _Family(("lo", "hi"), "logit"),
}
_SIGNED_ARGUMENTS = {"value", "mean", "lo", "hi"}


@dataclass(frozen=True, init=False)
class Prior:
    """What is believed of a parameter before the data.

    Args:
        type: "normal" (with the arguments mean and sd), "lognormal" (median, and sd of the log), "gamma" (shape, rate),
            "logitnormal" (median, and sd of the logit), "beta" (alpha, beta), "uniform" (lo, hi) or "fixed" (value).
        source: Where the belief comes from, for the report.
        **arguments: Those of the type. A mean, median, limit or value is in the parameter's unit.

    Examples:
        >>> biting = jaxmal.Prior("lognormal", median=0.3, sd=0.3)
        >>> biting.quantile([0.05, 0.95]).round(2).tolist()
        [0.18, 0.49]
    """

    type: str
    arguments: tuple[float, ...]
    source: str

    def __init__(self, type: str, *, source: str = USER_SOURCE, **arguments: float) -> None:
        if not isinstance(type, str) or type not in _FAMILIES:
            raise unknown_name("type of prior", type, _FAMILIES)
        wanted = _FAMILIES[type].arguments
        if set(arguments) != set(wanted):
            raise InputError(f"A {type} prior takes {' and '.join(wanted)}; it was given {sorted(arguments)}.")
        for name, value in arguments.items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"{name} of a {type} prior must be a finite number, not {value!r}.")
            if name not in _SIGNED_ARGUMENTS and value <= 0:
                raise InputError(f"{name} of a {type} prior must be above 0, not {value:g}.")
        if type == "logitnormal" and arguments["median"] >= 1:
            raise InputError(f"median of a logitnormal prior must be below 1, not {arguments['median']:g}.")
        if type == "uniform" and arguments["lo"] >= arguments["hi"]:
            raise InputError("lo of a uniform prior must be below its hi.")
        object.__setattr__(self, "type", type)
        object.__setattr__(self, "arguments", tuple(float(arguments[name]) for name in wanted))
        object.__setattr__(self, "source", str(source))

    def __str__(self) -> str:
        if self.is_fixed:
            return f"fixed at {self.arguments[0]:.4g}"
        pairs = zip(_FAMILIES[self.type].arguments, self.arguments, strict=True)
        return f"{self.type}({', '.join(f'{name} {value:.3g}' for name, value in pairs)})"

    @property
    def is_fixed(self) -> bool:
        return self.type == "fixed"

    @property
    def support(self) -> tuple[float, float]:
        if self.type in ("fixed", "uniform"):
            return self.arguments[0], self.arguments[-1]
        return {"identity": (-math.inf, math.inf), "log": (0.0, math.inf), "logit": (0.0, 1.0)}[_link(self)]

    def quantile(self, level: ArrayLike) -> np.ndarray:
        """The values below which the parameter lies with given chances.

        Args:
            level: A chance from 0 to 1, or several.

        Returns:
            A value for each, in the parameter's unit.
        """
        level = np.asarray(level, dtype=float)
        first, second = self.arguments[0], self.arguments[-1]
        match self.type:
            case "fixed" | "uniform":
                return first + (second - first) * level
            case "gamma":
                return special.gammaincinv(first, level) / second
            case "beta":
                return special.betaincinv(first, second, level)
        centre, spread = unbounded_moments(self)
        return from_unbounded(self, centre + spread * special.ndtri(level))

    def to_dict(self) -> dict[str, str | float]:
        """The prior as a settings file writes it.

        Returns:
            Its `type`, its arguments and its `source`.
        """
        arguments = dict(zip(_FAMILIES[self.type].arguments, self.arguments, strict=True))
        return {"type": self.type, **arguments, "source": self.source}


PriorLike = Prior | float | Mapping[str, str | float]


def _link(prior: Prior) -> str:
    return _FAMILIES[prior.type].link


def unbounded(prior: Prior, values: ArrayLike) -> np.ndarray:
    """Map `values` to the real line, on which `prior` is sampled and its contraction measured."""
    values = np.asarray(values, dtype=float)
    if _link(prior) == "logit":
        low, high = prior.support
        return special.logit(np.clip((values - low) / (high - low), 1e-300, 1 - 1e-16))
    return np.log(values) if _link(prior) == "log" else values


def from_unbounded(prior: Prior, x: float | np.ndarray) -> np.ndarray:
    """Invert `unbounded`."""
    if _link(prior) == "logit":
        low, high = prior.support
        return low + (high - low) * special.expit(x)
    return np.exp(x) if _link(prior) == "log" else np.asarray(x)


def unbounded_moments(prior: Prior) -> tuple[float, float]:
    """Return the mean and standard deviation of a free `prior` on the unbounded scale."""
    first, second = (1.0, 1.0) if prior.type == "uniform" else prior.arguments
    if prior.type == "gamma":
        return special.digamma(first) - math.log(second), math.sqrt(special.polygamma(1, first))
    if prior.type in ("beta", "uniform"):
        variance = special.polygamma(1, first) + special.polygamma(1, second)
        return special.digamma(first) - special.digamma(second), math.sqrt(variance)
    return float(unbounded(prior, first)), second


def as_prior(name: str, given: Any) -> Prior:
    """Return a Prior for a Prior, a number (which fixes the parameter) or a table with a `type`."""
    with within(f"Prior of {name}"):
        if isinstance(given, Prior):
            return given
        if isinstance(given, Mapping) and "type" in given:
            return Prior(**given)
        if isinstance(given, Real):
            return Prior("fixed", value=given)  # type: ignore[arg-type]
    raise InputError(
        f"Prior of {name}: give a number to fix it, or a table such as "
        f'{{ type = "lognormal", median = 0.3, sd = 0.3 }}, not {given!r}.'
    )


def require_within(name: str, prior: Prior, low: float, high: float, *, may_be_low: bool = False) -> None:
    """Refuse a prior that gives weight to values that the parameter cannot take."""
    lowest, highest = prior.support
    if lowest < low or highest > high or (prior.is_fixed and lowest == low and not may_be_low):
        allowed = f"{'at least' if may_be_low else 'above'} {low:g}"
        allowed += f" and at most {high:g}" if math.isfinite(high) else ""
        suits = "beta, logitnormal or uniform" if math.isfinite(high) else "lognormal, gamma or uniform"
        remedy = "" if prior.is_fixed else f" Use a {suits} prior within that range."
        raise InputError(f"Prior of {name}: the parameter must be {allowed}, but its prior is {prior}.{remedy}")


class ParameterSpace(eqx.Module):
    """The joint prior of named parameters, as a density over the vector of the free ones, standardised.

    The priors' arguments are arrays, so that changing them compiles nothing again.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    types: tuple[str, ...] = eqx.field(static=True)
    fixed_names: tuple[str, ...] = eqx.field(static=True)
    arguments: Float[np.ndarray, "free 2"]
    centre: Float[np.ndarray, " free"]  # the prior's mean on the unbounded scale
    spread: Float[np.ndarray, " free"]  # and its standard deviation
    fixed: Float[np.ndarray, " fixed"]

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        free = {name: prior for name, prior in priors.items() if not prior.is_fixed}
        self.names = tuple(free)
        self.types = tuple(prior.type for prior in free.values())
        self.arguments = np.reshape([prior.arguments for prior in free.values()], (-1, 2))
        self.centre, self.spread = np.reshape([unbounded_moments(prior) for prior in free.values()], (-1, 2)).T
        self.fixed_names = tuple(name for name in priors if name not in free)
        self.fixed = np.array([priors[name].arguments[0] for name in self.fixed_names])

    def __len__(self) -> int:
        return len(self.names)

    def is_logarithmic(self, name: str) -> bool:
        """Return whether `name` is free and sampled on the log scale."""
        return name in self.names and _FAMILIES[self.types[self.names.index(name)]].link == "log"

    def _is_of_type(self, *types: str) -> np.ndarray:
        return np.array([kind in types for kind in self.types], dtype=bool)

    def values(self, standard: Array) -> dict[str, jax.Array]:
        """Return every parameter by name, the fixed ones too."""
        x = self.centre + self.spread * standard
        is_log = self._is_of_type("lognormal", "gamma")
        share = jax.nn.sigmoid(x)
        low, high = self.arguments.T
        values = jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0.0)), share)
        values = jnp.where(self._is_of_type("uniform"), low + (high - low) * share, values)
        values = jnp.where(self._is_of_type("normal"), x, values)
        # In one array with the free values, all that depends on the fixed ones would be differentiated too.
        return dict(zip(self.names + self.fixed_names, jnp.unstack(values) + jnp.unstack(self.fixed), strict=True))

    def log_density(self, standard: jax.Array) -> jax.Array:
        """Return the log density of the standardised vector, up to a constant."""
        x = self.centre + self.spread * standard
        first, second = jnp.where(self._is_of_type("uniform"), 1.0, self.arguments.T)
        is_gamma = self._is_of_type("gamma")
        terms = jnp.where(is_gamma, first * x - second * jnp.exp(jnp.where(is_gamma, x, 0.0)), -(standard**2) / 2)
        beta = first * x - (first + second) * jax.nn.softplus(x)
        return jnp.sum(jnp.where(self._is_of_type("beta", "uniform"), beta, terms))


def standardised(prior: Prior, value: float) -> float:
    """Return the entry of the standardised vector at which a free parameter takes `value`."""
    centre, spread = unbounded_moments(prior)
    return float((unbounded(prior, value) - centre) / spread)
