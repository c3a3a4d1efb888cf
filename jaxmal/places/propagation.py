"""Sharing the surveys of areas among their places.

A survey measures the weighted mean of its places' prevalence. A place's logit prevalences, one for each occasion, are
their mean plus a root of their covariance times standard normal numbers z, which the places partly share. Each place
gets the likelihood of the surveys given its own logits x, with the other places integrated out. That is held as rows
[A b], for the log likelihood -|A x - b|^2 / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxmal.places.centres import OWN_VARIANCE

Logits = Float[np.ndarray, "place draw occasion"]
Rows = Float[np.ndarray, "place occasion column"]

_REGIONAL_SHARE = 0.5  # of the variance that is not the country's
_RIDGE = 0.05**2  # on the covariance of a place's logits, which is nearly singular when surveys are close in time
_LEAST_EFFECTIVE_SHARE = 0.3  # of a place's draws, below which it is sampled again and not reweighted
_TOLERANCE = 0.03  # in the logit, which is well within a survey's error
_MOST_PASSES, _LINEARISATIONS = 8, 20


class Measurements(NamedTuple):
    weights: Float[np.ndarray, "survey place"]
    occasions: Int[np.ndarray, " survey"]
    logits: Float[np.ndarray, " survey"]
    errors: Float[np.ndarray, "survey survey"]  # their covariance


def propagate(
    logits: Logits,
    regions: Int[np.ndarray, " place"],
    surveys: Measurements,
    resample: Callable[[Rows, Int[np.ndarray, " chosen"]], Logits],
) -> Rows:
    """Return each place's likelihood, from draws of its `logits` without the surveys.

    Logits are skewed, so the surveys are offset until the normal places' mean errs as the draws' own does. Where the
    surveys take places beyond their draws, `resample` gives new ones for those chosen, under their likelihoods so far.
    """
    means = logits.mean(axis=1)
    centred = logits - means[:, None]
    variances, axes = np.linalg.eigh(centred.mT @ centred / logits.shape[1] + _RIDGE * np.eye(logits.shape[2]))
    roots = axes * np.sqrt(variances)[:, None] @ axes.mT
    logits = logits.copy()
    drawn_under = np.zeros(logits.shape[:2])  # the log likelihood with which each was drawn
    offset = np.zeros_like(surveys.logits)
    for _ in range(_MOST_PASSES):
        rows, if_normal = _likelihoods(means, roots, regions, surveys._replace(logits=surveys.logits + offset))
        weights = special.softmax(_log_likelihood(logits, rows) - drawn_under, axis=1)
        if (beyond := np.flatnonzero(np.sum(weights**2, axis=1) * logits.shape[1] > 1 / _LEAST_EFFECTIVE_SHARE)).size:
            logits[beyond] = resample(rows, beyond)
            drawn_under[beyond] = _log_likelihood(logits, rows)[beyond]
            weights[beyond] = 1 / logits.shape[1]
        shares = np.einsum("sp,pd,pds->s", surveys.weights, weights, special.expit(logits[..., surveys.occasions]))
        step = if_normal - special.logit(shares) - offset
        if np.abs(step).max() < _TOLERANCE:
            break
        offset += step / 2
    return rows


def _log_likelihood(logits: Logits, rows: Rows) -> Float[np.ndarray, "place draw"]:
    return -np.sum((logits @ rows[..., :-1].mT - rows[:, None, :, -1]) ** 2, axis=2) / 2


def _likelihoods(
    means: Float[np.ndarray, "place occasion"],
    roots: Float[np.ndarray, "place occasion occasion"],
    regions: Int[np.ndarray, " place"],
    surveys: Measurements,
) -> tuple[Rows, Float[np.ndarray, " survey"]]:
    """Each normal place's likelihood, and the fitted surveys, by damped Gauss-Newton steps in z."""
    loadings = roots[:, surveys.occasions]  # by place, survey and z
    nodes, chances = np.polynomial.hermite_e.hermegauss(15)
    z, spread = np.zeros_like(means), np.zeros(loadings.shape[:2])
    for _ in range(_LINEARISATIONS):
        shift = np.einsum("psz,pz->ps", loadings, z)
        shares = special.expit((means[:, surveys.occasions] + shift)[..., None] + spread[..., None] * nodes)
        parts, slopes = (surveys.weights.T * np.average(one, -1, chances) for one in (shares, shares - shares**2))
        total = parts.sum(axis=0)
        slopes /= total * (1 - total)
        residual = surveys.logits - special.logit(total) + np.sum(slopes * shift, axis=0)
        direct = slopes[..., None] * loadings
        by_region = np.zeros((regions.max() + 1, *direct.shape[1:]))
        np.add.at(by_region, regions, direct)
        local = _REGIONAL_SHARE * by_region[regions] + (1 - _REGIONAL_SHARE) * direct
        cross = (1 - OWN_VARIANCE) * direct.sum(axis=0) + OWN_VARIANCE * local  # the covariance of surveys and z
        covariance = np.sum(direct @ cross.mT, axis=0) + surveys.errors
        gain = np.linalg.solve(covariance, cross).mT
        z += (gain @ residual - z) / 2
        spread = np.sqrt(np.sum((loadings - loadings @ gain @ cross) * loadings, axis=-1))
    regression = np.linalg.solve(roots, cross.mT).mT  # of the surveys on a place's logits
    rows = np.concatenate([regression, residual[:, None] + regression @ means[..., None]], axis=-1)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance - cross @ cross.mT), rows)
    return np.linalg.qr(whitened).R[:, : means.shape[1]], special.logit(total)
