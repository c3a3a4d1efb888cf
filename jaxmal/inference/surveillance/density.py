"""The prior of log mosquito density: a season whose shape and amplitude drift, a damped trend, and covariates."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.settings import PooledTerms, Settings, coefficient_name
from jaxmal.inference.surveillance.timeline import BLOCK, YEAR, Timeline, interval_means, period_edges
from jaxmal.reader.series import CaseSeries

HARMONIC_SIZES = (1.0, 0.5, 0.25)
DRIFTING_HARMONICS = 2
SLOW_TERMS = 2 + 2 * DRIFTING_HARMONICS  # the trend, the amplitude, and the drift of each wave


def harmonics(days: Float[np.ndarray, " day"]) -> Float[np.ndarray, "day wave"]:
    """Return the season's Fourier basis: the cosine and the sine of each harmonic, times its prior size."""
    angle = 2 * np.pi * days / YEAR
    waves = [size * wave(k * angle) for k, size in enumerate(HARMONIC_SIZES, 1) for wave in (np.cos, np.sin)]
    return np.stack(waves, axis=-1)


def covariate_columns(
    series: CaseSeries, settings: Settings, block_edges: np.ndarray, future: Mapping[str, np.ndarray] | None = None
) -> Float[np.ndarray, "block covariate"]:
    """Return each covariate at each lag, standardised on the series. `future` values continue the series' own."""
    columns = []
    for name, lags in (settings.covariates or {}).items():
        known = series.covariates[name]
        if not np.isfinite(known).all() or np.ptp(known) == 0:
            raise InputError(f"{series.location}: covariate {name!r} must be finite and must vary. Drop it or mend it.")
        edges, values = extended_covariate(series, name, future)
        columns += [(interval_means(edges, values, block_edges - lag) - known.mean()) / known.std() for lag in lags]
    return np.reshape(columns, (len(columns), len(block_edges) - 1)).T


def extended_covariate(
    series: CaseSeries, name: str, future: Mapping[str, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and values of a covariate, with its `future` values after them."""
    further = future[name] if future else np.zeros(0)
    return period_edges(series, len(further)), np.append(series.covariates[name], further)


class DensityPrior(eqx.Module):
    """The part of log density, by block, that is not its level `m` or its monthly anomaly.

    It follows from standard normal `coefficients`: those of the season, then a row of slow innovations for each
    year. More years add rows and change none, so a projection continues a fit by appending fresh draws.
    """

    waves: Float[np.ndarray, "block wave"]
    mean_knot_weights: Float[np.ndarray, " knot"]  # of each yearly knot, over the blocks of the series
    covariates: Float[np.ndarray, "block covariate"]
    shared_season: Float[np.ndarray, " harmonic"]  # these two are zero unless the fit is pooled
    shared_shocks: Float[np.ndarray, " block"]
    covariate_names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        series: CaseSeries,
        settings: Settings,
        timeline: Timeline,
        blocks: int,
        future: Mapping[str, np.ndarray] | None = None,
    ) -> "DensityPrior":
        edges = timeline.block_edges(blocks)
        waves = harmonics((edges[:-1] + edges[1:]) / 2)
        years = (np.arange(blocks) + 0.5) / 12
        knots = np.arange(int(years[-1]) + 2 if settings.transmission == "flexible" else 0)
        knot_weights = np.maximum(1 - np.abs(years[:, None] - knots), 0)
        shared = settings.shared or PooledTerms(places=1)
        return cls(
            waves[:, :0] if settings.transmission == "constant" else waves,
            knot_weights[: timeline.blocks_until(period_edges(series)[-1])].mean(axis=0),
            covariate_columns(series, settings, edges, future),
            np.array(shared.season or np.zeros(waves.shape[1])),
            shared.shocks_over(blocks),
            tuple(coefficient_name(name, lag) for name, lags in (settings.covariates or {}).items() for lag in lags),
        )

    @property
    def knots(self) -> int:
        return len(self.mean_knot_weights)

    @property
    def size(self) -> int:
        return self.waves.shape[1] + self.knots * SLOW_TERMS

    def __call__(self, values: Mapping[str, Number], coefficients: Float[Array, " term"]) -> Float[jax.Array, " block"]:
        return self.with_amplitude(values, coefficients)[0]

    def with_amplitude(
        self, values: Mapping[str, Number], coefficients: Float[Array, " term"]
    ) -> tuple[Float[jax.Array, " block"], Float[jax.Array, " block"]]:
        """Return that part of log density, and the season's amplitude, whose log averages 0 over the series."""
        total = jnp.asarray(self.shared_shocks)
        amplitude = jnp.ones(len(self.waves))
        for column, name in enumerate(self.covariate_names):
            total += values[name] * self.covariates[:, column]
        if not self.size:
            return total, amplitude
        of_season, innovations = jnp.split(coefficients, [self.waves.shape[1]])
        weights = (self.shared_season + values["season_sd"] * of_season)[:, None]
        year = harmonics(BLOCK * np.arange(12)).T
        season = jnp.sum(weights * self.waves.T, axis=0)
        by_month = jnp.sum(weights * year, axis=0)[:, None]  # a whole year of each block's season
        if self.knots:
            knots = _stationary(values["persistence"], innovations.reshape(-1, SLOW_TERMS)).T
            total += self._by_block(values["trend_sd"] * knots[0])
            amplitude = jnp.exp(self._by_block(values["amplitude_sd"] * (knots[1] - self.mean_knot_weights @ knots[1])))
            drift = values["drift_sd"] * knots[2:]
            season = amplitude * season + jnp.sum(self._by_block(drift) * self.waves.T[: len(drift)], axis=0)
            by_month = amplitude * by_month + self._by_block(jnp.sum(drift[:, None] * year[: len(drift), :, None], 0))
        # The season is normalised to a yearly mean of 1. Otherwise a sharper one would also mean more mosquitoes.
        return total + season - jax.nn.logsumexp(by_month, axis=0) + np.log(12), amplitude

    def _by_block(self, knots: Float[Array, "... knot"]) -> Float[Array, "... block"]:
        """Interpolate linearly between yearly knots."""
        later = (np.arange(12) + 0.5) / 12
        by_year = knots[..., :-1, None] * (1 - later) + knots[..., 1:, None] * later
        return by_year.reshape(*knots.shape[:-1], -1)[..., : len(self.waves)]


def _stationary(correlation: Number, innovations: jax.Array) -> jax.Array:
    """Return a stationary AR(1) process of variance 1 down the rows."""
    shocks = innovations * jnp.where(np.arange(len(innovations)) == 0, 1.0, jnp.sqrt(1 - correlation**2))[:, None]
    return jax.lax.scan(lambda last, shock: (correlation * last + shock,) * 2, jnp.zeros(SLOW_TERMS), shocks)[1]


def anomalies_from(values: Mapping[str, Number], shocks: Float[jax.Array, " block"]) -> Float[jax.Array, " block"]:
    """Return the stationary AR(1) anomalies that standard normal `shocks` give."""
    ar, sd = values["anomaly_ar"], values["anomaly_sd"]
    shocks = shocks.at[0].divide(jnp.sqrt(1 - ar**2))
    return jax.lax.scan(lambda previous, shock: (ar * previous + sd * shock,) * 2, jnp.zeros(()), shocks)[1]
