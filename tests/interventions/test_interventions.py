import datetime

import jax
import numpy as np
import pytest
from scipy import integrate, special

from jaxmal import InputError
from jaxmal.drivers.effects import Effects, aedes_traits, anopheles_traits, briere, relative_traits
from jaxmal.interventions.control import Feeding
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan

YEAR, BITING, DEATH = 365.25, 0.92 / 3, 0.132
NEW_NETS = {"kill": 0.41, "repel": 0.56, "half_life": 2.64 * YEAR}


@jax.jit
def _effects(control, t):
    return control(t).effects(DEATH)


def effects(*interventions, t=0.0):
    return jax.device_get(_effects(Plan(*interventions).control, np.asarray(t, float)))


def by_groups(nets, sprays):
    """Biting, deaths and exposure from each group of people: (share, repelled, survives) for nets and for spray."""
    groups = [(cn * cs, rn, sn, rs, ss) for cn, rn, sn in nets for cs, rs, ss in sprays]
    share, rn, sn, rs, ss = np.array(groups).T
    w = share @ (0.1 + (1 - rs) * ss * (0.85 * sn + 0.05))
    y = share @ (0.1 + (1 - rs) * (0.85 * sn + 0.05))
    W, Z = 0.08 + 0.92 * w, 0.92 * share @ (0.85 * (1 - rs) * rn + 0.9 * rs)
    f, alive = 1 / (0.69 / (1 - Z) + 2.31), np.exp(-DEATH * 0.69)
    return f * (1 - 0.08 / W), -f * (np.log(W * alive / (1 - Z * alive)) - DEATH * 2.31), y / w


@pytest.mark.parametrize(
    ("use", "a", "g", "capacity"), [(0, 0.3067, 0.132, 1), (0.5, 0.2728, 0.2035, 0.163), (0.8, 0.2362, 0.2800, 0.030)]
)
def test_new_nets_give_the_published_rates(use, a, g, capacity):
    found = effects(Nets(use, **NEW_NETS))
    assert (BITING * found.biting, DEATH * found.death) == pytest.approx((a, g), abs=5e-5)
    survival = np.exp(-DEATH * 10 * (found.death - 1))
    assert found.biting**2 * survival / found.death**2 == pytest.approx(capacity, abs=5e-4)


def test_ageing_nets_and_spray_equal_a_sum_over_groups_of_people():
    def net(age):
        potency = np.exp(-age / (3.05 * YEAR))
        repelled = 0.24 + (0.55 - 0.24) * potency
        return repelled, 1 - repelled - 0.442 * potency

    rng = np.random.default_rng(0)
    for first, second, sprayed, t in rng.uniform([0, 0, 0, 400], [1, 1, 1, 900], (20, 4)):
        old, new = first * (1 - second) * 0.5 ** (t / 500), second * 0.5 ** ((t - 400) / 500)
        potency = 0.5 ** ((t - 300) / (YEAR / 2))
        expected = by_groups(
            [(old, *net(t)), (new, *net(t - 400)), (1 - old - new, 0, 1)],
            [(sprayed, 0.6 * potency, 1 - 0.86 * potency), (1 - sprayed, 0, 1)],
        )
        pbo = {"product": "PBO", "resistance": 0.5, "retention": 500}
        found = effects(Nets(second, start=400, **pbo), Nets(first, **pbo), Spraying(sprayed, start=300), t=t)
        assert (BITING * found.biting, DEATH * found.death, found.exposure) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("product", "resistance", "kill", "repel", "years"),
    [
        ("pyrethroid", 0.75, 0.2372, 0.7116, 3.031),
        ("pyrethroid", 0.93, 0.1509, 0.7537, 2.721),
        ("pyrethroid", 1.0, 0.0, 0.7456, 2.454),
        ("pbo", 0.75, 0.3767, 0.6073, 2.404),
        ("pbo", 0.4, 0.4581, 0.5351, 3.247),
        ("pyrrole", 0.7, 0.4868, 0.5086, 3.105),
    ],
)
def test_new_nets_follow_the_table_of_the_site_package(product, resistance, kill, repel, years):
    own = Nets(1, product=product, resistance=resistance).assumptions()
    assert (own["kill"], own["repel"]) == pytest.approx((kill, repel), abs=0.004)
    assert own["half_life"] / np.log(2) / YEAR == pytest.approx(years, rel=0.01)


def test_a_spray_follows_its_hut_trials_and_fades_away():
    killed, fed, deterred = 1 / (1 + np.exp(-np.array([2.025 - 0.9, -2.222 + 0.8, -1.232 - 0.9])))
    leaving = (1 - killed - 0.699 * fed) * (1 - deterred) + deterred
    survives = fed * (1 - deterred)
    repelled = (1 - survives) * leaving / (leaving + killed * (1 - deterred))
    found = effects(Spraying(1, product="actellic"), t=[100, 5000])
    assert DEATH * found.death == pytest.approx([by_groups([(1, 0, 1)], [(1, repelled, survives)])[1], DEATH])


@pytest.mark.parametrize(("product", "efficacies"), [("rtss", [0.73, 0.28, 0.16]), ("r21", [0.81, 0.66, 0.505])])
def test_vaccines_wane_as_published(product, efficacies):
    found = effects(Vaccination(1, eligible=1, product=product), t=[0, 365, 3 * 365])
    assert 1 - found.exposure == pytest.approx(efficacies, abs=0.005)


@pytest.mark.parametrize(
    ("booster", "peak", "brief", "within"),
    [(None, (9.32, 0.839), (0.807, 0.601), 0.007), (365, (9.237, 0.719), (0.071, 0.542), 0.015)],
)
def test_r21_protects_as_the_mean_over_the_titres_of_children(booster, peak, brief, within):
    z, days = np.random.default_rng(0).standard_normal((4, 50_000, 1)), np.array([0, 90, 180, 365, 730, 1095])
    share = special.expit(brief[0] + brief[1] * z[0])
    left = share * 0.5 ** (days / np.exp(3.8 + 0.162 * z[1])) + (1 - share) * 0.5 ** (
        days / np.exp(6.282 + 0.455 * z[2])
    )
    mean = np.mean(0.87 / (1 + (471 / (np.exp(peak[0] + peak[1] * z[3]) * left)) ** 0.91), axis=0)
    assert Vaccination(1, booster=booster).protection(days + (booster or 0.0), 0.0) == pytest.approx(mean, abs=within)


def test_a_booster_restores_the_titre_of_children_who_take_few_bites():
    def bites(top):
        return integrate.quad(lambda age: np.exp(-age / 21) * (1 - 0.85 * np.exp(-age / 8)), 0, top)[0]

    vaccine = Vaccination(0.5, product="rtss", booster=365, eligible=1 - np.exp(-5 / 21))
    efficacy = 0.93 / (1 + (99.4 / 261) ** 0.74)
    assert 1 - effects(vaccine, t=365).exposure == pytest.approx(0.5 * bites(5) / bites(np.inf) * efficacy)


@pytest.mark.parametrize(("product", "efficacy", "days"), [("al", 0.95, 10), ("dp", 0.95, 26), ("spaq", 0.9, 35)])
def test_a_drug_round_clears_and_protects(product, efficacy, days):
    found, reached = effects(DrugRounds(0.8, eligible=0.5, product=product), t=np.arange(0.05, 120, 0.1)), 0.4
    assert 1 - np.exp(-found.clearance.sum() / 10) == pytest.approx(reached * efficacy)
    assert (1 - found.exposure).sum() / 10 / (reached * efficacy) == pytest.approx(days, abs=0.5)


def test_rounds_repeat_within_and_between_years():
    larval = LarvalControl(0.3, start=10, rounds=2, every=50, days=20, seasons=2)
    found = effects(larval, CaseManagement(0.5, start=60), t=[9, 11, 31, 61, 81, 376, 426, 741])
    assert found.emergence == pytest.approx([1, 0.7, 1, 0.7, 1, 0.7, 0.7, 1])
    assert found.untreated == pytest.approx([1] * 3 + [1 - 0.5 * 0.79 * 0.95] * 5)


@pytest.mark.parametrize(
    ("kind", "own"),
    [(Nets, {}), (Spraying, {}), (DrugRounds, {}), (Vaccination, {})]
    + [(kind, {"days": days}) for kind in (LarvalControl, CaseManagement) for days in (20, 50)],
)
def test_blocks_and_rounds_agree(kind, own):
    t = np.arange(0, 150, 2.5)
    rounds = Plan(kind(0.6, start=5.1, rounds=3, every=20, **own)).control(t, 2.5)
    blocks = Plan(*(kind(0.6, start=day, **own) for day in (45.1, 5.1, 25.1))).control(t, 2.5)
    for first, second in zip(rounds.effects(DEATH), blocks.effects(DEATH), strict=True):
        assert np.asarray(first) == pytest.approx(np.asarray(second), rel=1e-6)


def test_lasting_rounds_that_overlap_reach_people_anew_and_those_that_follow_leave_no_gap():
    assert effects(LarvalControl(0.5, rounds=2, every=10, days=30), t=[5, 15, 35]).emergence == pytest.approx(
        [0.5, 0.25, 0.5]
    )
    control = Plan(LarvalControl(0.5, start=0.1, rounds=4, every=10.1, days=10.1)).control
    assert np.asarray(control(np.arange(3.0, 38), 4.0).direct.emergence) == pytest.approx(0.5, rel=1e-6)


def test_nets_can_be_lost_along_an_s_and_untreated_ones_only_repel():
    age = np.array([0, 200, 500, 900, 4000.0])
    last = 500 / np.sqrt(1 - 20 / (20 + np.log(2)))
    kept = np.append(np.exp(20 - 20 / (1 - (age[:-1] / last) ** 2)), 0)
    repelled, stopped = Nets(1, product="untreated", loss="s-shaped", retention=500).protection(age, 0.0)
    assert kept[2] == pytest.approx(0.5) and np.array([repelled, stopped]) == pytest.approx(
        0.24 * np.array([kept, kept]), rel=1e-5
    )


def test_pyrethroid_spray_follows_the_published_table_of_resistance():
    # The table lies up to a point of bioassay mortality from its authors' regressions.
    killed, fed, deterred = 1 / (1 + np.exp(-np.array([0.5116 - 1.0298, -1.3677 + 1.0526, -2.6107 - 1.0298])))
    repelled, stopped = Spraying(1, product="pyrethroid", resistance=0.5, durability=2).protection(200.0, 0.0)
    assert (1 - stopped) / (1 - repelled) == pytest.approx(fed * (1 - deterred), rel=0.015)
    leaving = (1 - killed - 0.699 * fed) * (1 - deterred) + deterred
    assert repelled == pytest.approx((1 - fed * (1 - deterred)) / (1 + killed * (1 - deterred) / leaving), rel=0.015)


def test_boosters_upkeep_and_routines_are_priced_or_said_not_to_be():
    births = np.exp(-1 / 21) / 21
    prices = [
        (Nets(0.5, cost=2, seasons=2), 4),
        (DrugRounds(0.5, cost=1, ages=(0, 5)), 1 - np.exp(-5 / 21)),
        (Vaccination(0.5, cost=10, booster=365, booster_cost=4), 0.2 * 14),
        (Vaccination(0.5, routine=True, dose_age=1, cost=10, start=YEAR), births * 2 * 10),
        (Vaccination(1, routine=True, dose_age=1, cost=0, booster=YEAR, booster_cost=4), births * np.exp(-1 / 21) * 8),
        (LarvalControl(0.5, cost=1, upkeep=2, start=YEAR), 1 + 2 * 2),
        (CaseManagement(0.5, cost=1, upkeep=2, days=YEAR / 4, seasons=4), 4 + 2 * 3 / 4),
        (LarvalControl(0.5, cost=1, days=30), 1),
    ]
    for one, each in prices:
        assert one.price(1000, 3 * YEAR) == pytest.approx(1000 * each) and one.unpriced() is None
    assert np.isnan(Nets(0.5).price(1000, YEAR))
    assert "booster_cost" in Vaccination(0.5, cost=10, booster=365).unpriced()
    assert all("upkeep" in one.unpriced() for one in (LarvalControl(1, cost=1), CaseManagement(1, cost=1, days=900)))


def test_zero_coverage_changes_no_bit():
    kinds = (Nets, Spraying, LarvalControl, CaseManagement, DrugRounds, Vaccination)
    found = effects(*(kind(0) for kind in kinds), t=np.linspace(-10, 2000, 50))
    assert all(np.all(factor == usual) for factor, usual in zip(found, Effects(), strict=True))


def test_plans_add_and_count_dates_from_a_day():
    plan = Plan(Nets(0.5, start="2026-03-01")) + Spraying(0.2) + Plan(LarvalControl(0.1, start=7))
    assert [one.start for one in plan.counted_from(datetime.date(2026, 1, 1)).interventions] == [59, 0, 7]
    with pytest.raises(InputError, match="different feeding"):
        plan + Plan(feeding=Feeding(human_blood_index=0.5))


def test_the_temperature_curves_give_the_published_values():
    biting, death, development = anopheles_traits(25.0)
    assert (round(float(biting), 3), round(float(death), 4), round(1 / float(development), 1)) == (0.281, 0.0812, 11.4)
    T = np.arange(18, 32, 0.01)
    a, g, v = anopheles_traits(T)
    abundance = (-0.153 * T**2 + 8.61 * T - 97.7) * (-0.00924 * T**2 + 0.453 * T - 4.77) * briere(T, 1.11e-4, 14.7, 34)
    r0 = abundance * a**2 * (-0.54 * T**2 + 25.2 * T - 206) * np.exp(-g / v) / g**3
    assert T[np.argmax(r0)] == pytest.approx(25.6, abs=0.05)
    assert 1 / aedes_traits(25.0).development == pytest.approx(4 + np.exp(2.075))


@pytest.mark.parametrize("vector", ["anopheles", "aedes"])
def test_traits_are_positive_with_finite_slopes_in_any_weather(vector):
    T = np.array([25.0, -40, 0, 11.7, 14.7, 34.4, 42.3, 55])
    traits, slopes = jax.jit(
        jax.vmap(lambda T: (relative_traits(vector, T), jax.jacrev(relative_traits, 1)(vector, T)))
    )(T)
    assert np.all(np.array(traits) > 0) and np.isfinite(slopes).all()
    assert np.array(traits)[:, 0] == pytest.approx(1)
