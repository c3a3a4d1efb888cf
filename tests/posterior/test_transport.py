"""The sampler's change of variables, on a posterior that is a known curved ridge."""

import dataclasses
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmal import Prior
from jaxmal.posterior.calibration import calibrate
from jaxmal.posterior.estimation import _with_safe_origin, estimate
from jaxmal.posterior.forward import linearise
from jaxmal.posterior.options import SamplerOptions
from jaxmal.posterior.priors import ParameterSpace
from jaxmal.posterior.problem import CountLikelihood, Prediction, Problem, SurveyLikelihood
from jaxmal.posterior.refinement import _sparse_regression, refine, with_gradients
from jaxmal.posterior.sampling import QUARTER_ORBIT, Chains
from jaxmal.posterior.transport import ScaleMap, Transport

LATENTS = 6
WIDTH = 0.1


def ridge(x):
    return jnp.linspace(0.5, 1.5, LATENTS) * x**2


class Ridge(Problem):
    """With no counts, a standard normal x, and latents whose distances from `ridge(x)` are normal with sd WIDTH."""

    def predict(self, position):
        solved, rest = position[:1], position[1:]
        anomalies = rest - ridge(solved[0])
        quantities = {"x": solved[0], "anomaly": anomalies, "expected": jnp.ones(1)}
        return Prediction(jnp.zeros(1), jnp.zeros(0), anomalies, solved), jnp.array(True), quantities


@pytest.fixture(scope="module")
def problem():
    scales = {"anomaly_sd": Prior("fixed", value=WIDTH), "anomaly_ar": Prior("fixed", value=0)}
    scales["noise"] = Prior("lognormal", median=0.2, sd=0.5)
    parameters = ParameterSpace({"x": Prior("normal", mean=0, sd=1)})
    return Ridge(
        parameters,
        ParameterSpace(scales),
        CountLikelihood(np.array([np.nan])),
        SurveyLikelihood(None),
        np.ones(LATENTS, bool),
    )


@pytest.fixture(scope="module")
def points(problem):
    """Exact draws."""
    normal = np.random.default_rng(0).standard_normal((600, LATENTS + 2))
    positions = np.hstack([normal[:, :1], ridge(normal[:, :1]) + WIDTH * normal[:, 2:]])
    return with_gradients(problem, positions[None], normal[None, :, 1:2])


@pytest.fixture(scope="module")
def learned(problem, points):
    return refine(problem, [points], 3)


def test_the_stated_jacobian_is_the_true_one_up_to_a_constant(problem, learned):
    transport = learned[0]
    assert np.abs(transport.shear_weights).max() > 0
    crooked = ScaleMap(np.zeros(1), *np.full((3, 1, 1), 0.5))
    transport = dataclasses.replace(transport, skews=np.array([-0.6]), scale_map=crooked)
    jacobian = jax.jit(jax.jacfwd(lambda at: jnp.concatenate(transport(problem, at)[:2])))
    gaps = [
        np.linalg.slogdet(jacobian(at))[1] - transport(problem, at)[2]
        for at in np.random.default_rng(1).standard_normal((5, LATENTS + 2))
    ]
    assert np.ptp(gaps) < 1e-9


def test_chains_start_again_from_draws_that_they_made(problem, points, learned):
    transport, starts = learned
    positions = [transport(problem, start)[0] for start in starts]
    np.testing.assert_allclose(positions, points.position[[199, 399, 599]], atol=1e-9)


def test_a_learned_transport_straightens_the_ridge(problem, learned):
    def distance_from_ridge(transport):
        normal = np.random.default_rng(2).standard_normal((400, LATENTS + 2))
        positions = jax.jit(jax.vmap(lambda at: transport(problem, at)[0]))(normal)
        return np.std(positions[:, 1:] - ridge(positions[:, :1]))

    found = calibrate(problem, [np.zeros(LATENTS + 1)])
    plain = Transport.about(problem, found.linearisation, found.scales, found.scale_spread)
    assert distance_from_ridge(plain) > 10 * WIDTH
    assert distance_from_ridge(learned[0]) < 2 * WIDTH


def test_nuts_learns_the_ridge_and_draws_from_the_exact_posterior(problem, monkeypatch):
    learning = Mock(wraps=refine)
    monkeypatch.setattr("jaxmal.posterior.estimation.refine", learning)
    found = estimate(
        problem, [np.zeros(LATENTS + 1)], "nuts", SamplerOptions(draws=2000, max_draws=8000), np.random.default_rng(3)
    )
    assert learning.called and not found.verdict.problems
    assert found.draws["x"].std() == pytest.approx(1, abs=0.12)
    assert found.draws["anomaly"].std() == pytest.approx(WIDTH, rel=0.05)


@pytest.mark.parametrize(("x", "is_held"), [(0.3, False), (3.0, True)])
def test_the_origin_stays_on_the_ridge_where_a_newton_step_would_end_far_from_it(problem, x, is_held):
    centre, origin = np.append(x, ridge(x)), np.zeros(LATENTS + 2)
    stepped = Transport.about(problem, linearise(problem, centre), np.zeros(1), np.eye(1))
    down_the_tangent = np.append(0, -ridge(x))
    np.testing.assert_allclose(stepped(problem, origin)[0], down_the_tangent, atol=1e-2)
    kept = _with_safe_origin(problem, stepped)(problem, origin)[0]
    np.testing.assert_allclose(kept, centre if is_held else down_the_tangent, atol=1e-2)


@pytest.mark.parametrize("seed", range(5))
def test_the_few_distinct_draws_of_stuck_chains_can_be_regressed(seed):
    rng = np.random.default_rng(seed)
    distinct = np.repeat(rng.normal(size=(4, 4)), 250, axis=0)
    features, target = np.tile(distinct, 20), distinct[:, 0]
    np.testing.assert_allclose(features @ _sparse_regression(features, target), target, atol=1e-3)


def test_a_chain_that_strays_in_warm_up_is_recalled_and_does_not_shorten_the_step(problem, learned):
    transport, starts = learned
    strayed = np.vstack([starts, np.full(LATENTS + 2, 300.0)])
    chains = Chains(problem, transport, strayed, np.random.default_rng(0), 0.8, QUARTER_ORBIT)
    chains.warm_up(20, lambda count: None)
    drawn = chains.draw(50, lambda count: None)
    assert np.abs(drawn["coordinates"]).max() < 8 and drawn["coordinates"].std(axis=1).min() > 0.3
    assert drawn["step_size"].min() > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_the_map_of_the_scales_has_its_stated_inverse_and_jacobian(seed):
    rng = np.random.default_rng(seed)
    scale_map, normal = ScaleMap(rng.normal(size=3), *rng.normal(size=(3, 3, 3))), 2 * rng.normal(size=3)
    scales, log_jacobian = scale_map(normal)
    np.testing.assert_allclose(scale_map.inverse(scales), normal, atol=1e-8)
    differences = [(scale_map(normal + nudge)[0] - scale_map(normal - nudge)[0]) / 2e-6 for nudge in 1e-6 * np.eye(3)]
    assert np.linalg.slogdet(differences)[1] == pytest.approx(float(log_jacobian), abs=1e-5)


def test_a_gradient_pulled_back_through_the_map_is_that_of_the_samplers_potential(problem, learned):
    transport, starts = learned
    position, scales, _ = transport(problem, starts[0])
    gradients = jax.jit(jax.grad(Ridge.potential, argnums=(1, 2)))(problem, position, scales)
    exact = jax.jit(jax.grad(Transport.potential, argnums=2))(transport, problem, starts[0])
    pulled_back = jax.jit(Transport.pull_back)(transport, problem, starts[0], *gradients)
    np.testing.assert_allclose(pulled_back, exact, atol=1e-9)


def test_chains_resume_at_their_true_potential_in_the_program_that_gave_the_gradients(problem, learned, caplog):
    transport, starts = learned
    chains = Chains(problem, transport, starts, np.random.default_rng(0), 0.8, QUARTER_ORBIT)
    with jax.log_compiles():
        chains.resume(0.3)
        resumed = [state.potential for state in chains._states]
        chains.draw(5, lambda count: None)
    assert "_transitions" not in caplog.text
    np.testing.assert_allclose(resumed, [transport.potential(problem, start) for start in starts])
