"""Reading and replacing a model's parameters by name: "a", "m.sin", "tau1", or an element such as "m[Pemba]"."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._labelled import indexes_of
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Periodic, as_array, as_real, is_numeric, with_fields
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.dimensions import (
    Index,
    Layout,
    broadcast,
    check_order,
    check_shape,
    whole_name,
    with_element,
)
from jaxmal.models.parameters import LATENCY_FIELDS, Node, Parameter, coords_of, is_model

INITIAL = "initial."  # "initial.S" names the initial value of the state S

#: The attribute names and indices that lead from a model to one of its parts.
FieldPath = tuple[str, ...]
M = TypeVar("M", bound=eqx.Module)


def _children(node: Node) -> dict[str, Node]:
    if isinstance(node, eqx.Module):
        fields = dataclasses.fields(node)
        return {f.name: getattr(node, f.name) for f in fields if not f.metadata.get("static") and f.name[0] != "_"}
    if isinstance(node, tuple | list):
        return {str(index): child for index, child in enumerate(node)}
    return {}


def _entries(node: Node, path: FieldPath = (), label: FieldPath = ()) -> Iterator[tuple[str, FieldPath, bool]]:
    """Yield each name below `node`, with its path and whether `parameter_names` lists it."""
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
            has_arrays = is_model(node) or isinstance(node, Periodic | Latency)  # and not tables of times
            is_value = is_numeric(child) and (np.ndim(child) == 0 or (has_arrays and eqx.is_inexact_array(child)))
            yield name, here, is_value and key != "period" and not repeats_mean
        yield from _entries(child, here, label if is_model(child) else (*label, key))


def parameter_names(model: eqx.Module) -> list[str]:
    """List the names of the parameters that are numbers or arrays, in the order of the fields."""
    return list(dict.fromkeys(name for name, _, listed in _entries(model) if listed))


def locate(model: eqx.Module, name: str) -> FieldPath:
    """Return the shortest path to the parameter `name`. That of an element ends with its index, as text."""
    if name != whole_name(name):
        return (*locate(model, whole_name(name)), str(_element(model, name)[1]))
    paths = [path for known, path, _ in _entries(model) if known == name]
    if not paths:
        raise unknown_name("parameter", name, dict.fromkeys([*parameter_names(model), *_children(model)]))
    return min(paths, key=len)


def parameter_layout(model: eqx.Module, names: Iterable[str] | None = None) -> Layout:
    """Return the layout of some whole parameters, by default of all. One given as one number has no dimension."""
    dims = {}
    coords = coords_of(model)
    for name in parameter_names(model) if names is None else names:
        shape = np.shape(read(model, name))
        dims[name] = describe(model, name).dims[: len(shape)]
        if len(dims[name]) < len(shape):  # an array whose dimensions were never declared
            dims[name] = tuple(f"{name}_{axis}" for axis in range(len(shape)))
            coords |= {dim: tuple(range(size)) for dim, size in zip(dims[name], shape, strict=True)}
    return Layout(dims, coords, "parameter")


def full_layout(model: eqx.Module, whole: str) -> Layout:
    """Return the layout of one parameter with all its dimensions, even if it was given as one number."""
    dims = describe(model, whole).dims
    return Layout({whole: dims}, coords_of(model)) if dims else parameter_layout(model, [whole])


def _element(model: eqx.Module, name: str) -> tuple[Any, Index]:
    """Return the array that the element `name` is part of, in its full shape, and the index of the element."""
    whole = whole_name(name)
    value = read(model, whole)
    if not is_numeric(value):
        example = name.replace("[", ".mean[", 1)
        raise InputError(f"There is no {name}, since {whole} is not an array. Name a part, such as {example}.")
    layout = full_layout(model, whole)
    return broadcast(value, layout.shapes[whole]), layout.select(name)[1]


def _follow(node: Node, path: FieldPath) -> Any:
    for key in path:
        node = node[int(key)] if isinstance(node, tuple | list) else getattr(node, key)
    return node


def read(model: eqx.Module, name: str) -> Any:
    """Return the value of the parameter `name`. A latency is given by its mean."""
    if name != whole_name(name):
        array, index = _element(model, name)
        return array[index]
    found = _follow(model, locate(model, name))
    return found.mean if isinstance(found, Latency) else found


def describe(model: eqx.Module, name: str) -> Parameter:
    """Return the meaning, unit and range of the parameter `name`."""
    path = locate(model, name)
    if name != whole_name(name):
        return dataclasses.replace(_describe(model, path[:-1]), dims=())
    described = _describe(model, path)
    if path[-1] == "period":
        return described
    # The parts of a season or a latency have the dimensions of the whole.
    wholes = (_describe(model, path[:end]).dims for end in range(len(path), 0, -1))
    return dataclasses.replace(described, dims=next(filter(None, wholes), ()))


def _describe(model: eqx.Module, path: FieldPath) -> Parameter:
    owner = _follow(model, path[:-1])
    key = path[-1]
    for field in dataclasses.fields(owner) if isinstance(owner, eqx.Module) else ():
        if field.name == key and "parameter" in field.metadata:
            return field.metadata["parameter"]
    if isinstance(owner, Latency) and key in LATENCY_FIELDS:
        part = LATENCY_FIELDS[key]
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
    _check_orders(model, changes)
    wholes = {}
    elements = {}
    for name, value in changes.items():
        described = describe(model, name)
        if described.dims or name != whole_name(name):
            value = as_array(value)
        if described != Parameter():
            described.check(name, value)
        if name != whole_name(name):
            elements[name] = value
            continue
        path = locate(model, name)
        if described.dims and is_numeric(value) and (described.kind == "latency" or len(path) > 1):
            check_shape(name, np.shape(value), described.dims, coords_of(model))  # before it meets other parts
        wholes[path] = value
    model = _replaced(model, wholes)
    return _replaced(model, _with_elements(model, elements)) if elements else model


def _check_orders(model: eqx.Module, changes: Mapping[str, Any]) -> None:
    labelled = [name for name, value in changes.items() if indexes_of(value)]
    coords = coords_of(model) if labelled else {}
    for name in labelled:
        check_order(name, changes[name], full_layout(model, whole_name(name)).parts([name]).dims[name], coords)


def _with_elements(model: eqx.Module, changes: Mapping[str, Any]) -> dict[FieldPath, Number]:
    """Return the arrays in which `changes` set elements. In a row of shares, the others make up the difference."""
    arrays: dict[FieldPath, Any] = {}
    untouched: dict[FieldPath, Any] = {}
    for name, value in changes.items():
        array, index = _element(model, name)
        if not is_numeric(value) or np.shape(value) not in ((), np.shape(array[index])):
            wanted = f" or have the shape {np.shape(array[index])}" if np.ndim(array[index]) else ""
            raise InputError(f"{name} must be one number{wanted}, not {value!r:.80}.")
        path = locate(model, whole_name(name))
        arrays[path] = with_element(arrays.get(path, array), index, value)
        if _describe(model, path).shares:
            untouched[path] = with_element(untouched.get(path, np.ones(array.shape)), index, 0.0)
    for path, is_free in untouched.items():
        rest = arrays[path] * is_free
        total = rest.sum(-1, keepdims=True)
        excess = (arrays[path] - _follow(model, path)).sum(-1, keepdims=True)
        arrays[path] = arrays[path] - rest * excess / (total + (total == 0))
    return arrays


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
