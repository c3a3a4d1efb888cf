"""A fit's draws carried past the end of its data, by the model that was fitted."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._errors import InputError
from jaxmal._types import Array
from jaxmal.forecasting.copula import common_rng, correlated_noise
from jaxmal.inference.results.result import Fit, parameter_draws, settings_of
from jaxmal.inference.surveillance.density import SLOW_TERMS, DensityPrior
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs, with_response
from jaxmal.inference.surveillance.imports import import_basis, import_rate
from jaxmal.inference.surveillance.reporting import (
    before_change,
    log_reporting_seasonality,
    reporting_seasonality_basis,
    step_factor,
    testing_rate,
)
from jaxmal.inference.surveillance.settings import covariates_named, has_imports
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, interval_means, month_number, period_edges
from jaxmal.models.base import Values
from jaxmal.posterior.problem import MIN_EXPECTED
from jaxmal.reader.series import CaseSeries

T = TypeVar("T")

LONGEST_OUTLOOK_YEARS = 30
WEATHER_YEARS = 10  # future covariates repeat one of this many past years


class Draw(NamedTuple):
    values: dict[str, np.ndarray]
    log_density: Any  # by block
    weather: np.ndarray  # which of the futures of the covariates it meets
    habit: np.ndarray  # the factor on reporting, by period


class Projection(eqx.Module):
    """The fitted periods and those after them. Every leaf of `draws` has a row per draw."""

    dynamics: Dynamics
    weathers: PlaceInputs  # every leaf has a row per future of the covariates
    edges: np.ndarray  # of the periods, in steps
    exposure: np.ndarray
    draws: Draw

    @classmethod
    def of(
        cls,
        fit: Fit,
        periods: int,
        count: int,
        rng: np.random.Generator,
        future: Mapping[str, np.ndarray] | None = None,
    ) -> "Projection":
        """`count` draws over `periods` further periods, with fresh anomalies. Call it in double precision.

        `future` holds a value for each further period of any covariates that are known ahead. With a `JointRng`,
        the anomalies, slow changes and weather are partly those that the country's other places meet.
        """
        series, settings = fit.series, settings_of(fit, "Looking ahead")
        timeline, edges = Timeline.of(series, settings), period_edges(series, periods)
        if edges[-1] - edges[len(series)] > LONGEST_OUTLOOK_YEARS * YEAR + 1:
            raise InputError(f"A fit can be carried {LONGEST_OUTLOOK_YEARS} years ahead at most. Ask for less.")
        blocks = timeline.blocks_until(edges[-1])
        futures = _futures(series, covariates_named(settings), edges[len(series) :], future or {})
        weathers = _stacked([PlaceInputs.of(series, settings, timeline, blocks, one) for one in futures])
        priors = [DensityPrior.of(series, settings, timeline, blocks, one) for one in futures]

        fitted = np.log(fit.draws("density"))
        rows = np.arange(count) * len(fitted) // count
        values = {name: column[rows] for name, column in parameter_draws(fit).items()}
        coefficients = rng.standard_normal((count, priors[0].size))
        if knots := priors[0].knots:
            slow = slice(-knots * SLOW_TERMS, None)
            first_term = round(month_number(series.start[0]) / 12) * SLOW_TERMS
            coefficients[:, slow] = correlated_noise(
                rng, coefficients[:, slow], "slow", itertools.count(int(first_term))
            )
        if priors[0].size:
            known = fit.draws("coefficients")[rows]
            coefficients[:, : known.shape[1]] = known
        weather = common_rng(rng, "weather").integers(len(futures), size=count)
        log_density, amplitude = map(np.array, _density_and_amplitude(_stacked(priors), values, coefficients, weather))
        log_density[:, : fitted.shape[1]] = fitted[rows]
        if settings.transmission == "flexible":
            anomaly = fit.draws("anomaly")[rows, -1]
            for block in range(fitted.shape[1], blocks):
                size = np.hypot(values["anomaly_sd"], settings.shared.unknown_shock(block) if settings.shared else 0.0)
                shock = correlated_noise(
                    rng, rng.standard_normal((count, 1)), "month", [month_number(series.start[0]) + block]
                )
                anomaly = values["anomaly_ar"] * anomaly + size * shock[:, 0]
                log_density[:, block] += anomaly
        exposure = np.append(series.population * series.completeness, series.future_population(periods))
        waves = reporting_seasonality_basis(settings, edges)
        habits = fit.draws("habits")[rows] if waves.size else np.zeros((count, 0))
        columns = {name: column[:, None] for name, column in values.items()}
        habit = np.exp(log_reporting_seasonality(columns, waves, habits, amplitude[:, timeline.blocks_holding(edges)]))
        habit *= testing_rate(series, periods) * step_factor(columns, before_change(settings, edges))
        if has_imports(settings, series):
            basis, known = import_basis(timeline, blocks), fit.draws("import_coefficients")[rows]
            fresh = rng.standard_normal((count, basis.shape[1] - known.shape[1]))
            values["import_rate"] = np.asarray(import_rate(basis, np.hstack([known, fresh])))
        draws = Draw(values, log_density, weather, habit)
        projection = cls(Dynamics.of(settings, timeline), weathers, timeline.in_steps(edges), exposure, draws)
        if "response" not in values:
            return projection
        responded = np.asarray(_responded(projection, np.arange(blocks) >= fitted.shape[1]))
        return eqx.tree_at(lambda tree: tree.draws.log_density, projection, responded)

    def setting(self, draw: Draw) -> PlaceInputs:
        return _row(self.weathers, draw.weather)


@jit
def expected_cases(projection: Projection) -> jax.Array:
    """By draw and period, from the first fitted period on. NaN where a latency outruns its history."""
    dynamics = projection.dynamics

    def one(draw: Draw) -> jax.Array:
        kinetics, first, inputs, fits = projection.setting(draw).prepare(dynamics, draw.values)
        run = dynamics.run(kinetics, first, draw.log_density, inputs)
        episodes = dynamics.episodes(kinetics, first, run)
        per_person = dynamics.reported(draw.values, episodes, projection.edges)[0]
        return jnp.where(fits, projection.exposure * draw.habit * per_person + MIN_EXPECTED, jnp.nan)

    return jax.lax.map(one, projection.draws)


@jit
def _responded(projection: Projection, is_future: np.ndarray) -> jax.Array:
    def one(draw: Draw) -> jax.Array:
        kinetics, first, inputs, _ = projection.setting(draw).prepare(projection.dynamics, draw.values)
        return with_response(
            projection.dynamics, draw.values["response"], kinetics, first, inputs, draw.log_density, is_future
        )

    return jax.lax.map(one, projection.draws)


@jit
def _density_and_amplitude(
    priors: DensityPrior, values: Values, coefficients: jax.Array, weather: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """By draw and block: log density before the anomalies, and the season's amplitude."""

    def one(values: Values, coefficients: jax.Array, weather: jax.Array) -> tuple[jax.Array, jax.Array]:
        prior = _row(priors, weather)
        pattern, amplitude = prior.with_amplitude(values, coefficients)
        return jnp.log(values["m"]) + pattern, amplitude

    return jax.lax.map(lambda given: one(*given), (values, coefficients, weather))


def _futures(
    series: CaseSeries, names: list[str], edges: np.ndarray, given: Mapping[str, np.ndarray]
) -> list[dict[str, np.ndarray]]:
    """Covariates between `edges`: as `given`, or else as they went from the same date in each recent year."""
    if set(names) <= set(given):
        return [{name: given[name] for name in names}]
    own = period_edges(series)
    recorded_years = max(int((own[-1] - own[0]) / YEAR + 0.01), 1)
    ahead = ((edges[:-1] + edges[1:]) / 2 - edges[0]) // YEAR
    futures = []
    for choice in range(WEATHER_YEARS):
        shifts = YEAR * (ahead + 1 + (choice - ahead) % min(recorded_years, WEATHER_YEARS))
        futures.append({name: given.get(name, _shifted(own, series.covariates[name], edges, shifts)) for name in names})
    return futures


def _shifted(own: np.ndarray, values: np.ndarray, edges: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The means between `edges`, each interval moved back by its own number of days."""
    means = np.empty(len(shifts))
    for shift in np.unique(shifts):
        means[shifts == shift] = interval_means(own, values, edges - shift)[shifts == shift]
    return means


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _row(tree: T, index: Array) -> T:
    return jax.tree.map(lambda rows: jnp.asarray(rows)[index], tree)
