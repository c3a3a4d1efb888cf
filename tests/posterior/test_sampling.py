"""The sampler's integrator, and what it takes from NumPyro."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxmal import Prior
from jaxmal.posterior.draws import apply_transport
from jaxmal.posterior.forward import linearise
from jaxmal.posterior.priors import ParameterSpace
from jaxmal.posterior.problem import CountLikelihood, Prediction, Problem, SurveyLikelihood
from jaxmal.posterior.sampling import UNDER_HALF_ORBIT, Chains, _split_step
from jaxmal.posterior.transport import Transport


def travelled(quartic, angle, steps, place, momentum):
    def potential(x):
        return jnp.sum(x**2 / 2 + quartic * x**4 / 4)

    state = jnp.array(place), jnp.array(momentum), potential(place), place + quartic * place**3
    for _ in range(steps):
        state = _split_step(potential, angle, None, state)
    return np.array(state[:2])


def test_a_step_is_reversible_exact_for_a_normal_and_otherwise_of_second_order():
    start = np.random.default_rng(0).normal(size=(2, 3))
    np.testing.assert_allclose(travelled(0.0, np.pi / 2, 1, *start), [start[1], -start[0]], atol=1e-12)
    np.testing.assert_allclose(travelled(0.3, -0.4, 3, *travelled(0.3, 0.4, 3, *start)), start, atol=1e-12)
    exact = integrate.solve_ivp(
        lambda _, y: np.append(y[3:], -y[:3] - 0.3 * y[:3] ** 3), (0, 1), start.ravel(), rtol=1e-10, atol=1e-12
    ).y[:, -1]
    coarse, fine = (np.abs(travelled(0.3, 1 / steps, steps, *start).ravel() - exact).max() for steps in (5, 10))
    assert coarse / fine == pytest.approx(4, rel=0.1)


class Correlated(Problem):
    """The sum of x and y is standard normal, and so is ten times their difference."""

    def predict(self, position):
        x, y = position
        prediction = Prediction(jnp.zeros(1), jnp.zeros(0), jnp.zeros(0), jnp.stack([x + y, 10 * (x - y)]))
        return prediction, jnp.array(True), {}


def test_numpyros_tree_and_adaptation_sample_a_normal_that_the_map_does_not_whiten():
    """`hmc_util` is not NumPyro's public interface, so a release may change it."""
    parameters = ParameterSpace(dict.fromkeys("xy", Prior("normal", mean=0, sd=1)))
    scales = ParameterSpace({"noise": Prior("fixed", value=1)})
    problem = Correlated(parameters, scales, CountLikelihood(np.array([np.nan])), SurveyLikelihood(), np.zeros(0, bool))
    transport = Transport.about(problem, linearise(problem, np.zeros(2)), np.zeros(0), np.zeros((0, 0)))
    transport.widths[:] = [0.05, 3.0]
    chains = Chains(problem, transport, np.zeros((2, 2)), np.random.default_rng(0), 0.8, UNDER_HALF_ORBIT)
    chains.warm_up(300, lambda count: None)
    drawn = chains.draw(1000, lambda count: None)
    x, y = np.concatenate(apply_transport(problem, transport, drawn["coordinates"])[0]).T
    np.testing.assert_allclose(np.cov(x + y, 10 * (x - y)), np.eye(2), atol=0.15)
    assert drawn["n_steps"].mean() < 8 and not drawn["diverging"].any()
