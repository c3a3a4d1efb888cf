"""Declaring a model's parameters, with their units and allowed ranges."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Flag, Number
from jaxmal.drivers.coefficients import as_real, is_numeric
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
        # A periodic coefficient that just touches zero may fall below it by rounding.
        rounding = 0.0 if self.excludes_low else 1e-14 * (greatest - least)
        if not (self.admits(least + rounding) and self.admits(greatest - rounding)):
            raise InputError(f"{label} must be {self.allowed} at all times, but runs from {least:g} to {greatest:g}.")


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
