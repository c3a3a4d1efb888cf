"""One option from each place's table, for the most gain within a budget: the multiple-choice knapsack."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxmal._errors import SolverError
from jaxmal.interventions.base import Intervention
from jaxmal.places.plans.national_plans import Arrays, Site
from jaxmal.scenarios.horizon import price_of
from jaxmal.scenarios.optimisation import Objective

TOLERANCE = 1e-4  # the share of the best gain that a choice may fall short by
_MOST_NODES = 20_000
_UNITS = 1e6  # of the budget, so that the solver's absolute tolerances are small beside it


class Options(NamedTuple):
    """What each of a place's options costs and gains. At least one costs nothing."""

    cost: np.ndarray
    gain: np.ndarray

    def best_within(self, budget: float) -> int:
        """The cheapest of the best."""
        return int(np.lexsort((self.cost, -np.where(self.cost <= budget, self.gain, -np.inf)))[0])

    def frontier(self) -> list[int]:
        """The options that are best at some price of money, from the cheapest up: the upper convex hull."""
        (cost, gain), kept = self, list[int]()
        for at in np.lexsort((-gain, cost)).tolist():
            if kept and gain[at] <= gain[kept[-1]]:
                continue
            while len(kept) > 1:
                first, last = kept[-2:]
                rise, run = gain[[last, at]] - gain[first], cost[[last, at]] - cost[first]
                if rise[0] * run[1] >= rise[1] * run[0]:
                    break
                kept.pop()
            kept.append(at)
        return kept


class Knapsack:
    """A choice is a list that names one option of each table."""

    def __init__(self, tables: Sequence[Options]) -> None:
        self.tables, self._frontiers = tables, [table.frontier() for table in tables]

    def cost(self, choice: Iterable[int]) -> float:
        return float(sum(table.cost[at] for table, at in zip(self.tables, choice, strict=True)))

    def gain(self, choice: Iterable[int]) -> float:
        return float(sum(table.gain[at] for table, at in zip(self.tables, choice, strict=True)))

    @functools.cached_property
    def _steps(self) -> list[tuple[float, int, int, int]]:
        """Along the frontiers, the best value first: gain per cost, the place, and the options from and to."""
        steps = [
            ((gain[to] - gain[start]) / (cost[to] - cost[start]), place, start, to)
            for place, ((cost, gain), frontier) in enumerate(zip(self.tables, self._frontiers, strict=True))
            for start, to in itertools.pairwise(frontier)
        ]
        return sorted(steps, key=lambda step: -step[0])

    def best(self, budget: float) -> list[int]:
        """Within TOLERANCE of the best choice, unless the solver needs more than _MOST_NODES to prove it."""
        choice, left, price = [frontier[0] for frontier in self._frontiers], budget, 0.0
        for value, place, start, to in self._steps:
            more = self.tables[place].cost[to] - self.tables[place].cost[start]
            if more > left:
                price = price or value
            elif choice[place] == start and self._fits(
                [*choice[:place], to, *choice[place + 1 :]], left - more, budget
            ):
                choice[place], left = to, left - more
        # No choice gains more than the `bound`, and each falls short of it by at least its options' `regrets`.
        profits = [table.gain - price * table.cost for table in self.tables]
        bound, regrets = price * budget + sum(map(np.max, profits)), [profit.max() - profit for profit in profits]
        gap = bound - self.gain(choice)
        if gap <= TOLERANCE * abs(bound):
            return choice
        hopeful = [np.union1d(np.flatnonzero(regret <= gap), [at]) for regret, at in zip(regrets, choice, strict=True)]
        for margin in (0.0, 1e-5):  # the solver may overspend by its own tolerance
            found = self._solved(hopeful, budget * (1 - margin), abs(bound))
            if found is not None and self.cost(found) <= budget:
                return max(choice, found, key=self.gain)
        return choice

    def _fits(self, choice: list[int], left: float, budget: float) -> bool:
        """Summed afresh where rounding could decide."""
        return left > 1e-9 * budget or self.cost(choice) <= budget

    def _solved(self, hopeful: Sequence[np.ndarray], budget: float, scale: float) -> list[int] | None:
        if not budget or not scale:
            return None
        cost, gain = np.hstack([np.array(table)[:, rows] for table, rows in zip(self.tables, hopeful, strict=True)])
        places = np.repeat(np.arange(len(hopeful)), [len(rows) for rows in hopeful])
        one_each = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        found = optimize.milp(
            -gain / scale * _UNITS,
            integrality=np.ones(len(cost)),
            bounds=optimize.Bounds(0, cost <= budget),
            constraints=[
                optimize.LinearConstraint(one_each, 1, 1),
                optimize.LinearConstraint(np.minimum(cost / budget, 2) * _UNITS, ub=_UNITS),
            ],
            options={"mip_rel_gap": TOLERANCE, "node_limit": _MOST_NODES},
        )
        return None if found.x is None else np.concatenate(hopeful)[found.x > 0.5].tolist()

    def equal_split(self, budget: float) -> list[int]:
        """Each place spends the same share as well as it can, and what one cannot use goes to the others."""
        fullest = [table.cost[frontier[-1]] for table, frontier in zip(self.tables, self._frontiers, strict=True)]
        choice = [0] * len(self.tables)
        for done, place in enumerate(np.argsort(fullest, kind="stable")):
            choice[place] = self.tables[place].best_within(max(budget, 0) / (len(choice) - done))
            budget -= self.tables[place].cost[choice[place]]
        return choice

    def gain_in_turn(self, budget: float, order: Iterable[int]) -> float:
        """If the places are served in full in that `order`. The last spends the rest, on a line between its options."""
        total = 0.0
        for place in order:
            cost, gain = np.array(self.tables[place])[:, self._frontiers[place]]
            total, budget = total + float(np.interp(budget, cost, gain)), budget - cost[-1]
        return total


#: Shares of a measure's greatest coverage. They are closest where a little does the most.
LEVELS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_MOST_CORNERED = 5  # measures, up to which every set of them is tried in full
_DAYS_APART, _MOST_DATES, _SCOUTING = 30, 25, 1

Mix = tuple[int, ...]


def near_frontier(prices: np.ndarray, offered: np.ndarray, gain: Callable[[Mix], float]) -> list[Mix]:
    """Mixes, as a level for each measure, until no step in one `offered` measure betters the frontier.

    `prices` are at the top level. Measures can be worth more together or in full, so the corners are tried first.
    """
    top, units = len(LEVELS) - 1, np.eye(len(prices), dtype=int)[offered]
    sets = itertools.product((0, 1), repeat=len(units)) if len(units) <= _MOST_CORNERED else []
    corners = [*(np.array(chosen, int) @ units for chosen in sets), 0 * offered, *units, 1 * offered]
    gains = {mix: gain(mix) for mix in dict.fromkeys(tuple((top * corner).tolist()) for corner in corners)}
    searched: set[Mix] = set()
    while True:
        mixes = list(gains)
        table = Options(LEVELS[np.array(mixes, int)] @ prices, np.array(list(gains.values())))
        mix = next((mixes[at] for at in table.frontier() if mixes[at] not in searched), None)
        if mix is None:
            return mixes
        searched.add(mix)
        for near in map(tuple, np.clip(np.vstack([mix + units, mix - units]), 0, top).tolist()):
            if near not in gains:
                gains[near] = gain(near)


def table_of(site: Site) -> Arrays:
    """By mix: the `coverage` and `cost` of each measure, and the cases `averted` in each draw. `day` is by measure."""
    (plan,), baseline = site.plans.values(), site.baseline
    offered, count = plan.interventions, len(baseline.picks)
    about = {"people": site.fit.series.population[-1], "as_now": baseline.forecast[:, site.span].sum(axis=1)}
    if not offered and not plan.stop:
        nothing = np.zeros((1, 0))
        return about | {"coverage": nothing, "cost": nothing, "day": nothing[0], "averted": np.zeros((1, count))}
    objective, most = Objective(baseline, plan), np.array([float(one.coverage) for one in offered])
    earliest = np.array([float(one.start) for one in offered])

    def price(one: Intervention, day: float) -> float:
        return price_of(one, site.fit.series, baseline.start, baseline.end, day - one.start)

    def best_day(at: int) -> float:
        """For a measure alone, at half its coverage, on the first few draws."""
        one, alone = offered[at], np.arange(len(offered)) == at
        if not one.coverage or one.latest_start is None:
            return float(one.start)
        dates = min(int(np.ceil((one.latest_start - one.start) / _DAYS_APART)) + 1, _MOST_DATES)
        before = objective.cases(np.stack([0 * most, earliest]), _SCOUTING)

        def value(day: float) -> float:
            after = objective.cases(np.stack([alone * most / 2, np.where(alone, day, earliest)]), _SCOUTING)
            return (before - after) / (price(one, day) or 1.0)

        return float(max(one.start + np.floor(np.linspace(0, one.latest_start - one.start, dates)), key=value))

    days = np.array([best_day(at) for at in range(len(offered))])
    prices, averted = most * np.array(list(map(price, offered, days))), {}

    def gain(mix: Mix) -> float:
        cases = count * objective.parts(np.stack([most * LEVELS[list(mix)], days]))[:count]
        if not np.isfinite(cases).all():
            raise SolverError("Some draws of this fit cannot be carried on. Check its diagnostics and covariates.")
        averted[mix] = baseline.forecast.sum(axis=1) - cases if any(mix) or plan.stop else np.zeros(count)
        return float(averted[mix].mean())

    mixes = near_frontier(prices, most > 0, gain)
    shares, late = LEVELS[np.array(mixes, int)], (baseline.start[site.span][0] - baseline.start[0]).item().days
    found = {"coverage": shares * most, "cost": shares * prices, "day": days - late}
    return about | found | {"averted": np.array([averted[mix] for mix in mixes])}
