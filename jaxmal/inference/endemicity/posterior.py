"""The second stage's priors and log likelihood, with its parameters transformed to standard normal coordinates.

The likelihood is the prior density of the mosquito density that a draw implies, times the likelihood of any surveys
and ages. A draw whose campaigns explain a fall in the counts needs no trend in the density, and so gains weight.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxmal._batching import ACROSS_DRAWS, map_draws
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, PRIORS, Outcomes, Steady
from jaxmal.inference.endemicity.density_process import DensityProcess
from jaxmal.inference.endemicity.history import CaseHistory, first_round, past_of
from jaxmal.inference.endemicity.reconstruction import Reconstruction, on_grid, with_immunity
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs
from jaxmal.inference.surveillance.imports import import_basis, import_rate
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, BURN_IN_BLOCKS, YEAR, Timeline, day_number
from jaxmal.interventions.ages import MAX_AGE
from jaxmal.interventions.control import Control
from jaxmal.interventions.uncertainty import uncertain_quantities
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.models.immunity import ImmunityModel, age_band_mean, daily_bites, detectable
from jaxmal.models.plan import Plan
from jaxmal.posterior.priors import Prior
from jaxmal.posterior.smc import Positions
from jaxmal.reader.evidence import with_age_and_test
from jaxmal.reader.series import CaseSeries

Arrays = dict[str, np.ndarray]
_Draw = tuple[Values, Control | None]

#: Allowances for the model's own error, as standard deviations on the log or logit scale.
LEVEL_ERROR = 0.2  # it is within 10% of its peer, and a population at risk is never exact
SURVEY_ERROR = 0.2  # once for the model, which all surveys share, and once for each survey's clusters
AGE_ERROR = 0.3  # children are not brought to care as adults are, and ages are not quite exponential
_EIR_ERROR = 0.05  # the recent EIR is a result of the run, so a prior cannot fix it exactly
_TREATED_ERROR = 0.05  # by which the share reported may pass the share treated
ERROR_BEFORE_COUNTS = 0.15  # of a survey, for each root of a year before the counts, when transmission is unseen

#: The unknowns of the model with immunity. Those of the past campaigns follow them.
UNKNOWNS = ("EIR", "fever_reporting", "fever_treated", "other_fevers", "child_fevers", "outside_share")
#: Bites by mosquitoes infected elsewhere, as a share of the first local ones. They keep a sprayed place from a false
#: elimination.
_OUTSIDE_SHARE = Prior("lognormal", median=0.03, sd=1)
#: What the model with immunity takes from the first stage. The rest of it was calibrated as a set.
_FROM_FIRST_STAGE = ("a", "d2", "tau1", "tau2", "importation", "reporting_delay", "reporting_cv")
_STEPS_PER_BLOCK = 4
_FOLLOWED_YEARS = 8  # by when the start is forgotten
_PADDED_BLOCKS = 24  # runs are a multiple of this long, so that series share what is compiled
# Of the first proposals for the log of `reporting_gap`: usually, and where campaigns precede the counts.
_GAP_SD, _GAP_SD_AFTER_CAMPAIGNS = 0.8, 1.5
_LEVEL_SD, _FREE_LEVEL_SD = 0.3, 3.0  # of log density: about that of the steady state, or about its own mean
_NUDGE, _NUDGED_EVERY = 0.01, 3  # the log cases of every third half-year are raised, to find the elasticity
_MOST_AMPLIFIED = 4.0  # bites against cases over a year, in which other fevers too begin to follow the bites


def priors_of(settings: Settings) -> dict[str, Prior]:
    return PRIORS | settings.second_stage


def share_log_likelihood(positive: np.ndarray | float, tested: float, share: np.ndarray, error: float) -> np.ndarray:
    """Return the beta-binomial log likelihood, up to a constant, where the true share's logit has the sd `error`."""
    share = np.clip(share, 1e-12, 1 - 1e-9)
    alpha = 1 / (error**2 * (1 - share))
    beta = 1 / (error**2 * share)
    return special.betaln(alpha + positive, beta + tested - positive) - special.betaln(alpha, beta)


class LogScalePrior:
    """The log density of the log of a positive quantity times a log-normal error, tabulated and up to a constant."""

    def __init__(self, quantiles: np.ndarray, normals: np.ndarray, error: float) -> None:
        """The quantity has these `quantiles` at evenly spaced standard `normals`."""
        points = np.log(np.maximum(quantiles, 1e-300))
        self._logs = np.linspace(points[0] - 10 * error, points[-1] + 10 * error, 600)
        widths = np.hypot(error, np.gradient(points))
        terms = -(normals**2 + ((self._logs[:, None] - points) / widths) ** 2) / 2 - np.log(widths)
        self._table = special.logsumexp(terms, axis=1)

    def __call__(self, logs: np.ndarray) -> np.ndarray:
        beyond = logs - np.clip(logs, self._logs[0], self._logs[-1])
        return np.interp(logs, self._logs, self._table) - 50 * np.abs(beyond)


class ByBlock(NamedTuple):
    """Means over each block of a draw's reconstructed past. The last five are None without the model with immunity."""

    log_density: Any
    log_bite_share: Any
    overshoot: Any
    outcomes: Outcomes  # per person per step
    eir: Any = None
    microscopy: Any = None  # the share who would test positive, by class
    pcr: Any = None
    nudged_log_density: Any = None
    needed_reporting: Any = None  # one number, which may pass 1


def _reconstruct(run: Reconstruction, nudged: jax.Array | None, shared: Values, draw: _Draw) -> ByBlock:
    """`nudged` is another rate of cases for the model with immunity to follow, which shows how the density responds."""
    values, control = {**shared, **draw[0]}, draw[1]
    if nudged is None:
        past = run(values, control)
    else:
        rates = jnp.stack([jnp.asarray(run.reported), nudged])
        both = jax.vmap(lambda rate: dataclasses.replace(run, reported=rate)(values, control))(rates)
        past = jax.tree.map(lambda pair: pair[0], both)
    logs = jnp.log(past.density), jnp.log(past.bite_share)
    found = ByBlock(*jax.tree.map(run.by_block, (*logs, past.overshoot, run.outcomes(past))))
    if run.reported is None:
        return found
    model: Any = run.kinetics(past.values).model
    means = jax.tree.map(lambda rows: (rows[:-1] + rows[1:]) / 2, past.levels.pools)
    bites = past.density * model.a * (means["I2"] + model.epsilon)
    if past.effects is not None:
        bites *= past.effects.biting * jnp.asarray(past.effects.exposure)[:, -1]
    pools = jax.tree.map(run.by_block, means)
    return found._replace(
        eir=run.by_block(bites) / daily_bites(model, 1.0),
        microscopy=detectable(model, pools),
        pcr=detectable(model, pools, "pcr"),
        nudged_log_density=run.by_block(jnp.log(both.density[1])),
        needed_reporting=past.values["needed_reporting"],
    )


def _cases_left(run: Reconstruction, shared: Values, draw: _Draw) -> jax.Array:
    past = run({**shared, **draw[0]}, draw[1])
    under, without = (
        run.by_block(one.cases.reshape(run.steps, -1).sum(axis=1))
        for one in (run.outcomes(past), run.without_campaigns(past))
    )
    return under / without


class SecondStage:
    """One place's second stage. `first` holds the first stage's draws, with a row for each.

    The model with immunity follows the posterior mean of the cases. A fit's own model follows each draw's cases, and
    the campaigns are weighed on the most typical draw. Blocks are those of the first stage's `Timeline`, and the last
    one, which the data's end cuts, is left to the future.
    """

    def __init__(self, series: CaseSeries, settings: Settings, evidence: pd.DataFrame | None, first: Arrays) -> None:
        self.series = series
        self.settings = settings
        self.first = first
        self.has_immunity = settings.has_immunity
        self.history = CaseHistory.of(series, settings, first)
        self.past = past_of(settings, series)
        self.timeline = Timeline.of(series, settings)
        self.delay = float(np.median(first["reporting_delay"]))
        has_surveys = evidence is not None and self.has_immunity
        self.surveys = dict(enumerate(with_age_and_test(evidence).to_dict("records"))) if has_surveys else {}
        self.occasions = [one.model_dump() for one in settings.area_surveys.occasions] if settings.area_surveys else []
        self.ages = self._under_five() if self.has_immunity else None
        self.stop = max(self.timeline.blocks_until(self.history.edges[-1]) - 1, 1)
        self.start, self.followed_from = self._first_blocks() if self.has_immunity else (0, 0)
        self.names = [*UNKNOWNS * self.has_immunity, *(uncertain_quantities(self.past.control) if self.past else ())]

    def _under_five(self) -> tuple[float, float, np.ndarray] | None:
        """Return the cases under five, all cases, and the weights of the periods with both: the recent ones, if any."""
        series = self.series
        if series.under_five is None:
            return None
        known = np.isfinite(series.under_five + series.cases)
        periods = self.history.recent * known if np.any(self.history.recent * known) else known * 1.0
        used = periods > 0
        if not series.cases[used].sum():
            return None
        return series.under_five[used].sum(), series.cases[used].sum(), periods / periods.sum()

    def _first_blocks(self) -> tuple[int, int]:
        """Return the first block of the lead-in, and the first that follows the counts."""
        edges = self.history.edges
        days = [
            edges[-1] - _FOLLOWED_YEARS * YEAR + 12 * BLOCK,
            *map(survey_day, [*self.surveys.values(), *self.occasions]),
        ]
        days += [] if self.ages is None else [edges[np.argmax(self.ages[2] > 0)]]
        days += [] if self.past is None else [edges[-1] + first_round(self.past)]
        followed_from = min(max(self.timeline.blocks_until(min(days)) - 12, BURN_IN_BLOCKS), self.stop - 1)
        if self.past is None:
            return followed_from - 1, followed_from
        earlier = followed_from - self.timeline.blocks_until(edges[-1] + first_round(self.past)) + 1
        return followed_from - (12 * math.ceil((earlier + 1) / 12) if earlier > 0 else 1), followed_from

    @property
    def has_lead_in(self) -> bool:
        """Whether campaigns precede the followed counts."""
        return self.followed_from - self.start > 1

    def medians(self) -> dict[str, float]:
        """Return what the model with immunity takes from the first stage."""
        return {name: float(np.median(self.first[name])) for name in _FROM_FIRST_STAGE}

    def reconstruction(self, steps_per_block: int, padding: int = 0) -> Reconstruction:
        """Lay the past out on a grid. The model with immunity can go on for `padding` further blocks."""
        fitted = Dynamics.of(self.settings, self.timeline)
        origin = self.timeline.origin + self.start * BLOCK - self.history.edges[-1]
        if not self.has_immunity:
            timeline = Timeline(self.timeline.origin, steps_per_block)
            place = PlaceInputs.of(self.series, self.settings, timeline, self.stop)
            return Reconstruction.of(on_grid(fitted, steps_per_block), place, origin, self.stop)
        dynamics = with_immunity(fitted, self.medians(), steps_per_block)
        # The season of the temperature is in the implied density.
        place = PlaceInputs(None, None, np.asarray(1 / self.series.population[0]))
        reported = self.history.mean_rate(self.timeline.block_edges(self.stop)[self.followed_from :] + self.delay)
        return Reconstruction.of(dynamics, place, origin, self.stop - self.start, np.maximum(reported, 1e-15), padding)

    def fitted_values(self, rows: np.ndarray | int) -> Arrays:
        """Return these rows of the first stage's draws, as a fit's own model runs on them."""
        values = {name: self.first[name][rows] for name in self.settings.priors}
        values["density"] = self.first["density"][rows, : self.stop]
        if "import_coefficients" in self.first:
            basis = import_basis(self.timeline, self.first["density"].shape[1])[: self.stop]
            values["import_rate"] = np.asarray(import_rate(basis, self.first["import_coefficients"][rows]))
        return values

    def departures(self, log_density: Float[np.ndarray, "draw block"]) -> tuple[np.ndarray, np.ndarray]:
        """Split log density into its expected level, and the departures from that in the blocks with counts."""
        if not self.has_immunity:
            followed = log_density[:, min(BURN_IN_BLOCKS, self.stop - 1) :]
            level = followed.mean(axis=1, keepdims=True)
            return level, followed - level
        followed = log_density[:, self.followed_from - self.start :]
        # The steady state gives the mean density, and under a season the mean of the log lies below its log.
        first_year = followed[:, :12] - followed[:, :12].mean(axis=1, keepdims=True)
        level = log_density[:, :1] - np.log(np.exp(first_year).mean(axis=1, keepdims=True))
        return level, followed - level

    def density_process(self, future: int = 0) -> DensityProcess:
        """Return the prior of the `departures`, and of so many `future` blocks."""
        past = self.departures(np.zeros((1, self.stop - self.start)))[1].shape[1]
        return DensityProcess(past, future, _LEVEL_SD if self.has_immunity else _FREE_LEVEL_SD)

    def to_periods(self, shift: float) -> Float[np.ndarray, "block period"]:
        """Return the weights that interpolate from the blocks to the periods' middles, moved back by `shift` days."""
        middles = (self.history.edges[:-1] + self.history.edges[1:]) / 2 - shift
        return self._to_days(middles)

    def _to_days(self, days: np.ndarray) -> Float[np.ndarray, "block day"]:
        count = self.stop - self.start
        at = np.clip((days - self.timeline.origin) / BLOCK - self.start - 0.5, 0, count - 1)
        return np.maximum(1 - np.abs(np.arange(count)[:, None] - at), 0)

    def surveyed(self, past: ByBlock, survey: Mapping[str, Any]) -> np.ndarray:
        """Return the share of people whom a prevalence survey would find positive, by draw."""
        by_class = past.pcr if survey["test"] == "pcr" else past.microscopy
        then = np.einsum("dbc,b->dc", by_class, self._to_days(np.array([survey_day(survey)]))[:, 0])
        ages = np.nan_to_num(survey["age_from"]), np.nan_to_num(survey["age_to"], nan=MAX_AGE)
        return age_band_mean(flows.unchecked(ImmunityModel, {}), then, *ages)

    def logit_prevalence(self, past: ByBlock) -> Float[np.ndarray, "draw occasion"]:
        """Return the logit of what the surveys of wider areas would have found in this place."""
        shares = np.column_stack([self.surveyed(past, occasion) for occasion in self.occasions])
        return special.logit(np.clip(shares, 1e-12, 1 - 1e-9))

    def eir_during(self, past: ByBlock, day: float) -> np.ndarray:
        """Return the mean EIR of the year up to `day`, by draw."""
        return past.eir @ self._to_days(day - BLOCK * np.arange(12)).mean(axis=1)

    def share_under_five(self, past: ByBlock) -> np.ndarray:
        """Return the share of cases under five, by draw: where the counts give one, in the same periods."""
        weights = self.to_periods(self.delay) @ (self.history.recent if self.ages is None else self.ages[2])
        return (past.outcomes.cases_under_five @ weights) / (past.outcomes.cases @ weights)


def survey_day(survey: Mapping[str, Any]) -> float:
    return float(day_number(np.array(np.datetime64(survey["date"], "D"))))


class SecondStagePosterior:
    """Maps standard normal positions to a `SecondStage`'s unknowns, runs them side by side, and weighs them."""

    def __init__(self, stage: SecondStage) -> None:
        self.stage = stage
        self._process = stage.density_process()
        self._pooled = stage.settings.shared.second_stage if stage.settings.shared else {}
        self._nudged = None
        if not stage.has_immunity:
            log_density = np.log(stage.first["density"])
            typical = int(np.argmin(np.sum((log_density - log_density.mean(axis=0)) ** 2, axis=1)))
            self._shared: Values = stage.fitted_values(typical)
            self._run = stage.reconstruction(stage.timeline.steps_per_block)
            return
        self._shared = stage.medians()
        self._run = stage.reconstruction(_STEPS_PER_BLOCK, -(stage.stop - stage.followed_from) % _PADDED_BLOCKS)
        is_nudged = np.repeat(self._process.averaging[:, ::_NUDGED_EVERY].any(axis=1), _STEPS_PER_BLOCK)
        self._nudged = np.array(self._run.reported)
        self._nudged[: len(is_nudged)] *= np.exp(_NUDGE * is_nudged)
        self._recent = stage.to_periods(stage.delay) @ stage.history.recent
        self._priors = priors_of(stage.settings) | {"outside_share": _OUTSIDE_SHARE}
        self._eir_prior = self._on_log_scale("EIR", _EIR_ERROR)
        self._reporting_prior = self._on_log_scale("fever_reporting", LEVEL_ERROR)
        self._log_eirs, self._eir_proposal = self._propose_eir()

    def _normals(self, name: str, standard: np.ndarray) -> np.ndarray:
        """Shift and scale `standard` normal numbers to what the country's other places say of this unknown."""
        mean, sd = self._pooled.get(name, (0.0, 1.0))
        return mean + sd * standard

    def _quantile(self, name: str, standard: np.ndarray) -> np.ndarray:
        return self._priors[name].quantile(special.ndtr(np.clip(self._normals(name, standard), -7, 7)))

    def _on_log_scale(self, name: str, error: float) -> LogScalePrior:
        normals = np.linspace(-6, 6, 241)
        return LogScalePrior(self._quantile(name, normals), normals, error)

    def _propose_eir(self) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate the density from which log `initial_EIR` is first proposed, by what steady states would give."""
        assert self._run.reported is not None
        level = YEAR * self._run.reported[: 12 * _STEPS_PER_BLOCK].mean()
        least, most = self._priors["EIR"].quantile([1e-12, 1 - 1e-12]) * [1 / 30, 30]
        low = np.clip(level / 30, min(least, HIGHEST_EIR / 10), min(most, HIGHEST_EIR) / 10)
        log_eirs = np.linspace(np.log(low), np.log(np.clip(level * 1e5, 10 * low, min(most, HIGHEST_EIR))), 200)
        usual = {name: self._quantile(name, np.zeros(200)) for name in UNKNOWNS[2:]}
        steady = Steady.of(usual["fever_treated"], np.exp(log_eirs))
        needed = np.log(level / (YEAR * flows.population_mean(steady.model, steady.positives(usual))))
        # Campaigns before the counts hide how many cases the EIR without them would give.
        blur = 2.0 if self.stage.has_lead_in else 0.7
        log_density = self._on_log_scale("fever_reporting", blur)(needed) + self._on_log_scale("EIR", 1.0)(log_eirs)
        return log_eirs, np.maximum(log_density - log_density.max(), -12.0)

    @functools.cached_property
    def _eir_levels(self) -> np.ndarray:
        """Return the proposal's distribution function at the tabulated EIRs."""
        density = np.exp(self._eir_proposal)
        total = np.append(0.0, np.cumsum(density[:-1] + density[1:]))
        return total / total[-1]

    def values(self, positions: Positions) -> Arrays:
        """Return the unknowns of the model with immunity, if it applies."""
        if not self.stage.has_immunity:
            return {}
        normals = dict(zip(UNKNOWNS, positions.T, strict=False))
        values = {name: self._quantile(name, normals[name]) for name in UNKNOWNS[2:]}
        values["initial_EIR"] = np.exp(np.interp(special.ndtr(normals["EIR"]), self._eir_levels, self._log_eirs))
        values["reporting_gap"] = np.exp(
            (_GAP_SD_AFTER_CAMPAIGNS if self.stage.has_lead_in else _GAP_SD) * normals["fever_reporting"]
        )
        return values

    def campaign_normals(self, positions: Positions) -> Arrays:
        """Return the standard normal numbers behind the past campaigns' uncertain settings."""
        columns = zip(self.stage.names, positions.T, strict=True)
        return {name: self._normals(name, column) for name, column in columns if name not in UNKNOWNS}

    def _mapped(self, function: Any, positions: Positions, *shared: Any) -> Any:
        control = None
        if self.stage.past is not None:
            control = Plan().drawn(len(positions), 0, self.stage.past, normals=self.campaign_normals(positions))
        draws = self.values(positions), control
        return map_draws(function, self._run, *shared, self._shared, draws=draws, chunking=ACROSS_DRAWS)

    def reconstruct(self, positions: Positions) -> ByBlock:
        """Run each position through the past."""
        blocks = self.stage.stop - self.stage.start
        found = self._mapped(_reconstruct, positions, self._nudged)
        return jax.tree.map(lambda rows: rows[:, :blocks] if rows.ndim > 1 else rows, found)

    def cases_left(self, positions: Positions) -> Float[np.ndarray, "draw block"]:
        """Return the share of cases that the past campaigns left."""
        return self._mapped(_cases_left, positions)[:, : self.stage.stop - self.stage.start]

    def log_likelihood(self, positions: Positions) -> Float[np.ndarray, " draw"]:
        """Return the log of the posterior density over that of standard normal numbers, up to a constant."""
        past = self.reconstruct(positions)
        departures = self.stage.departures(past.log_density)[1]
        followed = slice(-departures.shape[1], None)
        with np.errstate(all="ignore"):
            total = self._process.log_density(departures / self._elasticity(past, followed))
            total -= np.sum(np.log(past.overshoot[:, followed] @ self._process.averaging) ** 2, axis=1) / (
                2 * LEVEL_ERROR**2
            )
            if self.stage.has_immunity:
                # A Jacobian: the more of a year's cases are other fevers, the more the bites must change for them.
                total -= np.maximum(past.log_bite_share, -np.log(_MOST_AMPLIFIED)).sum(axis=1) / 12
                total += self._log_prior_over_proposal(positions, past) + self._log_evidence(past)
        return total

    def _elasticity(self, past: ByBlock, followed: slice) -> Float[np.ndarray, "draw 1"] | float:
        """Return how much a half-year's log density must change for a change in its log cases.

        The density is judged in these units. Otherwise any draw of low transmission would seem more ordinary, since
        there a small change in density makes a large one in the cases.
        """
        if self._nudged is None:  # a fit's own model has the same people in every draw
            return 1.0
        change = (past.nudged_log_density - past.log_density)[:, followed] @ self._process.averaging[:, ::_NUDGED_EVERY]
        return np.exp(np.log(np.maximum(change / _NUDGE, 0.1)).mean(axis=1, keepdims=True))

    def _log_prior_over_proposal(self, positions: Positions, past: ByBlock) -> np.ndarray:
        values = self.values(positions)
        log_initial = np.log(values["initial_EIR"])
        log_reporting = np.log(past.needed_reporting)
        log_eir = log_initial if self.stage.past else np.log(past.eir @ self._recent)
        prior = self._eir_prior(log_eir) + self._reporting_prior(log_reporting)
        # A reported case is a treated case, unless a user's prior says that none is treated.
        if self._priors["fever_treated"].support[1] > 0:
            prior += special.log_ndtr((np.log(values["fever_treated"]) - log_reporting) / _TREATED_ERROR)
        return prior - np.interp(log_initial, self._log_eirs, self._eir_proposal) + positions[:, 1] ** 2 / 2

    def _log_evidence(self, past: ByBlock) -> np.ndarray:
        """Return the log likelihood of the surveys and of the cases under five."""
        stage = self.stage
        total = np.zeros(len(past.eir))
        count = sum(survey["kind"] == "prevalence" for survey in stage.surveys.values())
        for survey in stage.surveys.values():
            unseen = ERROR_BEFORE_COUNTS**2 * max(stage.history.edges[0] - survey_day(survey), 0) / YEAR
            if survey["kind"] == "prevalence":
                error = np.sqrt(SURVEY_ERROR**2 * (1 + count) + unseen)
                total += share_log_likelihood(survey["positive"], survey["tested"], stage.surveyed(past, survey), error)
            elif survey["kind"] == "eir":
                variance = np.log1p(survey["cv"] ** 2) + LEVEL_ERROR**2 + unseen
                total -= np.log(stage.eir_during(past, survey_day(survey)) / survey["value"]) ** 2 / (2 * variance)
        if stage.settings.area_surveys and stage.settings.area_surveys.rows:
            rows = np.array(stage.settings.area_surveys.rows)
            total -= np.sum((stage.logit_prevalence(past) @ rows[:, :-1].T - rows[:, -1]) ** 2, axis=1) / 2
        if stage.ages is not None:
            total += share_log_likelihood(*stage.ages[:2], stage.share_under_five(past), AGE_ERROR)
        return total
