import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special

from jaxmal.interventions.control import Feeding
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.uncertainty import assumptions_of, uncertain_quantities
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import load_plans, plan_table

EVERYTHING = Plan(
    *(Nets(0.9, product=name, resistance=0.9, start=day) for day, name in enumerate(("pbo", "untreated", "dipped"))),
    Nets(0.5, kill=0.3, start=300),
    Nets(0.5, repel=0.1, start=400),
    *(Spraying(0.9, product=name, start=90 * at) for at, name in enumerate(("generic", "sumishield", "pyrethroid"))),
    LarvalControl(0.3),
    CaseManagement(0.5),
    DrugRounds(0.9, ages=(0.25, 5)),
    Vaccination(0.8, routine=True, booster=365),
)


def test_every_draw_is_a_valid_plan_that_gives_what_its_row_gives():
    control, t = EVERYTHING.drawn(80, 1), np.arange(2.0, 1500, 50)
    assert all(isinstance(leaf, np.ndarray) and leaf.shape == (80,) for leaf in jax.tree.leaves(control))
    for row in range(80):
        plain = jax.tree.map(lambda leaf, row=row: float(leaf[row]), control)
        rebuilt = [
            type(one)(**{k: v for k, v in one.settings().items() if k != "eligible"}) for one in plain.interventions
        ]
        plan = Plan(*rebuilt, feeding=Feeding(**vars(plain.feeding)))
    found = jax.vmap(lambda one: one(t, 4.0, (0, 5, 15)).effects(0.132))(control)
    assert np.all(found.death >= 1) and np.all(found.exposure > 0) and np.all((found.biting > 0) & (found.biting <= 1))
    for rows, last in zip(found, plan.control(t, 4.0, (0, 5, 15)).effects(0.132), strict=True):
        assert np.asarray(rows[-1]) == pytest.approx(np.asarray(last), rel=1e-4)


def test_draws_are_common_to_plans_and_to_counts_and_to_the_past():
    past = Plan(Nets(0.5, start=-300))
    alone, among = past.drawn(20, 7), Plan(Spraying(0.5), Nets(0.9, kill=0.2)).drawn(50, 7, past=past)
    first = jax.tree.map(lambda leaf: leaf[:20], among)
    assert eqx.tree_equal((alone.interventions, alone.feeding), (first.past, first.feeding))
    assert np.array_equal(first.interventions[1].retention, alone.interventions[0].retention)
    assert not np.any(past.drawn(20, 8).interventions[0].use == alone.interventions[0].use)
    assert eqx.tree_at(lambda c: c.interventions[0].coverage, alone, 0.1).interventions[0].coverage == 0.1


def test_what_is_stated_stays_even_if_it_is_the_default():
    nets = Nets(0.5, start="2026-01-01", retention=Nets(0).retention + 0, use=1, loss="exponential")
    plan = (Plan(nets) + Plan(feeding=Feeding(in_bed=0.85))).counted_from(nets.start)
    control = plan.drawn(200, 0)
    (found,) = control.interventions
    assert np.all(found.retention == 1.6 * 365.25) and np.all(found.use == 1) and found.loss == "exponential"
    assert np.all(control.feeding.in_bed == 0.85) and control.feeding.indoors.min() >= 0.85
    assert min(found.kill.std(), found.repel_floor.std(), control.feeding.indoors.std()) > 0.01


def test_each_allowance_scales_the_spread_of_its_own_use():
    usual = special.logit(Plan(Spraying(0.5)).drawn(50, 0).interventions[0].use) - special.logit(0.75)
    plan = Plan(Spraying(0.5), Nets(0.5, use=0.9), allowance=0.5)
    past = Plan(Spraying(0.5, start=-9), allowance=0)
    control = plan.drawn(50, 0, past)
    assert special.logit(control.interventions[0].use) - special.logit(0.75) == pytest.approx(2 * usual)
    assert control.past[0].use == pytest.approx(0.75) and np.all(control.interventions[1].use == 0.9)
    assert "spraying.use" in uncertain_quantities(plan.control_after(past))
    assert "spraying.use" not in uncertain_quantities(Plan().control_after(past))
    (row,) = (row for row in assumptions_of(Spraying(0.5), 0) if row.name == "use")
    assert (row.low, row.value, row.high) == pytest.approx((0.75, 0.75, 0.75))


def test_unstated_resistance_is_that_of_the_bioassays_and_the_same_for_all_measures():
    plan = Plan(Nets(0.5), Spraying(0.5, product="pyrethroid"), Nets(0.5, resistance=0))
    plan = load_plans(plan_table(plan)).plans["plan"]
    z = special.ndtri([0.25, 0.5, 0.75])
    still = dict.fromkeys(uncertain_quantities(plan.control), 0 * z)
    nets, susceptible, spray = plan.drawn(3, 0, normals=still | {"mosquitoes.resistance": z}).interventions
    assert nets.resistance == pytest.approx([0.19, 0.49, 0.81]) and np.all(spray.resistance == nets.resistance)
    assert nets.kill == pytest.approx([0.3249, 0.2886, 0.2182], abs=0.002)
    assert np.all(susceptible.resistance == 0) and susceptible.kill == pytest.approx(0.341)
    assert plan.control.interventions[0].resistance == 0


def test_a_plan_takes_the_latest_resistance_above_0_that_its_past_states():
    plan = Plan(Nets(0.5), Spraying(0.5, product="pyrethroid"), Nets(0.5, resistance=0.1))
    past = Plan(Nets(0.5, start=-9, resistance=0.6), Nets(0.5, start=-900, resistance=0.3))
    assert [set(one.resistance) for one in plan.drawn(9, 0, past).interventions] == [{0.6}, {0.6}, {0.1}]
    control = plan.drawn(9, 0, Plan(Nets(0.5, start=-9, resistance=0)))
    assert np.ptp(control.interventions[0].resistance) > 0.1 and not control.past[0].resistance.any()


@pytest.mark.parametrize("one", [*EVERYTHING.interventions, Feeding()])
def test_the_list_of_assumptions_describes_the_draws_and_each_can_be_fixed(one):
    def draws(one):
        return (
            Plan(feeding=one).drawn(4000, 3).feeding
            if isinstance(one, Feeding)
            else Plan(one).drawn(4000, 3).interventions[0]
        )

    listed, found = [row for row in assumptions_of(one) if row.low is not None], draws(one)
    assert {row.name for row in listed} == {
        k for k, v in vars(found).items() if isinstance(v, np.ndarray) and np.ptp(v)
    }
    for row in listed:
        assert np.quantile(getattr(found, row.name), [0.05, 0.5, 0.95]) == pytest.approx(
            [row.low, row.value, row.high], rel=0.06, abs=0.005 * (row.name == "resistance")
        )
    own = {key: value for key, value in vars(one).items() if key != "eligible"}
    fixed = type(one)(**own | {row.name: row.low for row in listed})
    assert not any(np.ptp(leaf) for leaf in jax.tree.leaves(draws(fixed)))
    assert all(row.low is None for row in assumptions_of(fixed))
