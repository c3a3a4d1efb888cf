"""Ross-Macdonald models with any latency in humans and in mosquitoes (Xiao and Zou 2013)."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient, value_at
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values
from jaxmal.models.parameters import latency_parameter, parameter


class _Biting(Model):
    a: Coefficient = parameter("bites per mosquito", "1/day")
    e1: Coefficient = parameter("chance that a bite infects a human", high=1.0)
    e2: Coefficient = parameter("chance that a bite infects a mosquito", high=1.0)
    d1: Coefficient = parameter("rate at which humans leave infection", "1/day", positive=True)
    d2: Coefficient = parameter("death rate of mosquitoes", "1/day", positive=True)

    generations: ClassVar = 2

    def disease_free(self) -> dict[str, Number]:
        return {}


class RossMacdonald(_Biting):
    """Infectious humans and mosquitoes as counts, with no latency."""

    N: Coefficient = parameter("humans", "count", positive=True)
    M: Coefficient = parameter("female mosquitoes", "count", positive=True)

    states: ClassVar = ("I1", "I2")
    infected: ClassVar = ("I1", "I2")

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"I1": p.a * p.e1 * y["I2"] * (1 - y["I1"] / p.N), "I2": p.a * p.e2 * (p.M - y["I2"]) * y["I1"] / p.N}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        new = self.new_infections(t, y, outflow)
        return {"I1": new["I1"] - p.d1 * y["I1"], "I2": new["I2"] - p.d2 * y["I2"]}


class RuanXiaoBeier(_Biting):
    """Infectious fractions with two delays. The latent count as susceptible, so the fractions can pass 1."""

    m: Coefficient = parameter("mosquitoes per human")
    tau1: Latency = latency_parameter("latency in humans")
    tau2: Latency = latency_parameter("latency in mosquitoes")

    states: ClassVar = ("x", "y")
    infected: ClassVar = ("x", "y")

    def channels(self) -> dict[str, Channel]:
        return {"human": Channel(self.tau1, self.d1), "mosquito": Channel(self.tau2, self.d2)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"human": p.a * p.e1 * p.m * y["y"] * (1 - y["x"]), "mosquito": p.a * p.e2 * y["x"] * (1 - y["y"])}

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        return {"x": outflow["human"], "y": outflow["mosquito"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"x": outflow["human"] - p.d1 * y["x"], "y": outflow["mosquito"] - p.d2 * y["y"]}


class _TwoLatencies(Model):
    """The base of the three systems with a latency in each host. Index 1 is humans and 2 is mosquitoes."""

    a: Coefficient = parameter("bites per mosquito", "1/day")
    e1: Coefficient = parameter("chance that a bite infects a human", high=1.0)
    e2: Coefficient = parameter("chance that a bite infects a mosquito", high=1.0)
    d1: Coefficient = parameter("death rate of humans", "1/day")
    d2: Coefficient = parameter("death rate of mosquitoes", "1/day", positive=True)
    kernel1: Latency = latency_parameter("latency in humans")
    kernel2: Latency = latency_parameter("latency in mosquitoes")

    states: ClassVar[tuple[str, ...]] = ("S1", "L1", "I1", "S2", "L2", "I2")
    infected: ClassVar[tuple[str, ...]] = ("I1", "I2")
    generations: ClassVar = 2

    def new_infections(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        return {"I1": outflow["human"], "I2": outflow["mosquito"]}


class _Fractions(_TwoLatencies):
    m: Coefficient = parameter("mosquitoes per human")

    def channels(self) -> dict[str, Channel]:
        return {"human": Channel(self.kernel1, self.d1), "mosquito": Channel(self.kernel2, self.d2)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        p = self.at(t)
        return {"human": p.a * p.e1 * p.m * y["S1"] * y["I2"], "mosquito": p.a * p.e2 * y["S2"] * y["I1"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p: Any = self.at(t)
        inflow = self.inflow(t, y)
        return {
            "S1": p.d1 - inflow["human"] + p.gamma1 * y["I1"] - p.d1 * y["S1"],
            "L1": inflow["human"] - outflow["human"] - p.d1 * y["L1"],
            "I1": outflow["human"] - (p.d1 + p.gamma1) * y["I1"],
            "S2": p.d2 - inflow["mosquito"] - p.d2 * y["S2"],
            "L2": inflow["mosquito"] - outflow["mosquito"] - p.d2 * y["L2"],
            "I2": outflow["mosquito"] - p.d2 * y["I2"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"S1": 1.0, "S2": 1.0}

    def population_roots(self) -> tuple[Number, ...]:
        return -self.d1, -self.d1, -self.d2, -self.d2


class XiaoZou(_Fractions):
    """Susceptible, latent and infectious fractions of humans and mosquitoes, with any two latencies."""

    gamma1: Coefficient = parameter("recovery rate of humans", "1/day")


class WangPangKuniya(_Fractions):
    """The Xiao-Zou system without recovery, whose endemic state is globally stable."""

    gamma1: ClassVar[float] = 0.0


class XiaoZouUnscaled(_TwoLatencies):
    """The Xiao-Zou system in counts, with births and deaths from the disease."""

    gamma1: Coefficient = parameter("recovery rate of humans", "1/day")
    b1: Coefficient = parameter("birth rate of humans", "1/day")
    b2: Coefficient = parameter("birth rate of mosquitoes", "1/day")
    d: Coefficient = parameter("death rate from the disease", "1/day")
    N: Number = parameter("humans at the start", "count", positive=True, constant=True)
    M: Number = parameter("mosquitoes at the start", "count", positive=True, constant=True)

    def channels(self) -> dict[str, Channel]:
        def deaths(t: Number) -> Number:
            return value_at(self.d1, t) + value_at(self.d, t)

        decay = deaths if callable(self.d1) or callable(self.d) else self.d1 + self.d
        return {"human": Channel(self.kernel1, decay), "mosquito": Channel(self.kernel2, self.d2)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        p = self.at(t)
        N = y["S1"] + y["L1"] + y["I1"]
        return {"human": p.a * p.e1 * y["I2"] * y["S1"] / N, "mosquito": p.a * p.e2 * y["S2"] * y["I1"] / N}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        inflow = self.inflow(t, y)
        N = y["S1"] + y["L1"] + y["I1"]
        M = y["S2"] + y["L2"] + y["I2"]
        return {
            "S1": p.b1 * N - inflow["human"] + p.gamma1 * y["I1"] - p.d1 * y["S1"],
            "L1": inflow["human"] - outflow["human"] - (p.d1 + p.d) * y["L1"],
            "I1": outflow["human"] - (p.d1 + p.d + p.gamma1) * y["I1"],
            "S2": p.b2 * M - inflow["mosquito"] - p.d2 * y["S2"],
            "L2": inflow["mosquito"] - outflow["mosquito"] - p.d2 * y["L2"],
            "I2": outflow["mosquito"] - p.d2 * y["I2"],
        }

    def disease_free(self) -> dict[str, Number]:
        return {"S1": self.N, "S2": self.M}

    def population_roots(self) -> tuple[Number, ...]:
        return self.b1 - self.d1, -self.d1, self.b2 - self.d2, -self.d2

    def endemic_guess(self) -> dict[str, Number]:
        # While the disease kills, the population keeps falling and nothing is steady.
        share = jnp.where(self.d > 0, jnp.nan, 1e-4)
        return {"S1": self.N, "I1": share * self.N, "S2": self.M, "I2": share * self.M}
