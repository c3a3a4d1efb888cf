import dataclasses
import json
import re
import urllib.parse

import jax.monitoring
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal.inference.results.result import Fit, load_fit, tree_of
from jaxmal.places import fitting
from jaxmal.places.fitting import fit_places, folder_names
from jaxmal.places.overview import terminal_overview

FAST = {"method": "fast"}


@pytest.fixture
def fitted(local_run, monkeypatch):
    """The places that a run goes on to fit. Each gets the fit that it had in the first run, at no cost."""
    folders, asked = dict(zip(local_run[1]["location"], local_run[1]["folder"], strict=True)), []

    def replay(series, settings, **options):
        asked.append(series.location)
        return load_fit(local_run[0] / folders[series.location])

    monkeypatch.setattr(fitting, "fit_series", replay)
    return asked


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_place_has_a_fit_a_report_and_a_row_ranked_by_r0(local_run, places):
    folder, table = local_run
    assert list(table["rank"]) == [1, 2, 3, 4] and table["R0"].is_monotonic_decreasing
    for series in places:
        row = table.set_index("location").loc[series.location]
        fit = load_fit(folder / row["folder"])
        assert np.array_equal(fit.series.cases, series.cases)
        assert row["R0"] == pytest.approx(np.median(fit.draws("R0")))
        by_month = fit.summary()["endemicity"]["prevalence_2_10_by_period"]["median"]
        assert row["prevalence_2_10_last_year"] == pytest.approx(np.mean(by_month[-12:]), rel=0.05)
        assert row["prevalence_2_10"] == pytest.approx(np.mean(by_month[-36:]), rel=0.05)
        assert row["EIR_q95"] == pytest.approx(np.quantile(fit.draws("EIR"), 0.95))
        incidence = 1000 * series.cases.sum() / (series.population.sum() / 12)
        assert row["cases_per_1000_per_year"] == pytest.approx(incidence, rel=0.002)

    index = (folder / "index.html").read_text(encoding="utf-8")
    ranking = index.partition('id="ranking"')[2]
    links = [urllib.parse.unquote(link) for link in re.findall(r'href="([^"]+/report.html)"', ranking)]
    assert links == [f"{name}/report.html" for name in ("north", "sao-tome", "up", "1-1-b")]  # by the last year's cases
    assert all((folder / link).is_file() for link in links)
    assert "=1+1 &lt;b&gt;" in index and "=1+1 <b>" not in index and "an approximation" in index
    saved = pd.read_csv(folder / "places.csv")
    assert set(saved["location"]) == {"North", "São Tomé", "'=1+1 <b>", "../up"}
    assert saved["R0"].to_numpy() == pytest.approx(table["R0"].to_numpy())
    assert "4 places: 4 converged." in terminal_overview(table)


def test_results_do_not_depend_on_order_or_company_and_nothing_compiles_again(local_run, places, tmp_path):
    shorter, compiled = dataclasses.replace(places[0].head(53), location="Shorter"), []

    def listen(event, seconds, **details):
        compiled.extend([details.get("fun_name", event)] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        table = fit_places([shorter, places[2], places[1]], tmp_path, config=FAST, progress=False)
        assert set(compiled) <= {"jit(_invert_point)"}  # which only a fit that restarts needs
        jax.jit(lambda x: x + 1)(1.0)
        assert "jit(<lambda>)" in compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    for name in set(table["folder"]) - {"shorter"}:
        assert tree_of(load_fit(tmp_path / name)).identical(tree_of(load_fit(local_run[0] / name)))


def test_bad_places_are_reported_and_stop_no_other(places, fitted, tmp_path, monkeypatch):
    replay = fitting.fit_series

    def unsettled_in_the_north(series, settings, **options):
        tree = tree_of(replay(series, settings, **options))
        if series.location == "North":
            summary = json.loads(tree.attrs["summary"])
            summary["diagnostics"] |= {"converged": False, "problems": ["it did not settle"]}
            summary["parameters"]["R0"] |= {"median": 1e6, "q95": None}
            tree.attrs["summary"] = json.dumps(summary)
        return Fit(tree)

    monkeypatch.setattr(fitting, "fit_series", unsettled_in_the_north)
    empty, crashing = (dataclasses.replace(places[0], location=name, cases=n) for name, n in [("Empty", 0), ("Odd", 5)])
    with pytest.warns(JaxmalWarning) as caught:
        table = fit_places([empty, crashing, *places[:2]], tmp_path, config=FAST, faults={"Unread": "@row 3"})
    assert [str(one.message)[:34] for one in caught if one.category is JaxmalWarning] == [
        "3 of 5 places could not be fitted:",
        "1 of 5 places did not converge: 'N",
    ]
    assert list(table["location"]) == ["São Tomé", "North", "Empty", "Odd", "Unread"]
    assert list(table["status"]) == ["converged", "not converged", "failed", "failed", "failed"]
    assert list(table["rank"].isna()) == [False, True, True, True, True]
    messages = list(pd.read_csv(tmp_path / "places.csv")["message"])
    assert "no cases" in messages[2] and "KeyError" in messages[3] and messages[4] == "'@row 3"
    index = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "3 places" in index and "not converged" in index and "every count is zero" in index


def test_a_run_in_which_every_fit_fails_still_says_why(places, fitted, tmp_path):
    with pytest.warns(JaxmalWarning, match="1 of 1 places could not"):
        table = fit_places([dataclasses.replace(places[0], location="Odd")], tmp_path, config=FAST)
    assert terminal_overview(table) == "1 place: 1 failed.\nAlerts, in 1 of them: Odd."
    assert "KeyError" in (tmp_path / "index.html").read_text(encoding="utf-8")


def test_an_interrupted_run_resumes_with_what_it_had_finished(local_run, places, fitted, tmp_path, monkeypatch):
    save, saved = Fit.save, []

    def interrupted(fit, folder, overwrite):
        save(fit, folder, overwrite=overwrite)
        if len(saved) == 2:
            raise KeyboardInterrupt  # after the files are written, before the manifest is
        saved.append(fit.series.location)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Fit, "save", interrupted)
        fit_places(places, tmp_path, config=FAST)
    fitted.clear()
    pd.testing.assert_frame_equal(fit_places(places[::-1], tmp_path, config=FAST), local_run[1])
    assert sorted(fitted + saved) == sorted(series.location for series in places)


def test_resuming_restores_what_was_deleted(local_run, places, fitted, folder):
    report = (folder / "north" / "report.html").read_bytes()
    (folder / "north" / "report.html").unlink()
    (folder / "sao-tome" / "posterior.nc").unlink()
    pd.testing.assert_frame_equal(fit_places(places, folder, config=FAST), local_run[1])
    assert fitted == ["São Tomé"] and (folder / "north" / "report.html").read_bytes() == report


@pytest.mark.parametrize("change", ["count", "population", "seed", "fewer places", "refitted", "manifest", "version"])
def test_other_results_are_not_resumed_over_or_touched(places, fitted, folder, change):
    north, config = places[0], FAST | {"seed": int(change == "seed")}
    changed = {
        "count": [dataclasses.replace(north, cases=north.cases + (np.arange(60) == 30))],
        "population": [dataclasses.replace(north, population=north.population + 1)],
        "fewer places": [],
    }
    edits = {
        "refitted": ("north/summary.json", "{}"),
        "manifest": ("places.json", "[1"),
        "version": ("places.json", '{"format_version": 2}'),
    }
    if change in edits:
        (folder / edits[change][0]).write_text(edits[change][1])
    before = contents(folder)
    with pytest.raises(InputError, match="--overwrite"):
        fit_places(changed.get(change, [north]) + places[1:], folder, config=config)
    assert contents(folder) == before and not fitted


def test_overwrite_fits_again_only_what_changed(places, fitted, folder):
    changed = [dataclasses.replace(places[0], cases=places[0].cases + 1), places[1]]
    assert len(fit_places(changed, folder, config=FAST, overwrite=True)) == 2
    fit_places(changed, folder, config=FAST)
    assert fitted == ["North"] and (folder / "up" / "posterior.nc").exists()


@pytest.mark.parametrize("name", ["places.csv", "index.html", "north/report.html", "north/summary.json", "north"])
def test_files_that_no_run_wrote_are_kept(places, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--out"):
        fit_places(places, tmp_path, config=FAST, overwrite=True)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_request_that_cannot_work_is_refused_before_anything_is_written(places, tmp_path):
    for given_places, config, message in [
        ([], None, "no places"),
        ("cases.csv", None, "read_cases"),
        (places[:1] * 2, None, "Two places are called 'North'"),
        (places, {"priors": {"tua1": 10}}, "Did you mean 'tau1'"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_places(given_places, tmp_path / "out", config=config)
    assert not (tmp_path / "out").exists()


@given(st.lists(st.text(max_size=300) | st.text("aAáÁ ./-_", max_size=3), unique=True))
@example(["CON", "nul ", "..", "", "a/b", "a\\b", "A b", "index.html", "places.csv", "ঢাকা" * 50, "ঢাকা" * 51])
def test_folder_names_are_safe_distinct_and_independent_of_order(locations):
    names = folder_names(locations)
    assert names == folder_names(locations[::-1])
    assert len({name.casefold() for name in names.values()}) == len(locations)
    for name in names.values():
        assert 0 < len(name.encode()) < 100 and name not in ("con", "nul")
        assert not re.search(r'^-|[\x00-\x20./\\:*?"<>|]', name)


def test_folder_names_stay_readable():
    names = folder_names(["Cox's Bazar / Sadar", "Ségou", "ঢাকা", "서울"])
    assert list(names.values()) == ["cox-s-bazar-sadar", "segou", "ঢাকা", "서울"]
