"""The draws from which every plan departs: each one's state at the end of the data, and its future mosquito density.

A plan runs the second stage's model on from that state. Its reported cases are the share reported times the model's
own cases, so no count can pass what the model's people can produce.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmal._compiling import jit
from jaxmal._errors import SolverError, require_count
from jaxmal._parallel import map_batches
from jaxmal._types import Array
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.forecasting.copula import correlated_noise
from jaxmal.forecasting.projection import Projection
from jaxmal.inference.derived import second_stage_of
from jaxmal.inference.endemicity.clinic import Outcomes, by_period, count_outcomes
from jaxmal.inference.endemicity.posterior import SecondStage
from jaxmal.inference.endemicity.reconstruction import (
    Reconstruction,
    effects_by_step,
    kinetics_of,
    on_grid,
    with_incubation_lead,
)
from jaxmal.inference.results.result import Fit, settings_of, warn_unless_converged
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.timeline import BLOCK, YEAR, month_number, period_edges
from jaxmal.interventions.control import Control
from jaxmal.models.base import Values
from jaxmal.models.flows import require_usable_ages, unchecked
from jaxmal.models.immunity import AGES_BY_BITING, ImmunityModel
from jaxmal.models.plan import Plan
from jaxmal.scenarios.horizon import periods_ahead
from jaxmal.solving.positive.stepping import PositiveState, integrate_positive

MOST_DRAWS = 20_000
#: Plans take this many steps for each of the fit's. A round begins at once, which those would blur by over 1%.
_FINER = 2
_STEPS_WITH_IMMUNITY = 16  # in a block
_REPORTING_DRIFT = 0.15  # the sd of a year's change in the log of the share reported
_BATCH = 50


class PlanStart(NamedTuple):
    """One draw at the start of the last fitted block, where plans part from the past."""

    values: Values
    state: PositiveState
    recent: Outcomes  # by step, over the reporting delay's reach before
    density: Any = None  # by step from here on
    traits: Traits | None = None  # by step, from the incubation's reach before
    imported: Float[jax.Array, " step"] | None = None  # the force of infection from elsewhere, without control


class PlanGrid(eqx.Module):
    """The steps of the future, which all draws share. Its methods run one draw, and are meant for `jax.vmap`."""

    dynamics: Dynamics
    one_person: np.ndarray
    days: Float[np.ndarray, " extended_step"]  # after the data end, from the incubation's reach before the first step
    fever_season: Float[np.ndarray, " step"]
    edges: Float[np.ndarray, " edge"]  # of the further periods, in steps
    years: Int[np.ndarray, "year step"]

    def effects(self, start: PlanStart, control: Control) -> Effects:
        death = start.values["d2"] * (1.0 if start.traits is None else start.traits.death)
        return effects_by_step(self.dynamics, control, jnp.asarray(self.days), death)

    def outcomes(self, start: PlanStart, effects: Effects) -> Outcomes:
        """Return the outcomes by period, per person and as if all cases were reported."""
        kinetics = kinetics_of(self.dynamics, start.values, self.one_person)
        inputs = self.dynamics.controlled_inputs(kinetics, start.traits, effects)._replace(imported=start.imported)
        # From zero, so that the few episodes near elimination are not lost beside the many before.
        state = start.state._replace(levels=start.state.levels._replace(episodes=0 * start.state.levels.episodes))
        levels = integrate_positive(kinetics, state, start.density, inputs)[0]
        steps = count_outcomes(kinetics, start.values, levels, self.fever_season)
        joined = jax.tree.map(lambda *rows: jnp.concatenate(rows), start.recent, steps)
        return by_period(self.dynamics, start.values, joined, self.edges)

    def periodic_r0(self, start: PlanStart, effects: Effects) -> Float[jax.Array, " year"]:
        """Return the R0 of each year's conditions repeated for ever. Steps twice as long serve for it."""
        dynamics = on_grid(self.dynamics, self.dynamics.steps_per_block // _FINER)
        if dynamics.declaration is ImmunityModel:
            dynamics = dataclasses.replace(dynamics, options=(("classes", AGES_BY_BITING.with_one_level()),))
        kinetics = kinetics_of(dynamics, start.values, self.one_person)

        def by_year(rows: jax.Array) -> jax.Array:
            rows = rows[-len(self.fever_season) :][self.years]
            return rows.reshape(len(rows), -1, _FINER, *rows.shape[2:]).mean(axis=2)

        years = jax.tree.map(by_year, (start.density, start.traits, effects))
        return jax.lax.map(lambda year: dynamics.periodic_r0(kinetics, *year), years)


@jit
def _run_past(run: Reconstruction, values: Values, control: Control | None) -> tuple[PlanStart, Any, Any]:
    """Return each draw's start, its log density by block, and the share of imports that control last left."""
    lags = run.dynamics.reporting_lags

    def last_steps(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.repeat(rows[:1], lags, axis=0), rows])[-lags:]

    def of_draw(values: Values, control: Control | None) -> tuple[PlanStart, jax.Array, jax.Array]:
        past = run(values, control)
        kept = {name: value for name, value in past.values.items() if not jnp.ndim(value)}
        start = PlanStart(kept, past.end, jax.tree.map(last_steps, run.outcomes(past)))
        imports_left = jnp.ones(()) if past.effects is None else jnp.asarray(past.effects.importation)[-1]
        return start, run.by_block(jnp.log(past.density)), imports_left

    return jax.vmap(of_draw)(values, control)


@jit
def _effects(grid: PlanGrid, starts: PlanStart, control: Control) -> Effects:
    """This is apart from `_outcomes`, which then compiles once for all plans."""
    return jax.vmap(grid.effects)(starts, control)


@jit
def _outcomes(grid: PlanGrid, starts: PlanStart, effects: Effects) -> tuple[Outcomes, jax.Array]:
    # Draws need different numbers of generations for R0, and side by side each would wait for the slowest.
    r0 = jax.lax.map(lambda draw: grid.periodic_r0(*draw), (starts, effects))
    return jax.vmap(grid.outcomes)(starts, effects), r0


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Build and use it in double precision.

    Attributes:
        grid: The steps of the future.
        starts: The draws, with a row for each in every leaf.
        start: The first day of each further period.
        end: The last day of each.
        people: The population in each.
        reporting: The share of the model's cases that are reported, by draw and period.
        past: The earlier campaigns, in days after the data end.
        normals: The standard normal numbers behind their uncertain settings, as the counts favoured them.
        seed: For the settings that the past says nothing of.
    """

    grid: PlanGrid
    starts: PlanStart
    start: np.ndarray
    end: np.ndarray
    people: Float[np.ndarray, " period"]
    reporting: Float[np.ndarray, "draw period"]
    past: Plan | None
    normals: dict[str, np.ndarray]
    seed: int

    @classmethod
    def of(
        cls,
        fit: Fit,
        years: int,
        draws: int,
        seed: int,
        rng: np.random.Generator | None = None,
        span: slice | None = None,
    ) -> "Baseline":
        """`rng` draws the future density and reporting, by default from the `seed`.

        `span` says which of the further periods are the `years`, for a place whose data end before its country's.
        """
        require_count("draws", draws, 1, MOST_DRAWS)
        require_count("seed", seed, 0, 2**32 - 1)
        settings_of(fit, "A plan")
        warn_unless_converged(fit)
        rng = rng or np.random.default_rng(seed)
        start, end = periods_ahead(fit, years, span)
        stage, sampled, normals = second_stage_of(fit)
        rows = np.arange(draws) * len(stage.first["expected"]) // draws
        normals = {name: column[rows] for name, column in normals.items()}
        if stage.has_immunity:
            run = stage.reconstruction(_STEPS_WITH_IMMUNITY)
            values = {name: np.full(draws, value) for name, value in stage.medians().items()}
            values |= {name: column[rows] for name, column in sampled.items()}
        else:
            run = stage.reconstruction(_FINER * stage.timeline.steps_per_block)
            values = stage.fitted_values(rows)
        control = stage.past and Plan().drawn(draws, seed, stage.past, normals=normals)
        starts, past_density, imports_left = map_batches(
            lambda batch: _run_past(run, *batch), (values, control), _BATCH
        )

        edges = period_edges(fit.series, len(start))[len(fit.series) :]
        grid = _plan_grid(stage, run, edges, years, span.start if span else 0)
        steps = run.dynamics.steps_per_block
        blocks = len(grid.fever_season) // steps
        if stage.has_immunity:
            drift = np.cumsum(_noise(rng, draws, "reporting", edges[:-1]) * np.sqrt(np.diff(edges) / YEAR), axis=1)
            usual = values["fever_reporting"][:, None] * stage.history.future_detection
            reporting = np.minimum(usual * np.exp(_REPORTING_DRIFT * drift), 1.0)
        else:
            projection = Projection.of(fit, len(start), draws, rng)
            starts = _with_fitted_future(starts, projection, run, blocks, imports_left)
            reporting = values["reporting"][:, None] * projection.draws.reporting_factor[:, -len(start) :]
        if stage.has_immunity or stage.past:  # the first stage's density is not that of this run, and cannot go on
            level, departures = stage.departures(past_density)
            months = month_number(fit.series.start[0]) + stage.stop + np.arange(blocks)
            process = stage.density_process(blocks)
            future = process.continue_paths(departures, rng.random(draws), _noise(rng, draws, "month", months))
            starts = starts._replace(density=np.repeat(np.exp(level + future), steps, axis=1))
        people = fit.series.future_population(len(start))
        return cls(grid, starts, start, end, people, reporting, stage.past, normals, seed)

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.reporting)

    @property
    def has_immunity(self) -> bool:
        return self.grid.dynamics.declaration is ImmunityModel

    def control(self, plan: Plan) -> Control:
        """Draw the plan's settings, after the past. Every leaf has a row for each draw."""
        require_usable_ages(unchecked(self.grid.dynamics.declaration, {}), plan.interventions)
        return plan.drawn(self.count, self.seed, self.past, normals=self.normals)

    def run(self, plan: Plan) -> tuple[Outcomes, Float[np.ndarray, "draw year"]]:
        """Return the outcomes of `plan` by draw and period, in people but for the prevalence, and its periodic R0."""

        def of_batch(batch: tuple[PlanStart, Control]) -> tuple[Outcomes, Any]:
            return _outcomes(self.grid, batch[0], _effects(self.grid, *batch))

        per_person, r0 = map_batches(of_batch, (self.starts, self.control(plan)), _BATCH)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((per_person, r0))):
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        reported = self.people * self.reporting
        factors = Outcomes(reported, self.people, reported, self.people, 1.0)
        pairs = zip(per_person, factors, strict=True)
        return Outcomes(*(None if rates is None else rates * factor for rates, factor in pairs)), r0


def _noise(rng: np.random.Generator, draws: int, stream: str, times: np.ndarray) -> Float[np.ndarray, "draw time"]:
    """Draw standard normal numbers, which a country's places share in part."""
    return correlated_noise(rng, rng.standard_normal((draws, len(times))), stream, times.tolist())


def _plan_grid(stage: SecondStage, run: Reconstruction, edges: np.ndarray, years: int, first_period: int) -> PlanGrid:
    """Continue the steps of `run` over the further periods, whose `edges` are in days since 1970."""
    dynamics = run.dynamics
    origin = stage.timeline.origin + stage.stop * BLOCK
    steps = (stage.timeline.blocks_until(edges[-1]) - stage.stop) * dynamics.steps_per_block
    days = origin + dynamics.step * (np.arange(-dynamics.mosquito_lags, steps) + 0.5)
    in_steps = (edges - origin) / dynamics.step
    year = 12 * dynamics.steps_per_block
    first = min(round(in_steps[first_period]), steps - year * years)
    fever_season = stage.history.season(days[-steps:] + stage.delay)
    by_year = first + np.arange(year * years).reshape(years, year)
    return PlanGrid(dynamics, run.place.one_person, days - edges[0], fever_season, in_steps, by_year)


def _with_fitted_future(
    starts: PlanStart, projection: Projection, run: Reconstruction, blocks: int, imports_left: np.ndarray
) -> PlanStart:
    """Give the draws of a fit's own model the density, weather and imports of the last `blocks` of its projection."""
    dynamics = run.dynamics
    steps = blocks * dynamics.steps_per_block

    def of_draw(values: Values, log_density: jax.Array, traits: Traits | None, left: Array) -> tuple:
        density = jnp.repeat(jnp.exp(log_density), dynamics.steps_per_block)[-steps:]
        traits = with_incubation_lead(dynamics, jax.tree.map(lambda rows: jnp.repeat(rows, _FINER), traits))
        imported = dynamics.imported(values, run.place.one_person)
        return (
            density,
            jax.tree.map(lambda rows: rows[-steps - dynamics.mosquito_lags :], traits),
            None if imported is None else imported[-steps:] / jnp.maximum(left, 1e-6),
        )

    draws = projection.draws
    traits = jax.tree.map(lambda rows: rows[draws.weather], projection.weathers.traits)
    density, traits, imported = jax.device_get(jax.vmap(of_draw)(draws.values, draws.log_density, traits, imports_left))
    return starts._replace(density=density, traits=traits, imported=imported)
