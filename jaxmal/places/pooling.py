"""Partial pooling across places by empirical Bayes, expressed as the settings of each place's own fit.

Up to 32 reference places get a Laplace approximation. Their estimates set the centres of the priors, and the
seasonality and monthly shocks that all places share. Up to 16 of them also get a second stage, for `centres`. Each
place is then fitted alone, with all that taken as known.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxmal._errors import InputError, SolverError
from jaxmal._files import Json
from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.forecasting.gaussian_process import extrapolate
from jaxmal.forecasting.panel import Arrays, ArrayStore, Calendar, resumable_map
from jaxmal.inference.endemicity.history import with_own_past
from jaxmal.inference.inputs import counts_to_fit
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.settings import PooledTerms, Settings, complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import month_number, period_edges, standard_length
from jaxmal.places.centres import shared_centres, standard_draws
from jaxmal.posterior.calibration import Calibration, calibrate
from jaxmal.posterior.forward import evaluate
from jaxmal.posterior.priors import Prior, from_unbounded, unbounded_moments
from jaxmal.posterior.problem import SCALE_NAMES
from jaxmal.reader.checks import screened
from jaxmal.reader.series import CaseSeries

_MAX_REFERENCES = 32
_MIN_REFERENCES = 8
_MAX_SECOND_STAGES = 16
_DRAWS_OF = "draws of "  # marks the second stage's arrays among a place's stored `Moments`
_AMPLE_CASES = 3  # in the median period, for a series to be informative about its season and shocks
_CENTRE_ARGUMENT = {"normal": "mean", "lognormal": "median", "logitnormal": "median"}
_NOT_POOLED = ("start",)  # it follows a place's burden, which is not shared
_MIN_SEASON_SD = 0.25
_FAST_DRAWS = 125  # a chain: half those of a place alone, since they decide a country's time and disk

#: The rows are the posterior mean, the posterior variance and the prior variance.
Moments = Float[np.ndarray, "3 column"]


class _SharedEffect(NamedTuple):
    values: Float[np.ndarray, "place column"]
    variance: float  # of the reference places' own values about them
    explained: float  # R squared, over the reference places


def pooled_settings(
    places: Sequence[CaseSeries],
    settings: Settings,
    periods: int,
    store: ArrayStore,
    progress: bool = False,
    *,
    second_stage: bool = True,
    surveys: Mapping[str, pd.DataFrame] | None = None,
) -> dict[str, Settings]:
    """Return each place's settings by location. A prior that the user set is left alone.

    The series must be fittable and have no unobserved ends. The reference places are padded to `periods`. The
    statistical model learns from all the places. Forecasts do not use the `second_stage`, so backtests leave it out.
    The places' own `surveys` inform its centres.
    """
    if settings.method == "fast" and "draws" not in settings.sampler.model_fields_set:
        settings = gather_settings(settings, sampler=settings.sampler.model_copy(update={"draws": _FAST_DRAWS}))
    calendar = Calendar(places)
    given = [with_own_past(settings, series) for series in places]
    own_settings = list(map(complete_settings, given, places))
    estimates, draws = _reference_estimates(places, own_settings, periods, store, progress, second_stage, surveys or {})
    centres = shared_centres(draws, len(places))
    regions = np.array([series.region for series in places])
    first_months = np.array([month_number(series.start[0]) for series in places])
    first_months -= first_months.min()
    season = _shared_effect(estimates, "season", regions, np.zeros_like(first_months))
    shocks = _shared_effect(estimates, "shocks", regions, first_months)
    extrapolations = [None] * len(places)
    if any(own.statistical_weight for own in own_settings):
        kept = [screened(series, settings.keep_counts)[0] for series in places]
        extrapolations = extrapolate(kept, [calendar.span(series).start for series in places])  # type: ignore[assignment]

    source = f"pooled from {len(estimates)} of the run's {len(places)} places"
    names = {name for estimate in estimates.values() for name in estimate}
    population = {name: _population_moments(estimates, name) for name in names}
    pooled = {}
    for at, (series, own) in enumerate(zip(places, own_settings, strict=True)):
        free = {name: prior for name, prior in own.priors.items() if name not in (*settings.priors, *_NOT_POOLED)}
        priors = {
            name: _recentred(name, prior, *population[name], source)
            for name, prior in free.items()
            if name in population and prior.type in _CENTRE_ARGUMENT
        }
        shared: dict[str, Json] = {"places": len(places), "extrapolation": extrapolations[at]}
        shared["second_stage"] = centres[at]
        if season and "season_sd" in free:
            shared["season"] = np.round(season.values[at], 5).tolist()
            priors["season_sd"] = Prior("fixed", value=max(season.variance**0.5, _MIN_SEASON_SD), source=source)
        if shocks and "anomaly_sd" in priors:
            size, spread = priors["anomaly_sd"].arguments
            own_size = size * (1 - shocks.explained) ** 0.5
            priors["anomaly_sd"] = Prior("lognormal", median=own_size, sd=spread, source=source)
            shared["shocks"] = np.round(shocks.values[at, first_months[at] :], 5).tolist()
            shared["shock_sd"] = size * shocks.explained**0.5
            shared["shock_ar"] = float((own.priors | priors)["anomaly_ar"].quantile(0.5))
        pooled[series.location] = gather_settings(given[at], priors=priors, shared=PooledTerms.model_validate(shared))
    return pooled


def _reference_places(places: Sequence[CaseSeries]) -> list[int]:
    """The indices of the most informative places, taken from each region in turn."""
    information = [float(np.sum(np.minimum(np.nan_to_num(series.cases), 10 * _AMPLE_CASES))) for series in places]
    ranked = sorted(range(len(places)), key=lambda at: (-information[at], places[at].location))
    by_region: dict[str, list[int]] = {}
    for rank, at in enumerate(ranked):
        if rank < _MIN_REFERENCES or np.nanmedian(places[at].cases) >= _AMPLE_CASES:
            by_region.setdefault(places[at].region, []).append(at)
    in_turn = itertools.chain.from_iterable(itertools.zip_longest(*by_region.values()))
    return [at for at in in_turn if at is not None][:_MAX_REFERENCES]


def _spread_over_incidence(places: Sequence[CaseSeries], among: Sequence[int]) -> set[int]:
    """Choose from these indices evenly by rank, from the lowest incidence to the highest."""

    def incidence(series: CaseSeries) -> float:
        return float(
            np.nanmean(series.cases / (series.population * series.completeness * np.diff(period_edges(series))))
        )

    ranked = sorted(among, key=lambda at: (incidence(places[at]), places[at].location))
    return {ranked[round(rank)] for rank in np.linspace(0, len(ranked) - 1, _MAX_SECOND_STAGES)}


def _reference_estimates(
    places: Sequence[CaseSeries],
    settings: Sequence[Settings],
    periods: int,
    store: ArrayStore,
    progress: bool,
    second_stage: bool,
    surveys: Mapping[str, pd.DataFrame],
) -> tuple[dict[int, Arrays], dict[int, Arrays]]:
    """The `Moments` of each reference place, and the `standard_draws` of some, by the place's index and by name."""
    chosen = _reference_places(places)
    surveyed = [at for at, series in enumerate(places) if series.location in surveys]
    groups = filter(None, [chosen, surveyed]) if second_stage else ()
    sampled = {at for group in groups for at in _spread_over_incidence(places, group)}
    references = {f"{places[at].location} to {places[at].end[-1]}": at for at in [*chosen, *sorted(sampled)]}

    def approximate(at: int) -> Arrays:
        try:
            return _approximation(places[at], settings[at], periods, at in sampled, surveys.get(places[at].location))
        except (InputError, SolverError):  # its own fit will say why
            return {}

    resumable_map(approximate, references, store, "Learning what the places share" if progress else "")
    moments: dict[int, Arrays] = {}
    draws: dict[int, Arrays] = {}
    for key, at in references.items():
        for name, values in store[key].items():
            (draws if name.startswith(_DRAWS_OF) else moments).setdefault(at, {})[name.removeprefix(_DRAWS_OF)] = values
    return moments, draws


def laplace_centre(
    series: CaseSeries, settings: Settings, periods: int
) -> tuple[CaseSeries, SurveillanceProblem, Calibration, Arrays]:
    """Return the counts that are fitted, their Laplace approximation, and its centre as one draw of the first stage."""
    series, _ = counts_to_fit(series, settings)
    problem = SurveillanceProblem.of(series, settings, None, standard_length(series, settings, periods))
    found = calibrate(problem, starting_points(problem, series, settings))
    centre = {name: np.array(prior.arguments) for name, prior in settings.priors.items() if prior.is_fixed}
    centre |= evaluate(problem, found.linearisation.position[None], found.scales[None])
    centre["expected"] = np.asarray(problem.reporting.totals(centre["expected"]))[:, : len(series)]
    return series, problem, found, centre


@in_float64
def _approximation(
    series: CaseSeries, settings: Settings, periods: int, second_stage: bool, evidence: pd.DataFrame | None
) -> Arrays:
    """A place's Laplace approximation, and any second stage at its centre. Empty if the optimiser failed."""
    series, problem, found, centre = laplace_centre(series, settings, periods)
    if not found.converged:
        return {}
    has_second = second_stage and (settings.has_immunity or settings.past)
    draws = standard_draws(series, settings, centre, evidence) if has_second else {}
    return _moments(problem, found) | {_DRAWS_OF + name: column for name, column in draws.items()}


def _moments(problem: SurveillanceProblem, found: Calibration) -> dict[str, Moments]:
    """Each free parameter has a column, on the scale where its prior is standard.

    "season" has one for each harmonic and "shocks" one for each block, on the scale of log density.
    """
    at = found.linearisation.prediction
    jacobian = found.linearisation.jacobian
    basis = np.asarray(found.rescaling.basis)

    def moments(mean: Array, root: Array, prior_variance: float = 1.0) -> np.ndarray:
        return np.array([mean, np.sum(np.asarray(root) ** 2, axis=1), np.full(len(mean), prior_variance)])

    standard = moments(at.standard, jacobian.standard @ basis)
    scales = moments(found.scales, found.scale_spread)
    estimates = {name: standard[:, [index]] for index, name in enumerate(problem.parameters.names)}
    estimates |= {name: scales[:, [index]] for index, name in enumerate(problem.scales.names)}
    values = problem.parameters.values(at.standard[: len(problem.parameters)])
    values |= problem.scales.values(jnp.asarray(found.scales))
    if harmonics := problem.density_prior.waves.shape[1]:
        size = float(values["season_sd"]) ** np.array([[1], [2], [2]])
        estimates["season"] = size * standard[:, problem.latent_slice("import_coefficients").stop :][:, :harmonics]
    if problem.active.size:
        stationary = float(values["anomaly_sd"] ** 2 / (1 - values["anomaly_ar"] ** 2))
        shocks = moments(at.anomalies, jacobian.anomalies @ basis, stationary)
        estimates["shocks"] = shocks[:, problem.active]
    return estimates


def _contraction(moments: Moments) -> Float[np.ndarray, " column"]:
    """The share of the prior variance that the data removed, which is an estimate's weight."""
    _, variance, prior_variance = moments
    return np.clip(1 - variance / np.maximum(prior_variance, 1e-12), 0, 1)


def _population_moments(estimates: Mapping[int, Arrays], name: str) -> tuple[float, float]:
    """A parameter's mean and sd across places. Its prior is standardised to 0 and 1, and counts as one more place."""
    moments = np.hstack([estimate[name] for estimate in estimates.values() if name in estimate])
    means, variances, _ = moments
    weights = _contraction(moments)
    mean = weights @ means / (weights.sum() + 1)
    variance = (weights @ ((means - mean) ** 2 + variances) + 1) / (weights.sum() + 1)
    return float(mean), float(np.sqrt(variance))


def _recentred(name: str, prior: Prior, mean: float, sd: float, source: str) -> Prior:
    """Move a prior to the places' mean. Only noise scales change width: counts do not identify the biology."""
    old_mean, old_sd = unbounded_moments(prior)
    centre = float(from_unbounded(prior, old_mean + old_sd * mean))
    arguments = {_CENTRE_ARGUMENT[prior.type]: centre, "sd": old_sd * (sd if name in SCALE_NAMES else 1)}
    return Prior(prior.type, source=f"{source}, starting from {prior} ({prior.source})", **arguments)


def _shared_effect(
    estimates: Mapping[int, Arrays],
    name: str,
    regions: Shaped[np.ndarray, " place"],
    first_columns: Int[np.ndarray, " place"],
) -> _SharedEffect | None:
    """Predict each place's values by a regression on the national and the regional mean of the reference places.

    The means are leave-one-out: a place's own data affect only the regression coefficients.
    """
    references = {at: estimate[name] for at, estimate in estimates.items() if name in estimate}
    if len(references) < 2:
        return None
    columns = max(first_columns[at] + moments.shape[1] for at, moments in references.items())
    mean, variance, weights = np.zeros((3, len(regions), columns))
    for at, moments in references.items():
        span = slice(first_columns[at], first_columns[at] + moments.shape[1])
        mean[at, span] = moments[0]
        variance[at, span] = moments[1]
        weights[at, span] = _contraction(moments)
    if not np.sum(weights * mean**2) > 0:
        return None

    def sum_of_others(groups: Int[np.ndarray, " place"], values: np.ndarray | float) -> np.ndarray:
        """For each place, the weighted sum over the other reference places in its group."""
        sums = np.zeros((groups.max() + 1, columns))
        np.add.at(sums, groups, weights * values)
        return sums[groups] - weights * values

    country = np.zeros(len(regions), int)
    region = np.unique(regions, return_inverse=True)[1]
    national = sum_of_others(country, mean) / (sum_of_others(country, 1.0) + 1)
    regional = (sum_of_others(region, mean) - national * sum_of_others(region, 1.0)) / (sum_of_others(region, 1.0) + 1)
    predictors = np.stack([national, regional * (region.max() > 0)], axis=-1)
    roots = np.sqrt(weights).ravel()
    coefficients = np.linalg.lstsq(roots[:, None] * predictors.reshape(-1, 2), roots * mean.ravel())[0]
    values = predictors @ np.clip(coefficients, 0, [1.5, 1])
    residual = np.average((mean - values) ** 2, weights=weights)
    explained = np.clip(1 - residual / np.average(mean**2, weights=weights), 0, 0.9)
    return _SharedEffect(values, float(residual + np.average(variance, weights=weights)), float(explained))
