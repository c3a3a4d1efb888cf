"""The protection that age-targeted doses give to each age group.

Ages are exponentially distributed, and small children are bitten less (Griffin et al. 2010). An age is represented
by its percentile rank: the share of people who are younger.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Float

from jaxmal._runtime import fresh
from jaxmal._types import Array, Number
from jaxmal.interventions.base import YEAR, ByRound, concatenate_last, latest_round_shares

MEAN_AGE = 21.0  # years
MAX_AGE = 100.0
# The relative biting rate at an age is 1 - rho exp(-age / a0), with a0 in years.
_BITING_A0 = 8.0
_BITING_RHO = 0.85
# A grid of days since a dose, which is finer early on, while protection changes fast.
_FIRST_DAYS = 30.0
_NODES = 160
_LOG_STEP = math.log1p(MAX_AGE * YEAR / _FIRST_DAYS) / _NODES
_DAYS_SINCE = _FIRST_DAYS * np.expm1(_LOG_STEP * np.arange(_NODES + 1))

#: The lower edges of age groups, in years.
AgeGroups = tuple[float, ...]


def rank_of(years: float) -> float:
    """Return the share of people who are younger than `years`."""
    return 1.0 if years >= MAX_AGE else -math.expm1(-years / MEAN_AGE)


def older(rank: Number, days: Number) -> Number:
    """Return the rank that people of `rank` have `days` later."""
    return rank - (1 - rank) * jnp.expm1(-days / (MEAN_AGE * YEAR))


def age_in_days(rank: Number) -> jax.Array:
    """Return the age in days of people of `rank`."""
    return -MEAN_AGE * YEAR * jnp.log(jnp.maximum(1 - rank, 1e-12))


def bites_below(rank: Number) -> Number:
    """Return the share of all bites that people younger than `rank` receive."""
    exponent = 1 + MEAN_AGE / _BITING_A0
    shortfall = _BITING_RHO / exponent
    return (rank - shortfall * (1 - (1 - rank) ** exponent)) / (1 - shortfall)


def people_below(rank: Number) -> Number:
    """Return the share of people younger than `rank`, as the counterpart of `bites_below`."""
    return rank


def protected_below(rank: Number, dosed_at: Number, protection: Callable[[Number], Number]) -> jax.Array:
    """Return `bites_below`, counting only the bites that a dose for everyone at the rank `dosed_at` protects against.

    `protection` is a function of the days since that dose.
    """
    bites = jnp.diff(bites_below(older(dosed_at, fresh(_DAYS_SINCE))))
    sums = jnp.cumsum(bites * protection((_DAYS_SINCE[:-1] + _DAYS_SINCE[1:]) / 2))
    node = jnp.log1p(jnp.maximum(age_in_days(rank) - age_in_days(dosed_at), 0.0) / _FIRST_DAYS) / _LOG_STEP
    return map_coordinates(jnp.pad(sums, (1, 0)), [node], order=1, mode="nearest")


def by_group(
    below: Callable[[Number], Number], edges: jax.Array, groups: AgeGroups, whole: Callable[[Number], Number]
) -> Float[jax.Array, "*time cell group"]:
    """Return what `below` counts between successive `edges`, as a share of what `whole` counts in each group."""
    bounds = np.array([*map(rank_of, groups), 1.0])
    within = jnp.clip(edges[..., None], bounds[:-1], bounds[1:])
    return jnp.diff(below(within), axis=-2) / np.diff(whole(bounds))


class Doses(NamedTuple):
    """The rounds of one age-targeted intervention, along a last axis, at some times."""

    #: The ranks between which its recipients now lie, for each round or for all.
    low: Any
    high: Any
    #: The share of those people that each round reached.
    coverage: ByRound
    #: The day of each round. For routine vaccination, a function of the recipient's rank.
    dates: Any
    #: The protection that each round now gives. For routine vaccination, a function such as `protected_below`.
    protection: Any


def protection_by_group(
    doses: Sequence[Doses], groups: AgeGroups, weight: Callable[[Number], Number], cuts: Sequence[Any] = ()
) -> Float[Array, "*time group"]:
    """Return the mean protection in each age group, where each person has that of their latest dose.

    Ages are cut into cells within which everyone was offered the same rounds in the same order. `cuts` are the
    further ranks at which that order changes. `weight` is `bites_below` or `people_below`.
    """
    edges, offers = _age_cells(doses, cuts)
    middles = (edges[..., :-1, None] + edges[..., 1:, None]) / 2
    dates = [one.dates(middles) if callable(one.dates) else one.dates[..., None, :] for one in doses]
    coverages = [offer * one.coverage[..., None, :] for one, offer in zip(doses, offers, strict=True)]
    latest = latest_round_shares(concatenate_last(dates), concatenate_last(coverages))
    cell_shares = by_group(weight, edges, groups, weight)
    total = jnp.zeros(())
    for one, shares in zip(doses, _split_like(latest, [one.coverage for one in doses]), strict=True):
        if callable(one.protection):
            total += shares * by_group(one.protection, edges, groups, weight)
        else:
            total += jnp.sum(shares * one.protection[..., None, :], axis=-1, keepdims=True) * cell_shares
    return jnp.sum(total, axis=-2)


def _age_cells(doses: Sequence[Doses], cuts: Sequence[Any]) -> tuple[Float[jax.Array, "*time edge"], list[jax.Array]]:
    """Return the sorted edges of the cells, and for each intervention whether each cell was offered each round."""
    lows = concatenate_last([one.low for one in doses])
    highs = concatenate_last([one.high for one in doses])
    ends = concatenate_last([lows, highs, *cuts])
    order = jnp.argsort(ends, axis=-1)
    edges = jnp.take_along_axis(ends, order, axis=-1)
    # Compare positions and not values, so that the gradient is right where two edges meet.
    position = jnp.argsort(order, axis=-1)[..., None, :]
    cell = np.arange(ends.shape[-1] - 1)[:, None]
    bands = lows.shape[-1]
    is_offered = (position[..., :bands] <= cell) & (cell < position[..., bands : 2 * bands])
    return edges, _split_like(is_offered, [one.low for one in doses])


def _split_like(joined: jax.Array, parts: Sequence[Array]) -> list[jax.Array]:
    """Split the last axis of `joined` into pieces as long as those of `parts`."""
    return jnp.split(joined, np.cumsum([jnp.shape(part)[-1] for part in parts])[:-1], axis=-1)
