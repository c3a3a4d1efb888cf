"""`Projection`: the fitted model run past the end of the data for each posterior draw, giving expected future cases."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._batching import Chunking, map_draws
from jaxmal._errors import InputError
from jaxmal._types import Array
from jaxmal.forecasting.copula import common_rng, correlated_noise
from jaxmal.inference.results.result import Fit, settings_of, stored_draws
from jaxmal.inference.surveillance.continuation import LONGEST_OUTLOOK_YEARS
from jaxmal.inference.surveillance.density import SLOW_TERMS, DensityPrior
from jaxmal.inference.surveillance.dynamics import Dynamics, ModelDraw, PlaceInputs
from jaxmal.inference.surveillance.fitted import FittedModel, StoredDraws
from jaxmal.inference.surveillance.reporting import ReportingModel, covered_population, testing_rate
from jaxmal.inference.surveillance.settings import covariates_named
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, interval_means, month_number, period_edges
from jaxmal.posterior.problem import MIN_EXPECTED
from jaxmal.reader.series import CaseSeries

T = TypeVar("T")

WEATHER_YEARS = 10  # future covariates repeat one of this many past years
_CHUNKING = Chunking(25, 4)


class Draw(NamedTuple):
    values: dict[str, np.ndarray]
    log_density: Any  # by block
    weather: np.ndarray  # which of the futures of the covariates it meets
    reporting_factor: np.ndarray  # the factor on reporting, by period


class Projection(eqx.Module):
    """The fitted periods and those after them. Every leaf of `draws` has a row per draw."""

    model: FittedModel
    weathers: PlaceInputs  # every leaf has a row per future of the covariates
    exposure: np.ndarray  # by period: the people whose facilities report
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
        model = FittedModel.of_series(series, settings, periods)
        blocks = model.blocks
        futures = _futures(series, covariates_named(settings), edges[len(series) :], future or {})
        weathers = _stacked([PlaceInputs.of(series, settings, timeline, blocks, one) for one in futures])
        priors = [DensityPrior.of(series, settings, timeline, blocks, one) for one in futures]

        stored = stored_draws(fit, count)
        values = stored.values
        fitted = stored.log_density.shape[1]
        coefficients = rng.standard_normal((count, priors[0].size))
        if knots := priors[0].knots:
            slow = slice(-knots * SLOW_TERMS, None)
            first_term = round(month_number(series.start[0]) / 12) * SLOW_TERMS
            coefficients[:, slow] = correlated_noise(
                rng, coefficients[:, slow], "slow", itertools.count(int(first_term))
            )
        coefficients[:, : stored.coefficients.shape[1]] = stored.coefficients
        weather = common_rng(rng, "weather").integers(len(futures), size=count)
        given = stored._replace(coefficients=coefficients), weather
        log_density, reporting_factor = map_draws(
            _pattern, _stacked(priors), model.reporting, draws=given, chunking=_CHUNKING
        )
        log_density[:, :fitted] = stored.log_density
        if settings.transmission == "flexible":
            anomaly = stored.anomaly[:, -1]
            for block in range(fitted, blocks):
                size = np.hypot(values["anomaly_sd"], settings.shared.unknown_shock(block) if settings.shared else 0.0)
                shock = correlated_noise(
                    rng, rng.standard_normal((count, 1)), "month", [month_number(series.start[0]) + block]
                )
                anomaly = values["anomaly_ar"] * anomaly + size * shock[:, 0]
                log_density[:, block] += anomaly
        values = stored.with_imports(timeline, blocks, rng.standard_normal).values
        draws = Draw(values, log_density, weather, reporting_factor * testing_rate(series, periods))
        projection = cls(model, weathers, covered_population(series, periods), draws)
        if "response" not in values:
            return projection
        responded = _responded(projection, np.arange(blocks) >= fitted)
        return dataclasses.replace(projection, draws=draws._replace(log_density=responded))

    @property
    def dynamics(self) -> Dynamics:
        return self.model.dynamics

    @property
    def edges(self) -> np.ndarray:
        return self.model.edges

    def map(self, function: Callable[..., T], *shared: Any, chunking: Chunking = _CHUNKING) -> T:
        """Return `function(projection, *shared, draw)`, with a row for each draw."""
        common = dataclasses.replace(self, draws=Draw({}, *np.zeros((3, 0))))  # so that any number share a program
        return map_draws(function, common, *shared, draws=self.draws, chunking=chunking)

    def setting(self, draw: Draw) -> PlaceInputs:
        return _row(self.weathers, draw.weather)

    def at_draw(self, draw: Draw) -> ModelDraw:
        return ModelDraw.of(self.dynamics, self.setting(draw), draw.values)

    def expected(self, draw: Draw) -> jax.Array:
        """Return one draw's cases by period, from the first fitted one on. NaN where a latency outruns its history."""
        model = self.at_draw(draw)
        per_person = model.reported(model.run(draw.log_density), self.edges)[0].sum(axis=0)
        return jnp.where(model.is_valid, self.exposure * draw.reporting_factor * per_person + MIN_EXPECTED, jnp.nan)


def expected_cases(projection: Projection) -> np.ndarray:
    """Return `Projection.expected`, with a row per draw."""
    return np.asarray(projection.map(Projection.expected))


def _responded(projection: Projection, is_future: np.ndarray) -> np.ndarray:
    return np.asarray(projection.map(_with_response, is_future))


def _with_response(projection: Projection, is_future: np.ndarray, draw: Draw) -> jax.Array:
    return projection.at_draw(draw).with_response(draw.log_density, is_future)


def _pattern(priors: DensityPrior, reporting: ReportingModel, given: tuple[StoredDraws, jax.Array]) -> tuple[Any, Any]:
    """Return one draw's log density before the anomalies by block, and its factor on reporting by period."""
    draw, weather = given
    pattern, amplitude = _row(priors, weather).with_amplitude(draw.values, draw.coefficients)
    return jnp.log(draw.values["m"]) + pattern, reporting.factor(draw.values, draw.habits, amplitude)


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
