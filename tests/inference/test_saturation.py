"""The sampler's variables where so many are infected that few are left to fall ill."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from jaxmal import Prior, read_cases
from jaxmal._compiling import filter_jit
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.reparameterisation import entries_of
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings

MONTHS = pd.period_range("2020-01", periods=24, freq="M")
RATE = 2e-4  # of reported cases, per person per day


def problem_of(cases=None, **options):
    cases = RATE * 1e6 * MONTHS.days_in_month if cases is None else cases
    series = read_cases(pd.DataFrame({"month": MONTHS, "cases": cases}), population=1e6)[0]
    settings = gather_settings(**{"disease": "vivax", "region": "tropical"} | options)
    return SurveillanceProblem.of(series, complete_settings(settings, series), periods=36)


def test_the_wall_is_where_the_episodes_would_take_everyone_all_their_time():
    """With no treatment, each episode lasts its latency and a blood stage, and the next follows within a day."""
    problem = problem_of(priors={"treated": 0, "tau1": 20, "gamma1": 1 / 100})
    space, at = problem.parameters, problem.parameters.names.index("reporting")
    wall = filter_jit(lambda it: it.saturation.standard(it.parameters, it.dynamics, jax.numpy.zeros(len(space)))[2])
    assert space.centre[at] + space.spread[at] * wall(problem) == pytest.approx(logit(RATE * 121), abs=0.02)


def test_gaps_and_padding_do_not_move_the_rates():
    cases = np.where(np.isin(np.arange(24), [3, 4, 5, 20]), np.nan, RATE * 1e6 * MONTHS.days_in_month)
    saturation = problem_of(cases).saturation
    assert (saturation.busiest, saturation.first_year) == pytest.approx((RATE, RATE), rel=1e-3)


@pytest.mark.parametrize("priors", [{}, {"start": 1e-4}, {"reporting": Prior("beta", alpha=2, beta=5)}])
def test_entries_on_both_sides_of_the_wall_are_found_again(priors):
    problem = problem_of(priors=priors)
    saturation, space, at = problem.saturation, problem.parameters, problem.parameters.names.index("reporting")
    entries = np.random.default_rng(0).standard_normal((40, len(space)))
    entries[:, at] = np.linspace(-30, 5, 40)
    standard = filter_jit(jax.vmap(lambda row: saturation.standard(space, problem.dynamics, row)[0]))(entries)
    assert standard[0, at] > -6 and standard[-1, at] == pytest.approx(5, abs=0.01)
    np.testing.assert_allclose(entries_of(saturation, space, problem.dynamics, standard), entries, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"disease": "falciparum", "region": None},
        {"transmission": "seasonal"},
        {"priors": {"reporting": 0.3}},
        {"priors": {"reporting": Prior("uniform", lo=0.2, hi=0.4)}},
    ],
)
def test_other_fits_keep_their_variables(options):
    assert problem_of(**options).saturation is None
