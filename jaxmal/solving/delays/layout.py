"""Choosing the method for each latency and the length of its history, which are static under jit."""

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
from jaxmal.latencies.gamma import ErlangFamily
from jaxmal.models.base import Channel
from jaxmal.solving.delays.kernels import STABILITY_LIMIT
from jaxmal.solving.delays.past import LONG_PAST, End, History, is_empty

Kind = Literal["chain", "line", "convolution"]

_LONGEST_CHAIN = 200


@dataclasses.dataclass(frozen=True)
class HistoryNeeds:
    """What a channel needs of the solver, whatever the step size."""

    kinds: tuple[Kind, ...]  # the method for each component of its latency
    clocked: bool
    days: float  # of history that it reads
    shortest: float  # the shortest delay outside its chains
    spread: float  # the longest delay in its convolutions


@dataclasses.dataclass(frozen=True)
class HistoryLayout:
    """The sizes of a channel's arrays at one step size. It `overlaps` if a delay may be shorter than a cell."""

    kinds: tuple[Kind, ...]
    clocked: bool
    cells: int
    spread_cells: int
    overlaps: bool


def components(latency: Latency, share: Number = 1.0, reach: float = math.inf) -> Iterator[tuple[Any, Any, float]]:
    """Yield the components of a mixture, or a plain latency itself, each with its share and its stated reach."""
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
    if not isinstance(latency, ErlangFamily) or latency.shape > _LONGEST_CHAIN:
        return "convolution"
    rate = concrete(latency.rate)
    # Fast stages would need short steps, where a convolution needs none.
    return "chain" if rate is None or np.max(rate) * step <= STABILITY_LIMIT else "convolution"


def _longest(latency: Latency, decay: Coefficient, tail: float) -> float:
    """Return the delay that only the share `tail` of the survivors exceed."""
    known = concrete(latency)
    decay = None if callable(decay) else concrete(decay)
    if known is None:
        return math.inf
    longest = known.longest(tail)
    if decay is not None and np.min(decay) > 0 and not isinstance(known, Fixed):
        # At least half of all leave by the median, with a known survival.
        median = known.longest(0.5)
        survivors = np.maximum(tail * np.exp(-decay * median) / 2, 1e-300)
        longest = np.minimum(known.longest(float(np.min(survivors))), median - math.log(tail / 2) / decay)
    return float(np.max(longest))


def needs_of(name: str, channel: Channel, history: History, span: float, step: float, tolerance: float) -> HistoryNeeds:
    """Return a channel's needs for a run of `span` days.

    A latency is a chain only if that is stable at `step`. Its parameters may be arrays, with an entry for each element
    and each member of an ensemble.
    """
    clocked = channel.clock is not None
    known_past = 0.0 if is_empty(history) else LONG_PAST
    if isinstance(history, End):
        record = history.records[name]
        clocked = clocked or np.ndim(record.speed) > np.ndim(record.level)
        recorded = concrete(record.days)
        known_past = LONG_PAST if recorded is None else float(np.max(recorded))
    kinds = []
    days = spread = 0.0
    shortest = math.inf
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
    return HistoryNeeds(tuple(kinds), clocked, days, shortest, spread)


def exact_layout(needs: HistoryNeeds, step: float, *, overlaps: bool = False) -> HistoryLayout:
    """Return the smallest layout for cells of `step` days."""
    cells, spread_cells = (math.floor(days / step) + 3 for days in (needs.days, needs.spread))
    overlaps = bool(overlaps or needs.shortest < step * (1 + 1e-9))
    return HistoryLayout(needs.kinds, needs.clocked, cells, spread_cells if needs.clocked else 0, overlaps)


def padded_layout(needs: HistoryNeeds, step: float) -> HistoryLayout:
    """Return a layout with its sizes rounded up, so that many steps and latencies share one compiled program."""
    exact = exact_layout(needs, step)
    slides = "convolution" in needs.kinds and not needs.clocked
    cells = rounded_up(exact.cells, 256, 2) if slides or "chain" in needs.kinds else rounded_up(exact.cells, 4096, 4)
    spread_cells = rounded_up(exact.spread_cells, 64, 2) if needs.clocked else 0
    return HistoryLayout(needs.kinds, needs.clocked, cells, spread_cells, needs.shortest < math.inf)


def rounded_up(size: int, least: int, factor: int) -> int:
    """Return the first of `least`, `least * factor`, `least * factor**2`, ... that is at least `size`."""
    while least < size:
        least *= factor
    return least
