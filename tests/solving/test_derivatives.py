import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solving.toys import CASES, MALARIA, SEEDED, Feedback, feedback_solution

from jaxmal.drivers.coefficients import Interpolated, Periodic
from jaxmal.interventions.medical import DrugRounds
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.model_file import load_model
from jaxmal.models.plan import Plan
from jaxmal.solving.simulation import simulate
from jaxmal.solving.trajectory import Status

pytestmark = pytest.mark.usefixtures("unoptimised")

TIMES = np.array([15.0, 25, 45])


def feedback(tau, history="empty", **accuracy):
    return simulate(Feedback(0.05, Fixed(tau, reach=20)), {"y": 1.0}, TIMES, history=history, throw=False, **accuracy)


@pytest.mark.parametrize("history", ["empty", "constant"], ids=["a jump at the start", "no jump"])
def test_the_derivative_by_a_latency_is_exact_on_and_off_the_grid(history):
    gradient = jax.jit(jax.grad(lambda tau: feedback(tau, history, step=0.0625)["y"].sum()))
    for tau in (10.0, 10.3):
        assert gradient(tau) == pytest.approx(feedback_solution(0.05, tau, TIMES, history)[1].sum(), rel=1e-5)


def test_the_tolerance_is_met_under_jit_vmap_and_grad_and_each_member_has_its_status():
    def total(tau):
        run = feedback(tau)
        return run["y"].sum(), run.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(jnp.array([0.3, 10.3, 21.0]))
    assert status.tolist() == [Status.OK, Status.OK, Status.BEYOND_REACH] and np.isnan(values[2])
    exact = np.array([feedback_solution(0.05, tau, TIMES, "empty") for tau in (0.3, 10.3)]).sum(-1)
    np.testing.assert_allclose(values[:2], exact[:, 0], atol=1e-6)
    np.testing.assert_allclose(slopes[:2], exact[:, 1], rtol=1e-3)


OTHERS_WITH_LATENCIES = [
    *("xz_lognormal_above", "xz_erlang_above", "unscaled_above", "wpk_above", "rxb_above", "incubation_above"),
    *("lou_zhao_ripple", "bias_delay_above", "sveir_above", "sveir_delay_above", "zjs_fig1", "avian_above"),
]


def with_reach(case):
    """Under jit, a latency with no stated reach keeps 2,000 days: 100,000 cells at the steps that a brief one needs."""
    kernel = case["params"].get("kernel", {})
    if kernel.get("type") != "uniform":
        return case
    return case | {"params": case["params"] | {"kernel": kernel | {"reach": 2 * kernel["hi"]}}}


@pytest.mark.parametrize(
    "name", ["xz_fixed_history", *(pytest.param(n, marks=pytest.mark.slow) for n in OTHERS_WITH_LATENCIES)]
)
def test_forward_mode_reverse_mode_and_differences_agree_for_every_parameter(name):
    given = load_model(with_reach(CASES[name]))
    names = [name for name in given.model.parameters() if given.model.value(name) != 0]
    longest = max(float(channel.latency.mean) for channel in given.model.channels().values())

    def outcome(factors):
        model = given.model.replace(**{k: given.model.value(k) * f for k, f in zip(names, factors, strict=True)})
        times = [2.5 * longest]
        run = simulate(model, given.initial, times, history=given.history, step=times[0] / 97, throw=False)
        return sum(jnp.log(run[state][0]) * (1 + index) for index, state in enumerate(model.states))

    def each_way(factors, direction):
        value, gradient = jax.value_and_grad(outcome)(factors)
        return value, gradient, jax.jvp(outcome, (factors,), (direction,))[1]

    ones, directions = np.ones(len(names)), np.eye(len(names))
    program = jax.jit(each_way)
    forward = [program(ones, direction)[2] for direction in directions]
    differences = [(program(ones + 1e-6 * d, d)[0] - program(ones - 1e-6 * d, d)[0]) / 2e-6 for d in directions]
    np.testing.assert_allclose(program(ones, ones)[1], forward, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(forward, differences, rtol=1e-5, atol=1e-6)


def test_a_long_step_has_the_slope_in_a_rounds_date_and_a_traced_value_has_its_range():
    @jax.jit
    def infections(day, e1=0.4, coverage=0.8):
        model = Plan(DrugRounds(coverage, start=day))(MALARIA.replace(m=Periodic(1.0, sin=0.8), e1=e1))
        run = simulate(model, SEEDED, [400], step=4, throw=False)
        return run.inflow["human"][0], run.status

    slope = jax.jit(lambda *given: jax.jvp(infections, given, (1.0, 0.0, 0.0)))
    for day in (120.1, 121.9, 124.0):
        later, earlier = (slope(day + shift, 0.4, 0.8)[0][0] for shift in (2, -2))
        assert slope(day, 0.4, 0.8)[1][0] == pytest.approx(float(later - earlier) / 4, rel=0.01)
    for e1, coverage in ((-0.2, 0.8), (0.4, 1.01)):
        value, status = slope(120.0, e1, coverage)[0]
        assert status == Status.OUT_OF_RANGE and np.isnan(value)


def test_six_months_without_mosquitoes_leave_states_positive_and_gradients_finite():
    def prevalence(density):
        dry = Interpolated(np.array([60.0, 61, 243, 244]), density)
        run = simulate(MALARIA.replace(m=dry), SEEDED, np.arange(0, 366, 5), step=1.0, throw=False)
        return run["I1"].sum(), run.states

    gradient, states = jax.grad(prevalence, has_aux=True)(jnp.array([3.0, 0, 0, 3]))
    assert np.all(np.isfinite(gradient)) and np.all(gradient > 0)
    assert min(values.min() for values in states.values()) > -1e-9
