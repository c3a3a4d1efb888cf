"""Surveys of places, regions and a whole country, and what a monthly update keeps. All the data are simulated."""

import dataclasses
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxmal
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.places import fitting
from jaxmal.places.propagation import Measurements, propagate
from jaxmal.places.surveys import Surveys
from jaxmal.reader.evidence import surveys_of
from jaxmal.reader.place_names import PlaceNames


def surveys(*locations, header="location", **columns):
    rows = {"date": "2023-04", "kind": "prevalence", "positive": 100, "tested": 2500, "age_from": 0.5, "age_to": 5}
    return pd.DataFrame({header: locations} | rows | columns)


@pytest.mark.parametrize(("skew", "shares"), [(1e-6, [0.15, 0.35]), (0.3, [0.65, 0.8]), (0.3, [0.12, 0.2])])
def test_each_place_gets_its_marginal_of_the_joint_posterior(skew, shares):
    """Against importance sampling of all the places together, with a national and a later, regional survey."""
    rng, count, regions = np.random.default_rng(0), 200_000, np.array([0, 0, 0, 1, 1, 1])
    effects = [rng.standard_normal((size, count, 2)) for size in (1, 2, 6)]
    normals = (0.5**0.5 * effects[0] + 0.5 * effects[1][regions] + 0.5 * effects[2]) @ [[0.7, 0.4], [0.4, 0.7]]
    logits = np.linspace(-2, 0, 6)[:, None, None] + np.expm1(skew * normals) / skew
    weights = np.array([[0.4, 0.1, 0.1, 0.1, 0.1, 0.2], [0, 0, 0, 0.5, 0.3, 0.2]])
    measured = Measurements(weights, np.arange(2), special.logit(shares), 0.02 * np.eye(2) + 0.04)
    misses = special.logit(np.einsum("sp,pds->ds", weights, special.expit(logits))) - measured.logits
    exact = special.softmax(-np.sum(misses @ np.linalg.inv(measured.errors) * misses, axis=1) / 2)

    def chances(at, rows):
        return special.softmax(-np.sum((logits[at] @ rows[at, :, :-1].T - rows[at, :, -1]) ** 2, axis=1) / 2)

    def resample(rows, chosen):
        return np.array([rng.choice(logits[at], 2000, p=chances(at, rows)) for at in chosen])

    def moments(at, chances):
        return chances @ logits[at], np.sqrt(chances @ (logits[at] - chances @ logits[at]) ** 2)

    found = propagate(logits[:, :2000], regions, measured, resample)
    for at in range(6):
        np.testing.assert_allclose(moments(at, chances(at, found)), moments(at, exact), atol=0.15)
    assert abs(moments(0, exact)[0][0] - logits[0, :, 0].mean()) > 0.5  # so the surveys did move the places


@pytest.fixture(scope="module")
def matched(example_file):
    (whole,) = jaxmal.read_cases(example_file)
    regions = {"Kigoma": "Kigoma", "Kasulu": "Kigoma", "Moshi": "Coast"}
    series = {name: dataclasses.replace(whole, location=name, region=region) for name, region in regions.items()}
    return lambda table, *where: Surveys.of(table, PlaceNames(regions), series, Settings(reading={"where": where}))


def test_a_survey_is_of_a_place_a_region_or_all(matched):
    found = matched(surveys("KIGOMA district", "Kigoma Region", "National", "Total"))
    assert list(found.own) == ["Kigoma"] and len(found.own["Kigoma"]) == 1
    assert [(one.location, len(one.people)) for one in found.of_areas] == [("Kigoma", 2), ("all", 3)]
    by_region = matched(surveys("Kigoma", header="Region"))
    assert not by_region.own and [by_region.inform(place, False) for place in ("Kasulu", "Moshi")] == [True, False]
    assert by_region.inform("Moshi", True) and not by_region.digest("Moshi")
    assert matched(surveys("all"), "country=Tanzania", "species=Pf").of_areas
    with pytest.warns(jaxmal.JaxmalWarning, match="passed over"):
        assert not matched(surveys("all"), "zone=West").of_areas


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (surveys("Kasullu"), "Kasullu.*Kasulu"),
        (surveys("all").drop(columns="location"), "needs its `location`"),
        (surveys("all", date="2032-04"), "2032-04-15 follows its last count"),
        (surveys("all", kind="sporozoite"), "must be of prevalence"),
    ],
)
def test_surveys_that_cannot_be_used_are_refused(matched, table, words):
    with pytest.raises(jaxmal.InputError, match=words):
        matched(table)


def test_a_place_fitted_alone_takes_only_its_own_surveys():
    table = jaxmal.read_evidence(surveys("all", "Moshi", "Kasulu", positive=[1, 2, 3]))
    with pytest.warns(jaxmal.JaxmalWarning, match="passed over"):
        assert surveys_of(table, "Moshi", False)["positive"].tolist() == [2]
        for rows, is_part in ((table[:1], True), (table[2:], False)):
            with pytest.raises(jaxmal.InputError, match="none is of Moshi"):
                surveys_of(rows, "Moshi", is_part)
    with pytest.warns(jaxmal.JaxmalWarning, match="describe Malawi alone"):
        assert len(surveys_of(table[:1], "Malawi", False)) == 1


def test_a_national_survey_is_met_by_the_mean_and_leaves_the_places_apart(places, local_run, tmp_path):
    def prevalence(folder, name):
        return json.loads((folder / name / "summary.json").read_text())["endemicity"]["prevalence_2_10"]["median"]

    table = surveys("all", positive=125, age_from=2, age_to=10)
    jaxmal.fit_places(places[:2], tmp_path, config={"method": "fast"}, evidence=table, progress=False)
    (row,) = pd.read_csv(tmp_path / "surveys_fitted.csv").itertuples()
    assert (row.measured, row.places) == (0.05, 2) and row.fitted == pytest.approx(0.05, rel=0.25)
    before, after = ([prevalence(run, name) for name in ("north", "sao-tome")] for run in (local_run[0], tmp_path))
    assert np.mean(before) < 0.025 and after[0] > 1.3 * after[1] > 2 * before[1]
    with pytest.raises(jaxmal.InputError, match="other data or settings"):
        jaxmal.fit_places(places[:2], tmp_path, config={"method": "fast"}, evidence=table.assign(positive=900))


def test_an_update_keeps_the_map_past_surveys_and_columns(run, example_fit, tmp_path, monkeypatch):
    jobs = []

    def fit_place(job):
        jobs.append(job)
        return fitting.FitOutcome(example_fit, "")

    def fit(*arguments):
        jobs.clear()
        done = run("fit", *arguments)
        assert done.code == 0, done.err
        return {job.series.location: job for job in jobs}, done.err

    monkeypatch.setattr(fitting, "_fit_place", fit_place)
    monkeypatch.setattr(fitting, "require_same_model", lambda *_: None)
    monkeypatch.setattr(fitting, "write_national_page", lambda _: None)
    monkeypatch.chdir(tmp_path)
    run("example", "--country", ".")
    counts = pd.read_csv("simulated_districts.csv").assign(clinical=7)
    counts.to_csv("june.csv", index=False)
    counts[counts["month"] < "2024-12"].to_csv("may.csv", index=False)
    surveys("Delta").to_csv("surveys.csv", index=False)
    pd.DataFrame([{"district": "Forest", "measure": "nets", "start": "2022-05", "coverage": 0.8}]).to_csv("past.csv")
    given = ("--map", "simulated_map.geojson", "--past", "past.csv", "--evidence", "surveys.csv", "--cases", "clinical")
    first, _ = fit("may.csv", *given, "--method", "fast", "--out", "run")
    shutil.copytree("run", "revised")
    assert "As in the earlier fit" not in run("fit", "may.csv", "--out", "revised").err
    counts[counts["month"] < "2024-12"].assign(clinical=8).to_csv("late.csv", index=False)
    assert fit("late.csv", "--out", "revised", "--overwrite")[0]["Forest"].settings.past
    assert run("fit", "june.csv", "--out", "run").code == 2
    assert "'clinical'" in run("fit", "simulated_districts.csv", "--out", "run", "--overwrite").err
    for folder, flags in (("next", ("--from", "run")), ("run", ("--overwrite",))):
        again, said = fit("june.csv", "--out", folder, *flags)
        assert "As in the earlier fit: --cases, --method, --past, --evidence." in said
        assert again["Forest"].settings.method == "fast"
        assert {name for name, job in again.items() if job.settings.past} == {"Forest"}
        assert again["Forest"].settings.past == first["Forest"].settings.past
        pd.testing.assert_frame_equal(again["Delta"].evidence, first["Delta"].evidence)
        assert again["Forest"].evidence.empty and again["Delta"].series.cases.tolist() == [7] * 60
        assert (tmp_path / folder / "places_map.json").read_text() == (tmp_path / "run/places_map.json").read_text()
    assert not fit("june.csv", "--out", "run", "--overwrite")[0]


@pytest.mark.parametrize("from_file", [False, True])
def test_a_faulty_place_keeps_its_population_and_no_path(places, folder, tmp_path, from_file):
    counts = pd.concat([places[0].to_frame()[["start", "cases"]].assign(district=name) for name in ("North", "Dorn")])
    counts["cases"] = [*counts["cases"][:-1], "many"]
    pd.DataFrame({"district": ["North", "Dorn"], "population": 4000}).to_csv(people := tmp_path / "people.csv")
    (counts if from_file else counts.assign(population=4000)).to_csv(file := tmp_path / "cases.csv", index=False)
    faults = {}
    (north,) = jaxmal.read_cases(file, population=people if from_file else None, on_fault=faults.__setitem__)
    assert faults["Dorn"].startswith("cases.csv, row 121") and str(tmp_path) not in " ".join(north.notes)
    with pytest.warns(jaxmal.JaxmalWarning, match="Dorn"):
        jaxmal.fit_places(places, folder, config={"method": "fast"}, faults=faults, progress=False)
    assert "Dorn (4,000 people; it could not be fitted)" in (folder / "index.html").read_text(encoding="utf-8")
