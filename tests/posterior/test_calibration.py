"""The centre that the sampler is built about, on a funnel whose mode lies far outside its bulk."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmal import Prior
from jaxmal.posterior.calibration import calibrate
from jaxmal.posterior.priors import ParameterSpace
from jaxmal.posterior.problem import CountLikelihood, Prediction, Problem, SurveyLikelihood
from jaxmal.posterior.sampling import potentials_and_gradients

LATENTS, PULL = 200, 0.03


class Funnel(Problem):
    """With no counts x is standard normal, and scales standard normal anomalies by exp(PULL x).

    The density is highest at x = -PULL * LATENTS, six standard deviations out.
    """

    def predict(self, position):
        x, anomalies = position[0], position[1:] * jnp.exp(-PULL * position[0])
        prediction = Prediction(jnp.zeros(1), jnp.zeros(0), anomalies, position[:1], -PULL * LATENTS * x)
        return prediction, x < 10, {"x": x}


@pytest.fixture(scope="module")
def problem():
    scales = {"anomaly_sd": 1, "anomaly_ar": 0, "noise": 1}
    scales = ParameterSpace({name: Prior("fixed", value=value) for name, value in scales.items()})
    parameters = ParameterSpace({"x": Prior("normal", mean=0, sd=1)})
    return Funnel(
        parameters, scales, CountLikelihood(np.array([np.nan])), SurveyLikelihood(None), np.ones(LATENTS, bool)
    )


def test_the_centre_is_that_of_the_bulk_and_not_the_mode(problem):
    found = calibrate(problem, [np.zeros(1 + LATENTS)])
    assert found.converged and abs(found.linearisation.position[0]) < 1


def test_the_potential_and_gradient_of_each_row_are_exact(problem):
    rows = np.random.default_rng(0).standard_normal((60, 1 + LATENTS))
    rows[30, 0] = 11
    values, gradients, _ = potentials_and_gradients(problem, rows, np.zeros((60, 0)))
    assert values[30] == np.inf

    rows, values, gradients = (np.delete(each, 30, axis=0) for each in (rows, values, gradients))
    x, latents, widths = rows[:, 0], rows[:, 1:], np.exp(PULL * rows[:, :1])
    exact = -stats.norm.logpdf(x) - stats.norm.logpdf(latents, scale=widths).sum(axis=1)
    np.testing.assert_allclose(values - values[0], exact - exact[0], atol=1e-9)
    np.testing.assert_allclose(gradients[:, 0], x + PULL * (1 - (latents / widths) ** 2).sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(gradients[:, 1:], latents / widths**2, atol=1e-9)


class Cliff(Problem):
    """x is standard normal up to 0.5, where its density falls away."""

    def predict(self, position):
        x = position[0]
        prediction = Prediction(jnp.zeros(1), jnp.zeros(0), position[1:], position[:1], -1e3 * jnp.maximum(x - 0.5, 0))
        return prediction, jnp.array(True), {"x": x}


def test_a_draw_over_a_cliff_does_not_push_the_centre_away(problem):
    cliff = Cliff(problem.parameters, problem.scales, problem.counts, problem.evidence, np.ones(4, bool))
    assert abs(calibrate(cliff, [np.zeros(5)]).linearisation.position[0]) < 0.1


class Unsolvable(Problem):
    """The mode is at x = 1, and the model fails beyond 1.5, where the first step ends."""

    def predict(self, position):
        x = position[0]
        prediction = Prediction(jnp.zeros(1), jnp.zeros(0), jnp.zeros(0), position, x - 2 * (x - 1) ** 2)
        return prediction, x < 1.5, {"x": x}


def test_a_step_to_where_the_model_fails_is_shortened(problem):
    unsolvable = Unsolvable(problem.parameters, problem.scales, problem.counts, problem.evidence, np.zeros(0, bool))
    found = calibrate(unsolvable, [np.zeros(1)])
    assert found.converged and found.linearisation.position[0] == pytest.approx(1, abs=0.02)
