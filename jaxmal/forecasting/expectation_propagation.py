"""Expectation propagation for Poisson counts with outliers, as the likelihood of a Gaussian process.

Each count is replaced by a Gaussian pseudo-observation of the log rate, its site. Outliers are modelled by a mixture of
four normal offsets to the log rate.
"""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

# The mixture's components: an ordinary period, a mild outlier, a gross one such as a stock-out, and a typing error.
COMPONENT_MEANS = np.array([0, -0.15, -1, -1])
COMPONENT_SDS = np.array([0, 0.5, 1.5, 5])
PRIOR_SHARES = np.array([0.9, 0.08, 0.018, 0.002])

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_MISSING_PRECISION = 1e-8  # the precision of a period without a count
_MIN_CURVATURE = 0.02  # without a floor, an outlier's site would have a negative precision


@dataclasses.dataclass
class Sites:
    """The Gaussian site, a value and a precision, that stands in for the count of each period."""

    cases: Float[np.ndarray, " period"]
    offset: Float[np.ndarray, " period"]  # the log of the count expected at a log rate of 0
    value: Float[np.ndarray, " period"]
    precision: Float[np.ndarray, " period"]

    @classmethod
    def of(cls, cases: np.ndarray, offset: np.ndarray) -> "Sites":
        observed = np.isfinite(cases)
        padded = np.nan_to_num(cases) + 0.5
        value = np.where(observed, np.log(padded) - offset, 0.0)
        return cls(cases, offset, value, np.where(observed, 1 / (1 / padded + 0.02), _MISSING_PRECISION))

    def update(self, precisions: np.ndarray, alpha: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Update all sites in parallel by moment matching, and return the expected number of periods in each component.

        `precisions` is the diagonal of the sites' joint precision matrix, and `alpha` that matrix times their
        residuals.
        """
        observed = np.isfinite(self.cases)
        old_value = self.value[observed]
        old_precision = self.precision[observed]
        cavity_variance = np.maximum(1 / precisions[observed] - 1 / old_precision, 1e-4)
        cavity_mean = old_value - alpha[observed] / precisions[observed]
        gradient, curvature, responsibilities = tilted_derivatives(
            self.cases[observed], cavity_mean + self.offset[observed], cavity_variance, shares
        )
        curvature = np.clip(curvature, _MIN_CURVATURE / (cavity_variance + 1), 0.999 / cavity_variance)
        precision = curvature / (1 - cavity_variance * curvature)
        # Damped, since all sites move at once. A count found to be an outlier is down-weighted faster.
        kept = old_precision * np.clip(np.sqrt(precision / old_precision), 0.05, 0.5)
        taken = precision * (1 - kept / old_precision)
        self.precision[observed] = kept + taken
        self.value[observed] = (kept * old_value + taken * (cavity_mean + gradient / curvature)) / (kept + taken)
        return responsibilities.sum(axis=0)


def tilted_derivatives(
    cases: np.ndarray, mean: np.ndarray, variance: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first derivative in `mean` of each count's log marginal likelihood, and minus the second.

    The log of the expected count is normal with this `mean` and `variance`. The third result is each component's
    posterior probability. The Gauss-Hermite quadrature is centred on the mode of each integrand.
    """
    cases = cases[:, None]
    mean = mean[:, None] + COMPONENT_MEANS
    variance = variance[:, None] + COMPONENT_SDS**2
    mode = (mean / variance + (cases + 0.5) * np.log(cases + 0.5)) / (1 / variance + cases + 0.5)
    for _ in range(5):
        rate = np.exp(mode)
        mode = mode + np.clip((cases - rate - (mode - mean) / variance) / (rate + 1 / variance), -2, 2)
    width = (np.exp(mode) + 1 / variance) ** -0.5
    points = mode[..., None] + width[..., None] * _NODES
    scores = (points - mean[..., None]) / variance[..., None]
    log_mass = cases[..., None] * points - np.exp(points) - scores**2 * variance[..., None] / 2
    log_mass += np.log(_WEIGHTS) + _NODES**2 / 2 + np.log(width * shares / np.sqrt(variance))[..., None]
    mass = np.exp(log_mass - log_mass.max(axis=(1, 2), keepdims=True))
    mass /= mass.sum(axis=(1, 2), keepdims=True)
    gradient = np.sum(mass * scores, axis=(1, 2))
    curvature = np.sum(mass * (1 / variance[..., None] - scores**2), axis=(1, 2)) + gradient**2
    return gradient, curvature, mass.sum(axis=2)


def log_rate_quantiles(mean: float, sd: float, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return quantiles of a period's log rate under the mixture. Typing errors are forecast as gross outliers."""
    sds = np.hypot(sd, np.minimum(COMPONENT_SDS, COMPONENT_SDS[2]))
    grid = np.sort(np.ravel(COMPONENT_MEANS + sds * np.linspace(-6, 6, 241)[:, None]))
    return mean + np.interp(levels, ndtr((grid[:, None] - COMPONENT_MEANS) / sds) @ shares, grid)
