"""The types in which published results are stated: `Theorem`, and the parts of a Lyapunov functional."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxmal._types import Flag, Number
from jaxmal.latencies.base import Latency, Mixture
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.models.base import Channel, Values

States = Mapping[str, np.ndarray]

DIES_OUT = "infection dies out from any start"
SETTLES = "every start with infection tends to the endemic state"


@dataclasses.dataclass(frozen=True)
class Theorem:
    """A published result for one set of parameters. Where a hypothesis fails, the claim may still be true.

    Attributes:
        claim: What follows if the hypotheses hold, in words.
        source: The paper, and the place in it.
        hypotheses: Each in words, and whether it holds.
        values: Numbers that belong to the claim, such as bounds, by name.
    """

    claim: str
    source: str
    hypotheses: Mapping[str, Flag]
    values: Values = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "hypotheses", {name: bool(met) for name, met in self.hypotheses.items()})
        object.__setattr__(self, "values", {name: float(value) for name, value in self.values.items()})

    @property
    def applies(self) -> bool:
        return all(self.hypotheses.values())

    @property
    def verdict(self) -> str:
        """Either "holds" or "undecided"."""
        return "holds" if self.applies else "undecided"

    def __str__(self) -> str:
        if self.applies:
            numbers = "".join(f"; {name} = {value:.6g}" for name, value in self.values.items())
            return f"holds: {self.claim}{numbers} ({self.source})"
        unmet = "; ".join(name for name, met in self.hypotheses.items() if not met)
        return f"undecided: whether {self.claim} ({self.source} needs: {unmet})"


@dataclasses.dataclass(frozen=True)
class HistoryIntegral:
    """`weight` times E[exp(-decay W) * the integral of `integrand` over the last W days], W being the latency.

    `integrand` is a function of the channel's inflow.
    """

    weight: Number
    name: str
    channel: Channel
    integrand: Callable[[np.ndarray], np.ndarray] = np.asarray


@dataclasses.dataclass(frozen=True)
class Functional:
    """A Lyapunov functional: a function of the present state, plus integrals over the past."""

    source: str
    hypotheses: Mapping[str, Flag]
    present: Callable[[States], Number]
    integrals: tuple[HistoryIntegral, ...] = ()


@dataclasses.dataclass(frozen=True)
class InitialData:
    """The state on day 0 and what the history has left in the channels, to which some hypotheses refer."""

    state: Mapping[str, float]
    in_transit: Mapping[str, float]


def maximum_delay(latency: Latency) -> float:
    """Return the upper end of the latency's support, which may be infinite."""
    if isinstance(latency, Mixture):
        return max(maximum_delay(part) for part, w in zip(latency.components, latency.weights, strict=True) if w > 0)
    return float(latency.longest(0.0)) if isinstance(latency, Fixed | Uniform) else math.inf


def volterra(x: Number, centre: Number) -> Any:
    """Return Volterra's function x - centre - centre log(x / centre), which is 0 at the centre and infinite at 0."""
    if centre == 0:
        return np.asarray(x)
    excess = np.maximum(x / centre - 1, -1.0)
    with np.errstate(divide="ignore"):
        return centre * (excess - np.where(excess > -0.5, np.log1p(excess), np.log(np.maximum(x / centre, 0.0))))
