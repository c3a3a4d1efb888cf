"""The draws from which every plan departs: each one's state at the end of the data, and its future mosquito density.

A plan runs the second stage's model on from that state. Its reported cases are the share reported times the model's
own cases, so no count can pass what the model's people can produce.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmal._batching import ACROSS_DRAWS, held_at_once, map_draws
from jaxmal._errors import SolverError, require_count
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.forecasting.copula import correlated_noise
from jaxmal.forecasting.projection import Draw, Projection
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

T = TypeVar("T")

MOST_DRAWS = 20_000
#: Plans take this many steps for each of the fit's. A round begins at once, which those would blur by over 1%.
_FINER = 2
_STEPS_WITH_IMMUNITY = 16  # in a block
_REPORTING_DRIFT = 0.15  # the sd of a year's change in the log of the share reported


class PlanStart(NamedTuple):
    """One draw at the start of the last fitted block, where plans part from the past."""

    values: Values
    state: PositiveState
    recent: Outcomes  # by step, over the reporting delay's reach before
    density: Any = None  # by step from here on
    traits: Traits | None = None  # by step, from the incubation's reach before
    imported: Float[jax.Array, " step"] | None = None  # the force of infection from elsewhere, without control


class PlanGrid(eqx.Module):
    """The steps of the future, which all draws share. Its methods run one draw, and are meant for `map_draws`."""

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

        return dynamics.periodic_r0(kinetics, *jax.tree.map(by_year, (start.density, start.traits, effects)))


def _run_past(run: Reconstruction, draw: tuple[Values, Control | None]) -> tuple[PlanStart, Any, Any]:
    """Return a draw's start, its log density by block, and the share of imports that control last left."""
    lags = run.dynamics.reporting_lags

    def last_steps(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.repeat(rows[:1], lags, axis=0), rows])[-lags:]

    past = run(*draw)
    kept = {name: value for name, value in past.values.items() if not jnp.ndim(value)}
    start = PlanStart(kept, past.end, jax.tree.map(last_steps, run.outcomes(past)))
    imports_left = jnp.ones(()) if past.effects is None else jnp.asarray(past.effects.importation)[-1]
    return start, run.by_block(jnp.log(past.density)), imports_left


def _effects(grid: PlanGrid, draw: tuple[PlanStart, Control]) -> Effects:
    """This is apart from `_outcomes` and `_r0`, which then compile once for all plans."""
    return grid.effects(*draw)


def _outcomes(grid: PlanGrid, draw: tuple[PlanStart, Effects]) -> Outcomes:
    return grid.outcomes(*draw)


def _r0(grid: PlanGrid, draw: tuple[PlanStart, Effects]) -> jax.Array:
    return grid.periodic_r0(*draw)


def rows_of(tree: T, rows: np.ndarray | slice) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def require_finite(results: T) -> T:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
        raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
    return results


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
        starts, past_density, imports_left = map_draws(_run_past, run, draws=(values, control), chunking=ACROSS_DRAWS)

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
            density, traits, imported = projection.map(_fitted_future, run, blocks * steps)
            imported = None if imported is None else imported / np.maximum(imports_left, 1e-6)[:, None]
            starts = starts._replace(density=density, traits=traits, imported=imported)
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

    def run(
        self, *plans: Plan, advance: Callable[[int], None] = lambda _: None
    ) -> tuple[Outcomes, Float[np.ndarray, "plan draw year"]]:
        """Return the outcomes by plan, draw and period, in people but for the prevalence, and the periodic R0.

        `advance` is told of each further number of draws that is done.
        """
        rows = np.arange(self.count)
        per_person, r0 = self._map((_outcomes, _r0), list(map(self.control, plans)), rows, advance)
        return self._in_people(per_person, rows), r0

    def outcomes(self, control: Control, rows: Int[np.ndarray, " member"]) -> Outcomes:
        """Return the outcomes alone, of a `control` that has a row for each of these `rows` of the draws."""
        (per_person,) = self._map((_outcomes,), [control], rows, lambda _: None)
        return self._in_people(jax.tree.map(lambda leaf: leaf[0], per_person), rows)

    def _map(
        self,
        functions: Sequence[Callable],
        controls: Sequence[Control],
        rows: np.ndarray,
        advance: Callable[[int], None],
    ) -> list:
        """Run all `controls` and `rows` as one batch, or in parts if their effects would take too much memory."""
        size = max(held_at_once() // len(controls), 1)
        parts = []
        for part in (slice(first, first + size) for first in range(0, len(rows), size)):
            starts = rows_of(self.starts, rows[part])
            each = [(starts, map_draws(_effects, self.grid, draws=(starts, rows_of(one, part)))) for one in controls]
            members = jax.tree.map(lambda *by_control: np.concatenate(by_control), *each) if each[1:] else each[0]
            found = [map_draws(function, self.grid, draws=members, chunking=ACROSS_DRAWS) for function in functions]
            parts.append(jax.tree.map(lambda leaf: leaf.reshape(len(controls), -1, leaf.shape[-1]), found))
            advance(len(rows[part]))
        return require_finite(jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts))

    def _in_people(self, per_person: Outcomes, rows: np.ndarray) -> Outcomes:
        reported = self.people * self.reporting[rows]
        pairs = zip(per_person, (reported, self.people, reported, self.people, 1.0), strict=True)
        return Outcomes(*(None if rates is None else rates * factor for rates, factor in pairs))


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


def _fitted_future(
    projection: Projection, run: Reconstruction, steps: int, draw: Draw
) -> tuple[jax.Array, Traits | None, jax.Array | None]:
    """Return the density, weather and imports of a fit's own model in the last `steps` of a draw's projection."""
    dynamics = run.dynamics
    density = jnp.repeat(jnp.exp(draw.log_density), dynamics.steps_per_block)[-steps:]
    traits = jax.tree.map(lambda rows: jnp.repeat(rows, _FINER), projection.setting(draw).traits)
    traits = jax.tree.map(lambda rows: rows[-steps - dynamics.mosquito_lags :], with_incubation_lead(dynamics, traits))
    imported = dynamics.imported(draw.values, run.place.one_person)
    return density, traits, None if imported is None else imported[-steps:]
