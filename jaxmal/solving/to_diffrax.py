"""Handing a model to diffrax, which is imported only then."""

from typing import Any

import jax
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal.models.base import Model, Values
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import posed

#: So short that every exponential and Erlang latency is a chain, however fast.
_ANY_CHAIN_STEP = 1e-12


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
    from jaxmal.solving.diffrax_solver import arguments

    if not jax.enable_x64.value:
        raise InputError("diffrax would solve in single precision. Call jax.config.update('jax_enable_x64', True).")
    chain_step = _ANY_CHAIN_STEP if step is None else step
    return arguments(*posed(model, initial, times, history, start, tolerance, chain_step), step)
