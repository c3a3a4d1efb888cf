"""`FlowModel`: a model declared as compartments and flows, with its derived vector field and steady state."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._fusing import fused
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient, flatten_fields, value_at, with_fields
from jaxmal.drivers.effects import Effects, relative_traits
from jaxmal.latencies.base import Latency, concrete
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.compartments import (
    Amounts,
    Classes,
    Flow,
    Host,
    Pool,
    TrackedPools,
    host_steady_state,
    is_zero,
    sum_terms,
)
from jaxmal.models.parameters import latency_parameter, parameter

Declared = TypeVar("Declared", bound="FlowModel")

NO_EFFECTS = Effects()
MOSQUITO_POOLS = ("S2", "L2", "I2")
# A pool with a wait is a channel of the same name, except for these two, which are named as in the published systems.
_CHANNELS = {"L1": "human", "L2": "mosquito"}
_PLACEHOLDER = 0.5  # stands for a number where only the structure of a model matters
_MAX_ITERATIONS = 40  # of the fixed-point iteration for a steady state


class _Evaluation(NamedTuple):
    """A `FlowModel` evaluated at one time and state."""

    model: "FlowModel"  # with its coefficients frozen at that time
    hosts: list[Host]  # people, then mosquitoes
    sizes: Amounts  # of the pools
    sources: Amounts  # the same, but with the outflow in place of the size of each pool with a wait


class _DerivedNames:
    """A property that can also be read on the class, where it describes a model with the default structure."""

    def __init__(self, derive: Callable[["FlowModel"], tuple[str, ...]]) -> None:
        self.derive = derive

    def __get__(self, model: "FlowModel | None", kind: "type[FlowModel]") -> tuple[str, ...]:
        if model is None and kind.pools is FlowModel.pools:
            return ()
        return self.derive(unchecked(kind, {}) if model is None else model)


class FlowModel(Model):
    """A human-mosquito model whose equations are derived from the human `pools` and `flows` that you declare.

    The mosquitoes are those of `xiao_zou`, counted in shares of their number without control at 25 degrees, so that
    S2 + L2 + I2 follows emergence and deaths. `m` scales the infectious ones at once. People die at the rate `d1`, and
    are born into the first pool. A subclass can be simulated and analysed, and given to `jaxmal.fit` as its `model`.

    Args:
        control: What a `Plan` supplies.
        temperature: Degrees C, which drive biting, mosquito deaths and the incubation in the mosquito.
        imported_force: Infections from elsewhere, per person per day. In a plan, only import control lowers it.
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
    imported_force: Coefficient = eqx.field(default=None, kw_only=True)
    vector: str = eqx.field(default="anopheles", static=True, kw_only=True)
    epsilon: Coefficient = parameter(
        "share of mosquitoes that importation keeps infectious", high=1.0, default=0.0, optional=True
    )

    states = _DerivedNames(lambda model: _state_names(model, _pool_names(model)))
    infected = _DerivedNames(lambda model: _state_names(model, [*infected_pools(model), "I2"]))
    generations: ClassVar = 2

    def __check_init__(self) -> None:
        if self.vector not in ("anopheles", "aedes"):
            raise unknown_name("vector", self.vector, ("anopheles", "aedes"))
        require_usable_ages(self, getattr(self.control, "interventions", ()))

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
            force: The force of infection, per person per day, under any control.
            effects: Of a plan. Its `untreated` is a factor on the share that goes untreated, and its `clearance` the
                rate per day at which drug rounds cure. `uncured`, `liver_clearance` and `relapse` act on hypnozoites.
                The rest are in `force` already.

        Returns:
            Each `Flow`.
        """
        raise InputError(f"{type(self).__name__} has no flows. Give it a method flows(y, force, effects).")

    def episodes(self, y: Values, force: Number) -> Number:
        """The clinical incidence that bites cause, proportional to `force`: by default, the flows that infect.

        Args:
            y: The people's pools by name, as shares of the population.
            force: The force of infection, per person per day.

        Returns:
            Episodes per person per day.
        """
        host = Host.of(self.pools(), self.flows(y, force, NO_EFFECTS), 0.0)
        return sum_terms(host.amount(flow, y) for flow in host.flows if flow.infects)

    def infectiousness(self, y: Values) -> Number:
        """The mean infectiousness of people to mosquitoes: by default, the pools weighted by their `infectious`.

        Args:
            y: The people's pools by name, as shares of the population.

        Returns:
            A factor on e2.
        """
        return sum_terms(pool.infectious * y[pool.name] for pool in self.pools() if not is_zero(pool.infectious))

    def effects(self, t: Number) -> Effects:
        """The combined effects of temperature and control.

        Args:
            t: The time, in days.

        Returns:
            Factors on the rates of transmission, where 1 is no change, and rates of clearance per day.
        """
        thermal = NO_EFFECTS
        if self.temperature is not None:
            traits = relative_traits(self.vector, value_at(self.temperature, t))
            thermal = Effects(biting=traits.biting, death=traits.death)
        if self.control is None:
            return thermal
        controlled = self._control_at(t).effects(value_at(self.d2, t) * thermal.death)
        return thermal.then(by_class(self, controlled))

    def _control_at(self, t: Number) -> Coefficient:
        if self._classes is not None and callable(self.control):
            return self.control(t, ages=self._classes.ages)
        return value_at(self.control, t)

    def at(self, t: Number) -> Self:
        """The same model with each coefficient frozen at its value on day `t`.

        Args:
            t: The time, in days.

        Returns:
            A model whose coefficients are numbers.
        """
        # The control goes first, since it also takes the age groups.
        return Model.at(with_fields(self, {"control": self._control_at(t)}), t)

    def force_of_infection(self, t: Number, y: Values) -> Number:
        """The force of infection on people: the rate of infectious bites that cause an infection.

        Args:
            t: The time, in days.
            y: The value of each state, by name.

        Returns:
            Infections per person per day.
        """
        p = self.at(t)
        return _force(p, y["I2"], p.effects(t))

    def channels(self) -> dict[str, Channel]:
        def deaths(t: Number) -> Number:
            return value_at(self.d2, t) * self.effects(t).death

        def speed(t: Number) -> Number:
            return relative_traits(self.vector, value_at(self.temperature, t)).development

        decay = deaths if any(map(callable, (self.d2, self.control, self.temperature))) else deaths(0.0)
        clock = None
        if self.temperature is not None:
            clock = speed if callable(self.temperature) else speed(0.0)
        channels: dict[str, Channel] = {}
        for pool in self.pools():
            if pool.wait is not None:
                names = _state_names(self, [_channel_of(pool.name)])
                for name, rate in zip(names, _turnover_list(self), strict=True):
                    channels[name] = Channel(pool.wait, rate)
        return channels | {"mosquito": Channel(self.kernel2, decay, clock)}

    def _evaluate(self, t: Number, y: Values, outflow: Values | None) -> _Evaluation:
        p = self.at(t)  # only once, since the control is costly to trace
        effects = p.effects(t)
        sizes = by_pool(p, y)
        force = _force(p, y["I2"], effects)
        hosts = [human_host(p, sizes, force, effects), mosquito_host(p, infectiousness(p, sizes), effects)]
        channels = {name: _channel_of(name) for host in hosts for name in host.waits}
        leaving = dict.fromkeys(channels.values(), 0.0) if outflow is None else _stacked(p, outflow, channels.values())
        return _Evaluation(p, hosts, sizes, sizes | {name: leaving[channel] for name, channel in channels.items()})

    def inflow(self, t: Number, y: Values) -> Amounts:
        p, hosts, _, sources = self._evaluate(t, y, None)
        return by_state(p, {_channel_of(name): host.inflow(name, sources) for host in hosts for name in host.waits})

    def field(self, t: Number, y: Values, outflow: Values) -> Amounts:
        p, hosts, sizes, sources = self._evaluate(t, y, outflow)
        rates = {}
        for host in hosts:
            for name in host.pools:
                lost = sources[name] + host.death * sizes[name] if name in host.waits else host.loss(name) * sizes[name]
                rates[name] = host.inflow(name, sources) - lost
        return by_state(p, rates)

    def new_infections(self, t: Number, y: Values, outflow: Values) -> Amounts:
        p, hosts, _, sources = self._evaluate(t, y, outflow)
        flows = [flow for host in hosts for flow in host.flows]
        # An infection that enters a wait counts as new when it leaves it.
        latent = {name for flow in flows if flow.infects for name in flow._shares} & {*hosts[0].waits, "L2"}
        infections = Host({}, [flow for flow in flows if flow.infects or flow.source in latent], 0.0)
        return by_state(p, {name: infections.inflow(name, sources) for name in [*infected_pools(p), "I2"]})

    def disease_free(self) -> Amounts:
        effects = self.effects(0.0)
        # Without births the state is not unique, so take the limit of ever fewer.
        mortal = with_fields(self, {"d1": self.d1 + 1e-15 * (self.d1 == 0)})
        sizes = human_steady_state(mortal, 0.0, effects=effects)
        occupied = {pool.name: sizes[pool.name] for pool in self.pools() if pool.wait is None}
        return by_state(self, occupied | {"S2": effects.emergence / effects.death})

    population_roots = Model.population_roots  # they depend on the flows, so those of another base class do not hold


def unchecked(kind: type[Declared], values: Mapping[str, object]) -> Declared:
    """Build a model without validating `values`, which may be traced or batched.

    Names that are not fields are ignored. A field with neither a value nor a default gets a placeholder.
    """
    fields = dataclasses.fields(kind)
    static = tuple((f.name, values[f.name]) for f in fields if f.metadata.get("static") and f.name in values)
    if (kind, static) not in _TEMPLATES:
        _TEMPLATES[kind, static] = _template(kind, dict(static), values)
    defaults, structure = _TEMPLATES[kind, static]
    return jax.tree.unflatten(structure, [values.get(name, default) for name, default in defaults.items()])


_TEMPLATES: dict[tuple[type, tuple], tuple[dict[str, Any], Any]] = {}


def _template(
    kind: type[FlowModel], static: dict[str, Any], values: Mapping[str, object]
) -> tuple[dict[str, Any], Any]:
    """Return `flatten_fields` of a model with these static fields, and defaults or placeholders for the rest."""
    placeholders = {
        field.name: _placeholder(field)
        for field in dataclasses.fields(kind)
        if field.init and field.default is field.default_factory is dataclasses.MISSING
    }
    # A user's own checks may refuse a placeholder, so they see the plain numbers among the values instead.
    numbers: dict[str, Any] = {name: values[name] for name in placeholders if isinstance(values.get(name), float)}
    try:
        with jax.ensure_compile_time_eval():  # the result is kept, so it must hold no tracer
            defaults, structure = flatten_fields(kind(**placeholders | numbers | static))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{kind.__name__} cannot be built. Give its fields defaults that it accepts: {error}"
        ) from None
    return defaults | {name: placeholders[name] for name in numbers}, structure


def _placeholder(field: dataclasses.Field) -> Any:
    declared = field.metadata.get("parameter")
    if declared is None:
        return _PLACEHOLDER
    if declared.kind == "latency":
        return Fixed(1.0)
    if declared.admits(_PLACEHOLDER):
        return _PLACEHOLDER
    return declared.high if math.isfinite(declared.high) else declared.low + 1


def or_zero(value: Number | None) -> Number:
    """Return an optional parameter, or 0 if it is off."""
    return 0.0 if value is None else value


def turnover(model: FlowModel) -> Number:
    """Return the rate at which people leave each class, by death or ageing."""
    return model.d1 if model._classes is None else model._classes.by_age(np.array(model._classes.turnover))


def _turnover_list(model: FlowModel) -> list[Coefficient]:
    return [model.d1] if model._classes is None else np.asarray(turnover(model)).tolist()


def population_mean(model: FlowModel, values: Number) -> Number:
    """Return the population mean of a quantity that is given by class."""
    return values if model._classes is None else (model._classes.shares * values).sum(axis=-1)


def by_class(model: FlowModel, effects: Effects) -> Effects:
    """Expand the effects that are given by age group, if any, to classes."""
    if model._classes is None or not np.ndim(effects.exposure):
        return effects
    expand = model._classes.by_age
    return effects._replace(exposure=expand(effects.exposure), clearance=expand(effects.clearance))


def force_per_mosquito(model: FlowModel, infectious: Number, effects: Effects) -> Number:
    """Return the force of infection by class, with one mosquito per human and the sporozoite rate `infectious`."""
    imported = or_zero(model.epsilon) * effects.importation
    force = model.a * model.e1 * (infectious + imported) * effects.biting * effects.exposure
    return force if model._classes is None else force * model._classes.bitten


def _force(model: FlowModel, infectious: Number, effects: Effects) -> Number:
    local = model.m * force_per_mosquito(model, infectious, effects)
    return local if model.imported_force is None else local + model.imported_force * effects.importation


def infectiousness(model: FlowModel, y: Values) -> Number:
    """Return the mean infectiousness of the people bitten, weighting each class by its biting rate."""
    own = model.infectiousness(y)
    return own if model._classes is None else population_mean(model, model._classes.bitten * own)


def prevalence(model: FlowModel, y: Values) -> Number:
    """Return the share of people in the infectious pools."""
    return population_mean(model, sum_terms(y[pool.name] for pool in model.pools() if not is_zero(pool.infectious)))


def human_host(model: FlowModel, y: Values, force: Number, effects: Effects) -> Host:
    """Return the declared pools and flows as a `Host`, with births, ageing and deaths added."""
    pools = list(model.pools())
    rate = turnover(model)
    classes = model._classes
    ageing = [(pool, classes.younger(y[pool.name])) for pool in pools if pool.ages] if classes else []
    # Whoever does not age into a pool of their own arrives in the first, as the newborn do.
    born = rate * (1 - sum_terms(share for pool, share in ageing if pool.people)) if ageing else rate
    arrivals = [Flow(None, pools[0].name, born), *(Flow(None, pool.name, rate * share) for pool, share in ageing)]
    return Host.of(pools, [*arrivals, *model.flows(y, force, effects)], rate)


def mosquito_host(model: FlowModel, infectiousness: Number, effects: Effects) -> Host:
    """Return the susceptible, latent and infectious mosquitoes as a `Host`."""
    flows = [
        Flow(None, "S2", model.d2 * effects.emergence),
        Flow("S2", "L2", model.a * model.e2 * effects.biting * infectiousness, infects=True),
        Flow("L2", "I2"),
    ]
    return Host.of([Pool("S2"), Pool("L2", wait=model.kernel2), Pool("I2")], flows, model.d2 * effects.death)


def human_steady_state(
    model: FlowModel,
    force: Number,
    survival: Mapping[str, Number] | None = None,
    *,
    effects: Effects = NO_EFFECTS,
    held: Mapping[str, Number] | None = None,
) -> Amounts:
    """Return the human steady state, as `settled` does, under a constant force of infection by class.

    Where rates depend on the pools, it is found by fixed-point iteration. They see any `held` pools at those sizes.
    """
    pools = list(model.pools())
    if is_zero(force) and is_zero(turnover(model)):  # without births the solution is not unique
        return {pool.name: float(pool is pools[0]) for pool in pools}
    readable = [pool.name for pool in pools if pool.wait is None]
    fixed = dict(held or {})

    def iterate(y: Amounts) -> Amounts:
        seen = TrackedPools({name: y[name] for name in readable} | fixed)
        return host_steady_state(human_host(model, seen, force, effects), survival) | fixed

    zeros = np.zeros(np.shape(turnover(model)))
    susceptible = TrackedPools({name: zeros + (name == readable[0]) for name in readable} | fixed)
    y = host_steady_state(human_host(model, susceptible, force, effects), survival)
    if not susceptible.was_read:
        return y
    y = iterate(y)
    if is_traced(y):
        return fused(jax.lax.scan)(lambda y, _: (iterate(y), None), iterate(y), length=_MAX_ITERATIONS)[0]
    for _ in range(_MAX_ITERATIONS):
        previous = y
        y = iterate(y)
        if all(np.array_equal(y[name], previous[name]) for name in y):
            break
    return y


def _graph(model: FlowModel) -> tuple[list[Pool], list[Flow]]:
    """Return the pools and flows with placeholders for the parameters, which may be traced or functions of time."""
    parameters = [field.name for field in dataclasses.fields(model) if "parameter" in field.metadata]
    numbers = [name for name in parameters if not isinstance(getattr(model, name), Latency | None)]
    model = with_fields(model, dict.fromkeys(numbers, _PLACEHOLDER))
    pools = list(model.pools())
    return pools, list(model.flows({pool.name: _PLACEHOLDER for pool in pools}, _PLACEHOLDER, NO_EFFECTS))


def require_usable_ages(model: FlowModel, interventions: Iterable[Any]) -> None:
    """Refuse a measure for some ages if the model divides uninfected people into groups, whose ages are unknown."""
    targeted = [one.kind for one in interventions if hasattr(one, "ranks") and concrete(one.ranks) != (0, 1)]
    if not targeted:
        return
    pools, flows = _graph(model)
    entered = (flow for flow in flows if flow.source in (None, pools[0].name) and not flow.infects)
    reached = {name for flow in entered if not is_zero(flow.rate) for name in flow._shares}
    if groups := [pool.name for pool in pools[1:] if pool.people and pool.name in reached]:
        raise InputError(
            f"{targeted[0]} is for some ages only, but {type(model).__name__} has groups of its own ({pools[0].name}, "
            f"{', '.join(groups)}) whose ages a plan cannot know, so it would act on all alike. Give it eligible=1 "
            "and the coverage of all people, or write the measure into the model's flows."
        )


def infected_pools(model: FlowModel) -> list[str]:
    """List the pools without a wait that lie on a path from an infection to an infectious pool, with no more bites."""
    pools, flows = _graph(model)
    edges = [(flow.source, name) for flow in flows if not flow.infects for name in flow._shares]
    downstream = {name for flow in flows if flow.infects for name in flow._shares}
    upstream: set[str | None] = {pool.name for pool in pools if not is_zero(pool.infectious)}
    for _ in pools:
        downstream |= {target for source, target in edges if source in downstream}
        upstream |= {source for source, target in edges if target in upstream}
    return [pool.name for pool in pools if pool.name in downstream & upstream and pool.wait is None]


def waits_without_bites(model: FlowModel) -> bool:
    """Whether people can enter a pool with a wait other than by an infectious bite, as into dormancy."""
    pools, flows = _graph(model)
    return any(
        pool.name in flow._shares for pool in pools if pool.wait is not None for flow in flows if not flow.infects
    )


def _channel_of(pool: str) -> str:
    return _CHANNELS.get(pool, pool)


def _pool_names(model: FlowModel) -> list[str]:
    return [*(pool.name for pool in model.pools()), *MOSQUITO_POOLS]


def _state_names(model: FlowModel, names: Iterable[str]) -> tuple[str, ...]:
    """Expand names of pools or channels to those of scalars: one for each class, except for the mosquitoes."""
    expanded = []
    for name in names:
        if model._classes is None or name in (*MOSQUITO_POOLS, "mosquito"):
            expanded.append(name)
        else:
            expanded += [f"{name}_{label}" for label in model._classes.labels]
    return tuple(expanded)


def _stacked(model: FlowModel, values: Values, names: Iterable[str]) -> Amounts:
    """Collect the scalar `values` of each of `names`, stacking its classes along an axis."""
    groups = {name: [values[label] for label in _state_names(model, [name])] for name in names}
    return {name: group[0] if len(group) == 1 else jnp.stack(group) for name, group in groups.items()}


def by_pool(model: FlowModel, y: Values) -> Amounts:
    """Convert scalar states, as `Model` names them, to pools with any classes along an axis."""
    return _stacked(model, y, _pool_names(model))


def by_state(model: FlowModel, values: Amounts) -> Amounts:
    """Convert pools to scalar states. This is the inverse of `by_pool`."""
    states: Amounts = {}
    for name, value in values.items():
        labels = _state_names(model, [name])
        states |= zip(labels, [value] if len(labels) == 1 else jnp.broadcast_to(value, len(labels)), strict=True)
    return states
