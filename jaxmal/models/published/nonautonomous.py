"""The three systems with time-varying coefficients in Zhang, Jia and Song (2014)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.parameters import latency_parameter, parameter


class _WaningImmunity(Model):
    lam: Coefficient = parameter("recruitment of humans", "density/day", positive=True)
    alpha: Coefficient = parameter("transmission, human to mosquito", "1/(density day)")
    beta: Coefficient = parameter("transmission, mosquito to human", "1/(density day)")
    delta: Coefficient = parameter("natural death rate of humans", "1/day", positive=True)
    sigma: Coefficient = parameter("death rate of humans from the disease", "1/day")
    mu: Coefficient = parameter("recovery rate", "1/day")
    gamma: Coefficient = parameter("rate at which immunity is lost", "1/day")

    states: ClassVar = ("S_R", "I_R", "S_H", "I_H", "R_H")
    infected: ClassVar = ("I_R", "I_H")
    generations: ClassVar = 2

    def _humans(self, y: Values, infections: Number) -> dict[str, Number]:
        """The human equations, for a model frozen at one time."""
        return {
            "S_H": self.lam - infections - self.delta * y["S_H"] + self.gamma * y["R_H"],
            "I_H": infections - (self.delta + self.mu + self.sigma) * y["I_H"],
            "R_H": self.mu * y["I_H"] - (self.delta + self.gamma) * y["R_H"],
        }


class ZhangJiaSong(_WaningImmunity):
    """Waning immunity, time-varying coefficients and one distributed delay on both routes."""

    c: Coefficient = parameter("recruitment of mosquitoes", "density/day", positive=True)
    b: Coefficient = parameter("natural death rate of mosquitoes", "1/day", positive=True)
    d: Coefficient = parameter("extra death rate of infected mosquitoes", "1/day")
    kernel: Latency = latency_parameter("delay of transmission")

    def channels(self) -> dict[str, Channel]:
        return {"I_H": Channel(self.kernel), "I_R": Channel(self.kernel)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"I_H": y["I_H"], "I_R": y["I_R"]}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"I_R": p.alpha * y["S_R"] * outflow["I_H"], "I_H": p.beta * y["S_H"] * outflow["I_R"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        return {
            "S_R": p.c - new["I_R"] - p.b * y["S_R"],
            "I_R": new["I_R"] - (p.b + p.d) * y["I_R"],
            **p._humans(y, new["I_H"]),
        }

    def disease_free(self) -> dict[str, Number]:
        return {"S_R": self.c / self.b, "S_H": self.lam / self.delta}


class WangTengZhang(_WaningImmunity):
    """Waning immunity and logistic mosquitoes, with no latency."""

    r: Coefficient = parameter("growth rate of mosquitoes", "1/day", positive=True)
    k: Coefficient = parameter("carrying capacity for mosquitoes", "density", positive=True)
    d: Coefficient = parameter("death rate of infected mosquitoes", "1/day", positive=True)

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"I_R": p.alpha * y["S_R"] * y["I_H"], "I_H": p.beta * y["S_H"] * y["I_R"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        return {
            "S_R": p.r * y["S_R"] * (1 - y["S_R"] / p.k) - new["I_R"],
            "I_R": new["I_R"] - p.d * y["I_R"],
            **p._humans(y, new["I_H"]),
        }

    def disease_free(self) -> dict[str, Number]:
        return {"S_R": self.k, "S_H": self.lam / self.delta}

    def endemic_guess(self) -> dict[str, Number]:
        # Intense transmission leaves few mosquitoes, and a search from far away can drive them extinct.
        S_H = self.lam / self.delta
        removal = self.delta + self.mu + self.sigma
        S_R = jnp.minimum(self.k, self.d * removal / jnp.maximum(self.alpha * self.beta * S_H, 1e-30))
        I_H = (1 - S_R / self.k) * self.r / jnp.maximum(self.alpha, self.r * removal / self.lam)
        return {"S_R": S_R, "I_R": self.alpha * S_R * I_H / self.d, "S_H": S_H, "I_H": I_H}


class SamantaAvian(Model):
    """Influenza in birds that spills over to humans, and mutates to spread among them."""

    c: Coefficient = parameter("recruitment of birds", "density/day", positive=True)
    lam: Coefficient = parameter("recruitment of humans", "density/day", positive=True)
    omega: Coefficient = parameter("transmission, bird to bird", "1/(density day)")
    beta1: Coefficient = parameter("transmission, bird to human", "1/(density day)")
    beta2: Coefficient = parameter("transmission, human to human", "1/(density day)")
    b: Coefficient = parameter("natural death rate of birds", "1/day", positive=True)
    mu: Coefficient = parameter("natural death rate of humans", "1/day", positive=True)
    m: Coefficient = parameter("death rate of birds from the disease", "1/day")
    d1: Coefficient = parameter("death rate of humans from the avian strain", "1/day")
    d2: Coefficient = parameter("death rate of humans from the mutant strain", "1/day")
    xi: Coefficient = parameter("mutation rate", "1/day")
    gamma: Coefficient = parameter("recovery rate", "1/day")
    kernel: Latency = latency_parameter("delay of transmission")

    states: ClassVar = ("X", "Y", "S", "B", "H", "R")
    # B leads from one cycle of infection to the other, and is part of neither.
    infected: ClassVar = ("Y", "H")

    def channels(self) -> dict[str, Channel]:
        return {"Y": Channel(self.kernel), "H": Channel(self.kernel)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"Y": y["Y"], "H": y["H"]}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"Y": p.omega * y["X"] * outflow["Y"], "H": p.beta2 * y["S"] * outflow["H"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        spillover = p.beta1 * y["S"] * outflow["Y"]
        return {
            "X": p.c - p.b * y["X"] - new["Y"],
            "Y": new["Y"] - (p.b + p.m) * y["Y"],
            "S": p.lam - p.mu * y["S"] - spillover - new["H"],
            "B": spillover - (p.mu + p.d1 + p.xi) * y["B"],
            "H": new["H"] + p.xi * y["B"] - (p.mu + p.d2 + p.gamma) * y["H"],
            "R": p.gamma * y["H"] - p.mu * y["R"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"X": self.c / self.b, "S": self.lam / self.mu}
