"""One fit with relapses, imports and changes in testing, taken through all that runs on a fit."""

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal._runtime import in_float64
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.results.result import settings_of
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.timeline import standard_length
from jaxmal.inference.surveillance.updating import earlier_draws
from jaxmal.posterior.forward import evaluate
from jaxmal.report.page import report_html


def fitted(population=500_000):
    """Simulated: 8 imported and 6 local episodes a month, of which a quarter and then half are tested."""
    rng, tested = np.random.default_rng(0), np.repeat([100, 200], 18)
    imported, local = (rng.poisson(mean * tested / 400) for mean in (8, 6))
    months = pd.period_range("2021-01", periods=36, freq="M")
    table = pd.DataFrame(
        {"month": months, "cases": imported + local, "abroad": imported, "tests": tested, "fevers": 400}
    )
    columns = {"imported": "abroad", "tested": "tests", "suspected": "fevers", "population": population}
    options = {"disease": "vivax", "region": "tropical", "reporting_change": "2023-01", "method": "fast"}
    return jaxmal.fit(table, **columns, **options, config={"sampler": {"draws": 100}}, progress=False)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return jaxmal.load_fit(fitted().save(tmp_path_factory.mktemp("fit")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmal.JaxmalWarning")
def test_nuts_takes_over_a_fast_fit_of_common_vivax(fit):
    assert (fitted(population=300).summary()["method"], fit.summary()["method"]) == ("nuts", "fast")


def test_an_earlier_fit_is_laid_out_in_the_samplers_variables_again(fit):
    settings = settings_of(fit)
    problem = SurveillanceProblem.of(fit.series, settings, None, standard_length(fit.series, settings))
    draws = earlier_draws(fit, problem, fit.series, settings, np.random.default_rng(0)).draws
    found = evaluate(problem, draws["_position"], draws["_scales"])
    for name in ("reporting", "start", "R0"):
        np.testing.assert_allclose(found[name].ravel(), fit.draws(name), rtol=1e-4)


def test_the_fit_parts_imports_from_local_transmission(fit):
    rows, series = fit.summary()["parameters"], fit.series
    assert fit.converged and rows["R0"]["q95"] < 1 and 0.2 < rows["relapse_share"]["median"] < 0.5
    assert rows["reporting_step"]["q05"] < 1 < rows["reporting_step"]["q95"]
    for name, counts in (("expected", series.cases), ("expected_imported", series.imported)):
        low, high = np.quantile(fit.draws(name).sum(axis=1), [0.02, 0.98])
        assert low < counts.sum() < high < 2 * counts.sum()
    assert fit.draws("cases", "log_likelihood").shape == fit.draws("expected").shape


def test_a_forecast_continues_the_fit_at_the_latest_testing_rate(fit):
    count = len(fit.draws("expected"))
    carried = in_float64(lambda: expected_cases(Projection.of(fit, 12, count, np.random.default_rng(0))))()
    np.testing.assert_allclose(carried[:, :36], fit.draws("expected"), rtol=1e-5)
    # At the first testing rate it would be 3.5, and with everyone tested 14.
    assert 5 < np.median(jaxmal.forecast(fit, 12, draws=count).draws) < 10


def test_plans_cut_relapses_and_imports(fit):
    plans = {"cure": jaxmal.RadicalCure(1.0, product="tafenoquine"), "border": jaxmal.ImportControl(1.0, use=1)}
    found = jaxmal.compare_plans(fit, plans, years=3, draws=20, progress=False)
    now, cure, border = np.median(found.cases[:, :, -12:].sum(axis=2), axis=1)
    assert border < 0.1 * now and 0.7 * now < cure < 0.99 * now
    assert np.all(found.R0[1] < found.R0[0]) and found.R0[2] == pytest.approx(found.R0[0])


def test_local_cases_stop_only_if_imports_do(fit):
    table = jaxmal.chance_of_elimination(fit).set_index("year")
    assert table.loc[10, "with_imports"] < 0.05 and table.loc[3, "without_imports"] < 0.1
    assert table.loc[10, "without_imports"] > 0.8 and table["without_imports"].is_monotonic_increasing
    page = report_html(fit)
    for words in (
        "Each imported case",
        "periodic R₀ is below 1",
        "Imports stop",
        "tests that were positive",
        "remains",
    ):
        assert words in page
    assert "all were taken as local" not in page


@pytest.mark.parametrize(
    ("one", "said"), [(jaxmal.RadicalCure(0.5), "no relapses"), (jaxmal.ImportControl(0.5), "no imports")]
)
def test_a_measure_needs_its_target(example_fit, one, said):
    with pytest.raises(jaxmal.InputError, match=said):
        jaxmal.compare_plans(example_fit, {"plan": one}, progress=False)
