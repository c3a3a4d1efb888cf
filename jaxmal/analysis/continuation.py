"""Equilibria followed along a parameter, through folds, by pseudo-arclength continuation.

A point is a vector of the scaled states and, last, the parameter's place in its range, from 0 to 1. Newton's method,
from Optimistix, brings each predicted point back to the branch, at right angles to it.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
from jaxtyping import Float
from scipy.optimize import brentq

from jaxmal._charting import BLUE, GREY, ORANGE
from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.critical import as_function_of
from jaxmal.analysis.equilibria import endemic_equilibria, equilibrium_residual, require_constant, steady_rates
from jaxmal.analysis.reproduction import R0
from jaxmal.analysis.stability import stability_at
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.models.base import Model, state_layout
from jaxmal.models.dimensions import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEARCHED = (0.5, 0.0, 1.0, 0.25, 0.75)  # the places in the range at which branches are looked for
_LONGEST_STEP, _SHORTEST_STEP = 0.05, 1e-5
_MAX_STEPS = 2000
_STRAIGHT = 0.995  # the least cosine of the turn in one step
_SAME = 1e-4  # the distance within which two points are one


class _Scaling(NamedTuple):
    """What a point stands for. A range that spans orders of magnitude is followed on the log scale."""

    states: Float[Array, " state"]
    low: Array
    high: Array
    is_logarithmic: bool

    def value(self, place: Number) -> Number:
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** place
        return self.low + (self.high - self.low) * place


class _Point(NamedTuple):
    place: np.ndarray
    tangent: np.ndarray


@linear.model_jit
def _corrected(model: Model, name: str, scaling: _Scaling, conserves: bool, guess: _Point) -> tuple[_Point, bool]:
    """Return the point of the branch on the plane through `guess` and across its tangent, and whether it was found."""

    def equations(place: Array, _: None = None) -> Array:
        changed = as_function_of(model, name)[1](scaling.value(place[-1]))
        y = place[:-1] * scaling.states
        rates = equilibrium_residual(changed)[0](y) if conserves else steady_rates(changed, y)
        return jnp.append(rates / scaling.states, guess.tangent @ (place - guess.place))

    newton: optx.Newton = optx.Newton(rtol=1e-9, atol=1e-9)
    found: optx.Solution = optx.root_find(equations, newton, guess.place, max_steps=10, throw=False)
    tangent = jnp.linalg.solve(jax.jacfwd(equations)(found.value), jnp.zeros_like(guess.place).at[-1].set(1.0))
    place: Any = jnp.where(jnp.abs(found.value) < 1e-14, 0.0, found.value)
    return _Point(place, tangent / jnp.linalg.norm(tangent)), found.result == optx.RESULTS.successful


_conserved_totals = linear.model_jit(lambda model: equilibrium_residual(model)[1])


@dataclasses.dataclass
class _Curves:
    """The equilibria of a model as a function of the parameter `name`."""

    model: Model
    name: str
    scaling: _Scaling
    conserves: bool

    def value_at(self, place: float) -> float:
        return float(np.clip(self.scaling.value(place), self.scaling.low, self.scaling.high))

    def model_at(self, place: float) -> Model:
        return linear.checked_model(as_function_of(self.model, self.name)[1](self.value_at(place)))

    def corrected(self, place: np.ndarray, direction: np.ndarray) -> tuple[_Point, bool]:
        return jax.device_get(_corrected(self.model, self.name, self.scaling, self.conserves, _Point(place, direction)))

    def stepped(self, last: _Point, length: float) -> tuple[_Point, bool]:
        """Step along the branch, at most to the end of the range, beyond which the model may mean nothing."""
        rise = last.tangent[-1]
        room = np.clip(last.place[-1] + length * rise, 0, 1) - last.place[-1]
        if 0 < last.place[-1] + length * rise < 1 or not rise:
            return self.corrected(last.place + length * last.tangent, last.tangent)
        return self.corrected(last.place + room / rise * last.tangent, np.sign(rise) * np.eye(len(last.place))[-1])

    def between(self, a: _Point, b: _Point, test: Callable[[_Point], float]) -> _Point:
        """Return the point of the branch between two neighbours at which `test` changes sign."""
        chord = b.place - a.place

        def at(share: float) -> _Point:
            if share in (0, 1):
                return b if share else a
            point, _ = self.corrected(a.place + share * chord, chord)
            # Exactly where two branches cross, Newton's method has no step.
            return point if np.isfinite(point).all() else _Point(a.place + share * chord, a.tangent)

        return at(brentq(lambda share: test(at(share)), 0, 1, xtol=1e-10))

    def crossings(self, branch: list[_Point], place: float) -> Iterator[_Point]:
        """Yield the points of `branch` at one place in the range."""
        for a, b in itertools.pairwise([*branch, branch[-1]]):
            if abs(a.place[-1] - place) < 1e-12:
                yield a
            elif (a.place[-1] - place) * (b.place[-1] - place) < 0 and abs(b.place[-1] - place) >= 1e-12:
                yield self.between(a, b, lambda point: point.place[-1] - place)

    def onward(self, start: _Point) -> tuple[list[_Point], str]:
        """Follow a branch one way, with a point at each fold. It ends in "range", "transcritical" or "loop"."""
        points = [start]
        step = _LONGEST_STEP / 4
        for _ in range(_MAX_STEPS):
            last = points[-1]
            length = step * max(1.0, np.linalg.norm(last.place) / 2)
            if not 0 <= last.place[-1] + 1e-12 * np.sign(last.tangent[-1]) <= 1:
                return points, "range"
            new, converged = self.stepped(last, length)
            if not (converged and new.tangent @ last.tangent > _STRAIGHT and new.place[:-1].min() >= 0):
                if (step := step / 2) > _SHORTEST_STEP:
                    continue
                falling = (last.tangent < 0) & (last.place > 0)
                distance = np.min(-last.place[falling] / last.tangent[falling], initial=np.inf)
                if distance > _SAME:
                    break
                # A state vanishes, so the branch meets another.
                end = last.place + distance * last.tangent
                end[:-1] *= end[:-1] > 1e-3 * last.place[:-1]
                return [*points, _Point(end, last.tangent)], "transcritical"
            ahead = [new]
            if last.tangent[-1] * new.tangent[-1] < 0:
                fold = self.between(last, new, lambda point: point.tangent[-1])
                ahead.insert(0, _Point(fold.place, np.append(fold.tangent[:-1], 0.0)))
            for point in ahead:
                if not -1e-12 < point.place[-1] < 1 + 1e-12:
                    edge = self.crossings([points[-1], point], np.clip(point.place[-1], 0, 1))
                    return [*points, *(each for each in edge if each is not points[-1])], "range"
                points.append(point)
            if (
                len(points) > 10
                and np.linalg.norm(new.place - start.place) < length
                and new.tangent @ start.tangent > 0.9
            ):
                return [*points, start], "loop"
            step = min(1.5 * step, _LONGEST_STEP)
        raise SolverError(
            f"A branch could not be followed beyond {self.name} = {self.value_at(points[-1].place[-1]):.6g}. Its "
            "equilibria may not be isolated there, or may grow without bound. End the range before that value."
        )

    def stability(self, point: _Point) -> tuple[complex | None, bool]:
        return stability_at(self.model_at(point.place[-1]), point.place[:-1] * self.scaling.states)

    def growth(self, point: _Point) -> float:
        root, stable = self.stability(point)
        return (-1 if stable else 1) * (1.0 if root is None else abs(root.real))

    def row(self, point: _Point) -> dict[str, Any]:
        place = point.place
        states = zip(state_layout(self.model).elements, (place[:-1] * self.scaling.states).tolist(), strict=True)
        return {self.name: self.value_at(place[-1]), "R0": float(R0(self.model_at(place[-1]))), **dict(states)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Continuation:
    """What `continuation` finds. Each table has the parameter under its name, `R0`, and a column for each state.

    Attributes:
        parameter: The name of the parameter.
        branches: The points along each `branch`, in order, with whether each is `stable`. Branch 0 is free of disease.
        bifurcations: The points at which the equilibria change. The `kind` is "fold" where two meet and vanish,
            "transcritical" where two branches cross, as at R0 = 1, and "Hopf" where oscillations start to grow.
    """

    parameter: str
    branches: pd.DataFrame
    bifurcations: pd.DataFrame
    _curves: _Curves
    _points: list[list[_Point]]

    def __repr__(self) -> str:
        found = self.bifurcations[["kind", self.parameter, "R0"]]
        listed = found.to_string(index=False) if len(found) else "no bifurcation"
        return f"{len(self._points)} branches of equilibria along {self.parameter}\n{listed}"

    @in_float64
    def at(self, value: float) -> pd.DataFrame:
        """Every equilibrium of the branches at one value of the parameter, found exactly.

        Args:
            value: In the range that was followed.

        Returns:
            A row for each, with the columns of `branches`.
        """
        curves = self._curves
        low, high = curves.value_at(0), curves.value_at(1)
        rounding = 1e-14 * np.abs([low, high])
        if not (is_numeric(value) and not np.ndim(value) and low - rounding[0] <= value <= high + rounding[1]):
            raise InputError(f"{self.parameter} was followed from {low:g} to {high:g}, so it cannot be {value!r:.40}.")
        place = math.log(value / low, high / low) if curves.scaling.is_logarithmic else (value - low) / (high - low)
        return pd.DataFrame(
            {"branch": index, **curves.row(point), "stable": curves.stability(point)[1]}
            for index, branch in enumerate(self._points)
            for point in curves.crossings(branch, place)
        )

    def plot(self, state: str | None = None) -> "Figure":
        """The bifurcation diagram. Stable equilibria are drawn solid, and unstable ones dashed.

        Args:
            state: A state, or an element such as "I1[Pemba]". By default the first infected one. An array is averaged.

        Returns:
            A Matplotlib figure.
        """
        from jaxmal._figure import NotebookFigure

        layout: Layout = state_layout(self._curves.model)
        state = state or self._curves.model.infected[0]
        columns = np.array(layout.elements)[layout.indices([state])]
        axes = (figure := NotebookFigure(figsize=(6.5, 4), layout="constrained")).add_subplot()
        for index, branch in self.branches.groupby("branch"):
            x, y = branch[self.parameter].to_numpy(), branch[columns].mean(axis=1).to_numpy()
            stable = branch["stable"].to_numpy()
            stable = stable[:-1] | stable[1:]  # a bifurcation itself is not stable
            for begin, end in itertools.pairwise([0, *np.flatnonzero(np.diff(stable)) + 1, len(stable)]):
                style = "-" if stable[begin] else "--"
                axes.plot(x[begin : end + 1], y[begin : end + 1], style, color=BLUE if index else GREY)
        axes.plot([], [], "-", color=BLUE, label="stable")
        axes.plot([], [], "--", color=BLUE, label="unstable")
        for kind, rows in self.bifurcations.groupby("kind"):
            marker = {"fold": "o", "transcritical": "s", "Hopf": "^"}[str(kind)]
            axes.plot(rows[self.parameter], rows[columns].mean(axis=1), marker, color=ORANGE, label=kind)
        axes.set_xlabel(self.parameter, parse_math=False)
        axes.set_ylabel(state if len(columns) == 1 else f"mean of {state}", parse_math=False)
        axes.set_xscale("log" if self._curves.scaling.is_logarithmic else "linear")
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(frameon=False, loc="outside upper center", ncols=5)
        return figure


def _marked(curves: _Curves, branch: list[_Point], ends: tuple[str, str]) -> list[tuple[_Point, bool, str | None]]:
    """Return each point with its stability and its kind of bifurcation, adding those at which stability changes."""
    kinds = ["fold" if point.tangent[-1] == 0 else None for point in branch]
    for index, end in zip((0, -1), ends, strict=True):
        kinds[index] = end if end == "transcritical" else kinds[index]
    points = [(point, not kind and curves.stability(point)[1], kind) for point, kind in zip(branch, kinds, strict=True)]
    marked = points[:1]
    for (a, was_stable, before), (b, stable, after) in itertools.pairwise(points):
        if stable != was_stable and not (before or after):
            change = curves.between(a, b, curves.growth)
            root, _ = curves.stability(change)
            marked.append((change, False, "Hopf" if root is not None and root.imag else "transcritical"))
        marked.append((b, stable, after))
    return marked


@in_float64
def continuation(model: Model, name: str, low: float, high: float) -> Continuation:
    """Follow the equilibria along a parameter, through folds, with their stability: a bifurcation diagram.

    A latency or an array is scaled as a whole, and its value is its mean. This cannot be used under jit or vmap.

    Args:
        model: The system, with constant coefficients.
        name: The parameter, as in `model.parameters()`, or an element such as "m[Pemba]".
        low: Its least value.
        high: Its greatest value.

    Returns:
        The branches and their bifurcations. Its `plot()` draws them, and `at(value)` gives the equilibria at one value.
    """
    model = require_constant(model)
    if is_traced((model, low, high)):
        raise InputError("The number of equilibria varies, so jit, vmap and grad need endemic_equilibrium.")
    if not all(is_numeric(end) and not np.ndim(end) for end in (low, high)) or not -np.inf < low < high < np.inf:
        raise InputError(f"The range of {name} must be a low value and a higher one, not {low!r:.40} and {high!r:.40}.")
    layout = state_layout(model)
    scaling = _Scaling(np.ones(layout.size), np.asarray(low, float), np.asarray(high, float), bool(0 < 30 * low < high))
    curves = _Curves(model, name, scaling, False)

    def equilibria_at(place: float) -> list[tuple[np.ndarray, float]]:
        return [(np.asarray(layout.flatten(y, "state")), place) for y in endemic_equilibria(curves.model_at(place))]

    seeds = [seed for place in _SEARCHED for seed in equilibria_at(place)]
    # Off the middle, which is often just where R0 is 1.
    seeds.insert(0, (np.asarray(linear.disease_free_state(curves.model_at(0.513))), 0.513))
    sizes = np.max([y for y, _ in seeds], axis=0)
    sizes = np.maximum(sizes, np.where(sizes > 0, 1e-6, 1.0) * linear.state_scales(seeds[0][0]))
    curves.scaling = scaling._replace(states=sizes * math.sqrt(layout.size))
    curves.conserves = bool(_conserved_totals(curves.model_at(0.513)))

    branches: list[list[tuple[_Point, bool, str | None]]] = []
    while seeds:
        y, place = seeds.pop(0)
        guess = np.append(y / curves.scaling.states, place)
        known = (point for branch in branches for point in curves.crossings([one[0] for one in branch], place))
        if any(np.linalg.norm(point.place - guess) < _SAME for point in known):
            continue
        start = _Point(guess, curves.corrected(guess, np.eye(len(guess))[-1])[0].tangent)
        ahead, end = curves.onward(start)
        behind, beginning = ([start], end) if end == "loop" else curves.onward(_Point(guess, -start.tangent))
        branch = [*(_Point(point.place, -point.tangent) for point in behind[:0:-1]), *ahead]
        branches.append(_marked(curves, branch, (beginning, end)))
        # Another branch starts where this one changes its stability, and may be too short to have been met.
        for point, _, kind in branches[-1][1:-1]:
            if kind == "transcritical":
                seeds += [
                    seed for side in (-0.002, 0.002) for seed in equilibria_at(np.clip(point.place[-1] + side, 0, 1))
                ]

    rows = [
        {"branch": index, **curves.row(point), "stable": stable, "kind": kind}
        for index, branch in enumerate(branches)
        for point, stable, kind in branch
    ]
    table = pd.DataFrame(rows)
    places = np.array([one[0].place for branch in branches for one in branch])
    special = np.flatnonzero(table["kind"].notna())
    distinct = [i for i in special if np.all(np.linalg.norm(places[special[special < i]] - places[i], axis=1) > _SAME)]
    bifurcations = table.iloc[distinct][["kind", name, "R0", *layout.elements]].sort_values(name, ignore_index=True)
    points = [[one[0] for one in branch] for branch in branches]
    return Continuation(name, table.drop(columns="kind"), bifurcations, curves, points)
