"""`Model`, the base class of every system of equations: named states, delay channels and a vector field."""

import dataclasses
import inspect
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxmal._compiling import has_user_code
from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient, Driver, value_at, with_fields
from jaxmal.latencies.base import Latency
from jaxmal.models import naming, parameters
from jaxmal.models.dimensions import Dims, Labels, Layout, as_dims, broadcast
from jaxmal.models.parameters import Parameter

Values = Mapping[str, Number]


class Channel(eqx.Module):
    """A distributed delay between an inflow and its outflow.

    In a channel with dimensions, each of these may be an array of its shape, as may the numbers of the latency.

    Args:
        latency: The distribution of the delay.
        decay: The rate, per day, at which what is waiting is lost. A number, a function of time, or a function
            `(t, y)` of the time and the states.
        clock: The speed of development, 1 being the latency as stated. A number or a function of time.
    """

    latency: Latency
    decay: Coefficient = 0.0
    clock: Coefficient | None = None

    @property
    def reads_states(self) -> bool:
        """Whether the decay is a function of the states."""
        accepted = inspect.signature(self.decay).parameters.values() if callable(self.decay) else ()
        return sum(entry.default is entry.empty and entry.kind < entry.VAR_POSITIONAL for entry in accepted) == 2

    def decay_at(self, t: Number, y: Values) -> Number:
        """The rate of decay, however it is given.

        Args:
            t: The time, in days.
            y: The value of each state, by name.

        Returns:
            A rate per day.
        """
        return self.decay(t, y) if self.reads_states else value_at(self.decay, t)

    def speed_at(self, t: Number) -> Number:
        """The speed of development.

        Args:
            t: The time, in days.

        Returns:
            The clock's value, or 1 without a clock.
        """
        return 1.0 if self.clock is None else value_at(self.clock, t)


class Model(eqx.Module):
    """A system of equations, whose parameters are its fields.

    To be simulated, a subclass gives `states` and `field`, and `channels` and `inflow` if it has latencies.
    To be analysed, it also gives `infected`, `generations`, `disease_free` and `new_infections`.
    If some states or channels are arrays, it names their dimensions in `dims`.
    """

    states: ClassVar[tuple[str, ...]]
    #: The infected states of the next-generation matrix. One that only counts infections can be left out.
    infected: ClassVar[tuple[str, ...]] = ()
    #: Generations of infection in one transmission cycle: 2 for host to vector to host.
    generations: ClassVar[int] = 1
    #: The dimensions of all states and channels, such as "patch". Or a dictionary of them for those that have any.
    dims: ClassVar[Dims | Mapping[str, Dims]] = ()

    def __new__(cls, *args: Any, **given: Any) -> Self:
        if given:
            _check_keywords(cls, len(args), given)
            parameters.check_orders(cls, given)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        parameters.check_fields(self)

    @property
    def coords(self) -> dict[str, Labels]:
        """The labels of each dimension."""
        return parameters.coords_of(self)

    def channels(self) -> dict[str, Channel]:
        """The distributed delays of the system.

        Returns:
            Each `Channel`, by name.
        """
        return {}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        """The rate at which each channel is entered.

        Args:
            t: The time, in days.
            y: The value of each state, by name.

        Returns:
            An amount per day for each channel, by name.
        """
        return {}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        """The vector field: the rate of change of each state, given the outflow of each channel.

        Args:
            t: The time, in days.
            y: The value of each state, by name.
            outflow: The rate at which each channel is left, per day, by name.

        Returns:
            A change per day for each state, by name.
        """
        raise InputError(f"{type(self).__name__} has no equations. Give it a method field(t, y, outflow).")

    def disease_free(self) -> dict[str, Number]:
        """The disease-free equilibrium; states left out are 0. It is called with constant coefficients.

        Returns:
            The value of each state, by name.
        """
        raise InputError(f"To analyse {type(self).__name__}, give it a method disease_free().")

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        """The terms of `field` that are new infections, by the infected state that gains them.

        Args:
            t: The time, in days.
            y: The value of each state, by name.
            outflow: The rate at which each channel is left, per day, by name.

        Returns:
            An amount per day for each such state, by name.
        """
        raise InputError(f"To analyse {type(self).__name__}, give it a method new_infections(t, y, outflow).")

    def population_roots(self) -> tuple[Number, ...]:
        """Characteristic roots that belong to the total populations, each as often as it occurs.

        The leading root of the endemic state leaves them out. If none are given, the analysis finds those of every
        total that obeys a linear equation of its own.

        Returns:
            Rates per day.
        """
        return ()

    def endemic_guess(self) -> dict[str, Number] | None:
        """A further start for the search for endemic equilibria.

        A NaN among the values says that there is no endemic equilibrium.

        Returns:
            The value of each state by name, or None for the default.
        """
        return None

    def at(self, t: Number) -> Self:
        """The same model with each coefficient frozen at its value at time `t`.

        Args:
            t: The time, in days.

        Returns:
            A model whose coefficients are numbers.
        """
        frozen = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Model) and not field.metadata.get("static"):
                frozen[field.name] = value.at(t)
            elif parameters.is_driver(field, value):
                frozen[field.name] = value(t)
        return with_fields(self, frozen) if frozen else self

    def parameters(self) -> dict[str, Number]:
        """Every parameter by name, such as "a", "m.sin", "tau1" (the mean of kernel1) and "kernel1.sigma".

        An array is listed whole. Other methods also take its elements, such as "m[Pemba]" or "time_spent[0,1]".

        Returns:
            Each value, in the unit that `describe` gives.
        """
        return {name: naming.read(self, name) for name in naming.parameter_names(self)}

    def value(self, name: str) -> Coefficient:
        """The parameter of that name. A latency is given by its mean.

        Args:
            name: As in `parameters`.

        Returns:
            Its value, in the unit that `describe` gives.
        """
        return naming.read(self, name)

    def describe(self, name: str) -> Parameter:
        """The meaning, unit and allowed range of the parameter of that name.

        Args:
            name: As in `parameters`.

        Returns:
            A record with `meaning`, `unit`, `low` and `high`.
        """
        return naming.describe(self, name)

    def replace(self, **changes: Driver | Latency | None) -> Self:
        """The same model with other values, named as in `parameters`.

        A number given for a latency stretches it to that mean and keeps its shape. When an element of a row of
        shares is set, the rest of the row is scaled to keep its sum.

        Args:
            **changes: The new values, in the units that `describe` gives.

        Returns:
            A new model. This one is unchanged.

        Examples:
            >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
            >>> model.replace(a=0.2).a, model.a
            (0.2, 0.3)
        """
        return naming.replace(self, changes)


def _layout(model: Model, names: Iterable[str], kind: str) -> Layout:
    declared = model.dims
    dims = {name: as_dims(declared.get(name, ()) if isinstance(declared, Mapping) else declared) for name in names}
    coords = model.coords if declared else {}
    parameters.require_sizes(model, (dim for own in dims.values() for dim in own), coords)
    return Layout(dims, coords, kind)


def state_layout(model: Model, names: Iterable[str] | None = None) -> Layout:
    """Return the layout of some whole states, by default of all."""
    return _layout(model, model.states if names is None else names, "state")


def channel_layout(model: Model) -> Layout:
    return _layout(model, model.channels(), "channel")


def generic_arguments(model: Model, t: Number) -> tuple[Number, Values, Values]:
    """Return arguments for `field` that all differ, so that a trace shows which of them is read."""
    states, channels = (enumerate(layout.shapes.items()) for layout in (state_layout(model), channel_layout(model)))
    y = {name: broadcast(t + index, shape) for index, (name, shape) in states}
    return t, y, {name: broadcast(t - index, shape) for index, (name, shape) in channels}


def equations(model: Model, t: Number) -> list[Any]:
    """Evaluate all that a solver asks of `model`, for `fingerprint`."""
    t, y, outflow = generic_arguments(model, t)
    found: list[Any] = [model.states, model.dims, model.inflow(t, y), model.field(t, y, outflow)]
    for channel in model.channels().values():
        found += [channel.latency, channel.decay_at(t, y), channel.speed_at(t)]
        if has_user_code(channel.latency):
            found.append(channel.latency.laplace(t))
    return found


def _check_keywords(cls: type, positional: int, given: Collection[str]) -> None:
    """Raise an InputError for an unknown or missing keyword, in place of Python's TypeError."""
    accepted = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    if any(entry.kind in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL) for entry in accepted):
        return
    known = [entry.name for entry in accepted]
    for name in given:
        if name not in known:
            raise unknown_name("parameter", name, known)
    missing = [e.name for e in accepted[positional:] if e.default is e.empty and e.name not in given]
    if missing:
        raise InputError(f"No value is given for {', '.join(missing)}. The parameters are: {', '.join(known)}.")
