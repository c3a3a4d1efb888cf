"""That ArviZ is called with the right conventions, against answers that are known independently."""

import numpy as np
import pytest
from scipy import signal, special, stats

from jaxmal.posterior.diagnostics import pareto_smoothed, rhat_and_ess


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_ess_of_an_autoregression_is_its_closed_form(correlation):
    draws = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 50_000)))
    rhat, ess = rhat_and_ess(draws)
    assert rhat == pytest.approx(1, abs=0.005)
    assert ess == pytest.approx(draws.size * (1 - correlation) / (1 + correlation), rel=0.1)


def test_rhat_sees_a_chain_that_is_wider_or_drifts_or_never_moves():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    assert rhat_and_ess(draws * [[3], [1], [1], [1]])[0] > 1.1
    assert rhat_and_ess(draws + np.linspace(0, 3, 500))[0] > 1.1
    assert rhat_and_ess(draws * [[0], [1], [1], [1]]) == (np.inf, 0)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_recovered(shape):
    logs = np.log(stats.genpareto.rvs(shape, size=400_000, random_state=0))
    assert pareto_smoothed(logs)[1] == pytest.approx(shape, abs=0.1)


@pytest.mark.parametrize(("count", "relative_ess", "tail"), [(200, 1, 40), (10_000, 1, 300), (10_000, 0.25, 600)])
def test_the_largest_weights_are_smoothed_as_by_maximum_likelihood(count, relative_ess, tail):
    """The tail is a fifth of the draws, or 3 sqrt(count / relative_ess) if that is less."""
    logs = np.sort(np.random.default_rng(0).normal(0, 2, count))
    smoothed, k = pareto_smoothed(logs - 500, relative_ess)
    assert special.logsumexp(smoothed) == pytest.approx(0)
    change = smoothed - logs - (smoothed[0] - logs[0])
    assert np.flatnonzero(np.abs(change) > 1e-9)[0] == count - tail

    shape, _, _ = stats.genpareto.fit(np.exp(logs[-tail:]) - np.exp(logs[-tail - 1]), floc=0)
    with_prior = (tail * shape + 10 * 0.5) / (tail + 10)
    assert k == pytest.approx(with_prior, abs=5 / tail)  # ArviZ's estimator is Bayesian


def test_equal_weights_are_sound():
    assert pareto_smoothed(np.zeros(100))[1] == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "logs",
    [np.arange(10.0), np.repeat([0.0, 1.0], 50), np.append(np.zeros(98), [1, 2]), -1000 * np.arange(100.0)],
    ids=["too few", "all tied", "mostly tied", "underflowing"],
)
def test_a_tail_that_cannot_be_fitted_is_left_alone_and_called_unsound(logs):
    smoothed, k = pareto_smoothed(logs)
    assert k == np.inf
    np.testing.assert_allclose(smoothed, logs - special.logsumexp(logs))
