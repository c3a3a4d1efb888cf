"""No command loses a file of the user's, shows a stale result or passes on what is private. Stored fits stand in."""

import concurrent.futures
import errno
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal import InputError, load_fit
from jaxmal.inference import fitting
from jaxmal.inference.results.folder import RECORD_FILE, ResultsFolder
from jaxmal.inference.results.result import id_of
from jaxmal.places import fitting as fitting_places
from jaxmal.places.boundaries import checked_boundaries
from jaxmal.places.country import Country
from jaxmal.places.page import write_national_page
from jaxmal.report.maps import match_outlines

STORED = Path(__file__).parents[1] / "data" / "format2"
FAST = ("--method", "fast")


@pytest.fixture(scope="module")
def fits():
    return {name: load_fit(STORED / "country" / name.lower()) for name in ("Delta", "Highlands", "Lakeside")}


@pytest.fixture
def cases(fits, tmp_path, monkeypatch):
    """A file of the stored places' counts. To fit one of them is to get its stored fit."""
    for module in (fitting, fitting_places):
        monkeypatch.setattr(module, "fit_series", lambda series, *_, **__: fits[series.location])
    pd.concat(fit.series.to_frame() for fit in fits.values()).to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


@pytest.fixture
def country(tmp_path):
    return shutil.copytree(STORED / "country", tmp_path / "country")


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def forecast_of(fit):
    return jaxmal.Forecast(fit.series, np.arange(200).reshape(100, 2), id_of(fit))


def test_a_new_fit_removes_only_the_unchanged_results_of_the_old(fits, tmp_path):
    (tmp_path / "scenarios.json").write_text("mine")
    forecast_of(fits["Delta"]).save(fits["Delta"].save(tmp_path))
    assert 'id="forecast"' in jaxmal.write_report(fits["Delta"], tmp_path).read_text(encoding="utf-8")
    with (tmp_path / "forecast.csv").open("a") as file:
        file.write("my note")
    fits["Lakeside"].save(tmp_path, overwrite=True)
    left = contents(tmp_path)
    assert set(left) == {"posterior.nc", "summary.json", "fitted.csv", RECORD_FILE, "scenarios.json", "forecast.csv"}
    with pytest.raises(InputError, match="forecast.csv was not written by jaxmal"):
        forecast_of(fits["Lakeside"]).save(tmp_path)
    assert contents(tmp_path) == left
    assert 'id="forecast"' not in jaxmal.write_report(fits["Lakeside"], tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["posterior.nc", "summary.json", "fitted.csv"])
def test_overwrite_does_not_reach_a_file_that_only_has_a_standard_name(fits, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} was not written by jaxmal"):
        fits["Delta"].save(tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"mine"}


def test_an_earlier_releases_fit_has_its_standard_files_adopted(fits, tmp_path):
    folder = shutil.copytree(STORED / "country" / "delta", tmp_path / "old")
    for name in ("forecast.csv", "backtest.csv"):
        (folder / name).write_text("earlier")
    fits["Lakeside"].save(folder, overwrite=True)
    assert set(contents(folder)) == {"posterior.nc", "summary.json", "fitted.csv", RECORD_FILE, "backtest.csv"}


@pytest.mark.parametrize(("step", "code"), [("write_bytes", errno.ENOSPC), ("replace", errno.EACCES)])
def test_a_save_that_fails_half_way_changes_nothing(fits, tmp_path, monkeypatch, step, code):
    jaxmal.write_report(fits["Delta"], fits["Delta"].save(tmp_path))
    before, original = contents(tmp_path), getattr(Path, step)

    def failing(path, *arguments):
        if "fitted.csv" in path.name:
            raise OSError(code, "the system's reason")
        return original(path, *arguments)

    monkeypatch.setattr(Path, step, failing)
    with pytest.raises(InputError, match="fitted.csv: the system's reason"):
        fits["Lakeside"].save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_result_is_not_saved_beside_a_fit_that_came_since(fits, tmp_path, country):
    fits["Lakeside"].save(tmp_path / "one")
    with pytest.raises(InputError, match="another fit"):
        forecast_of(fits["Delta"]).save(tmp_path / "one")
    with pytest.raises(InputError, match="another fit"):
        jaxmal.write_report(fits["Delta"], tmp_path / "one")
    opened = Country(country)
    load_fit(STORED / "sprayed").save(country / "delta", overwrite=True)
    with pytest.raises(InputError, match="another fit"):
        opened.save({"forecast.csv": "late"})


def test_a_place_fitted_again_alone_takes_the_countrys_results_with_it(fits, country):
    summary = fits["Delta"].summary()
    summary["parameters"]["R0"]["median"] = summary["R0_by_year"]["2024"]["median"] = 0.123
    tree = fits["Delta"]._tree.copy()
    tree.attrs = tree.attrs | {"summary": json.dumps(summary)}
    jaxmal.Fit(tree).save(country / "delta", overwrite=True)
    left = {path.name for path in country.iterdir() if path.is_file()}
    assert left == {"places.csv", "places.json", "places_map.json", RECORD_FILE}
    page = write_national_page(country).read_text(encoding="utf-8")
    assert 'data-key="0.123"' in page and "Plans compared" not in page
    table = pd.read_csv(country / "places.csv")
    assert table.iloc[-1][["location", "rank", "R0", "last_year_cases"]].tolist() == ["Delta", 3, 0.123, 47333]


def test_the_regions_outlast_a_place_that_is_fitted_again_to_the_same_result(fits, country):
    (results := ResultsFolder(country)).save({"region_totals.csv": "location\n"}, results.fit_id())
    fits["Delta"].save(country / "delta", overwrite=True)
    assert (country / "region_totals.csv").exists()


def test_a_place_fitted_again_alone_keeps_its_past_but_not_its_method(run, cases, country, monkeypatch):
    def refuse(series, settings, *_, **__):
        raise InputError(f"{settings.method} after {list(settings.past['plan'][0])}")

    load_fit(STORED / "sprayed").save(country / "delta", overwrite=True)
    monkeypatch.setattr(fitting, "fit_series", refuse)
    said = run("fit", cases, "--where", "location=Delta", "--out", country / "delta", "--overwrite").err
    assert "As in the earlier fit: --past." in said and "nuts after" in said and "spraying" in said


def test_no_command_replaces_or_removes_its_input(run, cases, fits, tmp_path, country):
    own = shutil.copy(cases, tmp_path / "places.csv")
    before = contents(tmp_path)
    for command in (
        ("fit", own, *FAST, "--out", tmp_path, "--overwrite"),
        ("fit", country / "delta" / "fitted.csv", "--population", 90000, "--out", country / "delta", "--overwrite"),
        ("backtest", own, "--scores", own, "--overwrite"),
        ("optimise", country, country / "optimised.toml", "--budget", 10),
    ):
        done = run(*command)
        assert done.code == 2 and "which is an input" in done.err
    assert contents(tmp_path) == before

    ResultsFolder(fits["Delta"].save(tmp_path / "one")).save({"optimised.toml": "seed = 0"}, id_of(fits["Delta"]))
    options = ("--where", "location=Lakeside", "--config", tmp_path / "one" / "optimised.toml")
    assert run("fit", cases, *options, "--out", tmp_path / "one", "--overwrite").code == 0
    assert (tmp_path / "one" / "optimised.toml").is_file()


def test_a_record_has_no_say_outside_its_folder(fits, tmp_path):
    folder = fits["Delta"].save(tmp_path / "one")
    record = json.loads((folder / RECORD_FILE).read_text())
    record["files"]["../fitted.csv"] = record["files"]["fitted.csv"]
    (folder / RECORD_FILE).write_text(json.dumps(record))
    shutil.copy(folder / "fitted.csv", tmp_path)
    fits["Lakeside"].save(folder, overwrite=True)
    assert (tmp_path / "fitted.csv").is_file()


def feature(x, **properties):
    ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 0]]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def test_results_hold_no_path_and_no_other_field_of_the_map_whatever_the_console(
    run, cases, fits, tmp_path, monkeypatch
):
    table = pd.read_csv(cases)
    unreadable = table[table["location"] == "Delta"].assign(location="Hà Tĩnh").astype({"cases": object})
    unreadable.loc[5, "cases"] = -4
    pd.concat([table, unreadable]).to_csv(cases, index=False)
    features = [feature(x, name=name, phone=f"555-010{x}") for x, name in enumerate(fits)]
    (tmp_path / "map.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert run("fit", cases, *FAST, "--map", tmp_path / "map.json", "--out", tmp_path / "out").code == 0
    written = contents(tmp_path / "out")
    assert b"cases.csv" in written["places.csv"] and b'<figure class="map' in written["index.html"]
    assert not [name for name, raw in written.items() if tmp_path.name.encode() in raw or b"555-010" in raw]


@pytest.mark.filterwarnings("ignore:.*not on the map")
def test_namesakes_are_still_told_apart_without_the_other_fields(tmp_path):
    rows = [
        ("Kano", "East", "a"),
        ("Kano", "West", "b"),
        ("Oyo", "North", "c"),
        ("Oyo", "South", "d"),
        ("Ife", "", "e"),
    ]
    features = [feature(x, name=name, state=state, chief=f"chief {who}") for x, (name, state, who) in enumerate(rows)]
    (tmp_path / "map.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    regions = {"Kano": "West", "Oyo": "", "Ife": ""}
    outlines = checked_boundaries(tmp_path / "map.json", regions).outlines
    assert match_outlines(outlines, regions).outlines == {"Kano": [1], "Ife": [4]} and "chief" not in str(outlines)


def test_simulate_and_sensitivity_replace_only_their_own_files(run, tmp_path):
    model, table, picture = (tmp_path / name for name in ("model.toml", "run.csv", "run.png"))
    run("models", "xiao_zou", "--starter", "--out", model)
    picture.write_text("mine")
    for command in (("simulate", model, "--out", table, "--plot"), ("sensitivity", model, "--plot", picture)):
        result = run(*command)
        assert result.code == 2 and "run.png was not written by jaxmal" in result.err
    assert picture.read_text() == "mine" and not table.exists()
    assert run("simulate", model, "--out", table).code == 0
    first = table.read_bytes()
    assert run("simulate", model, "--out", table, "--set", "a=0.21").code == 0 and table.read_bytes() != first


def test_saves_at_the_same_time_are_all_recorded(tmp_path):
    names = [f"{number}.csv" for number in range(24)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: ResultsFolder(tmp_path).save({name: name}, "fit"), names))
    assert ResultsFolder(tmp_path).current("fit") == set(names)
