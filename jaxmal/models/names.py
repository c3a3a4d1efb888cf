"""Reading and replacing a model's parameters by name.

A name is a field ("a"), a dotted path into one ("kernel1.sigma", "m.sin", "kernel1.components.0.tau"), the "mean" or
"sd" of a latency, or "tau1" for the mean of "kernel1". A model that wraps another also accepts the inner names.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Driver, Periodic, as_real, is_numeric, with_fields
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.parameters import Parameter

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


def _locate(model: eqx.Module, name: str) -> FieldPath:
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
    found = _follow(model, _locate(model, name))
    return found.mean if isinstance(found, Latency) else found


def describe(model: eqx.Module, name: str) -> Parameter:
    """Return the meaning, unit and range of the parameter `name`."""
    return _describe(model, _locate(model, name))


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
        path = _locate(model, name)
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
