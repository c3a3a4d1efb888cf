"""Latencies as the share of one step's inflow that emerges in each later step."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    if shape == "fixed":
        return Fixed(mean)
    if shape == "exponential":
        return Exponential(1 / mean)
    return _SHAPES[shape].from_mean(mean, mean * cv)


def lags_needed(name: str, shape: str, mean: float, cv: float, step: float) -> int:
    """The history, in steps, that holds all but a negligible share of a latency."""
    if shape == "lognormal":  # in closed form, since JAX would compile for it
        variance = math.log1p(cv**2)
        days = mean * math.exp(3.3 * math.sqrt(variance) - variance / 2)
    else:
        days = float(shaped_latency(shape, mean, cv).longest(LOST_SHARE / 2))
    return lags_holding(f"The prior of {name}", days, step)


def lags_holding(source: str, days: float, step: float) -> int:
    if days > LONGEST_REACH_DAYS:
        raise InputError(
            f"{source} allows waits of {days:,.0f} days, and a fit holds {LONGEST_REACH_DAYS:,} days of "
            "history. Narrow the prior."
        )
    return max(math.ceil(days / step) + 1, 3)


def emerging_shares(latency: Latency, step: float, lags: int) -> tuple[jax.Array, jax.Array]:
    """The shares for lags 0 to `lags`, exact for inflow that is even within a step, and whether they are whole."""
    emerged = jnp.diff(latency.cdf_integral(step * np.arange(lags + 2.0))) / step
    return jnp.diff(emerged, prepend=0.0), emerged[-1] > 1 - LOST_SHARE


def without_lag_zero(shares: jax.Array) -> jax.Array:
    """The shares for lags from 1. A step's own inflow is not yet known, so it is extrapolated from the last two."""
    own = shares[..., :1]
    slope = jnp.minimum(own, shares[..., 2:3])  # no weight may turn negative
    return jnp.concatenate([shares[..., 1:2] + own + slope, shares[..., 2:3] - slope, shares[..., 3:]], axis=-1)


def _true_part(latency: Latency, weights: jax.Array, lags: np.ndarray, step: float) -> jax.Array:
    """The share of the variance of `weights` that is the latency's own.

    The grid spreads a latency over more lags than it has. Were the short ones spared more for that, too many would
    survive, and too soon. So deaths tilt the shares by this part only.
    """
    variance = ((lags - lags @ weights) * step) ** 2 @ weights
    return jnp.minimum(latency.sd**2 / (variance + 1e-9), 1.0)


def surviving_shares(
    latency: Latency, death: Number, step: float, lags: int, *, tilts_fully: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The shares for lags from 1 that emerge alive. They sum to the exact chance of surviving the latency."""
    shares, is_whole = emerging_shares(latency, step, lags)
    part = 1.0 if tilts_fully else _true_part(latency, shares, np.arange(lags + 1), step)
    alive = shares * jnp.exp(-part * jnp.expand_dims(death, -1) * step * np.arange(lags + 1))
    return without_lag_zero(alive * (latency.laplace(death) / alive.sum(axis=-1))[..., None]), is_whole


def spared(
    latency: Latency, death: Number, shares: jax.Array, by_step: jax.Array, killing: jax.Array, step: float
) -> jax.Array:
    """By step and lag, the chance of living through a latency under control that adds the death rate `killing`.

    `shares` are the latency's `surviving_shares`, and `by_step` the same under any temperature. `killing` starts the
    latency's reach before the first row.
    """
    lags = np.arange(1, len(shares) + 1)
    rows, weights = np.arange(len(lags), len(killing)), shares / shares.sum()
    total = (jnp.cumsum(killing) - killing / 2) * step
    hazard, mean_lag = total[rows, None] - total[rows[:, None] - lags], lags @ weights
    usual = jnp.sum(hazard * by_step, axis=1, keepdims=True) / (by_step.sum(axis=-1, keepdims=True) + 1e-300)
    part = _true_part(latency, weights, lags, step)
    # Scaled to the exact survival under a steady hazard.
    evenly = jnp.exp(-part * usual * (lags / mean_lag - 1)) @ weights
    exact = latency.laplace(death + usual[:, 0] / (mean_lag * step)) / latency.laplace(death)
    return jnp.exp(-part * (hazard - usual)) * (exact / evenly)[:, None]


def clocked_shares(
    cdf_integral: Callable[[Array], Number], death: Number, speed: Array, frailty: Array, step: float, lags: int
) -> tuple[jax.Array, jax.Array]:
    """`surviving_shares` for each step, where development runs at `speed` and `death` is multiplied by `frailty`.

    The two arrays start `lags` steps before the first row.
    """
    rows = np.arange(lags, len(speed))[:, None]
    cohorts = rows - np.arange(lags + 1)
    clock = jnp.concatenate([jnp.zeros(1), jnp.cumsum(speed) * step])
    exposure = (jnp.cumsum(frailty) - frailty / 2) * step  # apart from `death`, whose gradient then needs no scatter
    width = speed[cohorts] * step
    # Each cohort's share developed by the end of each step: the cdf averaged over its entry times.
    edges = cdf_integral(clock[rows + 1] - clock[rows + 1 - np.arange(lags + 2)])
    developed = jnp.diff(edges, axis=1) / width
    before_first = jnp.diff(cdf_integral(clock[lags] - clock[lags - np.arange(lags + 1)])) / width[0, 1:]
    earlier = jnp.concatenate([before_first[None], developed[:-1, :-1]])
    shares = developed - jnp.pad(earlier, ((0, 0), (1, 0)))
    survival = jnp.exp(death * (exposure[cohorts] - exposure[rows]))
    is_whole = jnp.max((1 - developed[:, -1]) * survival[:, -1]) < LOST_SHARE
    return without_lag_zero(jnp.maximum(shares, 0.0) * survival), is_whole
