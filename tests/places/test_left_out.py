"""A place whose fit failed or did not converge, or that stopped reporting, is named, and steers nothing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal.forecasting import forecasts
from jaxmal.places import budget
from jaxmal.places.country import Country
from jaxmal.places.national_plans import NationalPlans
from jaxmal.places.page import write_national_page

STORED = Path(__file__).parents[1] / "data" / "format2"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED / "country", tmp_path / "country")


def unsettle(place):
    summary = json.loads((place / "summary.json").read_text())
    summary["diagnostics"]["converged"] = False
    (place / "summary.json").write_text(json.dumps(summary))


def silence(place, months):
    pd.read_csv(place / "fitted.csv").iloc[:-months].to_csv(place / "fitted.csv", index=False)


def test_the_total_is_of_the_other_places_and_names_those_left_out(stored, run, monkeypatch):
    unsettle(stored / "delta")
    silence(stored / "highlands", 13)
    monkeypatch.setattr(forecasts, "predictive_draws", lambda fit, horizon, count, *_: np.full((count, horizon), 7))
    done = run("forecast", stored, "--horizon", 2)
    summary = pd.read_csv(stored / "forecast_summary.csv")
    assert done.code == 0 and set(summary["location"]) == {"all", "Lakeside"} and set(summary["median"]) == {7}
    page = (stored / "index.html").read_text(encoding="utf-8")
    for text in (done.err, page, summary["left_out"][0]):
        assert "Delta (90,000 people; its fit did not converge)" in text
        assert "Highlands (150,000 people; it has not reported since Nov 2023)" in text
    assert "47,333" in page and "Best use of the budget" not in page


def test_only_the_region_of_a_place_that_is_left_out_has_the_note(stored):
    unsettle(stored / "delta")
    table = pd.read_csv(stored / "places.csv")
    table.assign(region=np.where(table["location"] == "Delta", "=South", "North")).to_csv(stored / "places.csv")
    totals = pd.DataFrame({"location": ["all", "North (region)", "=South (region)", "Lakeside"]})
    assert Country(stored).noting_left_out(totals)["left_out"].map(bool).tolist() == [True, False, True, False]


def test_a_place_that_is_a_year_behind_stays_and_older_totals_with_a_stopped_place_are_not_shown(stored):
    silence(stored / "highlands", 12)
    assert not Country(stored).left_out
    silence(stored / "highlands", 1)
    page = write_national_page(stored).read_text(encoding="utf-8")
    assert not any(words in page for words in ("expect about", "Best use of the budget", "Plans compared"))


def test_no_money_goes_to_an_unconverged_place_even_if_the_plan_names_it(stored, monkeypatch):
    def mixes(name):
        table = {"coverage": [[0], [0.5]], "cost": [[0], [10]], "cases": [[9, 9], [4, 4]], "day": [0]}
        table |= {"as_now": 9, "people": 100, "notes": [], "amounts": [[[30, 0, 0]] * 2]}
        return {key: np.array(value, float) for key, value in table.items()} | {"lines": np.array([["1", "nets", ""]])}

    unsettle(stored / "delta")
    monkeypatch.setattr(Country, "map", lambda self, _, store, label: [store.__setitem__(at, mixes(at)) for at in self])
    plan = jaxmal.Plan(jaxmal.Nets(0.5, cost=1.0)).only_in(["Delta", "Highlands", "Lakeside"])
    with pytest.warns(jaxmal.JaxmalWarning, match=r"Delta \(90,000 people"):
        best = budget.optimise_places(stored, plan, 1000, draws=2)
    assert best.cost == 20 and set(best.mix["location"]) == {"all", "Highlands", "Lakeside"}
    assert "Delta" in " ".join(best.notes) and "Delta" in pd.read_csv(stored / "optimised.csv")["left_out"][0]
    assert best.commodities["quantity"][0] == 60 and "Delta" in best.commodities["left_out"][0]
    assert "Delta" not in (stored / "optimised.toml").read_text()
    assert "Left out: Delta" in (stored / "index.html").read_text(encoding="utf-8")


def test_a_place_without_a_fit_keeps_its_counts_and_its_alert(stored):
    table = pd.read_csv(stored / "places.csv")
    failed = {"location": "Ridge", "status": "failed", "message": "No.", "cases": 900, "population": 4000}
    failed |= {"last_year_cases": 660, "last_year_per_1000": 165, "latest_cases": 500, "latest_expected": 40}
    pd.concat([table, pd.DataFrame([failed | {"latest_q95": 80, "alert": "above the forecast"}])]).to_csv(
        stored / "places.csv", index=False
    )
    page = write_national_page(stored).read_text(encoding="utf-8")
    assert "111,000 cases were reported" in page and "Ridge (4,000 people; it could not be fitted)" in page
    assert "Ridge" in page.partition('id="alerts"')[2].partition("</table>")[0] and "nan" not in page.split()


def test_with_no_usable_fit_there_is_a_page_but_no_total(stored):
    for name in ("delta", "highlands", "lakeside"):
        unsettle(stored / name)
    assert "3 of the fits did not converge" in write_national_page(stored).read_text(encoding="utf-8")
    with pytest.raises(jaxmal.InputError, match="a fit to rely on: Delta"):
        NationalPlans.of(stored, {"nets": jaxmal.Plan(jaxmal.Nets(0.5))}, 1, 8, 0)
