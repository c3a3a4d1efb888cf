"""The coverages and dates that avert the most cases for a budget."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from scipy.stats import qmc

from jaxmal._compiling import jit
from jaxmal._errors import InputError, SolverError
from jaxmal._parallel import progress_bar, thread_map
from jaxmal._runtime import in_float64
from jaxmal.inference.endemicity.runs import stretched
from jaxmal.inference.results.result import Fit
from jaxmal.interventions.control import Control
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import DEFAULT_YEARS, checked_budget
from jaxmal.scenarios.baseline import IMMUNITY, Baseline, Grid, model_for
from jaxmal.scenarios.branch_state import Fork
from jaxmal.scenarios.horizon import checked_plan, date_of, periods_ahead, price_of

DEFAULT_DRAWS = 200
PLAN_FILE, PLAN_NAME = "optimised.toml", "Best use of the budget"
_CANDIDATES, _DESCENTS, _STEPS = 256, 4, 60
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-12)
_FIRST_STRIDE, _LAST_STEPS = 0.1, 20
_NEARBY_DAYS = 15
_BATCH, _SCOUTING = 8, 3  # the search scouts on three batches of draws, and then settles on them all
_PROBE, _SETTLED = 1e-3, 1e-9


@dataclasses.dataclass(frozen=True)
class Allocation:
    """What `optimise` returns.

    Attributes:
        plan: The best that was found.
        cost: What it costs, in the currency of the budget.
        averted: The cases that it averts, on average over the draws of the search.
    """

    plan: Plan
    cost: float
    averted: float


@dataclasses.dataclass(frozen=True)
class _Choices:
    """A choice has a column for each intervention: its coverage and its start, each from 0 to 1 within its range."""

    low: np.ndarray
    width: np.ndarray
    prices: np.ndarray  # of each at the top of its range
    budget: float

    def values(self, choice: np.ndarray) -> np.ndarray:
        return self.low + self.width * choice

    def affordable(self, choice: np.ndarray) -> np.ndarray:
        """The nearest choice that keeps to the ranges and the budget."""

        def cut(by: float) -> np.ndarray:
            return np.clip(choice[0] - by * self.prices, 0, 1)

        # A margin, so that rounding in another order of summation cannot pass the budget.
        limit, too_little, enough = self.budget * (1 - 1e-13), 0.0, 0.0
        if cut(0) @ self.prices > limit:
            enough = 2 * np.max(choice[0] / np.where(self.prices > 0, self.prices, np.inf))
            for _ in range(100):
                middle = (too_little + enough) / 2
                too_little, enough = (middle, enough) if cut(middle) @ self.prices > limit else (too_little, middle)
        return np.stack([cut(enough), np.clip(choice[1], 0, 1)])


class _Draw(NamedTuple):
    fork: Fork
    control: Control
    power: jax.Array
    cases: jax.Array  # by period: the forecast's part in the mean over draws
    as_now: jax.Array | np.ndarray  # the same in the model's own terms


def _counted(values: jax.Array, grid: Grid, draw: _Draw) -> jax.Array:
    """With the coverages and the starts in the two rows of `values`."""
    chosen = [
        eqx.tree_at(lambda one: (one.coverage, one.start), one, (values[0, at], values[1, at]))
        for at, one in enumerate(draw.control.interventions)
    ]
    control = dataclasses.replace(draw.control, interventions=tuple(chosen))
    return grid.counted(draw.fork, grid.effects(draw.fork, control)).cases


def _total(values: jax.Array, grid: Grid, draw: _Draw) -> jax.Array:
    return draw.cases @ stretched(_counted(values, grid, draw), draw.as_now, draw.power)


@jit
def _batch_cases(values: jax.Array, grid: Grid, draws: _Draw) -> jax.Array:
    return jax.lax.map(functools.partial(_counted, values, grid), draws)


@jit
def _batch_total_and_slope(values: jax.Array, grid: Grid, draws: _Draw) -> tuple[jax.Array, jax.Array]:
    # One draw at a time, so that what the gradient keeps stays in the cache.
    totals, slopes = jax.lax.map(lambda draw: jax.value_and_grad(_total)(values, grid, draw), draws)
    return totals.sum(), slopes.sum(axis=0)


class Objective:
    """Expected reported cases under a plan, whose coverages and starts are the two rows of `values`."""

    def __init__(self, baseline: Baseline, plan: Plan) -> None:
        count = len(baseline.picks)
        given = baseline.forks, baseline.control(plan), baseline.powers(plan), baseline.forecast / count
        # Dealt out like cards, so that the first batches span the draws. Repeats fill the last, and count for nothing.
        dealt = np.arange(-(-count // _BATCH) * _BATCH).reshape(_BATCH, -1).T
        self.grid, self.batches = jax.device_put(baseline.grid), []
        for rows in dealt:
            draws = _Draw(*jax.tree.map(lambda leaf, rows=rows: leaf[rows % count], given), np.zeros(_BATCH))  # type: ignore[call-arg]
            unchanged = draws._replace(control=dataclasses.replace(draws.control, stop=()))
            as_now = _batch_cases(np.zeros((2, len(plan.interventions))), self.grid, unchanged)
            self.batches.append(
                jax.device_put(draws._replace(cases=draws.cases * (rows < count)[:, None], as_now=as_now))
            )
        self.as_now = float(baseline.forecast.sum() / count)

    def cases(self, values: np.ndarray, batches: int | None = None) -> float:
        """Over the first `batches` of draws, or all."""
        return float(self.parts(values, batches).sum())

    def parts(self, values: np.ndarray, batches: int | None = None) -> np.ndarray:
        """Each draw's part in `cases`, in the order of the draws, and then a 0 for each repeat."""

        def part(draws: _Draw) -> np.ndarray:
            planned = _batch_cases(values, self.grid, draws._replace(as_now=np.zeros(_BATCH)))
            planned, as_now, power, cases = jax.device_get((planned, draws.as_now, draws.power, draws.cases))
            return np.sum(cases * stretched(planned, as_now, power[:, None]), axis=1)

        return np.column_stack(list(map(part, self.batches[:batches]))).ravel()

    def cases_and_slope(self, values: np.ndarray, batches: int | None = None) -> tuple[float, np.ndarray]:
        def part(own: list[_Draw]) -> list[tuple[float, np.ndarray]]:
            return [jax.device_get(_batch_total_and_slope(values, self.grid, draws)) for draws in own]

        found = (
            part(self.batches[:batches])
            if batches
            else sum(thread_map(part, [self.batches[::2], self.batches[1::2]]), [])
        )
        value, slope = (sum(each) for each in zip(*found, strict=True))
        if not np.isfinite(slope).all():
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        return float(value), np.asarray(slope)


_adam_update = jit(_ADAM.update)


def _descend(
    cases: Callable[[np.ndarray], Any],
    choices: _Choices,
    choice: np.ndarray,
    advance: Callable[[int], None],
    steps: int = _STEPS,
) -> Any:
    state, best = _ADAM.init(choice), (np.inf, choice)
    for step in range(steps):
        value, slope = cases(choice)
        best = min(best, (value, choice), key=lambda found: found[0])
        # Adam scales each coordinate alone, so it is given only the part of the slope that the budget lets it follow.
        size = np.abs(slope).max() + 1e-300
        allowed = (choice - choices.affordable(choice - _PROBE * slope / size)) * size / _PROBE
        if np.abs(allowed).max() <= _SETTLED * value:
            advance(steps - step)
            break
        update, state = _adam_update(allowed / (value + 1e-300), state)
        stride = _FIRST_STRIDE * steps / _STEPS * (1 + np.cos(np.pi * step / steps)) / 2
        choice = choices.affordable(choice - stride * np.asarray(update))
        advance(1)
    return best


def _best_days(
    cases: Callable[[np.ndarray], float], days: np.ndarray, earliest: np.ndarray, latest: np.ndarray
) -> np.ndarray:
    """Whole days near `days`, tried one by one: the model's steps leave ripples in which a descent can stop."""
    days = np.rint(days)
    for at in np.flatnonzero(latest > earliest):
        nearby = np.clip(days[at] + np.arange(-_NEARBY_DAYS, _NEARBY_DAYS + 1), earliest[at], latest[at])
        days = min((np.where(np.arange(len(days)) == at, day, days) for day in np.unique(np.rint(nearby))), key=cases)
    return days


def require_costs(options: Plan) -> None:
    for one in options.interventions or [None]:
        if one is None or one.cost is None:
            raise InputError(f"Give {one.kind if one else 'an intervention with'} a cost, per person and round.")


@in_float64
def optimise(
    fit: Fit,
    options: Plan,
    budget: float,
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
    model: str | None = None,
) -> Allocation:
    """Spend a budget so as to avert the most cases in expectation.

    The search descends from the best of many scattered plans, so its optimum may be a local one.

    Args:
        fit: From `fit` or `load_fit`.
        options: The interventions to choose among. Each needs a `cost`. Its `coverage` is the most that can be reached,
            and it may begin on any day from `start` to `latest_start`.
        budget: The most that may be spent in all, in the currency of those costs.
        years: Over how many years after the data end to count the cases.
        draws: How many draws of the fit and of the interventions to use.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.
        model: "immunity" or "fitted", as for `compare_plans`.

    Returns:
        The best plan found, with its cost and the cases that it averts.
    """
    model = model_for(fit, model)
    budget, options = checked_budget(budget), checked_plan("options", options, fit, years, model == IMMUNITY)
    start, end = periods_ahead(fit, years)
    offered = options.interventions
    require_costs(options)
    earliest = np.array([float(one.start) for one in offered])
    latest = np.array([float(one.start if one.latest_start is None else one.latest_start) for one in offered])

    def priced(delays: Iterable[float | np.ndarray]) -> np.ndarray:
        pairs = zip(offered, delays, strict=True)
        return np.array([price_of(one, fit.series, start, end, delay) for one, delay in pairs])

    # Each at its dearest start, so that the budget holds on any date while the population changes.
    prices = priced(np.append(np.arange(room), room) for room in latest - earliest)
    most = np.array([float(one.coverage) for one in offered])
    most = np.where(most * prices > budget, budget / np.where(prices > 0, prices, 1.0), most)
    choices = _Choices(np.stack([0 * most, earliest]), np.stack([most, latest - earliest]), most * prices, budget)

    with progress_bar("Searching", _CANDIDATES + _DESCENTS * _STEPS + _LAST_STEPS, progress) as advance:
        objective = Objective(Baseline.of(fit, years, draws, seed, model), options)

        def cases(choice: np.ndarray, batches: int | None = _SCOUTING) -> tuple[float, np.ndarray]:
            value, slope = objective.cases_and_slope(choices.values(choice), batches)
            return value, slope * choices.width

        # Stretched, so that many candidates leave an intervention out or use it in full.
        scattered = qmc.Sobol(choices.low.size, seed=seed).random(_CANDIDATES).reshape(-1, *choices.low.shape)
        candidates = [choices.affordable(point * [[3], [1]] - [[0.5], [0]]) for point in scattered]
        ranked = sorted(candidates, key=lambda choice: objective.cases(choices.values(choice), _SCOUTING))
        advance(_CANDIDATES)
        descents = thread_map(lambda first: _descend(cases, choices, first, advance)[1], ranked[:_DESCENTS])
        best = min(descents, key=lambda choice: objective.cases(choices.values(choice)))
        if len(objective.batches) > _SCOUTING:
            best = _descend(functools.partial(cases, batches=None), choices, best, advance, _LAST_STEPS)[1]

    coverages, days = choices.values(best)
    nearby = _best_days(lambda days: objective.cases(np.stack([coverages, days]), _SCOUTING), days, earliest, latest)
    after, days = min(
        ((objective.cases(np.stack([coverages, x])), x) for x in (nearby, np.rint(days))), key=lambda x: x[0]
    )
    chosen = [
        dataclasses.replace(one, coverage=float(coverage), start=date_of(start[0], day), latest_start=None)
        for one, coverage, day in zip(offered, coverages, days, strict=True)
    ]
    cost = float(coverages @ priced(days - earliest))
    return Allocation(options.with_interventions(*chosen), cost, objective.as_now - after)
