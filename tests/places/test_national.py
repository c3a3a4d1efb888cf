import base64
import hashlib
import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal.places.country import Country
from jaxmal.places.page import write_national_page

FAST = {"method": "fast"}


def map_of(path, *names):
    def feature(x, name):
        ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"shapeName": name}, "geometry": geometry}

    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature(*one) for one in enumerate(names)]}))
    return path


def page_of(folder):
    return " ".join((folder / "index.html").read_text(encoding="utf-8").split())


def test_the_page_states_the_last_year_and_stays_offline(folder, places):
    page, total = page_of(folder), sum(series.cases[48:].sum() for series in places)
    assert f"{total:,.0f} cases were reported in the year to Dec 2024" in page
    change = total / sum(series.cases[36:48].sum() for series in places if len(series) == 60) - 1
    assert f"{abs(change):.0%} {'more' if change > 0 else 'fewer'} than in the year before" in page
    assert not re.search(r"<link|<img|src=|url\(|@import|https?:|\bnan\b|\bNone\b", page)
    (script,) = re.findall(r"<script>(.*?)</script>", (folder / "index.html").read_text(encoding="utf-8"), re.DOTALL)
    assert f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'" in page


def test_maps_follow_the_results_in_the_folder(folder, places, tmp_path):
    file = map_of(tmp_path / "map.geojson", "NORTH District", "Sao Tome", "=1+1 <b>", "Far away")
    with pytest.warns(jaxmal.JaxmalWarning, match=r"1 of 4 places are not on the map: '\.\./up'"):
        jaxmal.fit_places(places, folder, config=FAST, map_file=file)
    page = page_of(folder)
    assert page.count('<figure class="map') == 3 and "matching name: ../up." in page and "=1+1 <b>" not in page
    incidence = 1000 * places[0].cases[48:].sum() / places[0].population[48:].mean()
    shown = re.search(r'<use href="#o0"><title>North: ([\d.]+) per 1,000', page)[1]
    assert float(shown) == pytest.approx(incidence, rel=0.01)

    ahead = jaxmal.forecast_places(folder, 3)
    rows = [("all", "nets", 0.5, 30, 9), ("North", "nets", 0.5, 10, 5), ("North", "drug_rounds", 0.2, 5, 1)]
    rows += [("'=1+1 <b>", "nets", 1, 20, 4), ("São Tomé", "nets", 0, 0, 0), ("North", "all", np.nan, 15, 6)]
    rows += [("'=1+1 <b>", "all", np.nan, 20, 4), ("São Tomé", "all", np.nan, 0, 0)]
    mix = pd.DataFrame(rows, columns=["location", "kind", "coverage", "cost", "averted"])
    mix = mix.assign(start="2025-01-01", averted_q05=1, averted_q95=9, share_averted=0.1)
    Country(folder).save({"optimised.csv": mix.to_csv()})
    write_national_page(folder)
    page = page_of(folder)
    assert page.count('<figure class="map') == 5 and "costs 35 and reaches 2 places" in page
    assert all(text in page for text in ("North: drug rounds + nets", "&lt;b&gt;: nets", "Tomé: nothing new"))
    said = re.search(r"From Jan 2025 to Mar 2025, expect about ([\d,]+) cases", page)[1]
    assert int(said.replace(",", "")) == pytest.approx(np.median(ahead["all"].draws.sum(axis=1)), rel=0.05)


def test_a_map_of_other_places_is_refused_before_any_fit(places, tmp_path):
    with pytest.raises(jaxmal.InputError, match="names none of the places.*shapeName = 'Oslo'"):
        jaxmal.fit_places(places, tmp_path / "out", map_file=map_of(tmp_path / "map.geojson", "Oslo"))
    assert not (tmp_path / "out").exists()
