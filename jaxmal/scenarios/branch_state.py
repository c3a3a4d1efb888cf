"""Each draw of a fit where plans part from carrying on as now: at the start of the last fitted block."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal.drivers.effects import Traits
from jaxmal.forecasting.projection import Draw, Projection
from jaxmal.inference.endemicity import runs
from jaxmal.inference.endemicity.clinic import Values
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs
from jaxmal.interventions.control import Control
from jaxmal.models import flows
from jaxmal.models.immunity import daily_bites
from jaxmal.solving.positive.stepping import DiscreteModel, PositiveState, StepInputs, integrate_positive

#: A round begins at once, which the fit's steps would blur by over 1%.
FINER = 2


class Fork(NamedTuple):
    values: Values
    state: PositiveState
    recent: runs.Counted  # by step, over the reporting delay's reach before
    density: jax.Array  # by step from here on
    traits: Traits | None  # by step, from the incubation's reach before


def finer(dynamics: Dynamics, by: float = FINER) -> Dynamics:
    return dataclasses.replace(
        dynamics,
        steps_per_block=round(by * dynamics.steps_per_block),
        latency_lags=tuple((name, round(by * lags)) for name, lags in dynamics.latency_lags),
        reporting_lags=round(by * dynamics.reporting_lags),
        revision=2,
    )


def _on_finer_steps(place: PlaceInputs) -> PlaceInputs:
    days = place.outbreak_days
    if days is not None:
        days = jnp.linspace(days[0], days[-1], FINER * (len(days) - 1) + 1)  # type: ignore[assignment]
    traits = jax.tree.map(lambda rows: jnp.repeat(rows, FINER), place.traits)
    return dataclasses.replace(place, traits=traits, outbreak_days=days)


def _fork(
    dynamics: Dynamics,
    values: Values,
    start: tuple[DiscreteModel, PositiveState, StepInputs],
    density: jax.Array,
    traits: Traits | None,
    ahead: int,
) -> Fork:
    """Run up to the last `ahead` steps."""
    kinetics, first, inputs = start
    levels, _, state = integrate_positive(kinetics, first, *jax.tree.map(lambda rows: rows[:-ahead], (density, inputs)))
    counted = runs.with_lead(runs.counted(kinetics, values, levels), dynamics.reporting_lags)
    lead = dynamics.mosquito_lags
    traits = jax.tree.map(lambda rows: jnp.concatenate([jnp.ones(lead), rows])[-ahead - lead :], traits)
    recent = jax.tree.map(lambda rows: rows[-dynamics.reporting_lags :], counted)
    return Fork(values, state, recent, density[-ahead:], traits)


def _of_fitted_model(projection: Projection, draws: Draw, ahead: int) -> Fork:
    dynamics = finer(projection.dynamics)

    def one(draw: Draw) -> Fork:
        place = _on_finer_steps(projection.setting(draw))
        density = jnp.repeat(jnp.exp(draw.log_density), dynamics.steps_per_block)
        return _fork(dynamics, draw.values, place.prepare(dynamics, draw.values)[:3], density, place.traits, ahead)

    return jax.lax.map(one, draws)


def _with_immunity(
    dynamics: Dynamics,
    values: Values,
    place: PlaceInputs,
    course: jax.Array,
    ahead: int,
    past: tuple[Control, jax.Array] | None = None,
) -> Fork:
    """People get the bites of the draw's EIR times the `course` by step, or would but for the `past` control."""
    kinetics = dynamics.kinetics(values, place.one_person)[0]
    force = kinetics.model.e1 * daily_bites(kinetics.model, values["EIR"]) * course  # type: ignore[arg-type]
    free = runs.uncontrolled(dynamics, kinetics, force, place.traits)
    if past is None:
        inputs = dynamics.thermal_inputs(kinetics.model, place.traits)[0]
    else:
        inputs = runs.controlled(dynamics, kinetics, place.traits, *past)
    return _fork(dynamics, values, (kinetics, free.first, inputs), free.density, place.traits, ahead)


def _following_cases(
    projection: Projection, recent: np.ndarray, draws: tuple[Draw, Values], dynamics: Dynamics, ahead: int
) -> Fork:
    """Bites follow each draw's own curve of cases. `recent` weighs the last of the fit's steps in the EIR's mean."""

    def one(given: tuple[Draw, Values]) -> Fork:
        (draw, values), fitted = given, projection.dynamics
        place = projection.setting(draw)
        kinetics, first, inputs, _ = place.prepare(fitted, draw.values)
        episodes = fitted.run(kinetics, first, draw.log_density, inputs).levels.episodes
        course = jnp.diff(flows.population_mean(kinetics.model, episodes))[-len(recent) :] + 1e-30
        place = dataclasses.replace(place, traits=jax.tree.map(lambda rows: rows[-len(recent) :], place.traits))
        return _with_immunity(
            dynamics, values, _on_finer_steps(place), jnp.repeat(course / (recent @ course), FINER), ahead
        )

    return jax.lax.map(one, draws)


def _after_campaigns(
    place: PlaceInputs,
    season: jax.Array,
    middles: jax.Array,
    draws: tuple[Values, Control],
    dynamics: Dynamics,
    ahead: int,
) -> Fork:
    """Bites would repeat the usual `season` but for the campaigns, as when those were weighed against the counts."""
    return jax.lax.map(lambda one: _with_immunity(dynamics, one[0], place, season, ahead, (one[1], middles)), draws)


of_fitted_model = jit(_of_fitted_model, static_argnums=2)
following_cases = jit(_following_cases, static_argnums=(3, 4))
after_campaigns = jit(_after_campaigns, static_argnums=(4, 5))
