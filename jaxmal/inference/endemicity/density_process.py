"""The second stage's prior of log mosquito density by month: a Gaussian process with a season, a trend and anomalies.

The sizes of the trend and the anomalies are unknown, so the prior is an even mixture over a grid of them.
"""

import itertools

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

_HARMONIC_SDS = (0.7, 0.35, 0.2, 0.1, 0.1, 0.1)
_TREND_SDS = (0.1, 0.3, 0.6, 1.2)
_TREND_PERSISTENCE = 0.93  # the correlation from one year to the next
_ANOMALY_SDS = (0.1, 0.2, 0.35, 0.6, 1.1)
_ANOMALY_PERSISTENCE = 0.6  # from one month to the next
_NOISE_SHARE = 0.3  # the variance of white noise, relative to that of the anomalies
_FREE_SEASON_SD = 3.0
_MONTHS_AVERAGED = 6  # single months say more about noise in the counts than about a candidate

Paths = Float[np.ndarray, "draw month"]


class DensityProcess:
    """Over `past` months, whose density is known for each draw, and `future` months. Its level has `level_sd`."""

    def __init__(self, past: int, future: int, level_sd: float) -> None:
        months = np.arange(past + future)
        season = sum(sd**2 * np.cos(2 * np.pi * k * months / 12) for k, sd in enumerate(_HARMONIC_SDS, 1))
        trend = _TREND_PERSISTENCE ** (months / 12)
        anomalies = _ANOMALY_PERSISTENCE**months + _NOISE_SHARE * (months == 0)
        self._covariances = [
            linalg.toeplitz(level_sd**2 + season + trend_sd**2 * trend + anomaly_sd**2 * anomalies)
            for trend_sd, anomaly_sd in itertools.product(_TREND_SDS, _ANOMALY_SDS)
        ]
        half_year = np.arange(past)[::-1] // _MONTHS_AVERAGED
        members = half_year[:, None] == np.unique(half_year)
        self.averaging: Float[np.ndarray, "month half_year"] = members / members.sum(axis=0)
        # The two halves of the year may differ freely, so that a sharp season counts against no draw.
        signs = (-1.0) ** np.unique(half_year)
        free = _FREE_SEASON_SD**2 * np.outer(signs, signs)
        roots = np.linalg.cholesky(
            [self.averaging.T @ one[:past, :past] @ self.averaging + free for one in self._covariances]
        )
        self._whitening = np.linalg.inv(roots)
        self._log_determinants = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)

    def _by_component(self, paths: Paths) -> Float[np.ndarray, "component draw"]:
        white = self._whitening @ (paths @ self.averaging).T
        return -np.sum(white**2, axis=1) / 2 - self._log_determinants[:, None]

    def log_density(self, paths: Paths) -> Float[np.ndarray, " draw"]:
        """Of the half-yearly means of past `paths`, up to a constant."""
        return np.logaddexp.reduce(self._by_component(paths), axis=0)

    def continue_paths(self, paths: Paths, levels: Float[np.ndarray, " draw"], normals: Paths) -> Paths:
        """The future of each past path, from standard `normals`. Uniform `levels` choose the mixture's components."""
        past = paths.shape[1]
        chances = special.softmax(self._by_component(paths), axis=0)
        chosen = np.sum(np.cumsum(chances, axis=0)[:-1] < levels, axis=0)
        future = np.empty_like(normals)
        for component in np.unique(chosen):
            rows = chosen == component
            root = np.linalg.cholesky(self._covariances[component])
            white = linalg.solve_triangular(root[:past, :past], paths[rows].T, lower=True)
            future[rows] = (root[past:] @ np.vstack([white, normals[rows].T])).T
        return future
