import numpy as np
import pytest
from analysis.cases import CASES, model_of, shuffled
from analysis.closed_forms import exact, laplace, with_R0

from jaxmal._errors import InputError, SolverError
from jaxmal.analysis.papers.lookup import lyapunov, theorems, thresholds
from jaxmal.analysis.periodic import periodic_solution
from jaxmal.drivers.coefficients import Periodic
from jaxmal.solving.simulation import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")

# As many times as a functional's own run has, so that both share a compilation.
TIMES = np.linspace(0, 250, 8193)
WPK = model_of("wpk_below").replace(
    m=2, kernel1=model_of("xz_fixed_above").kernel1, kernel2=model_of("xz_fixed_above").kernel2
)


def fractions(model, rng):
    """A start whose latent fractions are what its own constant past leaves."""
    I1, I2 = rng.uniform(0.01, 0.5, 2)
    waiting1 = model.a * model.e1 * model.m * I2 * (1 - laplace(model.kernel1, model.d1)) / model.d1
    waiting2 = model.a * model.e2 * I1 * (1 - laplace(model.kernel2, model.d2)) / model.d2
    S1, S2 = (1 - I1) / (1 + waiting1), (1 - I2) / (1 + waiting2)
    state = {"S1": S1, "L1": S1 * waiting1, "I1": I1, "S2": S2, "L2": S2 * waiting2, "I2": I2}
    return state, {("S1", "L1", "I1"): 1, ("S2", "L2", "I2"): 1}


def counts(model, rng):
    I, V = model.N * rng.uniform(0.01, 0.5), model.M * rng.uniform(0.01, 0.5)
    H, waiting = model.N - I, 0.0
    if "E" in model.states:
        waiting = (
            model.kappa * model.p * I / (model.p * I + model.q * H) * (1 - laplace(model.tau, model.eta)) / model.eta
        )
    S = (model.M - V) / (1 + waiting)
    state = {"H": H, "I": I, "S": S, "E": S * waiting, "V": V}
    return {name: state[name] for name in model.states}, {("H", "I"): model.N, ("S", "E", "V"): model.M}


def vaccinated(model, rng):
    state = dict(zip("SVEIR", rng.uniform(0.01, 0.2, 5) * model.Lambda / (model.d + model.alpha), strict=True))
    return state, {tuple("SVEIR"): model.Lambda / model.d, ("S",): model.Lambda / (model.d + model.alpha)}


FORMS = {
    "wang_pang_kuniya": (WPK, fractions),
    "exponential": (model_of("xz_exponential_above").replace(gamma1=0, d1=0.02), fractions),
    "bias_delay": (model_of("bias_delay_above"), counts),
    "incubation": (model_of("incubation_above"), counts),
    "sveir": (model_of("sveir_above"), vaccinated),
    "sveir_ode": (model_of("sveir_ode_above"), vaccinated),
}


@pytest.mark.parametrize("form", FORMS)
def test_functionals_do_not_rise_and_regions_are_invariant(form):
    rng, (base, start) = np.random.default_rng(2), FORMS[form]
    for target in (0.4, 0.99, 1.05, 4):
        model = with_R0(shuffled(base, rng, spread=1.5), target)
        initial, ceilings = start(model, rng)
        found = lyapunov(model, initial, TIMES[::32])
        assert found.theorem.applies, found.theorem
        assert np.diff(found.values).max() <= 1e-7 * found.values[0]
        assert -1e-9 * found.values[0] < found.values[-1] < found.values[0]
        states = simulate(model, initial, TIMES, history="constant").states
        assert all(values.min() >= -1e-6 * values.max() for values in states.values())
        for names, ceiling in ceilings.items():
            total = sum(states[name] for name in names if name in states)
            assert total.max() <= ceiling * (1 + 2e-6)
            if start is fractions:
                assert total.min() >= 1 - 2e-6


def test_a_functional_starts_at_its_closed_form():
    initial, _ = fractions(WPK, np.random.default_rng(3))
    star, Q = exact(WPK).endemic, np.exp([-0.02 * 12, -0.1 * 9])
    now, steady = (np.array(list(WPK.inflow(0, state).values())) for state in (initial, star))

    def volterra(x, centre):
        return x - centre - centre * np.log(x / centre)

    S, I = (np.array([volterra(initial[name + i], star[name + i]) for i in "12"]) for name in "SI")
    expected = (Q * steady)[::-1] @ (Q * S + I + Q * [12, 9] * volterra(now, steady))
    assert lyapunov(WPK, initial, TIMES[::32]).values[0] == pytest.approx(expected, rel=1e-9)


def test_after_an_empty_past_the_functional_is_infinite_for_one_latency():
    found = lyapunov(WPK, CASES["xz_fixed_above"]["initial"]["state"], TIMES[::32], history="empty")
    assert np.array_equal(np.isinf(found.values), found.times < 12)


def test_two_solutions_approach_each_other_where_theorem_13_applies():
    model, initial = model_of("zjs_fig3").replace(alpha=0.002, beta=0.002), CASES["zjs_fig3"]["initial"]["state"]
    other = {name: value + 0.5 for name, value in initial.items()}
    found = lyapunov(model, initial, np.linspace(0, 120, 61), other=other)
    assert found.theorem.applies
    assert np.all(np.diff(found.values) < 0)
    assert found.values[-1] < 1e-3 * found.values[0]


@pytest.mark.parametrize(
    ("case", "permanence", "extinction"),
    [
        ("zjs_fig2", "holds", "undecided"),
        ("zjs_fig4", "undecided", "holds"),
        ("zjs_without_assumption_7", "undecided", "undecided"),
    ],
)
def test_the_tests_of_zhang_jia_and_song_are_silent_outside_their_hypotheses(case, permanence, extinction):
    found = theorems(model_of(case))
    verdicts = [found[name].verdict for name in ("permanence", "extinction", "global_attractivity")]
    assert verdicts == [permanence, extinction, "undecided"]


def test_the_periodic_solution_is_the_published_cycle_and_keeps_the_persistence_bounds():
    model = model_of("zjs_fig2")
    cycle = periodic_solution(model, CASES["zjs_fig2"]["initial"]["state"], history="constant", tolerance=1e-4)
    assert cycle["I_R"].agg(["min", "max"]).tolist() == pytest.approx([1.547, 1.614], abs=1e-3)
    assert cycle["I_H"].agg(["min", "max"]).tolist() == pytest.approx([9.096, 9.148], abs=1e-3)
    assert cycle["time"].iloc[[0, -1]].tolist() == [0, 2 * np.pi]
    found = theorems(model)
    for name in ("lower_bounds", "permanence"):
        assert all(0 < bound < cycle.eval(total).min() for total, bound in found[name].values.items())
    assert all(cycle.eval(total).max() < bound for total, bound in found["upper_bounds"].values.items())


def test_a_run_that_keeps_drifting_has_no_periodic_solution():
    model = model_of("sveir_ode_below").replace(d=1e-7)
    with pytest.raises(SolverError, match="does not repeat"):
        periodic_solution(model, CASES["sveir_ode_below"]["initial"]["state"], period=0.1)


def test_recovery_leaves_the_endemic_state_undecided():
    found = theorems(model_of("xz_oscillating"))
    assert found["endemic_attractivity"].hypotheses == {"R0 > 1": True, "gamma1 = 0": False, "d1 > 0": True}
    assert found["lower_bounds"].values == pytest.approx({"S1": 1e-4 / 9.0001, "S2": 0.07 / 0.085})
    assert theorems(WPK)["endemic_attractivity"].applies
    assert not theorems(WPK.replace(m=Periodic(2, 1)))["endemic_attractivity"].applies


def test_the_critical_vaccination_rate_can_be_zero_or_infinite():
    model = model_of("sveir_above")
    assert thresholds(model.replace(beta=0.0003))["alpha_critical"] == 0
    assert thresholds(model.replace(beta1=0.001, gamma1=0.001))["alpha_critical"] == np.inf


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (model_of("rxb_above"), "no published Lyapunov functional"),
        (model_of("zjs_fig1"), "Give other="),
        (WPK.replace(m=Periodic(2, 1)), "m varies"),
    ],
)
def test_a_functional_that_does_not_exist_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        lyapunov(model, dict.fromkeys(model.states, 0.1), [0, 1])
