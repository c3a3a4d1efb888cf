"""`optimise`: the coverages and start dates that avert the most cases in one place under a budget."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Float
from scipy.stats import qmc, rankdata

from jaxmal._batching import ACROSS_DRAWS, map_draws
from jaxmal._compiling import jit
from jaxmal._errors import InputError
from jaxmal._parallel import progress_bar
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
from jaxmal.scenarios.baseline import Baseline, PlanGrid, PlanStart, require_finite, rows_of
from jaxmal.scenarios.commodities import Quantifier, commodity_table
from jaxmal.scenarios.horizon import checked_plan, date_of, periods_ahead, price_of, spent_on
from jaxmal.scenarios.notes import PLAN_NAME, budget_note, notes_on

Versions = Float[np.ndarray, "version 2 measure"]

DEFAULT_DRAWS = 200
PLAN_FILE = "optimised.toml"
_CANDIDATES, _DESCENTS, _STEPS = 256, 4, 60
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-12)
_FIRST_STRIDE, _LAST_STEPS = 0.1, 20
_NEARBY_DAYS = 15
_SCOUTS = 20  # the search scouts on so many draws, and then settles on them all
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
        # Coverages are cut in proportion to their prices. The cost is linear in that between the ends of their ranges.
        paid = self.prices > 0
        kinks = np.sort(np.append(0.0, np.maximum((choice[0, paid] - [[0], [1]]) / self.prices[paid], 0)))[::-1]
        costs = np.clip(choice[0] - kinks[:, None] * self.prices, 0, 1) @ self.prices
        kept = np.clip([choice[0] - np.interp(self.budget, costs, kinks) * self.prices, choice[1]], 0, 1)
        # A margin, so that rounding, here or in another order of summation, cannot pass the budget.
        kept[0, paid] *= min(self.budget * (1 - 1e-13) / (kept[0] @ self.prices or 1e-100), 1.0)
        return kept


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


def _with_values(control: Control, values: Array) -> Control:
    """Set the coverages and the starts to the two rows of `values`, which may have further axes."""
    measures = [
        eqx.tree_at(lambda one: (one.coverage, one.start), one, (values[0, at], values[1, at]))
        for at, one in enumerate(control.interventions)
    ]
    return dataclasses.replace(control, interventions=tuple(measures))


def _cases_and_gradient(grid: PlanGrid, draw: tuple[Array, PlanStart, Control, Array]) -> tuple[jax.Array, jax.Array]:
    values, start, control, weight = draw

    def cases(values: Array) -> jax.Array:
        return jnp.sum(weight * grid.outcomes(start, grid.effects(start, _with_values(control, values))).cases)

    return jax.value_and_grad(cases)(values)


class Objective:
    """The outcomes of many versions of a plan, whose coverages and starts are the two rows of each of `values`.

    Versions and draws run as one batch. `draws` asks for only so many, evenly spaced. Only the `span` of the periods
    counts towards the mean cases.
    """

    def __init__(self, baseline: Baseline, plan: Plan, span: slice = slice(None)) -> None:
        self.baseline = baseline
        self._control = baseline.control(plan)
        self._is_counted = np.zeros(len(baseline.start))
        self._is_counted[span] = 1.0

    def _members(self, values: Versions, draws: int | None) -> tuple[Versions, np.ndarray]:
        """Return the values and the draw of each member of the batch."""
        count = min(draws or self.baseline.count, self.baseline.count)
        rows = np.arange(count) * self.baseline.count // count
        return np.repeat(np.asarray(values, float), count, axis=0), np.tile(rows, len(values))

    def outcomes(self, values: Versions, draws: int | None = None) -> Outcomes:
        """Return what `Baseline.run` does, by version, draw and period."""
        each, rows = self._members(values, draws)
        control = _with_values(rows_of(self._control, rows), np.moveaxis(each, 0, -1))
        found = self.baseline.outcomes(control, rows)
        return jax.tree.map(lambda leaf: leaf.reshape(len(values), -1, leaf.shape[-1]), found)

    def cases(self, values: Versions, draws: int | None = None) -> Float[np.ndarray, " version"]:
        """Return the mean reported cases."""
        return (self.outcomes(values, draws).cases * self._is_counted).sum(axis=2).mean(axis=1)

    def cases_and_gradient(self, values: Versions, draws: int | None = None) -> tuple[np.ndarray, Versions]:
        baseline = self.baseline
        each, rows = self._members(values, draws)
        weight = baseline.people * baseline.reporting * self._is_counted
        members = each, *rows_of((baseline.starts, self._control, weight), rows)
        found = require_finite(map_draws(_cases_and_gradient, baseline.grid, draws=members, chunking=ACROSS_DRAWS))
        return jax.tree.map(lambda leaf: leaf.reshape(len(values), -1, *leaf.shape[1:]).mean(axis=1), found)


class _Candidate(NamedTuple):
    choices: _Choices
    choice: np.ndarray

    def moved(self, by: np.ndarray) -> "_Candidate":
        return self._replace(choice=self.choices.affordable(self.choice + by))

    def downhill(self, gradient: np.ndarray) -> np.ndarray:
        """Return the part of the `gradient` that the budget lets it follow, since Adam scales each coordinate alone."""
        gradient = gradient * self.choices.width
        size = np.abs(gradient).max() + 1e-300
        return (self.choice - self.moved(-_PROBE * gradient / size).choice) * size / _PROBE


def _values(candidates: Iterable[_Candidate]) -> Versions:
    return np.array([choices.values(choice) for choices, choice in candidates])


_adam_update = jit(_ADAM.update)


def _descend(
    objective: Objective, now: list[_Candidate], draws: int | None, steps: int, advance: Callable[[int], None]
) -> list[_Candidate]:
    """Descend from each candidate side by side, until it settles. Return the best that each has met."""
    best = [(np.inf, candidate) for candidate in now]
    state, going = _ADAM.init(_values(now)), np.arange(len(now))
    for step in range(steps):
        slopes = np.zeros_like(_values(now))
        for at, cases, gradient in zip(going, *objective.cases_and_gradient(_values(now)[going], draws), strict=True):
            best[at] = min(best[at], (cases, now[at]), key=lambda found: found[0])
            slopes[at] = now[at].downhill(gradient) / (cases + 1e-300)
        going = np.flatnonzero(np.abs(slopes).max(axis=(1, 2)) > _SETTLED)
        advance(1 if going.size else steps - step)
        if not going.size:
            break
        updates, state = _adam_update(slopes, state)
        stride = _FIRST_STRIDE * steps / _STEPS * (1 + np.cos(np.pi * step / steps)) / 2
        now = list(map(_Candidate.moved, now, -stride * np.asarray(updates)))
    return [candidate for _, candidate in best]


def _best_days(objective: Objective, values: np.ndarray, earliest: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Move each start in turn to the best day nearby: the model's steps leave ripples in which a descent can stop."""
    for at in np.flatnonzero(latest > earliest):
        nearby = np.clip(values[1, at] + np.arange(-_NEARBY_DAYS, _NEARBY_DAYS + 1), earliest[at], latest[at])
        days = np.unique(np.rint(nearby))
        versions = np.tile(values, (len(days), 1, 1))
        versions[:, 1, at] = days
        values = versions[np.argmin(objective.cases(versions, _SCOUTS))]
    return values


def _search(objective: Objective, sets: Sequence[_Choices], seed: int, progress: bool) -> np.ndarray:
    """Return the best coverages and starts that descents find from scattered plans, in any of the `sets`."""
    count = max(_CANDIDATES, 2 ** (len(sets) - 1).bit_length())
    shape = sets[0].low.shape
    # Stretched, so that many candidates leave an intervention out or use it in full.
    scattered = qmc.Sobol(sets[0].low.size, seed=seed).random(count).reshape(-1, *shape) * [[3], [1]] - [[0.5], [0]]
    by_set = np.array_split(np.arange(count), len(sets))
    candidates = [
        _Candidate(one, one.affordable(scattered[at])) for one, own in zip(sets, by_set, strict=True) for at in own
    ]

    with progress_bar("Searching", _STEPS + _LAST_STEPS, progress) as advance:
        cases = objective.cases(_values(candidates), _SCOUTS)
        # Each set's best comes before any set's second.
        ranks = np.concatenate([rankdata(cases[own], "ordinal") for own in by_set])
        firsts = [candidates[at] for at in np.lexsort((cases, ranks))[:_DESCENTS]]
        found = _descend(objective, firsts, _SCOUTS, _STEPS, advance)
        best = [found[np.argmin(objective.cases(_values(found)))]]
        if objective.baseline.count > _SCOUTS:
            best = _descend(objective, best, None, _LAST_STEPS, advance)
    return _values(best)[0]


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
    rounded = np.stack([coverages, np.rint(days)])
    finalists = np.stack([_best_days(objective, rounded, earliest, latest), rounded, [0 * coverages, earliest]])
    *cases, unspent = objective.cases(finalists).tolist()
    (coverages, days), after = finalists[np.argmin(cases)], min(cases)
    in_days = options.with_interventions(*map(as_bought, offered, coverages, days))
    cost = min(sum(spent_on(one, fit.series, start, end) for one in in_days.interventions), budget)
    averted = unspent - after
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
