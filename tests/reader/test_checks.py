import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases
from jaxmal.reader.checks import check_series, screened, series_warnings

SEASON = np.tile([900, 1100, 800, 500, 300, 200, 150, 150, 200, 300, 500, 700], 4).astype(float)


def monthly(cases, population=50_000, **options):
    frame = pd.DataFrame({"month": pd.period_range("2018-01", periods=len(cases), freq="M"), "cases": cases})
    return read_cases(frame, population=population, **options)[0]


def changed(at, value):
    cases = SEASON.copy()
    cases[at] = value
    return cases


def noisy(means, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(means * rng.lognormal(0, 0.15, len(means))).astype(float)


def set_aside(series):
    return np.flatnonzero(np.isfinite(series.cases) & np.isnan(screened(series)[0].cases)).tolist()


@pytest.mark.parametrize(
    ("at", "value"),
    [
        *((range(48 - zeros, 48), 0) for zeros in (1, 2, 4, 15)),
        ([47], 200),
        ([45, 46, 47], [60, 0, 0]),
        ([47], 9999),
        ([20, 21], 999),
        ([13], 99),
        ([47], 70_000),
        ([20], 2500),
        (range(14, 18), 0),
        (range(5), 0),
    ],
)
def test_counts_that_the_series_cannot_have_produced_are_set_aside_and_named(at, value):
    cases = noisy(SEASON)
    cases[at] = value
    series = monthly(cases, 1e6)
    kept, warnings = screened(series)
    assert set_aside(series) == list(at) and len(kept) == len(series)
    (note,) = [*warnings, *kept.notes[len(series.notes) :]]
    assert series.label(at[0]) in note and series.label(at[-1]) in note and "--keep-counts" in note
    assert check_series(series) == warnings
    np.testing.assert_array_equal(series.cases, cases)
    np.testing.assert_array_equal(screened(series, keep_counts=True)[0].cases, cases)


def test_a_missed_report_is_noted_and_final_zeros_are_warned_of():
    assert set_aside(monthly(changed(25, 0))) == [25] and not check_series(monthly(changed(25, 0)))
    assert "2021-11 to 2021-12 (0)" in check_series(monthly(changed(slice(-2, None), 0)))[0]


@pytest.mark.parametrize(
    "means",
    [
        SEASON,
        SEASON * np.minimum(0.4 ** (np.arange(48) - 30), 1),
        SEASON * np.minimum(0.5 ** (np.arange(48) - 42), 1),
        SEASON * np.r_[np.ones(20), 3, 12, 6, 2, np.ones(24)],
        SEASON * np.r_[np.ones(47), 8],
        np.r_[np.zeros(30), 80, 600, 300, 40, np.zeros(14)],
        np.r_[np.ones(47), 150],
        np.tile([0, 0, 0, 0, 0, 40, 900, 60, 30, 0, 0, 0], 4)[:-2],
    ],
    ids=["season", "fall to zero", "falling", "outbreak", "rising", "from nothing", "beginning", "dry season"],
)
def test_true_falls_and_outbreaks_stay(means):
    series = monthly(SEASON[: len(means)])
    assert not any(set_aside(dataclasses.replace(series, cases=noisy(means, seed))) for seed in range(20))


def test_a_code_like_its_neighbours_and_a_fall_that_testing_explains_stay():
    assert not set_aside(monthly(changed(13, 999)))
    series = monthly(changed(-1, 70))
    assert set_aside(series) == [47]
    assert not set_aside(dataclasses.replace(series, tested=np.r_[np.full(47, 5000), 500], suspected=5000))


def test_a_clinic_that_closes_at_weekends_keeps_its_zeros():
    days = pd.date_range("2020-01-06", periods=140)
    (series,) = read_cases(pd.DataFrame({"date": days, "cases": noisy(200 * (days.day_of_week < 5))}))
    assert not set_aside(series)


@pytest.mark.parametrize(
    ("options", "left_out"),
    [({"zero_runs_unobserved": True}, 4), ({"unobserved": "2019-09"}, 1), ({"drop_last": True}, 1)],
)
def test_a_flag_changes_the_counts_as_they_are_read(options, left_out):
    assert np.isfinite(monthly(changed(slice(14, 18), 0), **options).cases).sum() == 48 - left_out


@pytest.mark.parametrize(
    ("cases", "population", "warning"),
    [
        (SEASON, 500, "A population of 500 has 11.6 cases per person a year, more than is credible"),
        ([*[2, 1] * 6, 80, *[2, 1] * 6], 500, "2019-01 (80) is over 10 times any near it"),
        ([0, 0, 0, 14, 21, 11, 6, 10, 13, 9, 8, 12], 500, "--zero-runs-unobserved"),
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
    assert bool(series_warnings(series, False, expects_fall=True)) == (factor > 1), "a campaign explains only a fall"
    assert not check_series(dataclasses.replace(series, tested=3000 * step, suspected=10_000))
    assert not check_series(monthly(np.round(usual * factor ** (np.arange(48) / 24)))), "a steady trend is no jump"


def test_epidemics_are_seldom_taken_for_a_lasting_jump():
    rng = np.random.default_rng(5)
    series = monthly(np.ones(216), 1e9)
    warned = 0
    for _ in range(30):
        level = signal.lfilter([1], [1, -1.1, 0.18], rng.normal(0, 0.3, 216))
        cases = rng.poisson(100 * np.exp(level + np.cos(np.arange(216) * np.pi / 6)))
        warned += bool(check_series(dataclasses.replace(series, cases=cases)))
    assert warned < 30 / 5


@pytest.mark.parametrize("name", ["series/bangladesh_panel.csv", "field/malawi_districts.csv"])
def test_real_panels_lose_few_counts_and_raise_few_warnings(real_data, name):
    places = read_cases(real_data / name)
    assert sum(len(set_aside(one)) for one in places) < sum(np.isfinite(one.cases).sum() for one in places) / 100
    assert sum(bool(check_series(one)) for one in places) < len(places) / 5


@pytest.mark.parametrize("name", ["yap_zika", "girardot_zika", "bangladesh_sunamganj", "surat_long", "korea_vivax"])
def test_real_outbreaks_and_falls_stay(real_data, name):
    assert not set_aside(read_cases(real_data / "series" / f"{name}.csv")[0])
