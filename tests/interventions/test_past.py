import numpy as np
import pytest

from jaxmal import InputError
from jaxmal.interventions.control import Feeding
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan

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
    control = Plan(Spraying(1, start=10, product="actellic")).control_after(Plan(Spraying(1, start=-100)))
    for t, alone in ((50.0, Spraying(1, start=10, product="actellic")), (300.0, Spraying(1, start=YEAR - 100))):
        assert control(t).failed == pytest.approx(Plan(alone).control(t).failed)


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
