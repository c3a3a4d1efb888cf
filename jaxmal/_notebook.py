"""The HTML tables and Matplotlib figures that fits, forecasts and scenarios show in a notebook.

The results import this module only when they are displayed, since Matplotlib is slow to import.
"""

import html
import itertools
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxmal._charting import BLUE, FAN_LEVELS, INK, OPACITY_50, OPACITY_90, ORANGE, PLAN_COLOURS, RECENT_PAST, middles
from jaxmal._figure import NotebookFigure
from jaxmal.reader.series import DAY, CaseSeries, place_name

_INTERVAL = ["median", "q05", "q95"]


def html_table(title: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    """Return a titled table as HTML, escaped and marked so that Jupyter does not read dollar signs as mathematics."""
    cells = table.to_html(index=False, na_rep="", border=0, float_format=_number)
    after = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(title)}</b></p>{cells}{after}</div>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _axes_with_counts(subject: str, series: CaseSeries | None, ahead: np.ndarray | None = None) -> Axes:
    """Return new axes that show the reported counts: all of them, or the latest if the periods `ahead` follow."""
    axes = NotebookFigure(figsize=(9, 4), layout="constrained").add_subplot()
    axes.set_title(f"{place_name(series.location)}: {subject}" if series else subject, loc="left", parse_math=False)
    axes.set_ylabel(f"{series.frequency} reported cases" if series else "reported cases")
    if series is not None:
        since = series.start[0] if ahead is None else series.end[-1] - max(RECENT_PAST, ahead[-1] - ahead[0])
        shown = series.end >= since
        days = middles(series.start, series.end)[shown]
        size = np.clip(40 / np.sqrt(shown.sum()), 1.5, 4)
        axes.plot(days, series.cases[shown], "o", color=INK, markersize=size, label="reported", zorder=3)
    return axes


def _fan(axes: Axes, start: np.ndarray, end: np.ndarray, draws: Float[np.ndarray, "draw period"]) -> np.ndarray:
    """Draw the median within its 50% and 90% intervals, and return the dates at which they are drawn."""
    days = middles(start, end)
    quantiles = np.quantile(draws, FAN_LEVELS, axis=0)
    if len(days) == 1:  # a lone period has no neighbour to draw a line to
        days = np.append(start, end + DAY)
        quantiles = quantiles.repeat(2, axis=1)
    axes.plot(days, quantiles[2], color=BLUE, label="median")
    axes.fill_between(days, quantiles[1], quantiles[3], color=BLUE, alpha=OPACITY_50, linewidth=0, label="50% interval")
    axes.fill_between(days, quantiles[0], quantiles[4], color=BLUE, alpha=OPACITY_90, linewidth=0, label="90% interval")
    return days


def _finish_axes(axes: Axes) -> None:
    locator = AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    axes.yaxis.set_major_formatter("{x:,g}" if axes.get_ylim()[1] < 1e5 else "{x:,.0f}")
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)


def _finish_figure(axes: Axes) -> Figure:
    _finish_axes(axes)
    # The texts are set afterwards, since Matplotlib drops a label that begins with an underscore.
    marks = [*axes.lines, *(band for band in axes.collections if band.get_label() != "_band")]
    legend = axes.legend(marks, ["name"] * len(marks), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, mark in zip(legend.get_texts(), marks, strict=True):
        text.set(text=textwrap.fill(str(mark.get_label()), 24), parse_math=False)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def fit_figure(series: CaseSeries, draws: Float[np.ndarray, "draw period"], converged: bool) -> Figure:
    axes = _axes_with_counts("cases and the fit" + ("" if converged else " (not converged)"), series)
    _fan(axes, series.start, series.end, draws)
    return _finish_figure(axes)


def forecast_figure(series: CaseSeries, draws: Float[np.ndarray, "draw period"], thresholds: np.ndarray) -> Figure:
    start, end = series.future_periods(draws.shape[1])
    axes = _axes_with_counts("forecast", series, end)
    days = _fan(axes, start, end, draws)
    if np.isfinite(thresholds).any():
        axes.plot(days, np.broadcast_to(thresholds, days.shape), "--", color=ORANGE, label="epidemic threshold")
    return _finish_figure(axes)


def plans_figure(
    series: CaseSeries | None, start: np.ndarray, end: np.ndarray, cases: Mapping[str, np.ndarray]
) -> Figure:
    """Plot each plan's expected cases. `cases` holds draws by period for each plan, the status quo first."""
    axes = _axes_with_counts("expected cases under each plan, with 90% intervals", series, end)
    days = middles(start, end)
    styles = [("--", INK), *itertools.product(("-", ":", "-."), PLAN_COLOURS)]
    for (name, draws), (style, colour) in zip(cases.items(), itertools.cycle(styles)):
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        axes.plot(days, median, style, color=colour, label=name)
        axes.fill_between(days, low, high, color=colour, alpha=0.12, linewidth=0, label="_band")
    return _finish_figure(axes)


def panels_figure(fitted: pd.DataFrame, ahead: pd.DataFrame | None = None) -> Figure:
    """Plot each series and label of a joint fit's table, and of its forecast's."""
    panels = fitted.groupby(["series", "label"], sort=False)
    across = int(np.ceil(np.sqrt(len(panels) / 2)))
    down = int(np.ceil(len(panels) / across))
    figure = NotebookFigure(figsize=(4 + 3 * across, 1.5 + 2 * down), layout="constrained")
    for at, ((series, label), rows) in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, at, sharex=next(iter(figure.axes), None))
        axes.set_title(f"{series}: {label}" if label else series, loc="left", parse_math=False)
        is_share = rows["tested"].notna().any()
        shown = rows.assign(**{name: rows[name] / rows["tested"].fillna(1) for name in ("cases", *_INTERVAL)})
        _interval(axes, shown, "fit", BLUE, is_joined=not is_share)
        if ahead is not None:
            _interval(axes, ahead[(ahead["series"] == series) & (ahead["label"] == label)], "forecast", ORANGE)
        axes.plot(_middles(rows), shown["cases"], "o", color=INK, markersize=2.5, label="observed")
        axes.set_ylabel("share positive" if is_share else "reported cases")
        _finish_axes(axes)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _middles(rows: pd.DataFrame) -> pd.Series:
    return rows["start"] + (rows["end"] - rows["start"]) / 2


def _interval(axes: Axes, rows: pd.DataFrame, name: str, colour: str, is_joined: bool = True) -> None:
    """Draw medians and intervals as a band, or as bars where nothing is known of the dates between them."""
    band = rows.groupby(_middles(rows))[_INTERVAL].median()  # samples of one date differ in size
    is_joined = is_joined and len(band) > 1
    axes.plot(band["median"], "-" if is_joined else "_", color=colour, label=f"{name}, with 90% interval")
    if is_joined:
        axes.fill_between(band.index, band["q05"], band["q95"], color=colour, alpha=OPACITY_90)
    else:
        axes.vlines(band.index, band["q05"], band["q95"], color=colour, alpha=OPACITY_90, linewidth=7)
