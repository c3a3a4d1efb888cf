import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmal
from jaxmal.forecasting.backtesting import (
    crps,
    forecast_from,
    scored,
    seasonal_naive,
    training_lengths,
    weighted_interval_score,
)
from jaxmal.forecasting.forecasts import LEVELS
from jaxmal.forecasting.projection import _futures
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.inference.surveillance.timeline import period_edges

HUB_LEVELS = (
    "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 0.975 0.99"
)


@pytest.fixture(scope="module")
def series(example_file):
    return jaxmal.read_cases(example_file)[0]


def test_the_hub_file_has_literal_levels_and_rising_whole_values(example_fit, tmp_path):
    ahead = jaxmal.forecast(example_fit, 6, draws=1000)
    table = pd.read_csv(ahead.save(tmp_path, samples=3), dtype={"output_type_id": str})
    assert table["value"].dtype == int and set(table["reference_date"]) == {"2024-12-31"}
    for horizon, rows in table[table["output_type"] == "quantile"].groupby("horizon"):
        assert list(rows["output_type_id"]) == HUB_LEVELS.split()
        assert rows["value"].is_monotonic_increasing
        assert set(rows["target_end_date"]) == {str(pd.Period(f"2025-{horizon}").end_time.date())}
    first = table["output_type_id"].str.startswith("s1-")
    np.testing.assert_array_equal(table.loc[first, "value"], ahead.draws[0])
    spread = np.log1p(ahead.draws).std(axis=0)
    assert spread[-1] > spread[0] > np.median(example_fit.draws("noise"))


def test_a_sample_id_names_one_trajectory_of_one_place(series):
    draws = np.arange(48).reshape(12, 4)
    places = [
        dataclasses.replace(series, location=name)
        for name in ("1", "11", "=North", "Upper Nile East", "Upper Nile West")
    ]
    table = pd.concat(jaxmal.Forecast(place, draws).hubverse(samples=12) for place in places)
    samples = table[table["output_type"] == "sample"].groupby("output_type_id")
    assert len(samples) == 60 and "s12-=North" in samples.groups
    for label, rows in samples:
        assert rows["location"].nunique() == 1 and label.startswith("s") and len(label) <= 15
        assert list(rows["value"]) in draws.tolist()


def test_data_after_an_origin_do_not_change_its_forecast(series):
    settings, later = gather_settings(method="fast"), np.arange(len(series)) >= 48
    changed = dataclasses.replace(
        series, cases=np.where(later, 7, series.cases), population=np.where(later, 999, series.population)
    )
    changed.cases[-2:] = np.nan
    draws = forecast_from(series, 48, 6, settings)
    np.testing.assert_array_equal(forecast_from(changed, 48, 6, settings), draws)
    assert not np.array_equal(
        forecast_from(changed, 49, 6, settings)[:, 0], forecast_from(series, 49, 6, settings)[:, 0]
    )


def test_a_backtest_scores_both_models_and_says_who_won(series):
    result = jaxmal.backtest(series, horizon=3, origins=2, progress=False)
    assert len(result.scores) == 2 * 2 * 3 and list(result.summary().index) == [1, 2, 3, "all"]
    ours = result.scores["model"] == "jaxmal"
    assert result.scores.loc[ours, "crps_log"].mean() < result.scores.loc[~ours, "crps_log"].mean()
    for penalty, word in ((10, "LOST to"), (-10, "beat")):
        assert word in jaxmal.Backtest(result.scores.assign(crps_log=10 + penalty * ours)).verdict()


def test_incomplete_reports_are_made_up_before_scoring(series):
    half = dataclasses.replace(series, cases=series.cases / 2, completeness=0.5)
    assert scored("exact", np.tile(series.cases[50:53], (9, 1)), half, 50)["crps_log"].max() < 1e-12


def test_too_many_origins_are_refused(series):
    assert list(training_lengths(series, 6, 3, 2)) == [50, 52, 54]
    with pytest.raises(jaxmal.InputError, match="Lower --origins"):
        training_lengths(series, 6, 50)


def test_the_naive_forecast_repeats_the_latest_observed_year(series):
    past = series.head(48)
    past = dataclasses.replace(past, cases=np.where(np.arange(48) == 37, np.nan, past.cases))
    medians = np.median(seasonal_naive(past, 3, np.random.default_rng(0)), axis=0)
    np.testing.assert_allclose(medians, series.cases[[36, 25, 38]], rtol=0.06)


def test_future_weather_is_a_past_year_unless_given(series):
    rain = np.arange(60.0) // 12 * 100 + np.arange(60) % 12
    wet, edges = dataclasses.replace(series, covariates={"rain": rain}), period_edges(series, 6)[60:]
    futures = np.array([future["rain"] for future in _futures(wet, ["rain"], edges, {})])
    np.testing.assert_allclose(futures[:5, 1:], rain.reshape(5, 12)[::-1, 1:6], atol=0.1)
    assert _futures(wet, ["rain"], edges, {"rain": rain[:6]})[0]["rain"].tolist() == rain[:6].tolist()


@given(st.floats(-4, 4), st.floats(0.2, 3))
def test_scores_match_their_definitions(observed, sd):
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, scale=sd)[:, None]
    z = observed / sd
    closed_form = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert crps(draws, np.array([observed]))[0] == pytest.approx(closed_form, rel=1e-3)
    alphas = 2 * np.array(LEVELS[:11])
    half_widths = stats.norm.isf(alphas / 2, scale=sd)
    intervals = 2 * half_widths + 2 / alphas * np.maximum(abs(observed) - half_widths, 0)
    by_intervals = (abs(observed) / 2 + np.sum(alphas / 2 * intervals)) / 11.5
    assert weighted_interval_score(draws, np.array([observed]))[0] == pytest.approx(by_intervals, rel=2e-3)


@pytest.mark.parametrize("arguments", [{"horizon": 0}, {"horizon": 1000}, {"horizon": 3, "covariates": {"rain": [1]}}])
def test_bad_requests_are_refused(example_fit, arguments):
    with pytest.raises(jaxmal.InputError):
        jaxmal.forecast(example_fit, **arguments)
