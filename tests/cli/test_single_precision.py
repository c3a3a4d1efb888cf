"""The main job under JAX's default precision, as users run it. The other tests turn double precision on."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmal


@pytest.fixture
def single_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def test_a_fit_its_forecast_and_its_plans_are_those_of_double_precision(
    run, example_file, example_fit, tmp_path, request
):
    (plan := tmp_path / "plan.toml").write_text('[[plan]]\nname = "Nets"\nnets = { coverage = 0.6 }')
    forecast = jaxmal.forecast(example_fit, 3).summary()
    plans = jaxmal.compare_plans(example_fit, jaxmal.load_plans(plan).plans, draws=50, progress=False).table()

    request.getfixturevalue("single_precision")
    assert jax.numpy.zeros(1).dtype == np.float32
    out = tmp_path / "out"
    assert run("fit", example_file, "--method", "fast", "--out", out).code == 0
    assert run("forecast", out, "--horizon", 3).code == run("scenarios", out, plan, "--draws", 50).code == 0

    for name in ("R0", "EIR"):
        np.testing.assert_allclose(jaxmal.load_fit(out).draws(name), example_fit.draws(name), rtol=1e-9)
    np.testing.assert_allclose(pd.read_csv(out / "forecast_summary.csv")["median"], forecast["median"], rtol=1e-9)
    np.testing.assert_allclose(pd.read_csv(out / "scenarios.csv")["cases"], plans["cases"], rtol=1e-9)
