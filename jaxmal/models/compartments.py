"""Pools and flows, and the algebra that every use of them shares. It runs on NumPy's arrays as on JAX's."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Array, Number
from jaxmal.latencies.base import Latency

Amounts = dict[str, Number]


@dataclasses.dataclass(frozen=True)
class Pool:
    """A compartment of a `FlowModel`, as a share of the population.

    Args:
        name: What flows call it, and its name among the model's states.
        infectious: How well its people infect mosquitoes, as a factor on e2. They count towards prevalence unless it is
            0.
        wait: A latency, if people stay for that long and not until a rate removes them.
        people: False for a quantity that people carry, such as immunity.
        ages: Where there are age classes, whether it is carried into the next. Other pools' people arrive in the first.
    """

    name: str
    _: dataclasses.KW_ONLY
    infectious: Number = 0.0
    wait: Latency | None = None
    people: bool = True
    ages: bool = False


@dataclasses.dataclass(frozen=True)
class Flow:
    """A movement between the pools of a `FlowModel`.

    Args:
        source: The pool that is left, or None for an inflow from outside.
        target: The pool that is entered, or shares by pool that add up to 1, or None for a loss.
        rate: Per day and per head of the source. A flow out of a pool with a wait has none.
        infects: Whether infectious bites cause it.
        episodes: For a flow that no bite causes, such as a relapse, the share of it that can be reported as cases. They
            are reported as they happen, with no incubation.
    """

    source: str | None
    target: str | Mapping[str, Number] | None
    rate: Number | None = None
    _: dataclasses.KW_ONLY
    infects: bool = False
    episodes: Number = 0.0

    @property
    def _shares(self) -> Mapping[str, Number]:
        return {self.target: 1.0} if isinstance(self.target, str) else self.target or {}


@dataclasses.dataclass(frozen=True)
class Classes:
    """Ages by levels of biting, along one axis in which age changes slowest. A pool is a share within each class."""

    ages: tuple[float, ...]  # each group's lowest, in years
    age_shares: tuple[float, ...]
    age_biting: tuple[float, ...]
    turnover: tuple[float, ...]  # by age: deaths and ageing, per day
    levels: tuple[str, ...]
    level_shares: tuple[float, ...]
    level_biting: tuple[float, ...]

    @property
    def labels(self) -> list[str]:
        return [f"age{age:g}_{level}" for age in self.ages for level in self.levels]

    @property
    def shares(self) -> np.ndarray:
        return np.outer(self.age_shares, self.level_shares).ravel()

    @property
    def bitten(self) -> np.ndarray:
        """Relative to the average person."""
        return np.outer(self.age_biting, self.level_biting).ravel() / np.dot(self.age_shares, self.age_biting)

    def by_age(self, values: Number) -> Array:
        """By class, from a last axis of ages."""
        return _picked(values, np.repeat(np.arange(len(self.ages)), len(self.levels)))

    def younger(self, values: Number) -> Array:
        """Each class's value in the age group before, which is 0 for the youngest."""
        before = np.arange(len(self.shares)) - len(self.levels)
        return _picked(values, np.maximum(before, 0)) * (before >= 0)

    def with_one_level(self) -> "Classes":
        """Rare infections spread in it as in these classes: who is bitten more both catches and passes on more."""
        biting = float(np.dot(self.level_shares, np.square(self.level_biting)) ** 0.5)
        return dataclasses.replace(self, levels=("all",), level_shares=(1.0,), level_biting=(biting,))


def _picked(values: Any, places: np.ndarray) -> Array:
    return values[..., places]


def is_nothing(value: Number | None) -> bool:
    """Whether it is a plain 0, which no trace can change."""
    return isinstance(value, int | float) and value == 0


def summed(terms: Iterable[Number]) -> Number:
    return functools.reduce(lambda total, term: total + term, [term for term in terms if not is_nothing(term)] or [0.0])


class Host(NamedTuple):
    """People or mosquitoes at one moment. All their pools lose the rate `death`."""

    pools: dict[str, Pool]
    flows: list[Flow]
    death: Number

    @classmethod
    def of(cls, pools: Iterable[Pool], flows: Iterable[Flow], death: Number) -> "Host":
        host = cls({pool.name: pool for pool in pools}, list(flows), death)
        for flow in host.flows:
            for name in filter(None, (flow.source, *flow._shares)):
                if name not in host.pools:
                    raise unknown_name("pool", name, host.pools)
            if (flow.rate is None) != (flow.source in host.waits):
                fault = "needs a rate" if flow.rate is None else "takes no rate, since the pool's wait sets it"
                raise InputError(f"The flow from {flow.source} to {', '.join(flow._shares) or None} {fault}.")
        return host

    @property
    def waits(self) -> dict[str, Latency]:
        return {name: pool.wait for name, pool in self.pools.items() if pool.wait is not None}

    def loss(self, name: str) -> Number:
        """The rate at which a pool without a wait is left."""
        return summed(
            [self.death, *(flow.rate for flow in self.flows if flow.source == name and flow.rate is not None)]
        )

    def links(self, name: str) -> dict[str | None, Number]:
        """By source, what enters a pool per day: per head of a plain pool, or per arrival from a wait."""
        found: dict[str | None, Number] = {}
        for flow in self.flows:
            if (share := flow._shares.get(name)) is not None:
                rate = share if flow.rate is None else flow.rate if isinstance(flow.target, str) else flow.rate * share
                found[flow.source] = summed([found.get(flow.source, 0.0), rate])
        return found

    def amount(self, flow: Flow, y: Mapping[str, Number]) -> Number:
        """Per day. Here and below, a wait's entry in `y` is the rate at which it is left."""
        head = 1.0 if flow.source is None else y[flow.source]
        return head if flow.rate is None else flow.rate * head

    def entering(self, name: str, y: Mapping[str, Number]) -> Number:
        return summed(rate if source is None else rate * y[source] for source, rate in self.links(name).items())

    def balanced(self, responses: Mapping[str, tuple[Number, Number]], known: Mapping[str, Number]) -> Amounts:
        """What enters each pool per day, if its own size is an offset plus a gain times that.

        `responses` holds the offset and gain of the pools to solve for, and `known` the sizes of their other sources.
        """
        links = {name: self.links(name) for name in responses}
        given = {
            name: summed(rate if of is None else rate * known[of] for of, rate in row.items() if of not in responses)
            for name, row in links.items()
        }
        among = {name: {str(of): rate for of, rate in row.items() if of in responses} for name, row in links.items()}
        return _eliminated(responses, given, among)


def _eliminated(responses: Mapping[str, tuple[Number, Number]], given: Amounts, links: dict[str, Amounts]) -> Amounts:
    """Gaussian elimination over the links that exist. Sources go first, so it is one sweep unless there is a cycle.

    Nothing is subtracted but a cycle's gain from 1, so the solution is positive at any rates.
    """
    if not links:
        return {}
    name = min(links, key=lambda pool: len(links[pool]))
    (offset, gain), own, sources = responses[name], given[name], links.pop(name)
    if (loop := sources.pop(name, None)) is not None:
        scale = 1 / (1 - loop * gain)
        own, sources = summed([own, loop * offset]) * scale, {of: rate * scale for of, rate in sources.items()}
    for other, row in links.items():
        if (rate := row.pop(name, None)) is not None:
            given[other] = summed([given[other], rate * (offset + gain * own)])
            row |= {of: summed([row.get(of, 0.0), rate * gain * through]) for of, through in sources.items()}
    solved = _eliminated(responses, given, links)
    later = (rate * (responses[of][0] + responses[of][1] * solved[of]) for of, rate in sources.items())
    return solved | {name: summed([own, *later])}
