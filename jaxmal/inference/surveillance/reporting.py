"""The observation model: how the share of episodes that is reported changes through time.

It follows the testing rate, may step on one date, and has a yearly pattern of its own (reporting seasonality), such
as a backlog that is cleared each quarter. In saved fits the pattern's coefficients are `habits`, of size `habit_sd`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, YEAR, Timeline, day_number, period_edges, reporting_delay
from jaxmal.models.base import Values
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import IMPORTS

_HARMONICS = (3, 4, 5, 6)  # cycles a year; slower ones belong to transmission
_LEAST_TESTING = 1e-3  # a case in a period without tests must not be impossible


def covered_population(series: CaseSeries, further: int = 0) -> np.ndarray:
    """Return the people whose facilities report, by period. In `further` periods all of them do."""
    return np.append(series.population * series.completeness, series.future_population(further) if further else [])


def testing_rate(series: CaseSeries, further: int = 0) -> np.ndarray:
    """Return testing's factor on the share reported, by period. `further` periods have the last year's mean.

    With suspects it is the share of them who were tested, as in WHO's adjustment. With tests alone it follows the
    negative tests per person, which malaria does not drive: their median over a year, against its highest.
    """
    if series.tested is None:
        return np.ones(len(series) + further)
    days = np.diff(period_edges(series))
    year = max(round(YEAR / days.mean()), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if series.suspected is not None:
            rate = series.tested / series.suspected
        else:
            negative = (series.tested - series.cases) / (days * series.population * series.completeness)
            usual = pd.Series(negative).rolling(year // 2 * 2 + 1, min_periods=1, center=True).median()
            rate = (usual / usual.max()).to_numpy()
    if not (known := np.flatnonzero(np.isfinite(rate))).size:
        return np.ones(len(series) + further)
    rate = np.maximum(np.interp(np.arange(len(series)), known, rate[known]), _LEAST_TESTING)
    return np.append(rate, np.full(further, rate[-year:].mean()))


def before_change(settings: Settings, edges: np.ndarray) -> np.ndarray | None:
    """Return the share of each interval between `edges` that lies before the change in reporting, if there is one."""
    if settings.reporting_change is None:
        return None
    return np.clip((day_number(np.array(settings.reporting_change)) - edges[:-1]) / np.diff(edges), 0, 1)


def step_factor(values: Values, before: np.ndarray | None) -> Number:
    """Return the factor on `reporting`, the share after the change. The step is in the odds, so no share passes 1."""
    if before is None:
        return 1.0
    earlier = 1 / (values["reporting"] + (1 - values["reporting"]) * values["reporting_step"])
    return 1 + before * (earlier - 1)


def reporting_seasonality_basis(settings: Settings, edges: np.ndarray) -> Float[np.ndarray, "interval wave"]:
    """Return the Fourier basis of reporting seasonality, averaged between `edges`. It is empty in a fit without any."""
    is_seasonal = "habit_sd" in settings.priors and settings.priors["habit_sd"].support[1] > 0
    cycles = np.array(_HARMONICS if is_seasonal else ()) / YEAR
    angle = np.pi * np.outer(edges[:-1] + edges[1:], cycles)
    return np.hstack([wave(angle) * np.sinc(np.outer(np.diff(edges), cycles)) for wave in (np.cos, np.sin)])


def log_reporting_seasonality(values: Values, waves: np.ndarray, coefficients: Array, amplitude: Number) -> Number:
    """Return the log of reporting seasonality's factor on each expected count, from standard normal `coefficients`.

    It scales with the `amplitude` of the transmission season in each period.
    """
    return values.get("habit_sd", 0.0) * amplitude * (coefficients @ waves.T)


class ReportingModel(eqx.Module):
    """Those factors for one padded series: by period for its counts, and by block for the sampler's anchors."""

    exposure: Float[np.ndarray, " period"]  # people whose cases can be reported
    period_waves: Float[np.ndarray, "period wave"]
    block_waves: Float[np.ndarray, "block wave"]  # their mean over the periods that report each block's episodes
    period_blocks: Int[np.ndarray, " period"]
    periods_before: Float[np.ndarray, " period"] | None  # the share of each that lies before a change in reporting
    blocks_before: Float[np.ndarray, " block"] | None
    is_split: Bool[np.ndarray, " period"] | None  # where imported cases are counted apart; None without such a column

    @classmethod
    def of(cls, series: CaseSeries, settings: Settings, timeline: Timeline, padding: int) -> "ReportingModel":
        edges = period_edges(series, padding)
        blocks = timeline.blocks_until(edges[-1])
        waves = reporting_seasonality_basis(settings, edges)
        is_split = None
        if series.imported is not None:
            is_split = np.pad(np.isfinite(series.imported + series.cases), (0, padding))
        return cls(
            exposure=covered_population(series, padding) * testing_rate(series, padding),
            period_waves=waves,
            block_waves=_block_waves(series, settings, timeline, blocks) if waves.size else np.zeros((blocks, 0)),
            period_blocks=timeline.blocks_holding(edges),
            periods_before=before_change(settings, edges),
            blocks_before=before_change(settings, timeline.block_edges(blocks) + reporting_delay(settings)),
            is_split=is_split,
        )

    def factor(
        self, values: Values, seasonality: Float[Array, " wave"], amplitude: Float[jax.Array, " block"]
    ) -> Float[jax.Array, " period"]:
        """Return one draw's factor on the constant share `reporting`, from its seasonality and its step."""
        seasonal = log_reporting_seasonality(values, self.period_waves, seasonality, amplitude[self.period_blocks])
        return jnp.exp(seasonal) * step_factor(values, self.periods_before)

    def log_episode_rate(
        self,
        values: Values,
        log_reported: Float[jax.Array, " block"],
        seasonality: Float[jax.Array, " wave"],
        amplitude: Float[jax.Array, " block"],
        active: Bool[np.ndarray, " block"],
    ) -> Float[jax.Array, " block"]:
        """Return the log rate of episodes at which the log rate of reported ones is `log_reported`."""
        deseasonalised = (
            log_reported - log_reporting_seasonality(values, self.block_waves, seasonality, amplitude) * active
        )
        return deseasonalised - jnp.log(values["reporting"] * step_factor(values, self.blocks_before))

    def as_counted(self, by_origin: Float[jax.Array, "origin period"]) -> Float[jax.Array, " count"]:
        """Return the totals or, with a column of imports, the local cases of every period and then the imported ones.

        Where that column is blank, the first count holds both.
        """
        if self.is_split is None:
            return by_origin.sum(axis=0)
        return jnp.append(by_origin[:IMPORTS].sum(axis=0) + ~self.is_split * by_origin[IMPORTS], by_origin[IMPORTS])

    def totals(self, expected: Float[Array, "... count"]) -> Float[Array, "... period"]:
        """Add up what `as_counted` kept apart."""
        if self.is_split is None:
            return expected
        periods = len(self.is_split)
        return expected[..., :periods] + expected[..., periods:] * self.is_split


def _block_waves(series: CaseSeries, settings: Settings, timeline: Timeline, blocks: int) -> np.ndarray:
    """Average over periods that outlast the series however it is padded, so that an update's anchors mean the same."""
    delay = reporting_delay(settings)
    edges = period_edges(series, int((BLOCK + delay) / np.diff(period_edges(series)).min()) + 2)
    return timeline.overlap(blocks, edges - delay).T @ reporting_seasonality_basis(settings, edges) / BLOCK
