"""Strata, seasons and regions' totals, on simulated counts."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal.forecasting import forecasts
from jaxmal.forecasting.backtesting import OURS, RollingOrigin
from jaxmal.forecasting.panel import JOINT_DRAWS
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.places.overview import TOTALS_FILE, write_overview
from jaxmal.places.strata import incidence_strata, season_of


def monthly(cases, location="a", region="", people=1200, start="2015-01"):
    edges = (np.datetime64(start) + np.arange(len(cases) + 1)).astype("datetime64[D]")
    population = np.full(len(cases), float(people))
    return jaxmal.CaseSeries(location, edges[:-1], edges[1:] - 1, np.asarray(cases, float), population, region=region)


def test_a_stratum_holds_its_lower_cut():
    who, own = (incidence_strata(gather_settings(strata=cuts)) for cuts in (None, "5,50"))
    assert list(map(who.of, (0, 99.9, 100, 250, 450, np.nan))) == ["very low"] * 2 + ["low", "moderate", "high", ""]
    assert list(map(own.of, (4, 5, 50))) == ["under 5", "5 to 50", "50 or more"]
    assert incidence_strata(gather_settings(disease="dengue")).of(300) == ""


@pytest.mark.parametrize("skipped", [0, 5])
def test_a_season_may_span_the_new_year_and_must_come_in_half_of_the_years(skipped):
    def season(*years):
        return season_of(monthly(np.concatenate(years)[skipped:], start=f"2015-{skipped + 1:02}"))

    peaked, flat = np.array([50, 50, *[10] * 8, 50, 50]), np.full(12, 20)  # 200 of 280 in four months, 150 in three
    assert season(*[peaked] * 4) == {"seasonal": "yes", "season_start": "November", "season_months": 4}
    assert season(peaked, flat, flat, flat) == {"seasonal": "no"} and season(flat // 20, flat // 20) == {}


def test_regions_add_up_their_places_even_those_without_a_fit(tmp_path):
    places = [monthly([10] * 12 + [30] * 12, "a", "East"), monthly([20] * 24, "b", "East", 3600)]
    places = {one.location: one for one in (*places, monthly([60] * 24, "c", "West"))}
    table = write_overview(tmp_path, {}, places, dict.fromkeys(places, "No."), gather_settings())
    assert list(table["stratum"]) == ["moderate", "very low", "high"]
    assert [bool(alert) for alert in table["alert"]] == [True, False, False]
    totals = pd.read_csv(tmp_path / TOTALS_FILE, index_col="location")
    assert list(totals.index) == ["all", "East (region)", "West (region)"]
    assert totals.loc["East (region)", ["last_year_cases", "stratum", "alerts"]].tolist() == [600, "low", 1]
    np.testing.assert_allclose(totals["last_year_per_1000"], [220, 125, 600], rtol=0.003)


def test_a_regions_forecast_is_the_sum_of_its_places_draws(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "format2" / "country", tmp_path / "country")
    for name, region in {"delta": "Delta", "lakeside": "Delta", "highlands": "Hills"}.items():
        file = folder / name / "summary.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | {"region": region}))
    monkeypatch.setattr(forecasts, "predictive_draws", lambda _, h, count, rng, *rest: rng.poisson(3200, (count, h)))
    ahead = jaxmal.forecast_places(folder, 2, progress=False)
    draws = ahead["Delta"].draws + ahead["Lakeside"].draws
    np.testing.assert_array_equal(ahead["Delta (region)"].draws, draws)
    seasons = sum(ahead[name].series.cases for name in ("Delta", "Lakeside")).reshape(5, 12)[:, :2].sum(axis=1)
    threshold = seasons.mean() + 2 * seasons.std(ddof=1)
    row = pd.read_csv(folder / "forecast_sums.csv", index_col="location").loc["Delta (region)"]
    assert row["threshold"] == pytest.approx(threshold) and row["chance_above"] == np.mean(draws.sum(1) > threshold)
    regions = (folder / "index.html").read_text(encoding="utf-8").partition('id="regions"')[2].partition("</table>")[0]
    assert "100,733" in regions and f"{row['median']:,}" in regions


def test_a_regions_backtest_scores_the_places_that_reported(monkeypatch):
    places = [monthly([10] * 26, "a", "East"), monthly([20] * 25, "b", "East"), monthly([60] * 26, "c", "West")]
    ones = {one.location: np.ones((JOINT_DRAWS, 2)) for one in places}
    monkeypatch.setattr(RollingOrigin, "forecasts", lambda *_: ones)
    table, _ = RollingOrigin(places, gather_settings(), 2, joint=True).evaluate([24], {}, False)
    east = table[(table["location"] == "East (region)") & (table["model"] == OURS)]
    np.testing.assert_allclose(east["crps_log"], [np.log(31 / 3), np.log(11 / 2)])
