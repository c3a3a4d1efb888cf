import dataclasses

import numpy as np
import pytest

from jaxmal import InputError
from jaxmal.interventions.control import Feeding
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan, no_new_campaigns, upkeep_of

YEAR, GROUPS = 365.25, (0, 5, 15)
AFTER = np.arange(1.1, 1100, 7)


def flat(control, t, width=0.0):
    found = control(t, width, GROUPS).effects(0.132)
    return np.concatenate(
        [(np.asarray(x) + 0 * t[:, None] if np.ndim(x) == 2 else np.asarray(x) + 0 * t).ravel() for x in found]
    )


def test_the_past_acts_as_any_control_until_day_0_and_stopped_rounds_wear_off():
    past = Plan(
        Nets(0.6, start=-500),
        Spraying(0.5, start=-400, seasons=2),
        DrugRounds(0.5, start=-20),
        Vaccination(0.5, start=-90),
    )
    before = np.arange(-600.0, 0, 7)
    assert flat(Plan().control_after(past), before) == pytest.approx(flat(past.control, before))
    assert flat(Plan(stop=True).control_after(past), AFTER) == pytest.approx(flat(past.control, AFTER))


@pytest.mark.parametrize(("kind", "day"), [(Nets, -100), (Nets, -800), (Vaccination, -500)])
def test_a_round_keeps_the_strength_of_its_latest_year(kind, day):
    age = AFTER - day
    for _ in range(4):
        age = np.where(age > max(-day, YEAR), age - YEAR, age)
    past = Plan(kind(0.6, start=day))
    assert flat(Plan().control_after(past), AFTER) == pytest.approx(flat(past.control, day + age), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "own"),
    [
        (Spraying, {"product": "bendiocarb", "rounds": 2, "every": 150}),
        (DrugRounds, {"ages": (0.25, 5), "rounds": 4, "every": 30}),
        (LarvalControl, {"days": 100}),
    ],
)
def test_a_yearly_programme_goes_on_as_it_was(kind, own):
    past, whole = (Plan(kind(0.5, start=-930, seasons=seasons, **own)) for seasons in (3, 7))
    assert flat(Plan().control_after(past), AFTER) == pytest.approx(flat(whole.control, AFTER), abs=1e-5)


def test_a_kept_drug_round_clears_as_much_each_year_on_any_grid():
    control, t = Plan().control_after(Plan(DrugRounds(0.8, start=-100))), np.arange(2, 1096, 4.0)
    assert 4 * control(t, 4.0).direct.clearance.sum() == pytest.approx(-3 * np.log(1 - 0.8 * 0.95), rel=1e-4)


def test_lasting_measures_go_on_unless_their_kind_is_stopped():
    past = Plan(LarvalControl(0.4, start=-50), CaseManagement(0.5, start=-500, days=600, symptomatic=1, efficacy=1))
    known = Plan(stop=["larval_control"]).control_after(past)(np.array([-10.0, 0, 10, 900]), 4.0).direct
    assert np.asarray(known.emergence) == pytest.approx([0.6, 0.8, 1, 1]) and np.all(known.untreated == 0.5)


def test_new_and_kept_rounds_replace_one_another_in_turn():
    control = Plan(Spraying(1, start=10, product="actellic"), top_up=True).control_after(Plan(Spraying(1, start=-100)))
    for t, alone in ((50.0, Spraying(1, start=10, product="actellic")), (300.0, Spraying(1, start=YEAR - 100))):
        assert control(t).failed == pytest.approx(Plan(alone).control(t).failed)


@pytest.mark.parametrize(
    "one",
    [
        Spraying(0.7, product="actellic", start=-200 - 4 * YEAR, seasons=5, cost=4),
        DrugRounds(0.8, ages=(0.25, 5), start=-150 - YEAR, rounds=3, every=30, seasons=2, cost=1),
        LarvalControl(0.4, start=-30 - YEAR, days=100, seasons=2, cost=1),
        CaseManagement(0.5, start=-500, cost=0, upkeep=2),
        Vaccination(0.7, routine=True, booster=365, start=-900, cost=9),
    ],
    ids=lambda one: one.kind,
)
def test_repeating_the_present_programme_does_and_costs_what_carrying_on_does(one):
    later = {"start": 200} if one.is_endless else {"start": one.start + one.seasons * YEAR, "seasons": 3}
    again, past, t = dataclasses.replace(one, **later), Plan(one), np.arange(2.0, 1090, 4)
    # Only the steps in which a round falls differ, since a kept round is not spread over them.
    is_between = np.abs((t[:, None] - np.asarray(again.jumps) + 100) % YEAR - 100).min(axis=1) > 2
    t = t if one.is_endless else t[is_between]
    as_now, repeated, topped = (
        flat(plan.control_after(past), t, 4.0) for plan in (Plan(), Plan(again), Plan(again, top_up=True))
    )
    assert repeated == pytest.approx(as_now, abs=1e-4) and np.abs(topped - as_now).max() > 0.01
    kept = [sum(cost for _, cost in upkeep_of(past, plan, 1095)) for plan in (Plan(), Plan(again))]
    assert kept[0] == pytest.approx(kept[1] + again.coverage * again.price(1, 1095))


def test_replaced_rounds_wear_off_even_if_the_new_ones_come_late_or_reach_nobody():
    old, spray = Nets(0.6, start=-400), Spraying(0.5, start=-100)
    for new in (Nets(0.8, start=500), Nets(0)):
        expected = Plan(new, stop="nets").control_after(Plan(old, spray))
        assert flat(Plan(new).control_after(Plan(old, spray)), AFTER) == pytest.approx(flat(expected, AFTER))
    plan = Plan(Nets(0), spray, LarvalControl(0.1), top_up="spraying")
    assert (plan.replaced_kinds(Plan(old, spray)), plan.topped_up_kinds(Plan(old, spray))) == (("nets",), ("spraying",))
    assert plan.replaced_kinds(None) == plan.topped_up_kinds(None) == ()


def test_a_top_up_stays_with_its_own_measures():
    plan = Plan(Nets(0.5), top_up=True)
    assert (plan + Plan(Spraying(0.5))).top_up == ("nets",)
    assert plan.only_in("A").top_up == plan.with_interventions().top_up == plan.drawn(2, 0).top_up == plan.top_up
    with pytest.raises(InputError, match="Leave them out of one"):
        plan + Plan(stop="nets")


def test_without_new_campaigns_routines_go_on_even_beside_campaigns_of_their_kind():
    past = Plan(Nets(0.6, start=-100), Vaccination(0.5, start=-90), Vaccination(0.7, routine=True, start=-900))
    plan = no_new_campaigns(past)
    assert flat(plan.control_after(past), AFTER) == pytest.approx(flat(past.control, AFTER))
    ((kept, cost),) = upkeep_of(past, plan, 1095)
    assert kept.routine and np.isnan(cost)


def test_older_nets_are_paid_for_as_they_wear():
    nets = Nets(0.6, start=-2 * YEAR, product="untreated", retention=YEAR, cost=2)
    assert upkeep_of(Plan(nets), Plan(), 3 * YEAR) == [(nets, pytest.approx(3 * 0.6 * 2 * (0.5 - 0.25)))]


def test_a_past_that_does_not_fit_the_plan_is_refused():
    nets = Plan(Nets(0.5, start=-9), feeding=Feeding(indoors=0.9))
    for plan, past, message in [
        (Plan(stop=True), None, "no past control"),
        (Plan(stop="spraying"), nets, "past has no spraying"),
        (Plan(), Plan(Nets(0.5, start=-9, seasons=2)), "after the data end"),
        (Plan(feeding=Feeding(indoors=0.95)), nets, "same mosquitoes"),
    ]:
        with pytest.raises(InputError, match=message):
            plan.drawn(5, 0, past=past)
