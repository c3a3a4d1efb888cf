"""Sequential Monte Carlo, against posteriors that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from jaxmal import SolverError
from jaxmal.posterior import smc


def test_it_finds_a_narrow_correlated_normal_far_in_the_prior_among_many_unknowns():
    design = np.zeros((3, 20))
    design[:, :3] = [[10, 10, 0], [0, 5, -5], [0, 0, 2]]
    observed = design[:, :3] @ [2.5, 1.0, -2.0]
    covariance = np.linalg.inv(np.eye(20) + design.T @ design)
    mean = covariance @ design.T @ observed

    found = smc.sample(
        lambda rows: -np.sum((rows @ design.T - observed) ** 2, axis=1) / 2, 20, 512, 250, np.random.default_rng(0)
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance), (found.positions - mean).T)
    assert found.effective_draws >= 250
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(found.effective_draws)
    assert white.std(axis=1) == pytest.approx(1, abs=0.2)


def test_impossible_draws_are_left_out_even_where_they_are_most():
    found = smc.sample(lambda rows: np.where(rows[:, 0] > 1, 0.0, np.nan), 2, 512, 250, np.random.default_rng(0))
    assert found.effective_draws >= 250
    assert stats.kstest(found.positions[:, 0], stats.truncnorm(1, np.inf).cdf).statistic < 0.1
    with pytest.raises(SolverError, match="no draw"):
        smc.sample(lambda rows: np.full(len(rows), -np.inf), 2, 512, 250, np.random.default_rng(0))


def test_copies_of_a_particle_count_once():
    rng = np.random.default_rng(0)
    ancestors = np.repeat(np.arange(100), 5)
    assert smc.effective_size(rng.standard_normal((100, 3))[ancestors], ancestors) == pytest.approx(100)
    assert smc.effective_size(rng.standard_normal((500, 3)), ancestors) > 350
