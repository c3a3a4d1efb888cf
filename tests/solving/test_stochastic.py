"""Whole infections, against SciPy's distributions, a branching process and the deterministic step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmal._compiling import jit
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.models.transmission import SurveillanceModel
from jaxmal.solving.positive import stepping
from jaxmal.solving.stochastic import binomial, draw_initial_state, poisson, simulate_stochastic

DYNAMICS = Dynamics(SurveillanceModel, (("immunity", None),), 8, ("fixed", "fixed"), (("L1", 9), ("L2", 5)), 3)
VALUES = {"a": 0.3, "e1": 0.5, "e2": 0.2, "d1": 1e-9, "d2": 0.12, "tau1": 22.0, "tau2": 10.0, "importation": 0.0}
VALUES |= {"gamma1": 1 / 40, "gamma_treated": 0.1, "treated": 0.0}
VALUES |= {"relapse": 0.0, "hypnozoite_loss": 1 / 100, "radical_cure": 0.5}
RELAPSING = VALUES | {"relapse": 1 / 50, "treated": 0.3}
RUNS, STEPS, PEOPLE = 1500, 288, 1e7
LEVELS = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize(
    ("trials", "chance"), [(0, 0.3), (1, 0.5), (7, 1.0), (9, 0.8), (1e6, 5e-6), (40, 0.2), (1e4, 0.7)]
)
def test_binomial_counts_have_the_right_distribution(trials, chance):
    drawn = np.asarray(binomial(LEVELS, float(trials), chance))
    values, counts = np.unique(drawn, return_counts=True)
    assert np.abs(counts.cumsum() / len(drawn) - stats.binom.cdf(values, trials, chance)).max() < 0.002
    assert np.asarray(poisson(LEVELS, trials * chance)).mean() == pytest.approx(trials * chance, rel=1e-3)


@jit
def runs(values, density, force, imported, seeded):
    """From the steady state and `seeded` more infectious people: the runs' ends and cases, and the mean's episodes."""
    kinetics = DYNAMICS.kinetics(values, 0.0)[0]
    first, inputs = (
        stepping.steady_state(kinetics, force, imported),
        stepping.StepInputs(imported=jnp.full(STEPS, imported)),
    )

    def one(key):
        starting, going = jax.random.split(key)
        whole = draw_initial_state(
            starting, kinetics, first, PEOPLE, density[-1], jnp.full(1, imported / (force + imported + 1e-99))
        )
        whole = whole._replace(people=whole.people | {"I1": whole.people["I1"] + seeded})
        return simulate_stochastic(going, kinetics, whole, PEOPLE, (density, inputs), 0.5, STEPS)

    mean = stepping.integrate_positive(kinetics, first, density, inputs)[0].episodes
    return *jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS)), mean


@pytest.mark.parametrize(("values", "density"), [(VALUES, 4.0), (RELAPSING, 4.0), (RELAPSING, 0.2)])
def test_one_infection_dies_out_as_often_as_a_branching_process(values, density):
    infecting, bites = density * 0.3 * 0.2 * np.exp(-1.2), 0.3 * 0.5 / 0.12
    r, loss, f, treated = (values[name] for name in ("gamma1", "hypnozoite_loss", "relapse", "treated"))
    attack = liver = untreated = 0.0
    for _ in range(5000):  # the chance that all ends, from each state
        lasting = infecting * (1 - 1 / (1 + bites * (1 - attack)))
        liver = (f * attack + loss) / (f + loss)
        untreated = (r * liver + loss * r / (r + lasting)) / (r + loss + lasting)
        attack = (1 - treated) * untreated + treated * 0.1 / (0.1 + lasting) * (0.5 + 0.5 * liver)
    if not f:
        assert untreated == pytest.approx((1 + bites) / (bites * (1 + infecting / r)))
    end = runs(values, np.full(STEPS, density), 0.0, 0.0, 1.0)[0]
    ended = np.mean(sum(end.people[name] for name in ("I1", "T1", "B1")) + end.biting == 0)
    assert ended == pytest.approx(untreated, abs=3 * np.sqrt(0.25 / RUNS) if untreated < 0.99 else 0.005)


def test_the_mean_of_the_runs_is_the_deterministic_model():
    """With a season, relapses and imports, which are no local cases."""
    season = 0.3 * np.exp(np.cos(2 * np.pi * (np.arange(STEPS) // 8) / 12))
    _, cases, episodes = runs(RELAPSING, season, 2e-8, 2e-8, 0.0)
    bitten, relapsed, _ = np.asarray(episodes).T
    latency = 22 / DYNAMICS.step
    edges = np.array([96, 192, 288])
    local = np.interp(edges - latency, np.arange(STEPS + 1), bitten) + relapsed[edges]
    found = np.asarray(cases).reshape(RUNS, 3, 96).sum(axis=2).mean(axis=0)
    assert found[1:] == pytest.approx(0.5 * PEOPLE * np.diff(local), rel=0.03)
    assert np.all(np.asarray(cases) % 1 == 0)
