"""`optimise`: the coverages and start dates that avert the most cases in one place under a budget."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import Float
from scipy.stats import qmc

from jaxmal._batching import map_draws
from jaxmal._compiling import jit
from jaxmal._errors import InputError, SolverError
from jaxmal._parallel import progress_bar, thread_map
from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.forecasting.totals import label_of
from jaxmal.inference.endemicity.clinic import Outcomes
from jaxmal.inference.endemicity.history import past_of
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.interventions.base import Intervention
from jaxmal.interventions.control import Control
from jaxmal.models.plan import EVERYWHERE, Plan, no_new_campaigns
from jaxmal.models.plan_file import DEFAULT_YEARS, checked_budget
from jaxmal.scenarios.baseline import Baseline, PlanGrid, PlanStart
from jaxmal.scenarios.commodities import Quantifier, commodity_table
from jaxmal.scenarios.horizon import checked_plan, date_of, periods_ahead, price_of, spent_on
from jaxmal.scenarios.notes import PLAN_NAME, budget_note, notes_on

DEFAULT_DRAWS = 200
PLAN_FILE = "optimised.toml"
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
        averted: The cases that it averts against spending nothing, on average over the draws of the search.
        notes: What a reader of the numbers must be told.
        commodities: commodities.csv, what to order for the plan, by year.
    """

    plan: Plan
    cost: float
    averted: float
    notes: list[str] = dataclasses.field(default_factory=list, repr=False, kw_only=True)
    commodities: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame, repr=False, compare=False, kw_only=True)


@dataclasses.dataclass(frozen=True)
class _Choices:
    """A choice has a column for each intervention: its coverage and its start, each from 0 to 1 within its range."""

    low: np.ndarray
    width: np.ndarray
    prices: np.ndarray  # of going from the bottom of each range to its top
    budget: float  # what is left after the fixed costs and the bottoms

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


def _affordable_sets(offered: Sequence[Intervention], prices: np.ndarray, budget: float) -> Iterator[_Choices]:
    """Yield the ranges for each affordable set of the measures that have a minimum coverage or a fixed cost."""
    most = np.array([float(one.coverage) for one in offered])
    least = np.minimum([one.minimum_coverage or 0.0 for one in offered], most)
    fixed = np.array([one.fixed_cost or 0.0 for one in offered])
    earliest = np.array([float(one.start) for one in offered])
    room = np.array([0.0 if one.latest_start is None else one.latest_start - one.start for one in offered])
    for taken in itertools.product(*((0, 1) if is_lumpy else (1,) for is_lumpy in least + fixed > 0)):
        left = budget - (least * prices + fixed) @ taken
        if left >= -1e-12 * budget:  # a budget of just the price buys it, however that was summed
            left, width = max(left, 0.0), (most - least) * taken
            width = np.where(width * prices > left, left / np.where(prices > 0, prices, 1.0), width)
            yield _Choices(np.stack([least * taken, earliest]), np.stack([width, room]), width * prices, left)


def as_bought(one: Intervention, coverage: float, start: Any) -> Intervention:
    """Return an option with its coverage and start chosen."""
    return dataclasses.replace(one, coverage=float(coverage), start=start, latest_start=None, minimum_coverage=None)


class _Draw(NamedTuple):
    start: PlanStart
    control: Control
    weight: Float[Array, " period"]  # of the cases per person, in the mean of reported cases over the draws


def _outcomes(grid: PlanGrid, chosen: tuple[jax.Array, _Draw]) -> Outcomes:
    """Run one draw, with the coverages and the starts in the two rows of the array."""
    values, draw = chosen
    measures = [
        eqx.tree_at(lambda one: (one.coverage, one.start), one, (values[0, at], values[1, at]))
        for at, one in enumerate(draw.control.interventions)
    ]
    control = dataclasses.replace(draw.control, interventions=tuple(measures))
    found = grid.outcomes(draw.start, grid.effects(draw.start, control))
    return Outcomes(found.cases, found.episodes)


def _cases(values: jax.Array, grid: PlanGrid, draws: _Draw) -> Float[jax.Array, " draw"]:
    """Return each draw's part in the mean cases."""
    return jax.vmap(lambda draw: draw.weight @ _outcomes(grid, (values, draw)).cases)(draws)


_batch_cases = jit(_cases)
_batch_cases_and_gradient = jit(jax.value_and_grad(lambda values, grid, draws: _cases(values, grid, draws).sum()))


class Objective:
    """Expected reported cases under a plan, whose coverages and starts are the two rows of `values`.

    Only those in the `span` of the periods count.
    """

    def __init__(self, baseline: Baseline, plan: Plan, span: slice = slice(None)) -> None:
        count = baseline.count
        weight = np.zeros_like(baseline.reporting)
        weight[:, span] = (baseline.people * baseline.reporting / count)[:, span]
        self.baseline = baseline
        self.draws = draws = _Draw(baseline.starts, baseline.control(plan), weight)
        # Dealt out like cards, so that the first batches span the draws. Repeats fill the last, and count for nothing.
        dealt = np.arange(-(-count // _BATCH) * _BATCH).reshape(_BATCH, -1).T
        self.grid = jax.device_put(baseline.grid)
        self.batches = []
        for rows in dealt:
            batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows % count], draws)
            self.batches.append(jax.device_put(batch._replace(weight=batch.weight * (rows < count)[:, None])))

    def outcomes(self, values: Float[np.ndarray, "mix 2 measure"], draws: int | None = None) -> Outcomes:
        """Return the reported cases and the episodes by mix, draw and period, on all the draws or on so many."""
        baseline = self.baseline
        rows = np.arange(count := min(draws or baseline.count, baseline.count)) * baseline.count // count
        tiled = jax.tree.map(lambda leaf: leaf[np.tile(rows, len(values))], self.draws)
        found = map_draws(_outcomes, self.grid, draws=(np.repeat(values, count, axis=0), tiled))
        cases, episodes = (baseline.people * each.reshape(len(values), count, -1) for each in found[:2])
        if not np.isfinite(cases).all():
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        return Outcomes(cases * baseline.reporting[rows], episodes)

    def cases(self, values: np.ndarray, batches: int | None = None) -> float:
        """Return the mean over the first `batches` of draws, or over all."""
        return float(self.parts(values, batches).sum())

    def parts(self, values: np.ndarray, batches: int | None = None) -> np.ndarray:
        """Return each draw's part in `cases`, in the order of the draws, and then a 0 for each repeat."""
        return np.column_stack([_batch_cases(values, self.grid, draws) for draws in self.batches[:batches]]).ravel()

    def cases_and_gradient(self, values: np.ndarray, batches: int | None = None) -> tuple[float, np.ndarray]:
        def of_batch(draws: _Draw) -> tuple[float, np.ndarray]:
            return jax.device_get(_batch_cases_and_gradient(values, self.grid, draws))

        # The searches that use few batches already run side by side.
        results = map(of_batch, self.batches[:batches]) if batches else thread_map(of_batch, self.batches)
        value, gradient = (sum(each) for each in zip(*results, strict=True))
        if not np.isfinite(gradient).all():
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        return float(value), np.asarray(gradient)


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
        value, gradient = cases(choice)
        best = min(best, (value, choice), key=lambda found: found[0])
        # Adam scales each coordinate alone, so it gets only the part of the gradient that the budget lets it follow.
        size = np.abs(gradient).max() + 1e-300
        allowed = (choice - choices.affordable(choice - _PROBE * gradient / size)) * size / _PROBE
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


def _search(objective: Objective, sets: Sequence[_Choices], seed: int, progress: bool) -> np.ndarray:
    """Return the best coverages and starts that descents find from scattered plans, in any of the `sets`."""
    count = max(_CANDIDATES, 2 ** (len(sets) - 1).bit_length())
    shape = sets[0].low.shape
    # Stretched, so that many candidates leave an intervention out or use it in full.
    scattered = qmc.Sobol(sets[0].low.size, seed=seed).random(count).reshape(-1, *shape) * [[3], [1]] - [[0.5], [0]]

    with progress_bar("Searching", count + _DESCENTS * _STEPS + _LAST_STEPS, progress) as advance:

        def value(plan: tuple[_Choices, np.ndarray], batches: int | None = None) -> float:
            return objective.cases(plan[0].values(plan[1]), batches)

        def descend(plan: tuple[_Choices, np.ndarray], batches: int | None = _SCOUTING, steps: int = _STEPS) -> Any:
            choices, first = plan

            def cases(choice: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = objective.cases_and_gradient(choices.values(choice), batches)
                return value, gradient * choices.width

            return choices, _descend(cases, choices, first, advance, steps)[1]

        ranked = []
        for choices, points in zip(sets, np.array_split(scattered, len(sets)), strict=True):
            plans = [(choices, choices.affordable(point)) for point in points]
            values = np.array([value(plan, _SCOUTING) for plan in plans])
            ranked += [(rank, values[at], plans[at]) for rank, at in enumerate(np.argsort(values, kind="stable"))]
        advance(count)
        # Each set's best comes before any set's second.
        firsts = [plan for *_, plan in sorted(ranked, key=lambda row: row[:2])[:_DESCENTS]]
        best = min(thread_map(descend, firsts), key=value)
        choices, choice = descend(best, None, _LAST_STEPS) if len(objective.batches) > _SCOUTING else best
    return choices.values(choice)


def require_costs(options: Plan) -> None:
    for one in options.interventions or [None]:
        if one is None or one.cost is None:
            raise InputError(f"Give {one.kind if one else 'an intervention with'} a cost, per person and round.")


def paying_for_campaigns(options: Plan, past: Plan | None) -> Plan:
    """Make the `options` stop the past's campaigns, but for those in `top_up`, and come on top of its routines.

    At zero coverage they are then "no new campaigns". Replacing a routine would end it even if nothing were bought.
    """
    if past is None:
        return options
    routines = {one.kind for one in past.interventions if one.is_endless} - set(options.stop)
    campaigns = set(no_new_campaigns(past).stop) - set(options.top_up)
    stops_routines = not options.keep_routines and any(
        one.is_endless and one.kind in options.stop for one in past.interventions
    )
    if campaigns and stops_routines and options.stop_target != EVERYWHERE:
        raise InputError(
            "A budget stops the past's campaigns everywhere, so it cannot also stop a routine in only some places. "
            "Drop `stop`, or keep the campaigns with `top_up = true`."
        )
    stop = campaigns | set(options.stop)
    top_up = set(options.top_up) | (routines & {one.kind for one in options.interventions})
    return Plan(
        *options.interventions,
        feeding=options.feeding,
        stop=list(stop),
        top_up=bool(top_up & stop) or list(top_up),
        keep_routines=not stops_routines and any(one.is_endless and one.kind in stop for one in past.interventions),
        allowance=options.allowance,
        targets=options.targets,
        stop_target=EVERYWHERE if campaigns else options.stop_target,
    )


def cases_as_now(baseline: Baseline, span: slice = slice(None)) -> float:
    cases = Objective(baseline, Plan()).outcomes(np.zeros((1, 2, 0))).cases
    return float(cases[0, :, span].sum(axis=1).mean())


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
) -> Allocation:
    """Spend a budget so as to avert the most cases in expectation.

    The budget pays for all campaigns, so spending nothing is "no new campaigns". Past campaigns of the kinds in the
    options' `top_up` go on outside the budget instead, as the past's routines do.

    The search descends from the best of many scattered plans, so its optimum may be a local one.

    Args:
        fit: From `fit` or `load_fit`.
        options: The interventions to choose among. Each needs a `cost`. Its `coverage` is the most that can be reached,
            and it may begin on any day from `start` to `latest_start`. It gets any coverage up to that, or with
            `minimum_coverage` either none or at least so much.
        budget: The most that may be spent in all, in the currency of those costs.
        years: Over how many years after the data end to count the cases.
        draws: How many draws of the fit and of the interventions to use.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        The best plan found, with its cost, the cases that it averts and the commodities to order.
    """
    budget, options = checked_budget(budget), checked_plan("options", options, fit, years)
    options = paying_for_campaigns(options, past_of(settings_of(fit), fit.series))
    start, end = periods_ahead(fit, years)
    offered = options.interventions
    require_costs(options)
    earliest = np.array([float(one.start) for one in offered])
    latest = np.array([float(one.start if one.latest_start is None else one.latest_start) for one in offered])
    # Each at its dearest start, so that the budget holds on any date while the population changes.
    delays = (np.append(np.arange(room), room) for room in latest - earliest)
    prices = [price_of(one, fit.series, start, end, delay) for one, delay in zip(offered, delays, strict=True)]
    baseline = Baseline.of(fit, years, draws, seed)
    objective = Objective(baseline, options)
    coverages, days = _search(objective, list(_affordable_sets(offered, np.array(prices), budget)), seed, progress)
    nearby = _best_days(lambda days: objective.cases(np.stack([coverages, days]), _SCOUTING), days, earliest, latest)
    after, days = min(
        ((objective.cases(np.stack([coverages, x])), x) for x in (nearby, np.rint(days))), key=lambda x: x[0]
    )
    in_days = options.with_interventions(*map(as_bought, offered, coverages, days))
    cost = min(sum(spent_on(one, fit.series, start, end) for one in in_days.interventions), budget)
    averted = objective.cases(np.stack([0 * coverages, earliest])) - after
    found = objective.outcomes(np.array([[coverages, days]]))
    needs = Quantifier(fit, baseline, slice(None))({PLAN_NAME: in_days}, found.cases, found.episodes)
    commodities = commodity_table({label_of(fit.series.location): [needs]}, start, end)
    more_than_now = -averted if baseline.past is None else after - cases_as_now(baseline)
    notes = [
        budget_note(options, baseline.past, more_than_now),
        *notes_on([options], baseline.has_immunity, baseline.past),
    ]
    chosen = map(as_bought, offered, coverages, [date_of(start[0], day) for day in days])
    return Allocation(options.with_interventions(*chosen), cost, averted, notes=notes, commodities=commodities)
