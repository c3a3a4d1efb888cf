"""Time-varying coefficients (periodic and interpolated), and helpers for the fields of Equinox modules.

A coefficient is a number or a function of time. The function may also have `period` (days), `jumps` (the times at
which it is discontinuous) and `bounds` (its least and greatest value). Solving, analysis and validation use
whichever it has.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._labelled import refuse_names
from jaxmal._runtime import in_float64_unless_traced, is_traced
from jaxmal._types import Array, Number
from jaxmal.latencies.base import require_alike

T = TypeVar("T")
Module = TypeVar("Module", bound=eqx.Module)

#: A number, or a function of the time in days.
Driver: TypeAlias = Number | Callable[[Number], Number]
#: The type of a model's field: a `Driver`, which `Model.at` turns into a number. No static type expresses that.
Coefficient: TypeAlias = Any


def as_real(value: T) -> T | float:
    """Convert a Python number to a float, so that it can be differentiated. Other values pass through."""
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else value


def as_array(value: Any) -> Any:
    """Convert a number to a float, and a list or a table of numbers to an array of floats. Anything else stays."""
    if isinstance(value, jax.Array | numbers.Real) or not (
        isinstance(value, list | tuple) or hasattr(value, "__array__")
    ):
        return as_real(value)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:  # rows of unequal length
        return value
    return array.astype(float) if array.dtype.kind in "iu" else array if array.dtype.kind == "f" else value


def is_numeric(value: object) -> TypeGuard[Number]:
    """Whether `value` is a real number or an array of them, traced or not."""
    if hasattr(value, "dtype"):
        return jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def flatten_fields(module: eqx.Module) -> tuple[dict[str, Any], Any]:
    """Return the non-static fields of `module` by name, and the PyTreeDef that rebuilds it from their values."""
    children, structure = jax.tree.flatten_with_path(module, is_leaf=lambda node: node is not module)
    return {path[0].name: child for path, child in children}, structure


def with_fields(module: Module, changes: Mapping[str, object]) -> Module:
    """Return a copy of `module` with new values for some non-static fields, without converting or validating them.

    This is `eqx.tree_at` for top-level fields. It is much faster, which matters since every trace of a vector field
    calls it.
    """
    fields, structure = flatten_fields(module)
    return jax.tree.unflatten(structure, (fields | dict(changes)).values())


def value_at(coefficient: Driver, t: Number) -> Number:
    """Evaluate a coefficient at time `t`."""
    return coefficient(t) if callable(coefficient) else coefficient


def _as_column(values: ArrayLike) -> Array:
    if is_traced(values):
        return jnp.asarray(values)
    refuse_names("An interpolated coefficient", values, first_axis=1)
    try:
        column = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"An interpolated coefficient needs lists of numbers, not {values!r}.") from None
    if not np.all(np.isfinite(column)):
        raise InputError("An interpolated coefficient has a missing or infinite entry. Fill it in or leave it out.")
    return column


class Interpolated(eqx.Module):
    """A coefficient that is interpolated linearly between `values` at `times`.

    Outside the table the nearest value holds. With a `period`, the table repeats instead.

    Args:
        times: Days, in increasing order.
        values: One for each time, in the unit of the coefficient. For an array, such as by patch, a row for each time.
        period: The days after which the table repeats, if it does.
    """

    times: Float[Array, " time"] = eqx.field(converter=_as_column)
    values: Float[Array, "time ..."] = eqx.field(converter=_as_column)
    period: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.times.ndim != 1 or self.times.shape != self.values.shape[:1] or self.times.size == 0:
            raise InputError(
                f"An interpolated coefficient needs one value for each time, but has "
                f"{len(np.atleast_1d(self.values))} values for {self.times.size} times."
            )
        if is_traced(self.times):
            return
        if np.any(np.diff(self.times) <= 0):
            raise InputError("The times of an interpolated coefficient must increase. Sort them and drop repeats.")
        span = self.times[-1] - self.times[0]
        if self.period is not None and not (isinstance(self.period, int | float) and span < self.period < np.inf):
            raise InputError(
                f"The period of an interpolated coefficient must exceed the {span:g} days that its times span, "
                f"not be {self.period!r}."
            )

    @in_float64_unless_traced
    def __call__(self, t: Number) -> Number:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        if self.period is not None:
            t = times[0] + (t - times[0]) % self.period
            times, values = jnp.append(times, times[0] + self.period), jnp.concatenate([values, values[:1]])
        return jnp.apply_along_axis(lambda column: jnp.interp(t, times, column), 0, values)

    @property
    def bounds(self) -> tuple[Number, Number]:
        return self.values.min(), self.values.max()


def _as_part(value: Any) -> Any:
    refuse_names("A periodic coefficient", value)
    return as_array(value)


class Periodic(eqx.Module):
    """`mean + sin * sin(2 pi t / period) + cos * cos(2 pi t / period)`, with t and the period in days.

    The mean and the amplitudes may be arrays, such as by patch.

    Args:
        mean: The average over a period, in the unit of the coefficient.
        sin: The amplitude of the sine, in that unit.
        cos: The amplitude of the cosine, in that unit.
        period: The days after which it repeats.

    Examples:
        >>> density = jaxmal.Periodic(2.0, cos=0.5)
        >>> float(density(0.0))
        2.5
    """

    mean: Number = eqx.field(converter=_as_part)
    sin: Number = eqx.field(converter=_as_part, default=0.0)
    cos: Number = eqx.field(converter=_as_part, default=0.0)
    period: Number = eqx.field(converter=as_real, default=365.25)

    def __check_init__(self) -> None:
        for name in ("mean", "sin", "cos", "period"):
            value = getattr(self, name)
            if not is_numeric(value) or not (is_traced(value) or np.all(np.isfinite(value))):
                raise InputError(f"The {name} of a periodic coefficient must be a finite number, not {value!r}.")
        require_alike("The mean, sin and cos of a periodic coefficient", self.mean, self.sin, self.cos)
        if not is_traced(self.period) and np.any(np.asarray(self.period) <= 0):
            raise InputError(f"The period of a periodic coefficient must be above 0 days, not {self.period}.")

    @in_float64_unless_traced
    def __call__(self, t: Number) -> Number:
        angle = 2 * math.pi * t / self.period
        return self.mean + self.sin * jnp.sin(angle) + self.cos * jnp.cos(angle)

    @property
    def bounds(self) -> tuple[Number, Number]:
        amplitude = (self.sin**2 + self.cos**2) ** 0.5
        return self.mean - amplitude, self.mean + amplitude
