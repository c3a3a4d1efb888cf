"""Earlier campaigns: what each candidate says that they did, and how well that explains the counts."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._errors import InputError
from jaxmal._parallel import map_batches
from jaxmal._types import Number
from jaxmal.inference.endemicity import runs
from jaxmal.inference.endemicity.clinic import Values, values_with_immunity, with_immunity
from jaxmal.inference.endemicity.history import History
from jaxmal.inference.endemicity.weights import smoothness
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, Timeline, period_edges
from jaxmal.interventions.control import Control
from jaxmal.interventions.uncertainty import normals
from jaxmal.models import flows
from jaxmal.models.immunity import daily_bites
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import load_plans
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import integrate_positive

CANDIDATES = 4096
_EARLIEST_YEARS = 15


def past_of(settings: Settings, series: CaseSeries) -> Plan | None:
    """The campaigns before the data end, on a clock that reads 0 there."""
    if settings.past is None:
        return None
    (plan,) = load_plans(settings.past).plans.values()
    plan = plan.counted_from(series.end[-1].item() + np.timedelta64(1, "D").item())
    Plan().control_after(plan)  # refuses a round that lies ahead
    edges = period_edges(series)
    if min(one.times.min() for one in plan.interventions) < edges[0] - edges[-1] - _EARLIEST_YEARS * 365:
        raise InputError(
            f"A past round lies over {_EARLIEST_YEARS} years before the counts. Check its date, or drop it."
        )
    return plan


def from_first_round(timeline: Timeline, series: CaseSeries, past: Plan) -> Timeline:
    """The same grid, begun early enough for every round."""
    first = period_edges(series)[-1] + min(float(one.times.min()) for one in past.interventions)
    blocks = max(math.ceil((timeline.origin - first) / BLOCK) + 1, 0)
    return Timeline(timeline.origin - blocks * BLOCK, timeline.steps_per_block)


def powers(plan: Plan, count: int, seed: int) -> np.ndarray:
    """Each draw's factor on the log of a plan's effects."""
    return np.exp(plan.allowance * normals(count, seed, "allowance"))


class Courses(NamedTuple):
    """By candidate and period."""

    counted: runs.Counted  # under the campaigns
    left: np.ndarray  # the share of cases that they left
    infected: np.ndarray  # by class too, the share who carry parasites
    bites: Number  # as a share of the EIR without them


def _courses(
    dynamics: Dynamics, place: PlaceInputs, season: jax.Array, middles: jax.Array, edges: np.ndarray, draws: tuple
) -> Courses:
    def one(draw: tuple[Values, Control, jax.Array]) -> Courses:
        values, control, power = draw
        kinetics = dynamics.kinetics(values, place.one_person)[0]
        model, traits = kinetics.model, place.traits
        free = runs.uncontrolled(dynamics, kinetics, model.e1 * daily_bites(model, values["EIR"]) * season, traits)  # type: ignore[arg-type]
        inputs = runs.controlled(dynamics, kinetics, traits, control, middles)
        levels = integrate_positive(kinetics, free.first, free.density, inputs)[0]
        without, under = (
            runs.by_period(
                dynamics, values, runs.with_lead(runs.counted(kinetics, values, x), dynamics.reporting_lags), edges
            )
            for x in (free.levels, levels)
        )
        under = jax.tree.map(lambda a, b: b * runs.stretched(a, b, power), under, without)
        at = ((edges[:-1] + edges[1:]) / 2).astype(int)
        carriers = [(x.pools["I1"] + x.pools["T1"])[at] for x in (levels, free.levels)]
        force: Any = jax.vmap(lambda *step: flows.force_per_mosquito(model, *step))(
            levels.pools["I2"][:-1], inputs.effects
        )
        adults = model.e1 * daily_bites(model, values["EIR"]) * model.classes.bitten[-1]  # type: ignore[attr-defined, arg-type]
        bites: Any = free.density * force[:, -1] / adults
        so_far = jnp.interp(edges, jnp.arange(len(bites) + 1), jnp.append(0.0, jnp.cumsum(bites)))
        bites = jnp.diff(so_far) / jnp.diff(edges)
        return Courses(
            under, under.cases / without.cases, carriers[1] * runs.stretched(carriers[0], carriers[1], power), bites
        )

    return jax.lax.map(one, draws)


_compiled_courses = jit(_courses, static_argnums=0)


def courses_under(past: Plan, series: CaseSeries, settings: Settings, values: Values, rate: np.ndarray) -> Courses:
    """Each candidate in the usual season of `rate`, at its EIR without the campaigns and with its own draw of them."""
    timeline, edges = from_first_round(Timeline.of(series, settings), series, past), period_edges(series)
    blocks = timeline.blocks_until(edges[-1])
    steps = timeline.step_edges(blocks)
    middles = (steps[:-1] + steps[1:]) / 2
    season = History.of(series).usual_year(rate, middles + np.median(values["reporting_delay"]))
    shared = with_immunity(Dynamics.of(settings, timeline)), PlaceInputs.of(series, settings, timeline, blocks)
    control = Plan().drawn(CANDIDATES, settings.seed, past)
    draws = values_with_immunity(values), control, powers(past, CANDIDATES, settings.seed)

    given = *shared, season, middles - edges[-1], timeline.in_steps(edges)
    return map_batches(lambda rows: _compiled_courses(*given, rows), draws, 256)


def explains(series: CaseSeries, exposure: np.ndarray, noise: float) -> np.ndarray:
    """The log likelihood that the counts, with each candidate's campaigns taken out, are those of an ordinary place.

    `exposure` is person-days times the share of cases that the campaigns left, by candidate and period.
    """
    edges, seen = period_edges(series), np.isfinite(series.cases)
    middles = ((edges[:-1] + edges[1:]) / 2)[seen]
    month = np.unique(np.round((middles - middles[0]) / BLOCK), return_inverse=True)[1]
    member = (month[:, None] == np.arange(month.max() + 1)) * 1.0
    cases = series.cases[seen] @ member + 0.5
    log_rates = np.log(cases / (exposure[:, seen] @ member + 1e-300))
    return smoothness(log_rates, middles @ member / member.sum(axis=0), noise**2 / member.sum(axis=0) + 1 / cases)
