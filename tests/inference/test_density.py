"""The prior of mosquito density, against the simulator, which shares no code with it."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmal
from jaxmal._batching import map_draws
from jaxmal.forecasting.projection import Projection
from jaxmal.inference.derived import _prior_r0
from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import Timeline

sys.path.insert(0, str(Path(__file__).parents[2] / "inference"))
import make_example  # noqa: E402
import simulator  # noqa: E402

TRUTH = make_example.TRUTH


@pytest.fixture(scope="module")
def series(example_file):
    return jaxmal.read_cases(example_file)[0]


def prior_of(series, blocks, **options):
    settings = complete_settings(gather_settings(**options), series)
    return DensityPrior.of(series, settings, Timeline.of(series, settings), blocks)


@given(seed=st.integers(0, 1000), size=st.floats(0, 1.5))
def test_a_season_leaves_the_mean_of_a_year_alone(series, seed, size):
    log_density = prior_of(series, 24, transmission="seasonal")(
        {"season_sd": size}, np.random.default_rng(seed).standard_normal(6)
    )
    assert np.exp(log_density[5:17]).mean() == pytest.approx(1, rel=0.02)  # twelve points stand for the year


@given(seed=st.integers(0, 1000))
def test_further_years_change_no_fitted_block(series, seed):
    fitted, longer = prior_of(series, 64), prior_of(series, 100)
    coefficients = np.random.default_rng(seed).standard_normal(longer.size)
    np.testing.assert_allclose(longer(TRUTH, coefficients)[:64], fitted(TRUTH, coefficients[: fitted.size]), atol=1e-12)


@pytest.mark.parametrize("response", [0.0, 0.5])
def test_density_and_its_response_give_the_simulators_r0(series, response):
    truth = TRUTH | {"response": response, "amplitude_sd": 0.4, "anomaly_sd": 0.0, "m": 1.5}
    calendar = simulator.Calendar(pd.period_range("2020-01", periods=60, freq="M"), truth["reporting_delay"])
    problem = SurveillanceProblem.of(series, complete_settings(gather_settings(), series))
    density = simulator.draw_density(np.random.default_rng(5), truth, calendar)[0]
    expected = simulator.true_r0(truth, simulator.solve(truth, density, calendar, make_example.POPULATION), calendar)

    rng = np.random.default_rng(5)  # the simulator draws the slow terms first, and the season next
    slow, season = rng.standard_normal(problem.density_prior.size - 6), rng.standard_normal(6)
    coefficients = np.append(season, slow)
    np.testing.assert_allclose(truth["m"] * np.exp(problem.density_prior(truth, coefficients)), density, rtol=1e-3)
    values = {name: np.array([value]) for name, value in truth.items()}
    found = map_draws(_prior_r0, problem, draws=(values, coefficients[None], np.zeros((1, len(density)))))
    assert found[0][0] == pytest.approx(expected, rel=0.01)


def test_a_forecast_responds_only_after_the_data(example_fit):
    projection = Projection.of(example_fit, 3, len(example_fit.draws("m")), np.random.default_rng(0))
    fitted = example_fit.draws("density")
    np.testing.assert_allclose(np.exp(projection.draws.log_density[:, : fitted.shape[1]]), fitted, rtol=1e-12)


def test_every_prior_draw_has_an_r0(example_fit):
    assert np.isfinite(np.log(example_fit.draws("R0", "prior"))).all()
