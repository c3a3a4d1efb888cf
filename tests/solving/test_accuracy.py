import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from solving.toys import CASES, MALARIA, RATES, SEEDED, Feedback, Pipe, entered, error, feedback_solution, states_of

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal.latencies.base import Mixture
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Erlang, Gamma
from jaxmal.latencies.skewed import LogNormal, Weibull
from jaxmal.models.base import Model
from jaxmal.models.model_file import load_model
from jaxmal.solving.simulation import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")

EIGHT_DAYS = np.array([0.3, 1, 5, 11, 20, 33.3, 47, 60])
NOTHING = {"emerged": 0.0}


@pytest.mark.parametrize("history", ["empty", "constant"])
@pytest.mark.parametrize("tau", [0.0, 1e-7, 0.013, 0.4, 10.0, 10.3, 59.9, 500.0])
def test_any_fixed_latency_at_and_beside_its_end(tau, history):
    near = min(max(tau, 0.01), 59.9)
    times = np.sort([0, 7, 30, 45, 60, near - 1e-3, near, near + 1e-3])
    run = simulate(Feedback(0.05, Fixed(tau)), {"y": 1.0}, times, history=history)
    assert error(run, {"y": feedback_solution(0.05, tau, times, history)[0]}) < 1e-6


@pytest.mark.parametrize(
    ("latency", "law"),
    [
        (Gamma(0.3, 0.05), stats.gamma(0.3, scale=20)),
        (Gamma(2.5, 400.0), stats.gamma(2.5, scale=1 / 400)),
        (Gamma(900.0, 75.0), stats.gamma(900, scale=1 / 75)),
        (Weibull(0.7, 8.0), stats.weibull_min(0.7, scale=8)),
        (Uniform(0.0, 0.2), stats.uniform(0, 0.2)),
        (Uniform(3.3, 90.0), stats.uniform(3.3, 86.7)),
    ],
    ids=lambda value: repr(value) if isinstance(value, eqx.Module) else "",
)
def test_spread_latencies_match_quadrature(latency, law):
    def emerged(t):
        survivors = lambda q: np.exp(-0.05 * law.ppf(q)) * entered(t - law.ppf(q))  # noqa: E731
        return integrate.tanhsinh(survivors, 0, min(law.cdf(t), 1 - 1e-14), atol=1e-10).integral

    assert error(simulate(Pipe(latency), NOTHING, EIGHT_DAYS), {"emerged": [*map(emerged, EIGHT_DAYS)]}) < 1e-6


def test_a_steady_past_gives_a_steady_outflow_through_a_mixture_with_a_heavy_tail():
    latency = Mixture([Fixed(2.5), Erlang(3, 0.2), LogNormal(3.0, 1.5)], [0.2, 0.3, 0.5])
    run = simulate(Feedback(0.0, latency), {"y": 2.0}, EIGHT_DAYS, history="constant", step=1.0)
    np.testing.assert_allclose(run.outflow["wait"], 2 * EIGHT_DAYS, rtol=1e-8)
    np.testing.assert_allclose(run.inflow["wait"], 2 * EIGHT_DAYS, rtol=1e-12)


@pytest.mark.parametrize(("tau", "order"), [(8.0, 4), (8.0 + 1 / 3, 3)], ids=["on the grid", "off the grid"])
def test_order_of_convergence(tau, order):
    times, steps = np.array([16.0, 32, 48, 64]), [1.0, 0.25]
    exact = {"y": feedback_solution(0.1, tau, times, "empty")[0]}
    errors = [error(simulate(Feedback(0.1, Fixed(tau)), {"y": 1.0}, times, step=step), exact) for step in steps]
    assert np.log(errors[0] / errors[1]) / np.log(4) > order - 0.2


def test_outputs_closer_than_the_step_do_not_hide_its_error():
    class Decay(Model):
        states = ("y",)

        def field(self, t, y, outflow):
            return {"y": -8 * y["y"]}

    times = np.linspace(0, 20, 401)
    assert error(simulate(Decay(), {"y": 1.0}, times), {"y": np.exp(-8 * times)}) < 1e-6


class Nets(eqx.Module):
    """A death rate that jumps."""

    jumps: np.ndarray

    def __call__(self, t):
        return jnp.where(t < self.jumps, 0.05, 0.2)


def test_a_death_rate_that_jumps_acts_on_those_already_waiting():
    def survivors(s):
        under_nets = np.clip(s + 9.4 - 20.3, 0, 9.4)
        return (1 + 0.5 * np.cos(s / 3)) * np.exp(-0.05 * 9.4 - 0.15 * under_nets)

    exact = [integrate.quad(survivors, 0, max(t - 9.4, 0), points=[10.9, 20.3])[0] for t in EIGHT_DAYS]
    run = simulate(Pipe(Fixed(9.4), Nets(np.array(20.3))), NOTHING, EIGHT_DAYS)
    assert error(run, {"emerged": exact}) < 1e-6


def test_a_short_history_gives_what_a_long_one_does_at_every_lag():
    def emerged(tau, reach):
        model = Pipe(Fixed(tau, reach=reach), Nets(np.array(20.3)))
        return simulate(model, NOTHING, EIGHT_DAYS, history="constant", step=2.0)["emerged"]

    for tau in (0.7, 2.0, 3.1, 5.5, 7.9):
        np.testing.assert_allclose(emerged(tau, 7.9), emerged(tau, 40), rtol=1e-12)


@pytest.mark.parametrize("name", ["xz_fixed_above", "xz_erlang_above"])
def test_a_run_continued_from_its_end_is_the_whole_run(name):
    given = load_model(CASES[name])
    first = simulate(given.model, given.initial, np.linspace(1, 17.3, 8))
    later = np.array([20, 20, 20, 20, 40, 80, 150, 300])
    second = simulate(given.model, first.end.state, later, history=first.end)
    rows = np.searchsorted(given.times, later)
    assert error(second, {k: v[rows] for k, v in states_of(CASES[name]).items()}) < 1e-6


def endemic_state(m):
    a, e1, e2, d1, d2, gamma1, _ = RATES.values()
    q1, q2 = np.exp(-12 * d1), np.exp(-9 * d2)
    R0 = a * a * e1 * e2 * m * q1 * q2 / ((d1 + gamma1) * d2)
    latent_per_infectious = (d1 + gamma1) * (1 / q1 - 1) / d1
    I1 = (R0 - 1) / (R0 * (1 + latent_per_infectious) + a * e2 / d2)
    S2, L1 = d2 / (d2 + a * e2 * I1), latent_per_infectious * I1
    return R0, {"S1": 1 - L1 - I1, "L1": L1, "I1": I1, "S2": S2, "L2": (1 - S2) * (1 - q2), "I2": (1 - S2) * q2}


@pytest.mark.parametrize("R0", [1.01, 2, 100])
def test_an_equilibrium_stays_flat_for_twenty_years(R0):
    m = R0 / endemic_state(1.0)[0]
    state = endemic_state(m)[1]
    run = simulate(MALARIA.replace(m=m), state, np.linspace(0, 7305, 8), history="constant")
    assert error(run, {name: np.full(8, value) for name, value in state.items()}) < 1e-9


def test_those_latent_at_the_start_all_leave():
    state = endemic_state(3.0)[1]
    state["L1"] /= 60  # a sixtieth of the mosquitoes have made a sixtieth of the infections
    run = simulate(MALARIA.replace(m=0.05), state, np.linspace(10, 1500, 8), history="constant")
    infected = np.array([run[name] for name in ("L1", "I1", "L2", "I2")])
    assert infected.min() > -1e-9 and infected[:, -1].max() < 1e-9


def test_a_latent_state_that_disagrees_with_the_past_is_reported():
    with pytest.raises(InputError, match="L1 starts at 0.01, but the past is empty"):
        simulate(MALARIA, SEEDED | {"S1": 0.97, "L1": 0.01}, EIGHT_DAYS)
    with pytest.warns(JaxmalWarning, match="falls below zero"):
        simulate(MALARIA.replace(m=0.1), SEEDED, EIGHT_DAYS, history="constant")


def test_random_rates_and_latencies_keep_each_population_whole_and_positive():
    rng = np.random.default_rng(0)
    for _ in range(12):
        rates = {name: min(value * rng.uniform(0.3, 3), 1.0 if name[0] == "e" else 9) for name, value in RATES.items()}
        model = MALARIA.replace(**rates, tau1=10 ** rng.uniform(-2, 2.5), tau2=10 ** rng.uniform(-2, 1.5))
        states = np.array(list(simulate(model, SEEDED, 5 * EIGHT_DAYS).states.values()))
        np.testing.assert_allclose(states.reshape(2, 3, -1).sum(1), 1, atol=1e-11)
        assert states.min() > -1e-8
