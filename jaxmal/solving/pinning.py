"""Pinning: stopping XLA from recomputing a value in every expression that uses it.

On a CPU, XLA fuses cheap arithmetic, sines included, into each consumer, which repeats a whole Runge-Kutta step for
every state. It does not duplicate a division. So a value is divided by a 1 that XLA cannot fold away, but that LLVM
later can. That changes no digit, and makes a step several times faster to compile and to run.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Periodic
from jaxmal.models.parameters import Node

T = TypeVar("T")


def opaque_one(count: Number, dtype: DTypeLike) -> jax.Array:
    """Return 1, computed from `count` so that XLA cannot fold it. `count` should change from step to step."""
    return ((jnp.asarray(count, jnp.int32) | 1) & 1).astype(dtype)


def pinned(tree: T, one: jax.Array) -> T:
    """Divide every leaf by an `opaque_one`, so that it is computed once."""
    return jax.tree.map(lambda value: value / one, tree)


class _PinnedSeason(Periodic):
    """A `Periodic` coefficient whose `values` at the `times` of one step are already computed."""

    times: Sequence[Number] = ()
    values: Sequence[Number] = ()
    one: Number = 1.0

    def __call__(self, t: Number) -> Number:
        for time, value in zip(self.times, self.values, strict=True):
            if t is time:
                return value
        return super().__call__(t) / self.one


def with_pinned_seasons(model: T, times: Sequence[Number], length: Number, one: jax.Array) -> T:
    """Return `model` with its seasons pinned at `times`: the start, middle and end of a step of `length` days."""

    def is_season(part: Node) -> bool:
        return type(part) is Periodic

    def replaced(part: Any) -> Any:
        if not is_season(part):
            return part
        # Sines dominate a step's cost. The ends follow from the middle by angle addition, with a mostly constant angle.
        frequency = 2 * math.pi / part.period
        angle = frequency * times[1]
        turn = frequency * length / 2
        sin, cos = pinned((jnp.sin(angle), jnp.cos(angle)), one)
        swing = part.sin * sin + part.cos * cos
        level = part.mean + swing * jnp.cos(turn)
        rise = (part.sin * cos - part.cos * sin) * jnp.sin(turn)
        values = pinned([level - rise, part.mean + swing, level + rise], one)
        return _PinnedSeason(part.mean, part.sin, part.cos, part.period, times, values, one)

    return jax.tree.map(replaced, model, is_leaf=is_season)
