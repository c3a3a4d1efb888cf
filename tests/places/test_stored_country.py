"""A country's folder as format version 2 was released: simulated districts, with every kind of result."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxmal
from jaxmal.places.country import Country, input_digest, panel_digest
from jaxmal.places.page import write_national_page

STORED = Path(__file__).parents[1] / "data" / "format2"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED / "country", tmp_path / "country")


def text_of(page):
    """The words and numbers of a page, without its markup or the version in its footer."""
    body = page.read_text(encoding="utf-8").partition("<body")[2].partition("<footer")[0]
    return " ".join(re.sub(r"<script>.*?</script>|<[^>]*>", " ", body, flags=re.DOTALL).split())


def test_its_page_renders_again_with_the_forecast_scenarios_budget_and_maps(stored):
    (stored / "index.html").unlink()
    page = write_national_page(stored)
    text = text_of(page)
    before, now = (set(re.findall(r"\d[\d,.]*\d%?", one)) for one in (text_of(STORED / "country" / "index.html"), text))
    r0 = pd.read_csv(stored / "places.csv")[["R0", "R0_q05", "R0_q95"]]  # for which the page gives the last year's
    assert len(before) > 50 and before - now <= {f"{value:.2f}" for value in r0.to_numpy().flat}
    plans = jaxmal.load_plans(STORED / "country_plans.toml").plans
    assert all(words in text for words in ("expect about", "Best use of the budget", "fitted together", *plans))
    assert page.read_text(encoding="utf-8").count('<figure class="map') == 5
    legends = set(re.findall(r'<li><i style="background:(#\w+)"></i>([^<]+)', page.read_text(encoding="utf-8")))
    assert len(legends) == len(dict(legends)) > 12  # a colour has one meaning


def test_its_fits_and_chosen_plan_open_and_its_run_would_resume(stored):
    country = Country(stored)
    places = [fit.series for fit in country.values()]
    assert len(places) == 3 and country.is_pooled and country.settings.method == "fast"
    manifest = (stored / "places.json").read_text(encoding="utf-8")
    panel = panel_digest(places, country.settings)
    assert all(f"{input_digest(series, country.settings)} in {panel}" in manifest for series in places)
    (chosen,) = jaxmal.load_plans(stored / "optimised.toml").plans.values()
    (offered,) = jaxmal.load_plans(STORED / "country_budget.toml").plans.values()
    assert {one.kind for one in chosen.interventions} <= {one.kind for one in offered.interventions}


def test_it_takes_a_new_forecast_and_keeps_its_other_results(stored):
    before = pd.read_csv(stored / "forecast_summary.csv").set_index(["location", "horizon"])
    jaxmal.forecast_places(stored, 3, seed=1, progress=False)
    after = pd.read_csv(stored / "forecast_summary.csv").set_index(["location", "horizon"])
    assert len(after) == 4 * 3
    assert list(after["median"]) == pytest.approx(list(before.loc[after.index, "median"]), rel=0.1, abs=2)
    text = text_of(stored / "index.html")
    assert "Plans compared" in text and "Best use of the budget" in text and "The chosen mix" in text


def test_a_districts_report_opens_with_its_part_of_the_countrys_results(stored):
    edited = stored / "highlands" / "report.html"
    write_national_page(stored)
    edited.write_text("My notes <!-- opening --><!-- end of opening -->")
    write_national_page(stored)
    text = text_of(stored / "delta" / "report.html")
    findings = ["47,333 cases were reported in the last year", "expect about 17,000 cases", "Nets everywhere"]
    findings += ["Spending 194,400 here", "R₀ is estimated at"]
    assert [text.count(words) for words in findings] == [1] * 5 and sorted(findings, key=text.index) == findings
    assert edited.read_text() == "My notes <!-- opening --><!-- end of opening -->"
    assert not re.search(r"\w\.[A-Z]|\bnan\b", text + " " + text_of(stored / "index.html"))


def test_the_map_of_the_forecast_is_of_a_whole_year(stored):
    page = write_national_page(stored).read_text(encoding="utf-8").partition("Map: Forecast")[2]
    reported = pd.read_csv(stored / "delta" / "fitted.csv")["cases"][-6:].sum()
    shown = float(re.search(r"Delta: ([\d.]+) per 1,000", page)[1])
    assert shown == pytest.approx((reported + 17_225) / 90, rel=0.01)


def test_a_table_with_the_users_own_column_is_kept_and_the_page_is_still_renewed(stored):
    pd.read_csv(stored / "places.csv").assign(notes="visited").to_csv(stored / "places.csv", index=False)
    before = (stored / "places.csv").read_bytes()
    assert "525 high" in text_of(write_national_page(stored)) and (stored / "places.csv").read_bytes() == before
