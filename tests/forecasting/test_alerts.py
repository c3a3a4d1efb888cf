"""Thresholds and alerts, on simulated counts."""

from dataclasses import replace

import numpy as np
import pytest

from jaxmal import CaseSeries
from jaxmal.forecasting.alerts import count_alerts, epidemic_threshold, epidemic_thresholds
from jaxmal.forecasting.recent import recent_rows


def monthly(cases, location="a"):
    edges = (np.datetime64("2015-01") + np.arange(len(cases) + 1)).astype("datetime64[D]")
    return CaseSeries(location, edges[:-1], edges[1:] - 1, np.asarray(cases, float), np.full(len(cases), 1e4))


def steady(months, seed, level=200):
    """A season, and noise of 10% beyond Poisson's."""
    rng = np.random.default_rng(seed)
    return rng.poisson(level * np.exp(np.cos(2 * np.pi * np.arange(months) / 12) + rng.normal(0, 0.1, months)))


def test_the_threshold_is_of_the_same_months_in_the_last_five_years():
    series = monthly(cases := steady(84, 0))
    years = cases.reshape(7, 12)[2:]
    np.testing.assert_allclose(epidemic_thresholds(series, 12), years.mean(axis=0) + 2 * years.std(axis=0, ddof=1))
    np.testing.assert_allclose(epidemic_thresholds(series, 12, "quartile"), np.quantile(years, 0.75, axis=0))
    seasons = years[:, :6].sum(axis=1)
    assert epidemic_threshold(series, np.arange(84, 90)) == pytest.approx(seasons.mean() + 2 * seasons.std(ddof=1))
    assert np.isnan(epidemic_thresholds(series.head(24), 3)).all()


@pytest.mark.parametrize("years_before", [1, 2, 5])
@pytest.mark.parametrize("month", [0, 4, 9])
def test_a_lasting_rise_is_alerted_from_its_third_month_to_its_last(years_before, month):
    first = 12 * years_before + month
    since = np.arange(first + 18) - first
    series = monthly(steady(len(since), month) * np.where((since >= 0) & (since < 12), 2.5, 1))
    assert all(count_alerts(series.head(first + months)) for months in range(3, 13))
    assert not count_alerts(series.head(first)) and not count_alerts(series)


def test_steady_places_and_a_handful_of_cases_seldom_raise_one():
    for level in (0.5, 200):
        places = [monthly(steady(72, seed, level)) for seed in range(10)]
        assert np.mean([bool(count_alerts(one.head(stop))) for one in places for stop in range(48, 73)]) < 0.05
    assert not count_alerts(monthly([1] * 21 + [3] * 3))


def test_fuller_reporting_is_no_rise():
    completeness = np.where(np.arange(60) < 54, 0.4, 1)
    series = monthly(np.round(steady(60, 0) * completeness))
    assert count_alerts(series) and not count_alerts(replace(series, completeness=completeness))


def test_each_place_gets_its_reasons():
    def ending(name, *factors):
        return monthly(steady(60, 1) * np.append(np.ones(60 - len(factors)), factors), name)

    coded = monthly([*steady(59, 1), 9999], "coded")
    places = [ending("steady"), ending("jumped", 6, 6, 6), ending("spike", 60), coded, ending("silent", 6).head(48)]
    rows = recent_rows(places)
    assert rows["jumped"]["alert"] == "above the epidemic threshold; doubled on last year; above the forecast"
    assert rows["jumped"]["latest_cases"] == places[1].cases[57:].sum()
    assert rows["jumped"]["latest_before"] == places[1].cases[45:48].sum()
    assert "check the count of 2019-12" in rows["spike"]["alert"]
    assert rows["steady"]["alert"] == rows["coded"]["alert"] == "" and rows["silent"] == {}
