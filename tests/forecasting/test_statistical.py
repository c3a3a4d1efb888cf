import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmal
from jaxmal.forecasting import gaussian_process as gp
from jaxmal.forecasting.backtesting import randomised_coverage
from jaxmal.forecasting.copula import JointRng, VarianceShares, apply_copula
from jaxmal.forecasting.forecasts import blend_with_statistical
from jaxmal.forecasting.gaussian_process import extrapolate
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.results.result import Fit, tree_of
from jaxmal.inference.surveillance.settings import Extrapolation, PooledTerms, complete_settings, gather_settings
from jaxmal.posterior.problem import draw_counts
from jaxmal.reader.series import DAY

SEASON = 1.2 * np.cos(np.arange(96) * np.pi / 6) + 0.3 * np.sin(np.arange(96) * np.pi / 3)


def monthly(cases, name="Simulated", first=0):
    days = (np.datetime64("2015-01") + (first + np.arange(len(cases) + 1)).astype("m8[M]")).astype("datetime64[D]")
    return jaxmal.CaseSeries(name, days[:-1], days[1:] - DAY, cases, population=1.0)


@given(st.sampled_from([0, 1, 4, 30, 2000]), st.floats(-1.5, 1.5), st.floats(0.01, 1))
def test_a_count_pulls_on_its_log_rate_as_quadrature_says(count, gap, variance):
    def log_chance(mean):
        grid = np.log(count + 0.5) + np.linspace(-30, 6, 40_001)
        sds = np.sqrt(variance + gp.COMPONENT_SDS**2)
        prior = stats.norm.pdf(grid[:, None], mean + gp.COMPONENT_MEANS, sds) @ gp.PRIOR_SHARES
        return np.log(integrate.trapezoid(stats.poisson.pmf(count, np.exp(grid)) * prior, grid))

    mean = np.log(count + 0.5) + gap
    below, at, above = (log_chance(mean + nudge) for nudge in (-1e-3, 0, 1e-3))
    gradient, curvature, _ = gp.tilted_derivatives(*np.array([[count], [mean], [variance]]), gp.PRIOR_SHARES)
    assert gradient[0] == pytest.approx((above - below) / 2e-3, abs=0.01)
    assert curvature[0] == pytest.approx((2 * at - above - below) / 1e-6, abs=0.02, rel=0.01)


def test_the_common_curves_are_those_of_the_joint_normal():
    rng, kernels, regions = np.random.default_rng(0), gp.component_kernels(9, 1 / 12), np.array([0, 0, 1])
    values, noise = rng.standard_normal((3, 6)), np.array([0.1, 0.2, 0.3])
    precisions = np.array([np.eye(6) * np.sum(1 / noise[regions == region]) for region in (0, 1)])
    alphas = np.array([(1 / noise * (regions == region)) @ values for region in (0, 1)])
    found = gp.CommonCurves(kernels, 6).update(precisions, alphas)[1]

    national, regional = (gp.covariance(sizes, kernels) for sizes in gp._COMMON_PRIOR_MEANS)
    joint = np.kron(np.ones((3, 3)), national[:6, :6]) + np.kron(regions[:, None] == regions, regional[:6, :6])
    across = np.hstack([(national + regional * (region == 1))[:, :6] for region in regions])
    gain = across @ np.linalg.inv(joint + np.diag(noise.repeat(6)))
    np.testing.assert_allclose(found.mean, gain @ values.ravel(), atol=1e-9)
    np.testing.assert_allclose(found.covariance, national + regional - gain @ across.T, atol=1e-9)


def test_it_finds_a_season_and_shrugs_off_a_stock_out_and_a_slip():
    cases = np.random.default_rng(0).poisson(300 * np.exp(SEASON[:72])).astype(float)
    cases[[20, 65, 71]] = np.nan, 250_000, 0
    ahead = extrapolate([monthly(cases)])[0]
    np.testing.assert_allclose(ahead.mean[:12], np.log(300) + SEASON[72:84], atol=0.12)


def test_its_intervals_hold_on_simulated_random_walks():
    rng, inside = np.random.default_rng(1), []
    for _ in range(30):
        level = 4 + SEASON[:66] + rng.normal(0, 0.12, 66).cumsum()
        ahead = extrapolate([monthly(rng.poisson(np.exp(level[:60])))])[0]
        for at in (0, 2, 5):
            low, high = gp.log_rate_quantiles(ahead.mean[at], ahead.sd[at], np.array(ahead.shares), [0.1, 0.9])
            inside.append(low < level[60 + at] < high)
    assert 0.7 < np.mean(inside) < 0.93


def test_a_short_sparse_series_borrows_the_season_of_its_panel():
    rng = np.random.default_rng(2)
    others = [monthly(rng.poisson(50 * np.exp(SEASON[:60] + rng.normal(0, 0.2, 60))), str(at)) for at in range(6)]
    short = monthly(rng.poisson(1.5 * np.exp(SEASON[46:60])), first=46)
    alone, pooled = extrapolate([short])[0], extrapolate([*others, short], [0] * 6 + [46])[-1]
    errors = [np.std(one.mean[:12] - SEASON[60:72]) for one in (alone, pooled)]
    assert errors[1] < errors[0] / 2


def test_a_late_place_follows_the_surge_that_the_others_have_reported():
    rng = np.random.default_rng(3)
    level = SEASON[:60] + rng.normal(0, 0.2, 60) + np.log(3) * (np.arange(60) >= 57)
    *others, own = (rng.poisson(80 * np.exp(level + rng.normal(0, 0.1, 60))) for _ in range(9))
    late = monthly(own[33:57], first=33)
    told, untold = (
        extrapolate([*(monthly(one[:stop], str(at)) for at, one in enumerate(others)), late], [0] * 8 + [33])[-1]
        for stop in (60, 57)
    )
    errors = [np.abs(one.mean[:3] - np.log(80) - level[57:]).mean() for one in (told, untold)]
    assert errors[0] < errors[1] / 3


def test_the_blend_keeps_the_order_of_draws_and_ends_with_its_reach():
    rates = np.exp(np.random.default_rng(0).normal(np.log(1000), 0.3, (1001, 5)))
    ahead = Extrapolation(mean=[np.log(16_000)] * 4, sd=[0.3] * 4, shares=[1, 0, 0, 0])
    settings = gather_settings(statistical_weight=0.5, shared=PooledTerms(places=2, extrapolation=ahead))
    found = blend_with_statistical(rates, monthly([1]), settings, np.zeros(5))
    np.testing.assert_allclose(np.median(found, axis=0), [4000, 4000, 4000, 2000, 1000], rtol=0.03)
    np.testing.assert_array_equal(np.argsort(found, axis=0), np.argsort(rates, axis=0))


def test_a_fit_saved_without_a_statistical_weight_keeps_its_forecast(example_fit):
    tree = tree_of(example_fit).copy()
    stored = json.loads(tree.attrs["settings"])
    assert stored.pop("statistical_weight") > 0
    tree.attrs["settings"] = json.dumps(stored)
    rng = np.random.default_rng(0)
    projection = Projection.of(example_fit, 6, 1000, rng)
    plain = draw_counts(rng, np.asarray(expected_cases(projection))[:, 60:], projection.draws.values["noise"])
    np.testing.assert_array_equal(jaxmal.forecast(Fit(tree), 6, draws=1000).draws, plain)
    assert not np.array_equal(jaxmal.forecast(example_fit, 6, draws=1000).draws, plain)


def test_only_routine_weeks_and_months_are_blended_by_default(example_fit):
    days = np.datetime64("2020-01-01") + DAY * np.arange(60)
    daily = dataclasses.replace(example_fit.series, start=days, end=days, frequency="")
    assert complete_settings(gather_settings(), daily).statistical_weight == 0
    assert complete_settings(gather_settings(transmission="seasonal"), example_fit.series).statistical_weight == 0


def test_draws_put_in_step_keep_their_values_and_persistence():
    rng, starts = np.random.default_rng(0), ["2020-01-01", "2020-02-01"]
    draws = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000)
    first, second = (apply_copula(JointRng(0, name, "", VarianceShares(0.4)), draws, starts) for name in "ab")
    np.testing.assert_array_equal(np.sort(first, axis=0), np.sort(draws, axis=0))
    np.testing.assert_allclose(np.corrcoef([*first.T, second[:, 0]])[0], [1, 0.6, 0.4], atol=0.04)


@given(st.floats(0.01, 30))
def test_intervals_with_ties_broken_at_random_hold_their_level(mean):
    draws = stats.poisson.ppf((np.arange(2000) + 0.5) / 2000, mean)
    values, times = np.unique(draws, return_counts=True)
    assert np.average(randomised_coverage(draws[:, None], values, 0.9), weights=times) == pytest.approx(0.9)
