"""The multiple-choice knapsack problem of a national budget: one option is taken from each place.

It is solved by dynamic programming over an expanding core (Pisinger 1995), which is fast enough to repeat for every
budget of the curve and every resample of the draws.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

TOLERANCE = 1e-4  # the share of the best gain that a choice may fall short by
_ROUNDING = 1 + 1e-12  # a budget of just a campaign's price buys it, however the price was summed
_BISECTIONS = 50
_MAX_STATES = 20_000

Choice = Int[np.ndarray, " place"]


class OptionTable(NamedTuple):
    """What each of a place's options costs and gains. At least one costs nothing."""

    cost: Float[np.ndarray, " option"]
    gain: Float[np.ndarray, " option"]

    def best_within(self, budget: float) -> int:
        """The index of the affordable option with the most gain, and the cheapest one among ties."""
        return int(np.lexsort((self.cost, -np.where(self.cost <= budget * _ROUNDING, self.gain, -np.inf)))[0])

    def pareto_front(self, steps: int | None = None) -> Int[np.ndarray, " efficient"]:
        """The indices of the options that gain more than every cheaper one, cheapest first.

        With `steps`, gains are rounded down to so many parts of their range, which bounds the number.
        """
        order = np.lexsort((-self.gain, self.cost))
        gain = self.gain if steps is None else np.floor(steps * self.gain / (np.ptp(self.gain) or 1.0))
        return order[np.diff(np.maximum.accumulate(gain[order]), prepend=-np.inf) > 0]


class Knapsack:
    """The problem over all the places' tables. A choice holds the index of one option in each."""

    def __init__(self, tables: Sequence[OptionTable]) -> None:
        self.tables = tables
        self._places = np.arange(len(tables))
        self._cost = np.zeros((len(tables), max(len(table.cost) for table in tables)))
        self._gain = np.full_like(self._cost, -np.inf)
        for place, (cost, gain) in enumerate(tables):
            self._cost[place, : len(cost)], self._gain[place, : len(gain)] = cost, gain

    def cost(self, choice: Choice) -> float:
        return float(self._cost[self._places, choice].sum())

    def gain(self, choice: Choice) -> float:
        return float(self._gain[self._places, choice].sum())

    def _shadow_price(self, gain: np.ndarray, budget: float) -> float:
        """The lowest price of money at which the places, each taking its most profitable option, keep to the budget."""
        low = 0.0
        high = (2 * np.ptp(gain[np.isfinite(gain)]) or 1.0) / self._cost[self._cost > 0].min(initial=np.inf)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            overspends = self.cost(np.argmax(gain - middle * self._cost, axis=1)) > budget
            low, high = (middle, high) if overspends else (low, middle)
        return high

    def best(self, budget: float) -> Choice:
        """The affordable choice with the most gain, to within about TOLERANCE."""
        budget *= _ROUNDING
        cost, gain = self._cost, np.where(self._cost <= budget, self._gain, -np.inf)
        price = self._shadow_price(gain, budget)
        profit = gain - price * cost
        first = best = np.argmax(profit, axis=1)
        # No choice gains more than the bound, less the profit that it gives up by departing from the first.
        bound = price * budget + profit.max(axis=1).sum()
        slack = TOLERANCE * abs(bound)
        least_loss = np.diff(np.sort(np.pad(profit, ((0, 0), (1, 0)), constant_values=-np.inf))[:, -2:])[:, 0]
        order = np.argsort(least_loss, kind="stable")
        # Each state is a choice that departs from the first only in the places taken so far, the closest calls first.
        spent, gained, departures = np.array([self.cost(first)]), np.array([self.gain(first)]), np.zeros((1, 0), int)
        for taken, place in enumerate(order, 1):
            promising = np.flatnonzero(gained + price * (budget - spent) - least_loss[place] > self.gain(best) + slack)
            if not promising.size:
                break
            options = np.flatnonzero(profit[place].max() - profit[place] < bound - self.gain(best))
            states, options = (each.ravel() for each in np.meshgrid(promising, options))
            spent = spent[states] + cost[place, options] - cost[place, first[place]]
            gained = gained[states] + gain[place, options] - gain[place, first[place]]
            kept = OptionTable(spent, gained).pareto_front(_MAX_STATES)
            spent, gained, departures = spent[kept], gained[kept], np.c_[departures[states[kept]], options[kept]]
            if (affordable := np.sum(spent <= budget)) and gained[affordable - 1] > self.gain(best):
                best = first.copy()
                best[order[:taken]] = departures[affordable - 1]
        return best

    def in_turn(self, budget: float, order: Iterable[int]) -> Choice:
        """The choice if each place in `order` takes its best option from what is left."""
        choice = np.zeros(len(self.tables), int)
        for place in order:
            choice[place] = self.tables[place].best_within(max(budget, 0))
            budget -= self._cost[place, choice[place]]
        return choice

    def equal_split(self, budget: float) -> Choice:
        """The choice if all places may spend up to the same sum, which is raised until the money is gone."""
        choice = self.in_turn(0, self._places)
        left = budget * _ROUNDING
        steps = ((one.cost[at], place, at) for place, one in enumerate(self.tables) for at in one.pareto_front())
        for cost, place, at in sorted(steps):
            if (extra := cost - self._cost[place, choice[place]]) <= left:
                choice[place], left = at, left - extra
        return choice
