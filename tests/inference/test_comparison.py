import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from jaxmal import InputError, JaxmalWarning
from jaxmal.inference.results.comparison import compare
from jaxmal.inference.results.result import Fit, tree_of

VALUES = np.random.default_rng(0).normal(size=60)


def normal_mean(sd, values=VALUES):
    """Log likelihoods at exact draws of a normal mean under a flat prior, and the exact leave-one-out densities."""
    n = len(values)
    means = np.random.default_rng(1).normal(values.mean(), sd / np.sqrt(n), (4, 1000, 1))
    others = (values.sum() - values) / (n - 1)
    return stats.norm.logpdf(values, means, sd), stats.norm.logpdf(values, others, sd * np.sqrt(n / (n - 1)))


def altered(fit, log_likelihood=None, data=None, **summary):
    tree = tree_of(fit).copy(deep=True)
    if log_likelihood is not None:
        tree["log_likelihood"] = xr.Dataset({"cases": (("chain", "draw", "period"), log_likelihood)})
    if data is not None:
        tree["constant_data"] = data(tree["constant_data"].to_dataset())
    tree.attrs["summary"] = json.dumps(fit.summary() | {"method": "nuts", "transmission": "seasonal"} | summary)
    return Fit(tree)


@pytest.mark.filterwarnings("error::jaxmal.JaxmalWarning")
def test_scores_and_their_errors_match_exact_cross_validation(example_fit):
    draws, exact = zip(*map(normal_mean, (2.5, 1.0, 1.05)), strict=True)
    result = compare({name: altered(example_fit, one) for name, one in zip(("wide", "a", "b"), draws, strict=True)})
    table = result.table
    assert list(table.index) == ["a", "b", "wide"] and table["reliable"].all()
    np.testing.assert_allclose(table.loc[["wide", "a", "b"], "elpd"], np.sum(exact, axis=1), atol=0.1)
    gaps = exact[0] - exact[1]
    assert table.loc["wide", "difference"] == pytest.approx(gaps.sum(), abs=0.1)
    assert table.loc["wide", "difference_se"] == pytest.approx(np.sqrt(60) * gaps.std(ddof=1), rel=0.02)
    assert table.loc["a", "p_loo"] == pytest.approx(VALUES.var(), abs=0.1)
    assert result.verdict() == "a predicts the counts better than wide. The counts do not tell a from b."


def test_a_count_that_sways_the_fit_is_reported_and_a_certain_one_is_not(example_fit):
    certain = normal_mean(1.0)[0]
    certain[..., :5] = -1e-6
    swayed = normal_mean(1.0, np.append(VALUES[1:], 60.0))[0]
    with pytest.warns(JaxmalWarning, match="fit 2: 1 of 60 counts .* Pareto k.*jaxmal backtest"):
        result = compare([altered(example_fit, certain), altered(example_fit, swayed)])
    assert result.table["reliable"].to_dict() == {"fit 1": True, "fit 2": False}


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        ({"method": "fast"}, "--method nuts"),
        ({"transmission": "flexible"}, "jaxmal backtest"),
        ({"diagnostics": {"converged": False}}, "did not converge"),
    ],
)
def test_an_unreliable_score_is_called_so(example_fit, summary, message):
    draws = normal_mean(1.0)[0]
    with pytest.warns(JaxmalWarning, match=message):
        result = compare([altered(example_fit, draws), altered(example_fit, draws, **summary)])
    assert len(result.warnings) == 1 and "Not every score is reliable" in result.verdict()


def with_a_survey(data):
    about = json.loads(data.attrs["about"]) | {"evidence_kinds": ["prevalence"]}
    columns = {"date": np.datetime64("2021-01-01"), "positive": 1.0, "tested": 9.0, "value": np.nan, "cv": np.nan}
    surveyed = data.assign({f"evidence_{name}": ("survey", [value]) for name, value in columns.items()})
    return surveyed.assign_attrs(about=json.dumps(about))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(cases=data["cases"] + (np.arange(60) == 14)), "in the period from 2021-03-01"),
        (lambda data: data.assign(cases=data["cases"].where(np.arange(60) != 14)), "60 periods .* against 59"),
        (with_a_survey, "surveys differ"),
    ],
)
def test_fits_of_different_data_are_refused(example_fit, change, message):
    with pytest.raises(InputError, match=message):
        compare([example_fit, altered(example_fit, data=change)])


@pytest.mark.parametrize("given", ["out", ["out"], ["out", "out"], [1, 2], ["no such", "folders"]])
def test_anything_but_two_fits_is_refused(given):
    with pytest.raises(InputError):
        compare(given)


def test_the_command(example_fit, run, tmp_path):
    one, other = example_fit.save(tmp_path / "one"), altered(example_fit, normal_mean(1.0)[0]).save(tmp_path / "other")
    result = run("compare", one, other)
    assert result.code == 0 and "difference_se" in result.out and "jaxmal backtest" in result.err
    content = json.loads(run("compare", one, other, "--json").out)
    assert [(row["name"], row["reliable"]) for row in content["fits"]] == [(str(other), True), (str(one), False)]
    assert run("compare", one).code == 2
