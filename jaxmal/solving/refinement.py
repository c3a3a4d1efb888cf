"""Error control by step halving: the run is repeated on finer grids until two in a row agree to the tolerance."""

import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import parts_of
from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Array
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model, Values
from jaxmal.solving.delays.grid import HistoryGrid, as_arrays, cut_grid, jumps_of, with_probes
from jaxmal.solving.delays.layout import HistoryLayout, HistoryNeeds, exact_layout, padded_layout, rounded_up
from jaxmal.solving.integration import InitialValueProblem, integrate
from jaxmal.solving.trajectory import Status, Trajectory

_MAX_CELLS = 2**21
_MAX_PRODUCTS = 2e10
#: Most runs settle within this many times the first number of cells, so the first program has room for it.
_USUAL_REFINEMENT = 8
#: Under jit or vmap the room is fixed in advance, at this many times the first number of cells.
_TRACED_REFINEMENT = 32
#: A run that is still not finite at this many times the first number of cells is taken to blow up.
_BLOW_UP_REFINEMENT = 512
#: A state that stays below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-9


def longest_step(model: Model, span: float) -> float:
    """Return the longest step that cannot skip over the run or a season."""
    periods = [concrete(part.period) for part in parts_of(model) if getattr(part, "period", None) is not None]
    return min([span / 16, *(np.min(period) / 4 for period in periods if period is not None)])


def _first_count(model: Model, span: float) -> int:
    """Return the first number of cells: one a day, which suits most inputs, or more for a short run or period."""
    longest = longest_step(model, span)
    count = math.ceil(span - 1e-9) or 1
    while span / count > longest:
        count *= 2
    return count


def disagreement(coarse: Mapping[str, Array], fine: Mapping[str, Array], initial: Values, axis: int = 0) -> Array:
    """Return the largest difference between two runs, relative to each element's peak.

    Time is along `axis`, after any of members and before a state's own.
    """
    xp: ModuleType = jnp if is_traced((coarse, fine, initial)) else np

    def by_element(values: Iterable[Array]) -> Array:
        return xp.concatenate([value.reshape(*value.shape[:axis], -1) for value in values], -1)

    with np.errstate(all="ignore"):
        peaks = by_element(xp.maximum(xp.abs(xp.asarray(fine[k])).max(axis), xp.abs(initial[k])) for k in fine)
        gaps = by_element(xp.abs(xp.asarray(fine[k]) - xp.asarray(coarse[k])).max(axis) for k in fine)
        return (gaps / xp.maximum(peaks, _NEGLIGIBLE * peaks.max(-1, keepdims=True) + 1e-30)).max(-1)


def products_per_step(layouts: Iterable[HistoryLayout]) -> int:
    """Estimate the multiplications that the convolutions make in one step."""
    return sum(
        layout.kinds.count("convolution") * (30 * layout.spread_cells if layout.clocked else layout.cells)
        for layout in layouts
    )


def affordable(count: int, layouts: Mapping[str, HistoryLayout]) -> bool:
    """Return whether a run of `count` cells is within the limits on memory and work."""
    longest = max([count, *(layout.cells // 4 for layout in layouts.values())])
    return longest <= _MAX_CELLS and count * products_per_step(layouts.values()) <= _MAX_PRODUCTS


def _require_two_runs(needs: Mapping[str, HistoryNeeds], span: float, first: int) -> None:
    """Refuse a run whose first halving is unaffordable, since its error could not be estimated."""
    if not affordable(2 * first, _padded_layouts(needs, span / (2 * first))):
        raise InputError(
            f"Checking the error of a run of {span:g} days is over the solver's limit of {_MAX_CELLS:,} steps, or "
            f"{_MAX_PRODUCTS:.0e} products for spread latencies. Shorten the run or the latencies."
        )


def _padded_grid(
    start: float, offsets: np.ndarray, jumps: Array, first: int, count: int | Array, capacity: int
) -> HistoryGrid:
    jumps = with_probes(start, offsets, jumps, first, count)
    return as_arrays(cut_grid(start, offsets, jumps, count if is_traced(count) else np.asarray(count), capacity))


def _with_status(run: Trajectory, status: Array) -> Trajectory:
    return eqx.tree_at(lambda run: run.status, run, status)


def _padded_layouts(needs: Mapping[str, HistoryNeeds], step: float) -> dict[str, HistoryLayout]:
    return {name: padded_layout(need, step) for name, need in needs.items()}


def refine(
    problem: InitialValueProblem, needs: Mapping[str, HistoryNeeds], start: float, offsets: np.ndarray
) -> Trajectory:
    """Solve `problem` to its tolerance. Under grad, the search uses plain values and only the last run is traced."""
    span = offsets[-1]
    jumps = jumps_of(problem.model, kinks=True)
    first = _first_count(problem.model, span)
    known = concrete((problem, jumps))
    if known is None:
        return _refine_traced(problem, needs, start, offsets, jumps, first)
    plain_problem, plain_jumps = known
    _require_two_runs(needs, span, first)
    count = first
    coarse = None
    while True:
        room = max(count, first * _USUAL_REFINEMENT)
        if not affordable(room, _padded_layouts(needs, span / room)):
            room = count
        layouts = _padded_layouts(needs, span / room)
        if coarse is not None and not affordable(count, layouts):
            return coarse if coarse.status else _with_status(coarse, np.asarray(Status.INACCURATE.value))
        capacity = rounded_up(room, 8192, 4)
        run = integrate(plain_problem, _padded_grid(start, offsets, plain_jumps, first, count, capacity), layouts)
        fine = concrete(run)
        if fine is None:  # a coefficient that is a plain function closes over a traced value
            return _refine_traced(problem, needs, start, offsets, jumps, first)
        blows_up = fine.status == Status.NOT_FINITE and count >= _BLOW_UP_REFINEMENT * first
        if blows_up or fine.status in (Status.BEYOND_REACH, Status.OUT_OF_RANGE):
            return run
        error = math.inf if coarse is None else disagreement(coarse.states, fine.states, plain_problem.initial)
        if fine.ok and error <= plain_problem.tolerance / 2:
            break
        count *= 2
        coarse = fine
    if is_traced(problem):
        run = integrate(problem, _padded_grid(start, offsets, jumps, first, count, capacity), layouts)
    return run


def _refine_traced(
    problem: InitialValueProblem,
    needs: Mapping[str, HistoryNeeds],
    start: float,
    offsets: np.ndarray,
    jumps: Array,
    first: int,
) -> Trajectory:
    """Search for the step inside the compiled program, and then make one differentiable run with it."""
    capacity = first * _TRACED_REFINEMENT
    while True:
        layouts = {name: exact_layout(need, offsets[-1] / capacity, overlaps=True) for name, need in needs.items()}
        if capacity == 2 * first or affordable(8 * capacity, layouts):
            break
        capacity //= 2

    def run(problem: InitialValueProblem, jumps: Array, count: int | Array) -> Trajectory:
        return integrate(problem, _padded_grid(start, offsets, jumps, first, count, capacity), layouts)

    # Converting the closure exposes what plain functions hold, so that the search is hidden from autodiff entirely.
    states_at = eqx.filter_closure_convert(lambda count: run(problem, jumps, count).states, jnp.asarray(first))
    arrays, rest = eqx.partition((states_at, problem.initial, problem.tolerance), eqx.is_array)
    states_at, initial, tolerance = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def halve(search: tuple[jax.Array, dict[str, jax.Array], Any]) -> tuple[jax.Array, dict[str, jax.Array], Any]:
        count, coarse, _ = search
        count = jnp.maximum(2 * count, first)
        fine = states_at(count)
        return count, fine, disagreement(coarse, fine, initial) <= tolerance / 2

    unknown = {name: jnp.full((len(offsets), *np.shape(y)), jnp.nan) for name, y in problem.initial.items()}
    count, _, met = jax.lax.while_loop(
        lambda search: ~search[2] & (search[0] < capacity), halve, (jnp.asarray(0), unknown, jnp.asarray(False))
    )
    result = run(problem, jumps, count)
    return _with_status(result, jnp.where(result.ok & ~met, Status.INACCURATE.value, result.status))
