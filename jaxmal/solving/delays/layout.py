"""Choosing how each latency is solved and how much history it needs, which must be known before compiling."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from jaxmal._errors import InputError
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency, Mixture, SmoothLatency, concrete
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Staged
from jaxmal.models.base import Channel
from jaxmal.solving.delays.chains import STABLE_PACE
from jaxmal.solving.delays.past import LONG_PAST, End, History, is_empty

Kind = Literal["chain", "line", "convolution"]

_LONGEST_CHAIN = 200


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a channel asks of the solver, whatever the step.

    kinds: the way through each part of its latency.
    days: how much of the past it reads.
    shortest, spread: the least wait outside its chains, and the longest in its spread parts.
    """

    kinds: tuple[Kind, ...]
    clocked: bool
    days: float
    shortest: float
    spread: float


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes of a channel's arrays. `brief` says that some may leave in the cell in which they entered."""

    kinds: tuple[Kind, ...]
    clocked: bool
    cells: int
    spread_cells: int
    brief: bool


def components(latency: Latency, share: Number = 1.0, reach: float = math.inf) -> Iterator[tuple[Any, Any, float]]:
    """The plain latencies of which `latency` is a mixture, each with its share and its stated reach."""
    if latency.stated_reach is not None:
        reach = min(reach, latency.stated_reach)
    if isinstance(latency, Mixture):
        for part, its_share in zip(latency.components, latency.shares, strict=True):
            yield from components(part, share * its_share, reach)
    else:
        yield latency, share, reach


def _kind(latency: Latency, step: float) -> Kind:
    if isinstance(latency, Fixed):
        return "line"
    if not isinstance(latency, SmoothLatency | Uniform):
        raise InputError(f"The latency of a channel must be one such as Fixed(12), not {latency!r}.")
    if not isinstance(latency, Staged) or latency.shape > _LONGEST_CHAIN:
        return "convolution"
    rate = concrete(latency.rate)
    # Fast stages would need short steps, where a convolution needs none.
    return "chain" if rate is None or np.max(rate) * step <= STABLE_PACE else "convolution"


def _longest(latency: Latency, decay: Coefficient, tail: float) -> float:
    """The wait beyond which there is only the share `tail` of those who survive it."""
    known, decay = concrete(latency), None if callable(decay) else concrete(decay)
    if known is None:
        return math.inf
    longest = known.longest(tail)
    if decay is not None and np.min(decay) > 0 and not isinstance(known, Fixed):
        # At least half of all leave by the median, with a known survival.
        median = known.longest(0.5)
        survivors = np.maximum(tail * np.exp(-decay * median) / 2, 1e-300)
        longest = np.minimum(known.longest(float(np.min(survivors))), median - math.log(tail / 2) / decay)
    return float(np.max(longest))


def needs_of(name: str, channel: Channel, history: History, span: float, step: float, tolerance: float) -> Needs:
    """`step` is the longest that chains must bear. The latency's parameters may be arrays, one entry a member."""
    clocked, known_past = channel.clock is not None, 0.0 if is_empty(history) else LONG_PAST
    if isinstance(history, End):
        record = history.records[name]
        clocked = clocked or np.ndim(record.speed) > 0
        days = concrete(record.days)
        known_past = LONG_PAST if days is None else float(np.max(days))
    kinds, days, shortest, spread = [], 0.0, math.inf, 0.0
    for latency, _, reach in components(channel.latency):
        kind = _kind(latency, step)
        kinds.append(kind)
        longest = _longest(latency, None if clocked else channel.decay, min(tolerance, 1e-6) * 1e-3)
        if kind == "chain":
            days = max(days, known_past if clocked else min(longest, known_past))
            continue
        if kind == "convolution":
            spread = max(spread, min(longest, span + known_past))
        if clocked:
            days = max(days, min(reach, max(known_past, 0.0 if is_empty(history) else spread)))
        elif kind == "line" and longest < math.inf and not is_empty(history):
            days = max(days, reach if reach < math.inf else longest)
        else:
            days = max(days, min(reach if reach < math.inf else longest, span + known_past))
        least = concrete(latency.tau if kind == "line" else getattr(latency, "lo", 0.0))
        shortest = min(shortest, 0.0 if least is None else float(np.min(least)))
    return Needs(tuple(kinds), clocked, days, shortest, spread)


def exact_layout(needs: Needs, step: float, *, brief: bool = False) -> Layout:
    cells, spread_cells = (math.floor(days / step) + 3 for days in (needs.days, needs.spread))
    brief = bool(brief or needs.shortest < step * (1 + 1e-9))
    return Layout(needs.kinds, needs.clocked, cells, spread_cells if needs.clocked else 0, brief)


def roomy_layout(needs: Needs, step: float) -> Layout:
    """A layout with sizes rounded up, so that many steps and latencies share one compiled program."""
    exact = exact_layout(needs, step)
    slides = "convolution" in needs.kinds and not needs.clocked
    cells = rounded_up(exact.cells, 256, 2) if slides or "chain" in needs.kinds else rounded_up(exact.cells, 4096, 4)
    spread_cells = rounded_up(exact.spread_cells, 64, 2) if needs.clocked else 0
    return Layout(needs.kinds, needs.clocked, cells, spread_cells, needs.shortest < math.inf)


def rounded_up(size: int, least: int, factor: int) -> int:
    while least < size:
        least *= factor
    return least
