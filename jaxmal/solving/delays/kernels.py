"""The delay kernels, which turn the stored inflow of a latency into its outflow.

A fixed latency is a `DelayLine` and a distributed one is a `Convolution`. Both store one quadratic for the inflow of
each cell, and give each step the exact amount that emerges during it. A constant decay is part of their weights. Under
a varying one, rates are scaled to the start of the current cell. A latency on a development clock is a `ClockedDelay`.

Each kernel has `history`, which builds its stored past; `outflow`, which reads it; and `updated`, which adds to it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float, Int
from scipy.special import gammaln

from jaxmal._fusing import fused
from jaxmal._runtime import attainable, fresh
from jaxmal._types import Array, Number
from jaxmal.latencies.bounded import Uniform
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.grid import Substep, on_closing
from jaxmal.solving.delays.past import RateRecord, at_cell_start, elapsed, on_cells
from jaxmal.solving.delays.quadratics import Triple

#: The stability limit of rate * step for a long chain under classical Runge-Kutta.
STABILITY_LIMIT = 1.39


class Chain(eqx.Module):
    """`length` stages, each left at `rate`, that take the `share` of a channel's inflow."""

    rate: Number
    share: Number
    length: int = eqx.field(static=True)

    def outflow(self, stages: Array, speed: Number) -> Number:
        return self.rate * speed * stages[-1]

    def field(self, stages: Array, inflow: Number, decay: Number, speed: Number) -> jax.Array:
        moving = self.rate * speed * stages
        entering = jnp.concatenate([jnp.asarray(self.share * inflow, moving.dtype)[None], moving[:-1]])
        return entering - moving - decay * stages

    def filled(self, record: RateRecord, step: Number) -> Array:
        """Return what a past has left in each stage: a closed form for its mean rates, plus a sum for the rest."""
        cells = record.inflow.shape[1]
        points, weights = (column[:, None] for column in quadratics.gauss(4))
        stage = np.arange(self.length)

        def left(inflow: Number, decay: Number, speed: Number) -> jax.Array:
            hazard, developed = (
                elapsed(rate, step, cells) - step * quadratics.integral(on_cells(rate, cells), points)
                for rate in (decay, speed)
            )
            moves = jnp.maximum(self.rate * developed, 1e-30)[..., None]
            poisson = jnp.exp(stage * jnp.log(moves) - moves - gammaln(stage + 1) - hazard[..., None])
            return step * ((weights * inflow)[..., None] * poisson).sum((0, 1))

        decay = jnp.mean(record.decay)
        speed = jnp.mean(record.speed)
        leaving = self.rate * speed + decay
        steady = record.level / leaving * (self.rate * speed / leaving) ** stage
        actual = left(quadratics.value(record.inflow, points), record.decay, record.speed)
        return self.share * (steady + actual - left(record.level, decay, speed))


#: The checkpoint name of what a step reads from a history, which reverse mode stores in place of the whole history.
HISTORY_READ = "history read"
#: A delay line of up to this many cells is held as scalars, which vectorise over a batch as a lookup does not.
_SHORT_LINE = 6
_SHORTEST_LAG = 1e-100


class PointMasses(NamedTuple):
    """A quadrature rule for a latency. Each row lies in one cell, and the last cell holds all longer lags."""

    lags: Float[jax.Array, "row point"]  # days
    probabilities: Float[jax.Array, "row point"]
    cells: Int[jax.Array, " row"]


def point_masses(latency: Any, step: Number, cells: int, order: int) -> PointMasses:
    """Discretise a latency with `order` Gauss points on each interval between the multiples of `step`."""
    points, weights = quadratics.gauss(order)
    grid = step * jnp.arange(cells + 1)
    if isinstance(latency, Uniform):
        edges = latency._within(jnp.append(grid, jnp.inf))
        widths = jnp.diff(edges)[:, None]
        probabilities = widths * weights / (latency.hi - latency.lo)
        return PointMasses(edges[:-1, None] + widths * points, probabilities, jnp.arange(cells + 1))
    # The latency's own nodes, in log time, resolve a density that is narrow or is infinite at zero.
    shortest = attainable(_SHORTEST_LAG, 1e-15)
    own = jnp.maximum(jax.lax.stop_gradient(latency._quadrature()[0]), shortest)
    edges = jnp.log(jnp.sort(jnp.concatenate([own, jnp.clip(grid[1:], own[0], own[-1])])))
    widths = jnp.diff(edges)[:, None]
    lags = jnp.exp(edges[:-1, None] + widths * points)
    probabilities = jnp.exp(latency.log_density(lags)) * lags * widths * weights
    total = probabilities.sum()
    probabilities = jnp.where(own[0] > shortest, probabilities / total, probabilities.at[0, 0].add(1 - total))
    return PointMasses(lags, probabilities, jnp.minimum(lags[:, order // 2] / step, cells).astype(int))


def _shift_polynomials() -> np.ndarray:
    """Return the coefficients of the two matrices that shift a cell's inflow by a fraction x of a cell.

    One is for the part that stays in the cell and one for the part that moves to the next. Both are quintic in x.
    """
    x = quadratics.gauss(6)[0]
    both = np.stack([quadratics.transfer((0.0, 1 - x), (x, 1.0)), quadratics.transfer((1 - x, 1.0), (0.0, x))])
    return both @ np.linalg.inv(np.vander(x - 0.5, increasing=True)).T


_SHIFTS = _shift_polynomials()


def _cell_weights(masses: PointMasses, step: Number, cells: int) -> jax.Array:
    """Return the array whose entry [i, k, j] is what the inflow at node k adds to the outflow at i, j cells later."""
    offsets = jnp.clip(masses.lags / step - masses.cells[:, None], -1.0, 2.0) - 0.5
    terms = [masses.probabilities]
    for _ in range(5):
        terms.append(terms[-1] * offsets)
    moments = jax.ops.segment_sum(jnp.stack(terms, -1).sum(1), masses.cells, cells + 1)[:cells]
    kept, moved = jnp.einsum("sikp,jp->sikj", fresh(_SHIFTS), moments)
    return jnp.pad(kept, ((0, 0), (0, 0), (0, 1))) + jnp.pad(moved, ((0, 0), (0, 0), (1, 0)))


class Cohorts(NamedTuple):
    """The inflow of past cells, scaled to their starts, and the log survival of each to the present."""

    inflow: Triple
    log_survival: Array | None


class RingBuffer(NamedTuple):
    """The history of a delay line: a row for each past cell, and the two rows that emerge during the current one.

    In a short line, `rows` is a list of the rows that emerge after these two, in that order.
    """

    rows: jax.Array | list[list[Number]]
    older: Sequence[Number]
    newer: Sequence[Number]


class DelayLine(eqx.Module):
    """A fixed latency of `lag` cells and a `fraction` of one. `weight` is the share that takes it and survives."""

    lag: Array
    fraction: Number
    weight: Number

    @classmethod
    def of(cls, tau: Number, share: Number, decay: Number, step: Number, cells: int) -> "DelayLine":
        is_stored = tau / step < cells - 1
        length = jnp.where(is_stored & (tau >= 0), tau / step, 0.0)
        lag = jnp.floor(length)
        return cls(lag.astype(jnp.int32), length - lag, jnp.where(is_stored, share * jnp.exp(-decay * tau), 0.0))

    def history(self, past: Cohorts) -> RingBuffer:
        rows = jnp.stack([*past.inflow] if past.log_survival is None else [*past.inflow, past.log_survival], axis=-1)
        later = [self._row(rows, place) for place in range(1, len(rows) - 2)] if len(rows) <= _SHORT_LINE else rows
        return RingBuffer(later, self._row(rows, -1), self._row(rows, 0))

    def weights(self, substep: Substep) -> tuple[Any, Any]:
        """Return the matrices for the two past cells that emerge during `substep`, and that for the current cell."""
        begin = substep.begin
        end = substep.end
        fraction = self.fraction
        meet = jnp.where(fraction < begin, begin, jnp.where(fraction >= end, end, fraction))
        split = (meet - begin) / jnp.where(end > begin, end - begin, 1.0)
        older = self.weight * quadratics.transfer((begin + 1 - fraction, meet + 1 - fraction), (0.0, split))
        newer = self.weight * quadratics.transfer((meet - fraction, end - fraction), (split, 1.0))
        closed = jnp.where(self.lag > 0, newer, 0.0)
        return (older, closed), newer - closed

    def outflow(self, ring: RingBuffer, weights: Any, hazard: Number) -> list[Number]:
        parts = []
        for row, matrix in zip((ring.older, ring.newer), weights, strict=True):
            rates = quadratics.apply(matrix, row)
            parts.append(rates if len(row) == 3 else [rate * jnp.exp(row[3] - hazard) for rate in rates])
        return [older + newer for older, newer in zip(*parts, strict=True)]

    def updated(
        self, ring: RingBuffer, inflow: Triple, substep: Substep, hazard: Number, survival: Number
    ) -> RingBuffer:
        values = [*inflow, hazard][: len(ring.newer)]

        def moved_up(row: Sequence[Number], place: int) -> list[Number]:
            return [jnp.where(self.lag > place, *pair) for pair in zip(row, values, strict=True)]

        older = moved_up(ring.newer, 0)
        if isinstance(ring.rows, list):
            shifted = [moved_up(row, place) for place, row in enumerate(ring.rows, 1)]
            newer, *later = [*shifted, values]
            return on_closing(substep, RingBuffer(later, older, newer), ring)
        row = jnp.stack(values).astype(ring.rows.dtype)
        place = jax.lax.rem(substep.cell, jnp.int32(len(ring.rows)))
        rows = jax.lax.dynamic_update_index_in_dim(ring.rows, row, place, 0, allow_negative_indices=False)
        # Reading after writing lets the compiler update in place.
        moved: tuple[Sequence[Number], Sequence[Number]] = older, self._row(rows, place + 1)
        return RingBuffer(rows, *on_closing(substep, moved, (ring.older, ring.newer)))

    def _row(self, rows: jax.Array, place: int | Array) -> list[Number]:
        """Return the row that entered `lag` cells before the cell at `place`."""
        back = place - self.lag
        back = jnp.where(back < 0, back + len(rows), jnp.where(back < len(rows), back, 0))
        return list(jax.lax.dynamic_index_in_dim(rows, back, 0, False, allow_negative_indices=False))


class Convolution(eqx.Module):
    """A distributed latency, as weights on the `present` cell and on each `earlier` one. Its history is a window."""

    present: jax.Array
    earlier: jax.Array

    @classmethod
    def of(cls, masses: PointMasses, step: Number, cells: int) -> "Convolution":
        weights = _cell_weights(masses, step, cells)
        return cls(weights[..., 0], weights[..., :0:-1].transpose(0, 2, 1).reshape(3, -1))

    def history(self, past: Cohorts) -> jax.Array:
        survival = 1.0 if past.log_survival is None else jnp.exp(past.log_survival)
        return (jnp.stack(past.inflow) * survival).T.ravel()

    def weights(self, substep: Substep) -> tuple[Any, Any]:
        part = quadratics.transfer((substep.begin, substep.end), (0.0, 1.0))
        return part, jnp.einsum("ij...,jk->ik...", part, self.present)

    def outflow(self, history: jax.Array, weights: Any, hazard: Number) -> list[Number]:
        return quadratics.apply(weights, checkpoint_name(self.earlier @ history, HISTORY_READ))

    def updated(
        self, history: jax.Array, inflow: Triple, substep: Substep, hazard: Number, survival: Number
    ) -> jax.Array:
        moved = jnp.concatenate([history[3:], jnp.stack(inflow).astype(history.dtype)]) * survival
        return on_closing(substep, moved, history)


class ClockHistory(NamedTuple):
    readings: Float[jax.Array, " cell"]  # the clock at the start of each cell
    rows: Float[jax.Array, "cell 8"]  # the surviving total and the hazard by then, and the cell's inflow and speed
    reading: Number  # the clock at the start of the current cell
    entered: Number  # the total up to the current cell, less what has decayed since
    emerged: Number  # likewise
    overreach: Number  # the largest share of an outflow that has come from beyond the history


class ClockedDelay(eqx.Module):
    """A latency that is measured on a development clock, as point masses at `lags`.

    Whoever entered when the clock read c leaves when it reads c + lag. So the amount that has emerged is the
    cumulative inflow, looked up by the clock. That stays exact when the clock stops, and when months of inflow emerge
    in a day. Survivors who entered over `reach` days ago, or before `earliest`, count as overreach.
    """

    lags: jax.Array
    probabilities: jax.Array
    reach: Number
    earliest: Number
    past_cells: int = eqx.field(static=True)

    def history(self, record: RateRecord, step: Number, capacity: int) -> ClockHistory:
        cells = self.past_cells
        decay = on_cells(record.decay, cells)
        speed = on_cells(record.speed, cells)
        inflow = at_cell_start(record.inflow, decay, step)

        def add(total: jax.Array, cell: tuple[Number, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return (total + cell[0]) * cell[1], total

        amounts = step * quadratics.mean(inflow), jnp.exp(-step * quadratics.mean(decay))
        entered, totals = fused(jax.lax.scan)(add, jnp.zeros(()), amounts)
        rows = jnp.stack([totals, -elapsed(record.decay, step, cells), *inflow, *speed], axis=-1)
        readings = jnp.pad(-elapsed(record.speed, step, cells), (0, capacity + 1), constant_values=jnp.inf)
        history = ClockHistory(readings, jnp.pad(rows, ((0, capacity + 1), (0, 0))), 0.0, entered, 0.0, 0.0)
        emerged, _ = self._emerged(history, jnp.zeros(1), jnp.zeros(1), 0, 0.0, step)
        return history._replace(emerged=emerged[0])

    def _emerged(
        self,
        history: ClockHistory,
        ahead: jax.Array,
        recent: jax.Array,
        cell: int | Array,
        hazard: Number,
        step: Number,
    ) -> tuple[jax.Array, jax.Array]:
        """Return the totals that have emerged, and the overreach, at some times in the current cell.

        By each time, the clock has advanced by `ahead` since the cell began, and the amount `recent` has entered.
        """
        beyond = ahead[:, None] - self.lags
        wanted = history.reading + jnp.where(beyond > 0, 0.0, beyond)
        place = jnp.searchsorted(history.readings, wanted, side="right") - 1
        total, hazard_then, *rates = jnp.moveaxis(history.rows[jnp.maximum(place, 0)], -1, 0)
        inflow = rates[:3]
        speed = rates[3:]
        target = (wanted - history.readings[jnp.maximum(place, 0)]) / step
        mean_speed = quadratics.mean(speed)
        mean_speed = jnp.where(mean_speed > 0, mean_speed, 1.0)
        x = target / mean_speed
        for _ in range(3):  # Newton's method for the fraction of the cell at which the clock read `wanted`
            x = jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))
            x -= (quadratics.integral(speed, x) - target) / jnp.maximum(quadratics.value(speed, x), 0.2 * mean_speed)
        survival = jnp.exp(hazard_then - hazard)
        earlier = survival * (total + step * quadratics.integral(inflow, jnp.clip(x, -1e-6, 1 + 1e-6)))
        within = history.entered + recent[:, None] * beyond / jnp.where(ahead > 0, ahead, 1.0)[:, None]
        entry = step * (place + x - self.past_cells)
        is_beyond = (entry < self.earliest) | (step * cell - entry > self.reach)
        weight = self.probabilities * survival[0]
        overreach = jnp.where(is_beyond[0], weight, 0.0).sum() / (weight.sum() + 1e-30)
        return (self.probabilities * jnp.where(beyond > 0, within, earlier)).sum(-1), overreach

    def outflow(
        self, history: ClockHistory, ahead: Triple, recent: Triple, cell: int | Array, hazard: Number, step: Number
    ) -> tuple[Array, ClockHistory]:
        """Return the amounts that emerge by each checkpoint of a step, and the history with them taken out."""
        totals, overreach = self._emerged(history, jnp.stack(ahead), jnp.stack(recent), cell, hazard, step)
        after = history._replace(emerged=totals[-1], overreach=jnp.maximum(history.overreach, overreach))
        return totals - history.emerged, after

    def updated(
        self,
        history: ClockHistory,
        inflow: Triple,
        speed: Triple,
        substep: Substep,
        hazard: Number,
        survival: Number,
        step: Number,
    ) -> ClockHistory:
        row = jnp.stack([history.entered, hazard, *inflow, *speed]).astype(history.rows.dtype)
        place = self.past_cells + substep.cell
        closes = substep.closes
        return ClockHistory(
            history.readings.at[place].set(jnp.where(closes, history.reading, jnp.inf)),
            history.rows.at[place].set(row),
            history.reading + jnp.where(closes, step * quadratics.mean(speed), 0.0),
            jnp.where(closes, (history.entered + step * quadratics.mean(inflow)) * survival, history.entered),
            jnp.where(closes, history.emerged * survival, history.emerged),
            history.overreach,
        )
