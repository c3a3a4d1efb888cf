"""Making the compiler work out a value once.

XLA on a CPU copies cheap arithmetic, sines included, into everything that uses its result, which repeats a whole
Runge-Kutta step for each state. It does not copy a division. So values are divided by a 1 that XLA cannot foresee,
but that LLVM after it can, and drops. That changes no digit, and makes a step several times faster to compile and run.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Periodic
from jaxmal.models.names import Node

T = TypeVar("T")


def hidden_one(count: Number, dtype: DTypeLike) -> jax.Array:
    """1, whatever `count`, which should change from step to step."""
    return ((jnp.asarray(count, jnp.int32) | 1) & 1).astype(dtype)


def pinned(tree: T, one: jax.Array) -> T:
    return jax.tree.map(lambda value: value / one, tree)


class _PinnedSeason(Periodic):
    """A season that has its `values` at the `times` of one step at hand."""

    times: Sequence[Number] = ()
    values: Sequence[Number] = ()
    one: Number = 1.0

    def __call__(self, t: Number) -> Number:
        for time, value in zip(self.times, self.values, strict=True):
            if t is time:
                return value
        return super().__call__(t) / self.one


def with_pinned_seasons(model: T, times: Sequence[Number], length: Number, one: jax.Array) -> T:
    """`model` for a step of `length` days, whose start, middle and end are `times`."""

    def is_season(part: Node) -> bool:
        return type(part) is Periodic

    def replaced(part: Any) -> Any:
        if not is_season(part):
            return part
        # Sines are the dearest part of a step. The ends are the middle, turned by an angle that seldom changes.
        pace = 2 * math.pi / part.period
        angle, turn = pace * times[1], pace * length / 2
        sin, cos = pinned((jnp.sin(angle), jnp.cos(angle)), one)
        swing = part.sin * sin + part.cos * cos
        level, rise = part.mean + swing * jnp.cos(turn), (part.sin * cos - part.cos * sin) * jnp.sin(turn)
        values = pinned([level - rise, part.mean + swing, level + rise], one)
        return _PinnedSeason(part.mean, part.sin, part.cos, part.period, times, values, one)

    return jax.tree.map(replaced, model, is_leaf=is_season)
