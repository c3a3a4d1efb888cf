"""The rate of imported cases through time, fitted to a column of counts or set from a stated share."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.density import harmonics
from jaxmal.inference.surveillance.settings import Settings, has_imports
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, period_edges, reporting_delay
from jaxmal.reader.series import CaseSeries

# The prior of the log of the reported imported cases a year: a level, a season, and slow changes between knots.
MEDIAN_CASES = 30.0
LEVEL_SD = 3.0
SEASON_SD = 0.5
TREND_SD = 0.7
KNOT_BLOCKS = 6
KNOT_CORRELATION = 0.85
_SMOOTHING_NOISE = 0.1


def import_basis(timeline: Timeline, blocks: int) -> Float[np.ndarray, "block term"]:
    """Return the log rate per standard normal coefficient. More blocks add columns and change none."""
    edges = timeline.block_edges(blocks)
    middles = (np.arange(blocks) + 0.5) / KNOT_BLOCKS
    knots = np.arange(int(middles[-1]) + 2)
    gaps = knots[:, None] - knots
    slow = np.tril(KNOT_CORRELATION ** np.abs(gaps)) * np.where(knots, np.sqrt(1 - KNOT_CORRELATION**2), 1.0)
    trend = TREND_SD * np.maximum(1 - np.abs(middles[:, None] - knots), 0) @ slow
    return np.column_stack([np.full(blocks, LEVEL_SD), SEASON_SD * harmonics((edges[:-1] + edges[1:]) / 2), trend])


def import_rate(basis: Float[Array, "block term"], coefficients: Number) -> Float[jax.Array, "... block"]:
    """Return the imported cases a year, as they would be reported with every report in and every suspect tested."""
    return MEDIAN_CASES * jnp.exp(coefficients @ basis.T)


class Imports(eqx.Module):
    """The import rate of one series. Its coefficients are sampled if it `has_counts`, and else fixed at `centre`."""

    basis: Float[np.ndarray, "block term"]
    centre: Float[np.ndarray, " term"]  # the coefficients that best follow the counts
    has_counts: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, series: CaseSeries, settings: Settings, timeline: Timeline, blocks: int, exposure: np.ndarray
    ) -> "Imports | None":
        """Return None for a fit without imports. `exposure` is the people whose cases can be reported, by period."""
        if not has_imports(settings, series):
            return None
        counts = series.cases * (settings.imported_share or 0.0) if series.imported is None else series.imported
        bitten = period_edges(series) - reporting_delay(settings)
        years = timeline.overlap(blocks, bitten) / YEAR * (exposure / series.population[0])[:, None]
        seen = np.isfinite(counts + series.cases) & (exposure > 0)
        basis = import_basis(timeline, blocks)
        return cls(basis, _posterior_mode(counts[seen], years[seen], basis), series.imported is not None)

    @property
    def size(self) -> int:
        """How many coefficients are estimated."""
        return len(self.centre) * self.has_counts

    def coefficients(self, estimated: Number) -> Any:
        return estimated if self.has_counts else self.centre

    def added(self, values: Mapping[str, Number], coefficients: Number) -> dict[str, Number]:
        """Return `values` with the `import_rate` by block."""
        return {**values, "import_rate": import_rate(self.basis, coefficients)}


def _posterior_mode(counts: np.ndarray, years: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Find the most probable coefficients by Fisher scoring, at the level that gives the total of the `counts`."""
    coefficients = np.zeros(basis.shape[1])
    total = counts.sum() or 0.5

    def expected() -> np.ndarray:
        return years * MEDIAN_CASES * np.exp(basis @ coefficients)

    for _ in range(40):
        coefficients[0] += np.log(total / expected().sum()) / LEVEL_SD
        mean = expected().sum(axis=1)
        jacobian = expected() @ basis / mean[:, None]
        damping = 1 / (1 + mean * _SMOOTHING_NOISE**2)
        information = (jacobian.T * damping * mean) @ jacobian + np.eye(len(coefficients))
        step = np.linalg.solve(information, (damping * (counts - mean)) @ jacobian - coefficients)
        coefficients += step / max(1.0, np.abs(basis @ step).max())
    coefficients[0] += np.log(total / expected().sum()) / LEVEL_SD
    return coefficients
