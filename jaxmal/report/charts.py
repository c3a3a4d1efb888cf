"""Responsive SVG charts for the HTML reports.

The data are an SVG that stretches to the page's width, and the labels are HTML text. So they stay legible on a phone,
show any script, and need no plotting library, which would take longer to import than the page takes to write.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from markupsafe import Markup
from numpy.typing import ArrayLike

from jaxmal._charting import BLUE, INK
from jaxmal.report.markup import render

Ticks = dict[float, str]  # labels by position
_Style = dict[str, str | float]

_MAX_DATE_TICKS = 10
_DATE_STEPS = (
    *(("D", step, "%d %b") for step in (2, 7, 14)),
    *(("M", step, "%b %Y") for step in (1, 2, 3, 6)),
    *(("Y", step, "%Y") for step in (1, 2, 5, 10, 20)),
)
_WIDTH, _HEIGHT = 4000, 1000  # fine enough for whole numbers as coordinates
_MARGIN = 0.05


def _label(value: float, unit: str) -> str:
    value = float(f"{value * (100 if unit == '%' else 1):.10g}") + 0.0
    if 0 < abs(value) < 1e-4 or abs(value) >= 1e9:
        return np.format_float_scientific(value, trim="-", exp_digits=1) + unit
    return f"{value:,.10g}{unit}"


def linear_ticks(low: float, high: float, most: int = 5, unit: str = "") -> Ticks:
    """Return ticks at the smallest round step that gives at most `most` intervals, but at least two ticks."""
    least = (high - low) / most
    steps = 10.0 ** math.floor(math.log10(least)) * np.array([10, 5, 2, 1, 0.5, 0.2])
    for step in steps[np.sum(steps >= least * (1 - 1e-9)) - 1 :]:
        values = step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(values) > 1:
            break
    return {value: _label(value, unit) for value in values.tolist()}


def log_ticks(low: float, high: float, most: int = 6, unit: str = "") -> Ticks:
    """Return ticks for a log axis. The limits and the positions are logarithms to base 10."""
    if high - low < 0.6:
        return {math.log10(at): text for at, text in linear_ticks(10**low, 10**high, most - 1, unit).items()}
    for multiples, stride in (((1, 2, 5), 1), ((1, 3), 1), ((1,), 1), ((1,), math.ceil((high - low + 1) / most))):
        powers = [power for power in range(math.floor(low), math.ceil(high) + 1) if power % stride == 0]
        values = [multiple * 10.0**power for power in powers for multiple in multiples]
        ticks = {math.log10(value): _label(value, unit) for value in values if low <= math.log10(value) <= high}
        if len(ticks) <= most:
            break
    return ticks


def date_ticks(low: float, high: float) -> Ticks:
    """Return ticks for a date axis. The limits and the positions are days since 1970."""
    for unit, step, pattern in _DATE_STEPS:
        first, last = np.array([low, high]).astype("datetime64[D]").astype(f"datetime64[{unit}]")
        marks = np.arange(first.astype(int), last.astype(int) + 1)
        days = marks[(marks + 1970 * (unit == "Y")) % step == 0].astype(first.dtype).astype("datetime64[D]")
        days = days[(days.astype(int) >= low) & (days.astype(int) <= high)]
        if len(days) <= _MAX_DATE_TICKS:
            return {float(day.astype(int)): f"{day.item():{pattern}}".lstrip("0") for day in days}
    return {}


class _Mark(NamedTuple):
    points: Float[np.ndarray, "point 2"]
    starts: Bool[np.ndarray, " point"]  # whether each point begins a new subpath
    style: _Style


class _LegendKey(NamedTuple):
    shape: str
    colour: str
    opacity: float


class Chart:
    """A chart whose marks are drawn in the order of the calls. An x may be a date, and a NaN leaves a gap.

    The limits follow from the marks, and include zero unless `log` or `ylim` is given. `size` is "tall", "medium",
    "small" (no y axis) or "spark" (no axes). In a template, `{{ chart }}` is the figure.
    """

    def __init__(
        self,
        title: str,
        *,
        size: str = "medium",
        log: bool = False,
        unit: str = "",
        xlabel: str = "",
        xlim: ArrayLike | None = None,
        ylim: tuple[float, float] | None = None,
        xticks: Ticks | None = None,
    ) -> None:
        self.title = title
        self.size = size
        self.xlabel = xlabel
        self.legend: dict[str, _LegendKey] = {}
        self._log = log
        self._unit = unit
        self._ylim = ylim
        self._xticks = xticks
        self._has_dates = False
        self._xlim = None if xlim is None else self._x(xlim)
        self._marks: list[_Mark] = []
        self._levels: list[float] = []

    def line(
        self, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = BLUE, width: float = 1.6, dashed: bool = False
    ) -> None:
        style: _Style = {"stroke-width": width}
        if dashed:
            style["stroke-dasharray"] = f"{3 * width:g},{2.5 * width:g}"
        self._add(
            self._x(x)[None], self._y(y)[None], label, _LegendKey("dashed" if dashed else "line", colour, 1), style
        )

    def band(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str = "", colour: str = BLUE, opacity: float = 0.2
    ) -> None:
        x, low, high = np.broadcast_arrays(self._x(x), self._y(low), self._y(high))
        outline = np.append(x, x[::-1])[None], np.append(low, high[::-1])[None]
        self._add(*outline, label, _LegendKey("band", colour, opacity), {"fill": colour, "stroke": "none"})

    def ranges(
        self,
        x: ArrayLike,
        low: ArrayLike,
        high: ArrayLike,
        label: str = "",
        colour: str = BLUE,
        width: float = 6,
        opacity: float = 0.35,
    ) -> None:
        """Draw a vertical bar from `low` to `high` at each x."""
        self._strokes(x, low, high, label, _LegendKey("band", colour, opacity), {"stroke-width": width})

    def dots(self, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = INK, width: float | None = None) -> None:
        # A stroke of no length with round ends stays a circle when the picture is stretched.
        width = width or float(np.clip(50 / np.sqrt(max(np.size(x), 1)), 2, 6))
        self._strokes(x, y, y, label, _LegendKey("dot", colour, 1), {"stroke-width": width, "stroke-linecap": "round"})

    def level(self, y: float) -> None:
        """Draw a horizontal reference line."""
        self._levels.append(float(self._y(y)))

    def _strokes(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str, key: _LegendKey, style: _Style
    ) -> None:
        x, low, high = np.broadcast_arrays(np.atleast_1d(self._x(x)), self._y(low), self._y(high))
        self._add(np.column_stack([x, x]), np.column_stack([low, high]), label, key, style)

    def _x(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x)
        if x.dtype.kind != "M":
            return x.astype(float)
        self._has_dates = True
        return x.astype("datetime64[s]").astype(float) / 86400

    def _y(self, y: ArrayLike) -> np.ndarray:
        y = np.asarray(y, dtype=float)
        return np.log10(np.maximum(y, 1e-12)) if self._log else y

    def _add(self, x: np.ndarray, y: np.ndarray, label: str, key: _LegendKey, style: _Style) -> None:
        """Add a mark with one subpath for each row of `x` and `y`."""
        is_known = np.isfinite(x) & np.isfinite(y)
        if not is_known.any():
            return
        continues = np.pad(is_known[:, :-1], ((0, 0), (1, 0)))
        style = {"fill": "none", "stroke": key.colour, "opacity": key.opacity, **style}
        self._marks.append(_Mark(np.column_stack([x[is_known], y[is_known]]), ~continues[is_known], style))
        if label:
            self.legend[label] = key

    def _limits(self) -> tuple[float, float, float, float]:
        x, y = np.concatenate([mark.points for mark in self._marks] or [np.zeros((1, 2))]).T
        y = np.concatenate([y, self._levels, [] if self._log else [0]])
        left, right = _widened(x.min(), x.max(), 0.012) if self._xlim is None else self._xlim
        bottom, top = _widened(y.min(), y.max(), _MARGIN)
        if self._ylim:
            bottom, top = self._y(self._ylim)
        elif y.min() == 0 and not self._log:
            bottom = 0
        return left, right, bottom, top

    def _svg_paths(self, left: float, right: float, bottom: float, top: float) -> Markup:
        dashes: _Style = {"fill": "none", "stroke": INK, "stroke-dasharray": "4,3"}
        levels = [_Mark(np.array([(left, y), (right, y)]), np.array([True, False]), dashes) for y in self._levels]
        scale = np.array([_WIDTH / (right - left), _HEIGHT / (bottom - top)])
        marks = (mark._replace(points=(mark.points - [left, top]) * scale) for mark in (*self._marks, *levels))
        return Markup("").join(map(_path, marks))

    def __html__(self) -> Markup:
        left, right, bottom, top = self._limits()
        xticks = self._xticks
        if xticks is None:
            xticks = date_ticks(left, right) if self._has_dates else linear_ticks(left, right)
        yticks = (log_ticks if self._log else linear_ticks)(bottom, top, unit=self._unit)
        return render(
            "chart",
            chart=self,
            canvas={"width": _WIDTH, "height": _HEIGHT},
            paths=self._svg_paths(left, right, bottom, top),
            xticks={100 * (at - left) / (right - left): text for at, text in xticks.items()},
            yticks={100 * (at - bottom) / (top - bottom): text for at, text in yticks.items()},
        )


def _widened(low: float, high: float, share: float) -> tuple[float, float]:
    margin = share * (high - low) if high - low > 1e-9 * max(abs(low), abs(high)) else max(abs(high) / 10, 1e-3)
    return low - margin, high + margin


def _path(mark: _Mark) -> Markup:
    points = zip(mark.starts.tolist(), mark.points.tolist(), strict=True)
    commands = " ".join(f"{'M ' * starts}{round(x)} {round(y)}" for starts, (x, y) in points)
    style = (f"{name}: {value if isinstance(value, str) else round(value, 2)}" for name, value in mark.style.items())
    return Markup('<path d="{}" style="{}"/>').format(commands, "; ".join(style))
