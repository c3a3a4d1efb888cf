import math
import tomllib

import pytest

import jaxmal
from jaxmal import InputError, Nets, Plan, Spraying, load_plans
from jaxmal.models.plan import EVERYWHERE, Target
from jaxmal.models.plan_file import plan_table, plan_text

FILE = {
    "plan": {
        "name": "p",
        "regions": "Hills",
        "incidence_from": 1,
        "nets": [{"coverage": 0.5}, {"coverage": 0.8, "incidence_from": 10, "places": ['São "T"']}],
    }
}


def test_a_measure_takes_the_keys_of_its_plan_unless_it_has_its_own():
    assert load_plans(FILE).plans["p"].targets == (Target(None, ["Hills"], 1), Target(['São "T"'], ["Hills"], 10))


def test_targets_survive_files_sums_and_dates():
    plan = load_plans(FILE).plans["p"]
    for again in (plan_table(plan, "p"), tomllib.loads(plan_text("p", plan, 3))):
        assert load_plans(again).plans["p"].targets == plan.targets
    both = Plan(Nets(0.5, start="2026-01-11")).only_in("A") + Plan(Spraying(0.5)).only_in(incidence_below=3) + Nets(0.1)
    assert both.targets == (Target(["A"]), Target(incidence_below=3), EVERYWHERE)
    assert both.counted_from(both.interventions[0].start).targets == both.targets


def test_strata_meet_without_overlap_and_names_add_up():
    low, high = Target(incidence_below=10), Target(incidence_from=10)
    assert [(low.holds("A", "", x), high.holds("A", "", x)) for x in (0, 10, math.nan)] == [(1, 0), (0, 1), (0, 0)]
    named = Target(["A"], ["R"], incidence_from=1)
    asked = [("A", "", 2), ("B", "R", 2), ("B", "S", 2), ("A", "R", 0.5)]
    assert [named.holds(*one) for one in asked] == [True, True, False, False]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"places": []}, "one or more names"),
        ({"places": [101]}, "names in quotes"),
        ({"incidence_from": "10"}, "must be a number"),
        ({"incidence_from": True}, "must be a number"),
        ({"incidence_below": math.nan}, "must be a number"),
        ({"incidence_from": 5, "incidence_below": 5}, "must be above 5"),
        ({"place": "A"}, "Did you mean 'places'"),
    ],
)
def test_bad_targets_are_named(keys, message):
    with pytest.raises(InputError, match=f"plan 'p': nets: .*{message}"):
        load_plans({"plan": {"name": "p", "nets": {"coverage": 0.5, **keys}}})


def test_what_has_no_places_refuses_a_plan_by_place(example_fit):
    plan = Plan(Nets(0.5, cost=1.0)).only_in("A")
    model = jaxmal.xiao_zou(a=0.3, e1=0.5, e2=0.2, m=4, d1=1e-4, d2=0.132, gamma1=0.01, kernel1=22, kernel2=10)
    for use in (
        lambda: plan(model),
        lambda: jaxmal.compare_plans(example_fit, {"p": plan}),
        lambda: jaxmal.optimise(example_fit, plan, 100),
    ):
        with pytest.raises(InputError, match="`places` picks places"):
            use()
