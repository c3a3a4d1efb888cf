"""Empirical Bayes priors for the second stage's parameters, pooled across a country's places.

Each parameter is on the scale where its prior is standard normal, and is the sum of a national and a local effect.
"""

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64
from jaxmal.inference.endemicity.estimation import LEAST_EFFECTIVE
from jaxmal.inference.endemicity.posterior import LEVEL_ERROR, SecondStage, SecondStagePosterior, priors_of
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.posterior import smc
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import unbounded, unbounded_moments
from jaxmal.reader.series import CaseSeries

OWN_VARIANCE = 0.5  # of a place about its country's centre, whose own variance is the rest
#: The sd of the model's own error in the share reported. All places have the same, so it does not average out.
_MODEL_ERROR = 0.5
_PARTICLES = 512
_CENTRES = np.linspace(-3, 3, 61)
_EIR_SPREADS = np.geomspace(1 / 6, 1, 7)  # that a country's places may have, as a share of the prior's
#: These are given a country's part, or the others would take the credit for it. No place is told what it is.
_NOT_SHARED = ("EIR", "other_fevers", "child_fevers", "outside_share")


def place_rng(series: CaseSeries, settings: Settings) -> np.random.Generator:
    """With one stream for all places, their Monte Carlo errors would add up to a finding."""
    return np.random.default_rng([settings.seed, zlib.crc32(series.location.encode(errors="backslashreplace"))])


@in_float64
def standard_draws(
    series: CaseSeries, settings: Settings, first_stage: Arrays, evidence: pd.DataFrame | None = None
) -> Arrays:
    """Sample a place's second stage, and return the unknowns whose prior the user did not set. Empty if it fails."""
    rng = place_rng(series, settings)
    try:
        stage = SecondStage(series, settings, evidence, first_stage)
        posterior = SecondStagePosterior(stage)
        sampled = smc.sample(posterior.log_likelihood, len(stage.names), _PARTICLES, LEAST_EFFECTIVE, rng)
    except (InputError, SolverError, ValueError, ArithmeticError):  # its own fit will say why
        return {}
    if sampled.effective_draws < LEAST_EFFECTIVE:
        return {}
    draws = dict(zip(stage.names, sampled.positions.T, strict=True))
    if stage.has_immunity:  # the positions of these two only steer the sampler
        past, priors = posterior.reconstruct(sampled.positions), priors_of(settings)
        eir = past.eir @ stage.to_periods(stage.delay) @ stage.history.recent
        if "EIR" not in settings.second_stage:
            with_prior = posterior.values(sampled.positions)["initial_EIR"] if stage.past else eir
            mean, sd = unbounded_moments(priors["EIR"])
            draws["EIR"] = (unbounded(priors["EIR"], with_prior) - mean) / sd
        # The share that the counts need is the true one, give or take the model's error in the level.
        normals = np.linspace(-4, 4, 161)
        errors = np.log(past.needed_reporting[:, None] / priors["fever_reporting"].quantile(special.ndtr(normals)))
        log_chances = -(normals**2 + (errors / LEVEL_ERROR) ** 2) / 2
        draws["fever_reporting"] = normals[np.argmax(log_chances + rng.gumbel(size=errors.shape), axis=1)]
    return {name: column for name, column in draws.items() if name not in settings.second_stage}


def shared_centres(draws: Mapping[int, Arrays], places: int) -> list[dict[str, tuple[float, float]]]:
    """For each of so many places, the mean and sd of its unknowns, given the `standard_draws` of the others."""
    names = sorted({name for own in draws.values() for name in own} - {"fever_reporting"})
    normal = {at: _normal_likelihood(own, names) for at, own in draws.items()}
    reporting = {at: own for at, own in draws.items() if "fever_reporting" in own}
    tables = _reporting_likelihoods(reporting) if reporting else {}

    def without(place: int | None) -> dict[str, tuple[float, float]]:
        moments = {}
        if others := [terms for at, terms in normal.items() if at != place]:
            precision, linear = map(sum, zip(*others, strict=True))
            information, axes = np.linalg.eigh(precision)
            covariance = axes / (np.maximum(information, 0) + 1 / (1 - OWN_VARIANCE)) @ axes.T
            moments = dict(zip(names, zip(covariance @ linear, np.diag(covariance), strict=True), strict=True))
        if rest := [table for at, table in tables.items() if at != place]:
            moments["fever_reporting"] = _reporting_centre(special.logsumexp(sum(rest), axis=1))
        return {
            name: (round(float(mean), 4), round(float(np.sqrt(variance + OWN_VARIANCE)), 4))
            for name, (mean, variance) in moments.items()
            if name not in _NOT_SHARED
        }

    of_all = without(None)
    return [without(at) if at in draws else of_all for at in range(places)]


def _normal_likelihood(
    draws: Arrays, names: list[str]
) -> tuple[Float[np.ndarray, "unknown unknown"], Float[np.ndarray, " unknown"]]:
    """The precision, and the precision times the mean, of a place's likelihood for the country's centres.

    It is joint, since a campaign's use, efficacy and decay would each explain the whole of one fall in the counts.
    """
    held = [name in draws for name in names]
    columns = np.array([draws[name] for name in names if name in draws])
    mean, covariance = np.zeros(len(names)), np.eye(len(names))
    if any(held):
        mean[held], covariance[np.ix_(held, held)] = columns.mean(axis=1), np.cov(columns)
    # The posterior over the prior, convolved with the place's own part.
    identity = np.eye(len(names))
    inverse = np.linalg.inv(OWN_VARIANCE * identity + (1 - OWN_VARIANCE) * covariance)
    return inverse @ (identity - covariance), inverse @ mean


def _reporting_likelihoods(draws: Mapping[int, Arrays]) -> dict[int, Float[np.ndarray, "centre eir_distribution"]]:
    """Each place's log likelihood for the centre of the share reported, and for the centre and spread of the EIR.

    Few cases mean a low EIR or a low share reported. Were the EIRs independent draws from their prior, each further
    place would push the share further, on no evidence. The ridge is curved, so the draws are reweighted.
    """
    eirs = np.concatenate([own.get("EIR", [0.0]) for own in draws.values()])
    centres, spreads = (np.ravel(one) for one in np.meshgrid(np.linspace(eirs.min(), eirs.max(), 80), _EIR_SPREADS))

    def weights(normals: np.ndarray, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return np.exp((normals[:, None] ** 2 - ((normals[:, None] - mean) / sd) ** 2) / 2) / sd

    def table(own: Arrays) -> np.ndarray:
        of_share = weights(own["fever_reporting"], _CENTRES, OWN_VARIANCE**0.5)
        of_eir = weights(own["EIR"], centres, spreads) if "EIR" in own else np.ones((len(of_share), 1))
        return np.log(of_share.T @ of_eir + 1e-300)

    return {at: table(own) for at, own in draws.items()}


def _reporting_centre(log_likelihood: Float[np.ndarray, " centre"]) -> tuple[float, float]:
    """The posterior mean and variance of the country's part, where the likelihood sees it plus the model's error."""
    prior_variance = 1 - OWN_VARIANCE + _MODEL_ERROR**2
    chances = special.softmax(log_likelihood - _CENTRES**2 / (2 * prior_variance))
    mean = chances @ _CENTRES
    share = (1 - OWN_VARIANCE) / prior_variance
    return share * mean, share**2 * (chances @ (_CENTRES - mean) ** 2) + share * _MODEL_ERROR**2
