"""The statistical forecast: a Gaussian process on the log rate of cases, which uses no biology.

Counts are Poisson with occasional outliers, and are handled by expectation propagation. The kernel is a sum of fixed
components, whose variances are estimated for each series. In a panel, each place also loads on a national and a
regional latent curve. As is usual, `alpha` is the inverse covariance of the observations times their residuals.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from jaxmal.inference.surveillance.reporting import testing_rate
from jaxmal.inference.surveillance.settings import Extrapolation
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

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


Kernels = Float[np.ndarray, "component period period"]
Matrix = Float[np.ndarray, "period period"]
LogVariances = Float[np.ndarray, " component"]

_HORIZON_YEARS = 2
_MAX_YEARS, _MAX_PERIODS = 16, 260  # of the past that is used
_ITERATIONS = 12
_SEASON_ITERATIONS = (4, 8)  # at which the seasonal pattern, whose amplitude may vary, is estimated again
_DAMPING = 0.6  # of the panel's step, since every place moves at the same time

# The prior median of each component's standard deviation, in the order of `component_kernels`.
_PRIOR_SDS = np.array([0.15, 0.15, 0.22, 0.4, 0.12, 0.5, 0.55, 0.2, 0.1, 0.08, 0.04])
_SEASONAL = slice(6, 9)
_PLACE_SCALE = 0.7  # of those standard deviations in a panel, where the common curves explain the rest
_COMMON_PRIOR_MEANS = 2 * np.log(np.outer([0.6, 0.35], _PRIOR_SDS))  # of the log variances, national and regional
_LEVEL_VARIANCE = 9.0
_AMPLITUDE_SD = 0.2
_AMPLITUDE_YEARS = 3.0
_LOADING_SD = 0.2
_PRIOR_PERIODS = 30  # the weight of the prior on the shares of outliers, in periods


def _hyperprior_precision(own_sd: float, shared_sd: float) -> np.ndarray:
    """Return the log variances' prior precision. The seasonal components share one effect, and the rest another."""
    is_seasonal = np.zeros(len(_PRIOR_SDS), bool)
    is_seasonal[_SEASONAL] = True
    return np.linalg.inv(own_sd**2 * np.eye(len(_PRIOR_SDS)) + shared_sd**2 * (is_seasonal[:, None] == is_seasonal))


_WIDE_HYPERPRIOR = _hyperprior_precision(1.0, 1.5)  # for a lone series, a common curve, or a panel's mean
_NARROW_HYPERPRIOR = _hyperprior_precision(0.5, 0.6)  # for a place about its panel's mean


def _lags(periods: int, period_years: float) -> Matrix:
    return period_years * np.abs(np.arange(periods)[:, None] - np.arange(periods))


def component_kernels(periods: int, period_years: float) -> Kernels:
    """Return the correlation matrix of each component: noise, trends, the season and its drift."""
    lag = _lags(periods, period_years)

    def exponential(years: float) -> Matrix:
        return np.exp(-lag / years)

    def matern32(years: float) -> Matrix:
        return (1 + np.sqrt(3) * lag / years) * exponential(years / np.sqrt(3))

    def harmonics(weights: dict[int, float]) -> Matrix:
        each = [weight * np.cos(2 * np.pi * cycles * lag) for cycles, weight in weights.items()]
        return np.sum(each, axis=0) / sum(weights.values())

    noise = [1.0 * (lag == 0), exponential(0.15), exponential(0.7), exponential(2)]
    trends = [matern32(1.2), matern32(4)]
    season = [harmonics(weights) for weights in ({1: 1.0}, {2: 1.0}, {3: 2, 4: 1, 5: 0.6, 6: 0.3})]
    drift = [exponential(4) * harmonics(weights) for weights in ({1: 1.0}, {2: 1, 3: 0.5})]
    return np.array([*noise, *trends, *season, *drift])


def _amplitude_kernel(periods: int, past: int, period_years: float) -> Matrix:
    """Return the covariance of slow relative changes in the season's amplitude, which average 0 over the `past`."""
    centring = np.eye(periods) - (np.arange(periods) < past) / past
    return _AMPLITUDE_SD**2 * centring @ np.exp(-_lags(periods, period_years) / _AMPLITUDE_YEARS) @ centring.T


def covariance(log_variances: LogVariances, kernels: Kernels) -> Matrix:
    return np.tensordot(np.exp(log_variances), kernels, 1)


def _score_and_information(
    log_variances: LogVariances, kernels: Kernels, precision: Matrix, alpha: Float[np.ndarray, " period"]
) -> tuple[Float[np.ndarray, " component"], Float[np.ndarray, "component component"]]:
    """Return the gradient of the log marginal likelihood in the log variances, and the average information.

    The average of the observed and the expected information needs no product of matrices. Where a variance should
    shrink, the log scale adds curvature, without which the step would overshoot.
    """
    variances = np.exp(log_variances)
    component_means = variances[:, None] * (kernels @ alpha)
    traces = variances * (kernels.reshape(len(kernels), -1) @ precision.ravel())
    score = (component_means @ alpha - traces) / 2
    return score, component_means @ precision @ component_means.T / 2 + np.diag(np.maximum(-score, 0))


def _newton_step(
    deviation: LogVariances, prior: np.ndarray, score: np.ndarray, information: np.ndarray
) -> LogVariances:
    """Return a clipped step towards the mode, given the `deviation` from the prior mean and the `prior` precision."""
    return np.clip(np.linalg.solve(information + prior, score - prior @ deviation), -1, 1)


def _inverse(matrix: Matrix) -> Matrix:
    """Invert a positive definite matrix by Cholesky's method, or by the pseudo-inverse if that fails."""
    lower, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dpotri(lower, lower=True)[0]
    return half + np.tril(half, -1).T


def _marginalise(prior: Matrix, precision: Matrix, alpha: np.ndarray) -> tuple[Matrix, np.ndarray]:
    """Return `precision` and `alpha` after a latent curve with the `prior` covariance is integrated out."""
    solved = np.linalg.solve(np.eye(len(alpha)) + precision @ prior, np.column_stack([precision, alpha]))
    return solved[:, :-1], solved[:, -1]


def _sum_pairs(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    firsts, seconds = zip(*pairs, strict=True)
    return np.sum(firsts, axis=0), np.sum(seconds, axis=0)


class CurvePosterior(NamedTuple):
    """The posterior of a region's latent curve plus the country's, over past and future periods."""

    mean: Float[np.ndarray, " period"]
    covariance: Matrix
    season: Float[np.ndarray, " period"]  # the country's yearly pattern, which is part of the mean


class CommonCurves:
    """The national and regional latent curves of a panel, with the current estimates of their variances."""

    def __init__(self, kernels: Kernels, past: int) -> None:
        self._kernels = kernels
        self._past = past
        self._past_kernels = np.ascontiguousarray(kernels[:, :past, :past])
        self._log_variances = _COMMON_PRIOR_MEANS.copy()

    def update(
        self, precisions: Float[np.ndarray, "region past past"], alphas: Float[np.ndarray, "region past"]
    ) -> list[CurvePosterior]:
        """Return each region's curve given the summed likelihood of its places, and update the variances by one step.

        The curves are integrated out exactly, regions first.
        """
        past = self._past
        has_regions = len(alphas) > 1
        national, regional = (covariance(log_variances, self._kernels) for log_variances in self._log_variances)
        regional *= has_regions
        messages = [_marginalise(regional[:past, :past], *region) for region in zip(precisions, alphas, strict=True)]

        national_precision, national_alpha = _marginalise(national[:past, :past], *_sum_pairs(messages))
        mean = national[:, :past] @ national_alpha
        spread = national - national[:, :past] @ national_precision @ national[:past]
        season = covariance(self._log_variances[0, _SEASONAL], self._kernels[_SEASONAL])[:, :past] @ national_alpha

        curves = []
        regional_terms = []
        for precision, message_alpha in messages:
            alpha = message_alpha - precision @ mean[:past]
            gain = regional[:, :past] @ precision
            residual = np.eye(len(mean)) - np.pad(gain, ((0, 0), (0, len(mean) - past)))
            total_spread = residual @ spread @ residual.T + regional - gain @ regional[:past]
            curves.append(CurvePosterior(mean + regional[:, :past] @ alpha, total_spread, season))
            regional_terms.append((precision - precision @ spread[:past, :past] @ precision, alpha))

        self._update_variances(0, [(national_precision, national_alpha)])
        if has_regions:
            self._update_variances(1, regional_terms)
        return curves

    def _update_variances(self, level: int, terms: list[tuple[Matrix, np.ndarray]]) -> None:
        log_variances = self._log_variances[level]
        score, information = _sum_pairs(
            [_score_and_information(log_variances, self._past_kernels, *term) for term in terms]
        )
        deviation = log_variances - _COMMON_PRIOR_MEANS[level]
        self._log_variances[level] += _newton_step(deviation, _WIDE_HYPERPRIOR, score, information)


class _PlaceProcess:
    """One place's Gaussian process on the panel's periods, with its current sites and hyperparameters."""

    def __init__(self, series: CaseSeries, first: int, past: int, periods: int, log_variances: LogVariances) -> None:
        index = first + np.arange(len(series))
        used = index >= 0
        cases = np.full(past, np.nan)
        cases[index[used]] = series.cases[used]
        offset = np.zeros(past)
        offset[index[used]] = np.log(series.population * series.completeness * testing_rate(series))[used]

        self.level = float(np.nanmean(np.log(cases + 0.3) - offset))
        self.sites = Sites.of(cases, offset + self.level)
        self.stop = first + len(series)
        self.log_variances = log_variances.copy()
        self.shares = PRIOR_SHARES
        self.loading = 1.0
        self.season = np.zeros(periods)
        self.precision = np.zeros((0, 0))  # of the sites, given the common curves

    def covariance(self, kernels: Kernels, amplitude_kernel: Matrix) -> Matrix:
        size = kernels.shape[1]
        modulation = np.outer(self.season[:size], self.season[:size]) * amplitude_kernel[:size, :size]
        return covariance(self.log_variances, kernels) + modulation + _LEVEL_VARIANCE

    def alpha(self, curve: CurvePosterior | None) -> Float[np.ndarray, " past"]:
        common = 0.0 if curve is None else self.loading * curve.mean[: len(self.precision)]
        return self.precision @ (self.sites.value - common)

    def update_season(self, kernels: Kernels, alpha: np.ndarray, curve: CurvePosterior | None) -> None:
        self.season = np.exp(self.log_variances[_SEASONAL]) @ (kernels[_SEASONAL, :, : len(alpha)] @ alpha)
        if curve is not None:
            self.season += self.loading * curve.season

    def update_loading(self, curve: CurvePosterior) -> Matrix:
        """Estimate the loading on `curve` again. Return the sites' precision with the curve integrated out."""
        past = len(self.precision)
        weighted_spread = self.precision @ curve.covariance[:past, :past]
        weighted_mean = self.precision @ curve.mean[:past]
        marginal = self.precision - self.loading**2 * weighted_spread @ self.precision
        prior = _LOADING_SD**-2
        information = prior + weighted_mean @ curve.mean[:past] + np.trace(weighted_spread)
        self.loading = (prior + weighted_mean @ self.sites.value) / information
        return marginal

    def predict(self, prior: Matrix, curve: CurvePosterior | None, horizon: int) -> Extrapolation:
        """Return the predictive distribution of the log rate in the `horizon` periods after the place's last."""
        past = len(self.precision)
        future = slice(self.stop, self.stop + horizon)
        gain = prior[future, :past] @ self.precision
        mean = self.level + prior[future, :past] @ self.alpha(curve)
        variance = np.diag(prior)[future] - np.sum(gain * prior[future, :past], axis=1)
        if curve is not None:
            residual = self.loading * (np.eye(len(prior))[future] - np.pad(gain, ((0, 0), (0, len(prior) - past))))
            mean += self.loading * curve.mean[future]
            variance += np.sum(residual @ curve.covariance * residual, axis=1)
        mean, sd = np.round([mean, np.sqrt(np.maximum(variance, 1e-6))], 5).tolist()
        return Extrapolation(mean=mean, sd=sd, shares=self.shares.tolist())


def extrapolate(every: Sequence[CaseSeries], firsts: Sequence[int] = (0,)) -> list[Extrapolation | None]:
    """Return the predictive distribution after each series, or None for one that ended before the years used.

    `firsts` gives the index of each series' first period on a calendar that they share.
    """
    period_years = float(np.diff(period_edges(every[0])).mean() / YEAR)
    stop = max(first + len(series) for series, first in zip(every, firsts, strict=True))
    past = min(stop - min(firsts), round(_MAX_YEARS / period_years), _MAX_PERIODS)
    starts = [first - (stop - past) for first in firsts]
    used = [at for at, series in enumerate(every) if np.isfinite(series.cases[max(-starts[at], 0) :]).any()]
    with threadpool_limits(1, "blas"):
        found = _fit_and_predict([every[at] for at in used], [starts[at] for at in used], past, period_years)
    by_index = dict(zip(used, found, strict=True))
    return [by_index.get(at) for at in range(len(every))]


def _fit_and_predict(every: list[CaseSeries], firsts: list[int], past: int, period_years: float) -> list[Extrapolation]:
    """Update the sites, variances, loadings and common curves in turn, for a fixed number of iterations."""
    horizon = round(_HORIZON_YEARS / period_years)
    kernels = component_kernels(past + horizon, period_years)
    past_kernels = np.ascontiguousarray(kernels[:, :past, :past])
    amplitude_kernel = _amplitude_kernel(past + horizon, past, period_years)

    is_panel = len(every) > 1
    prior_mean = 2 * np.log(_PRIOR_SDS * (_PLACE_SCALE if is_panel else 1))
    prior = _NARROW_HYPERPRIOR if is_panel else _WIDE_HYPERPRIOR
    panel_mean = prior_mean.copy()
    panel_shares = PRIOR_SHARES
    places = [
        _PlaceProcess(series, first, past, past + horizon, prior_mean)
        for series, first in zip(every, firsts, strict=True)
    ]
    regions = np.unique([series.region for series in every], return_inverse=True)[1]
    common = CommonCurves(kernels, past)

    def update_curves() -> Sequence[CurvePosterior | None]:
        """Refresh each place's precision, and return the common curve that it loads on."""
        for place in places:
            noise = np.diag(1 / place.sites.precision)
            place.precision = _inverse(place.covariance(past_kernels, amplitude_kernel) + noise)
        if not is_panel:
            return [None]
        precisions = np.zeros((regions.max() + 1, past, past))
        alphas = np.zeros((regions.max() + 1, past))
        for place, region in zip(places, regions, strict=True):
            precisions[region] += place.loading**2 * place.precision
            alphas[region] += place.loading * place.alpha(None)
        by_region = common.update(precisions, alphas)
        return [by_region[region] for region in regions]

    for iteration in range(_ITERATIONS):
        outlier_counts = []
        panel_score = np.zeros_like(prior_mean)
        panel_information = np.zeros_like(prior)
        for place, curve in zip(places, update_curves(), strict=True):
            alpha = place.alpha(curve)
            if iteration in _SEASON_ITERATIONS:
                place.update_season(kernels, alpha, curve)
            precision = place.precision if curve is None else place.update_loading(curve)
            score, information = _score_and_information(place.log_variances, past_kernels, precision, alpha)
            place.log_variances += _newton_step(place.log_variances - panel_mean, prior, score, information)
            panel_score += prior @ (place.log_variances - panel_mean)
            panel_information += prior - prior @ np.linalg.solve(information + prior, prior)
            outlier_counts.append(place.sites.update(np.diag(precision), alpha, place.shares))
        if is_panel:
            step = _newton_step(panel_mean - prior_mean, _WIDE_HYPERPRIOR, panel_score, panel_information)
            panel_mean += _DAMPING * step
            panel_shares = _posterior_shares(PRIOR_SHARES, np.sum(outlier_counts, axis=0))
        mean_loading = np.mean([place.loading for place in places])
        for place, counts in zip(places, outlier_counts, strict=True):
            place.shares = _posterior_shares(panel_shares, counts)
            place.loading = place.loading / mean_loading

    return [
        place.predict(place.covariance(kernels, amplitude_kernel), curve, horizon)
        for place, curve in zip(places, update_curves(), strict=True)
    ]


def _posterior_shares(prior_shares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean of the Dirichlet posterior of the outlier mixture's weights."""
    return (counts + _PRIOR_PERIODS * prior_shares) / (counts.sum() + _PRIOR_PERIODS)
