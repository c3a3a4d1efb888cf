"""The sampler's step, and the checks of its draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal

from jaxmal.posterior.diagnostics import STRICT, Verdict, load_arviz, rhat_and_ess
from jaxmal.posterior.estimation import _shortfall
from jaxmal.posterior.sampling import _turn


@pytest.mark.parametrize("length", [20, 51, 250, 1001])
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.5, 0.99])
def test_rhat_and_effective_size_are_those_of_arviz(length, correlation):
    rng = np.random.default_rng(length)
    draws = signal.lfilter([1], [1, -correlation], rng.standard_t(4, (4, length))).round(1)  # with ties
    draws[0] *= 1.5
    expected = float(load_arviz().rhat(draws)), float(load_arviz().ess(draws, method="bulk"))
    assert rhat_and_ess(draws) == pytest.approx(expected, rel=1e-6)


def travelled(quartic, angle, steps, place, momentum):
    def potential(x):
        return jnp.sum(x**2 / 2 + quartic * x**4 / 4)

    state = jnp.array(place), jnp.array(momentum), potential(place), place + quartic * place**3
    for _ in range(steps):
        state = _turn(potential, angle, None, state)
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


@pytest.mark.parametrize(("sizes", "shortfall"), [({"R0": 250, "noise": 250}, 1), ({"R0": 900, "noise": 50}, 4)])
def test_the_draws_still_needed_follow_the_quantity_furthest_from_its_own_limit(sizes, shortfall):
    assert _shortfall(Verdict({}, sizes, []), STRICT) == pytest.approx(shortfall)
