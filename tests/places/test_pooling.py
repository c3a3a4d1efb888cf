import dataclasses
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmal
from jaxmal.forecasting import backtesting, projection
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.results import storage
from jaxmal.inference.results.result import settings_of, tree_of
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.places import pooling
from jaxmal.places.forecasts import scores_of_places

CONFIG = {"method": "fast", "priors": {"tau2": {"type": "lognormal", "median": 10, "sd": 0.1}}}


@pytest.fixture(scope="module")
def panel(places):
    """Three long series, and a short and sparse one."""
    sparse = places[3]._sliced(slice(-14, None))
    cases = np.random.default_rng(0).poisson(2 * sparse.cases / sparse.cases.mean())
    return [*places[:3], dataclasses.replace(sparse, location="all", cases=cases)]


@pytest.fixture(scope="module")
def pooled(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pooled")
    assert set(jaxmal.fit_places(panel, folder, config=CONFIG, pool=True, progress=False)["status"]) == {"converged"}
    return folder


def test_a_short_sparse_place_learns_its_season_from_the_others(pooled, panel, example_fit):
    def last_year(fit):
        logs = np.log(fit.draws("density")[:, -12:])
        return logs - logs.mean(axis=1, keepdims=True)

    truth = last_year(example_fit).mean(axis=0)
    alone = fit_series(panel[3], gather_settings(CONFIG), periods=60)
    errors = [np.sqrt(np.mean((last_year(fit) - truth) ** 2)) for fit in (alone, jaxmal.load_fit(pooled / "all"))]
    assert errors[1] < 0.75 * errors[0]


def test_a_shock_that_the_others_have_told_is_not_drawn_again(pooled):
    def spreads(told):
        fit = jaxmal.load_fit(pooled / "all")
        settings, blocks = settings_of(fit), fit.draws("density").shape[1]
        shared = settings.shared.model_copy(update={"shocks": (0.0,) * (blocks + told), "shock_sd": 5.0})
        with mock.patch.object(projection, "settings_of", lambda *_: settings.model_copy(update={"shared": shared})):
            ahead = Projection.of(fit, 6, 200, np.random.default_rng(0))
        return ahead.draws.log_density[:, blocks:].std(axis=0)

    assert spreads(0)[0] > 4 and spreads(2)[:2].max() < 1.5 and spreads(2)[2] > 4


def test_pooling_moves_default_priors_and_leaves_the_users_alone(pooled, example_fit):
    priors = jaxmal.load_fit(pooled / "all").priors
    assert priors["tau2"] == jaxmal.Prior(**CONFIG["priors"]["tau2"])
    assert priors["noise"].source.startswith("pooled from") and priors["season_sd"].arguments[0] < 1
    assert priors["m"].arguments[0] != 3 and priors["m"].arguments[1] == example_fit.priors["m"].arguments[1]


def test_places_share_the_centres_of_the_second_stage_unless_the_user_set_them(pooled, panel):
    centres = [settings_of(jaxmal.load_fit(pooled / name)).shared.second_stage for name in ("all", "north")]
    assert set(centres[0]) == {"fever_reporting", "fever_treated"} and centres[0] != centres[1]
    settings = gather_settings(CONFIG, priors={"fever_reporting": 0.4})
    for second_stage, names in ((True, {"fever_treated"}), (False, set())):
        found = pooling.pooled_settings(panel[:2], settings, 60, {}, second_stage=second_stage)
        assert set(found["North"].shared.second_stage) == names


def test_a_pooled_fit_is_small_and_opens_alone_with_every_group(pooled, example_fit, tmp_path):
    assert sum(path.stat().st_size for path in (pooled / "north").iterdir()) < 1e6
    fit = jaxmal.load_fit(shutil.copytree(pooled / "north", tmp_path / "north"))
    assert 500 <= len(fit.draws("R0")) < 1000  # it draws on from 500 only until it passes its checks
    assert set(tree_of(fit).children) == set(tree_of(example_fit).children) and "log_likelihood" in fit.idata
    assert np.median(fit.draws("R0")) == pytest.approx(fit.summary()["parameters"]["R0"]["median"], rel=1e-4)
    np.testing.assert_array_equal(fit.fitted()["q95"], pd.read_csv(tmp_path / "north" / "fitted.csv")["q95"])
    rerun = expected_cases(Projection.of(fit, 6, len(fit.draws("R0")), np.random.default_rng(0)))
    np.testing.assert_allclose(rerun[:, :60], fit.draws("expected"), rtol=0.01)
    assert "This fit is pooled" in jaxmal.write_report(fit, tmp_path).read_text(encoding="utf-8")


def test_packing_changes_no_draw_by_a_hundredth_of_its_spread(example_fit):
    tree = tree_of(example_fit)
    again = storage.unpacked(storage.packed(tree))
    for name, exact in tree["posterior"].data_vars.items():
        line = np.log if (exact > 0).all() else np.positive
        assert (abs(line(again["posterior"][name]) - line(exact)) < 0.01 * line(exact).std("draw")).all(), name
    xr.testing.assert_allclose(again["log_likelihood"].to_dataset(), tree["log_likelihood"].to_dataset(), atol=0.03)


def test_a_likelihood_that_cannot_be_recomputed_is_kept(example_fit):
    tree = tree_of(example_fit).copy(deep=True)
    tree["log_likelihood"]["cases"] = tree["log_likelihood"]["cases"] - 1
    again = storage.unpacked(storage.packed(tree))
    np.testing.assert_allclose(again["log_likelihood"]["cases"], tree["log_likelihood"]["cases"], atol=0.01)


def test_other_fits_keep_every_group_on_disk_exactly(example_fit, tmp_path):
    with xr.open_datatree(example_fit.save(tmp_path) / "posterior.nc", engine="h5netcdf") as stored:
        assert stored["posterior_predictive"]["cases"].encoding["zlib"]
        for group, held in tree_of(example_fit).children.items():
            for name, values in held.variables.items():  # dates come back in a finer unit
                np.testing.assert_array_equal(stored[group][name], values)


def test_a_place_named_all_is_kept_apart_from_the_total(pooled, tmp_path):
    every = jaxmal.forecast_places(shutil.copytree(pooled, tmp_path / "run"), 3)
    assert list(every) == ["all", "=1+1 <b>", "North", "São Tomé", "all_"]
    assert every["all_"].draws.mean() < 10 < every["all"].draws.mean()


def test_a_pooled_run_resumes_alike_and_refuses_other_company(pooled, panel, tmp_path):
    folder = shutil.copytree(pooled, tmp_path / "run")
    shutil.rmtree(folder / "all")
    jaxmal.fit_places(panel[::-1], folder, config=CONFIG, pool=True)
    assert tree_of(jaxmal.load_fit(folder / "all")).identical(tree_of(jaxmal.load_fit(pooled / "all")))
    changed = [dataclasses.replace(panel[0], cases=panel[0].cases + 1), *panel[1:]]
    for series, pool in ((changed, True), (panel, False)):
        with pytest.raises(jaxmal.InputError, match="1-1-b holds a fit of other data"):
            jaxmal.fit_places(series, folder, config=CONFIG, pool=pool)
    with pytest.raises(jaxmal.InputError, match="at least two places"):
        jaxmal.fit_places(panel[:1], tmp_path / "one", pool=True)


def test_shocks_are_borrowed_from_the_region_and_not_from_oneself():
    rng, regions = np.random.default_rng(0), np.array(list("aaaaaabbbbbb"))
    common = rng.standard_normal((2, 300)).repeat(6, axis=0)
    own = rng.standard_normal((12, 300))
    estimates = {at: {"shocks": np.array([common[at] + own[at], np.zeros(300), np.full(300, 2)])} for at in range(11)}
    found = pooling._shared_effect(estimates, "shocks", regions, np.zeros(12, int))
    assert np.corrcoef(found.values[11], common[11])[0, 1] > 0.85 and 0.35 < found.explained < 0.5
    assert abs(np.corrcoef(found.values[0], own[0])[0, 1]) < 0.15


def test_data_after_an_origin_do_not_change_a_pooled_forecast(panel):
    def medians(every):
        return scores_of_places(every, gather_settings(CONFIG), True, [54], 3, {})["median"]

    changed = [dataclasses.replace(one, cases=np.where(np.arange(60) < 54, one.cases, 7)) for one in panel[:2]]
    pd.testing.assert_series_equal(medians(changed), medians(panel[:2]))


def test_a_folder_is_backtested_with_its_runs_settings(pooled, run, tmp_path, monkeypatch):
    folder, used = shutil.copytree(pooled, tmp_path / "run"), []

    def watched(series, settings, **options):
        used.append(settings_of(fit := fit_series(series, settings, **options)))
        return fit

    monkeypatch.setattr(backtesting, "fit_series", watched)
    done = run("backtest", folder, "--horizon", 3, "--origins", 1)
    assert done.code == 0 and "of the totals" in done.out and "left out" in done.err
    assert all(one.shared and one.priors["tau2"].arguments == (10, 0.1) for one in used) and len(used) == 3
    table = pd.read_csv(folder / "backtest.csv")
    cases = table[table["model"] == "jaxmal"].pivot(index="horizon", columns="location", values="cases")
    assert list(cases) == ["North", "São Tomé", "all"] and cases["all"].equals(cases["North"] + cases["São Tomé"])
    assert "no options but" in run("backtest", folder, "--seed", 0).err
