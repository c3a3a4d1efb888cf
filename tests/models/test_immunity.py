"""The model with ages and immunity, against its published test values and the model that it stands in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmal
from jaxmal import ImmunityModel
from jaxmal._compiling import filter_jit
from jaxmal.inference.endemicity.clinic import Steady, count_outcomes
from jaxmal.inference.endemicity.reconstruction import effects_by_step
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.models import flows
from jaxmal.models.immunity import AGES_BY_BITING, daily_bites
from jaxmal.solving.delays.grid import as_arrays
from jaxmal.solving.positive.stepping import StepInputs, integrate_positive, steady_state

# Imperial's own output with 40% treated: prevalence at 2 to 10, episodes a year, Rc; and the per cent averted by
# halved emergence in years 1, 3 and 10.
IMPERIAL = {
    2: ((0.13, 0.31, 9.8), (51, 68, 60)),
    10: ((0.33, 0.57, 34), (47, 51, 35)),
    50: ((0.59, 0.73, 148), (43, 35, 13)),
    150: ((0.73, 0.75, 434), (40, 26, 3)),
}
DYNAMICS = Dynamics(ImmunityModel, (), 16, ("fixed", "fixed"), (("L1", 14), ("L2", 8)), 3)
VALUES = {"tau1": 22.0, "tau2": 10.0, "importation": 0.0, "other_fevers": 2.0, "child_fevers": 1.0, "d2": 0.132}


def test_the_values_at_an_eir_of_ten():
    model, state = ImmunityModel.at_eir(10)
    found = model.indicators(0.0, state)
    assert (found["EIR"], found["episodes"]) == pytest.approx((10, 0.5991), rel=1e-3)
    assert model.inflow(0.0, state)["mosquito"] / state["S2"] / model.a == pytest.approx(0.0226, rel=2e-3)
    assert jaxmal.R0(model) == pytest.approx(33.78, rel=3e-3)  # the classes' shares are given to three figures
    carried, days, cured, classes = 0.0, 0.0, 0.4 * 0.767, AGES_BY_BITING
    for share, biting, ageing in zip(classes.age_shares, classes.age_biting, classes.turnover, strict=True):
        arriving = np.exp(-22 * ageing) * biting
        carried = ((1 - cured) * arriving + ageing * carried) / (1 / 229 + ageing)
        days += share * biting * (carried + cured * arriving / (0.1 + ageing))
    uneven = (0.791 * 0.385**2 + 0.209 * 3.321**2) / np.dot(classes.age_shares, classes.age_biting) ** 2
    assert jaxmal.R0(model) == pytest.approx(model.m * 0.09 * 0.59 * 0.14 * np.exp(-1.32) / 0.132 * uneven * days)
    quick = Steady.of(np.array([0.4]), np.array([10.0]))
    assert quick.r0_without_immunity({"a": 0.3, "d2": 0.132}) == pytest.approx(float(jaxmal.R0(model)), rel=1e-9)


@pytest.mark.parametrize("eir", IMPERIAL)
def test_the_steady_state_is_within_a_tenth_of_imperials(eir):
    model, state = ImmunityModel.at_eir(eir)
    found = model.indicators(0.0, state)
    assert (found["prevalence_2_10"], found["episodes"], jaxmal.R0(model)) == pytest.approx(IMPERIAL[eir][0], rel=0.1)


@filter_jit
def ten_years(eir, control):
    """The levels as now and under control, and what is counted of each."""
    kinetics = DYNAMICS.kinetics(VALUES, 0.0)[0]
    force = 0.59 * daily_bites(kinetics.model, eir)
    first = steady_state(kinetics, force)
    density = jnp.full(1920, force / (0.3 * 0.59 * first.levels.pools["I2"]))
    effects = effects_by_step(DYNAMICS, control, DYNAMICS.step * (np.arange(-8, 1920) + 0.5), 0.132)
    inputs = StepInputs(), DYNAMICS.controlled_inputs(kinetics, None, effects)
    free, levels = (integrate_positive(kinetics, first, density, each)[0] for each in inputs)
    return levels, [count_outcomes(kinetics, VALUES, each) for each in (free, levels)]


@pytest.mark.parametrize("eir", IMPERIAL)
def test_halved_emergence_is_within_six_points_of_imperials(eir):
    counted = ten_years(*as_arrays((float(eir), jaxmal.Plan(jaxmal.LarvalControl(0.5)).control)))[1]
    before, after = (np.asarray(each.episodes).reshape(10, -1).sum(axis=1) for each in counted)
    assert 100 * (1 - after / before)[[0, 2, 9]] == pytest.approx(IMPERIAL[eir][1], abs=6)


def test_the_positive_step_is_the_general_solver_under_a_plan_for_children():
    plan = jaxmal.Plan(jaxmal.Nets(0.5, start=40), jaxmal.DrugRounds(0.8, ages=[0, 5], start=100))
    model, state = ImmunityModel.at_eir(10)
    months = np.arange(13)
    run = jaxmal.simulate(plan(model), state, months * YEAR / 12, history="constant", step=YEAR / 768)
    levels = ten_years(*as_arrays((10.0, plan.control)))[0]
    stepped = jax.vmap(lambda pools: flows.by_state(model, pools))(jax.tree.map(lambda x: x[16 * months], levels.pools))
    assert (
        run["I1_age0_high"][4] < 0.5 * run["I1_age0_high"][3]
        and run["I1_age15_high"][4] > 0.8 * run["I1_age15_high"][3]
    )
    for name, rows in stepped.items():
        assert np.abs(rows - run[name]).max() < 0.01 * run[name].max(), name


def test_with_everything_off_it_is_the_fitted_model():
    shared = {"a": 0.3, "e1": 0.5, "e2": 0.2, "m": 3.0, "d1": 1e-4, "d2": 0.13, "gamma1": 0.01, "treated": 0.3}
    shared |= {"kernel1": 22.0, "kernel2": 10.0, "epsilon": 1e-4}
    off = {"classes": None, "clears_old": 0, "illness": 1, "halves_illness": 1e300, "least_infectious": 1}
    immune, plain = ImmunityModel(**shared, **off), jaxmal.SurveillanceModel(**shared, immunity=None)
    for numbers in np.random.default_rng(0).random((5, 10)):
        y, outflow = dict(zip(immune.states, numbers, strict=False)), {"human": numbers[8], "mosquito": numbers[9]}
        rates = immune.field(0.0, y, outflow)
        assert {name: rates[name] for name in plain.states} == pytest.approx(plain.field(0.0, y, outflow), rel=1e-13)
        assert immune.inflow(0.0, y) == pytest.approx(plain.inflow(0.0, y), rel=1e-13)
        assert immune.episodes(y, 0.01) == pytest.approx(plain.episodes(y, 0.01), rel=1e-13)


def test_one_level_of_biting_gives_the_same_periodic_r0_which_at_a_steady_density_is_r0():
    model = ImmunityModel.at_eir(10)[0]

    @filter_jit
    def radius(classes, density):
        dynamics = Dynamics(ImmunityModel, (("classes", classes),), 8, ("fixed", "fixed"), (("L1", 8), ("L2", 5)), 3)
        none = effects_by_step(dynamics, jaxmal.Plan().control, jnp.zeros(96), 0.132)
        return dynamics.periodic_r0(dynamics.kinetics(VALUES, 0.0)[0], density, None, none)

    steady, seasonal = np.full(96, model.m), model.m * (1 + np.cos(2 * np.pi * np.arange(96) / 96))
    merged = AGES_BY_BITING.with_one_level()
    assert radius(merged, steady) == pytest.approx(float(jaxmal.R0(model)), rel=1e-3)
    assert radius(merged, seasonal) == pytest.approx(float(radius(AGES_BY_BITING, seasonal)), rel=1e-9)


def test_it_can_be_analysed_and_run_as_an_ensemble():
    model, state = ImmunityModel.at_eir(10)
    found = jaxmal.analyse(model.replace(m=ImmunityModel.at_eir(2)[0].m))
    assert pytest.approx(9.8, rel=0.1) == found.R0
    assert found.to_dict()["equilibria"]["endemic"] == pytest.approx(ImmunityModel.at_eir(2)[1], rel=1e-6)
    densities = {"m": [model.m, model.m / 2]}
    runs = jaxmal.ensemble(model, state, [0, 365], grid=densities, history="constant", step=2.0, progress=False)
    same, halved = runs["I1_age5_low"][:, -1].to_numpy()
    assert same == pytest.approx(state["I1_age5_low"], rel=1e-6) and halved < 0.8 * same
