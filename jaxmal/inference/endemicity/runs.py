"""One draw through time under control, and what a programme would count of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Number
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.inference.endemicity.clinic import IS_CHILD, Values, fevers_by_class
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.interventions.control import Control
from jaxmal.models import flows
from jaxmal.models.immunity import ImmunityModel, age_band_mean, detectable
from jaxmal.solving.positive.stepping import (
    DiscreteModel,
    Levels,
    PositiveState,
    StepInputs,
    integrate_positive,
    steady_state,
)


class Counted(NamedTuple):
    """Per person of all ages. A model without ages has the first two only, and they are equal."""

    cases: Any  # positive tests, if all fevers were tested
    episodes: Any
    cases_under_five: Any = None
    episodes_under_five: Any = None
    prevalence_2_10: Any = None


def counted(kinetics: DiscreteModel, values: Values, levels: Levels) -> Counted:
    """In each step, from the `levels` at their edges."""
    model, episodes = kinetics.model, jnp.diff(levels.episodes, axis=0)
    if not isinstance(model, ImmunityModel):
        return Counted(flows.population_mean(model, episodes), flows.population_mean(model, episodes))
    positive = jnp.asarray(detectable(model, levels.pools))
    positive = (positive[:-1] + positive[1:]) / 2
    cases = episodes + kinetics.step * fevers_by_class(values) * positive
    totals = (flows.population_mean(model, x) for x in (cases, episodes, cases * IS_CHILD, episodes * IS_CHILD))
    return Counted(*totals)._replace(prevalence_2_10=age_band_mean(model, positive, 2, 10))


def by_period(dynamics: Dynamics, values: Values, steps: Counted, edges: np.ndarray) -> Counted:
    """Between `edges`, from `steps` that begin the reporting delay's reach before step 0. Prevalence is a mean."""

    def so_far(rows: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.concatenate([0 * rows[:1], rows]), axis=0)

    def reported(rows: jax.Array) -> jax.Array:
        return dynamics.reported({**values, "reporting": 1.0}, so_far(rows), edges)[0]

    found = jax.tree.map(reported, steps._replace(prevalence_2_10=None))
    if steps.prevalence_2_10 is None:
        return found
    totals = so_far(steps.prevalence_2_10)
    at_edges = jnp.interp(edges + dynamics.reporting_lags, jnp.arange(len(totals)), totals)
    return found._replace(prevalence_2_10=jnp.diff(at_edges) / jnp.diff(edges))


def with_lead(steps: Counted, lags: int) -> Counted:
    """With the first step repeated `lags` times before it, as in a steady state."""
    return jax.tree.map(lambda rows: jnp.concatenate([jnp.repeat(rows[:1], lags, axis=0), rows]), steps)


def joined(earlier: Counted, later: Counted) -> Counted:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), earlier, later)


def effects_of(dynamics: Dynamics, control: Control, middles: jax.Array, death: Number) -> Effects:
    """By step, where mosquitoes would die at the rate `death`. Every plan's have the same shapes."""
    classes = flows.unchecked(dynamics.declaration, dict(dynamics.options))._classes
    effects = control(middles, dynamics.step, classes and classes.ages).effects(death)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, jnp.shape(x) or middles.shape).astype(float), effects)


class Uncontrolled(NamedTuple):
    first: PositiveState
    levels: Levels
    density: jax.Array  # by step
    end: PositiveState


def uncontrolled(dynamics: Dynamics, kinetics: DiscreteModel, force: jax.Array, traits: Traits | None) -> Uncontrolled:
    """Give people the average `force` of infection by step, and read off the mosquito density that this implies.

    They start from the steady state under the first year's mean. Nothing is inverted, so nothing can fail.
    """
    first = steady_state(kinetics, force[: 12 * dynamics.steps_per_block].mean())
    inputs = dynamics.thermal_inputs(kinetics.model, traits)[0]
    drive = force if traits is None else force / traits.biting
    return Uncontrolled(first, *integrate_positive(kinetics, first, drive, inputs, is_force=True))


def controlled(
    dynamics: Dynamics, kinetics: DiscreteModel, traits: Traits | None, control: Control, middles: jax.Array
) -> StepInputs:
    """For a run from its very start. `middles` are the steps' days on the control's clock."""
    lead = dynamics.mosquito_lags
    traits = jax.tree.map(lambda rows: jnp.concatenate([jnp.ones(lead), rows]), traits)
    middles = jnp.append(middles[0] + dynamics.step * jnp.arange(-lead, 0), middles)
    death = kinetics.model.d2 * (1.0 if traits is None else traits.death)
    return dynamics.controlled_inputs(kinetics, traits, effects_of(dynamics, control, middles, death))


def stretched(planned: Number, as_now: Number, power: Number) -> Any:
    """The ratio of the two, with its log times `power`: the allowance for what no such model captures."""
    ratio = (planned + 1e-300) / (as_now + 1e-300)
    return ratio**power
