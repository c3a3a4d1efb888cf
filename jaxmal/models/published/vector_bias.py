"""Vector-bias models, where mosquitoes prefer infectious humans, and two relatives (Vargas-De-Leon 2012)."""

from typing import ClassVar

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.parameters import latency_parameter, parameter


class _Populations(Model):
    N: Number = parameter("humans", "count", positive=True, constant=True)
    M: Coefficient = parameter("mosquitoes", "count", positive=True)
    mu: Coefficient = parameter("birth and death rate of humans", "1/day", positive=True)
    eta: Coefficient = parameter("birth and death rate of mosquitoes", "1/day", positive=True)
    beta: Coefficient = parameter("transmission rate, mosquito to human", "1/day")
    kappa: Coefficient = parameter("transmission rate, human to mosquito", "1/day")

    infected: ClassVar = ("I", "V")
    generations: ClassVar = 2


class _Biased(_Populations):
    delta: Coefficient = parameter("recovery rate of humans", "1/day")
    p: Coefficient = parameter("chance of biting an infectious human who is met", high=1.0, positive=True)
    q: Coefficient = parameter("chance of biting a susceptible human who is met", high=1.0, positive=True)

    def _incidence(self, y: Values) -> tuple[Number, Number]:
        """Infections of humans and of mosquitoes, for a model frozen at one time."""
        G = self.p * y["I"] / (self.p * y["I"] + self.q * y["H"])
        return self.beta * (1 - G) * y["V"], self.kappa * G * y["S"]

    def _humans(self, y: Values, infections: Number) -> dict[str, Number]:
        return {
            "H": self.mu * self.N - infections - self.mu * y["H"] + self.delta * y["I"],
            "I": infections - (self.mu + self.delta) * y["I"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"H": self.N, "S": self.M}

    def endemic_guess(self) -> dict[str, Number]:
        # With p < q an endemic state can exist below R0 = 1, and only heavy infection leads to it.
        return {"H": 0.001 * self.N, "I": 0.999 * self.N, "S": 0.5 * self.M, "V": 0.5 * self.M}


class VectorBiasODE(_Biased):
    """Mosquitoes that prefer infectious humans, with no latency."""

    states: ClassVar = ("H", "I", "S", "V")

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        return dict(zip(("I", "V"), self.at(t)._incidence(y), strict=True))

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        infections, vector_infections = p._incidence(y)
        return {
            **p._humans(y, infections),
            "S": p.eta * p.M - vector_infections - p.eta * y["S"],
            "V": vector_infections - p.eta * y["V"],
        }

    def population_roots(self) -> tuple[Number, ...]:
        return -self.mu, -self.eta


class VectorBiasDelay(_Biased):
    """Mosquitoes that prefer infectious humans, with incubation in the mosquito."""

    tau: Latency = latency_parameter("incubation in mosquitoes")

    states: ClassVar = ("H", "I", "S", "E", "V")

    def channels(self) -> dict[str, Channel]:
        return {"mosquito": Channel(self.tau, self.eta)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"mosquito": self.at(t)._incidence(y)[1]}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        return {"I": self.at(t)._incidence(y)[0], "V": outflow["mosquito"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        infections, vector_infections = p._incidence(y)
        return {
            **p._humans(y, infections),
            "S": p.eta * p.M - vector_infections - p.eta * y["S"],
            "E": vector_infections - outflow["mosquito"] - p.eta * y["E"],
            "V": outflow["mosquito"] - p.eta * y["V"],
        }

    def population_roots(self) -> tuple[Number, ...]:
        return -self.mu, -self.eta, -self.eta


class LouZhao(_Populations):
    """Incubation in the mosquito, with unbiased biting."""

    delta: Coefficient = parameter("recovery rate of humans", "1/day")
    tau: Latency = latency_parameter("incubation in mosquitoes")

    states: ClassVar = ("S", "V", "I")

    def channels(self) -> dict[str, Channel]:
        return {"mosquito": Channel(self.tau, self.eta)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"mosquito": self.at(t).kappa * y["S"] * y["I"] / self.N}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        return {"V": outflow["mosquito"], "I": self.at(t).beta * (self.N - y["I"]) * y["V"] / self.N}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        return {
            "S": p.eta * p.M - self.inflow(t, y)["mosquito"] - p.eta * y["S"],
            "V": new["V"] - p.eta * y["V"],
            "I": new["I"] - (p.mu + p.delta) * y["I"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"S": self.M}

    def population_roots(self) -> tuple[Number, ...]:
        return (-self.eta,)


class HumanIncubation(_Populations):
    """Incubation in the human, with no recovery."""

    nu: Latency = latency_parameter("incubation in humans")

    states: ClassVar = ("H", "I", "V")

    def channels(self) -> dict[str, Channel]:
        return {"human": Channel(self.nu, self.mu)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return {"human": self.at(t).beta * y["H"] * y["V"] / self.N}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"I": outflow["human"], "V": p.kappa * (p.M - y["V"]) * y["I"] / p.N}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        return {
            "H": p.mu * p.N - self.inflow(t, y)["human"] - p.mu * y["H"],
            "I": new["I"] - p.mu * y["I"],
            "V": new["V"] - p.eta * y["V"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"H": self.N}

    def population_roots(self) -> tuple[Number, ...]:
        return (-self.mu,)
