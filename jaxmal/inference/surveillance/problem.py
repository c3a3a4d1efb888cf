"""The posterior density of the surveillance model for one series, and the points where its optimiser starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmal._errors import InputError
from jaxmal._types import Number
from jaxmal.inference.surveillance.fitted import FittedModel
from jaxmal.inference.surveillance.force_predictor import softness_of
from jaxmal.inference.surveillance.imports import Imports
from jaxmal.inference.surveillance.quantities import SolvedDraw, mean_r0
from jaxmal.inference.surveillance.reparameterisation import Saturation, with_density_level
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, day_number, period_edges, reporting_delay
from jaxmal.posterior.priors import ParameterSpace, standardised
from jaxmal.posterior.problem import (
    EVIDENCE_KINDS,
    MIN_EXPECTED,
    SCALE_NAMES,
    CountLikelihood,
    Prediction,
    Problem,
    SurveyLikelihood,
)
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import IMPORTS, RELAPSES

# The parts of a position after the parameters, by their names in a saved fit.
_LATENT_NAMES = ("import_coefficients", "anchor", "coefficients", "habits")
_PROBE_DATES = 4  # the value of a further survey is judged at this many dates, spread over the last year
# First guesses for a model with relapses: the share of cases that bites cause, and the most of those a person-year.
_FROM_BITES = 0.5
_MOST_BITE_EPISODES = 0.5


def year_edges(series: CaseSeries) -> tuple[np.ndarray, np.ndarray]:
    """Return the calendar years of a series, and their edges in days, clipped to it."""
    years = np.arange(
        series.start[0].astype("datetime64[Y]"), series.end[-1].astype("datetime64[Y]") + np.timedelta64(2, "Y")
    )
    edges = period_edges(series)
    return years[:-1].astype(int) + 1970, np.clip(day_number(years), edges[0], edges[-1])


class SurveillanceProblem(FittedModel, Problem):
    """The transmission model, the prior of mosquito density and the observation model, joined for one series.

    A position holds the parameters, the coefficients of the import rate, an anchor for each block, and the coefficients
    of mosquito density and of reporting seasonality. An anchor is the log rate of reported local episodes in a block,
    relapses included, which the counts determine almost directly. Only flexible transmission has anchors and reporting
    seasonality. Counts of imported cases follow the local ones, in `counts` and in `expected`.
    """

    imports: Imports | None
    spans: Float[np.ndarray, "span block"]  # each block's weight in the whole series (first row) and in each year
    evidence_steps: Float[np.ndarray, " survey"]
    evidence_kinds: Int[np.ndarray, " survey"]
    probe_steps: Float[np.ndarray, " probe"]
    softness: Float[np.ndarray, " block"] | None  # of the anchors, where there are relapses
    saturation: Saturation | None

    @classmethod
    def of(
        cls, series: CaseSeries, settings: Settings, evidence: pd.DataFrame | None = None, periods: int = 0
    ) -> "SurveillanceProblem":
        """Build the problem, padded to `periods` so that series of several lengths can share compiled programs."""
        timeline = Timeline.of(series, settings)
        padding = max(periods - len(series), 0)
        edges = period_edges(series, padding)
        end = edges[len(series)]
        model = FittedModel.of_series(series, settings, padding)
        blocks = model.blocks
        survey_days = _survey_days(series, evidence)
        probe_days = np.linspace(max(end - YEAR, edges[0]), end, 2 * _PROBE_DATES + 1)[1::2]
        is_flexible = settings.transmission == "flexible"
        counts = _counts(series, padding)
        exposure = model.reporting.exposure[: len(series)]
        parameters = ParameterSpace({name: prior for name, prior in settings.priors.items() if name not in SCALE_NAMES})
        softness = saturation = None
        if model.dynamics.counts_relapses(settings.priors):
            reported_in = timeline.overlap(blocks, edges - reporting_delay(settings))
            cases = np.nan_to_num(counts[: len(edges) - 1]) / np.diff(edges) @ reported_in
            person_days = np.where(np.isfinite(series.cases), exposure, 0.0) @ reported_in[: len(series)]
            softness = softness_of(cases)
            saturation = Saturation.of(parameters, cases, person_days) if is_flexible else None
        return cls(
            **vars(model),
            parameters=parameters,
            scales=ParameterSpace({name: prior for name, prior in settings.priors.items() if name in SCALE_NAMES}),
            counts=CountLikelihood(counts),
            evidence=SurveyLikelihood(evidence),
            active=np.arange(blocks if is_flexible else 0) < timeline.blocks_until(end),
            imports=Imports.of(series, settings, timeline, blocks, exposure),
            spans=_spans(series, timeline, edges),
            evidence_steps=timeline.in_steps(survey_days),
            evidence_kinds=np.array([] if evidence is None else [*map(EVIDENCE_KINDS.index, evidence["kind"])], int),
            probe_steps=timeline.in_steps(probe_days),
            softness=softness,
            saturation=saturation,
        )

    @property
    def has_relapses(self) -> bool:
        return self.softness is not None

    @property
    def prefers_vmap(self) -> bool:
        return self.place.traits is None  # with temperature each position holds a table of lags by step

    @property
    def latent_sizes(self) -> dict[str, int]:
        """The size of each part of a position after the parameters, in order. Empty parts are left out."""
        imports = 0 if self.imports is None else self.imports.size
        sizes = imports, self.active.size, self.density_prior.size, self.reporting.period_waves.shape[1]
        return {name: size for name, size in zip(_LATENT_NAMES, sizes, strict=True) if size}

    @property
    def size(self) -> int:
        """The length of a position."""
        return len(self.parameters) + sum(self.latent_sizes.values())

    def latent_slice(self, name: str) -> slice:
        """Return where one of those parts lies in a position."""
        sizes = [self.latent_sizes.get(one, 0) for one in _LATENT_NAMES[: _LATENT_NAMES.index(name) + 1]]
        stop = len(self.parameters) + sum(sizes)
        return slice(stop - sizes[-1], stop)

    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        cuts = [self.latent_slice(name).start for name in _LATENT_NAMES]
        standard, import_coefficients, anchors, coefficients, seasonality = jnp.split(position, cuts)
        log_jacobian: Number = 0.0
        quantities = {"coefficients": coefficients, "habits": seasonality}
        if self.saturation is not None:
            standard, log_jacobian, wall = self.saturation.standard(self.parameters, self.dynamics, standard)
            quantities["probe_wall"] = wall
        values: dict[str, Any] = self.parameters.values(standard)
        if self.imports is not None:
            quantities["import_coefficients"] = self.imports.coefficients(import_coefficients)
            values = self.imports.added(values, quantities["import_coefficients"])

        draw = self.at_draw(values)
        pattern, amplitude = self.density_prior.with_amplitude(values, coefficients)
        if self.active.size:  # the anchors give the density, and the anomalies are what its prior mean leaves over
            log_rates = self.reporting.log_episode_rate(values, anchors, seasonality, amplitude, self.active)
            run, of_anchors = draw.anchored_run(log_rates, self.active, self.softness)
            log_jacobian += of_anchors
            residuals = run.log_density - pattern - draw.log_response(run)
            level = jnp.sum(residuals * self.active) / self.active.sum()
            standard = with_density_level(self.parameters, standard, level)
            values["m"] = self.parameters.values(standard)["m"]
            anomalies = jnp.where(self.active, residuals - jnp.log(values["m"]), 0.0)
        else:  # the sampler holds log R0 in place of log m
            standard = with_density_level(self.parameters, standard, -jnp.log(self.dynamics.r0_per_mosquito(values)))
            values["m"] = self.parameters.values(standard)["m"]
            run = draw.run(jnp.log(values["m"]) + pattern)
            anomalies = jnp.zeros(0)

        per_person, is_valid = draw.reported(run, self.edges)
        by_origin = self.reporting.exposure * per_person * self.reporting.factor(values, seasonality, amplitude)
        expected = self.reporting.as_counted(by_origin) + MIN_EXPECTED
        solved = SolvedDraw(self.dynamics, self.place.traits, draw.kinetics.model, values, run)
        quantities |= {"expected": expected, "anomaly": anomalies, **self._generated(solved, by_origin)}

        padding = jnp.where(self.active, 0.0, anchors)  # anchors beyond the series are standard normal
        standard = jnp.concatenate([standard, coefficients, seasonality, padding, import_coefficients])
        prediction = Prediction(jnp.log(expected), self._expected_surveys(solved), anomalies, standard, log_jacobian)
        return prediction, is_valid, quantities

    def _expected_surveys(self, solved: SolvedDraw) -> Float[jax.Array, " survey"]:
        if not self.evidence_kinds.size:
            return jnp.zeros(0)
        return solved.measurements(self.evidence_steps)[self.evidence_kinds, np.arange(self.evidence_kinds.size)]

    def _generated(self, solved: SolvedDraw, by_origin: Float[jax.Array, "origin period"]) -> dict[str, Any]:
        """Return the parameters and the generated quantities that a fit records."""
        r0 = mean_r0(self.dynamics, solved.traits, solved.values, solved.run.log_density, self.spans)
        quantities = {
            **{name: solved.values[name] for name in self.parameters.names},
            **solved.prevalence_and_effective_r((self.edges[:-1] + self.edges[1:]) / 2),
            "R0": r0[0],
            "R0_by_year": r0[1:],
            "density": jnp.exp(solved.run.log_density),
            "probe_log_R0": jnp.log(r0[0]),
            "probe_measurements": solved.measurements(self.probe_steps),
        }
        if self.has_relapses:
            totals = by_origin @ self.counts.seen[: by_origin.shape[1]]
            quantities["relapse_share"] = totals[RELAPSES] / totals.sum()
        if self.imports is not None:
            quantities["expected_imported"] = by_origin[IMPORTS]
        return quantities


def _counts(series: CaseSeries, padding: int) -> Float[np.ndarray, " count"]:
    """Lay out the counts as `ReportingModel.as_counted` does their means. Padding is unobserved."""
    rows = [series.cases]
    if series.imported is not None:
        rows = [series.cases - np.nan_to_num(series.imported), series.imported + 0 * series.cases]
    return np.pad(rows, ((0, 0), (0, padding)), constant_values=np.nan).ravel()


def _survey_days(series: CaseSeries, evidence: pd.DataFrame | None) -> Float[np.ndarray, " survey"]:
    days = np.zeros(0) if evidence is None else day_number(evidence["date"].to_numpy()) + 0.5
    edges = period_edges(series)
    if np.any(outside := (days < edges[0]) | (days > edges[-1])):
        raise InputError(
            f"The evidence dated {np.datetime64(int(days[outside][0]), 'D')} lies outside the counts, which run "
            f"from {series.start[0]} to {series.end[-1]}. Remove that row."
        )
    return days


def _spans(series: CaseSeries, timeline: Timeline, padded_edges: np.ndarray) -> Float[np.ndarray, "span block"]:
    """Weigh the blocks for the whole series and for each year. The last year repeats, up to a standard shape."""
    blocks = timeline.blocks_until(padded_edges[-1])
    days = np.vstack(
        [timeline.overlap(blocks, cuts) for cuts in (period_edges(series)[[0, -1]], year_edges(series)[1])]
    )
    rows = round((padded_edges[-1] - padded_edges[0]) / YEAR + 0.25) + 2
    days = np.pad(days, ((0, max(rows - len(days), 0)), (0, 0)), mode="edge")
    return days / days.sum(axis=1, keepdims=True)


def starting_points(problem: SurveillanceProblem, series: CaseSeries, settings: Settings) -> list[np.ndarray]:
    """Return the positions from which the optimiser starts. Unlike the priors, they may depend on the counts."""
    if settings.outbreak:
        edges = period_edges(series)
        first_case = edges[np.argmax(np.nan_to_num(series.cases) > 0)] - edges[0]
        attack_rate = min(np.nansum(series.cases) / series.population[0], 0.5)
        return [
            _position(problem, settings, r0, introduction=first_case - lead, reporting=attack_rate * 1.2)
            for r0 in (2.0, 5.0, 12.0)
            for lead in (15, 60)
        ]

    log_rate = _log_incidence(problem, series, settings)
    reporting = float(settings.priors["reporting"].quantile(0.5))
    guesses = {}
    if problem.has_relapses and (least := YEAR * np.exp(log_rate).mean() / _MOST_BITE_EPISODES) > reporting:
        guesses["reporting"] = reporting = min(least, 0.9)  # only the uninfected fall ill, which limits the episodes
    start = np.exp(log_rate[0]) / reporting
    if not problem.active.size:
        return [_position(problem, settings, r0, start=start) for r0 in (0.5, 1.0, 1.5, 5.0)]

    if problem.saturation is None or not problem.parameters.is_logarithmic("start"):
        guesses["start"] = start  # otherwise its entry is relative to the counts
    anchors = log_rate if problem.softness is None else log_rate - (1 - problem.softness) * np.log(_FROM_BITES)
    position = _position(problem, settings, 1.0, **guesses)
    position[problem.latent_slice("anchor")] = np.where(problem.active, anchors, 0.0)
    return [position]


def _log_incidence(problem: SurveillanceProblem, series: CaseSeries, settings: Settings) -> Float[np.ndarray, " block"]:
    """Estimate the log rate of reported cases from local bites, per person per day, interpolating over gaps."""
    edges = period_edges(series)
    seen = np.isfinite(series.cases)
    blocks = problem.blocks
    overlap = Timeline.of(series, settings).overlap(blocks, edges - reporting_delay(settings))[seen]
    local = problem.counts.cases[: len(series)] * (1 - (settings.imported_share or 0.0))
    local = local * (_FROM_BITES if problem.has_relapses else 1.0)
    cases = local[seen] / np.diff(edges)[seen] @ overlap
    person_days = problem.reporting.exposure[: len(series)][seen] @ overlap
    days_observed = overlap.sum(axis=0)
    known = np.flatnonzero(days_observed >= min(10, days_observed.max()))
    return np.interp(np.arange(blocks), known, np.log((cases[known] + 0.5) / person_days[known]))


def _position(problem: SurveillanceProblem, settings: Settings, r0: float, **guesses: float) -> np.ndarray:
    """Return the centre of the prior, but for `r0`, the `guesses` at parameters, and imports that follow the counts."""
    names = problem.parameters.names
    position = np.zeros(problem.size)
    for name in set(guesses) & set(names):
        position[names.index(name)] = np.clip(standardised(settings.priors[name], guesses[name]), -3, 3)
    if problem.parameters.is_logarithmic("m"):
        position[names.index("m")] = np.log(r0) / problem.parameters.spread[names.index("m")]
    if problem.imports is not None and problem.imports.has_counts:
        position[problem.latent_slice("import_coefficients")] = problem.imports.centre
    return position
