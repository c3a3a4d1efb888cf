"""Ways through a latency that is counted in days: a delay line if it is fixed, a convolution if it is spread.

Both keep one quadratic for the inflow of each cell, and give each step the exact amount that emerges during it.
A constant decay is part of their weights. Under one that varies, rates are as at the start of the present cell.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jaxmal._types import Array, Number
from jaxmal.solving.delays import kernels, quadratics
from jaxmal.solving.delays.grid import Piece, on_closing
from jaxmal.solving.delays.quadratics import Triple

#: Names what was read from a history, so that reverse mode keeps that and not the whole history of each step.
READ = "read"
#: A line of up to this many cells is kept as separate numbers, which vectorise over a batch as a lookup does not.
_SHORT_LINE = 6


class Cohorts(NamedTuple):
    """The inflow of past cells as at their starts, and the log of each one's survival to the present."""

    inflow: Triple
    log_survival: Array | None


class Ring(NamedTuple):
    """A row for each past cell, and the two rows that emerge during the present one.

    In a short line, `rows` is a list of those that emerge after these two, in that order.
    """

    rows: jax.Array | list[list[Number]]
    older: Sequence[Number]
    newer: Sequence[Number]


class DelayLine(eqx.Module):
    """A fixed latency of `lag` cells and a `fraction` of one."""

    lag: Array
    fraction: Number
    weight: Number

    @classmethod
    def of(cls, tau: Number, share: Number, decay: Number, step: Number, cells: int) -> "DelayLine":
        held = tau / step < cells - 1
        length = jnp.where(held & (tau >= 0), tau / step, 0.0)
        lag = jnp.floor(length)
        return cls(lag.astype(jnp.int32), length - lag, jnp.where(held, share * jnp.exp(-decay * tau), 0.0))

    def history(self, past: Cohorts) -> Ring:
        rows = jnp.stack([*past.inflow] if past.log_survival is None else [*past.inflow, past.log_survival], axis=-1)
        later = [self._row(rows, place) for place in range(1, len(rows) - 2)] if len(rows) <= _SHORT_LINE else rows
        return Ring(later, self._row(rows, -1), self._row(rows, 0))

    def weights(self, piece: Piece) -> tuple[Any, Any]:
        """The matrices for the two cells that emerge during `piece`; and the matrix for the present cell."""
        begin, end, fraction = piece.begin, piece.end, self.fraction
        meet = jnp.where(fraction < begin, begin, jnp.where(fraction >= end, end, fraction))
        split = (meet - begin) / jnp.where(end > begin, end - begin, 1.0)
        older = self.weight * quadratics.transfer((begin + 1 - fraction, meet + 1 - fraction), (0.0, split))
        newer = self.weight * quadratics.transfer((meet - fraction, end - fraction), (split, 1.0))
        closed = jnp.where(self.lag > 0, newer, 0.0)
        return (older, closed), newer - closed

    def outflow(self, ring: Ring, weights: Any, lost: Number) -> list[Number]:
        parts = []
        for row, matrix in zip((ring.older, ring.newer), weights, strict=True):
            rates = quadratics.apply(matrix, row)
            parts.append(rates if len(row) == 3 else [rate * jnp.exp(row[3] - lost) for rate in rates])
        return [older + newer for older, newer in zip(*parts, strict=True)]

    def stored(self, ring: Ring, inflow: Triple, piece: Piece, lost: Number, survival: Number) -> Ring:
        values = [*inflow, lost][: len(ring.newer)]

        def moved_up(row: Sequence[Number], place: int) -> list[Number]:
            return [jnp.where(self.lag > place, *pair) for pair in zip(row, values, strict=True)]

        older = moved_up(ring.newer, 0)
        if isinstance(ring.rows, list):
            newer, *later = *(moved_up(row, place) for place, row in enumerate(ring.rows, 1)), values
            return on_closing(piece, Ring(later, older, newer), ring)
        row = jnp.stack(values).astype(ring.rows.dtype)
        place = jax.lax.rem(piece.cell, jnp.int32(len(ring.rows)))
        rows = jax.lax.dynamic_update_index_in_dim(ring.rows, row, place, 0, allow_negative_indices=False)
        # Reading after writing lets the compiler update in place.
        moved: tuple[Sequence[Number], Sequence[Number]] = older, self._row(rows, place + 1)
        return Ring(rows, *on_closing(piece, moved, (ring.older, ring.newer)))

    def _row(self, rows: jax.Array, place: int | Array) -> list[Number]:
        """What entered `lag` cells before the one at `place`."""
        back = place - self.lag
        back = jnp.where(back < 0, back + len(rows), jnp.where(back < len(rows), back, 0))
        return list(jax.lax.dynamic_index_in_dim(rows, back, 0, False, allow_negative_indices=False))


class Convolution(eqx.Module):
    """A spread latency, as weights on the `present` cell and on each `earlier` one. Its history slides."""

    present: jax.Array
    earlier: jax.Array

    @classmethod
    def of(cls, masses: kernels.Masses, step: Number, cells: int) -> "Convolution":
        weights = kernels.cell_weights(masses, step, cells)
        return cls(weights[..., 0], weights[..., :0:-1].transpose(0, 2, 1).reshape(3, -1))

    def history(self, past: Cohorts) -> jax.Array:
        survival = 1.0 if past.log_survival is None else jnp.exp(past.log_survival)
        return (jnp.stack(past.inflow) * survival).T.ravel()

    def weights(self, piece: Piece) -> tuple[Any, Any]:
        part = quadratics.transfer((piece.begin, piece.end), (0.0, 1.0))
        return part, jnp.einsum("ij...,jk->ik...", part, self.present)

    def outflow(self, history: jax.Array, weights: Any, lost: Number) -> list[Number]:
        return quadratics.apply(weights, checkpoint_name(self.earlier @ history, READ))

    def stored(self, history: jax.Array, inflow: Triple, piece: Piece, lost: Number, survival: Number) -> jax.Array:
        moved = jnp.concatenate([history[3:], jnp.stack(inflow).astype(history.dtype)]) * survival
        return on_closing(piece, moved, history)
