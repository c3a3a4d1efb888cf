"""What a fit, a forecast and a comparison of plans show in a notebook."""

import dataclasses
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmal
from jaxmal.inference.results.result import tree_of
from jaxmal.reader.series import place_name
from jaxmal.report.page import report_html

AWKWARD = r"_<img src=x> $\nothing$ & co"


def marks(figure):
    """Each line's values by its label, once the figure has been drawn."""
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    return {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}


def is_text(page):
    return "<img" not in page and "&lt;img src=x&gt;" in page and "mathjax_ignore" in page


def test_a_fit_shows_its_estimates_and_its_cases(example_fit):
    r0 = example_fit.table().loc["R0"]
    assert f"<td>R0</td> <td>{r0['median']:.3g}</td>" in " ".join(example_fit._repr_html_().split())
    drawn = marks(example_fit.plot())
    np.testing.assert_array_equal(drawn["reported"], example_fit.series.cases)
    np.testing.assert_allclose(drawn["median"], example_fit.fitted()["median"], rtol=0.02)


def changed(fit, change):
    tree = tree_of(fit).copy()
    summary = fit.summary()
    change(summary)
    tree.attrs = tree.attrs | {"summary": json.dumps(summary)}
    return jaxmal.Fit(tree)


def test_a_fit_that_did_not_converge_says_so(example_fit):
    fit = changed(example_fit, lambda summary: summary["diagnostics"].update(converged=False, problems=[AWKWARD]))
    assert "NOT CONVERGED" in fit._repr_html_() and is_text(fit._repr_html_())
    assert "not converged" in fit.plot().axes[0].get_title("left")


@pytest.mark.parametrize("horizon", [1, 6])
def test_a_forecast_shows_its_median_and_threshold(example_fit, horizon):
    series = dataclasses.replace(example_fit.series, location=AWKWARD)
    ahead = jaxmal.Forecast(series, np.arange(1200, 1301)[:, None] + np.arange(horizon))
    assert is_text(ahead._repr_html_()) and "1250" in ahead._repr_html_().replace(",", "")
    drawn = marks(ahead.plot())
    np.testing.assert_array_equal(drawn["median"][:horizon], 1250 + np.arange(horizon))
    np.testing.assert_array_equal(drawn["epidemic threshold"][:horizon], ahead.summary()["threshold"])


@pytest.mark.parametrize("has_series", [True, False])
def test_plans_show_what_each_averts_under_its_own_name(example_fit, has_series):
    series, plans = example_fit.series, {"as now": jaxmal.Plan(), AWKWARD: jaxmal.Plan(jaxmal.Nets(0.8))}
    cases = np.array([300.0, 200.0])[:, None, None] * np.ones((5, 12))
    outcomes = jaxmal.Scenarios(
        plans, *series.future_periods(12), cases, np.ones((2, 5, 1)), 1e5, series if has_series else None
    )
    assert is_text(outcomes._repr_html_()) and "<td>1,200</td>" in outcomes._repr_html_()
    figure = outcomes.plot()
    assert set(marks(figure)[AWKWARD]) == {200}
    assert " ".join(figure.axes[0].get_legend().get_texts()[-1].get_text().split()) == AWKWARD


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("west_pokot_monthly_cases", "West Pokot"),
        ("DRC_kwilu_2019", "DRC Kwilu 2019"),
        ("malaria_cases_2019", "Malaria cases 2019"),
        ("Dar es Salaam", "Dar es Salaam"),
        ("ward_7 of Gulu", "ward_7 of Gulu"),
        ("_", "_"),
    ],
)
def test_a_heading_names_the_place_and_not_its_file(location, shown):
    assert place_name(location) == shown


def test_the_report_is_titled_with_the_place(example_fit):
    page = report_html(changed(example_fit, lambda summary: summary.update(location="west_pokot_cases")))
    assert "<h1>West Pokot</h1>" in page and "<title>West Pokot: " in page
