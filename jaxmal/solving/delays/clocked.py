"""A latency that is counted on a development clock.

Whoever entered when the clock read c leaves when it reads c + W. So the amount that has emerged is the cumulative
inflow, looked up by the clock. That stays exact when the clock stops, and when months of inflow emerge in a day.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmal._types import Array, Flag, Number
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.past import Record, at_cell_start, elapsed, on_cells
from jaxmal.solving.delays.quadratics import Triple


class Ledger(NamedTuple):
    """Each cell's clock reading at its start, and its row: surviving total and decay by then, inflow and speed.

    `entered` and `emerged` are the totals up to the present cell, less what has decayed since.
    """

    readings: jax.Array
    rows: jax.Array
    reading: Number
    entered: Number
    emerged: Number
    overreach: Number


class Clocked(eqx.Module):
    """Point masses of development. Survivors who entered over `reach` days ago, or before `earliest`, are a fault."""

    lags: jax.Array
    chances: jax.Array
    reach: Number
    earliest: Number
    past_cells: int = eqx.field(static=True)

    def history(self, record: Record, step: Number, capacity: int) -> Ledger:
        cells = self.past_cells
        decay, speed = on_cells(record.decay, cells), on_cells(record.speed, cells)
        inflow = at_cell_start(record.inflow, decay, step)

        def add(total: jax.Array, cell: tuple[Number, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return (total + cell[0]) * cell[1], total

        amounts = step * quadratics.mean(inflow), jnp.exp(-step * quadratics.mean(decay))
        entered, totals = jax.lax.scan(add, jnp.zeros(()), amounts)
        rows = jnp.stack([totals, -elapsed(record.decay, step, cells), *inflow, *speed], axis=-1)
        readings = jnp.pad(-elapsed(record.speed, step, cells), (0, capacity + 1), constant_values=jnp.inf)
        ledger = Ledger(readings, jnp.pad(rows, ((0, capacity + 1), (0, 0))), 0.0, entered, 0.0, 0.0)
        emerged, _ = self._emerged(ledger, jnp.zeros(1), jnp.zeros(1), 0, 0.0, step)
        return ledger._replace(emerged=emerged[0])

    def _emerged(
        self, ledger: Ledger, ahead: jax.Array, recent: jax.Array, cell: int | Array, lost: Number, step: Number
    ) -> tuple[jax.Array, jax.Array]:
        """The totals that have emerged when the clock is `ahead` of the present cell, which `recent` has entered."""
        beyond = ahead[:, None] - self.lags
        wanted = ledger.reading + jnp.where(beyond > 0, 0.0, beyond)
        place = jnp.searchsorted(ledger.readings, wanted, side="right") - 1
        total, lost_then, *rates = jnp.moveaxis(ledger.rows[jnp.maximum(place, 0)], -1, 0)
        inflow, speed = rates[:3], rates[3:]
        target = (wanted - ledger.readings[jnp.maximum(place, 0)]) / step
        pace = quadratics.mean(speed)
        pace = jnp.where(pace > 0, pace, 1.0)
        x = target / pace
        for _ in range(3):
            x = jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))
            x -= (quadratics.integral(speed, x) - target) / jnp.maximum(quadratics.value(speed, x), 0.2 * pace)
        survival = jnp.exp(lost_then - lost)
        earlier = survival * (total + step * quadratics.integral(inflow, jnp.clip(x, -1e-6, 1 + 1e-6)))
        within = ledger.entered + recent[:, None] * beyond / jnp.where(ahead > 0, ahead, 1.0)[:, None]
        entry = step * (place + x - self.past_cells)
        faulty = (entry < self.earliest) | (step * cell - entry > self.reach)
        weight = self.chances * survival[0]
        overreach = jnp.where(faulty[0], weight, 0.0).sum() / (weight.sum() + 1e-30)
        return (self.chances * jnp.where(beyond > 0, within, earlier)).sum(-1), overreach

    def outflow(
        self, ledger: Ledger, ahead: Triple, recent: Triple, cell: int | Array, lost: Number, step: Number
    ) -> tuple[Array, Ledger]:
        """The amounts that emerge by each checkpoint of a step."""
        totals, overreach = self._emerged(ledger, jnp.stack(ahead), jnp.stack(recent), cell, lost, step)
        after = ledger._replace(emerged=totals[-1], overreach=jnp.maximum(ledger.overreach, overreach))
        return totals - ledger.emerged, after

    def stored(
        self,
        ledger: Ledger,
        inflow: Triple,
        speed: Triple,
        cell: int | Array,
        closes: Flag,
        lost: Number,
        survival: Number,
        step: Number,
    ) -> Ledger:
        row = jnp.stack([ledger.entered, lost, *inflow, *speed]).astype(ledger.rows.dtype)
        place = self.past_cells + cell
        return Ledger(
            ledger.readings.at[place].set(jnp.where(closes, ledger.reading, jnp.inf)),
            ledger.rows.at[place].set(row),
            ledger.reading + jnp.where(closes, step * quadratics.mean(speed), 0.0),
            jnp.where(closes, (ledger.entered + step * quadratics.mean(inflow)) * survival, ledger.entered),
            jnp.where(closes, ledger.emerged * survival, ledger.emerged),
            ledger.overreach,
        )
