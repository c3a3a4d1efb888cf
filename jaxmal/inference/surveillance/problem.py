"""The posterior of the surveillance model for one series."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.drivers.effects import Traits
from jaxmal.inference.surveillance.density import DensityPrior, anomalies_from
from jaxmal.inference.surveillance.dynamics import Dynamics, Run, Surroundings
from jaxmal.inference.surveillance.force_predictor import softness_of
from jaxmal.inference.surveillance.imports import Imports
from jaxmal.inference.surveillance.reporting import before_change, habit_waves, log_habit, step_factor, testing_rate
from jaxmal.inference.surveillance.response import log_response, with_response
from jaxmal.inference.surveillance.saturation import Saturation
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, YEAR, Timeline, day_number, period_edges
from jaxmal.models import flows
from jaxmal.models.flows import FlowModel
from jaxmal.posterior.observation import EVIDENCE_KINDS, FEWEST_EXPECTED, SHARE_KINDS, Counts, Evidence, linked
from jaxmal.posterior.priors import Space, standardised
from jaxmal.posterior.problem import SCALE_NAMES, Prediction, Problem
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import IMPORTS, RELAPSES, Levels

PROBE_DATES = 4  # a further measurement is imagined at this many dates, spread over the last year
# Where calibration starts, with relapses: the share of cases that bites cause, and the most of those a person-year.
_FROM_BITES, _MOST_BITE_EPISODES = 0.5, 0.5


def year_edges(series: CaseSeries) -> tuple[np.ndarray, np.ndarray]:
    """The calendar years of a series, and their edges cut to it."""
    years = np.arange(
        series.start[0].astype("datetime64[Y]"), series.end[-1].astype("datetime64[Y]") + np.timedelta64(2, "Y")
    )
    edges = period_edges(series)
    return years[:-1].astype(int) + 1970, np.clip(day_number(years), edges[0], edges[-1])


class SurveillanceProblem(Problem):
    """A position holds the parameters, the imports' coefficients, each block's anchor, and density's and habits'.

    An anchor is the log rate of reported episodes from local bites during a block, which the counts pin almost
    directly; it includes any relapses. Only flexible transmission has anchors and habits. Counts of imported cases
    follow the local ones, in `counts` and in `expected`.
    """

    dynamics: Dynamics
    setting: Surroundings
    density_prior: DensityPrior
    edges: np.ndarray  # of the periods, in steps
    exposure: np.ndarray  # people whose cases can be reported, by period
    habit_waves: np.ndarray
    block_waves: np.ndarray  # their mean over the periods in which each block's episodes are reported
    period_blocks: np.ndarray
    spans: np.ndarray  # each block's weight in the whole series (first row) and in each year
    evidence_steps: np.ndarray
    evidence_kinds: np.ndarray
    probe_steps: np.ndarray
    imports: Imports | None
    periods_before: np.ndarray | None  # the share of each that lies before a change in reporting
    blocks_before: np.ndarray | None
    softness: np.ndarray | None  # of the anchors, where there are relapses
    saturation: Saturation | None

    @classmethod
    def of(
        cls, series: CaseSeries, settings: Settings, evidence: pd.DataFrame | None = None, periods: int = 0
    ) -> "SurveillanceProblem":
        """Arrays are padded to `periods`, so that series of several lengths can share what is compiled."""
        timeline, own_edges = Timeline.of(series, settings), period_edges(series)
        padding = max(periods - len(series), 0)
        edges = period_edges(series, padding)
        blocks = timeline.blocks_until(edges[-1])
        days = np.zeros(0) if evidence is None else day_number(evidence["date"].to_numpy()) + 0.5
        if np.any(outside := (days < own_edges[0]) | (days > own_edges[-1])):
            raise InputError(
                f"The evidence dated {np.datetime64(int(days[outside][0]), 'D')} lies outside the counts, which run "
                f"from {series.start[0]} to {series.end[-1]}. Remove that row."
            )
        spans = np.vstack([timeline.overlap(blocks, cuts) for cuts in (own_edges[[0, -1]], year_edges(series)[1])])
        spans = np.pad(
            spans, ((0, max(round((edges[-1] - edges[0]) / YEAR + 0.25) + 2 - len(spans), 0)), (0, 0)), mode="edge"
        )
        last_year = np.linspace(max(own_edges[-1] - YEAR, own_edges[0]), own_edges[-1], 2 * PROBE_DATES + 1)[1::2]
        is_flexible = settings.transmission == "flexible"
        exposure = series.population * series.completeness * testing_rate(series)
        counts, dynamics = _counts(series, padding), Dynamics.of(settings, timeline)
        parameters = Space({name: prior for name, prior in settings.priors.items() if name not in SCALE_NAMES})
        softness = saturation = None
        if dynamics.counts_relapses(settings.priors):
            reported_in = timeline.overlap(blocks, edges - _delay(settings))
            cases = np.nan_to_num(counts[: len(edges) - 1]) / np.diff(edges) @ reported_in
            person_days = np.where(np.isfinite(series.cases), exposure, 0.0) @ reported_in[: len(series)]
            softness = softness_of(cases)
            saturation = Saturation.of(parameters, cases, person_days) if is_flexible else None
        return cls(
            parameters=parameters,
            scales=Space({name: prior for name, prior in settings.priors.items() if name in SCALE_NAMES}),
            counts=Counts(counts),
            evidence=Evidence(evidence),
            active=np.arange(blocks if is_flexible else 0) < timeline.blocks_until(own_edges[-1]),
            dynamics=dynamics,
            setting=Surroundings.of(series, settings, timeline, blocks),
            density_prior=DensityPrior.of(series, settings, timeline, blocks),
            edges=timeline.in_steps(edges),
            exposure=np.append(exposure, np.ones(padding)),
            habit_waves=habit_waves(settings, edges),
            block_waves=_block_waves(series, settings, timeline, blocks),
            period_blocks=timeline.blocks_holding(edges),
            spans=spans / spans.sum(axis=1, keepdims=True),
            evidence_steps=timeline.in_steps(days),
            evidence_kinds=np.array([] if evidence is None else [*map(EVIDENCE_KINDS.index, evidence["kind"])], int),
            probe_steps=timeline.in_steps(last_year),
            imports=Imports.of(series, settings, timeline, blocks, exposure),
            periods_before=before_change(settings, edges),
            blocks_before=before_change(settings, timeline.block_edges(blocks) + _delay(settings)),
            softness=softness,
            saturation=saturation,
        )

    @property
    def has_relapses(self) -> bool:
        return self.softness is not None

    @property
    def import_size(self) -> int:
        return 0 if self.imports is None else self.imports.size

    @property
    def latent_sizes(self) -> dict[str, int]:
        """Of the parts of a position that follow the parameters, in order and by their names among the draws."""
        sizes = self.import_size, self.active.size, self.density_prior.size, self.habit_waves.shape[1]
        names = "import_coefficients", "anchor", "coefficients", "habits"
        return {name: size for name, size in zip(names, sizes, strict=True) if size}

    @property
    def solver_size(self) -> int:
        """How many leading entries of a position reach the solver."""
        return len(self.parameters) + self.import_size + (self.active.size or self.density_prior.size)

    @property
    def anchors(self) -> slice:
        """Their place in a position."""
        return slice(self.solver_size - self.active.size, self.solver_size)

    @property
    def is_quicker_abreast(self) -> bool:
        return self.setting.traits is None  # with temperature each holds a table of lags by step

    def _with_level(self, standard: jax.Array, shift: Number) -> jax.Array:
        """Move log m by `shift`. Sampling m relative to what the data imply straightens a curved ridge."""
        if not self.parameters.is_logarithmic("m"):
            return standard
        index = self.parameters.names.index("m")
        return standard.at[index].add((shift - self.parameters.centre[index]) / self.parameters.spread[index])

    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        cuts = len(self.parameters), len(self.parameters) + self.import_size, self.solver_size
        standard, brought, latent, rest = jnp.split(position, cuts)
        log_jacobian: Number = 0.0
        probes = {}
        if self.saturation is not None:
            standard, log_jacobian, wall = self.saturation.standard(self.parameters, self.dynamics, standard)
            probes["probe_wall"] = wall
        values: dict[str, Any] = self.parameters.values(standard)
        if self.imports is not None:
            values = self.imports.added(values, self.imports.coefficients(brought))
        kinetics, first, inputs, is_valid = self.setting.prepare(self.dynamics, values)
        coefficients, habits = jnp.split(rest if self.active.size else latent, [self.density_prior.size])
        pattern, amplitude = self.density_prior.with_amplitude(values, coefficients)
        if self.active.size:
            # A position's anchors include the habits of reporting, as the counts do.
            latent -= log_habit(values, self.block_waves, habits, amplitude) * self.active
            anchors = latent - jnp.log(values["reporting"] * step_factor(values, self.blocks_before))
            run, of_anchors = self.dynamics.anchored_run(kinetics, first, anchors, inputs, self.active, self.softness)
            log_jacobian += of_anchors
            departures = run.log_density - pattern
            departures -= log_response(self.dynamics, values["response"], kinetics, run.levels)
            standard = self._with_level(standard, jnp.sum(departures * self.active) / self.active.sum())
            values = values | {"m": self.parameters.values(standard)["m"]}
            anomalies = jnp.where(self.active, departures - jnp.log(values["m"]), 0.0)
            normal = jnp.concatenate([rest, jnp.where(self.active, 0.0, latent)])
        else:
            normal = latent
            standard = self._with_level(standard, -jnp.log(self.dynamics.r0_per_mosquito(values)))
            values = values | {"m": self.parameters.values(standard)["m"]}
            log_density = jnp.log(values["m"]) + pattern
            run, anomalies = self.dynamics.run(kinetics, first, log_density, inputs), jnp.zeros(0)

        episodes = self.dynamics.episodes(kinetics, first, run)
        per_person, delay_fits = self.dynamics.reported_by_origin(values, episodes, self.edges)
        habit = jnp.exp(log_habit(values, self.habit_waves, habits, amplitude[self.period_blocks]))
        by_origin = self.exposure * per_person * habit * step_factor(values, self.periods_before)
        expected = self._as_counted(by_origin) + FEWEST_EXPECTED
        evidence = jnp.zeros(0)
        if self.evidence_kinds.size:
            every_kind = self._measurements(kinetics.model, values, run, self.evidence_steps)
            evidence = every_kind[self.evidence_kinds, np.arange(self.evidence_kinds.size)]
        standard = jnp.concatenate([standard, normal, brought])
        prediction = Prediction(jnp.log(expected), evidence, anomalies, standard, log_jacobian)
        quantities = {name: values[name] for name in self.parameters.names} | self._described(
            kinetics.model, values, run
        )
        quantities |= {"expected": expected, "anomaly": anomalies, "coefficients": coefficients, "habits": habits}
        if self.has_relapses:
            totals = by_origin @ self.counts.seen[: len(self.exposure)]
            quantities["relapse_share"] = totals[RELAPSES] / totals.sum()
        if self.imports is not None:
            quantities["expected_imported"] = by_origin[IMPORTS]
            quantities["import_coefficients"] = self.imports.coefficients(brought)
        return prediction, is_valid & delay_fits, quantities | probes

    def _as_counted(self, by_origin: jax.Array) -> jax.Array:
        """Where a period lacks the count of imported cases, its first entry holds them too."""
        if not self.import_size:
            return by_origin.sum(axis=0)
        is_parted = self.counts.seen[len(self.exposure) :]
        return jnp.append(by_origin[:IMPORTS].sum(axis=0) + ~is_parted * by_origin[IMPORTS], by_origin[IMPORTS])

    def origins_joined(self, expected: Array) -> Array:
        """The total by period, down the last axis, from what is expected of each count."""
        periods = len(self.exposure)
        if len(self.counts.cases) == periods:
            return expected
        return expected[..., :periods] + expected[..., periods:] * self.counts.seen[periods:]

    def reproduction_numbers(self, values: Mapping[str, Number], log_density: jax.Array) -> jax.Array:
        """R0 at the time-averaged coefficients of the whole series, then of each year."""
        density = self.spans @ jnp.exp(log_density)
        if self.setting.traits is None:
            return density * self.dynamics.r0_per_mosquito(values)
        means = Traits(*(self.spans @ jnp.reshape(x, (len(log_density), -1)).mean(axis=1) for x in self.setting.traits))
        return density * jax.vmap(lambda traits: self.dynamics.r0_per_mosquito(values, traits))(means)

    def prior_r0(
        self, values: Mapping[str, Number], coefficients: jax.Array, shocks: jax.Array
    ) -> tuple[jax.Array, ...]:
        """With the density by block."""
        log_density = jnp.log(values["m"]) + self.density_prior(values, coefficients)
        if self.active.size:
            log_density += anomalies_from(values, shocks)
            if self.imports is not None:
                values = self.imports.added(values, self.imports.coefficients(np.zeros(self.import_size)))
            kinetics, first, inputs, _ = self.setting.prepare(self.dynamics, values)
            log_density = with_response(
                self.dynamics, values["response"], kinetics, first, inputs, log_density, self.active
            )
        return self.reproduction_numbers(values, log_density)[0], jnp.exp(log_density)

    def _described(self, model: FlowModel, values: Mapping[str, Number], run: Run) -> dict[str, jax.Array]:
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        (pools, _, _), density, traits = self._at_steps(run, middles)
        susceptible = flows.average(model, pools[next(iter(model.pools())).name])
        numbers = self.reproduction_numbers(values, run.log_density)
        if self.setting.traits is None:
            per_mosquito = self.dynamics.r0_per_mosquito(values)
        else:  # the tracked population replaces the one at equilibrium with the death rate
            per_mosquito = jax.vmap(lambda now: self.dynamics.r0_per_mosquito(values, now) * now.death)(traits)
        return {
            "R0": numbers[0],
            "R0_by_year": numbers[1:],
            "R_effective": per_mosquito * density * susceptible * pools["S2"],
            "prevalence": jnp.asarray(flows.prevalence(model, pools)),
            "density": jnp.exp(run.log_density),
            "probe_log_R0": jnp.log(numbers[0]),
            "probe_measurements": self._measurements(model, values, run, self.probe_steps),
        }

    def _at_steps(self, run: Run, steps: Array) -> tuple[Levels, jax.Array, Traits]:
        below = jnp.minimum(jnp.floor(steps).astype(int), len(run.levels.mosquitoes) - 2)
        levels = jax.tree.map(lambda x: x[below] + ((steps - below) * (x[below + 1] - x[below]).T).T, run.levels)
        traits = Traits(1.0, 1.0, 1.0)
        if self.setting.traits is not None:
            traits = Traits(*(jnp.asarray(x)[below] for x in self.setting.traits))
        return levels, jnp.exp(run.log_density[below // self.dynamics.steps_per_block]), traits

    def _measurements(self, model: FlowModel, values: Mapping[str, Number], run: Run, steps: Array) -> jax.Array:
        """What each kind of evidence (rows) would measure at `steps`, on the logit or log scale."""
        (pools, mosquitoes, _), density, traits = self._at_steps(run, steps)
        a, ones = values["a"] * traits.biting, jnp.ones_like(density)
        by_kind = {
            "prevalence": jnp.asarray(flows.prevalence(model, pools)),
            "sporozoite": pools["I2"] / mosquitoes,
            "mosquito_infection": 1 - pools["S2"] / mosquitoes,
            "parity": jnp.exp(-values["d2"] * traits.death * values["feeding_cycle"]) * ones,
            "biting_rate": a * density * mosquitoes,
            "eir": YEAR * a * density * pools["I2"],
            "density": density * mosquitoes,
            "blood_feeding": a * ones,
        }
        is_share = np.array([[kind in SHARE_KINDS] for kind in EVIDENCE_KINDS])
        return linked(jnp.stack([by_kind[kind] for kind in EVIDENCE_KINDS]), is_share)


def _block_waves(series: CaseSeries, settings: Settings, timeline: Timeline, blocks: int) -> np.ndarray:
    """From periods that outlast the series however it is padded, so that an anchor means the same in an update."""
    own, delay = period_edges(series), _delay(settings)
    edges = period_edges(series, int((BLOCK + delay) / np.diff(own).min()) + 2)
    return timeline.overlap(blocks, edges - delay).T @ habit_waves(settings, edges) / BLOCK


def _counts(series: CaseSeries, padding: int) -> np.ndarray:
    rows = [series.cases]
    if series.imported is not None:
        rows = [series.cases - np.nan_to_num(series.imported), series.imported + 0 * series.cases]
    return np.pad(rows, ((0, 0), (0, padding)), constant_values=np.nan).ravel()


def starting_points(problem: SurveillanceProblem, series: CaseSeries, settings: Settings) -> list[np.ndarray]:
    """Where calibration starts. Unlike the priors, these may look at the counts."""
    priors, names = settings.priors, problem.parameters.names
    edges, seen = period_edges(series), np.isfinite(series.cases)
    overlap = Timeline.of(series, settings).overlap(len(problem.density_prior.waves), edges - _delay(settings))[seen]
    local = problem.counts.cases[: len(series)] * (1 - (settings.imported_share or 0.0))
    local = local * (_FROM_BITES if problem.has_relapses else 1.0)
    cases = local[seen] / np.diff(edges)[seen] @ overlap
    person_days = problem.exposure[: len(series)][seen] @ overlap
    known = np.flatnonzero(overlap.sum(axis=0) >= min(10, overlap.sum(axis=0).max()))
    log_rate = np.interp(np.arange(len(cases)), known, np.log((cases[known] + 0.5) / person_days[known]))

    def position(latent: np.ndarray, r0: float = 1.0, **values: float) -> np.ndarray:
        standard = np.zeros(len(names))
        for name in set(values) & set(names):
            standard[names.index(name)] = np.clip(standardised(priors[name], values[name]), -3, 3)
        if problem.parameters.is_logarithmic("m"):
            standard[names.index("m")] = np.log(r0) / problem.parameters.spread[names.index("m")]
        brought = np.zeros(0) if problem.imports is None else problem.imports.centre[: problem.import_size]
        rest = np.zeros(problem.density_prior.size + problem.habit_waves.shape[1])
        return np.concatenate([standard, brought, latent, rest])

    reporting, guesses = float(priors["reporting"].quantile(0.5)), {}
    if problem.has_relapses and (least := YEAR * np.exp(log_rate).mean() / _MOST_BITE_EPISODES) > reporting:
        guesses["reporting"] = reporting = min(least, 0.9)  # only the uninfected fall ill, which limits the episodes
    start = np.exp(log_rate[0]) / reporting
    if problem.active.size:
        anchors = log_rate if problem.softness is None else log_rate - (1 - problem.softness) * np.log(_FROM_BITES)
        if problem.saturation is None or not problem.parameters.is_logarithmic("start"):
            guesses["start"] = start  # otherwise its entry is relative to the counts
        return [position(np.where(problem.active, anchors, 0.0), **guesses)]
    if not settings.outbreak:
        return [position(np.zeros(0), r0, start=start) for r0 in (0.5, 1.0, 1.5, 5.0)]
    first_case = edges[np.argmax(np.nan_to_num(series.cases) > 0)] - edges[0]
    attack = min(np.nansum(series.cases) / series.population[0], 0.5)
    return [
        position(np.zeros(0), r0, introduction=first_case - lead, reporting=attack * 1.2)
        for r0 in (2.0, 5.0, 12.0)
        for lead in (15, 60)
    ]


def _delay(settings: Settings) -> float:
    return float(settings.priors["reporting_delay"].quantile(0.5))
