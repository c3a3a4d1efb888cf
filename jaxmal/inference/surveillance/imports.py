"""Imported cases: their own rate through time, fitted to a column of counts or set from a stated share."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.density import harmonics
from jaxmal.inference.surveillance.settings import Settings, has_imports
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, period_edges
from jaxmal.reader.series import CaseSeries

# The prior of the log of the reported imported cases a year: a level, a season, and slow changes between knots.
USUAL_CASES, LEVEL_SD = 30.0, 3.0
SEASON_SD = 0.5
TREND_SD, KNOT_BLOCKS, KNOT_CORRELATION = 0.7, 6, 0.85
_SMOOTHING_NOISE = 0.1


def import_basis(timeline: Timeline, blocks: int) -> np.ndarray:
    """The log rate by block, per standard normal coefficient. More blocks add columns and change none."""
    edges, places = timeline.block_edges(blocks), (np.arange(blocks) + 0.5) / KNOT_BLOCKS
    knots = np.arange(int(places[-1]) + 2)
    gaps = knots[:, None] - knots
    slow = np.tril(KNOT_CORRELATION ** np.abs(gaps)) * np.where(knots, np.sqrt(1 - KNOT_CORRELATION**2), 1.0)
    trend = TREND_SD * np.maximum(1 - np.abs(places[:, None] - knots), 0) @ slow
    return np.column_stack([np.full(blocks, LEVEL_SD), SEASON_SD * harmonics((edges[:-1] + edges[1:]) / 2), trend])


def import_rate(basis: Array, coefficients: Number) -> jax.Array:
    """By block: imported cases a year, as they would be reported with every report in and every suspect tested."""
    return USUAL_CASES * jnp.exp(coefficients @ basis.T)


class Imports(eqx.Module):
    """`centre` holds the coefficients that follow the counts. A column's are estimated, and a stated share's stay."""

    basis: np.ndarray
    centre: np.ndarray
    has_counts: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, series: CaseSeries, settings: Settings, timeline: Timeline, blocks: int, exposure: np.ndarray
    ) -> "Imports | None":
        """`exposure` is the people whose cases can be reported, by period."""
        if not has_imports(settings, series):
            return None
        counts = series.cases * (settings.imported_share or 0.0) if series.imported is None else series.imported
        bitten = period_edges(series) - float(settings.priors["reporting_delay"].quantile(0.5))
        years = timeline.overlap(blocks, bitten) / YEAR * (exposure / series.population[0])[:, None]
        seen, basis = np.isfinite(counts + series.cases) & (exposure > 0), import_basis(timeline, blocks)
        return cls(basis, _smoothed(counts[seen], years[seen], basis), series.imported is not None)

    @property
    def size(self) -> int:
        """How many coefficients are estimated."""
        return len(self.centre) * self.has_counts

    def coefficients(self, estimated: Number) -> Any:
        return estimated if self.has_counts else self.centre

    def added(self, values: Mapping[str, Number], coefficients: Number) -> dict[str, Number]:
        return {**values, "import_rate": import_rate(self.basis, coefficients)}


def _smoothed(counts: np.ndarray, years: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The most probable coefficients by Fisher scoring, at the level that gives the total of the `counts`."""
    coefficients, total = np.zeros(basis.shape[1]), counts.sum() or 0.5

    def expected() -> np.ndarray:
        return years * USUAL_CASES * np.exp(basis @ coefficients)

    for _ in range(40):
        coefficients[0] += np.log(total / expected().sum()) / LEVEL_SD
        mean = expected().sum(axis=1)
        slopes, damping = expected() @ basis / mean[:, None], 1 / (1 + mean * _SMOOTHING_NOISE**2)
        information = (slopes.T * damping * mean) @ slopes + np.eye(len(coefficients))
        step = np.linalg.solve(information, (damping * (counts - mean)) @ slopes - coefficients)
        coefficients += step / max(1.0, np.abs(basis @ step).max())
    coefficients[0] += np.log(total / expected().sum()) / LEVEL_SD
    return coefficients
