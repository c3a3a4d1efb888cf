"""Declaring a model's parameters with their units and allowed ranges, and reading or replacing them by name."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import parts_of
from jaxmal._errors import InputError, unknown_name
from jaxmal._runtime import is_traced
from jaxmal._types import Flag, Number
from jaxmal.drivers.coefficients import Driver, Periodic, as_real, is_numeric, with_fields
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The meaning, unit and allowed range of a parameter. `parameter` describes the fields.

    `kind` is "coefficient" (a number or a function of time), "constant" or "latency" (the range is that of its mean).
    """

    meaning: str = ""
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    excludes_low: bool = False
    kind: str = "coefficient"
    topic: str = ""
    needs: str = ""
    optional: bool = False

    @property
    def allowed(self) -> str:
        """The range in words."""
        lower = f"above {self.low:g}" if self.excludes_low else f"at least {self.low:g}"
        if math.isinf(self.high):
            return "any finite number" if math.isinf(self.low) else lower
        return f"at most {self.high:g}" if math.isinf(self.low) else f"{lower} and at most {self.high:g}"

    def admits(self, value: Number) -> Flag:
        """Whether `value`, which may be traced, is in range."""
        above = value > self.low if self.excludes_low else value >= self.low
        return above & (value <= self.high) & (value > -math.inf) & (value < math.inf)

    def admits_throughout(self, least: Number, greatest: Number) -> Flag:
        """Whether a coefficient with these extremes is in range."""
        # A periodic coefficient that just touches zero may fall below it by rounding.
        rounding = 0.0 if self.excludes_low else 1e-14 * (greatest - least)
        return self.admits(least + rounding) & self.admits(greatest - rounding)

    def check(self, name: str, value: Any) -> None:
        """Raise an InputError for a value of the wrong kind, or a concrete one that is out of range."""
        label = f"{name} ({self.meaning})" if self.meaning else name
        if (self.kind == "latency" and isinstance(value, Latency)) or (self.optional and value is None):
            return
        if callable(value) and self.kind == "coefficient":
            if hasattr(type(value), "bounds") and not is_traced(value):
                self._check_extremes(label, value.bounds)
        elif not is_numeric(value):
            wanted = {"coefficient": "a number or a function of time", "latency": "a number of days or a latency"}
            raise InputError(f"{label} must be {wanted.get(self.kind, 'a number')}, not {value!r}.")
        elif not is_traced(value):
            values = np.asarray(value)
            refused = values[~self.admits(values)]
            if refused.size:
                raise InputError(f"{label} must be {self.allowed}, not {refused[0]:g}.")

    def _check_extremes(self, label: str, bounds: tuple[Number, Number]) -> None:
        if is_traced(bounds):
            return
        least = float(np.min(bounds[0]))
        greatest = float(np.max(bounds[1]))
        if not self.admits_throughout(least, greatest):
            raise InputError(f"{label} must be {self.allowed} at all times, but runs from {least:g} to {greatest:g}.")


def in_range(model: eqx.Module) -> Flag:
    """Whether every parameter, and every setting of a plan, is in its range. Constructors cannot check traced ones."""
    admitted: Flag = True
    for part in parts_of(model):
        for field in dataclasses.fields(part) if isinstance(part, eqx.Module) else ():
            value = getattr(part, field.name)
            allowed = field.metadata.get("parameter")
            if "range" in field.metadata:
                allowed = Parameter("", "", *field.metadata["range"])
            elif isinstance(part, Latency) and not isinstance(part, Fixed):
                allowed = _LATENCY_FIELDS.get(field.name)
            if allowed is not None and is_numeric(value):
                admitted &= jnp.all(allowed.admits(value))
            elif allowed is not None and hasattr(type(value), "bounds"):
                admitted &= jnp.all(allowed.admits_throughout(*value.bounds))
    return admitted


def parameter(
    meaning: str,
    unit: str = "",
    *,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
    constant: bool = False,
    default: Any = dataclasses.MISSING,
    topic: str = "",
    needs: str = "",
    optional: bool = False,
) -> Any:
    """Declare a field of a model.

    Args:
        meaning: What errors and reports say that it is.
        unit: Such as "1/day". Empty for a share or a ratio.
        low: The least value allowed.
        high: The greatest value allowed.
        positive: Whether `low` itself is excluded.
        constant: Whether functions of time are excluded.
        default: Its value unless one is given, and in a saved fit that lacks it.
        topic: What a sentence of the report calls it, such as "the rate of relapse".
        needs: Another parameter, without which this one has no effect and is not estimated.
        optional: Whether it may be None, for off, as it may if that is its default. A fit that fixes it at 0 passes
            None.

    Returns:
        The field, to be assigned in the class body.
    """
    kind = "constant" if constant else "coefficient"
    described = Parameter(meaning, unit, low, high, positive, kind, topic, needs, optional or default is None)
    return eqx.field(converter=as_real, default=default, kw_only=True, metadata={"parameter": described})


def latency_parameter(meaning: str, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that holds a latency. A number is converted to a fixed delay."""
    described = Parameter(meaning, "days", low=0.0, kind="latency")

    def as_latency(value: Any) -> Number | Latency:
        usable = is_numeric(value) and (is_traced(value) or np.all(described.admits(np.asarray(value))))
        return Fixed(as_real(value)) if usable else value

    return eqx.field(converter=as_latency, default=default, kw_only=True, metadata={"parameter": described})


#: The attribute names and indices that lead from a model to one of its parts.
FieldPath = tuple[str, ...]
M = TypeVar("M", bound=eqx.Module)
#: A model, or anything that one holds.
Node = eqx.Module | Driver | Sequence["Node"] | str | None

_LATENCY_FIELDS = {
    "mean": Parameter("mean", "days", 0.0),
    "sd": Parameter("standard deviation", "days", 0.0, excludes_low=True),
    "tau": Parameter("length", "days", 0.0),
    "rate": Parameter("rate", "1/day", 0.0, excludes_low=True),
    "shape": Parameter("shape", "", 0.0, excludes_low=True),
    "scale": Parameter("scale", "days", 0.0, excludes_low=True),
    "mu": Parameter("mean of the logarithm", "log days"),
    "sigma": Parameter("standard deviation of the logarithm", "", 0.0, excludes_low=True),
    "lo": Parameter("least value", "days", 0.0),
    "hi": Parameter("greatest value", "days", 0.0, excludes_low=True),
}


def is_driver(field: dataclasses.Field, value: Node) -> bool:
    """Whether a field holds a function of time. A static field may hold a function of anything."""
    return callable(value) and not isinstance(value, Latency) and not field.metadata.get("static")


def _is_model(node: Node) -> bool:
    return hasattr(node, "channels") and hasattr(node, "states")


def _children(node: Node) -> dict[str, Node]:
    if isinstance(node, eqx.Module):
        fields = dataclasses.fields(node)
        return {f.name: getattr(node, f.name) for f in fields if not f.metadata.get("static") and f.name[0] != "_"}
    if isinstance(node, tuple | list):
        return {str(index): child for index, child in enumerate(node)}
    return {}


def _entries(node: Node, path: FieldPath = (), label: FieldPath = ()) -> Iterator[tuple[str, FieldPath, bool]]:
    """Yield each name below `node`, with its path and whether it is listed among the scalar parameters."""
    children = _children(node)
    for key, child in children.items():
        here = (*path, key)
        name = ".".join((*label, key))
        if isinstance(child, Latency):
            alias = name.replace("kernel", "tau", 1) if not label and key.startswith("kernel") else name
            alias = name if alias in children else alias
            yield alias, here, not label
            yield name, here, False
            yield f"{name}.mean", (*here, "mean"), False
            yield f"{name}.sd", (*here, "sd"), False
        else:
            repeats_mean = isinstance(node, Fixed) and len(label) == 1
            is_scalar = is_numeric(child) and np.ndim(child) == 0
            yield name, here, is_scalar and key != "period" and not repeats_mean
        yield from _entries(child, here, label if _is_model(child) else (*label, key))


def scalar_names(model: eqx.Module) -> list[str]:
    """List the names of the scalar parameters, in the order of the fields."""
    return list(dict.fromkeys(name for name, _, listed in _entries(model) if listed))


def locate(model: eqx.Module, name: str) -> FieldPath:
    """Return the shortest path to the parameter `name`."""
    paths = [path for known, path, _ in _entries(model) if known == name]
    if not paths:
        raise unknown_name("parameter", name, dict.fromkeys([*scalar_names(model), *_children(model)]))
    return min(paths, key=len)


def _follow(node: Node, path: FieldPath) -> Any:
    for key in path:
        node = node[int(key)] if isinstance(node, tuple | list) else getattr(node, key)
    return node


def read(model: eqx.Module, name: str) -> Any:
    """Return the value of the parameter `name`. A latency is given by its mean."""
    found = _follow(model, locate(model, name))
    return found.mean if isinstance(found, Latency) else found


def describe(model: eqx.Module, name: str) -> Parameter:
    """Return the meaning, unit and range of the parameter `name`."""
    return _describe(model, locate(model, name))


def _describe(model: eqx.Module, path: FieldPath) -> Parameter:
    owner = _follow(model, path[:-1])
    key = path[-1]
    for field in dataclasses.fields(owner) if isinstance(owner, eqx.Module) else ():
        if field.name == key and "parameter" in field.metadata:
            return field.metadata["parameter"]
    if isinstance(owner, Latency) and key in _LATENCY_FIELDS:
        part = _LATENCY_FIELDS[key]
        return dataclasses.replace(part, meaning=f"{part.meaning} of {'.'.join(path[:-1])}", kind="constant")
    if isinstance(owner, Periodic):
        whole = _describe(model, path[:-1])
        if key == "period":
            return Parameter(f"period of {path[-2]}", "days", 0.0, excludes_low=True, kind="constant")
        if key == "mean":
            return dataclasses.replace(whole, kind="constant")
        return Parameter(f"{key} amplitude of {path[-2]}", whole.unit, kind="constant")
    if isinstance(_follow(owner, (key,)), Latency):
        return Parameter(unit="days", low=0.0, kind="latency")
    return Parameter()


def replace(model: M, changes: Mapping[str, Node]) -> M:
    """Return a copy of `model` with the named parameters replaced and validated."""
    paths = {}
    for name, value in changes.items():
        path = locate(model, name)
        described = _describe(model, path)
        if described != Parameter():
            described.check(name, value)
        paths[path] = value
    return _replaced(model, paths)


def _replaced(node: Node, changes: Mapping[FieldPath, Any]) -> Any:
    """Apply all the changes below `node` at once, so that only their final combination need be valid."""
    whole = changes.get(())
    parts = {path: value for path, value in changes.items() if path}
    moments = {}
    if () in changes and isinstance(node, Latency) and not isinstance(whole, Latency):
        moments["mean"] = whole
    elif () in changes:
        node = as_real(whole)
    if isinstance(node, Latency):
        moments |= {key: parts.pop((key,)) for key in ("mean", "sd") if (key,) in parts}
    if parts:
        below = {
            key: {path[1:]: value for path, value in parts.items() if path[0] == key}
            for key in dict.fromkeys(path[0] for path in parts)
        }
        node = _with_children(node, {key: _replaced(_follow(node, (key,)), inner) for key, inner in below.items()})
    return _with_moments(node, **moments) if moments else node


def _with_children(node: Any, children: Mapping[str, Node]) -> Any:
    if isinstance(node, tuple | list):
        return type(node)(children.get(str(index), child) for index, child in enumerate(node))
    if isinstance(node, Latency):
        own = {f.name: getattr(node, f.name) for f in dataclasses.fields(node) if f.name != "stated_reach"}
        build: Any = type(node)
        return build(**(own | dict(children)), reach=node.stated_reach)
    # A module may have an __init__ of its own, which `dataclasses.replace` cannot call. So copy it, and then validate.
    changed = with_fields(node, children)
    for cls in type(node).__mro__:
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](changed)
    return changed


def _with_moments(latency: Any, mean: Any = None, sd: Number | None = None) -> Latency:
    """Return a latency of the same kind with a new mean, standard deviation or both."""
    if sd is not None:
        try:
            return type(latency).from_mean(latency.mean if mean is None else mean, sd, reach=latency.stated_reach)
        except (AttributeError, TypeError):
            kind = type(latency).__name__
            raise InputError(f"The sd of a {kind} latency cannot be set. Give a latency of another kind.") from None
    if isinstance(latency, Fixed):
        return Fixed(mean, reach=latency.stated_reach)
    return latency.scaled(mean / latency.mean)
