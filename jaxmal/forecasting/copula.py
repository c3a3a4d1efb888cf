"""Futures that many places share in part, although each place is drawn on its own."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


class Sharing(NamedTuple):
    """The shares of the variance of a place's shocks that the whole country meets, and that its region meets too."""

    national: float = 0.0
    regional: float = 0.0


class JointRng(np.random.Generator):
    """One place's random numbers. Give it to whatever takes an `rng` and carries a fit past its data.

    Draw number d of every place with the same seed is then one future of the country, so draws may be added over
    places. What a place's draws say of that place alone is unchanged.
    """

    def __init__(self, seed: int, location: str, region: str, sharing: Sharing) -> None:
        super().__init__(np.random.PCG64([seed, *_codes("place", location)]))
        self.seed, self.region, self.sharing = seed, region, sharing


def same_everywhere(rng: np.random.Generator, stream: str) -> np.random.Generator:
    """A generator for what all places meet alike. A place that is drawn alone keeps its `rng`."""
    return np.random.default_rng([rng.seed, *_codes(stream)]) if isinstance(rng, JointRng) else rng


def shocks(rng: np.random.Generator, own: np.ndarray, stream: str, times: Iterable[float]) -> np.ndarray:
    """Standard normal numbers by draw and time, from the place's `own` and from those of its region and country.

    `times` names each column on a calendar that all places use, so that their series may end apart.
    """
    if not isinstance(rng, JointRng):
        return own
    national, regional = rng.sharing.national, rng.sharing.regional if rng.region else 0.0
    mixed = np.sqrt(1 - national - regional) * own
    for column, time in zip(range(own.shape[1]), times, strict=False):
        for share, area in ((national, ""), (regional, rng.region)):
            common = np.random.default_rng([rng.seed, *_codes(stream, area, str(time))])
            mixed[:, column] += np.sqrt(share) * common.standard_normal(len(own))
    return mixed


def in_step(rng: np.random.Generator, draws: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`draws`, by draw and period, reordered so that all of a forecast's error is partly common, not only its shocks.

    Each period keeps its values, and the periods keep the correlation of their ranks. `starts` are their first days.
    """
    if not isinstance(rng, JointRng) or len(draws) < 2:
        return draws
    scores = ndtri((_ranks(draws) + 0.5) / len(draws))
    correlation = np.atleast_2d(np.corrcoef(scores.T))
    # The symmetric root ties each period to its own date's shock, however many periods a place has before it.
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    joint = shocks(rng, rng.standard_normal(draws.shape), "error", starts) @ root
    return np.take_along_axis(np.sort(draws, axis=0), _ranks(joint), axis=0)


def _ranks(draws: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(draws, axis=0, kind="stable"), axis=0)


def _codes(*names: str) -> list[int]:
    return [zlib.crc32(name.encode(errors="backslashreplace")) for name in names]
