"""Endemicity given the level of the fitted cases, by importance resampling.

Steady incidence levels off as the EIR rises, so it is never inverted. Nothing here feeds back into the first stage.
"""

from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy.stats import qmc

from jaxmal._files import Json
from jaxmal.inference.endemicity import past as campaigns
from jaxmal.inference.endemicity import weights
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, PRIORS, Steady, child_share
from jaxmal.inference.endemicity.history import INFECTION_DAYS, History
from jaxmal.inference.results.assembly import interval
from jaxmal.inference.surveillance.problem import year_edges
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, day_number
from jaxmal.interventions.ages import MAX_AGE
from jaxmal.models import flows
from jaxmal.models.immunity import age_band_mean, detectable
from jaxmal.posterior.priors import Prior
from jaxmal.reader.evidence import with_age_and_test
from jaxmal.reader.series import CaseSeries

Arrays = dict[str, np.ndarray]

_LEVEL_GROUPS = 8
_MOST_CASES_PER_BITE, _FEWEST_CASES_PER_BITE = 5.0, 1e-5
_FEW_EFFECTIVE = 30
_SURVEYED = 500
_HIGH_REPORTING = 0.95


class Endemicity(NamedTuple):
    """`draws` has a row for each draw of the first stage, and `account` is plain data for the summary."""

    draws: Arrays
    account: dict[str, Any]
    cautions: list[str]


class _Survey(TypedDict):
    date: str
    age_from: float
    age_to: float
    test: str


def priors_of(settings: Settings) -> dict[str, Prior]:
    return PRIORS | settings.second_stage


def _day_of(survey: _Survey) -> float:
    return float(day_number(np.array(np.datetime64(survey["date"], "D"))))


class _Candidates:
    """Values from the priors, with the EIR spread evenly over the logs that the level allows, and what each implies."""

    def __init__(self, series: CaseSeries, settings: Settings, first: Arrays, rate: np.ndarray) -> None:
        self.history, self.priors, count = History.of(series), priors_of(settings), campaigns.CANDIDATES
        level = YEAR * rate @ self.history.recent
        least, most = self.priors["EIR"].quantile([1e-12, 1 - 1e-12])
        low = np.clip(min(level / _MOST_CASES_PER_BITE, HIGHEST_EIR / 10), least, most)
        high = np.clip(min(level / _FEWEST_CASES_PER_BITE, HIGHEST_EIR), least, most)
        even = qmc.Sobol(4, seed=settings.seed).random_base2((count - 1).bit_length())[:count].T
        free = zip(("fever_treated", "other_fevers", "child_fevers"), even[1:], strict=True)
        self.values = {name: self.priors[name].quantile(levels) for name, levels in free}
        self.values["EIR"] = low * (high / low) ** even[0]
        self.log_prior = weights.log_density_of_log(self.priors["EIR"], np.log(self.values["EIR"]))

        self.past = campaigns.past_of(settings, series)
        if self.past is None:
            self.courses, self.eir = None, self.values["EIR"][:, None] * (YEAR * rate / level)
            now = self.steady_during(self.history.recent)
            self.positives = now.positives(self.values)
            self.cases, self.episodes = (
                YEAR * np.asarray(flows.population_mean(now.model, x)) for x in (self.positives, now.episodes)
            )
            self.prevalence = age_band_mean(now.model, detectable(now.model, now.y), 2, 10)
            return
        shared = {name: np.resize(first[name], count) for name in settings.priors}
        self.courses = campaigns.courses_under(self.past, series, settings, shared | self.values, rate)
        self.eir, counted = self.values["EIR"][:, None] * self.courses.bites, self.courses.counted
        per_year = self.history.recent * YEAR / np.diff(self.history.edges)
        self.cases, self.episodes = counted.cases @ per_year, counted.episodes @ per_year
        self.prevalence = counted.prevalence_2_10 @ self.history.recent
        exposure = self.history.exposure(series, settings, first).mean(axis=0)
        self.log_prior += campaigns.explains(series, self.courses.left * exposure, float(np.median(first["noise"])))

    def steady_during(self, periods: np.ndarray) -> Steady:
        """At the mean EIR of the `periods` with these weights, and with the immunity that people then had."""
        remembered = self.eir @ self.history.immune_during(periods)
        return Steady.of(self.values["fever_treated"], self.eir @ periods, remembered)

    def share_under_five(self, periods: np.ndarray) -> np.ndarray:
        if self.courses is not None:
            return (self.courses.counted.cases_under_five @ periods) / (self.courses.counted.cases @ periods)
        is_recent = np.array_equal(periods, self.history.recent)
        return child_share(self.positives if is_recent else self.steady_during(periods).positives(self.values))

    def surveyed(self, survey: _Survey) -> np.ndarray:
        """The share of people whom a survey would find positive."""
        day = _day_of(survey)
        then = self.steady_during(self.history.remembered(day, INFECTION_DAYS))
        y = then.y
        if self.courses is not None:
            period = np.clip(np.searchsorted(self.history.edges, day, "right") - 1, 0, len(self.history.recent) - 1)
            y = y | {"I1": np.minimum(self.courses.infected[:, period], 1.0), "T1": 0.0}
        ages = np.nan_to_num(survey["age_from"]), np.nan_to_num(survey["age_to"], nan=MAX_AGE)
        return age_band_mean(then.model, detectable(then.model, y, survey["test"]), *ages)


def _under_five(series: CaseSeries, history: History) -> tuple[float, float, np.ndarray] | None:
    """The cases under five, all cases, and the weights of the periods that have both: the recent ones, if any do."""
    if series.under_five is None:
        return None
    known = np.isfinite(series.under_five + series.cases)
    periods = history.recent * known if np.any(history.recent * known) else known * 1.0
    used = periods > 0
    if not series.cases[used].sum():
        return None
    return series.under_five[used].sum(), series.cases[used].sum(), periods / periods.sum()


def estimate_endemicity(
    series: CaseSeries, settings: Settings, evidence: pd.DataFrame | None, first: Arrays
) -> Endemicity:
    """`first` holds the first stage's parameters, `expected` and `R_effective`, with a row for each draw."""
    history, rng = History.of(series), np.random.default_rng([settings.seed, 2])
    rates = history.rates(series, settings, first)
    candidates = _Candidates(series, settings, first, rates.mean(axis=0))
    log_weights = candidates.log_prior.copy()

    rows = [] if evidence is None else with_age_and_test(evidence).to_dict("records")
    surveys = {at: row for at, row in enumerate(rows) if row["kind"] == "prevalence"}
    found = {at: candidates.surveyed(row) for at, row in surveys.items()}
    for at, row in surveys.items():
        error = weights.SURVEY_ERROR * np.sqrt(1 + len(surveys))
        log_weights += weights.share_log_likelihood(row["positive"], row["tested"], found[at], error)
    for row in rows:
        if row["kind"] == "eir":
            then = candidates.eir @ history.remembered(_day_of(row), YEAR / 2)
            log_weights -= np.log(then / row["value"]) ** 2 / (
                2 * np.log1p(row["cv"] ** 2) + 2 * weights.LEVEL_ERROR**2
            )
    ages = _under_five(series, history)
    children = candidates.share_under_five(history.recent if ages is None else ages[2])
    if ages is not None:
        log_weights += weights.share_log_likelihood(*ages[:2], children, weights.AGE_ERROR)

    levels = YEAR * rates @ history.recent
    chosen, effective = np.zeros(len(levels), int), []
    for group in np.array_split(np.argsort(levels), min(_LEVEL_GROUPS, len(levels))):
        log_reporting = np.log(levels[group]).mean() - np.log(candidates.cases)
        fits = weights.log_density_of_log(candidates.priors["fever_reporting"], log_reporting, weights.LEVEL_ERROR)
        chances = weights.normalised(log_weights + fits)
        chosen[group] = rng.choice(len(chances), len(group), p=chances)
        effective.append(1 / np.sum(chances**2))

    draws = {name: values[chosen] for name, values in candidates.values.items()}
    draws["fever_reporting"] = np.minimum(levels / candidates.cases[chosen], 1.0)
    draws["EIR"] = candidates.eir[chosen] @ history.recent
    draws["R0_without_immunity"] = _r0_without_immunity(series, candidates, chosen, first)
    caused, log_eir = candidates.episodes[chosen] / candidates.cases[chosen], np.log(draws["EIR"])
    survey_error = weights.SURVEY_ERROR * np.sqrt(2)
    helps = {"prevalence": weights.narrowing(log_eir, candidates.prevalence[chosen], _SURVEYED, survey_error, rng)}
    if ages is None:
        counted = int(np.nansum(series.cases[history.recent > 0]))
        helps["under_five"] = weights.narrowing(log_eir, children[chosen], counted, weights.AGE_ERROR, rng)
    account = {
        "start": str(series.start[np.argmax(history.recent > 0)]),
        "cases_per_person_year": interval(levels),
        "episodes_per_person_year": interval(levels * caused / draws["fever_reporting"]),
        "share_caused_by_malaria": interval(caused),
        "prevalence_2_10": interval(candidates.prevalence[chosen]),
        "share_under_five": interval(children[chosen]) | {"observed": None if ages is None else ages[0] / ages[1]},
        "surveys": {str(at): interval(shares[chosen]) for at, shares in found.items()},
        "would_narrow_EIR": helps,
        "effective_draws": float(np.mean(effective)),
    }
    if candidates.courses is not None:
        draws |= {"EIR_without_past": candidates.values["EIR"][chosen], "past_draw": chosen}
        account["past"] = _averted(series, candidates, first["expected"], candidates.courses.left[chosen])
    return Endemicity(draws, account, _cautions(draws, account))


def _r0_without_immunity(series: CaseSeries, candidates: _Candidates, chosen: np.ndarray, first: Arrays) -> np.ndarray:
    """Year by year, the first stage's effective number times what immunity and infection take away; then the mean."""
    edges, years = candidates.history.edges, year_edges(series)[1]
    days = np.diff(np.clip(edges, years[:-1, None], years[1:, None]))
    days = days[days.sum(axis=1) > 0]
    periods, eir = days / days.sum(axis=1, keepdims=True), candidates.eir[chosen].T
    immune = np.array([candidates.history.immune_during(of_year) for of_year in periods])
    by_year = Steady.of(candidates.values["fever_treated"][chosen], periods @ eir, immune @ eir)
    return np.sum(by_year.r0_without_immunity(first) * (days @ first["R_effective"].T), axis=0) / days.sum()


def _averted(series: CaseSeries, candidates: _Candidates, expected: np.ndarray, left: np.ndarray) -> dict[str, Json]:
    """By the past campaigns, from their first round to the end of the data."""
    assert candidates.past is not None
    edges = candidates.history.edges
    since = edges[1:] > edges[-1] + min(one.times.min() for one in candidates.past.interventions)
    without = expected / left
    total, averted = without[:, since].sum(axis=1), (without - expected)[:, since].sum(axis=1)
    by_period = zip(("median", "q05", "q95"), np.quantile(without, [0.5, 0.05, 0.95], axis=0).tolist(), strict=True)
    return {
        "start": str(series.start[np.argmax(since)]),
        "averted": interval(averted),
        "share_averted": interval(averted / total),
        "cases_without": dict(by_period),
    }


def _cautions(draws: Arrays, account: dict[str, Any]) -> list[str]:
    cautions = []
    if np.median(draws["fever_reporting"]) > _HIGH_REPORTING:
        cautions.append(
            f"The counts ({account['cases_per_person_year']['median']:.2g} a person a year) are about as many as "
            "malaria can give even if every fever is tested. Check the population, on which the EIR and scenarios rest."
        )
    if account["effective_draws"] < _FEW_EFFECTIVE:
        cautions.append(
            f"The EIR rests on only {account['effective_draws']:.0f} effective draws, so its interval and those of "
            "scenarios are rough. The counts, surveys or past campaigns may contradict one another: check them."
        )
    return cautions
