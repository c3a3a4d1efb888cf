"""Pareto smoothing, against ArviZ's and a tail of known shape."""

import importlib

import numpy as np
import pytest
from scipy import special, stats

from jaxmal.posterior.diagnostics import load_arviz
from jaxmal.posterior.importance import pareto_smoothed


def by_arviz(log_weights):
    if load_arviz().__version__.startswith("0."):
        return load_arviz().psislw(log_weights.copy())
    return importlib.import_module("arviz_stats.base").array_stats.psislw(-log_weights)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("count", [30, 100, 400, 2500])  # at others its generations round the tail differently
@pytest.mark.parametrize("spread", [0.1, 1, 4])
def test_weights_and_shape_are_arvizs(count, spread):
    logs = np.random.default_rng(count).normal(-500, spread, count)
    (ours, shape), (theirs, k) = pareto_smoothed(logs), by_arviz(logs)
    assert shape == pytest.approx(float(k), abs=1e-6)
    np.testing.assert_allclose(ours, theirs - special.logsumexp(theirs), atol=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_recovered(shape):
    logs = np.log(stats.genpareto.rvs(shape, size=400_000, random_state=0))
    assert pareto_smoothed(logs)[1] == pytest.approx(shape, abs=0.1)


def test_equal_weights_are_sound_and_too_few_are_not():
    assert pareto_smoothed(np.zeros(100))[1] == 0
    assert pareto_smoothed(np.arange(10.0))[1] == np.inf
