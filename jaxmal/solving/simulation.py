"""Solving a model through time."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64, is_traced
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model, Values
from jaxmal.solving import inputs
from jaxmal.solving.delays.grid import as_arrays, cell_count, even_grid, jumps_of
from jaxmal.solving.delays.layout import Layout, Needs, exact_layout, needs_of
from jaxmal.solving.delays.past import History
from jaxmal.solving.inputs import warn_of_mismatch
from jaxmal.solving.marching import march
from jaxmal.solving.problem import InitialValues
from jaxmal.solving.refinement import longest_step, products_per_step, refine
from jaxmal.solving.trajectory import Status, Trajectory

#: When the step is free, chains must be stable at this one. Faster stages are solved as a convolution.
CHAIN_STEP = 1 / 8
#: A run keeps some twenty numbers for each step, and each spread latency weighs its whole history at each.
_MOST_STEPS = 10**7
_MOST_PRODUCTS = 10**12
_INSTANT = 1e-9


@in_float64
def simulate(
    model: Model,
    initial: Values,
    times: ArrayLike,
    *,
    history: History = "empty",
    start: float | None = None,
    tolerance: float = 1e-6,
    step: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Solve a model through time.

    Args:
        model: The system, with its parameters.
        initial: The value of each state at the start, by name.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start. "empty" is nothing, "constant" holds the initial states, a
            function of time gives the states, and the `end` of an earlier run continues it.
        start: The day of `initial`. By default day 0, or the end of the earlier run.
        tolerance: The error allowed in each state, relative to its peak. The step is halved until it is met.
        step: The longest step, in days, for one run with no check of its error. Fits use this.
        throw: Whether a failed run raises an error. If not, it has `ok` false and NaN for its values.

    Returns:
        The states at each of `times`.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> run = jaxmal.simulate(model, {"I1": 20, "I2": 10}, [0, 365], step=0.5)
        >>> round(float(run["I1"][-1]))
        762
    """
    problem, needs, start, offsets = posed(model, initial, times, history, start, tolerance, step)
    if step is None:
        check_size(needs, offsets[-1], min(1.0, longest_step(model, offsets[-1])) / 2)
        run = refine(problem, needs, start, offsets)
    else:
        check_size(needs, offsets[-1], step, is_given=True)
        count = cell_count(offsets, float(step))
        layouts = exact_layouts(needs, offsets[-1], count)
        run = march(problem, as_arrays(even_grid(start, offsets, jumps_of(model), count)), layouts)
    if not is_traced((problem, run)) and run.ok:
        warn_of_mismatch(problem, start, run)
    return _raised(run) if throw else _blanked(run)


def posed(
    model: Model,
    initial: Values,
    times: ArrayLike,
    history: History,
    start: float | None,
    tolerance: float,
    step: float | None,
) -> tuple[InitialValues, dict[str, Needs], float, np.ndarray]:
    """The checked problem, what its channels need, its start, and the days from then to each output."""
    inputs.check_model(model)
    initial = inputs.checked_initial(model, initial)
    times, start = inputs.checked_times(times, start, history)
    inputs.check_history(model, history, start)
    tolerance = inputs.plain_number("tolerance", tolerance, above=1e-14)
    step = None if step is None else inputs.plain_number("step", step, above=0)
    offsets = offsets_of(times, start)
    needs = {
        name: needs_of(name, channel, history, offsets[-1], step or CHAIN_STEP, tolerance)
        for name, channel in model.channels().items()
    }
    days = {name: float(need.days) for name, need in needs.items()}
    return as_arrays(InitialValues(model, initial, history, times, days, tolerance)), needs, start, offsets


def offsets_of(times: np.ndarray, start: float) -> np.ndarray:
    """Days from the start to each output. A run of no length takes an instant, so that it has a grid."""
    offsets = times - start
    offsets[-1] = max(offsets[-1], _INSTANT)
    return offsets


def check_size(needs: Mapping[str, Needs], span: float, step: float, *, is_given: bool = False) -> None:
    """Refuse, before anything is allocated, a run of `span` days at a `step` in days that may be the user's own."""
    span, step = float(span), float(step)
    past = float(max((need.days for need in needs.values()), default=0.0))
    what, days = ("latency", past) if past > span else ("run", span)
    if days > _MOST_STEPS * step:
        limit = f"{_MOST_STEPS:,} steps"
    elif span / step * products_per_step(exact_layout(need, step) for need in needs.values()) > _MOST_PRODUCTS:
        limit = f"{_MOST_PRODUCTS:.0e} products for spread latencies"
    else:
        return
    remedy = f"Lengthen it, or shorten the {what}" if is_given else f"Shorten the {what}"
    raise InputError(
        f"A {what} of {days:g} days is over the solver's limit of {limit}, at a step of {step:g}. {remedy}."
    )


def exact_layouts(needs: Mapping[str, Needs], span: float, count: int) -> dict[str, Layout]:
    return {name: exact_layout(need, span / count) for name, need in needs.items()}


def _raised(run: Trajectory) -> Trajectory:
    status = concrete(run.status)
    if status is None:
        return eqx.branched_error_if(run, ~run.ok, run.status, [status.advice for status in Status])
    if status != Status.OK:
        raise SolverError(Status(int(status)).advice)
    return run


def _blanked(run: Trajectory) -> Trajectory:
    """`run` with NaN for its values if it failed."""
    if concrete(run.status) == Status.OK:
        return run

    def values(run: Trajectory) -> tuple[Values, ...]:
        return run._states, run.inflow, run.outflow, run.end.state

    return eqx.tree_at(values, run, jax.tree.map(lambda value: jnp.where(run.ok, value, jnp.nan), values(run)))
