import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmal
from jaxmal.forecasting import forecasts
from jaxmal.forecasting.copula import JointRng, VarianceShares, correlated_noise
from jaxmal.forecasting.panel import Calendar, estimate_sharing, total_of
from jaxmal.places import country
from jaxmal.places.country import Country, label_of
from jaxmal.reader.series import DAY


def monthly(name, cases, start="2015-01", region=""):
    months = np.datetime64(start) + np.arange(len(cases) + 1).astype("m8[M]")
    days = months.astype("datetime64[D]")
    return jaxmal.CaseSeries(name, days[:-1], days[1:] - DAY, cases, region=region)


def test_one_command_forecasts_every_place_and_their_joint_total(folder, run):
    done = run("forecast", folder, "--horizon", 3, "--samples", 1000)
    assert done.code == 0 and "The total of 4 places" in done.out
    table = pd.read_csv(folder / "forecast.csv", dtype={"output_type_id": str})
    assert list(table["location"].unique()) == ["all", "../up", "'=1+1 <b>", "North", "São Tomé"]
    # One place's data end a year early, and it is carried through that year.
    assert set(table["target_end_date"]) == {"2025-01-31", "2025-02-28", "2025-03-31"}
    rows = table[table["output_type"] == "sample"]
    samples = rows.pivot(index=["horizon", "output_type_id"], columns="location", values="value")
    total, parts = samples.pop("all"), samples
    np.testing.assert_array_equal(total, parts.sum(axis=1))
    # The places are thinned copies of one another, so their futures go together.
    assert total[3].var() > 1.2 * parts.loc[3].var().sum()
    summary = pd.read_csv(folder / "forecast_summary.csv").set_index(["location", "horizon"])
    alone = jaxmal.forecast(jaxmal.load_fit(folder / "north"), 3, draws=1000).summary()
    np.testing.assert_allclose(summary.loc["North", ["median", "q95"]], alone[["median", "q95"]], rtol=0.12)
    np.testing.assert_allclose(summary.loc["North", "threshold"], alone["threshold"])


def test_an_interrupted_forecast_goes_on_and_loads_each_place_once(folder, monkeypatch):
    whole = jaxmal.forecast_places(folder, 3)
    draw, load, loaded = forecasts.predictive_draws, country.load_fit, []

    def interrupted(fit, *arguments):
        if fit.series.location == "North":
            raise KeyboardInterrupt
        return draw(fit, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(forecasts, "predictive_draws", interrupted)
        jaxmal.forecast_places(folder, 3)
    monkeypatch.setattr(country, "load_fit", lambda path: loaded.append(path.name) or load(path))
    np.testing.assert_array_equal(jaxmal.forecast_places(folder, 3)["all"].draws, whole["all"].draws)
    assert loaded == ["north", "sao-tome"] and not list(folder.glob(".*"))


def test_results_of_all_places_go_when_the_places_change(folder, places):
    Country(folder).save({"forecast.csv": "earlier"})
    (folder / "backtest.csv").write_text("mine")
    jaxmal.fit_places(places, folder, config={"method": "fast"})
    assert (folder / "forecast.csv").exists()
    Country(folder).save({"optimised.toml": "earlier"})
    table = jaxmal.fit_places(places, folder, config={"method": "fast", "threshold": "quartile", "strata": [1e4]})
    assert not (folder / "forecast.csv").exists() and (folder / "optimised.toml").exists()
    assert set(table["stratum"]) == {"under 10000", ""}
    Country(folder).save({"forecast.csv": "earlier"})
    jaxmal.fit_places(places[:2], folder, config={"method": "fast"}, overwrite=True)
    assert not (folder / "forecast.csv").exists() and list(Country(folder)) == ["North", "São Tomé"]
    assert (folder / "backtest.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "message"),
    [("places.csv", "unfinished"), ("places.json", "unfinished"), ("north/fitted.csv", "north is damaged")],
)
def test_a_broken_run_is_refused(folder, run, name, message):
    (folder / name).write_text("[")
    done = run("forecast", folder)
    assert done.code == 2 and message in done.err


@given(st.lists(st.sampled_from(["all", "All", "all_", "ALL__", "tall", "_all"]), unique=True))
def test_no_place_is_labelled_as_the_total_or_as_another(names):
    labels = [label_of(name) for name in names]
    assert len(set(labels)) == len(names) and "all" not in map(str.casefold, labels)
    assert label_of("tall") == "tall"


def test_shocks_are_standard_normal_and_shared_by_date_and_region():
    def drawn(name, region, first):
        rng = JointRng(1, name, region, VarianceShares(0.3, 0.4))
        return correlated_noise(rng, rng.standard_normal((20_000, 2)), "month", [first, first + 1])

    columns = np.hstack([drawn("a", "east", 5), drawn("b", "east", 6)[:, :1], drawn("c", "west", 6)[:, :1]])
    expected = [[1, 0, 0, 0], [0, 1, 0.7, 0.3], [0, 0.7, 1, 0.3], [0, 0.3, 0.3, 1]]
    np.testing.assert_allclose(np.cov(columns.T), expected, atol=0.03)


def test_the_sharing_of_simulated_shocks_is_recovered():
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        nation, regions, own = (rng.standard_normal((rows, 72)) for rows in (1, 4, 24))
        level = 7 + np.cos(np.arange(72) * np.pi / 6) + 0.2 * (0.5 * nation + 0.6 * regions.repeat(6, 0) + 0.62 * own)
        found.append(
            estimate_sharing([monthly(str(at), np.exp(row), region=str(at // 6)) for at, row in enumerate(level)])
        )
    np.testing.assert_allclose(np.mean(found, axis=0), [0.25, 0.36], atol=0.05)


def test_a_total_says_how_much_of_it_was_reported():
    total = total_of([monthly("a", [30, np.nan, 30, np.nan]), monthly("b", [10, 10, np.nan, 10], "2015-02")], "all")
    np.testing.assert_array_equal(total.cases, [30, 10, 40, np.nan, 10])
    np.testing.assert_allclose(total.completeness, [0.75, 0.25, 1, 1, 0.25])


def test_places_with_other_periods_cannot_be_added():
    days = np.datetime64("2015-01-05") + 7 * DAY * np.arange(20)
    weekly = jaxmal.CaseSeries("b", days, days + 6 * DAY, np.ones(20))
    with pytest.raises(jaxmal.InputError, match="one --frequency"):
        Calendar([monthly("a", np.ones(9)), weekly])


def test_regions_are_read_and_saved(example_fit, tmp_path):
    rows = [(f"P{at}", f"R{at // 2}", "Land", month, 5) for at in range(4) for month in ("2020-01", "2020-02")]
    table = pd.DataFrame(rows, columns=["location", "district", "country", "month", "cases"])
    assert [series.region for series in jaxmal.read_cases(table)] == ["R0", "R0", "R1", "R1"]
    assert {series.region for series in jaxmal.read_cases(table.drop(columns="district"))} == {""}
    series = dataclasses.replace(example_fit.series, region="East")
    jaxmal.fit(series, method="fast", progress=False).save(tmp_path)
    assert jaxmal.load_fit(tmp_path).series.region == country.SavedPlace.read(tmp_path).counts.region == "East"
