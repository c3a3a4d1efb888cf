"""Following the counts under past campaigns, and the plans that go on from there. All counts are simulated."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmal
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.endemicity.density_process import DensityProcess
from jaxmal.inference.results.result import tree_of
from jaxmal.models.plan_file import plan_table
from jaxmal.scenarios.baseline import Baseline

STORED = Path(__file__).parents[1] / "data" / "format2"
pytestmark = pytest.mark.filterwarnings("ignore::jaxmal._errors.ConvergenceWarning")


def with_history(fit, past, rate=None):
    """`fit` as if it had this `past` and this yearly `rate` of cases a person. Its second stage runs again."""
    tree = copy.deepcopy(tree_of(fit))
    tree.attrs["format_version"] = 2
    tree.attrs["settings"] = json.dumps(json.loads(tree.attrs["settings"]) | {"past": past and plan_table(past)})
    if rate is not None:
        tree["posterior"]["expected"].values[:] = rate * fit.series.population / 12
    return jaxmal.Fit(tree)


def test_the_future_of_a_density_is_the_conditional_normal():
    process = DensityProcess(past=24, future=6, level_sd=0.3)
    path = np.sin(np.arange(24) / 3)
    covariance = process._covariances[0]
    gain = np.linalg.solve(covariance[:24, :24], covariance[:24, 24:]).T
    futures = process.continue_paths(np.tile(path, (7, 1)), np.zeros(7), np.eye(7, 6, -1))
    assert futures[0] == pytest.approx(gain @ path)
    root = (futures[1:] - futures[0]).T
    assert root @ root.T == pytest.approx(covariance[24:, 24:] - gain @ covariance[:24, 24:])

    means = process.averaging.T
    free = 9 * np.outer([1, -1, 1, -1], [1, -1, 1, -1])
    paths = np.stack([path, 0 * path])
    each = [
        stats.multivariate_normal(cov=means @ one[:24, :24] @ means.T + free).pdf(paths @ means.T)
        for one in process._covariances
    ]
    assert np.diff(process.log_density(paths)) == pytest.approx(np.diff(np.log(np.sum(each, axis=0))))


def test_a_vivax_fit_goes_on_as_its_forecast_does_and_takes_a_past_by_the_same_path():
    fit = jaxmal.load_fit(STORED / "vivax")
    forecast = expected_cases(Projection.of(fit, 12, 40, np.random.default_rng(0)))[:, -12:]
    as_now = Baseline.of(fit, 1, 40, 0).run(jaxmal.Plan())[0].cases[0]
    assert np.median(as_now / forecast) == pytest.approx(1, abs=0.03)

    first = str(fit.series.start[6])
    sprayed = with_history(fit, jaxmal.Plan(jaxmal.Spraying(0.5, product="actellic", start=first, seasons=2)))
    baseline = Baseline.of(sprayed, 1, 40, 0)
    kept_up, stopped = baseline.run(jaxmal.Plan(), jaxmal.Plan(stop=True))[0].cases
    assert np.median(kept_up[:, :2] / forecast[:, :2]) == pytest.approx(1, abs=0.2)
    assert np.all(stopped[:, 9:].sum(axis=1) > kept_up[:, 9:].sum(axis=1))


@pytest.mark.parametrize("seed", [0, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, *range(3, 13)))])
def test_no_plan_gives_an_impossible_count_and_a_further_kind_never_harms_at_first(seed, example_fit):
    """Series of under one case a person a year, which may have fallen a hundredfold under years of spraying."""
    rng = np.random.default_rng(seed)
    months = np.arange(60)
    begins = int(rng.integers(-60, 6))
    fall = np.exp(np.interp(months, [begins, begins + 30], [0, -rng.uniform(0, 4.6)]))
    rate = fall / fall[0] * np.exp(rng.uniform(0, 1) * np.cos(2 * np.pi * months / 12) + 0.1 * rng.standard_normal(60))
    rate *= rng.uniform(0.01, 1) / rate[:12].mean()
    every = (58 - begins) * 30.4 / 5
    spraying = jaxmal.Spraying(
        rng.uniform(0.3, 1), product="actellic", start=(begins - 60) * 30.4, rounds=6, every=every
    )
    baseline = Baseline.of(with_history(example_fit, jaxmal.Plan(spraying), rate), 3, 100, seed)

    def yearly(plan):
        return (baseline.run(plan)[0].cases[0] / baseline.people).reshape(100, 3, 12).sum(axis=2)

    as_now = yearly(jaxmal.Plan())
    with_nets = yearly(jaxmal.Plan(jaxmal.Nets(rng.uniform(0.1, 1), start=float(rng.integers(200)))))
    for cases in (as_now, with_nets, yearly(jaxmal.Plan(stop=True))):
        assert np.quantile(cases, 0.95, axis=0).max() < 4
    # In a rare draw nets do a little harm, by repelling mosquitoes that the spray would have killed.
    assert np.quantile(with_nets[:, 0] / as_now[:, 0], 0.9) < 1
    assert 0.5 < np.median(as_now[:, 0]) / rate[-12:].mean() < 2


def test_withdrawing_spraying_from_the_shared_district_brings_back_its_first_year(real_data):
    folder = real_data.parent / "faults" / "commands"
    fit = jaxmal.fit(
        folder / "sprayed_district.csv", past=folder / "sprayed_so_far.toml", method="fast", progress=False
    )
    found = jaxmal.compare_plans(fit, jaxmal.load_plans(folder / "withdraw.toml").plans, draws=100, progress=False)
    assert fit.converged and fit.summary()["endemicity"]["effective_draws"] >= 200
    assert 0.5 < np.median(found.cases[1, :, 24:].sum(axis=1)) / fit.series.cases[:12].sum() < 3
