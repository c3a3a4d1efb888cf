"""Reading and writing model files: a published system, its parameters, initial state and output times."""

import dataclasses
import json
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError, JaxmalWarning, unknown_name, within
from jaxmal._files import Json, PathLike, read_settings, require_shallow
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Interpolated, Periodic
from jaxmal.latencies.base import Latency, Mixture
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Erlang, Exponential, Gamma
from jaxmal.latencies.skewed import LogNormal, Weibull
from jaxmal.models.base import Model, state_layout
from jaxmal.models.parameters import dimension_fields
from jaxmal.models.published.patches import gravity_model
from jaxmal.models.published.ross_macdonald import XiaoZou, XiaoZouUnscaled
from jaxmal.models.published.systems import STARTERS, parameters_of, summary_of, system_named

FORMAT_VERSION = 1
MAX_TIMES = 10_000_000

_INPUTS = ("format_version", "system", "params", "initial", "times")
# A file may carry a label and expected results beside its inputs.
_IGNORED = (
    *("id", "state_names", "R0", "R0_ngm", "equilibria", "leading_root"),
    *("extras", "states", "method", "rel_error"),
)
_HISTORIES = ("empty", "constant", "ripple")
# Each type's class, its own fields, and the fields that `from_mean` takes in their place.
_LATENCY_TYPES: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "fixed": (Fixed, ("tau",), ("mean",)),
    "exponential": (Exponential, ("rate",), ("mean",)),
    "erlang": (Erlang, ("shape", "rate"), ("mean", "sd")),
    "gamma": (Gamma, ("shape", "rate"), ("mean", "sd")),
    "lognormal": (LogNormal, ("mu", "sigma"), ("mean", "sd")),
    "weibull": (Weibull, ("shape", "scale"), ("mean", "sd")),
    "uniform": (Uniform, ("lo", "hi"), ("mean", "sd")),
    "mixture": (Mixture, ("components", "weights"), ()),
}


def latency_from_spec(spec: Mapping[str, Any], *, arrays: bool = False) -> Latency:
    """Build a latency from a table such as {"type": "gamma", "shape": 4, "rate": 0.3}, or its type, mean and sd.

    With `arrays`, each of its numbers may be a list.
    """
    if not isinstance(spec, Mapping) or not isinstance(spec.get("type"), str):
        raise InputError(f'A latency is written like {{type = "fixed", tau = 12}}, not {spec!r}.')
    name = spec["type"].lower()
    if name not in _LATENCY_TYPES:
        raise unknown_name("latency type", spec["type"], _LATENCY_TYPES)
    kind, own, moments = _LATENCY_TYPES[name]
    fields = {key: value for key, value in spec.items() if key not in ("type", "reach")}
    if set(fields) not in (set(own), set(moments or own)):
        wanted = ", or ".join(" and ".join(keys) for keys in (own, moments) if keys)
        raise InputError(f"A latency of type {name} takes {wanted}; found {', '.join(map(str, fields)) or 'nothing'}.")
    for key, value in fields.items():
        if arrays and kind is not Mixture:
            fields[key] = _number(key, value, arrays)
        elif isinstance(value, list | tuple) != (kind is Mixture):
            raise InputError(f"{key} of a {name} latency must be {'a list' if kind is Mixture else 'one number'}.")
    if kind is Mixture:
        fields["components"] = [latency_from_spec(part, arrays=arrays) for part in fields["components"]]
    build = kind if set(fields) == set(own) else kind.from_mean
    return build(**fields, reach=spec.get("reach"))


class Ripple(eqx.Module):
    """A history that oscillates about the initial state: y(t) = y(0) (1 + 0.3 sin(t / 2))."""

    start: dict[str, Number]

    def __call__(self, t: Number) -> dict[str, Number]:
        return {name: value * (1 + 0.3 * jnp.sin(t / 2)) for name, value in self.start.items()}


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """The contents of a model file, ready for `simulate(model, initial, times, history=history)` from day 0.

    `initial` and `times` are None where the file leaves them out, which analysis allows.
    """

    model: Model
    initial: dict[str, Number] | None
    times: Float[np.ndarray, " time"] | None
    history: str | Ripple


def load_model(source: PathLike | Mapping[str, Json]) -> ModelFile:
    """Read a model file.

    Args:
        source: A TOML or JSON file, or a dictionary with the same keys: `system`, `params`, `initial` and `times`.

    Returns:
        A record of the `model`, `initial`, `times` and `history`, ready for `simulate`.
    """
    if isinstance(source, Mapping):
        require_shallow(source, "The model")
        return _read(source)
    content = read_settings(source)
    with within(str(source)):
        return _read(content)


def _read(content: Mapping[str, Json]) -> ModelFile:
    version = content.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"format_version is {version!r}, and this jaxmal reads {FORMAT_VERSION}. Upgrade jaxmal.")
    for key in ("system", "params"):
        if key not in content:
            raise InputError(f"There is no {key!r}. 'jaxmal models xiao_zou --starter' prints a file to start from.")
    for key in content:
        if key not in (*_INPUTS, *_IGNORED):
            warnings.warn(f"{unknown_name('key', key, _INPUTS)} It is ignored.", JaxmalWarning, stacklevel=3)
    model = _model(str(content["system"]), _table("params", content["params"]))
    initial = None
    history = "constant"
    if content.get("initial") is not None:
        with within("initial"):
            initial, history = _initial(model, _table("initial", content["initial"]))
    with within("times"):
        times = None if content.get("times") is None else _times(content["times"])
    return ModelFile(model, initial, times, Ripple(initial) if initial and history == "ripple" else history)


def _table(name: str, value: Json, keys: Iterable[str] | None = None) -> Mapping[str, Json]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of named values, not {value!r}.")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown_name("key", key, keys)
    return value


def _number(name: str, value: Json, arrays: bool = False) -> Any:
    """Return a number or, with `arrays`, also a list of them or of such lists as an array."""
    if arrays and isinstance(value, list | tuple | np.ndarray):
        rows = [_number(f"Each entry of {name}", entry, arrays) for entry in value]
        if len({np.shape(row) for row in rows}) != 1:
            raise InputError(f"{name} must be a list of numbers, or of rows that are equally long.")
        return np.array(rows)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        hint = " Write it without quotes, with a decimal point." if isinstance(value, str) else ""
        raise InputError(f"{name} must be a finite number, not {value!r}.{hint}")
    return float(value)


def _model(name: str, params: Mapping[str, Json]) -> Model:
    system = system_named(name)
    described = parameters_of(name)
    if not params:
        raise InputError(f"params is empty. Give a value for each of: {', '.join(described)}.")
    values: dict[str, Any] = {}
    for key, value in params.items():
        if key in dimension_fields(system):
            values[key] = value
            continue
        if key not in described:
            raise unknown_name("parameter", key, [*described, *dimension_fields(system)])
        arrays = bool(described[key].dims)
        if not isinstance(value, Mapping):
            values[key] = _number(key, value, arrays)
            continue
        with within(key):
            if key == "time_spent":
                values[key] = _gravity(value, params.get("population"))
            elif described[key].kind == "constant":
                raise InputError(f"It cannot vary in time. Give a number{' or a list' if arrays else ''}.")
            elif described[key].kind == "latency":
                values[key] = latency_from_spec(dict(value), arrays=arrays)
            else:
                values[key] = _driver(value, arrays)
    return system(**values)


def _gravity(spec: Mapping[str, Any], population: Json) -> Number:
    _table("It", spec, ("km", "away", "size_power", "distance_power", "scale"))
    if not {"km", "away"} <= set(spec) or population is None:
        raise InputError(
            "The gravity model needs a population, km and away, as in {km = [[0, 9], [9, 0]], away = 0.1}."
        )
    numbers = {key: _number(key, value, key in ("km", "away")) for key, value in spec.items()}
    return gravity_model(_number("population", population, True), **numbers)


def _driver(spec: Mapping[str, Any], arrays: bool) -> Periodic | Interpolated:
    if "times" in spec or "values" in spec:
        _table("It", spec, ("times", "values", "period"))
        return Interpolated(spec.get("times", []), spec.get("values", []), period=spec.get("period"))
    _table("It", spec, ("mean", "sin", "cos", "period"))
    if "mean" not in spec:
        raise InputError("A periodic coefficient needs a mean, as in {mean = 2, sin = 0.5, period = 365.25}.")
    return Periodic(**{key: _number(key, value, arrays and key != "period") for key, value in spec.items()})


def _initial(model: Model, spec: Mapping[str, Json]) -> tuple[dict[str, Number], str]:
    """Read the `initial` table. Returns the state and the name of the history."""
    _table("It", spec, ("state", "history"))
    given = {
        name: _number(name, value, bool(model.dims)) for name, value in _table("state", spec.get("state", {})).items()
    }
    state = state_layout(model).checked(given, "state")
    for name, value in state.items():
        if np.min(value) < 0:
            raise InputError(f"{name} must be at least 0, not {np.min(value):g}.")
    if isinstance(model, XiaoZouUnscaled):
        _check_totals(model, state)
    history = spec.get("history")
    if history is None:
        starts_empty = isinstance(model, XiaoZou | XiaoZouUnscaled) or not model.channels()
        history = "empty" if starts_empty else "constant"
    if history not in _HISTORIES:
        raise unknown_name("history", str(history), _HISTORIES)
    return state, history


def _check_totals(model: XiaoZouUnscaled, state: Mapping[str, Any]) -> None:
    for name, index in (("N", 1), ("M", 2)):
        total = sum(state[f"{stage}{index}"] for stage in "SLI")
        if not math.isclose(total, model.value(name), rel_tol=1e-6):
            warnings.warn(
                f"{name} is {model.value(name):g}, but the initial states add up to {total:g}. "
                f"A simulation follows the states, and R0 follows {name}.",
                JaxmalWarning,
                stacklevel=5,
            )


def _times(spec: Json) -> Float[np.ndarray, " time"]:
    if isinstance(spec, Mapping):
        _table("It", spec, ("start", "stop", "step"))
        if "stop" not in spec:
            raise InputError("A range needs a stop, as in {stop = 365, step = 1}.")
        start, stop, step = (_number(key, value) for key, value in {"start": 0, "stop": 0, "step": 1, **spec}.items())
        if step <= 0 or stop < start or (stop - start) / step > MAX_TIMES:
            raise InputError(f"A range needs a step above 0, a stop after its start and at most {MAX_TIMES:,} times.")
        times = start + step * np.arange(math.floor((stop - start) / step + 1e-9) + 1)
    elif isinstance(spec, list | tuple) and spec:
        times = np.array([_number("Each", value) for value in spec])
    else:
        raise InputError(f"Give a list of days, or a range such as {{stop = 365, step = 1}}, not {spec!r}.")
    if times[0] < 0 or np.any(np.diff(times) <= 0):
        raise InputError("They must be at least 0 and increase.")
    return times


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value)


def starter(name: str) -> str:
    """Return the text of a TOML model file for a system, which `jaxmal simulate` and `jaxmal analyse` accept."""
    described = parameters_of(name)
    values, state, history = STARTERS[name]
    lines = [
        f"# {summary_of(name)}",
        "# The values are illustrative. Times are in days.",
        f"format_version = {FORMAT_VERSION}",
        f'system = "{name}"',
        "times = { stop = 365, step = 1 }",
        "",
        "# A seasonal coefficient is written { mean = 2, sin = 0.5, cos = 0, period = 365.25 }.",
        *(['# A latency is a number of days, or as in { type = "gamma", mean = 10, sd = 2 }.'] if history else []),
        "[params]",
    ]
    for key in dimension_fields(system_named(name)):
        lines.append(f"{key} = {_toml(values[key])} # a parameter or a state is one number, or a list by {key}")
    for key, parameter in described.items():
        unit = f" ({parameter.unit})" if parameter.unit else ""
        assignment = f"{key} = {_toml(values[key])}"
        lines.append(f"{assignment:<16} # {parameter.meaning}{unit}")
    lines += ["", "[initial]", f"state = {_toml(state)}"]
    if history:
        lines.append(f'history = "{history}" # before day 0: "empty" is no incidence, "constant" is this state')
    return "\n".join(lines) + "\n"
