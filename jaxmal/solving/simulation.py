"""`simulate`: solving any `Model` through time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._compiling import fingerprint
from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import attainable, in_float64_unless_traced, is_traced
from jaxmal._types import Number
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model, Values, equations
from jaxmal.solving import inputs
from jaxmal.solving.delays.grid import as_arrays, cell_count, cut_grid, even_grid, jumps_of, whole_grid
from jaxmal.solving.delays.layout import HistoryLayout, HistoryNeeds, exact_layout, needs_of
from jaxmal.solving.delays.past import End, History, is_empty
from jaxmal.solving.integration import (
    MAX_ADAPTIVE_STEPS,
    InitialValueProblem,
    discretise,
    integrate,
    integrate_chains,
    pid_controller,
)
from jaxmal.solving.refinement import longest_step, products_per_step, refine
from jaxmal.solving.runge_kutta import AugmentedState
from jaxmal.solving.trajectory import Status, Trajectory

#: If no step is given, a latency is a chain only if that is stable at this one. Faster stages become a convolution.
CHAIN_STEP = 1 / 8
#: A step so short that every exponential and Erlang latency is a chain, however fast.
ANY_CHAIN_STEP = 1e-12
#: A run stores some twenty numbers for each step, and each convolution reads its whole history at each.
_MAX_STEPS = 10**7
_MAX_PRODUCTS = 10**12
_INSTANT = 1e-9
_SINGLE_TOLERANCE = 1e-4  # the least in single precision, where a shorter step only adds rounding error
#: The longest step where the date of a jump is traced. A derivative by it is a small difference of large effects, and
#: has a ripple with the period of the grid: about 1% at a step of a day, and 100% at four days.
_MOVING_JUMP_STEP = 0.5


class CheckedProblem(NamedTuple):
    """The validated arguments of `simulate`."""

    problem: InitialValueProblem
    needs: dict[str, HistoryNeeds]
    start: float
    offsets: np.ndarray  # the days from `start` to each output


@in_float64_unless_traced
def simulate(
    model: Model,
    initial: Values | End,
    times: ArrayLike,
    *,
    history: History = "empty",
    start: float | None = None,
    tolerance: float = 1e-6,
    step: float | None = None,
    throw: bool = True,
    solver: diffrax.AbstractSolver | None = None,
) -> Trajectory:
    """Solve a model through time.

    Args:
        model: The system, with its parameters.
        initial: The value of each state at the start, by name. Or the `end` of an earlier run, or `fit.state(draw)`,
            which bring their history with them.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start. "empty" is nothing, "constant" holds the initial states, a
            function of time gives the states, and the `end` of an earlier run continues it.
        start: The day of `initial`. By default day 0, or the end of the earlier run.
        tolerance: The error allowed in each state, relative to its peak. The step is halved until it is met.
        step: The longest step, in days, for one run with no check of its error. Fits use this.
        throw: Whether a failed run raises an error. If not, it has `ok` false and NaN for its values.
        solver: An adaptive diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model, in place of Runge-Kutta on
            the history grid. Every latency must be exponential or Erlang. `step` then only limits its steps.

    Returns:
        The states at each of `times`.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> run = jaxmal.simulate(model, {"I1": 20, "I2": 10}, [0, 365], step=0.5)
        >>> round(float(run["I1"][-1]))
        762
    """
    step = None if step is None else inputs.plain_number("step", step, above=0)
    chain_step = (step or CHAIN_STEP) if solver is None else ANY_CHAIN_STEP
    checked = checked_problem(model, initial, times, history, start, tolerance, chain_step)
    problem, needs, start, offsets = checked
    tallies = inputs.checked_tallies(problem, start)
    span = offsets[-1]
    if solver is not None:
        run = _solve_chains(checked, solver, step)
    elif step is None:
        check_size(needs, span, min(1.0, longest_step(model, span)) / 2)
        run = refine(problem, needs, start, offsets)
    else:
        jumps = jumps_of(model)
        step = min(step, _MOVING_JUMP_STEP) if is_traced(jumps) else step
        check_size(needs, span, step, is_given=True)
        count = cell_count(offsets, step)
        grid = as_arrays(even_grid(start, offsets, jumps, count))
        run = integrate(problem, grid, exact_layouts(needs, span / count))
    if not is_traced((problem, run)) and run.ok:
        inputs.warn_if_negative({name: np.asarray(run[name]) for name in tallies})
    return _raise_if_failed(run) if throw else _nan_if_failed(run)


def _solve_chains(checked: CheckedProblem, solver: diffrax.AbstractSolver, step: float | None) -> Trajectory:
    problem, needs, start, offsets = checked
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            "solver must be a diffrax solver that estimates its error, such as diffrax.Tsit5() or diffrax.Kvaerno5(), "
            f"not {solver!r:.80}."
        )
    for name, need in needs.items():
        if set(need.kinds) != {"chain"}:
            raise InputError(
                f"The latency of the channel {name!r} needs the history grid, which {type(solver).__name__} lacks. "
                "Leave out solver, or make the latency Exponential, or Erlang with at most 200 stages."
            )
    span = offsets[-1]
    check_size(needs, span, CHAIN_STEP)
    count = cell_count(offsets[-1:], CHAIN_STEP)
    grid = as_arrays(whole_grid(start, offsets, count))
    longest = np.asarray(min(step or span, longest_step(problem.model, span)))
    return integrate_chains(problem, grid, exact_layouts(needs, span / count), solver, longest)


def checked_problem(
    model: Model,
    initial: Values | End,
    times: ArrayLike,
    history: History,
    start: float | None,
    tolerance: float,
    chain_step: float,
) -> CheckedProblem:
    """Validate the arguments of `simulate`. A latency becomes a chain only if that is stable at `chain_step`."""
    inputs.check_model(model)
    if isinstance(initial, End):
        if not (is_empty(history) or history is initial):
            raise InputError("This initial state brings its own history. Leave out `history`, or give its `.state`.")
        history = initial
        initial = initial.state
    initial = inputs.checked_initial(model, initial)
    times, start = inputs.checked_times(times, start, history)
    inputs.check_history(model, history, start)
    tolerance = attainable(inputs.plain_number("tolerance", tolerance, above=1e-14), _SINGLE_TOLERANCE)
    offsets = offsets_of(times, start)
    needs = {
        name: needs_of(name, channel, history, offsets[-1], chain_step, tolerance)
        for name, channel in model.channels().items()
    }
    days = {name: float(need.days) for name, need in needs.items()}
    problem = as_arrays(InitialValueProblem(model, initial, history, times, days, tolerance))
    key = fingerprint(problem_equations, problem.model, problem.history if callable(history) else None)
    return CheckedProblem(problem._replace(fingerprint=key), needs, start, offsets)


def problem_equations(model: Model, history: History | None, t: Number) -> list[Any]:
    """Evaluate all of a user's code that a run calls, for `fingerprint`."""
    return [*equations(model, t), history(t) if callable(history) else None]


def offsets_of(times: np.ndarray, start: float) -> np.ndarray:
    """Return the days from the start to each output. A run of no length is given an instant, so that it has a grid."""
    offsets = times - start
    offsets[-1] = max(offsets[-1], _INSTANT)
    return offsets


def check_size(needs: Mapping[str, HistoryNeeds], span: float, step: float, *, is_given: bool = False) -> None:
    """Refuse a run that is too large, before anything is allocated. `is_given` says that the user chose `step`."""
    span = float(span)
    step = float(step)
    past = float(max((need.days for need in needs.values()), default=0.0))
    what, days = ("latency", past) if past > span else ("run", span)
    if days > _MAX_STEPS * step:
        limit = f"{_MAX_STEPS:,} steps"
    elif span / step * products_per_step(exact_layout(need, step) for need in needs.values()) > _MAX_PRODUCTS:
        limit = f"{_MAX_PRODUCTS:.0e} products for spread latencies"
    else:
        return
    remedy = f"Lengthen it, or shorten the {what}" if is_given else f"Shorten the {what}"
    raise InputError(
        f"A {what} of {days:g} days is over the solver's limit of {limit}, at a step of {step:g}. {remedy}."
    )


def exact_layouts(needs: Mapping[str, HistoryNeeds], step: float) -> dict[str, HistoryLayout]:
    return {name: exact_layout(need, step) for name, need in needs.items()}


def _raise_if_failed(run: Trajectory) -> Trajectory:
    status = concrete(run.status)
    if status is None:
        return eqx.branched_error_if(run, ~run.ok, run.status, [status.advice for status in Status])
    if status != Status.OK:
        raise SolverError(Status(int(status)).advice)
    return run


def _nan_if_failed(run: Trajectory) -> Trajectory:
    if concrete(run.status) == Status.OK:
        return run

    def values(run: Trajectory) -> tuple[Values, ...]:
        return run._states, run.inflow, run.outflow, run.end.state

    return eqx.tree_at(values, run, jax.tree.map(lambda value: jnp.where(run.ok, value, jnp.nan), values(run)))


def diffrax_arguments(
    model: Model,
    initial: Values | End,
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
        initial: The value of each state at the start, by name. Or the `end` of an earlier run, or `fit.state(draw)`,
            which bring their history with them.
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
        "terms": discrete.term,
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
