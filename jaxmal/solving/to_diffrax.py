"""`diffrax_arguments`: a model as the arguments of `diffrax.diffeqsolve`, for those who call it themselves."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.models.base import Model, Values
from jaxmal.solving import inputs
from jaxmal.solving.delays.grid import as_arrays, cell_count, cut_grid, jumps_of
from jaxmal.solving.delays.past import History
from jaxmal.solving.integration import MAX_ADAPTIVE_STEPS, discretise, pid_controller
from jaxmal.solving.runge_kutta import AugmentedState
from jaxmal.solving.simulation import ANY_CHAIN_STEP, CHAIN_STEP, check_size, checked_problem, exact_layouts
from jaxmal.solving.trajectory import Status


def diffrax_arguments(
    model: Model,
    initial: Values,
    times: ArrayLike,
    *,
    history: History = "empty",
    start: float | None = None,
    tolerance: float = 1e-6,
    step: float | None = None,
) -> dict[str, Any]:
    """The keywords with which `diffrax.diffeqsolve` does what `simulate` does, for its events and adjoints.

    With a `step`, the solver is the history grid, and its steps must stay as given. Without, every latency must be
    exponential or Erlang, and any of diffrax's solvers, such as a stiff one, may replace the one given.

    Args:
        model: The system, with its parameters.
        initial: The value of each state at the start, by name.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start, as for `simulate`.
        start: The day of `initial`. By default day 0, or the end of the earlier run.
        tolerance: The error allowed in each state, relative to its size.
        step: The longest step, in days, or None for an adaptive solver.

    Returns:
        The keywords, as in `diffrax.diffeqsolve(**arguments)`.
    """
    if not jax.enable_x64.value:
        raise InputError("diffrax would solve in single precision. Call jax.config.update('jax_enable_x64', True).")
    step = None if step is None else inputs.plain_number("step", step, above=0)
    problem, needs, start, offsets = checked_problem(
        model, initial, times, history, start, tolerance, step or ANY_CHAIN_STEP
    )
    jumps = jumps_of(model)
    span = offsets[-1]
    if step is None and any(kind != "chain" for need in needs.values() for kind in need.kinds):
        raise InputError("Only exponential and Erlang latencies suit an adaptive solver. Give a step.")
    if step is not None and (is_traced(jumps) or any(need.clocked for need in needs.values())):
        raise InputError("A development clock, or a jump at a traced time, needs simulate.")
    check_size(needs, span, step or CHAIN_STEP, is_given=step is not None)

    count = cell_count(offsets, step or CHAIN_STEP)
    grid = cut_grid(start, offsets, np.zeros(0) if step is None else jumps, count, count)
    every: Any = grid.substeps
    substeps = jax.tree.map(lambda column: column[every.end > every.begin], every)  # StepTo refuses an empty step
    discrete = discretise(
        problem, as_arrays(grid._replace(substeps=substeps)), exact_layouts(needs, span / count), count
    )
    arguments = {
        "terms": discrete.solver.term,
        "t0": start,
        "t1": start + span,
        "dt0": None,
        "y0": eqx.error_if(discrete.y0, discrete.overreach > problem.tolerance, Status.BEYOND_REACH.advice),
        "args": None,
        "saveat": diffrax.SaveAt(ts=start + offsets, fn=_states),
    }
    if step is None:
        controller = pid_controller(problem.tolerance, jumps)
        return arguments | {
            "solver": diffrax.Tsit5(),
            "stepsize_controller": controller,
            "max_steps": MAX_ADAPTIVE_STEPS,
        }
    edges: Any = start + np.concatenate([[0.0], grid.step * (substeps.cell + substeps.end)[:-1], [span]])
    return arguments | {
        "solver": discrete.solver,
        "stepsize_controller": diffrax.StepTo(edges),
        "max_steps": len(edges),
    }


def _states(t: Any, y: AugmentedState, args: None) -> dict[str, Number]:
    return y.states
