"""The multiple-choice knapsack problem of a national budget, and the search for each place's candidate mixes.

One option is taken from each place. A greedy pass along the efficient frontiers gives a choice and a Lagrangian
bound, and SciPy's MILP solver closes the gap among the options that the bound does not rule out.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, sparse

from jaxmal._errors import SolverError
from jaxmal.forecasting.panel import Arrays
from jaxmal.interventions.base import Intervention
from jaxmal.scenarios.comparison import PlaceSetup
from jaxmal.scenarios.horizon import price_of
from jaxmal.scenarios.optimisation import Objective, cases_as_now

TOLERANCE = 1e-4  # the share of the best gain that a choice may fall short by
_MAX_NODES = 20_000
_UNITS = 1e6  # of the budget, so that the solver's absolute tolerances are small beside it

#: The coverages tried, as shares of a measure's greatest. They are densest at the low end, where returns are highest.
LEVELS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_MAX_ENUMERATED = 5  # measures, up to which every subset of them is tried at full coverage
_DAYS_APART = 30  # between the start dates tried
_MAX_DATES = 25
_DATE_BATCHES = 1  # of draws, on which start dates are compared

Mix = tuple[int, ...]  # an index into LEVELS for each measure


class OptionTable(NamedTuple):
    """What each of a place's options costs and gains. At least one costs nothing."""

    cost: Float[np.ndarray, " option"]
    gain: Float[np.ndarray, " option"]

    def best_within(self, budget: float) -> int:
        """The index of the affordable option with the most gain, and the cheapest one among ties."""
        return int(np.lexsort((self.cost, -np.where(self.cost <= budget, self.gain, -np.inf)))[0])

    def frontier(self) -> list[int]:
        """The efficient frontier: the indices on the upper convex hull of gain against cost, cheapest first."""
        cost, gain = self
        hull: list[int] = []
        for at in np.lexsort((-gain, cost)).tolist():
            if hull and gain[at] <= gain[hull[-1]]:
                continue
            while len(hull) > 1:
                first, last = hull[-2:]
                rise = gain[[last, at]] - gain[first]
                run = cost[[last, at]] - cost[first]
                if rise[0] * run[1] >= rise[1] * run[0]:
                    break
                hull.pop()
            hull.append(at)
        return hull


class Knapsack:
    """The problem over all the places' tables. A choice holds the index of one option in each."""

    def __init__(self, tables: Sequence[OptionTable]) -> None:
        self.tables = tables
        self._frontiers = [table.frontier() for table in tables]

    def cost(self, choice: Iterable[int]) -> float:
        return float(sum(table.cost[at] for table, at in zip(self.tables, choice, strict=True)))

    def gain(self, choice: Iterable[int]) -> float:
        return float(sum(table.gain[at] for table, at in zip(self.tables, choice, strict=True)))

    @functools.cached_property
    def _steps(self) -> list[tuple[float, int, int, int]]:
        """The steps along all frontiers, most cost-effective first: gain per cost, place, and options from and to."""
        steps = [
            ((gain[to] - gain[start]) / (cost[to] - cost[start]), place, start, to)
            for place, ((cost, gain), frontier) in enumerate(zip(self.tables, self._frontiers, strict=True))
            for start, to in itertools.pairwise(frontier)
        ]
        return sorted(steps, key=lambda step: -step[0])

    def _greedy(self, budget: float) -> tuple[list[int], float]:
        """Take every affordable step in turn. Also return the budget's shadow price: the first unaffordable's value."""
        choice = [frontier[0] for frontier in self._frontiers]
        left = budget
        price = 0.0
        for value, place, start, to in self._steps:
            more = self.tables[place].cost[to] - self.tables[place].cost[start]
            if more > left:
                price = price or value
            elif choice[place] == start:
                trial = [*choice[:place], to, *choice[place + 1 :]]
                if left - more > 1e-9 * budget or self.cost(trial) <= budget:  # summed afresh if rounding could decide
                    choice = trial
                    left -= more
        return choice, price

    def best(self, budget: float) -> list[int]:
        """A choice within TOLERANCE of the best, unless the solver needs more than _MAX_NODES to prove it."""
        choice, price = self._greedy(budget)
        # No choice gains more than the bound, and each falls short of it by at least its options' reduced costs.
        profits = [table.gain - price * table.cost for table in self.tables]
        bound = price * budget + sum(map(np.max, profits))
        reduced_costs = [profit.max() - profit for profit in profits]
        gap = bound - self.gain(choice)
        if gap <= TOLERANCE * abs(bound):
            return choice
        candidates = [
            np.union1d(np.flatnonzero(reduced <= gap), [at]) for reduced, at in zip(reduced_costs, choice, strict=True)
        ]
        for margin in (0.0, 1e-5):  # the solver may overspend by its own tolerance
            found = self._solve_milp(candidates, budget * (1 - margin), abs(bound))
            if found is not None and self.cost(found) <= budget:
                return max(choice, found, key=self.gain)
        return choice

    def _solve_milp(self, candidates: Sequence[np.ndarray], budget: float, scale: float) -> list[int] | None:
        if not budget or not scale:
            return None
        cost, gain = np.hstack([np.array(table)[:, rows] for table, rows in zip(self.tables, candidates, strict=True)])
        places = np.repeat(np.arange(len(candidates)), [len(rows) for rows in candidates])
        one_each = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        found = optimize.milp(
            -gain / scale * _UNITS,
            integrality=np.ones(len(cost)),
            bounds=optimize.Bounds(0, cost <= budget),
            constraints=[
                optimize.LinearConstraint(one_each, 1, 1),
                optimize.LinearConstraint(np.minimum(cost / budget, 2) * _UNITS, ub=_UNITS),
            ],
            options={"mip_rel_gap": TOLERANCE, "node_limit": _MAX_NODES},
        )
        return None if found.x is None else np.concatenate(candidates)[found.x > 0.5].tolist()

    def equal_split(self, budget: float) -> list[int]:
        """The choice if each place gets an equal share, and what one cannot use goes to the others."""
        saturation = [table.cost[frontier[-1]] for table, frontier in zip(self.tables, self._frontiers, strict=True)]
        choice = [0] * len(self.tables)
        for done, place in enumerate(np.argsort(saturation, kind="stable")):
            choice[place] = self.tables[place].best_within(max(budget, 0) / (len(choice) - done))
            budget -= self.tables[place].cost[choice[place]]
        return choice

    def gain_in_turn(self, budget: float, order: Iterable[int]) -> float:
        """The gain if places are served in full in that `order`. The last one's is interpolated along its frontier."""
        total = 0.0
        for place in order:
            cost, gain = np.array(self.tables[place])[:, self._frontiers[place]]
            total += float(np.interp(budget, cost, gain))
            budget -= cost[-1]
        return total


def near_frontier(
    prices: Float[np.ndarray, " measure"], offered: Bool[np.ndarray, " measure"], gain: Callable[[Mix], float]
) -> list[Mix]:
    """Return the mixes tried by a local search, which ends when no step in one measure improves the frontier.

    `prices` are at the top level. Measures can be worth more together or in full, so the corners are tried first.
    """
    top = len(LEVELS) - 1
    units = np.eye(len(prices), dtype=int)[offered]
    sets = itertools.product((0, 1), repeat=len(units)) if len(units) <= _MAX_ENUMERATED else []
    corners = [*(np.array(chosen, int) @ units for chosen in sets), 0 * offered, *units, 1 * offered]
    gains = {mix: gain(mix) for mix in dict.fromkeys(tuple((top * corner).tolist()) for corner in corners)}
    searched: set[Mix] = set()
    while True:
        mixes = list(gains)
        table = OptionTable(LEVELS[np.array(mixes, int)] @ prices, np.array(list(gains.values())))
        mix = next((mixes[at] for at in table.frontier() if mixes[at] not in searched), None)
        if mix is None:
            return mixes
        searched.add(mix)
        for near in map(tuple, np.clip(np.vstack([mix + units, mix - units]), 0, top).tolist()):
            if near not in gains:
                gains[near] = gain(near)


def evaluate_mixes(site: PlaceSetup) -> Arrays:
    """Evaluate a place's candidate mixes.

    `coverage` and `cost` are by mix and measure, `averted` is by mix and draw, and the start `day` is by measure.
    Cases averted are against those `unspent`, by draw, and `as_now` is a mean.
    """
    (plan,) = site.plans.values()
    baseline = site.baseline
    offered = plan.interventions
    count = baseline.count
    objective = Objective(baseline, plan, site.span)
    most = np.array([float(one.coverage) for one in offered])
    earliest = np.array([float(one.start) for one in offered])

    def cases(coverages: np.ndarray, days: np.ndarray) -> Float[np.ndarray, " draw"]:
        found = count * objective.parts(np.stack([coverages, days]))[:count]
        if not np.isfinite(found).all():
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        return found

    def price(one: Intervention, day: float) -> float:
        return price_of(one, site.fit.series, baseline.start, baseline.end, day - one.start)

    def best_day(at: int) -> float:
        """The most cost-effective start for a measure alone, at half its coverage, on the first few draws."""
        one = offered[at]
        alone = np.arange(len(offered)) == at
        if not one.coverage or one.latest_start is None:
            return float(one.start)
        dates = min(int(np.ceil((one.latest_start - one.start) / _DAYS_APART)) + 1, _MAX_DATES)
        before = objective.cases(np.stack([0 * most, earliest]), _DATE_BATCHES)

        def value(day: float) -> float:
            after = objective.cases(np.stack([alone * most / 2, np.where(alone, day, earliest)]), _DATE_BATCHES)
            return (before - after) / (price(one, day) or 1.0)

        return float(max(one.start + np.floor(np.linspace(0, one.latest_start - one.start, dates)), key=value))

    days = np.array([best_day(at) for at in range(len(offered))])
    prices = most * np.array(list(map(price, offered, days)))
    unspent = cases(0 * most, days)
    averted = {}

    def gain(mix: Mix) -> float:
        averted[mix] = unspent - cases(most * LEVELS[list(mix)], days)
        return float(averted[mix].mean())

    mixes = near_frontier(prices, most > 0, gain)
    shares = LEVELS[np.array(mixes, int)]
    late = (baseline.start[site.span][0] - baseline.start[0]).item().days
    found = {"coverage": shares * most, "cost": shares * prices, "day": days - late}
    as_now = unspent.mean() if baseline.past is None else cases_as_now(baseline, site.span)
    about = {"people": site.fit.series.population[-1], "unspent": unspent, "as_now": np.array(as_now)}
    return about | found | {"averted": np.array([averted[mix] for mix in mixes])}
