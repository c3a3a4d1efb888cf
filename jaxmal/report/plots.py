"""Matplotlib figures of a trajectory and of a sensitivity analysis."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmal._charting import BLUE, GREY, INK, ORANGE, PLAN_COLOURS
from jaxmal.report.terminal import INDEX_NAMES, INPUT_SOURCES, NEGLIGIBLE, ranked_by_size
from jaxmal.sensitivity.summary import Sensitivity
from jaxmal.solving.trajectory import Trajectory

_MAX_MARKERS = 40  # a curve with more points has no markers
_MAX_CURVES = 6


def plot_trajectory(run: Trajectory, *, title: str = "") -> Figure:
    """Plot each state in a panel of its own, since their sizes differ by orders of magnitude. An element is a line."""
    marker = "." if len(run.times) <= _MAX_MARKERS else None
    count = len(run.states)
    columns = 2 if count in (2, 4) else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.6 * columns, 2.5 * rows + 0.4), layout="constrained")
    explained: list[str] = []
    for index, name in enumerate(run.states):
        axes = figure.add_subplot(rows, columns, index + 1)
        values = np.reshape(run[name], (len(run.times), -1))
        axes.set_prop_cycle(color=PLAN_COLOURS)
        lines = axes.plot(run.times, values, marker=marker)
        labels = [element.removeprefix(name)[1:-1] for element in run.layout.parts([name]).elements]
        if 1 < len(labels) <= len(PLAN_COLOURS) and labels != explained:
            explained = labels
            for text in axes.legend(lines, labels, frameon=False).get_texts():
                text.set_parse_math(False)
        axes.set_title(name, loc="left", parse_math=False)
        axes.set_xlabel("day" if index + columns >= count else "")
        if np.all(values >= 0):
            axes.set_ylim(0, 1.05 * values.max() or 1.0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.suptitle(title, parse_math=False)
    return figure


def _plot_elasticities(axes: Axes, title: str, quantiles: list[dict[str, Any]], has_draws: bool) -> None:
    names = [name for name in ranked_by_size(quantiles[0]) if abs(quantiles[0][name]) > NEGLIGIBLE] or list(
        quantiles[0]
    )
    median, low, high = (np.array([part[name] for name in names]) for part in quantiles)
    axes.barh(names, median, color=[BLUE if value > 0 else ORANGE for value in median], alpha=0.75)
    if has_draws:
        axes.hlines(names, low, high, color=INK, linewidth=1.2)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.invert_yaxis()
    axes.set_title(title, loc="left")
    axes.set_xlabel("elasticity: median and 90% interval" if has_draws else "elasticity")


def _plot_through_time(axes: Axes, name: str, found: Sensitivity, quantiles: list[dict[str, Any]]) -> None:
    median, low, high = (part["through_time"][name] for part in quantiles)
    alike: dict[str, list[str]] = {}  # parameters that act only as a product share one curve
    for parameter in ranked_by_size(median):
        same = (first for first in alike if np.allclose(median[first], median[parameter], atol=1e-9, equal_nan=True))
        alike.setdefault(next(same, parameter), []).append(parameter)
    for first, parameters in itertools.islice(alike.items(), _MAX_CURVES):
        marker = "." if len(found.times) <= _MAX_MARKERS else None
        (line,) = axes.plot(found.times, median[first], marker=marker, label=", ".join(parameters))
        axes.fill_between(found.times, low[first], high[first], color=line.get_color(), alpha=0.13, linewidth=0)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.set_title(
        f"{name.capitalize() if name == 'cases' else name} through time: the largest elasticities", loc="left"
    )
    axes.set_xlabel("" if found.has_draws else "day")
    axes.set_ylabel("elasticity")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _plot_indices(panels: list[Axes], found: Sensitivity) -> None:
    names = sorted(found.indices, key=lambda name: -found.indices[name]["first"])
    positions = np.arange(len(names))
    for kind, shift, colour in (("first", -0.2, BLUE), ("total", 0.2, GREY)):
        values, errors = ([found.indices[name][key] for name in names] for key in (kind, f"{kind}_error"))
        panels[0].barh(positions + shift, values, 0.4, xerr=errors, color=colour, label=INDEX_NAMES[kind])
    panels[0].legend(frameon=False, loc="lower right")
    panels[1].barh(positions, [found.indices[name]["derivative"] for name in names], color=BLUE)
    for axes, kind in zip(panels, ("Sobol", "Derivative-based"), strict=True):
        axes.set_yticks(positions, names)
        axes.invert_yaxis()
        axes.set_title(f"{kind} indices of log R0", loc="left")
        axes.set_xlabel(f"relative to its variance over {INPUT_SOURCES[str(found.over)]}")


def plot_sensitivity(found: Sensitivity) -> Figure:
    """Plot the elasticities of R0, the endemic state and the run, and the global indices, where each is present."""
    quantiles = [found.quantile(level) for level in (0.5, 0.05, 0.95)]
    heights = [1.2 + 0.22 * len(found.R0)]
    if found.through_time:
        heights.append(3.2)
    if found.over:
        heights.append(1.4 + 0.3 * len(found.indices))
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    rows = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    top = next(rows).subplots(1, 2 if found.endemic else 1, squeeze=False)[0]
    _plot_elasticities(top[0], "R0", [part["R0"] for part in quantiles], found.has_draws)
    if found.endemic:
        name = next(iter(found.endemic))
        _plot_elasticities(top[1], f"Endemic {name}", [part["endemic"][name] for part in quantiles], found.has_draws)
    if found.through_time:
        _plot_through_time(next(rows).subplots(), next(iter(found.through_time)), found, quantiles)
    if found.over:
        _plot_indices(list(next(rows).subplots(1, 2)), found)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.set_axisbelow(True)
    return figure
