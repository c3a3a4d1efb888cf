import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from jaxmal._errors import InputError
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.reproduction import R0
from jaxmal.latencies.gamma import Gamma
from jaxmal.models.published.systems import xiao_zou
from jaxmal.sensitivity.elasticity import elasticities, elasticities_through_time
from jaxmal.sensitivity.indices import derivative_indices, sobol_indices
from jaxmal.solving.simulation import simulate

MODEL = xiao_zou(a=0.3, e1=0.4, e2=0.5, m=3, d1=0.002, d2=0.1, gamma1=0.03, kernel1=12.3, kernel2=9.0)


def central_difference(of, name, step=1e-5):
    up, down = (of(MODEL.replace(**{name: MODEL.value(name) * math.exp(side * step)})) for side in (1, -1))
    return np.log(up / down) / (2 * step)


def test_elasticities_of_R0_equal_the_closed_forms():
    exits, gn = 0.032, 0.1 * 9
    expected = {"a": 2, "m": 1, "e1": 1, "e2": 1, "tau2": -gn, "d2": -(1 + gn)}
    expected |= {"gamma1": -0.03 / exits, "tau1": -0.002 * 12.3, "d1": -0.002 * 12.3 - 0.002 / exits}
    assert elasticities(MODEL) == pytest.approx(expected, rel=1e-10)


def test_at_fixed_emergence_mosquito_deaths_count_once_more():
    found = elasticities(MODEL, lambda model: R0(model.replace(m=0.3 / model.d2)))
    assert found["d2"] == pytest.approx(-(2 + 0.9), rel=1e-10)


def test_a_distributed_latency_is_moved_by_its_mean_or_by_its_own_parameters():
    found = elasticities(MODEL.replace(kernel2=Gamma(2.5, 0.3)))
    stretch = -2.5 * 0.1 / 0.4
    assert (found["tau2"], found["kernel2.rate"]) == pytest.approx((stretch, -stretch))
    assert found["kernel2.shape"] == pytest.approx(2.5 * math.log(0.3 / 0.4))


def test_elasticities_of_the_endemic_state_equal_finite_differences():
    for name, found in elasticities(MODEL, endemic_equilibrium).items():
        expected = central_difference(lambda model: endemic_equilibrium(model)["I1"], name)
        assert found["I1"] == pytest.approx(expected, rel=1e-6), name
    assert elasticities(MODEL.replace(m=0.1), endemic_equilibrium)["a"] is None


def test_elasticities_of_cases_through_time_equal_finite_differences():
    initial, times = {"S1": 0.98, "L1": 0, "I1": 0.02, "S2": 0.99, "L2": 0, "I2": 0.01}, np.arange(0, 121, 30)
    found = elasticities_through_time(MODEL, initial, times, step=0.25)

    def cases(model):
        return np.diff(simulate(model, initial, times, step=0.25).outflow["human"])

    assert set(found) == set(MODEL.parameters())
    for name in found:
        assert found[name]["outflow.human"][1:] == pytest.approx(central_difference(cases, name), abs=1e-4), name


def ishigami(x):
    return jnp.sin(x["x1"]) * (1 + 0.1 * x["x3"] ** 4) + 7 * jnp.sin(x["x2"]) ** 2


CUBE = dict.fromkeys(("x1", "x2", "x3"), (-math.pi, math.pi))


def test_sobol_indices_of_the_ishigami_function():
    V1, V2, V13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    V = V1 + V2 + V13
    found = sobol_indices(ishigami, CUBE, samples=2**14)
    assert found.first == pytest.approx({"x1": V1 / V, "x2": V2 / V, "x3": 0}, abs=2e-3)
    assert found.total == pytest.approx({"x1": (V1 + V13) / V, "x2": V2 / V, "x3": V13 / V}, abs=2e-3)
    assert all(0 < error < 0.01 for error in found.total_error.values())


def test_derivative_indices_of_the_ishigami_function():
    pi = math.pi
    expected = {"x1": (1 + 0.2 * pi**4 / 5 + 0.01 * pi**8 / 9) / 2, "x2": 24.5, "x3": 0.08 * pi**6 / 7}
    assert derivative_indices(ishigami, CUBE, samples=2**13).mean_square == pytest.approx(expected, rel=5e-3)


def test_sobol_indices_keep_the_dependence_of_joint_draws():
    rho = 0.6
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 20_000).T
    found = sobol_indices(lambda p: p["x"] + p["y"], {"x": x, "y": y})
    assert found.first["x"] == pytest.approx((1 + rho) / 2, abs=0.02)
    assert found.total["x"] == pytest.approx((1 - rho) / 2, abs=0.02)


def test_global_indices_of_log_R0_share_out_its_variance():
    inputs = {"a": stats.lognorm(0.2, scale=0.3), "m": stats.lognorm(0.5, scale=3), "tau2": stats.norm(10, 1)}
    parts = {"a": 0.4**2, "m": 0.5**2, "tau2": 0.1**2}
    found = sobol_indices(lambda values: jnp.log(R0(MODEL.replace(**values))), inputs, samples=2048)
    assert found.total == pytest.approx({name: part / sum(parts.values()) for name, part in parts.items()}, abs=0.01)


WIDTHS = pd.Series([1.0, 2.0, 3.0], ["town", "farms", "lake"])
DRAWS = np.random.default_rng(0).uniform(size=(2, 4000, 3)) * WIDTHS.to_numpy()


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        ((0, WIDTHS), WIDTHS.index),
        (stats.uniform(0, WIDTHS.to_numpy()), range(3)),
        (DRAWS[0], range(3)),
        (xr.DataArray(DRAWS, {"patch": WIDTHS.index}, ("chain", "draw", "patch")), WIDTHS.index),
    ],
)
def test_each_element_of_an_array_has_a_sobol_index(given, labels):
    found = sobol_indices(lambda values: values["m"].sum() + values["a"], {"m": given, "a": (0, 4)}, samples=1024)
    expected = {f"m[{label}]": width**2 / 30 for label, width in zip(labels, WIDTHS, strict=True)} | {"a": 16 / 30}
    assert found.total == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: elasticities(MODEL, parameters=["gama1"]), "Did you mean 'gamma1'"),
        (lambda: elasticities(MODEL, "R0"), "function of a model"),
        (lambda: sobol_indices(ishigami, CUBE | {"x1": (2, 1)}), "x1 must be"),
        (lambda: sobol_indices(ishigami, CUBE, samples=3), "samples must be"),
        (lambda: sobol_indices(lambda x: jax.lax.sqrt(x["x1"]), CUBE), "no finite result at 50"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
