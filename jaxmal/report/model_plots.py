"""Plots of a model's runs."""

import math

import numpy as np
from matplotlib.figure import Figure

from jaxmal.solving import Trajectory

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
