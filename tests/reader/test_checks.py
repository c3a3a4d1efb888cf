import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases
from jaxmal.reader.checks import check_series

SEASON = np.tile([900, 1100, 800, 500, 300, 200, 150, 150, 200, 300, 500, 700], 4).astype(float)


def monthly(cases, population=50_000, **options):
    frame = pd.DataFrame({"month": pd.period_range("2018-01", periods=len(cases), freq="M"), "cases": cases})
    return read_cases(frame, population=population, **options)[0]


def changed(at, value):
    cases = SEASON.copy()
    cases[at] = value
    return cases


@pytest.mark.parametrize(
    ("cases", "warning", "remedy", "left_out"),
    [
        (changed(slice(14, 18), 0), "zero from 2019-03 to 2019-06.*--zero-runs", {"zero_runs_unobserved": True}, 4),
        (changed(20, 20_000), "2019-09 .20,000.*--unobserved 2019-09", {"unobserved": "2019-09"}, 1),
        (changed(-1, 45), "last period, 2021-12, has 45.*--drop-last", {"drop_last": True}, 1),
    ],
)
def test_a_check_warns_and_only_its_flag_changes_the_counts(cases, warning, remedy, left_out):
    series = monthly(cases)
    (found,) = check_series(series)
    assert re.search(warning, found)
    np.testing.assert_array_equal(series.cases, cases)
    mended = monthly(cases, **remedy)
    assert check_series(mended) == []
    assert np.isfinite(mended.cases).sum() == len(cases) - left_out


@pytest.mark.parametrize(
    ("cases", "population", "warning"),
    [
        (SEASON, 500, "cases per person a year, more than is credible"),
        ([1, 2, np.nan, 1, 3, np.nan, 2, 1], 500, "--blanks-as-zeros"),
        ([300, *[np.nan] * 200, *SEASON], 50_000, "2018-01 is 17 years from any other"),
        (SEASON.cumsum(), 1e6, "running totals"),
    ],
)
def test_counts_that_look_wrong(cases, population, warning):
    (found,) = check_series(monthly(cases, population))
    assert warning in found


@pytest.mark.parametrize(
    "cases",
    [SEASON, np.tile([0, 0, 0, 0, 0, 40, 900, 60, 30, 0, 0, 0], 4), np.tile([*[500] * 11, 60], 4), changed(5, np.nan)],
    ids=["smooth season", "dry season", "a fall every December", "one blank"],
)
def test_sound_counts_raise_no_warning(cases):
    assert check_series(monthly(cases)) == []


def test_a_low_last_count_with_its_completeness_is_sound(read):
    rows = "|".join(f"2020-{month},{500 if month < 12 else 50},{1 if month < 12 else 0.1}" for month in range(1, 13))
    assert check_series(read(f"month,cases,completeness|{rows}")[0]) == []


@pytest.mark.parametrize(
    ("cases", "population", "message"),
    [
        (SEASON[:5], 1000, "5 observed periods"),
        (0 * SEASON, 1000, "every count is zero"),
        (SEASON, None, "--population"),
    ],
)
def test_a_series_that_cannot_be_fitted_says_why(cases, population, message):
    with pytest.raises(InputError, match=message):
        monthly(cases, population).require_fittable()


def test_an_unobserved_period_outside_the_series_is_a_mistake():
    with pytest.raises(InputError, match="--unobserved 2030-01 is outside the series"):
        monthly(SEASON, unobserved="2030-01")


@pytest.mark.parametrize("factor", [3, 0.3])
def test_a_lasting_jump_is_dated_unless_testing_explains_it(factor):
    rng, step = np.random.default_rng(3), np.where(np.arange(48) < 26, 1, factor)
    usual = SEASON * rng.lognormal(0, 0.15, 48)
    series = monthly(np.round(usual * step))
    (warning,) = check_series(series)
    assert re.search("From 2020-03 .* --tested and --suspected, .* --reporting-change 2020-03", warning)
    assert not check_series(dataclasses.replace(series, tested=3000 * step, suspected=10_000))
    assert not check_series(monthly(np.round(usual * factor ** (np.arange(48) / 24)))), "a steady trend is no jump"
