"""The history grid as a diffrax solver, and chains as a term for any other."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Flag, Number
from jaxmal.solving.delays.grid import Piece, as_arrays, cell_count, cut_grid, jumps_of
from jaxmal.solving.delays.layout import Needs
from jaxmal.solving.delays.passage import Memory
from jaxmal.solving.problem import InitialValues, prepare, status_of
from jaxmal.solving.simulation import CHAIN_STEP, check_size, exact_layouts
from jaxmal.solving.stepping import Carry, Contents, Stepper, rates_of_change
from jaxmal.solving.trajectory import Status

#: The steps taken, and the rest of a `Carry`.
_SolverState = tuple[jax.Array, dict[str, Memory]]


class HistoryGrid(diffrax.AbstractSolver):
    """Takes `pieces` one after another, with the history in its state. `simulate` loops over the same step."""

    stepper: Stepper
    pieces: Piece
    first: Carry

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: Number, t1: Number, y0: Contents, args: Stepper) -> _SolverState:
        return jnp.asarray(0), self.first.memories

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Number,
        t1: Number,
        y0: Contents,
        args: Stepper,
        solver_state: _SolverState,
        made_jump: Flag,
    ) -> tuple[Contents, None, dict[str, Contents], _SolverState, Any]:
        taken, memories = solver_state
        piece = jax.tree.map(lambda column: column[taken], self.pieces)
        (y1, memories), _ = self.stepper.advance(Carry(y0, memories), piece, self.stepper.weights(piece))
        return y1, None, {"y0": y0, "y1": y1}, (taken + 1, memories), diffrax.RESULTS.successful

    def func(self, terms: diffrax.AbstractTerm, t0: Number, y0: Contents, args: Stepper) -> Contents:
        return terms.vf(t0, y0, args)


def _field(t: Number, y: Contents, stepper: Stepper) -> Contents:
    """Only `HistoryGrid` knows what leaves a history, so any other solver gets NaN there and not a wrong number."""
    passages = stepper.passages

    def delayed(name: str, inflow: Number) -> float:
        return np.nan if passages[name].routes or passages[name].clocked else 0.0

    return rates_of_change(stepper.model, {name: p.chains for name, p in passages.items()}, t, y, delayed)


def arguments(
    problem: InitialValues, needs: dict[str, Needs], start: float, offsets: np.ndarray, step: float | None
) -> dict[str, Any]:
    jumps, span = jumps_of(problem.model), offsets[-1]
    if step is None and any(kind != "chain" for need in needs.values() for kind in need.kinds):
        raise InputError("Only exponential and Erlang latencies suit an adaptive solver. Give a step.")
    if step is not None and (is_traced(jumps) or any(need.clocked for need in needs.values())):
        raise InputError("A development clock, or a jump at a traced time, needs simulate.")
    check_size(needs, span, step or CHAIN_STEP, is_given=step is not None)
    count = cell_count(offsets, step or CHAIN_STEP)
    grid = as_arrays(cut_grid(start, offsets, np.zeros(0) if step is None else jumps, count, count))
    ready = prepare(problem, grid, exact_layouts(needs, span, count), count, np.float64)
    beyond = status_of(ready, ready.first, problem.tolerance) == Status.BEYOND_REACH.value
    y0 = eqx.error_if(ready.first.contents, beyond, Status.BEYOND_REACH.advice)
    common = {"terms": diffrax.ODETerm(_field), "args": ready.stepper, "y0": y0, "dt0": None}
    common |= {"t0": start, "t1": start + span, "saveat": diffrax.SaveAt(ts=start + offsets, fn=_states)}
    if step is None:
        tolerance, known = problem.tolerance / 100, jumps if len(jumps) else None
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance / 1000, jump_ts=known)  # type: ignore[call-arg]
        return common | {"solver": diffrax.Tsit5(), "stepsize_controller": controller, "max_steps": 2**17}
    every: Any = grid.pieces
    pieces = Piece._make(column[every.end > every.begin] for column in every)
    ends: Any = np.concatenate([[start], start + grid.step * np.add(pieces.cell, pieces.end)[:-1], [start + span]])
    solver = HistoryGrid(ready.stepper, Piece(pieces.cell.astype(np.int32), *pieces[1:]), ready.first)
    return common | {"solver": solver, "stepsize_controller": diffrax.StepTo(ends), "max_steps": len(ends)}


def _states(t: Number, y: Contents, args: Stepper) -> dict[str, Number]:
    return y.states
