import equinox as eqx
import jax
import numpy as np
import pytest

from jaxmal import InputError
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import Nets, Spraying
from jaxmal.models.plan import Plan

YEAR, GROUPS = 365.25, (0, 5, 15)
AGE = np.arange(0.0005, 150, 0.001)
BITES = np.exp(-AGE / 21) * (1 - 0.85 * np.exp(-AGE / 8))


def by_group(values, weights=BITES):
    group = np.searchsorted(GROUPS, AGE) - 1
    return np.bincount(group, values * weights) / np.bincount(group, weights)


def r21(days, booster=np.inf):
    def efficacy(days, peak, brief):
        days = np.clip(days, 0, 1e5)
        return 0.87 / (1 + (471 / (peak * (brief * 0.5 ** (days / 67.8) + (1 - brief) * 0.5 ** (days / 821)))) ** 1.2)

    return np.where(days < booster, efficacy(days, 3943, 0.606), efficacy(days - booster, 4172, 0.513))


def after(offers):
    """The protection at every age, from offers of (days ago, share reached, protection), taken oldest first."""
    ago, share, protection = (np.array([x + 0 * AGE for x in each]) for each in zip(*offers, strict=True))
    mean, everyone = 0 * AGE, np.arange(len(AGE))
    for row in np.argsort(-ago, axis=0):
        mean += (ago[row, everyone] >= 0) * share[row, everyone] * (protection[row, everyone] - mean)
    return mean


def test_groups_are_a_last_axis_of_exposure_and_clearance_alone():
    t = np.array([10.0, 50.0])
    for plan in (Plan(), Plan(Nets(0.5), Spraying(0.5))):
        plain, grouped = plan.control(t).direct, plan.control(t, ages=GROUPS).direct
        assert grouped.exposure.shape == grouped.clearance.shape == (2, 3)
        assert np.all(plain.exposure == grouped.exposure.T) and np.array_equal(grouped.biting, plain.biting)
    assert Plan(CaseManagement(0.5)).control(1.0, 0.0, GROUPS).direct.untreated == pytest.approx(1 - 0.5 * 0.95)
    with pytest.raises(InputError, match="rising lower edges"):
        Plan().control(0.0, 0.0, (5, 15))


def test_drug_rounds_reach_their_ages_and_replace_earlier_doses_there():
    plan = Plan(DrugRounds(0.8, ages=(0.25, 10), product="spaq", start=20), DrugRounds(0.5, eligible=0.3))
    known, young, school = plan.control(22.0, ages=GROUPS).direct, -21 * np.log(0.7) > AGE, (AGE > 0.25) & (AGE < 10)
    offers = [
        (22, 0.5 * young, 0.95 * np.exp(-((22 / 28.1) ** 4.4))),
        (2, 0.8 * school, 0.9 * np.exp(-((2 / 38.1) ** 4.3))),
    ]
    assert 1 - np.asarray(known.exposure) == pytest.approx(by_group(after(offers)), abs=1e-4)
    assert 1 - np.exp(-7 * known.clearance) == pytest.approx(0.72 * by_group(school, np.exp(-AGE / 21)), abs=1e-4)


def test_vaccinated_children_grow_up_and_each_has_their_latest_dose():
    routine = Vaccination(0.7, routine=True, dose_age=0.75, booster=365, start=100, use=0.9)
    control = Plan(routine, Vaccination(0.6, ages=(0.4, 5), start=200, rounds=2, every=700)).control
    times, ago = np.array([50.0, 250, 700, 1000, 3000, 7000]), (AGE - 0.75) * YEAR
    for t, found in zip(times, np.asarray(control(times, ages=GROUPS).direct.exposure), strict=True):
        offers = [(ago, 0.63 * (ago < t - 100), r21(ago, 365))]
        for since in (t - 200, t - 900):
            offers.append((since, 0.6 * (AGE - since / YEAR > 0.4) * (AGE - since / YEAR < 5), r21(since)))
        assert 1 - found == pytest.approx(by_group(after(offers)), abs=3e-4)


def test_a_stopped_routine_gives_no_more_doses_or_boosters():
    past, ago = Plan(Vaccination(0.7, routine=True, booster=365, start=-900)), (AGE - 8 / 12) * YEAR
    control = Plan(stop=True).control_after(past)
    for t in (-100.0, 500.0):
        protection = np.where(t - ago + 365 < 0, r21(ago, 365), r21(ago))
        expected = by_group(after([(ago, 0.7 * (t - ago > -900) * (t - ago < 0), protection)]))
        assert 1 - np.asarray(control(t, ages=GROUPS).direct.exposure) == pytest.approx(expected, abs=3e-4)
        assert 1 - control(t).direct.exposure == pytest.approx(expected @ _bites_by_group(), abs=1e-4)


def _bites_by_group():
    return np.bincount(np.searchsorted(GROUPS, AGE) - 1, BITES) / BITES.sum()


def test_slopes_in_coverage_and_start_match_differences():
    control = Plan(
        Vaccination(0.7, routine=True, booster=365), Vaccination(0.5, ages=(0, 100)), DrugRounds(0.5, ages=(0, 5))
    ).control

    def total(values):
        moved = eqx.tree_at(
            lambda c: [x for one in c.interventions for x in (one.coverage, one.start)], control, list(values)
        )
        known = moved(np.arange(1.5, 900, 3), 3.0, GROUPS).direct
        return (known.exposure * np.linspace(1, 2, 300)[:, None]).sum() + known.clearance.sum()

    with jax.enable_x64():
        values, both = np.array([0.7, 40.3, 0.5, 200.7, 0.5, 91.1]), jax.jit(jax.value_and_grad(total))
        differences = [(both(values + step)[0] - both(values - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
        assert np.asarray(both(values)[1]) == pytest.approx(np.array(differences), rel=1e-4)
