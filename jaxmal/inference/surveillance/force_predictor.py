"""Predicts a block's mean force of infection from the mosquito state at its start.

The prediction only defines the sampler's reparameterisation. A poor one slows the sampler, but does not change the
posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.timeline import BLOCK
from jaxmal.models import flows
from jaxmal.models.flows import NO_EFFECTS, FlowModel
from jaxmal.solving.positive.stepping import DiscreteModel, StepInputs

# With relapses an anchor is the log rate of all local episodes, which the counts pin down. An anchor of bites alone
# would follow the share of relapses along a narrow, curved ridge.
_LEAST_NOISE = 0.05  # of a count, relative to its mean
_BITES_SD = 0.35  # of their log rate in a block, by the prior alone
_DAYS_AHEAD = 30  # relapses have no incubation, so those counted with a block's bites happen after it
_TINY = 1e-100


class ForcePredictor(NamedTuple):
    """Weights that give the mean share of infectious mosquitoes over a block, as a linear function of their state."""

    infectious: Number  # on the share that is infectious now
    infected: Number  # on the rate of infection in the last step or, as a vector, in each of the latest
    biting: Number | None = None  # the block's mean relative biting rate

    def force(self, model: FlowModel, infectious: Number, history: jax.Array) -> Number:
        """Return the predicted force of infection with one mosquito per human."""
        coming = jnp.sum(self.infected * history) if jnp.ndim(self.infected) else self.infected * history[0]
        force = flows.force_per_mosquito(model, self.infectious * infectious + coming, NO_EFFECTS)
        return force if self.biting is None else force * self.biting


def steady_predictor(kinetics: DiscreteModel) -> ForcePredictor:
    """Return the predictor for constant mosquito traits, which extrapolates to the middle of the block."""
    model = kinetics.model
    ahead = BLOCK / 2 / (model.kernel2.mean + 1 / model.d2 - kinetics.step / 2)
    ahead /= (1 + ahead**8) ** (1 / 8)  # below 1, so that the weights are positive
    return ForcePredictor(1 - ahead, ahead * kinetics.survival["L2"] / model.d2)


def thermal_predictor(kinetics: DiscreteModel, inputs: StepInputs, steps: int) -> ForcePredictor:
    """Return a predictor for each block of `steps` steps, under a varying temperature.

    It follows every incubating cohort, since after a winter they all become infectious at once.
    """
    assert inputs.effects is not None and inputs.mosquito_shares is not None
    biting, death = (jnp.reshape(rows, (-1, steps)) for rows in (inputs.effects.biting, inputs.effects.death))
    hazard = kinetics.model.d2 * kinetics.step * (jnp.cumsum(death, axis=1) - death / 2)
    bites = biting / biting.sum(axis=1, keepdims=True)
    # By the step in which a mosquito becomes infectious: the part of the block's bites that it lives to make.
    later = np.triu(np.ones((steps, steps))) - np.eye(steps) / 2
    survival = jnp.exp(jnp.where(later > 0, hazard[:, :, None] - hazard[:, None], 0.0))
    bite_days = kinetics.step * jnp.sum(later * survival * bites[:, None], axis=2)
    by_lag = bite_days[..., None] * inputs.mosquito_shares.reshape(len(bite_days), steps, -1)
    by_cohort = jnp.sum(jnp.stack([jnp.pad(by_lag[:, at], ((0, 0), (steps - 1 - at, at))) for at in range(steps)]), 0)
    # Mosquitoes not yet infected are assumed to be infected at the last step's rate, scaled by the biting rate.
    before = jnp.append(1.0, biting[:-1, -1])
    future_cohorts = jnp.sum(by_cohort[:, : steps - 1][:, ::-1] * biting[:, :-1], axis=1) / before
    infected = by_cohort[:, steps - 1 :].at[:, 0].add(future_cohorts)
    return ForcePredictor(jnp.sum(bites * jnp.exp(-hazard), axis=1), infected, biting.mean(axis=1))


def softness_of(cases: np.ndarray) -> np.ndarray:
    """Return, by block, the share of its `cases` below which those from bites are lost in the noise.

    At 1, the block's anchor counts episodes from bites alone.
    """
    return np.minimum(np.sqrt(1 / (cases + _TINY) + _LEAST_NOISE**2) / _BITES_SD, 1.0)


def predicted_relapses(latest: Number, before: Number, step: float) -> Array:
    """Extrapolate the relapse rate from the two steps before a block to when the block's bites are counted."""
    growth = 2 * _DAYS_AHEAD / step * (latest - before) / (latest + before + _TINY)
    return latest * (growth + jnp.sqrt(1 + growth**2))


def from_bites(total: Array, relapses: Array, softness: Array) -> jax.Array:
    """Return the rate of episodes from bites: `total - relapses`, smoothed so that it stays positive."""
    rest = total - relapses
    return (rest + jnp.sqrt(rest**2 + 4 * softness**2 * total * relapses)) / 2


def log_jacobian(total: Array, relapses: Array, softness: Array) -> jax.Array:
    """Return the log determinant of the map from log `total` to log `from_bites`, which is triangular over blocks."""
    bites = from_bites(total, relapses, softness)
    return jnp.sum(jnp.log(total / bites * (bites + softness**2 * relapses) / (2 * bites - total + relapses)))
