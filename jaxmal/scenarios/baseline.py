"""Carrying on as now, from which every plan departs. A plan's outcomes are the forecast times a model's ratios."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._errors import InputError, SolverError, require_count, unknown_name
from jaxmal._parallel import map_batches, thread_map
from jaxmal.drivers.effects import Effects
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.derived import second_stage_draws
from jaxmal.inference.endemicity import past as campaigns
from jaxmal.inference.endemicity import runs
from jaxmal.inference.endemicity.clinic import values_with_immunity, with_immunity
from jaxmal.inference.endemicity.history import History
from jaxmal.inference.results.result import Fit, parameter_draws, settings_of, warn_unless_converged
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs
from jaxmal.inference.surveillance.timeline import Timeline, day_number, period_edges
from jaxmal.interventions.control import Control
from jaxmal.models.immunity import AGES_BY_BITING, ImmunityModel
from jaxmal.models.plan import Plan
from jaxmal.scenarios import branch_state
from jaxmal.scenarios.branch_state import FINER, Fork
from jaxmal.scenarios.horizon import periods_ahead
from jaxmal.solving.positive.stepping import integrate_positive

T = TypeVar("T")

MOST_DRAWS = 20_000
IMMUNITY, FITTED = "immunity", "fitted"
_REMEMBERED_BLOCKS = 96  # of the counts, by when the start is forgotten
_BATCH = 50


class Grid(eqx.Module):
    """The steps from the forks on, which all draws share."""

    dynamics: Dynamics
    one_person: np.ndarray
    middles: np.ndarray  # from the incubation's reach before the forks, in days after the data end
    edges: np.ndarray  # of the further periods, in steps from the forks
    years: np.ndarray  # the steps of each year

    def effects(self, fork: Fork, control: Control) -> Effects:
        warmth = 1.0 if fork.traits is None else fork.traits.death
        return runs.effects_of(self.dynamics, control, jnp.asarray(self.middles), fork.values["d2"] * warmth)

    def counted(self, fork: Fork, effects: Effects) -> runs.Counted:
        """One draw's, by period, in the model's own terms."""
        kinetics = self.dynamics.kinetics(fork.values, self.one_person)[0]
        inputs = self.dynamics.controlled_inputs(kinetics, fork.traits, effects)
        if (imported := self.dynamics.imported(fork.values, self.one_person)) is not None:
            inputs = inputs._replace(imported=imported[-len(fork.density) :])
        # From zero, so that the few episodes near elimination are not lost beside the many before.
        state = fork.state._replace(levels=fork.state.levels._replace(episodes=0 * fork.state.levels.episodes))
        steps = runs.counted(kinetics, fork.values, integrate_positive(kinetics, state, fork.density, inputs)[0])
        return runs.by_period(self.dynamics, fork.values, runs.joined(fork.recent, steps), self.edges)

    def periodic_r0(self, fork: Fork, effects: Effects) -> jax.Array:
        """One draw's, by year. The fit's own steps serve for it."""
        dynamics = branch_state.finer(self.dynamics, 1 / FINER)
        if dynamics.declaration is ImmunityModel:
            dynamics = dataclasses.replace(dynamics, options=(("classes", AGES_BY_BITING.with_one_level()),))
        kinetics = dynamics.kinetics(fork.values, self.one_person)[0]

        def by_year(rows: jax.Array) -> jax.Array:
            rows = rows[-len(fork.density) :][self.years]
            return rows.reshape(len(rows), -1, FINER, *rows.shape[2:]).mean(axis=2)

        years = jax.tree.map(by_year, (fork.density, fork.traits, effects))
        return jax.lax.map(lambda year: dynamics.periodic_r0(kinetics, *year), years)


@jit
def _effects(grid: Grid, draws: tuple[Fork, Control]) -> Effects:
    """Apart from `_outcomes`, which then compiles once for all plans."""
    return jax.lax.map(lambda draw: grid.effects(*draw), draws)


@jit
def _outcomes(grid: Grid, draws: tuple[Fork, Effects]) -> tuple[runs.Counted, jax.Array]:
    return jax.lax.map(lambda draw: (grid.counted(*draw), grid.periodic_r0(*draw)), draws)


class Outcomes(NamedTuple):
    """Of a plan, by draw. People are counted by period, and the periodic R0 is by year."""

    counted: runs.Counted
    R0: np.ndarray


def check_model(asked: str | None) -> None:
    if asked not in (None, IMMUNITY, FITTED):
        raise unknown_name("model", asked, (IMMUNITY, FITTED))


def model_for(fit: Fit, asked: str | None) -> str:
    """The name of the model that plans run on."""
    settings = settings_of(fit, "A plan")
    check_model(asked)
    if asked == IMMUNITY and not settings.has_second_stage:
        raise InputError(
            "The model with immunity is for endemic falciparum without imports or a model of your own. Drop --model."
        )
    return asked or (IMMUNITY if settings.has_second_stage else FITTED)


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Build and use it in double precision. Every array but the dates has a row for each draw."""

    model: str
    grid: Grid
    forks: Fork
    start: np.ndarray  # of the further periods
    end: np.ndarray
    forecast: np.ndarray  # expected reported cases
    everyone: np.ndarray  # the same, if all were reported
    past: Plan | None
    seed: int
    picks: np.ndarray  # which draws of the interventions these meet

    @classmethod
    def of(
        cls,
        fit: Fit,
        years: int,
        draws: int,
        seed: int,
        model: str | None = None,
        rng: np.random.Generator | None = None,
        span: slice | None = None,
    ) -> "Baseline":
        """`rng` draws the future anomalies and weather, by default from the `seed`.

        `span` says which of the further periods are the `years`, for a place whose data end before its country's.
        """
        require_count("draws", draws, 1, MOST_DRAWS)
        require_count("seed", seed, 0, 2**32 - 1)
        model, series, settings = model_for(fit, model), fit.series, settings_of(fit)
        warn_unless_converged(fit)
        start, end = periods_ahead(fit, years, span)
        projection = Projection.of(fit, len(start), draws, rng or np.random.default_rng(seed))
        timeline, blocks = Timeline.of(series, settings), projection.draws.log_density.shape[1]
        ahead = FINER * timeline.steps_per_block * (blocks - fit.draws("density").shape[1] + 1)
        dynamics, past, picks = branch_state.finer(projection.dynamics), None, np.arange(draws)
        shared = dataclasses.replace(projection, draws=None)  # type: ignore[arg-type]
        if model == IMMUNITY:
            stage = second_stage_draws(fit)
            rows = np.arange(draws) * len(stage["EIR"]) // draws
            stage = {name: column[rows] for name, column in stage.items()}
            values, reporting = values_with_immunity(projection.draws.values | stage), stage["fever_reporting"][:, None]
            dynamics, past = with_immunity(dynamics), campaigns.past_of(settings, series)
        else:
            reporting = projection.draws.values["reporting"][:, None] * projection.draws.habit[:, -len(start) :]

        if model != IMMUNITY:
            forking = functools.partial(
                map_batches, lambda rows: branch_state.of_fitted_model(shared, rows, ahead), projection.draws
            )
        elif past is None:
            recent = _recent_steps(fit, timeline, blocks)
            forking = functools.partial(
                map_batches,
                lambda rows: branch_state.following_cases(shared, recent, rows, dynamics, ahead),
                (projection.draws, values),
            )
        else:
            seed, picks, given = settings.seed, stage["past_draw"], _usual_years(fit, timeline, blocks, past)
            own = values | {"EIR": stage["EIR_without_past"]}, _drawn(Plan(), past, seed, picks)
            forking = functools.partial(
                map_batches, lambda rows: branch_state.after_campaigns(*given, rows, dynamics, ahead), own
            )
        found: Any
        expected: Any
        found, expected = thread_map(
            operator.call, [lambda: forking(_BATCH), lambda: np.asarray(expected_cases(projection))]
        )

        forecast, origin = expected[:, -len(start) :], float(day_number(start[0]))
        steps = timeline.block_edges(blocks)[-1] + dynamics.step * np.arange(-ahead - dynamics.mosquito_lags, 0)
        edges = (period_edges(series, len(start))[len(series) :] - steps[dynamics.mosquito_lags]) / dynamics.step
        year = 12 * dynamics.steps_per_block
        first = min(round(edges[span.start if span else 0]), ahead - year * years)
        in_years = first + np.arange(year * years).reshape(years, year)
        grid = Grid(dynamics, projection.weathers.one_person[0], steps + dynamics.step / 2 - origin, edges, in_years)
        return cls(model, grid, found, start, end, forecast, forecast / reporting, past, seed, picks)

    def control(self, plan: Plan) -> Control:
        """With a row for each draw in every leaf."""
        return _drawn(plan, self.past, self.seed, self.picks)

    def powers(self, plan: Plan) -> np.ndarray:
        """Each draw's factor on the log of the plan's effects."""
        return campaigns.powers(plan, self.picks.max() + 1, self.seed)[self.picks]

    def _own_terms(self, plan: Plan) -> tuple[runs.Counted, np.ndarray]:
        def batch(rows: tuple[Fork, Control]) -> tuple[runs.Counted, Any]:
            return _outcomes(self.grid, (rows[0], _effects(self.grid, rows)))

        found = map_batches(batch, (self.forks, self.control(plan)), _BATCH)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)):
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        return found

    @functools.cached_property
    def as_now(self) -> tuple[runs.Counted, np.ndarray]:
        """In the model's own terms: what is counted per person, and the periodic R0."""
        return self._own_terms(Plan())

    def outcomes(self, plans: Sequence[Plan], advance: Callable[[int], None] = lambda _: None) -> list[Outcomes]:
        now, r0 = self.as_now
        reported, everyone = (cases / (now.cases + 1e-300) for cases in (self.forecast, self.everyone))
        sizes = runs.Counted(self.forecast, everyone * now.episodes)
        if now.cases_under_five is not None:
            children = reported * now.cases_under_five, everyone * now.episodes_under_five
            sizes = runs.Counted(*sizes[:2], *children, now.prevalence_2_10)
        found = []
        for plan in plans:
            own, power = (
                self._own_terms(plan) if plan.interventions or plan.stop else (now, r0),
                self.powers(plan)[:, None],
            )
            ratios = jax.tree.map(functools.partial(runs.stretched, power=power), own, (now, r0))
            counted, planned_r0 = jax.tree.map(np.multiply, (sizes, r0), ratios)
            if counted.prevalence_2_10 is not None:
                counted = counted._replace(prevalence_2_10=np.minimum(counted.prevalence_2_10, 1.0))
            found.append(Outcomes(counted, np.where(own[1] > 0, planned_r0, 0.0)))
            advance(1)
        return found


def _drawn(plan: Plan, past: Plan | None, seed: int, picks: np.ndarray) -> Control:
    return jax.tree.map(lambda leaf: leaf[picks], plan.drawn(int(picks.max()) + 1, seed, past))


def _recent_steps(fit: Fit, timeline: Timeline, blocks: int) -> np.ndarray:
    """For the steps that immunity remembers and those ahead: each one's weight in the mean that is the EIR."""
    history, edges = History.of(fit.series), timeline.step_edges(blocks)
    edges = edges[max(fit.draws("density").shape[1] - _REMEMBERED_BLOCKS, 0) * timeline.steps_per_block :]
    delay = float(np.median(fit.draws("reporting_delay")))
    return np.diff(np.interp(edges + delay, history.edges, np.append(0.0, np.cumsum(history.recent))))


def _usual_years(fit: Fit, timeline: Timeline, blocks: int, past: Plan) -> tuple[PlaceInputs, np.ndarray, np.ndarray]:
    """From before the first past round: the place, its season of cases, and the steps' days after the data end."""
    series, history = fit.series, History.of(fit.series)
    whole = Timeline(campaigns.from_first_round(timeline, series, past).origin, FINER * timeline.steps_per_block)
    blocks = whole.blocks_until(timeline.block_edges(blocks)[-1])
    middles = whole.step_edges(blocks)[:-1] + whole.step / 2
    first = parameter_draws(fit) | {"expected": fit.draws("expected")}
    rate = history.rates(series, settings_of(fit), first).mean(axis=0)
    season = history.usual_year(rate, middles + np.median(fit.draws("reporting_delay")))
    return PlaceInputs.of(series, settings_of(fit), whole, blocks), season, middles - history.edges[-1]
