"""SVEIR models of vaccination, with infectivity by age of infection (Wang, Huang, Takeuchi and Liu 2011)."""

from typing import ClassVar

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.parameters import latency_parameter, parameter


class SveirBase(Model):
    """The base of the three SVEIR systems, which differ in the infectious pressure J."""

    Lambda: Coefficient = parameter("recruitment", "count/day", positive=True)
    beta: Coefficient = parameter("transmission to the susceptible", "1/(count day)")
    beta1: Coefficient = parameter("transmission to the vaccinated", "1/(count day)")
    d: Coefficient = parameter("natural death rate", "1/day", positive=True)
    delta: Coefficient = parameter("death rate from the disease", "1/day")
    alpha: Coefficient = parameter("vaccination rate", "1/day")
    gamma1: Coefficient = parameter("rate at which the vaccinated become immune", "1/day")
    mu: Coefficient = parameter("rate at which the exposed become infectious", "1/day", positive=True)
    gamma: Coefficient = parameter("recovery rate", "1/day")

    states: ClassVar = ("S", "V", "E", "I", "R")

    def _pressure(self, y: Values, outflow: Values) -> Number:
        raise NotImplementedError

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"E": (p.beta * y["S"] + p.beta1 * y["V"]) * p._pressure(y, outflow)}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        J = p._pressure(y, outflow)
        return {
            "S": p.Lambda - p.beta * y["S"] * J - (p.d + p.alpha) * y["S"],
            "V": p.alpha * y["S"] - p.beta1 * y["V"] * J - (p.d + p.gamma1) * y["V"],
            "E": (p.beta * y["S"] + p.beta1 * y["V"]) * J - (p.d + p.mu) * y["E"],
            "I": p.mu * y["E"] - (p.d + p.delta + p.gamma) * y["I"],
            "R": p.gamma1 * y["V"] + p.gamma * y["I"] - p.d * y["R"],
        }

    def disease_free(self) -> dict[str, Number]:
        S = self.Lambda / (self.d + self.alpha)
        V = self.alpha * S / (self.d + self.gamma1)
        return {"S": S, "V": V, "R": self.gamma1 * V / self.d}


class SveirODE(SveirBase):
    """Vaccination, with the same infectivity throughout an infection."""

    infected: ClassVar = ("E", "I")

    def _pressure(self, y: Values, outflow: Values) -> Number:
        return y["I"]

    def population_roots(self) -> tuple[Number, ...]:
        return (-self.d,)


class _InfectionAge(SveirBase):
    infected: ClassVar = ("E",)

    def _infectivity_channel(self, profile: Latency) -> dict[str, Channel]:
        def removal(t: Number) -> Number:
            p = self.at(t)
            return p.d + p.delta + p.gamma

        varies = any(map(callable, (self.d, self.delta, self.gamma)))
        return {"infectivity": Channel(profile, removal if varies else self.d + self.delta + self.gamma)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"infectivity": self.at(t).mu * y["E"]}

    def population_roots(self) -> tuple[Number, ...]:
        return -self.d, -(self.d + self.delta + self.gamma)


class Sveir(_InfectionAge):
    """Vaccination, with an infectivity that depends on the age of the infection."""

    kernel: Latency = latency_parameter("how infectivity is spread over the age of an infection")
    weight: Number = parameter("integral of the relative infectivity over that age", "days", constant=True)

    def channels(self) -> dict[str, Channel]:
        return self._infectivity_channel(self.kernel)

    def _pressure(self, y: Values, outflow: Values) -> Number:
        return self.weight * outflow["infectivity"]


class SveirDelay(_InfectionAge):
    """Vaccination, with all infectivity at one age of the infection."""

    r: Latency = latency_parameter("age of the infection at which it is passed on")

    def channels(self) -> dict[str, Channel]:
        return self._infectivity_channel(self.r)

    def _pressure(self, y: Values, outflow: Values) -> Number:
        return outflow["infectivity"]
