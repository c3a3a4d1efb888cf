"""`jaxmal.fit` from end to end, on simulated and on real counts."""

import dataclasses
import json
import logging
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxmal
from jaxmal._errors import ConvergenceWarning
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.fitting import _winter_cautions
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.posterior.diagnostics import HEADLINE, diagnose

sys.path.insert(0, str(Path(__file__).parents[2] / "inference"))
import make_example  # noqa: E402


@pytest.fixture(scope="module")
def sampled(example_file):
    return jaxmal.fit(pd.read_csv(example_file), progress=False)


def test_nuts_converges_and_recovers_r0_from_an_independent_solver(sampled, example_file):
    table, truth = make_example.example()
    pd.testing.assert_frame_equal(table, pd.read_csv(example_file), check_dtype=False)
    summary = sampled.summary()
    r0 = summary["parameters"]["R0"]
    assert summary["diagnostics"]["converged"]
    assert r0["q05"] < truth < r0["q95"] < 1.5 * r0["q05"]
    for name in HEADLINE:
        assert summary["parameters"][name]["rhat"] <= 1.01 and summary["parameters"][name]["ess_bulk"] >= 400


def simulated_outbreak(p, population, weeks):
    """Weekly infections and the R0 of an SEIR model with SEI mosquitoes, by SciPy. One person is infected on day 0."""

    def field(_, y):
        s1, e1, i1, s2, e2, i2 = y
        human, mosquito = p["a"] * p["e1"] * p["m"] * i2 * s1, p["a"] * p["e2"] * i1 * s2
        return (
            -human,
            human - e1 / p["tau1"],
            e1 / p["tau1"] - p["gamma1"] * i1,
            p["d2"] * (1 - s2) - mosquito,
            mosquito - e2 / p["tau2"] - p["d2"] * e2,
            e2 / p["tau2"] - p["d2"] * i2,
        )

    days = 7 * np.arange(weeks + 1)
    first = [1 - 1 / population, 1 / population, 0, 1, 0, 0]
    susceptible = solve_ivp(field, (0, days[-1]), first, t_eval=days, rtol=1e-8, atol=1e-12).y[0]
    r0 = p["m"] * p["a"] ** 2 * p["e1"] * p["e2"] / (p["gamma1"] * p["d2"] * (1 + p["d2"] * p["tau2"]))
    return -np.diff(susceptible) * population, r0


def test_a_simulated_closed_outbreak_gives_its_r0():
    """The generation interval is given, since an epidemic curve fixes R0 only together with it."""
    known = {"a": 0.4, "e1": 0.5, "e2": 0.5, "tau1": 6.0, "tau2": 10.0, "gamma1": 0.2, "d2": 0.125}
    infections, truth = simulated_outbreak(known | {"m": 7.0}, 20_000, 34)
    cases = np.random.default_rng(0).poisson(0.1 * infections[4:])  # reports begin four weeks after the introduction
    table = pd.DataFrame({"week": pd.date_range("2020-01-06", periods=len(cases), freq="7D"), "cases": cases})
    config = {"latency1": "exponential", "latency2": "exponential", "method": "fast", "sampler": {"draws": 100}}
    fit = jaxmal.fit(table, population=20_000, disease="zika", priors=known, config=config, progress=False)
    rows = fit.table()
    assert fit.converged and "introduction" in rows.index and "R0_periodic" not in rows.index
    assert rows.q05["R0"] < truth < rows.q95["R0"] < 1.3 * rows.q05["R0"]
    assert rows["median"]["reporting"] == pytest.approx(0.1, rel=0.1)


def test_the_fast_method_is_close_to_nuts(sampled, example_fit):
    for name in HEADLINE:
        exact, approximate = np.log(sampled.draws(name)), np.log(example_fit.draws(name))
        assert abs(np.median(approximate) - np.median(exact)) < 0.5 * exact.std()
        assert 0.7 < approximate.std() / exact.std() < 1.3


def test_counts_alone_inform_r0_but_not_its_parts(sampled):
    parameters = sampled.summary()["parameters"]
    assert parameters["R0"]["informed"]
    assert not any(parameters[name]["informed"] for name in ("a", "e1", "e2", "tau1", "tau2"))


def test_the_result_serves_arviz(sampled):
    import arviz

    for group in ("prior", "posterior", "posterior_predictive", "log_likelihood", "sample_stats", "observed_data"):
        assert len(sampled.idata[group].data_vars)
    assert float(arviz.ess(sampled.idata, var_names=["R0"])["R0"]) == pytest.approx(sampled.table().ess_bulk["R0"])


def test_the_predictive_band_holds_the_counts(sampled):
    fitted = sampled.fitted()
    assert list(fitted) == ["start", "end", "cases", "median", "q05", "q95"]
    assert fitted["cases"].between(fitted["q05"], fitted["q95"]).mean() > 0.85


def test_running_forward_from_the_implied_density_gives_the_fitted_cases(example_fit):
    fitted = example_fit.draws("expected")
    projection = Projection.of(example_fit, 6, len(fitted), np.random.default_rng(0))
    np.testing.assert_allclose(expected_cases(projection)[:, : fitted.shape[1]], fitted, rtol=1e-8)


def test_a_fit_that_stops_short_says_so(sampled, example_file):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        short = jaxmal.fit(example_file, config={"sampler": {"draws": 20, "max_draws": 30}}, progress=False)
    assert short.summary()["diagnostics"] | {"converged": False, "draws": 120} == short.summary()["diagnostics"]
    assert "NOT CONVERGED" in repr(short)


def test_new_counts_and_prior_numbers_compile_nothing(example_fit, caplog):
    series = dataclasses.replace(example_fit.series, cases=np.round(example_fit.series.cases / 3))
    priors = {"a": jaxmal.Prior("lognormal", median=0.2, sd=0.01)}
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jax.config.update("jax_log_compiles", True)  # for the other threads
        try:
            other = jaxmal.fit(series, method="fast", priors=priors, progress=False)
        finally:
            jax.config.update("jax_log_compiles", False)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert np.median(other.draws("a")) == pytest.approx(0.2, rel=0.01)


def test_the_seed_decides_the_draws(example_fit):
    same, other = (jaxmal.fit(example_fit.series, method="fast", seed=seed, progress=False) for seed in (0, 1))
    np.testing.assert_array_equal(same.draws("R0"), example_fit.draws("R0"))
    assert not np.array_equal(other.draws("R0"), example_fit.draws("R0"))


def test_a_saved_fit_opens_whole_and_is_not_overwritten(example_fit, tmp_path):
    example_fit.save(tmp_path)
    again = jaxmal.load_fit(tmp_path)
    assert again.summary() == example_fit.summary() == json.loads((tmp_path / "summary.json").read_text())
    assert again.priors == example_fit.priors
    pd.testing.assert_frame_equal(again.series.to_frame(), example_fit.series.to_frame())
    np.testing.assert_array_equal(again.draws("density"), example_fit.draws("density"))
    with pytest.raises(jaxmal.InputError, match="--overwrite"):
        example_fit.save(tmp_path)


def test_a_damaged_fit_is_named(tmp_path):
    (tmp_path / "posterior.nc").write_bytes(b"half a file")
    with pytest.raises(jaxmal.InputError, match="posterior.nc is damaged"):
        jaxmal.load_fit(tmp_path)


def test_stuck_or_divergent_chains_are_not_converged():
    draws, calm = np.random.default_rng(0).standard_normal((4, 500)), np.zeros((4, 500), bool)
    assert not diagnose({"R0": draws}, calm).problems
    assert "disagree on R0" in diagnose({"R0": draws + np.arange(4)[:, None]}, calm).problems[0]
    assert "diverged" in diagnose({"R0": draws}, draws > 2).problems[0]


def test_importing_changes_no_jax_setting_yet_results_are_double():
    script = (
        "import jax, jaxmal; from jaxmal._runtime import in_float64; jaxmal.fit; "
        "assert in_float64(lambda: jax.numpy.ones(1))().dtype == 'float64'; assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", script], check=True, env={})


@pytest.mark.parametrize("name", ["surat", "malawi_muloza"])
def test_real_series_calibrate(real_data, name):
    series = jaxmal.read_cases(real_data / "series" / f"{name}.csv")[0].head(60)
    fitted = jaxmal.fit(series, method="fast", progress=False)
    table = fitted.fitted()
    assert fitted.converged and table["cases"].between(table["q05"], table["q95"]).mean() > 0.85


def test_a_free_parameter_is_never_passed_off_as_fixed(example_fit):
    assert set(example_fit.draws("reporting_delay", "prior")) == {14}
    with pytest.raises(jaxmal.InputError, match="'a'"):
        example_fit.draws("a", "posterior_predictive")


def test_with_nothing_free_there_is_nothing_to_fit(example_file):
    names = ["a", "e1", "e2", "tau1", "tau2", "reporting", "m", "d2", "gamma1", "gamma_treated", "treated", "start"]
    priors = {name: 10.0 if name.startswith("tau") else 0.1 for name in names}
    with pytest.raises(jaxmal.InputError, match="nothing to fit"):
        jaxmal.fit(example_file, transmission="constant", priors=priors)


def test_nuts_takes_over_when_the_fast_method_may_miss_a_reading(example_fit, monkeypatch):
    monkeypatch.setattr("jaxmal.inference.fitting._near_saturation", lambda _: "cases are so common")
    fit = jaxmal.fit(example_fit.series.head(-1), method="fast", progress=False)
    updated = jaxmal.fit(example_fit.series, method="fast", earlier=fit, progress=False)
    for summary in (fit.summary(), updated.summary()):
        assert summary["method"] == "nuts" and summary["diagnostics"]["nuts_took_over"] == "cases are so common"
        assert summary["diagnostics"]["converged"] and summary["parameters"]["R0"]["ess_bulk"] >= 400
    assert updated.summary()["diagnostics"]["carried_draws"] > 0


@pytest.mark.parametrize("last", [[0, 0, 0], [9999]])
def test_counts_that_are_set_aside_do_not_steer_the_forecast(example_fit, last):
    series = dataclasses.replace(example_fit.series, cases=np.append(example_fit.series.cases[: -len(last)], last))
    with pytest.warns(jaxmal.JaxmalWarning, match="2024-12 .* unobserved"):
        fit = jaxmal.fit(series, method="fast", progress=False)
    ahead, clean = (jaxmal.forecast(one, 6, draws=1000).summary() for one in (fit, example_fit))
    assert np.isnan(fit.series.cases).sum() == len(last) and ahead["start"].equals(clean["start"])
    np.testing.assert_allclose(ahead["median"], clean["median"], rtol=0.3)


def test_kept_counts_are_fitted_as_they_stand(example_fit):
    series = dataclasses.replace(example_fit.series, cases=np.append(example_fit.series.cases[:-1], 100))
    with pytest.warns(jaxmal.JaxmalWarning, match="fitted as they stand"):
        fit = jaxmal.fit(series, method="fast", keep_counts=True, progress=False)
    assert fit.series.cases[-1] == 100


def test_dengue_cannot_have_more_cases_than_people(example_fit):
    series = example_fit.series.head(12)
    with pytest.raises(jaxmal.InputError, match="A population of .* 1.5 cases per person"):
        jaxmal.fit(series, population=series.cases.sum() / 1.5, disease="dengue")


def test_a_winter_brings_a_caution_about_r0(example_fit):
    def cautions(mean, swing):
        degrees = mean + swing * np.cos(np.arange(60) * np.pi / 6)
        series = dataclasses.replace(example_fit.series, covariates={"degrees": degrees})
        return _winter_cautions(
            SurveillanceProblem.of(series, complete_settings(gather_settings(temperature="degrees"), series)), 60
        )

    assert "understates" in cautions(13, 13)[0] and not cautions(26, 4)


def test_where_there_is_a_winter_the_report_leads_with_the_periodic_r0(tmp_path):
    summer = np.cos((np.arange(24) - 6) * np.pi / 6)
    table = pd.DataFrame({"month": pd.period_range("2020-01", periods=24, freq="M"), "degrees": 13 + 13 * summer})
    table["cases"] = np.round(30 * np.exp(3 * np.roll(summer, 1) - 1))
    with pytest.warns(jaxmal.JaxmalWarning, match="Read R0_periodic"):
        brief = {"method": "fast", "sampler": {"draws": 50, "max_draws": 50}}
        fit = jaxmal.fit(table, population=1e5, temperature="degrees", config=brief, progress=False)
    rows = fit.summary()["parameters"]
    # The cases repeat from year to year, so the true threshold is near 1.
    assert rows["R0"]["median"] < 0.1 and 0.6 < rows["R0_periodic"]["median"] < 1.6
    page = jaxmal.write_report(fit, tmp_path).read_text(encoding="utf-8")
    assert 0 < page.index("Through the seasons of an average year") < page.index("<b>R₀ is estimated at")


def test_a_count_with_a_mistyped_year_does_not_become_the_end_of_the_data():
    months = [*pd.period_range("2020-01", periods=24, freq="M").astype(str), "2032-01"]
    frame = pd.DataFrame({"month": months, "cases": [50, 60, 70, 60, 55] * 5, "population": 50_000})
    with pytest.raises(jaxmal.InputError, match="2032-01 is 10 years from any other.*--unobserved 2032-01"):
        jaxmal.fit(frame)
