"""Compartments (`Pool`), the flows between them, and the linear balance equations that they define.

The vector field, the steady state and the time steppers all use this algebra. It works on NumPy and JAX arrays.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Array, Number
from jaxmal.latencies.base import Latency

#: A size or a rate for each pool, by name.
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
        """The share of the flow that enters each target pool."""
        return {self.target: 1.0} if isinstance(self.target, str) else self.target or {}


@dataclasses.dataclass(frozen=True)
class Classes:
    """Age groups by levels of biting heterogeneity, flattened to one axis on which age changes slowest.

    The size of a pool is a share of the people within each class.
    """

    ages: tuple[float, ...]  # the lower edge of each group, in years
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
    def shares(self) -> Float[np.ndarray, " class"]:
        """The share of the population in each class."""
        return np.outer(self.age_shares, self.level_shares).ravel()

    @property
    def bitten(self) -> Float[np.ndarray, " class"]:
        """The relative biting rate of each class, where the average person has 1."""
        return np.outer(self.age_biting, self.level_biting).ravel() / np.dot(self.age_shares, self.age_biting)

    def by_age(self, values: Any) -> Array:
        """Expand a last axis of age groups to one of classes."""
        return values.repeat(len(self.levels), axis=-1)

    def younger(self, values: Any) -> Array:
        """Return for each class the value in the next younger age group, or 0 for the youngest."""
        none = np.zeros((*values.shape[:-1], len(self.levels)))
        return values.__array_namespace__().concatenate([none, values[..., : -len(self.levels)]], axis=-1)

    def with_one_level(self) -> "Classes":
        """Collapse the biting levels into one that gives the same R0.

        Those bitten more both catch and transmit more, so the one level is the root mean square of the biting rates.
        """
        biting = float(np.dot(self.level_shares, np.square(self.level_biting)) ** 0.5)
        return dataclasses.replace(self, levels=("all",), level_shares=(1.0,), level_biting=(biting,))


def is_zero(value: Number | None) -> bool:
    """Whether `value` is a Python zero, so that a term can be dropped while tracing."""
    return isinstance(value, int | float) and value == 0


def sum_terms(terms: Iterable[Number]) -> Number:
    """Add up `terms`, leaving Python zeros out of the traced program."""
    return functools.reduce(lambda total, term: total + term, [term for term in terms if not is_zero(term)] or [0.0])


class TrackedPools(dict[str, Number]):
    """Pool sizes that record being read, to detect whether the rates of a model depend on its state."""

    was_read = False

    def __getitem__(self, name: str) -> Number:
        self.was_read = True
        return super().__getitem__(name)

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"A rate reads y[{name!r}], but can read only pools without a wait: {', '.join(self)}.")


class Host(NamedTuple):
    """The pools and flows of one host species at one time. Every pool also loses the rate `death`."""

    pools: dict[str, Pool]
    flows: list[Flow]
    death: Number

    @classmethod
    def of(cls, pools: Iterable[Pool], flows: Iterable[Flow], death: Number) -> "Host":
        """Build a host, checking that each flow joins known pools and has a rate unless it leaves a wait."""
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
        """The latency of each pool that has one."""
        return {name: pool.wait for name, pool in self.pools.items() if pool.wait is not None}

    def loss(self, name: str) -> Number:
        """Return the total per-capita rate of leaving a pool without a wait."""
        return sum_terms(
            [self.death, *(flow.rate for flow in self.flows if flow.source == name and flow.rate is not None)]
        )

    def links(self, name: str) -> dict[str | None, Number]:
        """Return the coefficients of a pool's inflow by source: per capita, or per unit of outflow from a wait.

        The source None is the inflow from outside.
        """
        coefficients: dict[str | None, Number] = {}
        for flow in self.flows:
            share = flow._shares.get(name)
            if share is None:
                continue
            if flow.rate is None:
                rate = share
            elif isinstance(flow.target, str):
                rate = flow.rate
            else:
                rate = flow.rate * share
            coefficients[flow.source] = sum_terms([coefficients.get(flow.source, 0.0), rate])
        return coefficients

    def amount(self, flow: Flow, y: Mapping[str, Number]) -> Number:
        """Return the size of `flow` per day. For a pool with a wait, `y` holds its outflow and not its size."""
        head = 1.0 if flow.source is None else y[flow.source]
        return head if flow.rate is None else flow.rate * head

    def inflow(self, name: str, y: Mapping[str, Number]) -> Number:
        """Return the total inflow of a pool per day, with `y` as in `amount`."""
        return sum_terms(rate if source is None else rate * y[source] for source, rate in self.links(name).items())

    def solve_inflows(self, responses: Mapping[str, tuple[Number, Number]], known: Mapping[str, Number]) -> Amounts:
        """Solve for the inflow of each pool per day, where its size is `offset + gain * inflow`.

        `responses` holds (offset, gain) for the pools to solve for, and `known` the sizes of their other sources.
        """
        links = {name: self.links(name) for name in responses}
        external: Amounts = {}
        internal: dict[str, Amounts] = {}
        for name, row in links.items():
            outside = {source: rate for source, rate in row.items() if source not in responses}
            external[name] = sum_terms(
                rate if source is None else rate * known[source] for source, rate in outside.items()
            )
            internal[name] = {str(source): rate for source, rate in row.items() if source in responses}
        return _solve_inflows(responses, external, internal)


def host_steady_state(host: Host, survival: Mapping[str, Number] | None = None) -> Amounts:
    """Return the steady state at constant rates: the size of each pool, or its outflow if it has a wait.

    `survival` holds the probability of surviving each wait, by default its Laplace transform at the death rate.
    """
    survival = survival or {name: wait.laplace(host.death) for name, wait in host.waits.items()}
    gains = {name: survival[name] if name in host.waits else 1 / host.loss(name) for name in host.pools}
    inflows = host.solve_inflows({name: (0.0, gain) for name, gain in gains.items()}, {})
    return {name: gain * inflows[name] for name, gain in gains.items()}


def _solve_inflows(
    responses: Mapping[str, tuple[Number, Number]], external: Amounts, links: dict[str, Amounts]
) -> Amounts:
    """Solve the system of `Host.solve_inflows` by sparse Gaussian elimination, consuming `external` and `links`.

    The pool with the fewest sources is the pivot, so there is no fill-in unless the flows form a cycle. The only
    subtraction is of a cycle's gain from 1, so the solution is positive at any rates.
    """
    if not links:
        return {}
    pivot = min(links, key=lambda pool: len(links[pool]))
    offset, gain = responses[pivot]
    constant = external[pivot]
    sources = links.pop(pivot)
    if (loop := sources.pop(pivot, None)) is not None:
        scale = 1 / (1 - loop * gain)
        constant = sum_terms([constant, loop * offset]) * scale
        sources = {source: rate * scale for source, rate in sources.items()}

    for other, row in links.items():
        if (rate := row.pop(pivot, None)) is not None:
            external[other] = sum_terms([external[other], rate * (offset + gain * constant)])
            for source, through in sources.items():
                row[source] = sum_terms([row.get(source, 0.0), rate * gain * through])

    solved = _solve_inflows(responses, external, links)
    terms = [constant]
    for source, rate in sources.items():
        source_offset, source_gain = responses[source]
        terms.append(rate * (source_offset + source_gain * solved[source]))
    return solved | {pivot: sum_terms(terms)}
