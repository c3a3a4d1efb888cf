"""A declaration as the general solver and analysis see it, against the positive step that fits and plans use."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmal import Flow, FlowModel, Gamma, InputError, Pool, parameter
from jaxmal._compiling import filter_jit
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.coefficients import Periodic
from jaxmal.drivers.effects import relative_traits
from jaxmal.ensembles.run import ensemble
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.timeline import BLOCK, YEAR
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan
from jaxmal.models.published.systems import ross_macdonald, xiao_zou
from jaxmal.models.transmission import SurveillanceModel
from jaxmal.solving.delays.grid import as_arrays
from jaxmal.solving.positive.stepping import PositiveSolver, StepInputs, integrate_positive, steady_state
from jaxmal.solving.simulation import simulate

RATES = {"a": 0.3, "e1": 0.5, "e2": 0.2, "d1": 1e-4, "d2": 0.132, "gamma1": 0.01}
EXTRAS = {"treated": 0.3, "gamma_treated": 0.1, "immunity": 0.4, "waning": 0.004}
VALUES = RATES | EXTRAS | {"tau1": 22.3, "tau2": 10.7, "importation": 20.0}
BASIC = RATES | {"m": 4.0, "kernel1": 22.3, "kernel2": 10.7}
START = {"S1": 0.95, "L1": 0.0, "I1": 0.05, "S2": 1.0, "L2": 0.0, "I2": 0.0}
# A steady 25 degrees changes nothing, and lets the general solver and analysis compile once for both.
WEATHER, STEADY = Periodic(24.0, sin=4.0), Periodic(25.0)


def everything(share):
    return Plan(
        Nets(0.5 * share, start=40),
        Spraying(0.3 * share, start=100),
        DrugRounds(0.6 * share, start=200),
        Vaccination(0.8 * share, start=60),
        CaseManagement(0.4 * share, start=130),
        LarvalControl(0.3 * share, start=20, days=150),
    )


class Relapsing(FlowModel):
    """Has what the built-in model lacks: a cycle with no wait, a second wait, and a rate that depends on a pool."""

    gamma1: float = parameter("clearance", "1/day")

    def pools(self):
        yield from (Pool("S1"), Pool("L1", wait=self.kernel1), Pool("I1", infectious=1.0))
        yield from (Pool("C"), Pool("D", wait=Gamma.from_mean(60.0, 12.0)))

    def flows(self, y, force, effects):
        yield Flow("S1", "L1", force, infects=True)
        yield Flow("L1", "I1")
        yield Flow("I1", {"S1": 0.4, "C": 0.3, "D": 0.3}, self.gamma1 * (1 + y["I1"]) + effects.clearance)
        yield Flow("D", "C")
        yield Flow("C", "I1", 1 / 40, episodes=1.0)
        yield Flow("C", "S1", 1 / 200)


def grid(steps_per_block, warm, declaration=SurveillanceModel):
    """The step's structure, and the middles and traits of a year's steps from the incubation's reach before."""
    lags = 4 * steps_per_block if warm else steps_per_block
    waits = ("L1", steps_per_block), ("L2", lags), ("D", 5 * steps_per_block)
    dynamics = Dynamics(declaration, (), steps_per_block, ("fixed", "fixed"), waits, 3)
    middles = dynamics.step * (np.arange(-lags, 12 * steps_per_block) + 0.5)
    return dynamics, middles, relative_traits("anopheles", WEATHER(middles)) if warm else None


def effects_by_step(control, dynamics, middles, traits):
    found = control(middles, dynamics.step).effects(RATES["d2"] * (1.0 if traits is None else traits.death))
    return jax.tree.map(lambda factor: jnp.broadcast_to(factor, middles.shape), found)


def prepared(steps_per_block, control, warm, values, declaration=SurveillanceModel):
    """A year in a population that only importation infects."""
    dynamics, middles, traits = grid(steps_per_block, warm, declaration)
    kinetics = dynamics.kinetics(values, 1e-3)[0]
    inputs = dynamics.controlled_inputs(kinetics, traits, effects_by_step(control, dynamics, middles, traits))
    return kinetics, steady_state(kinetics, 0.0), jnp.full(12 * steps_per_block, BASIC["m"]), inputs


@filter_jit
def stepped(steps_per_block, *arguments):
    """The levels at the end of each block."""
    kinetics, *rest = prepared(steps_per_block, *arguments)
    return jax.tree.map(
        lambda rows: rows[::steps_per_block], integrate_positive(kinetics, *rest)[0]
    ), kinetics.model.epsilon


class Counting(SurveillanceModel):
    states = (*SurveillanceModel.states, "episodes")

    def field(self, t, y, outflow):
        plain = SurveillanceModel(**{field.name: getattr(self, field.name) for field in dataclasses.fields(self)})
        return plain.field(t, y, outflow) | {"episodes": self.force_of_infection(t, y) * (1 - y["R1"])}


@filter_jit
def solved(model):
    initial = dict.fromkeys(model.states, 0.0) | {"S1": 1.0, "S2": 1.0}
    return simulate(model, initial, BLOCK * np.arange(13), step=BLOCK / 128).states


@filter_jit
def general_r0(model):
    return R0(model, period=YEAR, points=96)


def floats(values):
    return {name: float(value) for name, value in values.items()}


def test_with_its_extras_off_it_is_xiao_zou():
    rng, plain = np.random.default_rng(1), xiao_zou(**BASIC | {"m": Periodic(4.0, sin=2.0)})
    for model in (SurveillanceModel(**BASIC | {"m": plain.m}), Plan()(plain)):
        assert model.channels()["human"] == plain.channels()["human"]
        for t, *numbers in rng.uniform(0, [365] + [1] * 8, (10, 9)):
            y, outflow = dict(zip(START, numbers, strict=False)), {"human": numbers[6], "mosquito": numbers[7]}
            whole, unchanged = dict.fromkeys(model.states, 0.0), floats(plain.field(t, y, outflow))
            assert floats(model.field(t, whole | y, outflow)) == pytest.approx(whole | unchanged, rel=1e-13)
            assert floats(model.inflow(t, whole | y)) == pytest.approx(floats(plain.inflow(t, y)), rel=1e-13)
            waits = model.channels()["mosquito"]
            assert (waits.decay(t) if callable(waits.decay) else waits.decay, waits.clock) == (RATES["d2"], None)


def worst(levels, exact):
    """The largest error in any state, relative to that state's peak."""
    found = levels.pools | {"mosquitoes": levels.mosquitoes, "episodes": levels.episodes}
    exact = exact | {"mosquitoes": exact["S2"] + exact["L2"] + exact["I2"]}
    return max(np.abs(found[name] - exact[name]).max() / exact[name].max() for name in found if name in exact)


@pytest.mark.parametrize(
    ("share", "warm", "steps"),
    [(0, False, 8), (1, False, 16), (1, True, 32)],
    ids=["a fit", "a plan", "a plan with temperature"],
)
def test_the_step_is_within_one_per_cent_of_the_general_solver_and_of_second_order(share, warm, steps):
    """In an epidemic that grows from importation alone. Plans take steps half as long as their fit's."""
    control, counts = as_arrays(everything(share).control), (steps, steps // (1 + share), 64)
    runs = [stepped(count, control, warm, as_arrays(VALUES)) for count in counts]
    model = Counting(**BASIC, **EXTRAS, epsilon=runs[0][1], control=control, temperature=WEATHER if warm else STEADY)
    exact = jax.device_get(solved(as_arrays(model)))
    used, coarse, fine = (worst(levels, exact) for levels, _ in runs)
    assert used < 0.01
    # The error's constant varies with where the latencies and rounds fall within a step, which blurs the order.
    assert np.log(coarse / fine) / np.log(64 / counts[1]) > 1.7


def test_diffeqsolve_takes_the_same_steps():
    @filter_jit
    def both(control, values):
        kinetics, first, density, inputs = prepared(8, control, False, values)
        edges = kinetics.step * jnp.arange(len(density) + 1)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),
            PositiveSolver(kinetics, first),
            edges[0],
            edges[-1],
            None,
            first.levels,
            lambda t: jax.tree.map(lambda rows: rows[jnp.round(t / kinetics.step).astype(int)], (density, inputs)),
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=diffrax.StepTo(edges),
            max_steps=len(density),
        )
        return integrate_positive(kinetics, first, density, inputs)[0], solution.ys

    scanned, solved = both(*as_arrays((everything(1).control, VALUES)))
    assert scanned.pools["I1"][-1] > 0.01
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-12), scanned, solved)


@filter_jit
def fast_r0(steps, control, warm, values, season, declaration=SurveillanceModel):
    dynamics, middles, traits = grid(steps, warm, declaration)
    year = season(middles), traits, effects_by_step(control, dynamics, middles, traits)
    return dynamics.periodic_r0(dynamics.kinetics(values, 0.0)[0], *jax.tree.map(lambda x: x[-12 * steps :], year))


@pytest.mark.parametrize(("warm", "steps"), [(False, 8), (True, 16)])
def test_the_fast_periodic_r0_is_that_of_the_general_analysis(warm, steps):
    season, control = Periodic(4.0, cos=3.5), everything(1).control
    model = SurveillanceModel(
        **BASIC | {"m": season}, **EXTRAS, control=control, temperature=WEATHER if warm else STEADY
    )
    found = fast_r0(*as_arrays((steps, control, warm, VALUES, season)))
    assert float(found) == pytest.approx(float(general_r0(as_arrays(model))), rel=0.01)


def test_a_declaration_with_cycles_and_a_second_wait_gets_the_same_step_and_r0():
    none = Plan().control
    (coarse, epsilon), (fine, _) = (stepped(count, none, False, as_arrays(VALUES), Relapsing) for count in (8, 32))
    exact = jax.device_get(solved(as_arrays(Relapsing(**BASIC, epsilon=epsilon))))
    assert worst(coarse, exact) < 0.015 and worst(fine, exact) < worst(coarse, exact) / 8

    d1, gamma = RATES["d1"], RATES["gamma1"]
    dormant = 0.3 + 0.3 * (1 + d1 * 12**2 / 60) ** -25
    back = gamma / (gamma + d1) * dormant / 40 / (1 / 40 + 1 / 200 + d1)
    closed_form = 4 * 0.3**2 * 0.5 * 0.2 * np.exp(-0.132 * 10.7 - d1 * 22.3) / (0.132 * (gamma + d1) * (1 - back))
    assert float(R0(Relapsing(**BASIC))) == pytest.approx(closed_form, rel=1e-9)
    assert 4 * float(grid(8, False, Relapsing)[0].r0_per_mosquito(VALUES)) == pytest.approx(closed_form, rel=1e-9)
    season = Periodic(4.0, cos=3.5)
    general = general_r0(as_arrays(Relapsing(**BASIC | {"m": season})))
    found = fast_r0(*as_arrays((8, none, False, VALUES, season)), Relapsing)
    assert float(found) == pytest.approx(float(general), rel=0.01) and general < 0.995 * closed_form


@filter_jit
def from_steady(values, force, density):
    """A year from the steady state: at the density that sustains it, and at another."""
    kinetics = grid(8, False, Relapsing)[0].kinetics(values, 1e-3)[0]
    first, none = steady_state(kinetics, force), StepInputs()
    return integrate_positive(kinetics, first, jnp.full(96, force), none, is_force=True)[0], integrate_positive(
        kinetics, first, density, none
    )[0]


@given(st.floats(-12, 0), st.floats(-3, 2), st.floats(-3, 9))
def test_the_steady_state_stays_and_no_rate_makes_a_pool_negative(log_force, log_gamma, log_density):
    values = as_arrays(VALUES | {"gamma1": 10.0**log_gamma})
    steady, wild = from_steady(values, np.asarray(10.0**log_force), np.full(96, 10.0**log_density))
    for name, rows in steady.pools.items():
        np.testing.assert_allclose(rows, rows[0], rtol=1e-6)
        assert np.all(wild.pools[name] >= 0) and np.all(wild.pools[name] <= 1 + 1e-9)


def test_steady_control_scales_r0_by_its_closed_form():
    plain, treated = xiao_zou(**BASIC), 0.6 * 0.79 * 0.95
    model = Plan(Nets(0.5, kill=0.41, repel=0.56), LarvalControl(0.25), CaseManagement(0.6))(plain)
    unaided = 4 * 0.3**2 * 0.5 * 0.2 * np.exp(-0.132 * 10.7 - 1e-4 * 22.3) / (0.132 * 0.0101)
    by_nets = (0.2728 / 0.30667) ** 2 * np.exp(-10.7 * (0.2035 - 0.132)) * (0.132 / 0.2035) ** 2
    expected = unaided * by_nets * 0.75 * (1 - treated + treated * 0.0101 / 0.1001)
    assert float(R0(model.at(0.0))) == pytest.approx(expected, rel=1e-3)


def test_plans_run_as_a_batch_and_the_mosquitoes_take_time_to_respond():
    plain, times = xiao_zou(**BASIC), np.arange(0.0, 101, 10)
    plans = {str(share): Plan(LarvalControl(share, start=30)) for share in (0.0, 0.6)}
    runs = ensemble(plain, START, times, plans=plans, step=0.5, progress=False)
    mosquitoes = (runs["S2"] + runs["L2"] + runs["I2"]).to_numpy()
    assert mosquitoes[0] == pytest.approx(1, abs=1e-9)
    assert mosquitoes[1] == pytest.approx(0.4 + 0.6 * np.exp(-0.132 * np.maximum(times - 30, 0)), abs=1e-6)
    assert runs["I1"][1, -1] < 0.8 * runs["I1"][0, -1]


def test_a_plan_refuses_what_it_cannot_act_on():
    with pytest.raises(InputError, match="not ross_macdonald"):
        Plan(Nets(0.5))(ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.01, d2=0.1, N=10, M=10))
    with pytest.raises(InputError, match="no calendar"):
        Plan(Nets(0.5, start="2026-01-01"))(xiao_zou(**BASIC))
