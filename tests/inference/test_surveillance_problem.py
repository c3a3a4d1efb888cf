"""The surveillance model's posterior density, against SciPy's densities and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxmal import CaseSeries, read_cases
from jaxmal._compiling import jit
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import Timeline, period_edges
from jaxmal.posterior.forward import evaluate, linearise
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.refinement import with_gradients

SCALES = np.array([0.3, -0.2, 0.1])
potential = jit(Problem.potential)


def value_and_gradient(position, problem, scales):
    return potential(problem, position, scales), with_gradients(problem, position[None, None], scales[None, None])[2][0]


def series_of(cases, frequency="M", first="2021-01-04", population=50_000):
    periods = pd.period_range(first, periods=len(cases), freq=frequency)
    return CaseSeries("invented", periods.start_time, periods.end_time, np.array(cases, float), population)


def problem_of(series, periods=0, **options):
    settings = complete_settings(gather_settings(**options), series)
    problem = SurveillanceProblem.of(series, settings, periods=periods)
    return problem, starting_points(problem, series, settings)[0], settings


def forward(problem, values, log_density):
    """The generative model: from density to expected cases and each block's first prevalence, with no anchors."""
    draw = problem.at_draw(values)
    run = draw.run(log_density)
    prevalence = sum(run.levels.pools.get(name, 0) for name in ("I1", "T1", "B1"))
    cases = problem.reporting.exposure * draw.reported(run, problem.edges)[0].sum(axis=0)
    return cases, prevalence[: -1 : problem.dynamics.steps_per_block]


@pytest.mark.parametrize(
    ("options", "population"),
    [
        ({}, 50_000),
        ({"latency1": "exponential", "latency2": "exponential"}, 50_000),
        ({"disease": "vivax", "region": "tropical"}, 3_000),
    ],
    ids=["fixed", "exponential", "relapses near saturation"],
)
def test_change_of_variables_keeps_the_plain_density(options, population):
    """The plain form: SciPy's densities of the parameters, of log density and of the counts run forward from it."""
    series = series_of([40, 55, 90, 160, 210, 150, 80, 50, 35, 30, 28, 33, 45, 70], population=population)
    problem, start, settings = problem_of(series, **options)
    names, priors = problem.parameters.names, settings.priors

    def plain_variables(position):
        prediction, _, quantities = problem.at(position)
        blocks = jnp.log(quantities["density"])
        return jnp.concatenate(
            [prediction.standard[: len(names)], blocks, quantities["coefficients"], quantities["habits"]]
        )

    with_jacobian = jit(jax.jacfwd(lambda position: (plain_variables(position),) * 2, has_aux=True))
    run_forward = jit(forward)

    def log_prior(prior, value):
        first, second = prior.arguments
        if prior.type == "lognormal":
            return stats.norm.logpdf(np.log(value), np.log(first), second)
        if prior.type == "logitnormal":
            return stats.norm.logpdf(np.log(value / (1 - value)), np.log(first / (1 - first)), second)
        return stats.beta.logpdf(value, first, second) + np.log(value * (1 - value))

    def plain_log_density(plain, scales):
        standard, log_density, coefficients = np.split(plain, [len(names), len(names) + problem.active.size])
        values, noise = problem.parameters.values(standard), jax.tree.map(float, problem.scales.values(scales))
        cases, prevalence = map(np.asarray, run_forward(problem, values, log_density))
        usual = pd.Series(np.log(prevalence)).ewm(alpha=1 / 48, adjust=False).mean().shift().bfill().to_numpy()
        mean = np.log(values["m"]) + problem.density_prior(values, coefficients[:-8])
        mean -= values["response"] * (np.log(prevalence) - usual)
        gaps = np.abs(np.subtract.outer(*[np.arange(len(mean))] * 2))
        covariance = noise["anomaly_sd"] ** 2 / (1 - noise["anomaly_ar"] ** 2) * noise["anomaly_ar"] ** gaps
        amplitude = problem.density_prior.with_amplitude(values, coefficients[:-8])[1][problem.reporting.period_blocks]
        seasonality = np.exp(values["habit_sd"] * amplitude * (problem.reporting.period_waves @ coefficients[-8:]))
        expected, size = seasonality * cases + 1e-6, noise["noise"] ** -2
        return (
            sum(log_prior(priors[name], float((values | noise)[name])) for name in (*names, *noise))
            + stats.norm.logpdf(coefficients).sum()
            + stats.multivariate_normal.logpdf(log_density, mean, covariance)
            + stats.nbinom.logpmf(series.cases, size, size / (size + expected)).sum()
        )

    rng, sums = np.random.default_rng(0), []
    for _ in range(4):
        position, scales = start + 0.3 * rng.standard_normal(len(start)), rng.standard_normal(3)
        jacobian, plain = map(np.asarray, with_jacobian(position))
        log_jacobian = np.linalg.slogdet(jacobian)[1]
        assert (abs(log_jacobian) > 1e-8) == problem.has_relapses
        sums.append(plain_log_density(plain, scales) + log_jacobian + potential(problem, position, scales))
    assert np.ptp(sums) < 1e-7


@pytest.fixture(scope="module")
def example(example_file):
    return read_cases(example_file)[0]


def density_and_gradient(series, position, **changes):
    problem = problem_of(series)[0]
    for name, value in changes.items():
        object.__setattr__(problem.counts, name, value)
    return jax.tree.map(np.asarray, value_and_gradient(position, problem, SCALES))


def with_cases(series, changes):
    cases = series.cases.copy()
    for index, value in changes.items():
        cases[index] = value
    return dataclasses.replace(series, cases=cases)


def test_gradient_matches_finite_differences(example):
    problem, start, _ = problem_of(example)
    gradient = value_and_gradient(start, problem, SCALES)[1]
    for index in [*range(len(problem.parameters) + 2), len(start) - 1]:
        nudge = 1e-5 * np.eye(len(start))[index]
        up, down = (float(value_and_gradient(start + sign * nudge, problem, SCALES)[0]) for sign in (1, -1))
        assert gradient[index] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


def test_the_linearisation_matches_automatic_derivatives(example):
    problem, start, _ = problem_of(example)
    direction = np.random.default_rng(0).standard_normal(len(start))
    exact = jit(lambda problem: jax.jvp(lambda at: problem.at(at)[0], (start,), (direction,)))(problem)
    linear = linearise(problem, start)
    for found, wanted in zip((*linear.prediction, *linear.jacobian), (*exact[0], *exact[1]), strict=True):
        np.testing.assert_allclose(found @ direction if found.ndim > wanted.ndim else found, wanted, 1e-4, 1e-4)


def test_a_blank_is_not_a_zero_and_is_an_absent_row(example, example_file):
    start = problem_of(example)[1]
    blank, zero = (density_and_gradient(with_cases(example, {20: value}), start)[0] for value in (np.nan, 0))
    absent = read_cases(pd.read_csv(example_file).drop(index=20))[0]
    assert zero > blank + 10
    assert density_and_gradient(absent, start)[0] == blank


def test_the_filler_under_a_blank_is_ignored(example):
    blank, start = with_cases(example, {20: np.nan}), problem_of(example)[1]
    filled = density_and_gradient(blank, start, cases=np.nan_to_num(blank.cases, nan=1e6))
    jax.tree.map(np.testing.assert_array_equal, density_and_gradient(blank, start), filled)


def test_padding_changes_no_density(example):
    short = example.head(40)
    (plain, start, _), (padded, padded_start, _) = problem_of(short), problem_of(short, periods=len(example))
    start[-8:] = padded_start[-8:] = 1.0  # reporting seasonality, which the last block's anchor includes
    expected = float(potential(plain, start, SCALES))
    assert value_and_gradient(padded_start, padded, SCALES)[0] == pytest.approx(expected, rel=1e-12)


def test_a_case_without_any_infection_has_a_finite_density():
    priors = {"importation": 0, "start": 1e-300}
    problem, start, _ = problem_of(series_of([0] * 11 + [1]), transmission="constant", priors=priors)
    value, gradient = value_and_gradient(start, problem, np.zeros(1))
    assert 10 < value < np.inf and np.isfinite(gradient).all()


def test_a_latency_beyond_the_history_is_rejected(example):
    problem, start, _ = problem_of(example)
    start[problem.parameters.names.index("tau2")] = 8.0
    assert value_and_gradient(start, problem, SCALES)[0] == np.inf


def test_after_a_winter_the_anchors_predict_the_counts_whatever_the_incubation():
    """A winter's mosquitoes become infectious together, on a day that tau2 decides."""
    summer = np.cos((np.arange(24) - 6) * np.pi / 6)
    series = series_of(np.round(30 * np.exp(3 * np.roll(summer, 1) - 1)), first="2020-01-01")
    series = dataclasses.replace(series, covariates={"degrees": 13 + 13 * summer})
    problem, start, _ = problem_of(series, temperature="degrees")
    along_tau2 = np.eye(len(start))[problem.parameters.names.index("tau2")]
    positions = start + np.outer(np.linspace(-2, 2, 79), along_tau2)
    expected = evaluate(problem, positions[None], np.zeros((1, 79, 3)))["expected"][0]
    assert np.abs(np.log(expected / (series.cases + 0.5))).max() < 0.5


def expected_under(series, settings, episodes_by):
    """The expected counts of `series` when cumulative episodes per person are a given function of the day."""
    problem, timeline = SurveillanceProblem.of(series, settings), Timeline.of(series, settings)
    steps = np.arange(-problem.dynamics.reporting_lags, len(problem.density_prior.waves) * timeline.steps_per_block + 1)
    values = {"reporting": 0.5, "reporting_delay": 14.0, "reporting_cv": 0.3}
    episodes = jnp.asarray(episodes_by(timeline.origin + steps * timeline.step))
    return problem.reporting.exposure * jax.jit(problem.dynamics.reported)(values, episodes, problem.edges)[0]


def test_no_cases_pile_up_in_the_first_week_or_after_a_missing_one():
    series = series_of([5] * 9 + [np.nan] + [5] * 10, "W")
    expected = expected_under(series, complete_settings(gather_settings(), series), lambda day: 1e-4 * day)
    np.testing.assert_allclose(expected, 50_000 * 0.5 * 1e-4 * 7, rtol=1e-9)


def test_days_weeks_and_months_count_the_same_cases():
    # 1 February to 31 October 2021 is whole weeks and whole months.
    def episodes(day):
        return 1e-4 * day + 2e-3 * np.sin(day / 58)

    kinds = {"D": 273, "W": 39, "M": 9}
    every = [series_of([1] * count, kind, "2021-02-01") for kind, count in kinds.items()]
    assert len({period_edges(series)[-1] for series in every}) == 1
    settings = complete_settings(gather_settings(), every[0])
    daily, weekly, monthly = (expected_under(series, settings, episodes) for series in every)
    np.testing.assert_allclose(weekly, daily.reshape(-1, 7).sum(axis=1), rtol=2e-3)
    np.testing.assert_allclose([weekly.sum(), monthly.sum()], daily.sum(), rtol=1e-4)
    february, march = expected_under(every[2], settings, lambda day: 1e-4 * day)[:2]
    assert february / march == pytest.approx(28 / 31)


def test_the_program_does_not_grow_with_the_series():
    def lines(months):
        problem, start, _ = problem_of(series_of([50] * months))
        return str(jax.make_jaxpr(Problem.at)(problem, start)).count(" = ")

    assert lines(120) == pytest.approx(lines(12), rel=0.01)
