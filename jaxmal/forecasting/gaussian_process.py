"""A statistical model of the counts, which knows no biology and learns each series' own persistence and noise.

The log rate of cases is a Gaussian process. Counts are Poisson about it, with occasional outliers. In a panel, each
place also follows a curve of its country and one of its region.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from jaxmal.forecasting.expectation_propagation import USUAL_SHARES, Sites
from jaxmal.inference.surveillance.reporting import testing_rate
from jaxmal.inference.surveillance.settings import Extrapolation
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

# The usual standard deviation of each part of the log rate, in the order of `correlations`.
USUAL_SIZES = np.array([0.15, 0.15, 0.22, 0.4, 0.12, 0.5, 0.55, 0.2, 0.1, 0.08, 0.04])
SEASON = slice(6, 9)
LEVEL_VARIANCE = 9.0

_SWELL_SIZE, _SWELL_YEARS = 0.2, 3.0


def correlations(periods: int, years_apart: float) -> np.ndarray:
    """By part, between every two periods."""
    lag = years_apart * np.abs(np.arange(periods)[:, None] - np.arange(periods))

    def fading(years: float) -> np.ndarray:
        return np.exp(-lag / years)

    def smooth(years: float) -> np.ndarray:  # Matern 3/2, whose slope persists too
        return (1 + np.sqrt(3) * lag / years) * fading(years / np.sqrt(3))

    def waves(weights: dict[int, float]) -> np.ndarray:
        each = [weight * np.cos(2 * np.pi * cycles * lag) for cycles, weight in weights.items()]
        return np.sum(each, axis=0) / sum(weights.values())

    surprises = [1.0 * (lag == 0), fading(0.15), fading(0.7), fading(2)]
    season = [waves(weights) for weights in ({1: 1.0}, {2: 1.0}, {3: 2, 4: 1, 5: 0.6, 6: 0.3})]
    drift = [fading(4) * waves(weights) for weights in ({1: 1.0}, {2: 1, 3: 0.5})]
    return np.array([*surprises, smooth(1.2), smooth(4), *season, *drift])


def amplitude_kernel(periods: int, past: int, years_apart: float) -> np.ndarray:
    """The covariance of slow relative changes in a season's amplitude, which average 0 over the `past` periods."""
    lag = years_apart * np.abs(np.arange(periods)[:, None] - np.arange(periods))
    centring = np.eye(periods) - (np.arange(periods) < past) / past
    return _SWELL_SIZE**2 * centring @ np.exp(-lag / _SWELL_YEARS) @ centring.T


def covariance(log_variances: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return np.tensordot(np.exp(log_variances), parts, 1)


def prior_precision(each: float, together: float) -> np.ndarray:
    """Of log variances that stray by `each` on their own, and by `together` with the season's or with the rest."""
    is_season = np.isin(np.arange(len(USUAL_SIZES)), range(SEASON.start, SEASON.stop))
    return np.linalg.inv(each**2 * np.eye(len(USUAL_SIZES)) + together**2 * (is_season[:, None] == is_season))


def slope_and_information(
    log_variances: np.ndarray, parts: np.ndarray, precision: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a normal log likelihood in the log variances. `weights` is the data's `precision` times their residuals.

    The information is the average of the observed and the expected, which needs no product of matrices. Where
    a part should shrink, the log scale bends the likelihood further, and steps that ignored that would overshoot.
    """
    variances = np.exp(log_variances)
    pulls = variances[:, None] * (parts @ weights)
    traces = variances * (parts.reshape(len(parts), -1) @ precision.ravel())
    slope = (pulls @ weights - traces) / 2
    return slope, pulls @ precision @ pulls.T / 2 + np.diag(np.maximum(-slope, 0))


def newton_step(departure: np.ndarray, prior: np.ndarray, slope: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Towards the posterior's mode, for log variances at `departure` from the centre of their `prior`, a precision."""
    return np.clip(np.linalg.solve(information + prior, slope - prior @ departure), -1, 1)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    lower, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dpotri(lower, lower=True)[0]
    return half + np.tril(half, -1).T


_CENTRES = 2 * np.log(np.outer([0.6, 0.35], USUAL_SIZES))  # of the log variances, national and regional
_PRIOR = prior_precision(1.0, 1.5)


class Curve(NamedTuple):
    """The posterior of a region's curve plus the country's, over past and further periods."""

    mean: np.ndarray
    covariance: np.ndarray
    season: np.ndarray  # the country's yearly pattern, which is part of the mean


class CommonCurves:
    def __init__(self, parts: np.ndarray, past: int) -> None:
        self._parts, self._past = parts, past
        self._past_parts = np.ascontiguousarray(parts[:, :past, :past])
        self._log_variances = _CENTRES.copy()

    def update(self, precisions: np.ndarray, pulls: np.ndarray) -> list[Curve]:
        """Each region's curve, given what its places say of it: a precision, and that times the value they suggest.

        The curves are integrated out exactly, regions first. Their sizes then take one step.
        """
        past, has_regions = self._past, len(pulls) > 1
        national, regional = (covariance(sizes, self._parts) for sizes in self._log_variances)
        regional *= has_regions
        passed = [_through(regional[:past, :past], *said) for said in zip(precisions, pulls, strict=True)]
        precision, weights = _through(national[:past, :past], *(np.sum(x, axis=0) for x in zip(*passed, strict=True)))
        mean = national[:, :past] @ weights
        spread = national - national[:, :past] @ precision @ national[:past]
        season = covariance(self._log_variances[0, SEASON], self._parts[SEASON])[:, :past] @ weights

        curves, evidence = [], [[(precision, weights)], []]
        for precision, pull in passed:
            weights, gain = pull - precision @ mean[:past], regional[:, :past] @ precision
            left = np.eye(len(mean)) - np.pad(gain, ((0, 0), (0, len(mean) - past)))
            both = left @ spread @ left.T + regional - gain @ regional[:past]
            curves.append(Curve(mean + regional[:, :past] @ weights, both, season))
            evidence[1].append((precision - precision @ spread[:past, :past] @ precision, weights))
        for sizes, centre, found in zip(self._log_variances[: 1 + has_regions], _CENTRES, evidence, strict=False):
            each = [slope_and_information(sizes, self._past_parts, *one) for one in found]
            sizes += newton_step(sizes - centre, _PRIOR, *(np.sum(x, 0) for x in zip(*each, strict=True)))
        return curves


def _through(prior: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a precision and its pull become once a curve of that `prior` covariance is integrated out."""
    solved = np.linalg.solve(np.eye(len(pull)) + precision @ prior, np.column_stack([precision, pull]))
    return solved[:, :-1], solved[:, -1]


REACH_YEARS = 2
_MOST_YEARS, _MOST_PERIODS = 16, 260  # of the past that is used
_ROUNDS = 12
_SEASON_ROUNDS = (4, 8)  # at which the season whose amplitude may swell is read off again
_WIDE = prior_precision(1.0, 1.5)  # of a lone series' sizes, or a panel's usual ones
_NARROW = prior_precision(0.5, 0.6)  # of a place's sizes about its panel's
_OWN_PART = 0.7  # of the usual sizes, where common curves take the rest
_DAMPING = 0.6  # of the panel's step, since every place moves at the same time
_LOADING_SD = 0.2
_PRIOR_PERIODS = 30  # that the usual shares of outliers count for


class _Place:
    """One series on the panel's periods, with what has been learned of it."""

    def __init__(self, series: CaseSeries, first: int, past: int, whole: int, sizes: np.ndarray) -> None:
        at = first + np.arange(len(series))
        cases, offset = np.full(past, np.nan), np.zeros(past)
        cases[at[at >= 0]] = series.cases[at >= 0]
        offset[at[at >= 0]] = np.log(series.population * series.completeness * testing_rate(series))[at >= 0]
        self.level = float(np.nanmean(np.log(cases + 0.3) - offset))
        self.sites, self.stop = Sites.of(cases, offset + self.level), first + len(series)
        self.log_variances, self.shares, self.loading, self.season = sizes.copy(), USUAL_SHARES, 1.0, np.zeros(whole)
        self.precision = np.zeros((0, 0))  # of the sites, were the common curves known

    def covariance(self, parts: np.ndarray, swell: np.ndarray) -> np.ndarray:
        size = parts.shape[1]
        swelling = np.outer(self.season[:size], self.season[:size]) * swell[:size, :size]
        return covariance(self.log_variances, parts) + swelling + LEVEL_VARIANCE

    def weights(self, curve: Curve | None) -> np.ndarray:
        common = 0.0 if curve is None else self.loading * curve.mean[: len(self.precision)]
        return self.precision @ (self.sites.value - common)

    def follow(self, curve: Curve) -> np.ndarray:
        """Learn how closely the place follows `curve`. Returns the sites' precision with the curve integrated out."""
        past = len(self.precision)
        doubt, pull = self.precision @ curve.covariance[:past, :past], self.precision @ curve.mean[:past]
        marginal = self.precision - self.loading**2 * doubt @ self.precision
        prior = _LOADING_SD**-2
        self.loading = (prior + pull @ self.sites.value) / (prior + pull @ curve.mean[:past] + np.trace(doubt))
        return marginal

    def ahead(self, own: np.ndarray, curve: Curve | None, reach: int) -> Extrapolation:
        past, further = len(self.precision), slice(self.stop, self.stop + reach)
        gain = own[further, :past] @ self.precision
        mean = self.level + own[further, :past] @ self.weights(curve)
        variance = np.diag(own)[further] - np.sum(gain * own[further, :past], axis=1)
        if curve is not None:
            left = self.loading * (np.eye(len(own))[further] - np.pad(gain, ((0, 0), (0, len(own) - past))))
            mean += self.loading * curve.mean[further]
            variance += np.sum(left @ curve.covariance * left, axis=1)
        mean, sd = np.round([mean, np.sqrt(np.maximum(variance, 1e-6))], 5).tolist()
        return Extrapolation(mean=mean, sd=sd, shares=self.shares.tolist())


def extrapolate(every: Sequence[CaseSeries], firsts: Sequence[int] = (0,)) -> list[Extrapolation | None]:
    """What follows each series, which is None for one that ended before the years that are used.

    `firsts` numbers each one's first period on a calendar that they share.
    """
    years_apart = float(np.diff(period_edges(every[0])).mean() / YEAR)
    stop = max(first + len(series) for series, first in zip(every, firsts, strict=True))
    past = min(stop - min(firsts), round(_MOST_YEARS / years_apart), _MOST_PERIODS)
    starts = [first - (stop - past) for first in firsts]
    used = [at for at, series in enumerate(every) if np.isfinite(series.cases[max(-starts[at], 0) :]).any()]
    with threadpool_limits(1, "blas"):
        found = _learned([every[at] for at in used], [starts[at] for at in used], past, years_apart)
    return [*map(dict(zip(used, found, strict=True)).get, range(len(every)))]


def _learned(every: list[CaseSeries], firsts: list[int], past: int, years_apart: float) -> list[Extrapolation]:
    """Sites, sizes, loadings and common curves each take a step in turn, for a fixed number of rounds."""
    reach, is_panel = round(REACH_YEARS / years_apart), len(every) > 1
    parts, swell = correlations(past + reach, years_apart), amplitude_kernel(past + reach, past, years_apart)
    past_parts = np.ascontiguousarray(parts[:, :past, :past])
    usual = 2 * np.log(USUAL_SIZES * (_OWN_PART if is_panel else 1))
    centre, shares, prior = usual.copy(), USUAL_SHARES, _NARROW if is_panel else _WIDE
    places = [_Place(series, first, past, past + reach, usual) for series, first in zip(every, firsts, strict=True)]
    regions = np.unique([series.region for series in every], return_inverse=True)[1]
    common = CommonCurves(parts, past)

    def curves() -> Sequence[Curve | None]:
        for place in places:
            noisy = place.covariance(past_parts, swell) + np.diag(1 / place.sites.precision)
            place.precision = inverse(noisy)
        if not is_panel:
            return [None]
        precisions, pulls = np.zeros((regions.max() + 1, past, past)), np.zeros((regions.max() + 1, past))
        for place, region in zip(places, regions, strict=True):
            precisions[region] += place.loading**2 * place.precision
            pulls[region] += place.loading * place.weights(None)
        return [*map(common.update(precisions, pulls).__getitem__, regions)]

    for turn in range(_ROUNDS):
        kinds, slope, information = [], np.zeros(len(usual)), np.zeros_like(prior)
        for place, curve in zip(places, curves(), strict=True):
            weights = place.weights(curve)
            if turn in _SEASON_ROUNDS:
                place.season = np.exp(place.log_variances[SEASON]) @ (parts[SEASON, :, :past] @ weights)
                place.season += 0.0 if curve is None else place.loading * curve.season
            precision = place.precision if curve is None else place.follow(curve)
            found = slope_and_information(place.log_variances, past_parts, precision, weights)
            place.log_variances += newton_step(place.log_variances - centre, prior, *found)
            slope += prior @ (place.log_variances - centre)
            information += prior - prior @ np.linalg.solve(found[1] + prior, prior)
            kinds.append(place.sites.refine(np.diag(precision), weights, place.shares))
        if is_panel:
            centre += _DAMPING * newton_step(centre - usual, _WIDE, slope, information)
            shares = _towards(USUAL_SHARES, np.sum(kinds, axis=0))
        mean_loading = np.mean([place.loading for place in places])
        for place, counted in zip(places, kinds, strict=True):
            place.shares, place.loading = _towards(shares, counted), place.loading / mean_loading
    last = zip(places, curves(), strict=True)
    return [place.ahead(place.covariance(parts, swell), curve, reach) for place, curve in last]


def _towards(shares: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return (counted + _PRIOR_PERIODS * shares) / (counted.sum() + _PRIOR_PERIODS)
