"""A fit saved in format version 1 opens whole, and means what it meant. Never save that folder again."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal import SurveillanceModel
from jaxmal.forecasting.projection import Projection, _responded, expected_cases
from jaxmal.inference.results.result import settings_of, tree_of
from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.parameters import DISEASES, MEANINGS, Meaning
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.inference.surveillance.timeline import Timeline

KEPT = Path(__file__).parents[1] / "data" / "format1" / "fit"
RELEASED_TOTALS = [25426, 42158, 50481]  # of the forecast below, by the release that saved the fit


def keys(table, prefix=""):
    inner = (keys(value, f"{prefix}{key}.") for key, value in table.items() if isinstance(value, dict))
    return {prefix + key for key in table}.union(*inner)


def test_it_opens_whole(tmp_path):
    fit = jaxmal.load_fit(KEPT)
    assert fit.summary() == json.loads((KEPT / "summary.json").read_text())
    assert (fit.series.location, len(fit.series), list(fit.series.covariates)) == ("Simulated district", 18, ["rain"])
    assert fit.evidence[["kind", "positive", "tested"]].to_numpy().tolist() == [["prevalence", 12, 500]]
    assert fit.priors["tau2"] == jaxmal.Prior("fixed", value=10)
    assert fit.idata["log_likelihood"]["cases"].shape == (2, 20, 17)
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / "fitted.csv") for folder in (tmp_path, KEPT)))
    assert "Simulated district" in jaxmal.write_report(fit, tmp_path).read_text(encoding="utf-8")


def test_it_keeps_its_revision_also_for_a_backtest():
    settings = settings_of(jaxmal.load_fit(KEPT))
    assert settings.revision == gather_settings(settings, method="fast").revision == 1


def test_its_draws_still_give_its_cases_and_its_density():
    fit = jaxmal.load_fit(KEPT)
    projection = Projection.of(fit, 3, 40, np.random.default_rng(0))
    np.testing.assert_allclose(expected_cases(projection)[:, :18], fit.draws("expected"), rtol=1e-8)

    series, settings = fit.series, settings_of(fit)
    timeline = Timeline.of(series, settings)
    prior = DensityPrior.of(series, settings, timeline, fit.draws("density").shape[1])
    first = {name: fit.draws(name)[0] for name in (*settings.priors, "coefficients", "anomaly", "density")}
    before_response = np.log(first["m"]) + prior(first, first["coefficients"]) + first["anomaly"]
    draws = projection.draws._replace(log_density=projection.draws.log_density.copy())
    draws.log_density[0, : len(before_response)] = before_response
    rebuilt = _responded(dataclasses.replace(projection, draws=draws), np.ones(draws.log_density.shape[1], bool))
    np.testing.assert_allclose(np.exp(rebuilt[0, : len(before_response)]), first["density"], rtol=1e-8)


def test_a_new_summary_has_every_released_field(example_fit):
    released = keys(json.loads((KEPT / "summary.json").read_text()))
    particular = {key for key in released if "rain_lag" in key}
    assert not released - particular - keys(example_fit.summary())


def test_it_gives_the_released_forecast_also_once_the_model_has_gained_parameters(monkeypatch):
    class Extended(SurveillanceModel):
        lingering: float | None = jaxmal.parameter("return of cleared infections", "1/day", default=None)

        def flows(self, y, force, effects):
            yield from super().flows(y, force, effects)
            if self.lingering is not None:
                yield jaxmal.Flow("S1", "I1", self.lingering)

    def forecast():
        with pytest.warns(jaxmal.JaxmalWarning, match="did not converge"):
            return jaxmal.forecast(jaxmal.load_fit(KEPT), 3, draws=40).draws

    before = forecast()
    assert before.sum(axis=0).tolist() == RELEASED_TOTALS
    monkeypatch.setattr("jaxmal.inference.surveillance.settings.SurveillanceModel", Extended)
    monkeypatch.setitem(MEANINGS, "stock_outs", Meaning("a parameter of the fit's own", may_be_low=True))
    for name in ("lingering", "stock_outs"):
        monkeypatch.setitem(DISEASES["falciparum"].priors, name, jaxmal.Prior("lognormal", median=0.1, sd=1))
    np.testing.assert_array_equal(forecast(), before)
    assert settings_of(jaxmal.load_fit(KEPT)).priors["stock_outs"].arguments == (0,)


def test_a_parameter_that_a_fit_lacks_is_switched_off():
    def forecast(change):
        tree = tree_of(jaxmal.load_fit(KEPT))
        stored = json.loads(tree.attrs["settings"])
        change(stored["priors"])
        tree.attrs["settings"] = json.dumps(stored)
        return expected_cases(Projection.of(jaxmal.Fit(tree), 3, 40, np.random.default_rng(0)))

    lacking = forecast(lambda priors: priors.pop("amplitude_sd"))
    np.testing.assert_array_equal(lacking, forecast(lambda priors: priors["amplitude_sd"].update(value=0)))
    assert not np.allclose(lacking, forecast(lambda priors: None))
