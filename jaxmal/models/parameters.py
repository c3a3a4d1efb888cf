"""Declaring a model's parameters with their units, ranges and dimensions, and checking their values."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import parts_of
from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Flag, Number
from jaxmal.drivers.coefficients import Driver, Interpolated, Periodic, as_array, as_real, is_numeric
from jaxmal.latencies.base import Latency, concrete
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.dimensions import (
    Dims,
    Labels,
    Layout,
    Shape,
    as_dims,
    check_order,
    check_shape,
)

#: How far shares may be from summing to 1, which allows for a table rounded to five decimals.
_SHARES_ROUNDING = 1e-4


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
    dims: tuple[str, ...] = ()
    shares: bool = False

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
            if self.dims:
                example = "Gamma.from_mean([10, 12], 2)" if self.kind == "latency" else "Periodic([1, 2], sin=0.5)"
                also = "" if self.kind == "constant" else f", or one such as {example}"
                raise InputError(f"{label} must be numbers by {' and '.join(self.dims)}{also}, not {value!r:.200}.")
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


def _sums_to_one(shares: Any) -> Flag:
    return abs(shares.sum(-1) - 1) <= _SHARES_ROUNDING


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
                allowed = LATENCY_FIELDS.get(field.name)
            if allowed is not None and is_numeric(value):
                admitted &= jnp.all(allowed.admits(value))
                admitted &= jnp.all(_sums_to_one(value)) if allowed.shares else True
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
    dims: Dims = (),
    shares: bool = False,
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
        dims: Its dimensions, such as "patch" or ("strain", "patch"). It is then an array of that shape, or one number
            for all.
        shares: Whether it is an array of constants that sum to 1 along its last dimension.

    Returns:
        The field, to be assigned in the class body.
    """
    kind = "constant" if constant or shares else "coefficient"
    optional = optional or default is None
    described = Parameter(meaning, unit, low, high, positive, kind, topic, needs, optional, as_dims(dims), shares)
    converter = as_array if dims else as_real
    return eqx.field(converter=converter, default=default, kw_only=True, metadata={"parameter": described})


def latency_parameter(meaning: str, default: Any = dataclasses.MISSING, *, dims: Dims = ()) -> Any:
    """Declare a field of a model that holds a latency. A number of days becomes a fixed delay.

    Args:
        meaning: What errors and reports say that it is.
        default: Its value unless one is given.
        dims: The dimensions along which it may differ, as in `Gamma.from_mean([10, 12, 15], 2)` for three patches.

    Returns:
        The field, to be assigned in the class body.
    """
    described = Parameter(meaning, "days", low=0.0, kind="latency", dims=as_dims(dims))

    def as_latency(value: Any) -> Number | Latency:
        value = as_array(value) if dims else value
        usable = is_numeric(value) and (is_traced(value) or np.all(described.admits(np.asarray(value))))
        return Fixed(as_real(value)) if usable else value

    return eqx.field(converter=as_latency, default=default, kw_only=True, metadata={"parameter": described})


#: A model, or anything that one holds.
Node = eqx.Module | Driver | Sequence["Node"] | str | None

LATENCY_FIELDS = {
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


def is_model(node: Node) -> bool:
    return hasattr(node, "channels") and hasattr(node, "states")


def declared(model: Any) -> dict[str, Parameter]:
    """Return the parameters that a model or its class declares, by name."""
    return {f.name: f.metadata["parameter"] for f in dataclasses.fields(model) if "parameter" in f.metadata}


def dimension_fields(model: Any) -> list[str]:
    """Return the fields of a model or its class that hold the labels of a dimension."""
    return [field.name for field in dataclasses.fields(model) if "dimension" in field.metadata]


def shapes_of(value: Node) -> list[Shape]:
    """Return the shapes of the numbers that make up a coefficient or a latency."""
    if isinstance(value, Interpolated):
        return [value.values.shape[1:]]
    parts = jax.tree.leaves(value) if isinstance(value, Periodic | Latency) else [value]
    return [np.shape(part) for part in parts if is_numeric(part)]


def coords_of(model: eqx.Module) -> dict[str, Labels]:
    """Return the labels of each dimension: as given, or else numbered to the size that most parameters have."""
    coords: dict[str, Labels] = {}
    sizes = collections.defaultdict(list)
    for field in dataclasses.fields(model):
        value: Any = getattr(model, field.name)
        if "dimension" in field.metadata and value is not None:
            coords[field.name] = value
        elif "parameter" not in field.metadata:
            coords = (getattr(value, "coords", {}) if is_model(value) else {}) | coords
        elif dims := field.metadata["parameter"].dims:
            for shape in shapes_of(value):
                for dim, size in zip(dims, shape, strict=False):
                    sizes[dim].append(size)
    return coords | {dim: tuple(range(statistics.mode(found))) for dim, found in sizes.items() if dim not in coords}


def require_sizes(model: eqx.Module, dims: Iterable[str], coords: Mapping[str, Labels]) -> None:
    for dim in dims:
        if not coords.get(dim):
            raise InputError(
                f"{type(model).__name__} has no size for its dimension {dim!r}. Give an array for a parameter that has "
                f"it in its `dims`, or give labels to the field `{dim}: tuple = jaxmal.dimension()`."
            )


def check_fields(model: eqx.Module) -> None:
    """Raise `InputError` for a declared parameter of the wrong kind, range or shape."""
    for name, described in declared(model).items():
        described.check(name, getattr(model, name))
    coords = coords_of(model)
    for name, described in declared(model).items():
        value = getattr(model, name)
        if not described.dims or value is None:
            continue
        require_sizes(model, described.dims, coords)
        for shape in shapes_of(value) or [np.shape(value(np.zeros(())))]:
            try:
                check_shape(name, shape, described.dims, coords)
            except InputError as error:
                raise InputError(f"{error}{_other_shapes(model, name)}") from None
        if described.shares:
            _check_shares(name, value, described.dims, coords)


def _other_shapes(model: eqx.Module, name: str) -> str:
    """Say what else sets the sizes, since the mistake may lie there."""
    labels = {key: getattr(model, key) for key in dimension_fields(model)}
    shapes: dict[str, Shape] = {key: (len(own),) for key, own in labels.items() if own}
    shapes |= {key: max(shapes_of(getattr(model, key)), default=()) for key, own in declared(model).items() if own.dims}
    listed = ", ".join(f"{key} has {shape}" for key, shape in shapes.items() if shape and key != name)
    return f" Of the others, {listed}." if listed else ""


def _check_shares(name: str, value: Number, dims: tuple[str, ...], coords: dict[str, Labels]) -> None:
    if not np.ndim(value):
        raise InputError(f"{name} must have a share for each {' and '.join(dims)}, and not be one number.")
    known = concrete(value)
    for place in () if known is None else np.flatnonzero(~np.asarray(_sums_to_one(known))):
        row = Layout({name: dims[:-1]}, coords).elements[place]
        total = np.asarray(known).sum(-1).flat[place]
        raise InputError(f"Each row of {name} must sum to 1, but {row} sums to {total:.6g}. Divide it by its sum.")


def check_orders(model: type, given: Mapping[str, Any]) -> None:
    """Refuse labelled arguments of a constructor, such as pandas' Series, that disagree on a dimension's labels."""
    labels = {name: given.get(name, getattr(model, name, None)) for name in dimension_fields(model)}
    coords = {name: tuple(own) for name, own in labels.items() if np.iterable(own)}
    for name, described in declared(model).items():
        if described.dims and name in given:
            check_order(name, given[name], described.dims, coords)
