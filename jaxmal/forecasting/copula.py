"""A Gaussian copula that correlates the forecasts of places, although each place is simulated separately.

A place's noise mixes its own with national and regional noise, which every place regenerates from the common seed.
"""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri


class VarianceShares(NamedTuple):
    """The shares of the variance of a place's noise that are common to the country, and to its region."""

    national: float = 0.0
    regional: float = 0.0


class JointRng(np.random.Generator):
    """One place's random generator, which also carries what is needed to regenerate the common noise.

    Pass it as the `rng` of any forecast. Draw d of all places with the same seed is then one joint future, so draws may
    be summed over places. Each place's marginal distribution is unchanged.
    """

    def __init__(self, seed: int, location: str, region: str, sharing: VarianceShares) -> None:
        super().__init__(np.random.PCG64([seed, *_seed_words("place", location)]))
        self.seed = seed
        self.region = region
        self.sharing = sharing


def common_rng(rng: np.random.Generator, stream: str) -> np.random.Generator:
    """Return a generator that is identical in all places, or `rng` itself for a place that is forecast alone."""
    return np.random.default_rng([rng.seed, *_seed_words(stream)]) if isinstance(rng, JointRng) else rng


def correlated_noise(
    rng: np.random.Generator, own: Float[np.ndarray, "draw time"], stream: str, times: Iterable[float]
) -> Float[np.ndarray, "draw time"]:
    """Mix the place's `own` standard normal noise with that of its region and country.

    `times` names each column on a calendar that all places use, so that their series may end on different dates.
    """
    if not isinstance(rng, JointRng):
        return own
    national = rng.sharing.national
    regional = rng.sharing.regional if rng.region else 0.0
    mixed = np.sqrt(1 - national - regional) * own
    for column, time in zip(range(own.shape[1]), times, strict=False):
        for share, area in ((national, ""), (regional, rng.region)):
            common = np.random.default_rng([rng.seed, *_seed_words(stream, area, str(time))])
            mixed[:, column] += np.sqrt(share) * common.standard_normal(len(own))
    return mixed


def apply_copula(
    rng: np.random.Generator, draws: Float[np.ndarray, "draw period"], starts: np.ndarray
) -> Float[np.ndarray, "draw period"]:
    """Reorder `draws` by the copula, so that the whole forecast error is correlated between places.

    Each period keeps its values, and the periods keep their rank correlation. `starts` are their first days.
    """
    if not isinstance(rng, JointRng) or len(draws) < 2:
        return draws
    scores = ndtri((_ranks(draws) + 0.5) / len(draws))
    correlation = np.atleast_2d(np.corrcoef(scores.T))
    # The symmetric root ties each period to its own date's shock, however many periods a place has before it.
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    joint = correlated_noise(rng, rng.standard_normal(draws.shape), "error", starts) @ root
    return np.take_along_axis(np.sort(draws, axis=0), _ranks(joint), axis=0)


def _ranks(draws: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(draws, axis=0, kind="stable"), axis=0)


def _seed_words(*names: str) -> list[int]:
    return [zlib.crc32(name.encode(errors="backslashreplace")) for name in names]
