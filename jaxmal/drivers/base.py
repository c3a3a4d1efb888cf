"""What a coefficient is: a number, or a function of time.

A function of time may also offer `period` (days), `jumps` (the times at which it is discontinuous) and
`bounds` (its least and greatest value). Solving, analysis and validation use whichever it has.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Coefficient: TypeAlias = Any | Callable[[Any], Any]


def value_at(coefficient: Coefficient, t: Any) -> Any:
    """The coefficient at time `t`."""
    return coefficient(t) if callable(coefficient) else coefficient
