"""A model declared as pools and flows, and the vector field that follows from the declaration."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient, value_at
from jaxmal.drivers.effects import Effects, relative_traits
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.compartments import Amounts, Classes, Flow, Host, Pool, is_nothing, summed
from jaxmal.models.parameters import latency_parameter, parameter

Declared = TypeVar("Declared", bound="FlowModel")

_CHANNELS = {"L1": "human", "L2": "mosquito"}


class _Derived:
    """A property that the class has too, as that of a model with its default structure."""

    def __init__(self, derive: Callable[["FlowModel"], tuple[str, ...]]) -> None:
        self.derive = derive

    def __get__(self, model: "FlowModel | None", kind: "type[FlowModel]") -> tuple[str, ...]:
        if model is None and kind.pools is FlowModel.pools:
            return ()
        return self.derive(unchecked(kind, {}) if model is None else model)


class FlowModel(Model):
    """People and mosquitoes, where you declare the people's `pools` and `flows` and all else follows.

    The mosquitoes are those of `xiao_zou`, counted in shares of their number without control at 25 degrees, so that
    S2 + L2 + I2 follows emergence and deaths. `m` scales the infectious ones at once. People die at the rate `d1`, and
    are born into the first pool. A subclass can be simulated and analysed, and given to `jaxmal.fit` as its `model`.

    Args:
        control: What a `Plan` supplies.
        temperature: Degrees C, which drive biting, mosquito deaths and the incubation in the mosquito.
        vector: "anopheles" or "aedes", which chooses those curves.
    """

    a: Coefficient = parameter("bites on humans per mosquito", "1/day", topic="the biting rate")
    e1: Coefficient = parameter(
        "chance that an infectious bite infects a human", high=1.0, topic="the chance that a bite infects a person"
    )
    e2: Coefficient = parameter(
        "chance that a bite on an infectious human infects the mosquito",
        high=1.0,
        topic="the chance that a bite infects a mosquito",
    )
    d1: Coefficient = parameter("deaths per human", "1/day")
    d2: Coefficient = parameter("deaths per mosquito", "1/day", positive=True, topic="mosquito mortality")
    kernel1: Latency = latency_parameter("latency in humans")
    kernel2: Latency = latency_parameter("latency in mosquitoes")
    m: Coefficient = parameter("mosquitoes per human", topic="mosquito density")
    control: Coefficient = eqx.field(default=None, kw_only=True)
    temperature: Coefficient = eqx.field(default=None, kw_only=True)
    vector: str = eqx.field(default="anopheles", static=True, kw_only=True)
    epsilon: Coefficient = parameter(
        "share of mosquitoes that importation keeps infectious", high=1.0, default=0.0, optional=True
    )

    states = _Derived(lambda model: _labelled(model, [*(pool.name for pool in model.pools()), "S2", "L2", "I2"]))
    infected = _Derived(lambda model: _labelled(model, [*infected_pools(model), "I2"]))
    generations: ClassVar = 2

    def __check_init__(self) -> None:
        if self.vector not in ("anopheles", "aedes"):
            raise unknown_name("vector", self.vector, ("anopheles", "aedes"))

    @property
    def _classes(self) -> Classes | None:
        return None

    def pools(self) -> Iterable[Pool]:
        """The people's pools. The first is that of the newborn, who are susceptible.

        Returns:
            Each `Pool`.
        """
        raise InputError(f"{type(self).__name__} has no pools. Give it a method pools().")

    def flows(self, y: Values, force: Number, effects: Effects) -> Iterable[Flow]:
        """The people's flows, other than births and deaths.

        Args:
            y: The pools by name, except those with a wait.
            force: Infectious bites that take hold, per person per day, under any control.
            effects: Of a plan. Its `untreated` is a factor on the share that goes untreated, and its `clearance` the
                rate per day at which drug rounds cure. `uncured`, `liver_clearance` and `relapse` act on hypnozoites.
                The rest are in `force` already.

        Returns:
            Each `Flow`.
        """
        raise InputError(f"{type(self).__name__} has no flows. Give it a method flows(y, force, effects).")

    def episodes(self, y: Values, force: Number) -> Number:
        """The episodes that bites cause, in proportion to `force`: by default the flows that infect.

        Args:
            y: The people's pools by name, as shares of the population.
            force: Infectious bites that take hold, per person per day.

        Returns:
            Episodes per person per day.
        """
        host = Host.of(self.pools(), self.flows(y, force, Effects()), 0.0)
        return summed(host.amount(flow, y) for flow in host.flows if flow.infects)

    def infectiousness(self, y: Values) -> Number:
        """How well a bite on a person at random infects a mosquito: by default the pools, each times its `infectious`.

        Args:
            y: The people's pools by name, as shares of the population.

        Returns:
            A factor on e2.
        """
        return summed(pool.infectious * y[pool.name] for pool in self.pools() if not is_nothing(pool.infectious))

    def effects(self, t: Number) -> Effects:
        """What the temperature and the control do together.

        Args:
            t: The time, in days.

        Returns:
            Factors on the rates of transmission, where 1 is no change, and rates of clearance per day.
        """
        weather = Effects()
        if self.temperature is not None:
            traits = relative_traits(self.vector, value_at(self.temperature, t))
            weather = Effects(biting=traits.biting, death=traits.death)
        if self.control is None:
            return weather
        return weather.then(by_class(self, self._measures(t).effects(value_at(self.d2, t) * weather.death)))

    def _measures(self, t: Number) -> Coefficient:
        if self._classes is not None and callable(self.control):
            return self.control(t, ages=self._classes.ages)
        return value_at(self.control, t)

    def at(self, t: Number) -> Self:
        """The same model with each coefficient held at its value on day `t`.

        Args:
            t: The time, in days.

        Returns:
            A model whose coefficients are numbers.
        """
        return Model.at(unchecked(type(self), vars(self) | {"control": self._measures(t)}), t)  # type: ignore[return-value]

    def force_of_infection(self, t: Number, y: Values) -> Number:
        """The infectious bites that take hold.

        Args:
            t: The time, in days.
            y: The value of each state, by name.

        Returns:
            Bites per person per day.
        """
        p = self.at(t)
        return p.m * force_per_mosquito(p, y["I2"], p.effects(t))

    def channels(self) -> dict[str, Channel]:
        def deaths(t: Number) -> Number:
            return value_at(self.d2, t) * self.effects(t).death

        def speed(t: Number) -> Number:
            return relative_traits(self.vector, value_at(self.temperature, t)).development

        decay = deaths if any(map(callable, (self.d2, self.control, self.temperature))) else deaths(0.0)
        clock = None if self.temperature is None else speed if callable(self.temperature) else speed(0.0)
        found: dict[str, Channel] = {}
        for pool in self.pools():
            if pool.wait is not None:
                names = _labelled(self, [_CHANNELS.get(pool.name, pool.name)])
                each = [self.d1] if self._classes is None else np.asarray(turnover(self)).tolist()
                found |= {name: Channel(pool.wait, death) for name, death in zip(names, each, strict=True)}
        return found | {"mosquito": Channel(self.kernel2, decay, clock)}

    def _moment(self, t: Number, y: Values, outflow: Values | None) -> tuple[Self, list[Host], Amounts, Amounts]:
        """The model of day `t`; its hosts; the pools; and those again, with each wait's outflow in its place."""
        p = self.at(t)  # once, since control is costly to trace
        effects = p.effects(t)
        levels = by_pool(p, y)
        force = p.m * force_per_mosquito(p, y["I2"], effects)
        hosts = [people(p, levels, force, effects), mosquitoes(p, infectiousness(p, levels), effects)]
        channels = {name: _CHANNELS.get(name, name) for host in hosts for name in host.waits}
        left = dict.fromkeys(channels.values(), 0.0) if outflow is None else _gathered(p, outflow, channels.values())
        return p, hosts, levels, levels | {name: left[channel] for name, channel in channels.items()}

    def inflow(self, t: Number, y: Values) -> Amounts:
        p, hosts, _, heads = self._moment(t, y, None)
        return by_state(
            p, {_CHANNELS.get(name, name): one.entering(name, heads) for one in hosts for name in one.waits}
        )

    def field(self, t: Number, y: Values, outflow: Values) -> Amounts:
        p, hosts, levels, heads = self._moment(t, y, outflow)
        rates = {}
        for host in hosts:
            for name in host.pools:
                lost = heads[name] + host.death * levels[name] if name in host.waits else host.loss(name) * levels[name]
                rates[name] = host.entering(name, heads) - lost
        return by_state(p, rates)

    def new_infections(self, t: Number, y: Values, outflow: Values) -> Amounts:
        p, hosts, _, heads = self._moment(t, y, outflow)
        flows = [flow for host in hosts for flow in host.flows]
        latent = {name for flow in flows if flow.infects for name in flow._shares} & {*hosts[0].waits, "L2"}
        new = Host({}, [flow for flow in flows if flow.infects or flow.source in latent], 0.0)
        return by_state(p, {name: new.entering(name, heads) for name in [*infected_pools(p), "I2"]})

    def disease_free(self) -> Amounts:
        from jaxmal.models.steady import steady_people

        effects = self.effects(0.0)
        levels = steady_people(self, 0.0, effects=effects)
        occupied = {pool.name: levels[pool.name] for pool in self.pools() if pool.wait is None}
        return by_state(self, occupied | {"S2": effects.emergence / effects.death})

    def population_roots(self) -> tuple[Number, ...]:
        death = self.d2 * self.effects(0.0).death
        each = [self.d1] if self._classes is None else np.asarray(turnover(self)).tolist()
        return *(-rate for rate in each * 2), -death, -death


def unchecked(kind: type[Declared], values: Mapping[str, object]) -> Declared:
    """A model built at no cost, from values that may be traced. A field with no value or default gets a stand-in."""
    model = object.__new__(kind)
    for field in dataclasses.fields(kind):
        default = field.default
        if default is dataclasses.MISSING:
            default = Fixed(1.0) if field.name in ("kernel1", "kernel2") and field.name not in values else 0.5
        object.__setattr__(model, field.name, values.get(field.name, default))
    return model


def given(value: Number | None) -> Number:
    """An optional parameter, which counts as 0 when it is off."""
    return 0.0 if value is None else value


def turnover(model: FlowModel) -> Number:
    """The rate at which people leave each class."""
    return model.d1 if model._classes is None else model._classes.by_age(np.array(model._classes.turnover))


def average(model: FlowModel, values: Number) -> Number:
    """Over all people, of a quantity by class."""
    return values if model._classes is None else (model._classes.shares * values).sum(axis=-1)


def by_class(model: FlowModel, effects: Effects) -> Effects:
    """With the effects that are given by age, if any, given by class."""
    if model._classes is None or not np.ndim(effects.exposure):
        return effects
    spread = model._classes.by_age
    return effects._replace(exposure=spread(effects.exposure), clearance=spread(effects.clearance))


def force_per_mosquito(model: FlowModel, infectious: Number, effects: Effects) -> Number:
    """The force of infection in each class, with one mosquito per human of which the share `infectious` are so."""
    imported = given(model.epsilon) * effects.importation
    force = model.a * model.e1 * (infectious + imported) * effects.biting * effects.exposure
    return force if model._classes is None else force * model._classes.bitten


def infectiousness(model: FlowModel, y: Values) -> Number:
    """Of the person whom a mosquito bites."""
    own = model.infectiousness(y)
    return own if model._classes is None else average(model, model._classes.bitten * own)


def prevalence(model: FlowModel, y: Values) -> Number:
    return average(model, summed(y[pool.name] for pool in model.pools() if not is_nothing(pool.infectious)))


def people(model: FlowModel, y: Values, force: Number, effects: Effects) -> Host:
    """The declaration, with births, ageing and deaths."""
    pools, rate, classes = list(model.pools()), turnover(model), model._classes
    ageing = [(pool, classes.younger(y[pool.name])) for pool in pools if pool.ages] if classes else []
    born = rate * (1 - summed(share for pool, share in ageing if pool.people)) if ageing else rate
    arrivals = [Flow(None, pools[0].name, born), *(Flow(None, pool.name, rate * share) for pool, share in ageing)]
    return Host.of(pools, [*arrivals, *model.flows(y, force, effects)], rate)


def mosquitoes(model: FlowModel, infectiousness: Number, effects: Effects) -> Host:
    flows = [
        Flow(None, "S2", model.d2 * effects.emergence),
        Flow("S2", "L2", model.a * model.e2 * effects.biting * infectiousness, infects=True),
        Flow("L2", "I2"),
    ]
    return Host.of([Pool("S2"), Pool("L2", wait=model.kernel2), Pool("I2")], flows, model.d2 * effects.death)


def infected_pools(model: FlowModel) -> list[str]:
    """Those without a wait that lie on the way from a bite to being infectious, with no further bite."""
    # Only the links count, so stand-ins serve for every number.
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    numbers = {field.name for field in dataclasses.fields(model) if "parameter" in field.metadata}
    plain = {name: 0.5 for name in numbers if not isinstance(fields[name], Latency | None)}
    model = unchecked(type(model), fields | plain)
    pools = list(model.pools())
    flows = list(model.flows({pool.name: 0.5 for pool in pools}, 0.5, Effects()))
    links = [(flow.source, name) for flow in flows if not flow.infects for name in flow._shares]
    after = {name for flow in flows if flow.infects for name in flow._shares}
    before: set[str | None] = {pool.name for pool in pools if not is_nothing(pool.infectious)}
    for _ in pools:
        after |= {target for source, target in links if source in after}
        before |= {source for source, target in links if target in before}
    return [pool.name for pool in pools if pool.name in after & before and pool.wait is None]


def _labelled(model: FlowModel, names: Iterable[str]) -> tuple[str, ...]:
    """The general solver's names, which are of single numbers."""
    labels = model._classes.labels if model._classes else []
    shared = ("S2", "L2", "I2", "mosquito")
    each = ([name] if name in shared or not labels else [f"{name}_{label}" for label in labels] for name in names)
    return tuple(label for group in each for label in group)


def _gathered(model: FlowModel, values: Values, names: Iterable[str]) -> Amounts:
    groups = {name: [values[label] for label in _labelled(model, [name])] for name in names}
    return {name: group[0] if len(group) == 1 else jnp.stack(group) for name, group in groups.items()}


def by_pool(model: FlowModel, y: Values) -> Amounts:
    """From the general solver's states to pools, each with any classes along an axis."""
    return _gathered(model, y, [*(pool.name for pool in model.pools()), "S2", "L2", "I2"])


def by_state(model: FlowModel, values: Amounts) -> Amounts:
    """The reverse of `by_pool`."""
    found: Amounts = {}
    for name, value in values.items():
        labels = _labelled(model, [name])
        found |= zip(labels, [value] if len(labels) == 1 else jnp.broadcast_to(value, len(labels)), strict=True)
    return found
