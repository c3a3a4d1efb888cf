"""The fast method, on posteriors far from normal whose answers are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmal import Prior
from jaxmal.posterior import estimation
from jaxmal.posterior.diagnostics import Convergence
from jaxmal.posterior.options import SamplerOptions
from jaxmal.posterior.priors import ParameterSpace
from jaxmal.posterior.problem import CountLikelihood, Prediction, Problem, SurveyLikelihood

CASES, MONTHS, SPREAD, NOISE = np.array([900.0, 1500.0, 2400.0, 1100.0]), 12, 0.7, 0.05


class Sums(Problem):
    """Each month has 100 cases times a log-normal anomaly."""

    def predict(self, position):
        solved, rest = position[:1], position[1:]
        expected = 100 * jnp.exp(rest).reshape(-1, MONTHS).sum(axis=1)
        return (
            Prediction(jnp.log(expected), jnp.zeros(0), rest, solved),
            jnp.array(True),
            {"expected": expected, "x": solved[0]},
        )


@pytest.fixture(scope="module")
def problem():
    scales = {"anomaly_sd": SPREAD, "anomaly_ar": 0, "noise": NOISE}
    scales = ParameterSpace({name: Prior("fixed", value=value) for name, value in scales.items()})
    parameters = ParameterSpace({"x": Prior("normal", mean=0, sd=1)})
    return Sums(parameters, scales, CountLikelihood(CASES), SurveyLikelihood(None), np.ones(MONTHS * len(CASES), bool))


def fast(problem, draws=250, chains=4, **options):
    sampler = SamplerOptions(draws=draws, chains=chains)
    starts = [np.zeros(1 + problem.active.size)]
    return estimation.estimate(problem, starts, "fast", sampler, np.random.default_rng(0), **options)


def test_the_sums_match_importance_sampling_from_the_prior(problem):
    sums = 100 * np.random.default_rng(1).lognormal(0, SPREAD, (200_000, MONTHS)).sum(axis=1)
    found, levels = fast(problem), [0.05, 0.5, 0.95]
    for count, draws in zip(CASES, found.draws["expected"][0].T, strict=True):
        weights = stats.nbinom.pmf(count, NOISE**-2, 1 / (1 + sums * NOISE**2))
        exact = np.quantile(sums, levels, weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(np.quantile(draws, levels), exact, rtol=0.03)
    assert not found.verdict.problems


def test_chains_that_cannot_move_are_not_called_converged(problem, monkeypatch):
    monkeypatch.setattr("jaxmal.posterior.sampling._MAX_STEP_SIZE", 0.002)
    monkeypatch.setattr("jaxmal.posterior.sampling._INITIAL_STEP_SIZE", 0.002)
    monkeypatch.setattr(estimation, "UNDER_HALF_ORBIT", estimation.QUARTER_ORBIT)
    assert "the chains disagree on x" in fast(problem).verdict.problems[0]


def test_a_second_try_of_short_paths_is_thinned_to_the_draws_asked_for(problem, monkeypatch):
    counts, draw = [], estimation.Chains.draw
    verdicts = iter([Convergence({}, {}, ["the chains disagree"]), Convergence({}, {}, [])])
    monkeypatch.setattr(estimation, "diagnose_draws", lambda *_: next(verdicts))
    monkeypatch.setattr(estimation.Chains, "steps_per_draw", lambda _: 7)
    monkeypatch.setattr(estimation.Chains, "draw", lambda *given: counts.append(given[1]) or draw(*given))
    found = fast(problem)
    assert [count for count in counts if count >= 100] == [250, 750]
    assert found.draws["x"].shape == (1, 1000) and found.draws["x"].std() == pytest.approx(1, abs=0.15)


class Rate(Problem):
    """One Poisson count, whose rate has a gamma prior and so a gamma posterior."""

    def predict(self, position):
        solved, rest = position[:1], position[1:]
        rate = self.parameters.values(solved)["rate"]
        return Prediction(jnp.log(rate)[None], jnp.zeros(0), rest, solved), jnp.array(True), {"rate": rate}


def rate(shape, count):
    parameters, scales = {"rate": Prior("gamma", shape=shape, rate=1)}, {"noise": Prior("fixed", value=1e-4)}
    return Rate(
        ParameterSpace(parameters),
        ParameterSpace(scales),
        CountLikelihood(np.array([count])),
        SurveyLikelihood(None),
        np.zeros(0, bool),
    )


def test_importance_sampling_moves_a_small_problem_from_the_mode_to_the_mean():
    found = fast(rate(2, 4.0), draws=2500)
    assert not found.verdict.problems and found.account["pareto_k"] < 0.7
    assert np.log(found.draws["rate"]).mean() == pytest.approx(special.digamma(6) - np.log(2), abs=0.02)
    assert np.log(6) - special.digamma(6) > 0.08  # by which the mode is off


class Spike(Problem):
    """Most of the posterior lies in shoulders that its mode does not show."""

    def predict(self, position):
        solved, rest = position[:1], position[1:]
        log_expected = jnp.log(1e3) + 0.1 * jnp.tanh(10 * solved)
        return Prediction(log_expected, jnp.zeros(0), rest, solved), jnp.array(True), {"x": solved[0]}


def test_nuts_takes_over_where_the_pareto_diagnostic_fails():
    parameters, scales = (
        ParameterSpace({"x": Prior("normal", mean=0, sd=1)}),
        ParameterSpace({"noise": Prior("fixed", value=0.04)}),
    )
    spike = Spike(parameters, scales, CountLikelihood(np.array([1e3])), SurveyLikelihood(None), np.zeros(0, bool))
    found = fast(spike, draws=2500)
    assert found.method == "fast" and found.account["pareto_k"] > 0.7 and "Pareto k" in found.verdict.problems[0]

    found = fast(spike, draws=2500, falls_back=True)
    assert found.method == "nuts" and "Pareto k" in found.account["nuts_took_over"]
    x = np.linspace(-6, 6, 20_001)
    weights = stats.norm.pdf(x) * stats.nbinom.pmf(1000, 625, 1 / (1 + 1e3 * np.exp(0.1 * np.tanh(10 * x)) / 625))
    assert found.draws["x"].std() == pytest.approx(np.sqrt(np.average(x**2, weights=weights)), rel=0.2)


def test_a_sound_fast_fit_stands_unless_there_is_a_doubt():
    assert fast(rate(2, 4.0), draws=2500, falls_back=True).method == "fast"
    found = fast(rate(2, 4.0), falls_back=True, doubt=lambda _: "a second mode")
    assert found.method == "nuts" and found.account == {"nuts_took_over": "a second mode"}
