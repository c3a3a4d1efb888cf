"""Counts as normal observations of the log rate, by expectation propagation."""

import dataclasses

import numpy as np
from scipy.special import ndtr

# A period is ordinary, odd, far out as in a stock-out, or a slip of the pen. Each shifts and scatters the log rate.
SHIFTS, SCATTERS = np.array([0, -0.15, -1, -1]), np.array([0, 0.5, 1.5, 5])
USUAL_SHARES = np.array([0.9, 0.08, 0.018, 0.002])

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_UNSEEN = 1e-8  # the precision of a period without a count
_LEAST_GAIN = 0.02  # an outlier would have a negative precision


@dataclasses.dataclass
class Sites:
    """For each period, the normal observation that stands in for its count."""

    cases: np.ndarray
    offset: np.ndarray  # the log of the count expected at a log rate of 0
    value: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, cases: np.ndarray, offset: np.ndarray) -> "Sites":
        seen, eased = np.isfinite(cases), np.nan_to_num(cases) + 0.5
        value = np.where(seen, np.log(eased) - offset, 0.0)
        return cls(cases, offset, value, np.where(seen, 1 / (1 / eased + 0.02), _UNSEEN))

    def refine(self, precisions: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Match each site to its count, given all the others. Returns how many periods are of each kind.

        `precisions` is the diagonal of the sites' joint precision, and `weights` that matrix times their residuals.
        """
        seen = np.isfinite(self.cases)
        old_value, old_precision = self.value[seen], self.precision[seen]
        variance = np.maximum(1 / precisions[seen] - 1 / old_precision, 1e-4)
        mean = old_value - weights[seen] / precisions[seen]
        slope, curvature, kinds = tilted(self.cases[seen], mean + self.offset[seen], variance, shares)
        curvature = np.clip(curvature, _LEAST_GAIN / (variance + 1), 0.999 / variance)
        precision = curvature / (1 - variance * curvature)
        # Part steps, since all sites move at once. A count found to be an outlier loses its hold faster.
        kept = old_precision * np.clip(np.sqrt(precision / old_precision), 0.05, 0.5)
        taken = precision * (1 - kept / old_precision)
        self.precision[seen] = kept + taken
        self.value[seen] = (kept * old_value + taken * (mean + slope / curvature)) / (kept + taken)
        return kinds.sum(axis=0)


def tilted(
    cases: np.ndarray, mean: np.ndarray, variance: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the log chance of each count whose log expectation is normal: the slope and minus the curvature in `mean`.

    Last comes the chance that the period is of each kind. The quadrature is centred on each integrand's peak.
    """
    cases, mean, variance = cases[:, None], mean[:, None] + SHIFTS, variance[:, None] + SCATTERS**2
    peak = (mean / variance + (cases + 0.5) * np.log(cases + 0.5)) / (1 / variance + cases + 0.5)
    for _ in range(5):
        rate = np.exp(peak)
        peak = peak + np.clip((cases - rate - (peak - mean) / variance) / (rate + 1 / variance), -2, 2)
    width = (np.exp(peak) + 1 / variance) ** -0.5
    points = peak[..., None] + width[..., None] * _NODES
    slopes = (points - mean[..., None]) / variance[..., None]
    log_mass = cases[..., None] * points - np.exp(points) - slopes**2 * variance[..., None] / 2
    log_mass += np.log(_WEIGHTS) + _NODES**2 / 2 + np.log(width * shares / np.sqrt(variance))[..., None]
    mass = np.exp(log_mass - log_mass.max(axis=(1, 2), keepdims=True))
    mass /= mass.sum(axis=(1, 2), keepdims=True)
    slope = np.sum(mass * slopes, axis=(1, 2))
    return slope, np.sum(mass * (1 / variance[..., None] - slopes**2), axis=(1, 2)) + slope**2, mass.sum(axis=2)


def log_rate_quantiles(mean: float, sd: float, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of a period's log rate, whichever kind of period it turns out to be. Slips are forecast as far out."""
    sds = np.hypot(sd, np.minimum(SCATTERS, SCATTERS[2]))
    grid = np.sort(np.ravel(SHIFTS + sds * np.linspace(-6, 6, 241)[:, None]))
    return mean + np.interp(levels, ndtr((grid[:, None] - SHIFTS) / sds) @ shares, grid)
