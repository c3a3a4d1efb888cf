"""What a coefficient is: a number, or a function of time.

A function of time may also offer `period` (days), `jumps` (the times at which it is discontinuous) and
`bounds` (its least and greatest value). Solving, analysis and validation use whichever it has.
"""

from typing import Any, TypeAlias

# No narrower type fits: the same field holds a function, and a number once the model is held at one time.
Coefficient: TypeAlias = Any


def value_at(coefficient: Coefficient, t: Any) -> Any:
    """The coefficient at time `t`."""
    return coefficient(t) if callable(coefficient) else coefficient
