"""A spread latency as point masses that resolve both its density and the grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Number
from jaxmal.latencies.bounded import Uniform
from jaxmal.solving.delays import quadratics

_SHORTEST_LAG = 1e-100


class Masses(NamedTuple):
    """Each row of `lags` (days) and `chances` lies in one cell of the grid. The last cell holds all that is beyond."""

    lags: jax.Array
    chances: jax.Array
    cells: jax.Array


def point_masses(latency: Any, step: Number, cells: int, order: int) -> Masses:
    """`order` Gauss points on each stretch between the multiples of `step`."""
    points, weights = quadratics.gauss(order)
    grid = step * jnp.arange(cells + 1)
    if isinstance(latency, Uniform):
        edges = latency._within(jnp.append(grid, jnp.inf))
        widths = jnp.diff(edges)[:, None]
        chances = widths * weights / (latency.hi - latency.lo)
        return Masses(edges[:-1, None] + widths * points, chances, jnp.arange(cells + 1))
    # The latency's own nodes, in log time, resolve a density that is narrow or is infinite at zero.
    own = jnp.maximum(jax.lax.stop_gradient(latency._quadrature()[0]), _SHORTEST_LAG)
    edges = jnp.log(jnp.sort(jnp.concatenate([own, jnp.clip(grid[1:], own[0], own[-1])])))
    widths = jnp.diff(edges)[:, None]
    lags = jnp.exp(edges[:-1, None] + widths * points)
    chances = jnp.exp(latency.log_density(lags)) * lags * widths * weights
    total = chances.sum()
    chances = jnp.where(own[0] > _SHORTEST_LAG, chances / total, chances.at[0, 0].add(1 - total))
    return Masses(lags, chances, jnp.minimum(lags[:, order // 2] / step, cells).astype(int))


def _shift_polynomials() -> np.ndarray:
    """A lag of a fraction x of a cell keeps part of a cohort in its cell and moves the rest on. Both are quintics."""
    x = quadratics.gauss(6)[0]
    both = np.stack([quadratics.transfer((0.0, 1 - x), (x, 1.0)), quadratics.transfer((1 - x, 1.0), (0.0, x))])
    return both @ np.linalg.inv(np.vander(x - 0.5, increasing=True)).T


_SHIFTS = _shift_polynomials()


def cell_weights(masses: Masses, step: Number, cells: int) -> jax.Array:
    """Entry [i, k, j] is what the inflow at node k adds to the outflow at node i, j cells later."""
    offsets = jnp.clip(masses.lags / step - masses.cells[:, None], -1.0, 2.0) - 0.5
    terms = [masses.chances]
    for _ in range(5):
        terms.append(terms[-1] * offsets)
    moments = jax.ops.segment_sum(jnp.stack(terms, -1).sum(1), masses.cells, cells + 1)[:cells]
    kept, moved = jnp.einsum("sikp,jp->sikj", _SHIFTS, moments)
    return jnp.pad(kept, ((0, 0), (0, 0), (0, 1))) + jnp.pad(moved, ((0, 0), (0, 0), (1, 0)))
