"""Validation of the arguments of `simulate` and `ensemble`, before anything compiles."""

import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError, JaxmalWarning, unknown_name
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.latencies.base import checked, concrete
from jaxmal.models.base import Channel, Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import check_shape
from jaxmal.models.parameters import shapes_of
from jaxmal.solving.delays.past import End, History, is_empty
from jaxmal.solving.integration import InitialValueProblem

#: A latent state below minus this share of its largest size is beyond the error of any sensible step.
_CLEARLY_NEGATIVE = 0.01


def check_model(model: Model) -> None:
    """Raise `InputError` unless `model` is a model with states and valid channels."""
    if not isinstance(model, Model) or not getattr(model, "states", ()):
        raise InputError(f"model must be a Model with states, such as jaxmal.xiao_zou(...), not {model!r:.80}.")
    channels = model.channels()
    for name in model.dims if isinstance(model.dims, Mapping) else ():
        if name not in (*model.states, *channels):
            raise unknown_name("state or channel in dims:", name, (*model.states, *channels))
    layout = channel_layout(model)
    for name, channel in channels.items():
        if not isinstance(channel, Channel):
            raise InputError(f"The channel {name!r} must be a Channel(latency, decay), not {channel!r:.80}.")
        for part in ("latency", "decay", "clock"):
            for shape in shapes_of(getattr(channel, part)):
                check_shape(f"The {part} of the channel {name!r}", shape, layout.dims[name], layout.coords)
        if channel.clock is not None:
            slowest = getattr(channel.clock, "bounds", (0.0,))[0] if callable(channel.clock) else channel.clock
            checked(f"The clock of the channel {name!r}", slowest, at_least=0)


def checked_initial(model: Model, initial: Values) -> dict[str, Number]:
    """Return the initial states as arrays in their full shapes, in the model's order."""
    values = {k: checked(f"The initial {k}", v) for k, v in state_layout(model).checked(initial, "initial").items()}
    return {name: jnp.asarray(v, float) if is_traced(v) else np.asarray(v, float) for name, v in values.items()}


def plain_number(name: str, value: Number, *, above: float | None = None) -> float:
    """Return `value` as a float, refusing an array or a traced value."""
    known = concrete(value)
    if known is None or np.ndim(known) != 0:
        raise InputError(f"{name} must be one plain number, known before jit or vmap.")
    return float(checked(name, known, above=above))


def checked_times(times: ArrayLike, start: Number | None, history: History) -> tuple[np.ndarray, float]:
    """Return the output times, and the time of the initial state."""
    if is_traced(times):
        raise InputError("times set the number of steps, so jit and vmap must not hide them. Make them with NumPy.")
    try:
        times = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"times must be a list of days, not {times!r:.80}.") from None
    if times.ndim != 1 or times.size == 0 or not np.all(np.isfinite(times)) or np.any(np.diff(times) < 0):
        raise InputError("times must be a list of finite days in increasing order, such as numpy.arange(366).")
    ended = concrete(history.time) if isinstance(history, End) else None
    if start is None:
        start = 0.0 if ended is None else ended
    start = plain_number("start", start)
    if ended is not None and not np.isclose(start, ended, rtol=1e-12, atol=1e-9):
        raise InputError(f"The earlier run ended on day {float(ended):g}, so this one cannot start on day {start:g}.")
    if times[0] < start:
        raise InputError(f"times begin on day {times[0]:g}, before the run starts on day {start:g}. Give start.")
    return times, start


def check_history(model: Model, history: History, start: float) -> None:
    """Raise `InputError` unless `history` is a past that `model` can start from."""
    if isinstance(history, End):
        if {name: np.shape(record.level) for name, record in history.records.items()} != channel_layout(model).shapes:
            raise InputError("The earlier run had other channels or sizes than this model, so it cannot be continued.")
    elif callable(history):
        state_layout(model).checked(history(np.float64(start)), "history")
    elif not isinstance(history, str):
        raise InputError('history must be "empty", "constant", a function of time, or the `end` of an earlier run.')
    elif history not in ("empty", "constant"):
        raise unknown_name("history", history, ("empty", "constant"))


def _latent_states(problem: InitialValueProblem, start: float) -> list[str]:
    """Return the states that count a latency's occupants: those that lose exactly a channel's outflow."""
    model = problem.model
    none = {name: np.zeros(shape) for name, shape in channel_layout(model).shapes.items()}
    outflows = [none, *(none | {name: none[name] + 1} for name in none)]
    with np.errstate(all="ignore"):
        fields = [model.field(np.float64(start), problem.initial, outflow) for outflow in outflows]
    rates = concrete([state_layout(model).checked(field, "field") for field in fields])
    if rates is None:
        return []
    return [k for k in problem.initial if any(np.all(np.abs(r[k] - rates[0][k] + 1) < 1e-9) for r in rates[1:])]


def checked_tallies(problem: InitialValueProblem, start: float) -> list[str]:
    """Return the states that count a latency's occupants, and refuse occupants that no past has put there."""
    tallies = [] if is_traced(problem) else _latent_states(problem, start)
    for name in tallies:
        if is_empty(problem.history) and np.max(problem.initial[name]) > 0:
            raise InputError(
                f"{name} starts at {np.max(problem.initial[name]):g}, but the past is empty, so none of those would "
                'ever leave their latency. Start it at 0, or give a history such as "constant".'
            )
    return tallies


def warn_if_negative(tallies: Mapping[str, Number]) -> None:
    for name, values in tallies.items():
        if np.any(np.min(values, 0) < -_CLEARLY_NEGATIVE * np.abs(values).max(0) - 1e-12):
            fault = f"{name} falls below zero, as it does when it starts with fewer than the past has put in it"
            warnings.warn(f"{fault}. Give a history and an initial {name} that agree.", JaxmalWarning, stacklevel=4)
