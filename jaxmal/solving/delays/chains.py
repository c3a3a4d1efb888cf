"""Exponential and Erlang latencies as exact chains of stages: the linear chain trick."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from jaxmal._types import Array, Number
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.past import RateRecord, elapsed, on_cells

#: The stability limit of rate * step for a long chain under classical Runge-Kutta.
STABLE_PACE = 1.39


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
            moves = jnp.maximum(self.rate * developed, 1e-300)[..., None]
            poisson = jnp.exp(stage * jnp.log(moves) - moves - gammaln(stage + 1) - hazard[..., None])
            return step * ((weights * inflow)[..., None] * poisson).sum((0, 1))

        decay = jnp.mean(record.decay)
        speed = jnp.mean(record.speed)
        leaving = self.rate * speed + decay
        steady = record.level / leaving * (self.rate * speed / leaving) ** stage
        actual = left(quadratics.value(record.inflow, points), record.decay, record.speed)
        return self.share * (steady + actual - left(record.level, decay, speed))
