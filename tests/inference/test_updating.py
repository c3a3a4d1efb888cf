"""An update by new months against a fresh fit, and what makes both quick."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal.inference.results.result import settings_of, tree_of
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import standard_length
from jaxmal.inference.surveillance.updating import resized
from jaxmal.posterior import estimation, reweighting
from jaxmal.posterior.draws import apply_transport
from jaxmal.posterior.importance import importance_ess

LONG = {"sampler": {"draws": 600}}


@pytest.fixture(scope="module")
def table(example_file):
    return pd.read_csv(example_file, comment="#").drop(columns="location")


@pytest.fixture(scope="module")
def earlier(table):
    return jaxmal.fit(table[:-1], config=LONG, progress=False)


def test_an_update_agrees_with_a_fresh_fit(table, earlier, tmp_path):
    table = table.assign(cases=table["cases"] * (1 + (table.index == len(table) - 1)))  # so that it has work to do
    updated = jaxmal.fit(table, config=LONG, earlier=earlier.save(tmp_path), progress=False)
    fresh = jaxmal.fit(table, config=LONG, seed=1, progress=False)
    assert updated.converged and updated.summary()["diagnostics"]["carried_draws"] == len(earlier.draws("R0"))
    assert "carried_draws" not in fresh.summary()["diagnostics"]

    def logs(fit):
        latest = np.log(fit.draws("density")[:, 61:63])
        return np.column_stack([*(np.log(fit.draws(name)) for name in ("R0", "noise", "anomaly_sd")), latest])

    spread = logs(fresh).std(axis=0)
    assert np.all(np.abs(logs(updated).mean(axis=0) - logs(fresh).mean(axis=0)) < 0.2 * spread)
    np.testing.assert_allclose(logs(updated).std(axis=0), spread, rtol=0.15)
    assert abs(logs(earlier)[:, -1].mean() - logs(fresh)[:, -1].mean()) > 0.3 * spread[-1]


def test_an_update_that_fails_the_checks_goes_on_from_its_last_draws(table, earlier, monkeypatch):
    seen, diagnose = {}, estimation.diagnose_draws

    def failing(problem, draws, limits):
        seen["carried"] = draws
        return diagnose(problem, draws, limits)._replace(problems=["imagined"])

    class Watched(estimation.Chains):
        def __init__(self, problem, transport, starts, *others):
            seen["positions"], seen["scales"], _ = apply_transport(problem, transport, starts)
            super().__init__(problem, transport, starts, *others)

        def draw(self, *arguments):
            seen["accepted"] = super().draw(*arguments)["acceptance_rate"]
            raise KeyboardInterrupt

    monkeypatch.setattr(estimation, "diagnose_draws", failing)
    monkeypatch.setattr(estimation, "Chains", Watched)
    with pytest.raises(KeyboardInterrupt):
        jaxmal.fit(table, config=LONG, earlier=earlier, progress=False)
    np.testing.assert_allclose(seen["positions"], seen["carried"]["_position"][:, -1], atol=1e-6)
    np.testing.assert_allclose(seen["scales"], seen["carried"]["_scales"][:, -1], atol=1e-6)
    assert seen["accepted"].shape[1] == seen["carried"]["R0"].shape[1] // 5  # so no warm-up came first
    assert seen["accepted"].mean() > 0.6 and seen["accepted"][:, 0].min() < 1


@pytest.fixture
def log_weights(monkeypatch):
    """Those of an update, which is stopped there. None if it would fit afresh."""

    def stop(found, *_):
        raise KeyboardInterrupt(found if isinstance(found, np.ndarray) else None)

    def of(table, earlier):
        with pytest.raises(KeyboardInterrupt) as stopped:
            jaxmal.fit(table, config=LONG, earlier=earlier, progress=False)
        return stopped.value.args[0]

    monkeypatch.setattr(reweighting, "_checked_weights", stop)
    monkeypatch.setattr(estimation, "calibrate", stop)
    return of


def test_shifting_the_draws_towards_a_surprise_evens_their_weights(table, earlier, log_weights, monkeypatch):
    table = table.assign(cases=table["cases"] * (1 + 2 * (table.index == len(table) - 1)))
    shifted = log_weights(table, earlier)
    monkeypatch.setattr(reweighting, "_newton_shift", lambda *_: 0)
    assert shifted.std() < 0.7 * log_weights(table, earlier).std()


def test_terms_beyond_the_reach_of_the_latest_blocks_add_nothing_to_the_move(table, earlier, log_weights, monkeypatch):
    near = log_weights(table, earlier)
    monkeypatch.setattr(reweighting, "_local_terms", lambda problem, linear, _: (problem, linear))
    assert near.std() < 1.15 * log_weights(table, earlier).std()


def test_the_saved_density_gives_the_weights_that_solving_again_does(table, earlier, log_weights):
    without, changed = tree_of(earlier).copy(), tree_of(earlier).copy(deep=True)
    del without["sample_stats"]["lp"]
    changed["sample_stats"]["lp"].values *= 1.01
    np.testing.assert_allclose(log_weights(table, earlier), log_weights(table, jaxmal.Fit(without)), atol=1e-3)
    assert log_weights(table, jaxmal.Fit(changed)) is None


def test_counts_that_were_rewritten_are_fitted_afresh(table, earlier):
    rewritten = table.assign(cases=table["cases"] * (1 + (table.index < 30)))
    updated = jaxmal.fit(rewritten, config=LONG, earlier=earlier, progress=False)
    assert updated.converged and updated.summary()["diagnostics"]["carried_draws"] == 0


def test_a_fit_of_the_old_revision_is_updated_to_the_current_one(table, earlier):
    tree = tree_of(earlier).copy()
    tree.attrs["settings"] = json.dumps(json.loads(tree.attrs["settings"]) | {"revision": 1})
    old = jaxmal.Fit(tree)
    updated = jaxmal.fit(table, config=LONG, earlier=old, progress=False)
    assert updated.converged and (settings_of(old).revision, settings_of(updated).revision) == (1, 2)


def test_an_update_keeps_the_options_and_columns_of_the_earlier_fit(table, earlier, monkeypatch):
    tree = tree_of(earlier).copy()
    stored = json.loads(tree.attrs["settings"]) | {"keep_counts": True, "reading": {"tested": "slides"}}
    stored["priors"]["tau1"] = jaxmal.Prior("fixed", value=19).to_dict()
    tree.attrs["settings"] = json.dumps(stored | {"reporting_change": "2022-01-01"})
    monkeypatch.setattr("jaxmal.inference.fitting.fit_series", lambda series, settings, *_, **__: (series, settings))
    series, settings = jaxmal.fit(table.assign(slides=9000), earlier=jaxmal.Fit(tree), method="fast")
    assert (series.tested == 9000).all() and settings.reading == {"tested": "slides"}
    assert settings.keep_counts and str(settings.reporting_change) == "2022-01-01" and settings.method == "fast"
    assert list(settings.priors) == ["tau1"]


def test_an_update_without_a_column_of_the_earlier_fit_is_refused(earlier):
    with_tests = jaxmal.Fit(tree_of(earlier))
    with_tests.data = dataclasses.replace(earlier.series, tested=9000, completeness=0.9)
    with pytest.raises(jaxmal.InputError, match="used --tested and --completeness"):
        jaxmal.fit(earlier.series, earlier=with_tests)


def test_padding_is_added_and_removed_with_its_log_density():
    rng = np.random.default_rng(0)
    saved = {"anchor": rng.standard_normal((2, 5, 3))}
    padded, added = resized(saved, {"anchor": 7}, rng)
    again, removed = resized(padded, {"anchor": 3}, rng)
    np.testing.assert_array_equal(again["anchor"], saved["anchor"])
    np.testing.assert_allclose(added, -np.sum(padded["anchor"][..., 3:] ** 2, axis=-1) / 2)
    np.testing.assert_allclose(removed, -added)


def test_the_command_updates_a_place_whose_file_has_a_new_name(run, table, tmp_path):
    table[:-1].to_csv(tmp_path / "may.csv", index=False)
    table.to_csv(tmp_path / "june.csv", index=False)
    table.assign(cases=table["cases"] * 3).to_csv(tmp_path / "other.csv", index=False)
    assert not run("fit", tmp_path / "may.csv", "--method", "fast", "--out", tmp_path / "old").code
    options = "--method", "fast", "--from", tmp_path / "old", "--out", tmp_path / "new"
    assert "counts are not those of other" in run("fit", tmp_path / "other.csv", *options).err
    assert "has disease falciparum" in run("fit", tmp_path / "june.csv", *options, "--disease", "vivax").err
    assert "1,000 draws were carried over" in run("fit", tmp_path / "june.csv", *options).out


def test_a_country_is_updated_in_its_own_folder(run, table, tmp_path):
    both = pd.concat([table.assign(district="North"), table.assign(district="South", cases=table["cases"] // 2)])
    both.query("district == 'North'")[:-1].to_csv(tmp_path / "old.csv", index=False)
    both.to_csv(tmp_path / "new.csv", index=False)
    folder, config = tmp_path / "country", {"method": "fast"}
    jaxmal.fit_places(jaxmal.read_cases(tmp_path / "old.csv"), folder, config=config, progress=False)
    assert not run(
        "fit", tmp_path / "new.csv", "--method", "fast", "--from", folder, "--out", folder, "--overwrite"
    ).code
    north, south = (jaxmal.load_fit(folder / name).summary() for name in ("north", "south"))
    assert north["diagnostics"]["carried_draws"] == 1000 and north["data"]["periods"] == len(table)
    assert "carried_draws" not in south["diagnostics"]


def test_a_place_is_updated_though_a_newcomer_changes_the_name_of_its_folder(table, tmp_path):
    config, options = {"method": "fast"}, {"progress": False}
    (old,), (new,) = (jaxmal.read_cases(rows.assign(district="North")) for rows in (table[:-1], table))
    jaxmal.fit_places([old], tmp_path / "old", config=config, **options)
    places = [new, dataclasses.replace(new, location="NORTH")]
    found = jaxmal.fit_places(places, tmp_path / "new", config=config, earlier=tmp_path / "old", **options)
    folders = dict(zip(found["location"], found["folder"], strict=True))
    north, other = (jaxmal.load_fit(tmp_path / "new" / folders[name]).summary() for name in ("North", "NORTH"))
    assert folders["North"] != "north" and north["diagnostics"]["carried_draws"] == 1000
    assert "carried_draws" not in other["diagnostics"]


@pytest.mark.parametrize(("frequency", "lengths"), [("MS", (169, 216, 228)), ("MS", (49, 72)), ("W", (210, 260, 312))])
def test_series_of_about_one_length_have_one_shape(frequency, lengths):
    def shapes(start, length):
        dates = pd.date_range(start, periods=length, freq=frequency)
        series = jaxmal.read_cases(pd.DataFrame({"date": dates, "cases": 5 + np.arange(length) % 7}), population=1e5)[0]
        settings = complete_settings(gather_settings(), series)
        problem = SurveillanceProblem.of(series, settings, None, standard_length(series, settings))
        return str(jax.tree.map(np.shape, jax.tree.leaves(problem)))

    starts = ("1997-01-01", "2000-02-01", "2001-03-01", "2003-12-01")
    assert len({shapes(start, length) for start in starts for length in lengths}) == 1


def test_one_heavy_draw_is_smoothed_but_weights_that_are_all_uneven_are_refused():
    logs = np.random.default_rng(0).normal(0, 0.45, (4, 300))
    assert reweighting._checked_weights(logs) is logs
    heavy = logs.copy()
    heavy[1, 7], heavy[2, 0] = 4.0, -np.inf
    assert importance_ess(heavy)[1] < 50
    smoothed = reweighting._checked_weights(heavy)
    assert importance_ess(smoothed).min() > 200 and smoothed[2, 0] == -np.inf
    assert reweighting._checked_weights(5 * logs) is None
    assert reweighting._checked_weights(np.where(np.arange(4)[:, None], logs, -np.inf)) is None
