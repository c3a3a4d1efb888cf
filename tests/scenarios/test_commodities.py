"""Quantities that can be checked by hand. The example has 250,000 people, and its data end with 2024."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxmal import CaseManagement, DrugRounds, InputError, Nets, Plan, RadicalCure, Spraying, Vaccination
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.commodities import Needs, Quantifier, commodity_table
from jaxmal.scenarios.horizon import cost_of

PEOPLE = 250_000


@pytest.fixture(scope="module")
def baseline(example_fit):
    return Baseline.of(example_fit, 2, 8, 0)


@pytest.fixture
def order(example_fit, baseline, monkeypatch):
    """The quantities of a plan, by item and year, at 100 cases and 300 episodes a month."""

    def of(*measures, past=None, series=example_fit.series, stop=()):
        own = dataclasses.replace(baseline, past=past)
        monkeypatch.setattr(type(example_fit), "series", series)
        cases = np.full((1, 8, 24), 100.0)
        needs = Quantifier(example_fit, own, slice(None))({"p": Plan(*measures, stop=stop)}, cases, 3 * cases)
        table = commodity_table({"here": [needs]}, own.start, own.end)
        return {item: list(rows["quantity"]) for item, rows in table.groupby("item")}

    return of


def test_campaigns_are_ordered_for_the_year_in_which_they_fall(order):
    found = order(
        Nets(0.9, start=400, use=0.5),
        Spraying(0.8, seasons=2),
        DrugRounds(0.9, eligible=0.2, start=300, rounds=4, every=30),
        Vaccination(0.5, eligible=0.1, booster=365),
    )
    assert found["nets"] == [0, 137_500, 137_500]  # 225,000 people / 1.8, plus a tenth, whether used or not
    assert found["people to protect by spraying"] == [200_000, 200_000, 400_000]
    assert found["drug doses"] == [148_500, 49_500, 198_000]  # 45,000 children, in three rounds and then one
    assert found["vaccine doses"] == [41_250, 13_750, 55_000]  # 12,500 children, with three doses and then one
    assert found["treatments"] == [1320, 1320, 2640]


def test_a_routine_vaccine_follows_the_births(order):
    infants = PEOPLE / 21 * np.exp(-8 / 12 / 21)
    assert order(Vaccination(0.8, routine=True))["vaccine doses"][0] == pytest.approx(0.8 * infants * 3.3, rel=1e-3)


def test_what_is_kept_up_of_the_past_is_ordered_and_what_is_stopped_is_not(order):
    past = Plan(Spraying(0.8, start=-100), Nets(0.9, start=-500, cost=1.8))
    kept = order(past=past)
    assert kept["people to protect by spraying"] == [200_000, 200_000, 400_000]
    assert 0.2 * 137_500 < kept["nets"][0] < 0.5 * 137_500  # as they wear
    assert set(order(past=past, stop=True)) == {"tests", "treatments"}


def test_only_a_yearly_programme_of_nets_is_ordered_in_full_every_year(order):
    keys = {"retention": 365.25, "half_life": 1e9}
    assert order(past=Plan(Nets(0.9, start=-100, **keys)))["nets"][:2] == pytest.approx([137_500 / 2] * 2, abs=1)
    assert order(past=Plan(Nets(0.9, start=-465, seasons=2, **keys)))["nets"][:2] == [137_500] * 2


def test_tests_follow_the_programme_s_own_negatives_where_it_counts_them(order, example_fit, baseline):
    series = example_fit.series
    counted = order(series=dataclasses.replace(series, tested=series.cases + 400))
    assert counted["tests"][0] == pytest.approx(1.1 * 12 * 500, rel=0.01)
    fevers = 300 + PEOPLE * baseline.starts.values["other_fevers"] / 12
    guessed = np.median(1.1 * baseline.reporting[:, :12].sum(axis=1) * fevers)
    assert order()["tests"][0] == pytest.approx(guessed, rel=0.01)


def test_further_care_takes_further_treatments(order, baseline):
    untreated = (1 - baseline.starts.values["fever_treated"][:, None]) * 100 / baseline.reporting[:, 12:]
    found = order(CaseManagement(0.5, start=365), RadicalCure(0.4))
    assert found["treatments"][:2] == pytest.approx([1320, 1320 + 1.1 * np.median(0.5 * untreated.sum(axis=1))], abs=1)
    assert found["radical cures"] == pytest.approx(0.4 * np.array(found["treatments"]), abs=2)


def test_a_total_s_limits_come_from_the_joint_draws(baseline):
    def needs(draws):
        return Needs(np.array([["p", "treatments", ""]]), np.repeat(draws[None, :, None], 2, axis=2))

    rising = np.arange(101.0)
    table = commodity_table({"all": [needs(rising), needs(100 - rising)]}, baseline.start, baseline.end)
    assert table[["quantity_q05", "quantity", "quantity_q95"]].values.tolist() == [[100] * 3, [100] * 3, [200] * 3]


def test_a_fixed_cost_is_paid_once_and_only_what_is_bought_within_the_years(example_fit):
    def cost(coverage):
        plan = Plan(Spraying(coverage, seasons=5, cost=5, fixed_cost=1000))
        return cost_of(plan, None, example_fit.series, slice(0, 24))

    assert [cost(0), cost(0.8)] == pytest.approx([0, 2 * 0.8 * 5 * PEOPLE + 1000])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimum_coverage": 0.9}, "above the coverage"),
        ({"minimum_coverage": 60}, "minimum_coverage"),
        ({"fixed_cost": 100}, "on top of `cost`"),
        ({"fixed_cost": -1, "cost": 1}, "fixed_cost"),
    ],
)
def test_an_impossible_minimum_or_fixed_cost_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Nets(0.8, **keys)


def test_a_budget_and_a_comparison_keep_each_other_s_rows(run, example_fit, tmp_path):
    folder, file = example_fit.save(tmp_path / "out"), tmp_path / "plan.toml"

    def plans_after(command, name, *flags):
        file.write_text(f"[[plan]]\nname = '{name}'\nnets = {{ coverage = 0.9, cost = 2 }}\n")
        done = run(command, folder, file, "--years", 2, "--draws", 8, *flags)
        assert done.code == 0 and "137,500" in done.out
        return list(pd.read_csv(folder / "commodities.csv")["plan"].unique())

    assert plans_after("scenarios", "A") == ["as now", "A"]
    assert plans_after("optimise", "A", "--budget", 1e9) == ["Best use of the budget", "as now", "A"]
    assert plans_after("scenarios", "B") == ["as now", "B", "Best use of the budget"]
    copy = plans_after("scenarios", "Best use of the budget")
    assert copy == ["as now", "Best use of the budget (compared)", "Best use of the budget"]
