"""Discrete delay distributions for the positive solver: the share of a step's inflow that emerges at each lag."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Exponential, Gamma
from jaxmal.latencies.skewed import LogNormal

LOST_SHARE = 1e-3  # a draw whose latency leaves more than this beyond the history is rejected
LONGEST_REACH_DAYS = 1500
_SHAPES: dict[str, Any] = {"gamma": Gamma, "lognormal": LogNormal, "uniform": Uniform}


def shaped_latency(shape: str, mean: Number, cv: Any) -> Latency:
    """Return the latency of the family `shape` with a given mean and coefficient of variation."""
    if shape == "fixed":
        return Fixed(mean)
    if shape == "exponential":
        return Exponential(1 / mean)
    return _SHAPES[shape].from_mean(mean, mean * cv)


def lags_needed(name: str, shape: str, mean: float, cv: float, step: float) -> int:
    """Return the history, in steps, that holds all but a negligible share of a latency."""
    if shape == "lognormal":  # in closed form, since JAX would compile for it
        variance = math.log1p(cv**2)
        days = mean * math.exp(3.3 * math.sqrt(variance) - variance / 2)
    else:
        days = float(shaped_latency(shape, mean, cv).longest(LOST_SHARE / 2))
    return lags_holding(f"The prior of {name}", days, step)


def lags_holding(source: str, days: float, step: float) -> int:
    """Return the steps that cover `days`, or refuse a history that long in the name of `source`."""
    if days > LONGEST_REACH_DAYS:
        raise InputError(
            f"{source} allows waits of {days:,.0f} days, and a fit holds {LONGEST_REACH_DAYS:,} days of "
            "history. Narrow the prior."
        )
    return max(math.ceil(days / step) + 1, 3)


def emerging_shares(latency: Latency, step: float, lags: int) -> tuple[jax.Array, jax.Array]:
    """Return the shares for lags 0 to `lags`, and whether they hold nearly all of the latency.

    They are exact for an inflow that is constant within a step.
    """
    emerged = jnp.diff(latency.cdf_integral(step * np.arange(lags + 2.0))) / step
    return jnp.diff(emerged, prepend=0.0), emerged[-1] > 1 - LOST_SHARE


def _without_lag_zero(shares: jax.Array) -> jax.Array:
    """Return the shares for lags from 1. A step's own inflow is not yet known, so it is extrapolated linearly."""
    own = shares[..., :1]
    slope = jnp.minimum(own, shares[..., 2:3])  # no weight may turn negative
    return jnp.concatenate([shares[..., 1:2] + own + slope, shares[..., 2:3] - slope, shares[..., 3:]], axis=-1)


def _own_variance_share(latency: Latency, weights: jax.Array, lags: np.ndarray, step: float) -> jax.Array:
    """Return the share of the variance of `weights` that is the latency's own, and not the grid's.

    Discretising widens a latency. If mortality favoured short lags over all of that width, too many would survive, and
    too soon. So the exponential tilt for mortality is scaled by this share.
    """
    variance = ((lags - lags @ weights) * step) ** 2 @ weights
    return jnp.minimum(latency.sd**2 / (variance + 1e-9), 1.0)


def surviving_shares(
    latency: Latency, death: Number, step: float, lags: int, *, tilts_fully: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Return the shares for lags from 1 that emerge alive, and whether they hold nearly all of the latency.

    They sum to the exact probability of surviving it. `tilts_fully` omits the correction of `_own_variance_share`.
    """
    shares, is_complete = emerging_shares(latency, step, lags)
    part = 1.0 if tilts_fully else _own_variance_share(latency, shares, np.arange(lags + 1), step)
    alive = shares * jnp.exp(-part * jnp.expand_dims(death, -1) * step * np.arange(lags + 1))
    return _without_lag_zero(alive * (latency.laplace(death) / alive.sum(axis=-1))[..., None]), is_complete


def control_survival(
    latency: Latency,
    death: Number,
    shares: Float[jax.Array, " lag"],
    by_step: jax.Array,
    killing: jax.Array,
    step: float,
) -> Float[jax.Array, "step lag"]:
    """Return, by step and lag, the probability of surviving the extra death rate `killing` during a latency.

    `shares` are the latency's `surviving_shares`, and `by_step` the same under any temperature. `killing` starts
    `len(shares)` steps before the first row.
    """
    lags = np.arange(1, len(shares) + 1)
    rows = np.arange(len(lags), len(killing))
    weights = shares / shares.sum()
    total = (jnp.cumsum(killing) - killing / 2) * step
    hazard = total[rows, None] - total[rows[:, None] - lags]
    mean_lag = lags @ weights
    mean_hazard = jnp.sum(hazard * by_step, axis=1, keepdims=True) / (by_step.sum(axis=-1, keepdims=True) + 1e-300)
    part = _own_variance_share(latency, weights, lags, step)
    # Scaled to the exact survival under a steady hazard.
    steady_survival = jnp.sum(jnp.exp(-part * mean_hazard * (lags / mean_lag - 1)) * weights, axis=1)
    exact = latency.laplace(death + mean_hazard[:, 0] / (mean_lag * step)) / latency.laplace(death)
    return jnp.exp(-part * (hazard - mean_hazard)) * (exact / steady_survival)[:, None]


def clocked_shares(
    cdf_integral: Callable[[Array], Number], death: Number, speed: Array, relative_death: Array, step: float, lags: int
) -> tuple[jax.Array, jax.Array]:
    """Return `surviving_shares` for each step, where development runs at `speed` and the death rate varies.

    The death rate is `death * relative_death`. Both arrays start `lags` steps before the first row.
    """
    rows = np.arange(lags, len(speed))[:, None]
    cohorts = rows - np.arange(lags + 1)
    clock = jnp.concatenate([jnp.zeros(1), jnp.cumsum(speed) * step])
    # Kept apart from `death`, whose gradient then needs no scatter.
    exposure = (jnp.cumsum(relative_death) - relative_death / 2) * step
    width = speed[cohorts] * step
    # Each cohort's share developed by the end of each step: the cdf averaged over its entry times.
    edges = cdf_integral(clock[rows + 1] - clock[rows + 1 - np.arange(lags + 2)])
    developed = jnp.diff(edges, axis=1) / width
    before_first = jnp.diff(cdf_integral(clock[lags] - clock[lags - np.arange(lags + 1)])) / width[0, 1:]
    earlier = jnp.concatenate([before_first[None], developed[:-1, :-1]])
    shares = developed - jnp.pad(earlier, ((0, 0), (1, 0)))
    survival = jnp.exp(death * (exposure[cohorts] - exposure[rows]))
    is_complete = jnp.max((1 - developed[:, -1]) * survival[:, -1]) < LOST_SHARE
    return _without_lag_zero(jnp.maximum(shares, 0.0) * survival), is_complete
