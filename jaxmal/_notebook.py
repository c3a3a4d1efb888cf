"""The tables and figures that results show in a notebook. It is imported only then, since Matplotlib takes a while."""

import html
import io
import itertools
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxmal.reader.calendar import DAY
from jaxmal.reader.series import place_name

if TYPE_CHECKING:
    from jaxmal.reader.series import CaseSeries

_INK, _ORANGE = "#1c2733", "#c8560a"
_COLOURS = ("#1769aa", _ORANGE, "#1b8a5a", "#8e44ad", "#b8960c", "#d1456f")
_RECENT = np.timedelta64(2 * 365, "D")


class NotebookFigure(Figure):
    """Jupyter shows a plain Figure only once pyplot has started, and pyplot would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def html_table(title: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    """All text is escaped, and marked so that Jupyter does not read dollar signs as mathematics."""
    cells = table.to_html(index=False, na_rep="", border=0, float_format=_number)
    after = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(title)}</b></p>{cells}{after}</div>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _middles(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return start + (end - start + DAY).astype("timedelta64[h]") // 2


def _axes(subject: str, series: "CaseSeries | None", ahead: np.ndarray | None = None) -> Axes:
    """With the reported counts: all of them, or the latest if the periods `ahead` are to follow."""
    axes = NotebookFigure(figsize=(9, 4), layout="constrained").add_subplot()
    axes.set_title(f"{place_name(series.location)}: {subject}" if series else subject, loc="left", parse_math=False)
    axes.set_ylabel(f"{series.frequency} reported cases" if series else "reported cases")
    if series is not None:
        since = series.start[0] if ahead is None else series.end[-1] - max(_RECENT, ahead[-1] - ahead[0])
        shown = series.end >= since
        days, size = _middles(series.start, series.end)[shown], np.clip(40 / np.sqrt(shown.sum()), 1.5, 4)
        axes.plot(days, series.cases[shown], "o", color=_INK, markersize=size, label="reported", zorder=3)
    return axes


def _fan(axes: Axes, start: np.ndarray, end: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The median within its intervals. Returns the days at which they are drawn."""
    days, levels = _middles(start, end), np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    if len(days) == 1:  # a lone period has no neighbour to draw a line to
        days, levels = np.append(start, end + DAY), levels.repeat(2, axis=1)
    axes.plot(days, levels[2], color=_COLOURS[0], label="median")
    axes.fill_between(days, levels[1], levels[3], color=_COLOURS[0], alpha=0.32, linewidth=0, label="50% interval")
    axes.fill_between(days, levels[0], levels[4], color=_COLOURS[0], alpha=0.18, linewidth=0, label="90% interval")
    return days


def _finished(axes: Axes) -> Figure:
    locator = AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    axes.yaxis.set_major_formatter("{x:,g}" if axes.get_ylim()[1] < 1e5 else "{x:,.0f}")
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    # The texts are set afterwards, since Matplotlib drops a label that begins with an underscore.
    marks = [*axes.lines, *(band for band in axes.collections if band.get_label() != "_band")]
    legend = axes.legend(marks, ["name"] * len(marks), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, mark in zip(legend.get_texts(), marks, strict=True):
        text.set(text=textwrap.fill(str(mark.get_label()), 24), parse_math=False)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def fit_figure(series: "CaseSeries", draws: np.ndarray, converged: bool) -> Figure:
    axes = _axes("cases and the fit" + ("" if converged else " (not converged)"), series)
    _fan(axes, series.start, series.end, draws)
    return _finished(axes)


def forecast_figure(series: "CaseSeries", draws: np.ndarray, thresholds: np.ndarray) -> Figure:
    start, end = series.future_periods(draws.shape[1])
    axes = _axes("forecast", series, end)
    days = _fan(axes, start, end, draws)
    if np.isfinite(thresholds).any():
        axes.plot(days, np.broadcast_to(thresholds, days.shape), "--", color=_ORANGE, label="epidemic threshold")
    return _finished(axes)


def plans_figure(
    series: "CaseSeries | None", start: np.ndarray, end: np.ndarray, cases: Mapping[str, np.ndarray]
) -> Figure:
    """`cases` has each plan's draws by period, and those of carrying on as now first."""
    axes, days = _axes("expected cases under each plan, with 90% intervals", series, end), _middles(start, end)
    looks = [("--", _INK), *itertools.product(("-", ":", "-."), _COLOURS)]
    for (name, draws), (style, colour) in zip(cases.items(), itertools.cycle(looks)):
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        axes.plot(days, median, style, color=colour, label=name)
        axes.fill_between(days, low, high, color=colour, alpha=0.12, linewidth=0, label="_band")
    return _finished(axes)
