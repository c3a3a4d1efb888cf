"""Samples the second stage by sequential Monte Carlo, and summarises how endemic the place is.

Nothing here feeds back into the first stage.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmal._files import Json
from jaxmal.inference.endemicity.clinic import Steady
from jaxmal.inference.endemicity.history import first_round
from jaxmal.inference.endemicity.posterior import (
    AGE_ERROR,
    SURVEY_ERROR,
    Arrays,
    ByBlock,
    SecondStage,
    SecondStagePosterior,
    share_log_likelihood,
    survey_day,
)
from jaxmal.inference.results.assembly import interval
from jaxmal.inference.surveillance.problem import year_edges
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.posterior import smc

LEAST_EFFECTIVE = 200
_PARTICLES = (512, 2048, 8192)  # each where those before are too few, as between two modes
_SURVEYED = 500
_HIGH_REPORTING = 0.9
_MOST_CASES = 2.0  # a person a year, which is about what the model gives at the highest EIR


class Endemicity(NamedTuple):
    """`draws` has a row for each draw of the first stage, and `account` is plain data for the summary."""

    draws: Arrays
    account: dict[str, Any]
    cautions: list[str]
    problems: list[str]  # why it has not converged


def estimate_endemicity(stage: SecondStage) -> Endemicity:
    """Sample the posterior of `stage`. Call it in double precision."""
    rng = np.random.default_rng([stage.settings.seed, 2])
    posterior = SecondStagePosterior(stage)
    for count in _PARTICLES:
        sampled = smc.sample(posterior.log_likelihood, len(stage.names), count, LEAST_EFFECTIVE, rng)
        if sampled.effective_draws >= LEAST_EFFECTIVE:
            break
    rows = np.resize(rng.permutation(count), len(stage.first["expected"]))
    draws: Arrays = {}
    account: dict[str, Any] = {"effective_draws": sampled.effective_draws}
    cautions = []
    if stage.has_immunity:
        past = posterior.reconstruct(sampled.positions)
        draws = _draws(stage, posterior.values(sampled.positions), past, rows)
        account |= _account(stage, draws, past, rows, rng)
        if (
            np.median(draws["fever_reporting"]) > _HIGH_REPORTING
            or account["cases_per_person_year"]["median"] > _MOST_CASES
        ):
            cautions.append(
                f"The counts ({account['cases_per_person_year']['median']:.2g} a person a year) are about as many as "
                "malaria can give even if every fever is tested. Check the population, on which the EIR and scenarios "
                "rest."
            )
    if stage.past is not None:
        normals = posterior.campaign_normals(sampled.positions)
        if normals:
            draws["campaign_normals"] = np.column_stack([*normals.values()])[rows]
        left = posterior.cases_left(sampled.positions)[rows] @ stage.to_periods(stage.delay)
        account["past"] = _averted(stage, left) | {"quantities": list(normals)}
    problems = []
    if sampled.effective_draws < LEAST_EFFECTIVE:
        problems.append(
            f"the second stage has {sampled.effective_draws:.0f} effective draws of the {LEAST_EFFECTIVE} that it "
            "needs, so the counts, surveys or past campaigns may contradict one another"
        )
    return Endemicity(draws, account, cautions, problems)


def _draws(stage: SecondStage, values: Arrays, past: ByBlock, rows: np.ndarray) -> Arrays:
    draws = {name: column[rows] for name, column in values.items() if name != "reporting_gap"}
    draws["fever_reporting"] = np.minimum(past.needed_reporting[rows], 1.0)
    eir = _by_period(stage, past.eir[rows], stage.delay)
    draws["EIR"] = eir @ stage.history.recent
    draws["R0_without_immunity"] = _r0_without_immunity(stage, draws["fever_treated"], eir)
    return draws


def _by_period(stage: SecondStage, by_block: Float[np.ndarray, "draw block"], shift: float) -> np.ndarray:
    """Interpolate to the periods. Before those that the model followed, values go with the rate of cases."""
    history = stage.history
    followed = stage.timeline.origin + stage.followed_from * YEAR / 12 + stage.delay
    first_year = history.mean_rate(np.array([followed, followed + YEAR]))
    scale = np.where(history.edges[1:] < followed, history.rate / first_year, 1.0)
    return by_block @ stage.to_periods(shift) * scale


def _account(stage: SecondStage, draws: Arrays, past: ByBlock, rows: np.ndarray, rng: np.random.Generator) -> dict:
    history = stage.history
    recent = stage.to_periods(stage.delay) @ history.recent
    levels = YEAR * history.rates @ history.recent
    caused = (past.outcomes.episodes @ recent / (past.outcomes.cases @ recent))[rows]
    prevalence = past.outcomes.prevalence_2_10[rows] @ stage.to_periods(0.0)
    days_in_last_year = np.diff(np.maximum(history.edges, history.edges[-1] - YEAR))
    children = stage.share_under_five(past)[rows]
    log_eir = np.log(draws["EIR"])
    helps = {"prevalence": _narrowing(log_eir, prevalence @ history.recent, _SURVEYED, SURVEY_ERROR * np.sqrt(2), rng)}
    if stage.ages is None:
        counted = int(np.nansum(stage.series.cases[history.recent > 0]))
        helps["under_five"] = _narrowing(log_eir, children, counted, AGE_ERROR, rng)
    surveys = {
        at: stage.eir_during(past, survey_day(survey)) if survey["kind"] == "eir" else stage.surveyed(past, survey)
        for at, survey in stage.surveys.items()
        if survey["kind"] in ("prevalence", "eir")
    }
    areas = [stage.surveyed(past, occasion) for occasion in stage.occasions]
    followed = int(np.argmax(history.edges[1:] > stage.timeline.origin + stage.followed_from * YEAR / 12))
    return {
        "start": str(stage.series.start[np.argmax(history.recent > 0)]),
        "cases_per_person_year": interval(levels),
        "episodes_per_person_year": interval(levels * caused / draws["fever_reporting"]),
        "share_caused_by_malaria": interval(caused),
        "prevalence_2_10": interval(prevalence @ history.recent),
        "prevalence_2_10_last_year": interval(np.average(prevalence, axis=1, weights=days_in_last_year)),
        "prevalence_2_10_by_period": {"first": followed, **_quantiles(prevalence[:, followed:])},
        "share_under_five": interval(children)
        | {"observed": None if stage.ages is None else stage.ages[0] / stage.ages[1]},
        "surveys": {str(at): interval(fitted[rows]) for at, fitted in surveys.items()},
        "area_surveys": [interval(fitted) | {"mean": float(fitted.mean())} for fitted in areas],
        "would_narrow_EIR": helps,
    }


def _quantiles(draws: Float[np.ndarray, "draw period"]) -> dict[str, Json]:
    return dict(zip(("median", "q05", "q95"), np.quantile(draws, [0.5, 0.05, 0.95], axis=0).tolist(), strict=True))


def _narrowing(log_eir: np.ndarray, share: np.ndarray, tested: int, error: float, rng: np.random.Generator) -> float:
    """Return the expected fall in the sd of `log_eir`, whose draws each imply a `share`, once that is measured."""
    log_eir = log_eir[:400]
    share = share[:400]
    if log_eir.std() < 1e-9:
        return 0.0
    truths = np.clip(share[:100], 1e-12, 1 - 1e-9)
    truths = special.expit(special.logit(truths) + error * rng.standard_normal(len(truths)))
    weights = special.softmax(share_log_likelihood(rng.binomial(tested, truths)[:, None], tested, share, error), axis=1)
    spread = np.sqrt(np.maximum(weights @ log_eir**2 - (weights @ log_eir) ** 2, 0.0))
    return float(max(1 - spread.mean() / log_eir.std(), 0.0))


def _r0_without_immunity(stage: SecondStage, treated: np.ndarray, eir: Float[np.ndarray, "draw period"]) -> np.ndarray:
    """Average over the years the first stage's effective number, times what immunity and infection take away."""
    years = year_edges(stage.series)[1]
    days = np.diff(np.clip(stage.history.edges, years[:-1, None], years[1:, None]))
    days = days[days.sum(axis=1) > 0]
    periods = days / days.sum(axis=1, keepdims=True)
    immune = np.array([stage.history.immune_during(of_year) for of_year in periods])
    by_year = Steady.of(treated, periods @ eir.T, immune @ eir.T).r0_without_immunity(stage.first)
    return np.sum(by_year * (days @ stage.first["R_effective"].T), axis=0) / days.sum()


def _averted(stage: SecondStage, left: Float[np.ndarray, "draw period"]) -> dict[str, Json]:
    """Summarise what the past campaigns averted, from their first round to the end of the data."""
    assert stage.past is not None
    edges = stage.history.edges
    since = edges[1:] > edges[-1] + first_round(stage.past)
    without = stage.first["expected"] / left
    total = without[:, since].sum(axis=1)
    averted = total - stage.first["expected"][:, since].sum(axis=1)
    return {
        "start": str(stage.series.start[np.argmax(since)]),
        "averted": interval(averted),
        "share_averted": interval(averted / total),
        "cases_without": _quantiles(without),
    }
