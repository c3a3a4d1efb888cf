"""Under jit, vmap and grad, `simulate` and `R0` follow JAX's default precision. Plain calls stay in double."""

import copy

import jax
import numpy as np
import pytest

import jaxmal

INITIAL = {"S1": 0.973, "L1": 0.007, "I1": 0.02, "S2": 0.97, "L2": 0.02, "I2": 0.01}
RATES = {"e1": 0.4, "e2": 0.5, "d1": 1 / (60 * 365), "d2": 0.1, "gamma1": 0.02, "kernel1": 12.3, "kernel2": 10.7}


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def prevalence(a):
    model = jaxmal.xiao_zou(a=a, m=jaxmal.Periodic(0.5, 0.3, period=365), **RATES)
    return jaxmal.simulate(model, INITIAL, np.linspace(0, 3650, 121), history="constant", step=1)["I1"].mean()


def test_the_gradient_of_ten_years_is_that_of_double_precision():
    value, gradient = jax.jit(jax.value_and_grad(prevalence))(0.3)
    low, middle, high = (prevalence(0.3 + change) for change in (-1e-6, 0, 1e-6))
    assert (gradient.dtype, middle.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose([value, gradient], [middle, (high - low) / 2e-6], rtol=1e-4)


def test_r0_and_its_gradient_match_the_closed_form():
    def r0(a):
        return jaxmal.R0(jaxmal.xiao_zou(a=a, m=0.5, **RATES))

    a = np.array([0.1, 0.3])
    exact = a**2 * 0.4 * 0.5 * 0.5 * np.exp(-12.3 * RATES["d1"] - 1.07) / (0.1 * (0.02 + RATES["d1"]))
    values, gradients = jax.vmap(jax.value_and_grad(r0))(a)
    assert values.dtype == np.float32
    np.testing.assert_allclose([values, gradients], [exact, 2 * exact / a], rtol=1e-5)


def test_a_program_in_single_precision_leaves_the_arrays_that_it_holds_exact_for_plain_calls():
    times, density = np.array([0.0, 30.1]), jaxmal.Interpolated(np.array([0.0, 40.1]), np.array([0.3, 0.7]))
    model = jaxmal.xiao_zou(a=0.3, m=density, **RATES | {"kernel1": jaxmal.Uniform(10, 14)})

    def prevalence(a):
        return jaxmal.simulate(model.replace(a=a), INITIAL, times, history="constant", step=1)["I1"][-1]

    held = jax.jit(prevalence)
    single, plain = held(0.3), prevalence(0.3)
    assert single == pytest.approx(plain, rel=1e-5)
    with jax.enable_x64(True):
        model, times = copy.deepcopy((model, times))
        assert prevalence(0.3) == plain


@pytest.mark.slow
def test_the_periodic_r0_and_its_gradient_are_those_of_double_precision():
    def r0(a):
        return jaxmal.R0(jaxmal.xiao_zou(a=a, m=jaxmal.Periodic(0.5, 0.3, period=365), **RATES))

    exact = r0(0.3)  # which is proportional to the square of a
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(r0))(0.3), [exact, 2 * exact / 0.3], rtol=1e-4)


def test_a_search_that_needs_double_precision_is_refused():
    with pytest.raises(jaxmal.InputError, match="jax_enable_x64"):
        jax.grad(lambda m: jaxmal.critical_value(jaxmal.xiao_zou(a=0.3, m=m, **RATES), "a"))(0.5)
