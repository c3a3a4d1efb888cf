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
from jaxmal.models.base import Channel, Model, Values
from jaxmal.solving.delays.past import End, History, is_empty
from jaxmal.solving.integration import InitialValueProblem
from jaxmal.solving.runge_kutta import checked_values

#: A latent state below minus this share of its largest size is beyond the error of any sensible step.
_CLEARLY_NEGATIVE = 0.01


def check_model(model: Model) -> None:
    """Raise `InputError` unless `model` is a model with states and valid channels."""
    if not isinstance(model, Model) or not getattr(model, "states", ()):
        raise InputError(f"model must be a Model with states, such as jaxmal.xiao_zou(...), not {model!r:.80}.")
    for name, channel in model.channels().items():
        if not isinstance(channel, Channel):
            raise InputError(f"The channel {name!r} must be a Channel(latency, decay), not {channel!r:.80}.")
        if channel.clock is not None:
            slowest = getattr(channel.clock, "bounds", (0.0,))[0] if callable(channel.clock) else channel.clock
            checked(f"The clock of the channel {name!r}", slowest, at_least=0)


def checked_initial(model: Model, initial: Values) -> dict[str, Number]:
    """Return the initial states as scalar arrays, in the model's order."""
    if not isinstance(initial, Mapping):
        raise InputError(f"initial must be a dictionary with a value for each of {', '.join(model.states)}.")
    for name in initial:
        if name not in model.states:
            raise unknown_name("state", name, model.states)
    missing = [name for name in model.states if name not in initial]
    if missing:
        raise InputError(f"initial has no value for {', '.join(missing)}. Give one for each state.")
    values = {name: checked(f"The initial {name}", initial[name]) for name in model.states}
    for name, value in values.items():
        if np.ndim(value) != 0:
            raise InputError(f"The initial {name} must be one number. For many runs use ensemble or vmap.")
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
        if set(history.records) != set(model.channels()):
            raise InputError("The earlier run had other channels than this model, so it cannot be continued.")
    elif callable(history):
        checked_values("history", history(np.float64(start)), model.states)
    elif not isinstance(history, str):
        raise InputError('history must be "empty", "constant", a function of time, or the `end` of an earlier run.')
    elif history not in ("empty", "constant"):
        raise unknown_name("history", history, ("empty", "constant"))


def _latent_states(problem: InitialValueProblem, start: float) -> list[str]:
    """Return the states that count a latency's occupants: those that lose exactly a channel's outflow."""
    model = problem.model
    none = dict.fromkeys(model.channels(), np.float64(0))
    outflows = [none, *(none | {name: np.float64(1)} for name in none)]
    with np.errstate(all="ignore"):
        fields = [model.field(np.float64(start), problem.initial, outflow) for outflow in outflows]
    rates = concrete([checked_values("field", field, model.states) for field in fields])
    if rates is None:
        return []
    return [name for name in problem.initial if any(np.abs(r[name] - rates[0][name] + 1) < 1e-9 for r in rates[1:])]


def checked_tallies(problem: InitialValueProblem, start: float) -> list[str]:
    """Return the states that count a latency's occupants, and refuse occupants that no past has put there."""
    tallies = [] if is_traced(problem) else _latent_states(problem, start)
    for name in tallies:
        if is_empty(problem.history) and problem.initial[name] > 0:
            raise InputError(
                f"{name} starts at {problem.initial[name]:g}, but the past is empty, so none of those would ever leave "
                'their latency. Start it at 0, or give a history such as "constant".'
            )
    return tallies


def warn_if_negative(tallies: Mapping[str, Number]) -> None:
    for name, values in tallies.items():
        if np.min(values) < -_CLEARLY_NEGATIVE * np.abs(values).max() - 1e-12:
            fault = f"{name} falls below zero, as it does when it starts with fewer than the past has put in it"
            warnings.warn(f"{fault}. Give a history and an initial {name} that agree.", JaxmalWarning, stacklevel=4)
