"""Meeting a tolerance by halving the step until two runs agree."""

import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model
from jaxmal.solving.delays.grid import Grid, as_arrays, cut_grid, jumps_of, parts_of, with_probes
from jaxmal.solving.delays.layout import Layout, Needs, exact_layout, roomy_layout, rounded_up
from jaxmal.solving.marching import march
from jaxmal.solving.problem import InitialValues
from jaxmal.solving.trajectory import Status, Trajectory

_MOST_CELLS = 2**21
_MOST_PRODUCTS = 2e10
#: Most runs settle within this many times the first number of cells, so the first program has room for it.
_USUAL_REFINEMENT = 8
#: Under jit or vmap the room is fixed in advance, at this many times the first number of cells.
_TRACED_REFINEMENT = 32
#: A run that is still not finite at this many times the first number of cells is taken to blow up.
_HOPELESS = 512
#: A state that stays below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-9


def longest_step(model: Model, span: float) -> float:
    """The longest step that cannot skip over the run or a season."""
    periods = [concrete(part.period) for part in parts_of(model) if getattr(part, "period", None) is not None]
    return min([span / 16, *(np.min(period) / 4 for period in periods if period is not None)])


def first_count(model: Model, span: float) -> int:
    """Cells of a day, which suit the whole days that most inputs use, or less if the run or a period is short."""
    longest = longest_step(model, span)
    count = math.ceil(span - 1e-9) or 1
    while span / count > longest:
        count *= 2
    return count


def disagreement(coarse: Mapping[str, Array], fine: Mapping[str, Array], initial: Mapping[str, Number]) -> Array:
    """The largest gap between two runs, relative to each state's peak. Time is the last axis."""
    xp: ModuleType = jnp if is_traced((coarse, fine, initial)) else np
    with np.errstate(all="ignore"):
        peaks = xp.stack([xp.maximum(xp.abs(xp.asarray(fine[k])).max(-1), xp.abs(initial[k])) for k in fine])
        gaps = xp.stack([xp.abs(xp.asarray(fine[k]) - xp.asarray(coarse[k])).max(-1) for k in fine])
        return (gaps / xp.maximum(peaks, _NEGLIGIBLE * peaks.max(0) + 1e-300)).max(0)


def products_per_step(layouts: Iterable[Layout]) -> int:
    return sum(
        layout.kinds.count("convolution") * (30 * layout.spread_cells if layout.clocked else layout.cells)
        for layout in layouts
    )


def affordable(count: int, layouts: Mapping[str, Layout]) -> bool:
    longest = max([count, *(layout.cells // 4 for layout in layouts.values())])
    return longest <= _MOST_CELLS and count * products_per_step(layouts.values()) <= _MOST_PRODUCTS


def _require_two_runs(needs: Mapping[str, Needs], span: float, first: int) -> None:
    """An error is measured between two runs, so the first is of no use where the second cannot be afforded."""
    if not affordable(2 * first, {name: roomy_layout(need, span / (2 * first)) for name, need in needs.items()}):
        raise InputError(
            f"Checking the error of a run of {span:g} days is over the solver's limit of {_MOST_CELLS:,} steps, or "
            f"{_MOST_PRODUCTS:.0e} products for spread latencies. Shorten the run or the latencies."
        )


def _roomy_grid(start: float, offsets: np.ndarray, jumps: Array, first: int, count: int | Array, capacity: int) -> Grid:
    jumps = with_probes(start, offsets, jumps, first, count)
    return as_arrays(cut_grid(start, offsets, jumps, count if is_traced(count) else np.asarray(count), capacity))


def _with_status(run: Trajectory, status: Array) -> Trajectory:
    return eqx.tree_at(lambda run: run.status, run, status)


def refine(problem: InitialValues, needs: Mapping[str, Needs], start: float, offsets: np.ndarray) -> Trajectory:
    span, jumps = offsets[-1], jumps_of(problem.model, kinks=True)
    first = first_count(problem.model, span)
    known = concrete((problem, jumps))
    if known is None:
        return _refine_traced(problem, needs, start, offsets, jumps, first)
    _require_two_runs(needs, span, first)
    count, coarse = first, None
    while True:
        room = max(count, first * _USUAL_REFINEMENT)
        layouts = {name: roomy_layout(need, span / room) for name, need in needs.items()}
        if not affordable(room, layouts):
            room, layouts = count, {name: roomy_layout(need, span / count) for name, need in needs.items()}
        if coarse is not None and not affordable(count, layouts):
            return coarse if coarse.status else _with_status(coarse, np.asarray(Status.INACCURATE.value))
        capacity = rounded_up(room, 8192, 4)
        run = march(known[0], _roomy_grid(start, offsets, known[1], first, count, capacity), layouts)
        fine = concrete(run)
        if fine is None:  # a coefficient that is a plain function hides a traced value
            return _refine_traced(problem, needs, start, offsets, jumps, first)
        if fine.status == Status.BEYOND_REACH or (fine.status == Status.NOT_FINITE and count >= _HOPELESS * first):
            return run
        agrees = (
            coarse is not None and disagreement(coarse.states, fine.states, known[0].initial) <= known[0].tolerance / 2
        )
        if fine.ok and agrees:
            break
        count, coarse = 2 * count, fine
    if is_traced(problem):
        run = march(problem, _roomy_grid(start, offsets, jumps, first, count, capacity), layouts)
    return run


def _refine_traced(
    problem: InitialValues, needs: Mapping[str, Needs], start: float, offsets: np.ndarray, jumps: Array, first: int
) -> Trajectory:
    """The same search inside the compiled program, followed by one differentiable run at the step that it found."""
    capacity = first * _TRACED_REFINEMENT
    while True:
        layouts = {name: exact_layout(need, offsets[-1] / capacity, brief=True) for name, need in needs.items()}
        if capacity == 2 * first or affordable(8 * capacity, layouts):
            break
        capacity //= 2

    def run(problem: InitialValues, jumps: Array, count: int | Array) -> Trajectory:
        return march(problem, _roomy_grid(start, offsets, jumps, first, count, capacity), layouts)

    # Converting the closure exposes what plain functions hold, so that the search is hidden from autodiff entirely.
    states_at = eqx.filter_closure_convert(lambda count: run(problem, jumps, count).states, jnp.asarray(first))
    arrays, rest = eqx.partition((states_at, problem.initial, problem.tolerance), eqx.is_array)
    states_at, initial, tolerance = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def halve(search: tuple[jax.Array, dict[str, jax.Array], Any]) -> tuple[jax.Array, dict[str, jax.Array], Any]:
        count, coarse, _ = search
        count = jnp.maximum(2 * count, first)
        fine = states_at(count)
        return count, fine, disagreement(coarse, fine, initial) <= tolerance / 2

    unknown = {name: jnp.full(len(offsets), jnp.nan) for name in problem.initial}
    count, _, met = jax.lax.while_loop(
        lambda search: ~search[2] & (search[0] < capacity), halve, (jnp.asarray(0), unknown, jnp.asarray(False))
    )
    result = run(problem, jumps, count)
    return _with_status(result, jnp.where(result.ok & ~met, Status.INACCURATE.value, result.status))
