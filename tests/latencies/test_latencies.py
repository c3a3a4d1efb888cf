import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxmal._errors import InputError
from jaxmal.latencies.base import Mixture
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Erlang, Exponential, Gamma
from jaxmal.latencies.skewed import LogNormal, Weibull
from jaxmal.models.model_file import latency_from_spec

LAWS = [
    (Exponential(0.1), stats.expon(scale=10)),
    (Erlang(4, 0.3), stats.gamma(4, scale=1 / 0.3)),
    (Gamma(0.4, 0.05), stats.gamma(0.4, scale=20)),
    (Gamma(150.5, 12), stats.gamma(150.5, scale=1 / 12)),
    (LogNormal(2.4, 0.05), stats.lognorm(0.05, scale=math.exp(2.4))),
    (LogNormal(2.0, 1.2), stats.lognorm(1.2, scale=math.exp(2.0))),
    (Weibull(0.6, 8), stats.weibull_min(0.6, scale=8)),
    (Weibull(6, 12), stats.weibull_min(6, scale=12)),
    (Uniform(3, 11), stats.uniform(3, 8)),
]
each_law = pytest.mark.parametrize(("latency", "law"), LAWS, ids=[repr(latency) for latency, _ in LAWS])
S = np.array([-1.0, 0.0, 0.5, 5.0, 11.5, 40.0])


def integral(function, edges):
    pieces = zip(edges[:-1], edges[1:], strict=True)
    return sum(integrate.fixed_quad(function, a, b, n=30)[0] for a, b in pieces)


def edges_up_to(end):
    return np.unique(np.clip(np.concatenate([[0], np.geomspace(1e-12, 1, 25), np.arange(1, end + 1)]), 0, end))


@each_law
def test_moments_cdf_and_its_integral_match_scipy(latency, law):
    np.testing.assert_allclose([latency.mean, latency.sd], [law.mean(), law.std()], rtol=1e-12)
    np.testing.assert_allclose(latency.cdf(S), law.cdf(S), atol=1e-12)
    expected = [integral(law.cdf, edges_up_to(max(s, 0))) for s in S]
    np.testing.assert_allclose(latency.cdf_integral(S), expected, atol=1e-11)
    assert law.sf(latency.reach) <= 1.01e-12


@each_law
def test_laplace_and_quadrature_match_direct_integration(latency, law):
    z = np.array([0.1, 2.0, 0.1 + 0.3j, 0.08 - 3j])
    edges = edges_up_to(400)
    expected = 1 - z * integral(lambda s: np.exp(-np.outer(z, s)) * law.sf(s), edges)
    np.testing.assert_allclose(latency.laplace(z), expected, atol=1e-11)
    nodes, weights = map(np.asarray, latency.quadrature())
    np.testing.assert_allclose(weights @ np.exp(-0.1 * nodes), expected[0].real, atol=1e-10)
    np.testing.assert_allclose(weights @ nodes, law.mean(), rtol=1e-9)


def test_weibull_transform_left_of_the_imaginary_axis():
    z = np.array([-0.2, -0.1 + 0.5j, -0.3 - 0.1j, 0.7j])
    law = stats.weibull_min(2, scale=10)
    expected = integral(lambda s: np.exp(-np.outer(z, s)) * law.pdf(s), edges_up_to(100))
    np.testing.assert_allclose(Weibull(2, 10).laplace(z), expected, atol=1e-11)
    assert np.all(np.isinf(Weibull(0.7, 10).laplace(z)[:3]))


@pytest.mark.parametrize("kind", [Gamma, LogNormal, Weibull, Uniform])
def test_gradients_are_finite_everywhere_and_right(kind):
    @jax.jit
    def values(moments):
        latency = kind.from_mean(*moments)
        return jnp.append(latency.cdf_integral(S), latency.laplace(0.1))

    at = np.array([12.0, 4.5])
    differences = [(values(at + shift) - values(at - shift)) / 2e-5 for shift in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(at).T, differences, atol=1e-7)


@given(st.sampled_from([Gamma, LogNormal, Weibull]), st.floats(0.1, 300), st.floats(0.02, 5), st.floats(0.1, 10))
def test_from_mean_and_scaled_give_the_moments_asked_for(kind, mean, spread, factor):
    latency = kind.from_mean(mean, spread * mean).scaled(factor)
    np.testing.assert_allclose([latency.mean, latency.sd], [factor * mean, factor * spread * mean], rtol=1e-9)


def test_a_mixture_averages_its_parts():
    mixture = Mixture([Fixed(10), Exponential(0.05)], [3, 1])
    assert mixture.mean == pytest.approx(12.5)
    assert mixture.sd == pytest.approx(math.sqrt(0.75 * 100 + 0.25 * 800 - 12.5**2))
    assert mixture.laplace(0.1) == pytest.approx(0.75 * math.exp(-1) + 0.25 / 3)
    assert mixture.cdf_integral(20) == pytest.approx(7.5 + 0.25 * 20 * math.exp(-1))
    assert mixture.abscissa == -0.05


def test_reach_is_stated_or_derived_or_unbounded():
    seen = []
    jax.grad(lambda tau: seen.append(Fixed(tau).reach) or tau)(12.0)
    jax.jit(lambda tau: seen.extend([Fixed(tau).reach, Fixed(tau, reach=30).reach]))(12.0)
    assert seen == [12, math.inf, 30]


def test_double_precision_without_the_global_setting():
    with jax.enable_x64(False):
        assert abs(LogNormal.from_mean(12, 3).mean - 12) < 1e-13


def test_specs_take_fields_or_moments():
    parts = [{"type": "fixed", "tau": 12}, {"type": "gamma", "mean": 240, "sd": 60}]
    assert latency_from_spec({"type": "mixture", "components": parts, "weights": [1, 1]}).mean == pytest.approx(126)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"type": "fixed", "tau": -1}, "at least 0"),
        ({"type": "fixed", "tau": "12"}, "finite number"),
        ({"type": "fixed", "tau": None}, "finite number"),
        ({"type": "fixed", "tau": [1, 2]}, "one number"),
        ({"type": "gama", "shape": 1, "rate": 1}, "Did you mean 'gamma'"),
        ({"type": "gamma", "shape": 2}, "shape and rate, or mean and sd"),
        ({"type": "erlang", "shape": 2.5, "rate": 1}, "Use Gamma"),
        ({"type": "uniform", "lo": 2, "hi": 2}, "lo < hi"),
        ({"type": "lognormal", "mu": math.nan, "sigma": 1}, "finite number"),
        ({"type": "mixture", "components": [{"type": "fixed", "tau": 1}], "weights": [1, 2]}, "a weight for each"),
        (12, "is written like"),
    ],
)
def test_bad_specs_are_named(spec, message):
    with pytest.raises(InputError, match=message):
        latency_from_spec(spec)
