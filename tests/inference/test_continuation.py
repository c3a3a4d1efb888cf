"""Simulating on from a fit: the general solver against the positive step that forecasts use."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxmal
from jaxmal import Flow, Pool
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.results.result import tree_of
from jaxmal.inference.surveillance.continuation import Continuation
from jaxmal.inference.surveillance.dynamics import ModelDraw
from jaxmal.inference.surveillance.fitted import StoredDraws
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import period_edges

DAYS = np.arange(0, 366, 0.25)


class NoShocks(np.random.Generator):
    def standard_normal(self, size):
        return np.zeros(size)


def gap_to_projection(fit, row=1):
    """The greatest relative gap in a period's cases, among those late enough to come from bites after day 0."""
    series = fit.series
    count = len(fit.draws("m"))
    draw = row * count // 8
    model = fit.model(draw)
    run = jaxmal.simulate(model, fit.state(draw), DAYS)
    assert run["S1"][0] + sum(run[name][0] for name in model.states[1:-3]) == pytest.approx(1, abs=2e-3)
    assert min(run[name].min() for name in model.states) > -1e-5

    per_day = np.asarray(model.episodes(run.states, model.force_of_infection(DAYS, run.states)))
    variance = np.log1p(fit.draws("reporting_cv")[draw] ** 2)
    delay = stats.lognorm(np.sqrt(variance), scale=fit.draws("reporting_delay")[draw] * np.exp(-variance / 2))
    edges = period_edges(series, 11)[len(series) :] - period_edges(series)[-1]
    simulated = np.diff(delay.cdf(edges[:, None] - DAYS) @ per_day * 0.25) * fit.draws("reporting")[draw]

    projection = Projection.of(fit, 24, 8, NoShocks(np.random.PCG64(0)))
    per_person = expected_cases(projection) / projection.exposure / projection.draws.reporting_factor
    return np.abs(simulated / per_person[row, len(series) :][:11] - 1)[1:].max()


def test_the_run_continues_the_fits_expected_cases(example_fit):
    assert gap_to_projection(example_fit) < 0.02


def test_draws_run_side_by_side_and_under_a_plan(example_fit):
    plan = jaxmal.Plan(jaxmal.Nets(0.8, start=30))

    def infected(draw):
        run = jaxmal.simulate(plan(example_fit.model(draw)), example_fit.state(draw), [0, 30, 365], step=1)
        return run["I1"]

    together = jax.vmap(infected)(np.array([0, 7]))
    plain = jaxmal.simulate(example_fit.model(7), example_fit.state(7), DAYS)["I1"][np.array([0, 120, 1460])]
    np.testing.assert_allclose(together[1, :2], plain[:2], rtol=1e-4)
    assert together[1, 2] < 0.9 * plain[2] and together[0, 0] != together[1, 0]


@pytest.mark.parametrize(("draw", "advice"), [(10**6, "from 0 to"), (0.5, "whole"), ("a", "whole"), ([0, 1], "vmap")])
def test_a_wrong_draw_is_refused(example_fit, draw, advice):
    for method in (example_fit.model, example_fit.state):
        with pytest.raises(jaxmal.InputError, match=advice):
            method(draw)


def test_a_second_history_and_a_fit_of_any_model_are_refused(example_fit):
    with pytest.raises(jaxmal.InputError, match="its own history"):
        jaxmal.simulate(example_fit.model(0), example_fit.state(0), [0, 1], history="constant")
    other = xr.DataTree(xr.Dataset(attrs=tree_of(example_fit).attrs | {"model": "xiao_zou"}))
    with pytest.raises(jaxmal.InputError, match="fit_model"):
        jaxmal.Fit(other).model(0)


class Protected(jaxmal.FlowModel):
    gamma1: float = jaxmal.parameter("recovery", "1/day")

    def pools(self):
        waits = Pool("P", wait=jaxmal.Exponential(1 / 30)), Pool("E", wait=self.kernel1)
        return Pool("S1"), *waits, Pool("I1", infectious=1)

    def flows(self, y, force, effects):
        yield from (Flow("S1", "E", force, infects=True), Flow("E", "I1"))
        yield from (Flow("I1", "P", self.gamma1), Flow("P", "S1"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"disease": "dengue", "imported_share": 0.3},
        {"disease": "vivax", "region": "temperate"},
        {"temperature": "degrees"},
        {"model": Protected},
    ],
    ids=["dengue with imports", "vivax with dormancy", "after a winter", "own model"],
)
def test_every_declaration_goes_on_as_the_positive_step_does(options):
    """The draws are the priors' medians, which spares a fit."""
    months = pd.period_range("2021-04", periods=24, freq="M")
    summer = np.cos((np.arange(24) - 3) * np.pi / 6)
    series = jaxmal.CaseSeries("invented", months.start_time, months.end_time, np.round(60 * np.exp(summer)), 500_000)
    series = dataclasses.replace(series, covariates={"degrees": 13 + 14 * summer})
    settings = complete_settings(gather_settings(**options), series)
    problem = SurveillanceProblem.of(series, settings)
    has_imports = problem.imports is not None
    sizes = problem.density_prior.size, problem.blocks, 8, len(problem.imports.centre) if has_imports else 0
    values = {name: np.full(2, float(prior.quantile(0.5))) for name, prior in settings.priors.items()}
    log_density = np.log(0.5 if has_imports else 3) + np.sin(np.arange(problem.blocks) / 2) * np.ones((2, 1))
    fit = Continuation.of(series, settings, StoredDraws(values, log_density, *(np.full((2, n), 0.3) for n in sizes)))

    days = np.arange(366)
    model = fit.model(0)
    run = jaxmal.simulate(model, fit.state(0), days)
    pools = jax.jit(lambda fit: ModelDraw.run(*fit.carried_on(0)).levels.pools)(fit)
    for name, levels in pools.items():
        wanted = np.interp((days - fit.origin) / fit.dynamics.step, np.arange(len(levels)), levels)
        np.testing.assert_allclose(run[name], wanted, atol=0.02 * wanted.max(), err_msg=name)
    if has_imports:  # nets do not reach those who are bitten elsewhere
        under_nets = jaxmal.Plan(jaxmal.Nets(0.8))(model)
        assert under_nets.force_of_infection(9.0, {"I2": 0.0}) == model.force_of_infection(9.0, {"I2": 0.0}) > 0
