"""What places learn from one another, by empirical Bayes, as the settings of each place's own fit."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError, SolverError
from jaxmal._files import Json
from jaxmal._parallel import progress_bar
from jaxmal.forecasting.gaussian_process import extrapolate
from jaxmal.inference.laplace import sketch
from jaxmal.inference.surveillance.settings import Settings, Shared, completed, gather_settings
from jaxmal.inference.surveillance.timeline import month_number
from jaxmal.places.resuming import Checkpoints, side_by_side
from jaxmal.places.totals import Calendar
from jaxmal.posterior.priors import Prior, from_unbounded, unbounded_moments
from jaxmal.posterior.problem import SCALE_NAMES
from jaxmal.reader.series import CaseSeries

MOST_GUIDES = 32
_FEWEST_GUIDES = 8
_AMPLE_CASES = 3  # in the median period, for a series to say much of its season and shocks
_MOVABLE = {"normal": "mean", "lognormal": "median", "logitnormal": "median"}
_OWN = ("start",)  # it follows a place's burden, which is not shared
_LEAST_SEASON_SD = 0.25
_FAST_DRAWS = 125  # a chain: half those of a place alone, since a country's time and disk go on them

Sketch = Mapping[str, np.ndarray]


class _Borrowed(NamedTuple):
    values: np.ndarray  # by place and column
    variance: float  # of the guides' own values about them
    explained: float  # the share of the guides' estimates that they account for


def pooled_settings(
    every: Sequence[CaseSeries], settings: Settings, periods: int, kept: Checkpoints, progress: bool = False
) -> dict[str, Settings]:
    """By location, for fittable series that have no unobserved ends. A prior that the user set is left alone.

    The transmission model's shared parts come from up to MOST_GUIDES places, each fitted to its centre and padded to
    `periods`. The statistical model's come from all the places.
    """
    if settings.method == "fast" and "draws" not in settings.sampler.model_fields_set:
        settings = gather_settings(settings, sampler=settings.sampler.model_copy(update={"draws": _FAST_DRAWS}))
    calendar, whole = Calendar(every), [completed(settings, series) for series in every]
    sketches = _sketches(every, whole, periods, kept, progress)
    regions = np.array([series.region for series in every])
    months = np.array([month_number(series.start[0]) for series in every])
    months -= months.min()
    season = _borrowed(sketches, "season", regions, np.zeros_like(months))
    shocks = _borrowed(sketches, "shocks", regions, months)
    extrapolations = [None] * len(every)
    if any(one.statistical_weight for one in whole):
        extrapolations = extrapolate(every, [calendar.span(series).start for series in every])  # type: ignore[assignment]

    source = f"pooled from {len(sketches)} of the run's {len(every)} places"
    moves = {name: _move(sketches, name) for name in {name for one in sketches.values() for name in one}}
    pooled = {}
    for at, (series, own) in enumerate(zip(every, whole, strict=True)):
        open_priors = {name: prior for name, prior in own.priors.items() if name not in (*settings.priors, *_OWN)}
        movable = {name: prior for name, prior in open_priors.items() if name in moves and prior.type in _MOVABLE}
        priors = {name: _moved(name, prior, *moves[name], source) for name, prior in movable.items()}
        shared: dict[str, Json] = {"places": len(every), "extrapolation": extrapolations[at]}
        if season and "season_sd" in open_priors:
            shared["season"] = np.round(season.values[at], 5).tolist()
            priors["season_sd"] = Prior("fixed", value=max(season.variance**0.5, _LEAST_SEASON_SD), source=source)
        if shocks and "anomaly_sd" in priors:
            size, spread = priors["anomaly_sd"].arguments
            own_size = size * (1 - shocks.explained) ** 0.5
            priors["anomaly_sd"] = Prior("lognormal", median=own_size, sd=spread, source=source)
            shared["shocks"] = np.round(shocks.values[at, months[at] :], 5).tolist()
            shared["shock_sd"] = size * shocks.explained**0.5
            shared["shock_ar"] = float((own.priors | priors)["anomaly_ar"].quantile(0.5))
        pooled[series.location] = gather_settings(settings, priors=priors, shared=Shared.model_validate(shared))
    return pooled


def guides_of(every: Sequence[CaseSeries]) -> list[int]:
    """The places that say most, taken from each region in turn."""
    telling = [float(np.sum(np.minimum(np.nan_to_num(series.cases), 10 * _AMPLE_CASES))) for series in every]
    best = sorted(range(len(every)), key=lambda at: (-telling[at], every[at].location))
    by_region: dict[str, list[int]] = {}
    for rank, at in enumerate(best):
        if rank < _FEWEST_GUIDES or np.nanmedian(every[at].cases) >= _AMPLE_CASES:
            by_region.setdefault(every[at].region, []).append(at)
    return [at for turn in itertools.zip_longest(*by_region.values()) for at in turn if at is not None][:MOST_GUIDES]


def _sketches(
    every: Sequence[CaseSeries], whole: Sequence[Settings], periods: int, kept: Checkpoints, progress: bool
) -> dict[int, Sketch]:
    def one(at: int) -> Sketch:
        name = f"sketch of {every[at].location} to {every[at].end[-1]}"
        if (found := kept.get(name)) is None:
            try:
                found = sketch(every[at], whole[at], periods)
            except (InputError, SolverError):  # its own fit will say why
                found = {}
            kept.put(name, found)
        return found

    guides = guides_of(every)
    sketches: dict[int, Sketch] = {}
    with progress_bar("Learning what the places share", len(guides), progress) as advance:
        for at, found in zip(guides, side_by_side(one, guides), strict=True):
            sketches |= {at: found} if found else {}
            advance(1)
    return sketches


def _weights(estimates: np.ndarray) -> np.ndarray:
    """An estimate counts by the share of the prior's variance that its data removed."""
    return np.clip(1 - estimates[1] / np.maximum(estimates[2], 1e-12), 0, 1)


def _move(sketches: Mapping[int, Sketch], name: str) -> tuple[float, float]:
    """The centre and spread of a parameter over the places, where its prior has 0 and 1 and counts as one of them."""
    estimates = np.hstack([one[name] for one in sketches.values() if name in one])
    weights = _weights(estimates)
    centre = weights @ estimates[0] / (weights.sum() + 1)
    variance = (weights @ ((estimates[0] - centre) ** 2 + estimates[1]) + 1) / (weights.sum() + 1)
    return float(centre), float(np.sqrt(variance))


def _moved(name: str, prior: Prior, centre: float, spread: float, source: str) -> Prior:
    """Only noise scales change width: counts cannot part the biological parameters, however many places have them."""
    old_centre, old_spread = unbounded_moments(prior)
    middle = float(from_unbounded(prior, old_centre + old_spread * centre))
    arguments = {_MOVABLE[prior.type]: middle, "sd": old_spread * (spread if name in SCALE_NAMES else 1)}
    return Prior(prior.type, source=f"{source}, starting from {prior} ({prior.source})", **arguments)


def _borrowed(sketches: Mapping[int, Sketch], name: str, regions: np.ndarray, firsts: np.ndarray) -> _Borrowed | None:
    """Each place's values as the other guides foretell them: those of the whole country, then those of its region.

    How far either is trusted is a regression over the guides. No place's own counts enter its own values but there.
    """
    guides = {at: one[name] for at, one in sketches.items() if name in one}
    if len(guides) < 2:
        return None
    columns = max(firsts[at] + one.shape[1] for at, one in guides.items())
    mean, variance, weights = np.zeros((3, len(regions), columns))
    for at, one in guides.items():
        span = slice(firsts[at], firsts[at] + one.shape[1])
        mean[at, span], variance[at, span], weights[at, span] = one[0], one[1], _weights(one)
    if not np.sum(weights * mean**2) > 0:
        return None

    def of_others(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The weighted sum over the other guides of each place's group."""
        sums = np.zeros((groups.max() + 1, columns))
        np.add.at(sums, groups, weights * values)
        return sums[groups] - weights * values

    country, region, ones = np.zeros(len(regions), int), np.unique(regions, return_inverse=True)[1], np.ones(columns)
    national = of_others(country, mean) / (of_others(country, ones) + 1)
    regional = (of_others(region, mean) - national * of_others(region, ones)) / (of_others(region, ones) + 1)
    terms = np.stack([national, regional * (region.max() > 0)], axis=-1)
    roots = np.sqrt(weights).ravel()
    slopes = np.linalg.lstsq(roots[:, None] * terms.reshape(-1, 2), roots * mean.ravel())[0]
    values = terms @ np.clip(slopes, 0, [1.5, 1])
    missed = np.average((mean - values) ** 2, weights=weights)
    explained = np.clip(1 - missed / np.average(mean**2, weights=weights), 0, 0.9)
    return _Borrowed(values, float(missed + np.average(variance, weights=weights)), float(explained))
