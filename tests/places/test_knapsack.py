import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmal.places.knapsack import LEVELS, TOLERANCE, Knapsack, OptionTable, near_frontier


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(0, 1.1), st.sampled_from([1e-3, 1, 1e7]), st.booleans())
def test_the_choice_is_that_of_brute_force(seed, share, unit, has_ties):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(0, 4, (4, 2, 6)).astype(float) if has_ties else rng.lognormal(0, 1, (4, 2, 6))
    tables = [OptionTable(cost * (np.arange(6) > 0) * unit, gain - 0.5) for cost, gain in numbers]
    knapsack, budget = Knapsack(tables), unit * np.floor(10 * share * numbers[:, 0].max(axis=1).sum()) / 10
    every = itertools.product(range(6), repeat=4)
    best = max(knapsack.gain(choice) for choice in every if knapsack.cost(choice) <= budget)
    found = knapsack.best(budget)
    assert knapsack.cost(found) <= budget and knapsack.gain(found) == pytest.approx(best, rel=2 * TOLERANCE)
    rule = knapsack.equal_split(budget)
    assert knapsack.cost(rule) <= budget * (1 + 1e-12) and knapsack.gain(rule) <= best + 1e-12


def test_the_simple_rules_by_hand():
    steps = np.arange(5.0)
    knapsack = Knapsack(
        [OptionTable(steps[:2], steps[:2]), OptionTable(steps, 2 * steps), OptionTable(steps, 3 * steps)]
    )
    assert knapsack.equal_split(7) == [1, 3, 3]  # the first can use only 1 of its share
    assert knapsack.gain_in_turn(6.5, [1, 0, 2]) == 2 * 4 + 1 + 3 * 1.5
    assert knapsack.best(7) == [0, 3, 4]


@given(st.integers(0, 10**6))
def test_the_search_finds_the_frontier_of_all_mixes_from_a_few(seed):
    rng = np.random.default_rng(seed)
    prices, strengths = rng.lognormal(0, 1, 3), rng.lognormal(0, 0.5, 3)

    def table(mixes):
        shares = LEVELS[np.array(mixes)]
        return OptionTable(shares @ prices, 1 - np.prod(1 / (1 + strengths * shares), axis=-1))

    tried = near_frontier(prices, np.ones(3, bool), lambda mix: float(table(mix).gain))
    found, every = table(tried), table(list(itertools.product(range(len(LEVELS)), repeat=3)))
    corners = found.frontier()
    assert len(tried) < 200
    assert np.all(np.interp(every.cost, found.cost[corners], found.gain[corners]) >= 0.995 * every.gain)


def test_measures_that_work_only_together_are_found_and_one_not_offered_is_not_tried():
    top = len(LEVELS) - 1
    tried = near_frontier(np.ones(4), np.array([True, True, False, True]), lambda mix: float(mix[:2] == (top, top)))
    assert (top, top, 0, 0) in tried and not any(mix[2] for mix in tried)
