"""A block's mean force of infection per mosquito, as the mosquitoes at its start foretell it.

It only shapes the sampler's variables. A poor guess slows the sampler, but does not change the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.timeline import BLOCK
from jaxmal.models import flows
from jaxmal.models.flows import FlowModel
from jaxmal.models.steady import NO_EFFECTS
from jaxmal.solving.positive.stepping import Inputs, Kinetics


class Weights(NamedTuple):
    infectious: Number
    infected: Number  # on the rate of infection in the last step or, as a vector, in each of the latest
    biting: Number | None = None

    def force(self, model: FlowModel, infectious: Number, history: jax.Array) -> Number:
        coming = jnp.sum(self.infected * history) if jnp.ndim(self.infected) else self.infected * history[0]
        force = flows.force_per_mosquito(model, self.infectious * infectious + coming, NO_EFFECTS)
        return force if self.biting is None else force * self.biting


def steady_weights(kinetics: Kinetics) -> Weights:
    model = kinetics.model
    ahead = BLOCK / 2 / (model.kernel2.mean + 1 / model.d2 - kinetics.step / 2)
    ahead /= (1 + ahead**8) ** (1 / 8)  # below 1, so that the weights are positive
    return Weights(1 - ahead, ahead * kinetics.survival["L2"] / model.d2)


def thermal_weights(kinetics: Kinetics, inputs: Inputs, steps: int) -> Weights:
    """By block of `steps`. Every cohort is followed, since after a winter they all become infectious at once."""
    assert inputs.effects is not None and inputs.mosquito_shares is not None
    biting, death = (jnp.reshape(rows, (-1, steps)) for rows in (inputs.effects.biting, inputs.effects.death))
    hazard = kinetics.model.d2 * kinetics.step * (jnp.cumsum(death, axis=1) - death / 2)
    bites = biting / biting.sum(axis=1, keepdims=True)
    # By the step in which a mosquito becomes infectious: the part of the block's bites that it lives to make.
    later = np.triu(np.ones((steps, steps))) - np.eye(steps) / 2
    lives = jnp.exp(jnp.where(later > 0, hazard[:, :, None] - hazard[:, None], 0.0))
    worth = kinetics.step * jnp.sum(later * lives * bites[:, None], axis=2)
    by_lag = worth[..., None] * inputs.mosquito_shares.reshape(len(worth), steps, -1)
    by_cohort = jnp.sum(jnp.stack([jnp.pad(by_lag[:, at], ((0, 0), (steps - 1 - at, at))) for at in range(steps)]), 0)
    # Those yet to be infected are so at the last step's rate, in proportion to the biting.
    before = jnp.append(1.0, biting[:-1, -1])
    unborn = jnp.sum(by_cohort[:, : steps - 1][:, ::-1] * biting[:, :-1], axis=1) / before
    infected = by_cohort[:, steps - 1 :].at[:, 0].add(unborn)
    return Weights(jnp.sum(bites * jnp.exp(-hazard), axis=1), infected, biting.mean(axis=1))


# With relapses an anchor is the log rate of all local episodes, which the counts pin down. An anchor of bites alone
# would follow the share of relapses along a narrow, curved ridge.
_LEAST_NOISE = 0.05  # of a count, relative to its mean
_BITES_SD = 0.35  # of their log rate in a block, by the prior alone
_DAYS_AHEAD = 30  # relapses have no incubation, so those counted with a block's bites happen after it
_TINY = 1e-100


def softness_of(cases: np.ndarray) -> np.ndarray:
    """By block, the share of its `cases` below which they cannot see bites. At 1 an anchor is of bites alone."""
    return np.minimum(np.sqrt(1 / (cases + _TINY) + _LEAST_NOISE**2) / _BITES_SD, 1.0)


def foretold(latest: Number, before: Number, step: float) -> Array:
    """The rate of the relapses that will be counted with a block's bites, from those in the two steps before it."""
    growth = 2 * _DAYS_AHEAD / step * (latest - before) / (latest + before + _TINY)
    return latest * (growth + jnp.sqrt(1 + growth**2))


def from_bites(total: Array, relapses: Array, softness: Array) -> jax.Array:
    """The rate `total` less that of `relapses`, but bent so as to stay above 0."""
    rest = total - relapses
    return (rest + jnp.sqrt(rest**2 + 4 * softness**2 * total * relapses)) / 2


def log_jacobian(total: Array, relapses: Array, softness: Array) -> jax.Array:
    """Of the map from log `total` to log `from_bites`. Each block's relapses follow from earlier blocks alone."""
    bites = from_bites(total, relapses, softness)
    return jnp.sum(jnp.log(total / bites * (bites + softness**2 * relapses) / (2 * bites - total + relapses)))
