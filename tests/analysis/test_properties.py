import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis.cases import model_of, shuffled
from analysis.closed_forms import exact, with_R0
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from jaxmal._errors import InputError
from jaxmal.analysis.critical import critical_value
from jaxmal.analysis.equilibria import endemic_equilibria, endemic_equilibrium
from jaxmal.analysis.reproduction import R0
from jaxmal.analysis.stability import is_stable, leading_root
from jaxmal.analysis.summary import analyse
from jaxmal.drivers.coefficients import Interpolated, Periodic
from jaxmal.latencies.gamma import Gamma
from jaxmal.latencies.skewed import Weibull

FORMS = [
    "rm_above",
    "rxb_above",
    "xz_fixed_above",
    "xz_oscillating",
    "xz_exponential_above",
    "xz_erlang_above",
    "wpk_below",
    "unscaled_above",
    "bias_ode_above",
    "bias_delay_above",
    "lou_zhao_above",
    "incubation_above",
    "sveir_above",
    "sveir_ode_above",
    "sveir_delay_above",
    "zjs_fig1",
    "wtz_above",
    "avian_above",
]
TARGETS = (0.01, 0.5, 1 - 1e-6, 1 + 1e-6, 1.001, 1.5, 10, 300)
STRETCHES = ((1e-4, 1e-2), (0.3, 3), (3, 10))


def rightmost_of_many_newton_searches(equation, model):
    channels = model.channels().values()
    wait = sum(channel.latency.mean for channel in channels) or 1.0
    edge = max([-np.inf, *(channel.latency.abscissa - channel.decay for channel in channels)])
    z = np.add.outer([0, -1 / wait, -0.01], 1j * np.append(np.linspace(1e-4, 60 / wait, 60), np.geomspace(1e-4, 3, 30)))
    with np.errstate(all="ignore"):
        for _ in range(50):
            h = 1e-7 * (abs(z) + 1e-4)
            step = equation(z) * 2 * h / (equation(z + h) - equation(z - h))
            z = z - step
        return np.max(z.real, where=(abs(step) < 1e-9 * abs(z)) & (z.real > edge), initial=-np.inf)


@pytest.mark.parametrize("form", FORMS)
def test_the_general_analysis_equals_the_closed_forms(form):
    rng = np.random.default_rng(1)
    for draw in range(len(TARGETS) * len(STRETCHES)):
        target = TARGETS[draw % len(TARGETS)]
        model = with_R0(shuffled(model_of(form), rng, stretch=STRETCHES[draw % len(STRETCHES)]), target)
        known, growth = exact(model), leading_root(model)
        assert R0(model) == pytest.approx(target, rel=1e-10)
        assert np.sign(growth) == np.sign(target - 1)
        assert known.gain(float(growth)) == pytest.approx(1, abs=1e-9)
        endemic = endemic_equilibrium(model)
        if target < 1 or known.endemic is None:
            assert endemic is None
            continue
        assert endemic == pytest.approx(known.endemic, rel=1e-8, abs=0)
        if known.at_endemic:
            root = complex(leading_root(model, "endemic"))
            assert abs(known.at_endemic(root)) < abs(known.at_endemic(root * (1 + 2e-6))) / 2
            assert rightmost_of_many_newton_searches(known.at_endemic, model) <= root.real + 1e-6 * abs(root)


def test_any_latency_has_its_R0_and_equilibrium():
    model = model_of("xz_fixed_above").replace(kernel1=Gamma(0.6, 0.05), kernel2=Weibull(0.7, 6))
    assert R0(model) == pytest.approx(exact(model).R0, rel=1e-10)
    assert endemic_equilibrium(model) == pytest.approx(exact(model).endemic, rel=1e-9)


def test_a_slow_turnover_is_not_taken_for_a_conserved_total():
    model = with_R0(model_of("xz_fixed_above").replace(d2=0.28, tau2=120), 1.5)
    assert endemic_equilibrium(model) == pytest.approx(exact(model).endemic, rel=1e-8, abs=0)


def test_without_deaths_the_endemic_state_is_the_limit_of_few_deaths():
    model = model_of("xz_fixed_above")
    assert endemic_equilibrium(model.replace(d1=0)) == pytest.approx(exact(model.replace(d1=1e-9)).endemic, rel=1e-6)
    assert is_stable(model.replace(d1=0), "endemic")


def test_a_bias_against_the_infectious_can_keep_infection_below_the_threshold():
    found = analyse(model_of("bias_ode_above").replace(beta=0.082, p=0.1, q=0.8))
    assert pytest.approx(0.9) == found.R0
    assert found.equilibria["endemic"]["I"] == pytest.approx(934.8, abs=0.05)
    assert found.stable == {"disease_free": True, "endemic": True}
    assert found.theorems["extinction"].verdict == "undecided"
    assert "although R0 is below 1" in str(found)
    assert [one["stable"] for one in found.to_dict()["endemic_states"]] == [True, False]


def biased_equilibria(p):
    """The zeros of one equation in the infectious humans, from the most to the fewest."""

    def growth(I):
        G = p.p * I / (p.p * I + p.q * (p.N - I))
        survival = np.exp(-p.eta * p.tau.mean) if hasattr(p, "tau") else 1.0
        return p.beta * (1 - G) * survival * p.M * p.kappa * G / (p.kappa * G + p.eta) / I - p.mu - p.delta

    grid = p.N / (1 + np.exp(np.linspace(-16, 16, 20001)))
    return [brentq(growth, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(np.sign(growth(grid))))]


@pytest.mark.parametrize("form", ["bias_ode_above", "bias_delay_above"])
def test_both_sides_of_a_fold_are_found(form):
    rng, counts = np.random.default_rng(2), set()
    for _ in range(30):
        sizes = {"N": 10 ** rng.uniform(2, 6), "M": 10 ** rng.uniform(2, 6), "mu": 10 ** rng.uniform(-5, -2)}
        model = shuffled(model_of(form), rng).replace(p=10 ** rng.uniform(-2, -0.7), q=1.0, **sizes)
        model = model.replace(beta=model.beta * rng.uniform(0.2, 1.1) / float(R0(model)))
        expected = biased_equilibria(model)
        assert [state["I"] for state in endemic_equilibria(model)] == pytest.approx(expected, rel=1e-7)
        counts.add(len(expected))
    assert counts == {0, 1, 2}


def test_two_equilibria_that_almost_meet_are_told_apart_and_none_is_not_claimed_beyond_them():
    model = model_of("bias_ode_above").replace(p=0.1, q=0.8)
    fold = brentq(lambda beta: len(biased_equilibria(model.replace(beta=beta))) - 0.5, 0.001, 0.082)
    near = model.replace(beta=fold * 1.0001)
    assert [state["I"] for state in endemic_equilibria(near)] == pytest.approx(biased_equilibria(near), rel=1e-7)
    assert "Endemic equilibrium: none found" in str(analyse(model.replace(beta=fold * 0.999)))
    assert "Endemic equilibrium: none\n" in str(analyse(model.replace(beta=0.001, p=0.8)))


def test_a_strain_that_persists_alone_has_an_equilibrium_too():
    model = model_of("avian_above")
    removal = model.mu + model.d2 + model.gamma
    model = model.replace(beta2=2 * removal * model.mu / model.lam)
    both, alone = endemic_equilibria(model)
    assert both["Y"] > 0 and both["H"] > 0
    assert (alone["Y"], alone["S"]) == pytest.approx((0, removal / model.beta2), rel=1e-9)


def test_critical_values_equal_the_closed_forms():
    model = model_of("xz_fixed_above")
    number = exact(model).R0
    expected = {"m": 3 / number, "a": 0.3 / number**0.5, "tau2": 9 + np.log(number) / 0.1}
    assert {name: critical_value(model, name) for name in expected} == pytest.approx(expected, rel=1e-10)
    assert critical_value(model.replace(m=0.01), "e1") is None
    vaccine = model_of("sveir_above")
    assert critical_value(vaccine, "alpha") == pytest.approx(0.024298118490307857, rel=1e-10)
    assert critical_value(vaccine.replace(beta1=0.01), "alpha") is None


def test_roots_and_critical_values_have_derivatives():
    model = model_of("rm_above")

    def both(a):
        return jnp.array([leading_root(model.replace(a=a)), critical_value(model.replace(a=a), "M")])

    growth, critical = both(0.3)
    expected = [2 * 12 * 0.03 * 0.1 / 0.3 / (2 * growth + 0.13), -2 * critical / 0.3]
    assert np.asarray(jax.jvp(both, (0.3,), (1.0,))[1]) == pytest.approx(np.array(expected), rel=1e-9)


def test_a_compiled_batch_has_nan_where_there_is_no_endemic_state():
    model, sizes = model_of("rm_above"), np.array([100.0, 2000.0, -5.0])

    def member(M):
        changed = model.replace(M=M)
        root = leading_root(changed, "endemic").real
        return R0(changed), endemic_equilibrium(changed)["I1"], root, is_stable(changed, "endemic")

    found = np.array(jax.jit(jax.vmap(member))(sizes))
    expected = [[0.6, *[np.nan] * 3], [12, exact(model).endemic["I1"], -0.1296076791065749, 1], [np.nan] * 4]
    np.testing.assert_allclose(found.T, expected, rtol=1e-10)


def test_at_its_critical_value_a_strongly_seasonal_system_neither_grows_nor_fades():
    model = model_of("wtz_periodic").replace(**{"k.cos": 0.0, "alpha.sin": 0.08})
    scale = float(critical_value(model, "alpha")) / 0.08
    assert scale == pytest.approx(1 / float(R0(model)), rel=1e-8)

    def linearised(t, y):
        alpha, d = (0.08 + 0.08 * np.sin(2 * np.pi * t / 50)) * scale, 0.3 + 0.05 * np.sin(2 * np.pi * t / 50)
        return (np.array([[-d, alpha * 4], [0.02 * 15, -0.08]]) @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(linearised, (0, 50), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    assert max(abs(np.linalg.eigvals(monodromy.reshape(2, 2)))) == pytest.approx(1, abs=1e-6)


def test_what_is_not_defined_is_explained():
    model = model_of("xz_fixed_above")
    with pytest.raises(InputError, match=r"no equilibrium while a coefficient varies in time \(m\)"):
        endemic_equilibrium(model.replace(m=Periodic(3, 1)))
    with pytest.raises(InputError, match="no short common multiple"):
        R0(model.replace(m=Periodic(3, 1), a=Periodic(0.3, 0.1, period=100)))
    with pytest.raises(InputError, match="Did you mean 'endemic'"):
        leading_root(model, "endemc")
    assert "No period is known for m" in analyse(model.replace(m=Interpolated([0, 50], [1, 2]))).note
