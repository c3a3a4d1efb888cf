import numpy as np
import pytest
from scipy import stats

from jaxmal.report.sections.posterior import quantile_residuals


@pytest.mark.parametrize("mean", [0.3, 5.0, 2000.0])
def test_residuals_of_the_true_model_are_standard_normal(mean):
    cases = stats.nbinom(4, 4 / (4 + mean)).rvs(4000, random_state=1).astype(float)
    cases[0] = np.nan
    right, wrong = quantile_residuals(cases, np.outer([1, 1.5], np.full(4000, mean)), np.full(2, 0.5))
    assert np.isnan(right[0])
    assert stats.kstest(right[1:], "norm").pvalue > 0.01 > stats.kstest(wrong[1:], "norm").pvalue


def test_a_fit_that_misses_the_counts_is_flagged_at_the_top(example_fit, variant, read):
    def flattened(tree, summary, settings):
        level = np.median(example_fit.series.cases)
        tree["posterior"]["expected"].values[:] = level
        tree["posterior_predictive"]["cases"].values[:] = level

    assert "misses" not in read(example_fit)["top"]
    top = read(variant(flattened))["top"]
    assert "of the counts lie within their 90% intervals" in top and "for long runs" in top


def test_a_surprising_count_is_named(example_fit, variant, read):
    def spiked(tree, summary, settings):
        tree["constant_data"]["cases"].values[14] = 20 * example_fit.series.cases.max()

    assert f"finds {example_fit.series.start[14].item():%b %Y} very surprising" in read(variant(spiked))["residuals"]
