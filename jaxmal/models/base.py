"""`Model`, the base class of every system of equations: named states, delay channels and a vector field."""

import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxmal._compiling import has_user_code
from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient, Driver, value_at, with_fields
from jaxmal.latencies.base import Latency
from jaxmal.models import parameters
from jaxmal.models.parameters import Parameter

Values = Mapping[str, Number]


class Channel(eqx.Module):
    """A distributed delay between an inflow and its outflow.

    Args:
        latency: The distribution of the delay.
        decay: The rate, per day, at which what is waiting is lost. A number or a function of time.
        clock: The speed of development, 1 being the latency as stated. A number or a function of time.
    """

    latency: Latency
    decay: Coefficient = 0.0
    clock: Coefficient | None = None


class Model(eqx.Module):
    """A system of equations, whose parameters are its fields.

    To be simulated, a subclass gives `states` and `field`, and `channels` and `inflow` if it has latencies.
    To be analysed, it also gives `infected`, `generations`, `disease_free` and `new_infections`.
    """

    states: ClassVar[tuple[str, ...]]
    #: The infected states of the next-generation matrix. One that only counts infections can be left out.
    infected: ClassVar[tuple[str, ...]] = ()
    #: Generations of infection in one transmission cycle: 2 for host to vector to host.
    generations: ClassVar[int] = 1

    def __new__(cls, *args: Any, **given: Any) -> Self:
        if given:
            _check_keywords(cls, len(args), given)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "parameter" in field.metadata:
                field.metadata["parameter"].check(field.name, getattr(self, field.name))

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
        """Every scalar parameter by name, such as "a", "m.sin", "tau1" (the mean of kernel1) and "kernel1.sigma".

        Returns:
            Each value, in the unit that `describe` gives.
        """
        return {name: parameters.read(self, name) for name in parameters.scalar_names(self)}

    def value(self, name: str) -> Coefficient:
        """The parameter of that name. A latency is given by its mean.

        Args:
            name: As in `parameters`.

        Returns:
            Its value, in the unit that `describe` gives.
        """
        return parameters.read(self, name)

    def describe(self, name: str) -> Parameter:
        """The meaning, unit and allowed range of the parameter of that name.

        Args:
            name: As in `parameters`.

        Returns:
            A record with `meaning`, `unit`, `low` and `high`.
        """
        return parameters.describe(self, name)

    def replace(self, **changes: Driver | Latency | None) -> Self:
        """The same model with other values, named as in `parameters`.

        A number given for a latency stretches it to that mean and keeps its shape.

        Args:
            **changes: The new values, in the units that `describe` gives.

        Returns:
            A new model. This one is unchanged.

        Examples:
            >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
            >>> model.replace(a=0.2).a, model.a
            (0.2, 0.3)
        """
        return parameters.replace(self, changes)


def generic_arguments(model: Model, t: Number) -> tuple[Number, Values, Values]:
    """Return arguments for `field` that all differ, so that a trace shows which of them is read."""
    y = {name: t + index for index, name in enumerate(model.states)}
    return t, y, {name: t - index for index, name in enumerate(model.channels())}


def equations(model: Model, t: Number) -> list[Any]:
    """Evaluate all that a solver asks of `model`, for `fingerprint`."""
    t, y, outflow = generic_arguments(model, t)
    found: list[Any] = [model.states, model.inflow(t, y), model.field(t, y, outflow)]
    for channel in model.channels().values():
        rates = [value_at(rate, t) for rate in (channel.decay, channel.clock) if rate is not None]
        found += [channel.latency, rates]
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
