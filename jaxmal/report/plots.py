"""Elasticities and global indices, as a table and as a figure."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmal.report.charts import BLUE, GREY, INK, ORANGE
from jaxmal.report.terminal import aligned
from jaxmal.sensitivity.summary import Sensitivity
from jaxmal.solving.trajectory import Trajectory

_FEW_TIMES = 40


def plot_trajectory(run: Trajectory, *, title: str = "") -> Figure:
    """A panel for each state, since their sizes differ by orders of magnitude."""
    table = run.to_frame()
    count = len(run.states)
    columns = 2 if count in (2, 4) else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.6 * columns, 2.5 * rows + 0.4), layout="constrained")
    for place, name in enumerate(run.states):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.plot(table["time"], table[name], marker="." if len(table) <= _FEW_TIMES else None, color="#1f5f8b")
        axes.set_title(name, loc="left", parse_math=False)
        axes.set_xlabel("day" if place + columns >= count else "")
        if np.all(table[name] >= 0):
            axes.set_ylim(0, 1.05 * table[name].max() or 1.0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.suptitle(title, parse_math=False)
    return figure


_CURVES = 6
_NOTHING, _NEAR_THRESHOLD = 1e-12, 20
_FEW_TIMES = 40
_WITHIN = {"prior": "the prior", "posterior": "the posterior", "ranges": "the ranges given"}
_INDICES = {"first": "Sobol, first order", "total": "Sobol, total", "derivative": "derivative-based"}


def _ranked(values: dict[str, Any]) -> list[str]:
    return sorted(values, key=lambda name: -round(float(np.nanmean(np.abs(np.nan_to_num(values[name])))), 9))


def _signed(value: float) -> str:
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 3
    return "n/a" if not np.isfinite(value) else "0" if abs(value) < _NOTHING else f"{value:+.{digits}f}"


def sensitivity_text(found: Sensitivity) -> str:
    median, low, high = (found.quantile(level) for level in (0.5, 0.05, 0.95))

    def column(*path: str) -> dict[str, list[str]]:
        parts = [part[path[0]][path[1]] if path[1:] else part[path[0]] for part in (median, low, high)]
        cells = {}
        for name in found.R0:
            middle, least, most = (_signed(part[name]) for part in parts)
            cells[name] = [middle, "" if least == most else f"({least} to {most})"][: 1 + found.has_draws]
        return cells

    shown = list(found.endemic)[: 2 if found.has_draws else 3]
    columns = {"R0": column("R0")} | {f"endemic {name}": column("endemic", name) for name in shown}
    for name, curves in itertools.islice(median["through_time"].items(), not found.has_draws):
        columns[f"{name}, day {found.times[-1]:g}"] = {key: [_signed(curve[-1])] for key, curve in curves.items()}
    rows = [["", *itertools.chain(*([title, ""][: 1 + found.has_draws] for title in columns))]]
    rows += [[name, *itertools.chain(*(cells[name] for cells in columns.values()))] for name in _ranked(median["R0"])]
    idle = [row[0] for row in rows[1:] if set(row[1:]) <= {"0", ""}]
    rows = [row for row in rows if row[0] not in idle]
    lines = ["Elasticities: the per cent change in each result for one per cent more of a parameter."]
    lines += ["Posterior medians and 90% intervals, at the time-averaged coefficients."] * found.has_draws
    lines += ["", *aligned(rows, numeric=tuple(range(1, len(rows[0]), 1 + found.has_draws)))]
    lines += ["", f"No effect on these: {', '.join(idle)}."] * bool(idle)
    if found.endemic and max(map(abs, next(iter(median["endemic"].values())).values())) > _NEAR_THRESHOLD:
        lines += ["", "The endemic state is close to a threshold, so its elasticities hold for tiny changes only."]
    if not found.endemic:
        lines += ["", "There is no steady endemic state."]
    if found.over:
        order = sorted(found.indices, key=lambda name: -found.indices[name]["first"])
        rows = [[name, *(f"{found.indices[name][kind]:z.3f}" for kind in _INDICES)] for name in order]
        lines += ["", f"Global indices of log R0 over {_WITHIN[found.over]}, as shares of its variance.", ""]
        lines += aligned([["", *_INDICES.values()], *rows], numeric=(1, 2, 3))
    if found.over == "posterior":
        lines += ["", "Density follows the other parameters as the counts require, and m is what they leave of it."]
    return "\n".join(lines)


def _bars(axes: Axes, title: str, quantiles: list[dict[str, Any]], has_draws: bool) -> None:
    names = [name for name in _ranked(quantiles[0]) if abs(quantiles[0][name]) > _NOTHING] or list(quantiles[0])
    median, low, high = (np.array([part[name] for name in names]) for part in quantiles)
    axes.barh(names, median, color=[BLUE if value > 0 else ORANGE for value in median], alpha=0.75)
    if has_draws:
        axes.hlines(names, low, high, color=INK, linewidth=1.2)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.invert_yaxis()
    axes.set_title(title, loc="left")
    axes.set_xlabel("elasticity" + ": median and 90% interval" * has_draws)


def _curves(axes: Axes, name: str, found: Sensitivity, quantiles: list[dict[str, Any]]) -> None:
    median, low, high = (part["through_time"][name] for part in quantiles)
    alike: dict[str, list[str]] = {}  # parameters that act only as a product share one curve
    for parameter in _ranked(median):
        same = (first for first in alike if np.allclose(median[first], median[parameter], atol=1e-9, equal_nan=True))
        alike.setdefault(next(same, parameter), []).append(parameter)
    for first, parameters in itertools.islice(alike.items(), _CURVES):
        marker = "." if len(found.times) <= _FEW_TIMES else None
        (line,) = axes.plot(found.times, median[first], marker=marker, label=", ".join(parameters))
        axes.fill_between(found.times, low[first], high[first], color=line.get_color(), alpha=0.13, linewidth=0)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.set_title(
        f"{name.capitalize() if name == 'cases' else name} through time: the largest elasticities", loc="left"
    )
    axes.set_xlabel("" if found.has_draws else "day")
    axes.set_ylabel("elasticity")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _indices(panels: list[Axes], found: Sensitivity) -> None:
    names = sorted(found.indices, key=lambda name: -found.indices[name]["first"])
    places = np.arange(len(names))
    for kind, shift, colour in (("first", -0.2, BLUE), ("total", 0.2, GREY)):
        values, errors = ([found.indices[name][key] for name in names] for key in (kind, f"{kind}_error"))
        panels[0].barh(places + shift, values, 0.4, xerr=errors, color=colour, label=_INDICES[kind])
    panels[0].legend(frameon=False, loc="lower right")
    panels[1].barh(places, [found.indices[name]["derivative"] for name in names], color=BLUE)
    for axes, kind in zip(panels, ("Sobol", "Derivative-based"), strict=True):
        axes.set_yticks(places, names)
        axes.invert_yaxis()
        axes.set_title(f"{kind} indices of log R0", loc="left")
        axes.set_xlabel(f"relative to its variance over {_WITHIN[str(found.over)]}")


def plot_sensitivity(found: Sensitivity) -> Figure:
    """Bars for R0 and the endemic state, curves through time, and the global indices, as far as each is present."""
    quantiles = [found.quantile(level) for level in (0.5, 0.05, 0.95)]
    heights = [1.2 + 0.22 * len(found.R0)] + [3.2] * bool(found.through_time)
    heights += [1.4 + 0.3 * len(found.indices)] * bool(found.over)
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    rows = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    top = next(rows).subplots(1, 1 + bool(found.endemic), squeeze=False)[0]
    _bars(top[0], "R0", [part["R0"] for part in quantiles], found.has_draws)
    if found.endemic:
        name = next(iter(found.endemic))
        _bars(top[1], f"Endemic {name}", [part["endemic"][name] for part in quantiles], found.has_draws)
    if found.through_time:
        _curves(next(rows).subplots(), next(iter(found.through_time)), found, quantiles)
    if found.over:
        _indices(list(next(rows).subplots(1, 2)), found)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.set_axisbelow(True)
    return figure
