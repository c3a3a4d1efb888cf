import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from jaxmal import DrugRounds, Nets, Spraying
from jaxmal.places.budget import _chances, _curve, _knapsack
from jaxmal.places.knapsack import TOLERANCE, Knapsack, OptionTable
from jaxmal.places.mixes import alternatives, levels_of, search


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(0, 1.1), st.sampled_from([1e-3, 1, 1e7]), st.booleans())
def test_the_choice_is_that_of_brute_force(seed, share, unit, has_ties):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(0, 4, (4, 2, 6)).astype(float) if has_ties else rng.lognormal(0, 1, (4, 2, 6))
    sizes = rng.integers(1, 7, 4)
    tables = [
        OptionTable((cost * (np.arange(6) > 0) * unit)[:size], gain[:size] - 0.5)
        for (cost, gain), size in zip(numbers, sizes, strict=True)
    ]
    knapsack, budget = Knapsack(tables), unit * np.floor(10 * share * numbers[:, 0].max(axis=1).sum()) / 10
    costs, gains = (sum(np.ix_(*each)) for each in zip(*tables, strict=True))
    limit = budget * (1 + 1e-12)
    found, rule, best = knapsack.best(budget), knapsack.equal_split(budget), gains[costs <= limit].max()
    assert knapsack.cost(found) <= limit and knapsack.gain(found) == pytest.approx(best, rel=2 * TOLERANCE)
    assert knapsack.cost(rule) <= limit and knapsack.gain(rule) <= best + 1e-12


@pytest.mark.parametrize("spread", [0.0, 0.02, 0.7])
def test_a_country_s_choice_is_that_of_an_integer_program(spread):
    rng = np.random.default_rng(0)
    cost = rng.lognormal(0, 1, (40, 1)) * np.array([0, 2, 5, 7])
    gain = cost**0.8 * rng.lognormal(0, spread, cost.shape)
    knapsack, budget = Knapsack(list(map(OptionTable, cost, gain))), 0.3 * cost[:, -1].sum()
    one_each = optimize.LinearConstraint(sparse.kron(sparse.eye(40), np.ones(4)), 1, 1)
    within = optimize.LinearConstraint(cost.ravel(), ub=budget)
    solved = optimize.milp(-gain.ravel(), integrality=1, constraints=[one_each, within])
    found = knapsack.best(budget)
    assert knapsack.cost(found) <= budget and knapsack.gain(found) == pytest.approx(-solved.fun, rel=2 * TOLERANCE)


def test_the_simple_rules_by_hand():
    steps = np.arange(5.0)
    knapsack = Knapsack(
        [OptionTable(steps[:2], steps[:2]), OptionTable(steps, 2 * steps), OptionTable(steps, 3 * steps)]
    )
    assert list(knapsack.equal_split(7)) == [1, 3, 3]  # the first can use only 1 of its share
    assert list(knapsack.in_turn(6.5, [1, 0, 2])) == [1, 4, 1]
    assert list(knapsack.best(7)) == [0, 3, 4]


def test_the_rules_spend_on_whole_campaigns_and_never_do_worse_with_more():
    knapsack = Knapsack([OptionTable(np.array([0, cost]), np.array([0, 1.0])) for cost in (10.0, 4.0, 4.0, 4.0)])
    assert list(knapsack.equal_split(9)) == [0, 1, 1, 0]  # although a quarter of 9 buys nothing
    curve = _curve(knapsack, 10, np.arange(4)).set_index("budget")
    assert list(curve["highest_burden_first"][[3, 4, 8, 10, 18, 22]]) == [0, 1, 2, 2, 3, 4]


def test_a_budget_of_just_the_price_buys_the_campaign():
    assert list(Knapsack([OptionTable(np.array([0, 0.1 + 0.2]), np.arange(2.0))]).best(0.3)) == [1]


@pytest.mark.parametrize(
    ("one", "levels"),
    [
        (Nets(0.85), [0, 0.85]),
        (Spraying(0.85, minimum_coverage=0.65), [0, 0.65, 0.7, 0.8, 0.85]),
        (Nets(0.25, minimum_coverage=0), [0, 0.1, 0.2, 0.25]),
        (DrugRounds(0.3), [0, 0.1, 0.2, 0.3]),
        (DrugRounds(1, minimum_coverage=1), [0, 1]),
        (Nets(0, minimum_coverage=0.5), [0]),
    ],
)
def test_only_nets_and_spraying_are_all_or_nothing_by_default(one, levels):
    assert levels_of(one).tolist() == levels


@given(st.integers(0, 10**6))
def test_the_search_finds_nearly_the_best_mix_at_every_cost_from_a_few(seed):
    rng = np.random.default_rng(seed)
    prices, strengths, sizes = rng.lognormal(0, 1, 4), rng.lognormal(0, 0.5, 4), np.array([2, 2, 9, 9])

    def table(mixes):
        shares = np.array(mixes) / (sizes - 1)
        return OptionTable(shares @ prices, 1 - np.prod(1 / (1 + strengths * shares), axis=-1))

    tried = search(sizes, table)
    found, every = table(tried), table(list(itertools.product(*map(range, sizes))))
    assert len(tried) < 250 and not any(tried[0])
    assert np.all(found.gain[[found.best_within(cost) for cost in every.cost]] >= every.gain - 0.03 * every.gain.max())


def test_measures_that_work_only_together_are_found_and_one_not_offered_is_not_tried():
    def table(mixes):
        return OptionTable(np.sum(mixes, axis=1), np.array([float(mix[:2] == (8, 8)) for mix in mixes]))

    tried = search([9, 9, 1, 9], table)
    assert (8, 8, 0, 0) in tried and not any(mix[2] for mix in tried)


def test_a_place_gets_one_of_the_products_offered_for_a_date():
    offered = [Nets(0.8), Nets(0.8, product="pbo"), Nets(0.8, start=900), Spraying(0.8)]
    tried = search([2] * 4, lambda mixes: OptionTable(*[np.sum(mixes, axis=1)] * 2), alternatives(offered))
    assert set(tried) == {mix for mix in itertools.product((0, 1), repeat=4) if mix[:2] != (1, 1)}


def test_the_chance_that_a_choice_stands_is_how_often_fresh_draws_repeat_it():
    rng = np.random.default_rng(0)

    def run():
        """Simulated: money for two of four places, of which the middle two are a close call."""
        averted = np.array([[9], [5.2], [5], [1]]) + rng.normal(size=(4, 32))
        mixes = {"coverage": np.array([[0], [0.8]]), "cost": np.array([[0], [1.0]])}
        tables = [mixes | {"cases": 20 - np.array([0 * row, row])} for row in averted]
        return tables, _knapsack(tables, np.arange(32)).best(2)

    second = np.mean([run()[1][1] for _ in range(200)])
    said = np.mean([[own["chance"] for own in _chances(*run(), 2, 0)] for _ in range(8)], axis=0)
    repeated = second**2 + (1 - second) ** 2
    assert 0.6 < repeated < 0.8 and said == pytest.approx([1, repeated, repeated, 1], abs=0.12)
