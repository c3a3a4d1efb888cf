"""`SurveillanceModel`, the transmission model that `jaxmal fit` fits, declared as pools and flows."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from jaxmal._errors import InputError
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.drivers.effects import Effects
from jaxmal.latencies.skewed import LogNormal
from jaxmal.models.base import Model, Values
from jaxmal.models.compartments import Amounts, Flow, Pool
from jaxmal.models.flows import FlowModel, or_zero
from jaxmal.models.parameters import parameter
from jaxmal.models.published.ross_macdonald import XiaoZou

TREATED_CLEARANCE = 0.1  # per day
DORMANCY_CV = 0.2  # the coefficient of variation of the dormancy of hypnozoites


class SurveillanceModel(FlowModel, XiaoZou):
    """The Xiao-Zou system with treatment (T1), immunity that wanes (R1), importation and relapse, all off by default.

    None for `gamma_treated` or `immunity` leaves out that state.
    With `relapse` it is the vivax model of White et al. (2016): those in I1 carry hypnozoites, B1 is infected in the
    blood alone, and H1 has hypnozoites alone. With `dormancy` these wait in D1 after each attack before they can wake.
    R0 and the equilibria need `epsilon` to be 0, since with importation no state is free of disease.

    Args:
        control: What a `Plan` supplies.
        temperature: Degrees C, which drive biting, mosquito deaths and the incubation in the mosquito.
        imported_force: Infections from elsewhere, per person per day. In a plan, only import control lowers it.
        vector: "anopheles" or "aedes", which chooses those curves.
    """

    gamma1: Coefficient = parameter(
        "clearance of untreated infections", "1/day", topic="the recovery rate without treatment"
    )
    gamma_treated: Coefficient = parameter(
        "clearance of treated infections",
        "1/day",
        default=TREATED_CLEARANCE,
        optional=True,
        needs="treated",
        topic="the recovery rate with treatment",
    )
    treated: Coefficient = parameter(
        "share of infections that are treated",
        high=1.0,
        default=0.0,
        optional=True,
        topic="the share of infections treated",
    )
    immunity: Coefficient = parameter(
        "share of cleared infections that leave immunity", high=1.0, default=0.0, optional=True
    )
    waning: Coefficient = parameter("loss of immunity", "1/day", default=0.0, optional=True, needs="immunity")
    relapse: Coefficient = parameter(
        "relapses per person who carries hypnozoites", "1/day", default=None, topic="the rate of relapse"
    )
    hypnozoite_loss: Coefficient = parameter(
        "loss of hypnozoites without treatment",
        "1/day",
        default=None,
        needs="relapse",
        topic="how long hypnozoites last",
    )
    radical_cure: Coefficient = parameter(
        "share of treatments that also clear the hypnozoites",
        high=1.0,
        default=None,
        needs="relapse",
        topic="the share of treatments with radical cure",
    )
    dormancy: Number | None = parameter(
        "mean wait after an attack until hypnozoites can wake",
        "days",
        constant=True,
        default=None,
        needs="relapse",
        topic="the dormancy of hypnozoites",
    )

    def __check_init__(self) -> None:
        if self.gamma_treated is None and self.treated is not None:
            raise InputError("treated needs gamma_treated, the rate at which the treated recover. Give both, or None.")
        if self.relapse is not None and self.hypnozoite_loss is None:
            raise InputError("relapse needs hypnozoite_loss, the rate at which hypnozoites die out. Give both.")
        for name in ("hypnozoite_loss", "radical_cure", "dormancy"):
            if self.relapse is None and getattr(self, name) is not None:
                raise InputError(f"{name} has no effect without relapse, the rate of relapses. Give both, or neither.")

    def pools(self) -> Iterator[Pool]:
        yield from (Pool("S1"), Pool("L1", wait=self.kernel1), Pool("I1", infectious=1.0))
        if self.gamma_treated is not None:
            yield Pool("T1", infectious=1.0)
        if self.immunity is not None:
            yield Pool("R1")
        if self.relapse is not None:
            yield from (Pool("B1", infectious=1.0), Pool("H1"))
            if self.dormancy is not None:
                yield Pool("D1", wait=LogNormal.from_mean(self.dormancy, DORMANCY_CV * self.dormancy))

    def flows(self, y: Values, force: Number, effects: Effects) -> Iterator[Flow]:
        untreated = (1 - or_zero(self.treated)) * effects.untreated
        attack = "I1" if self.gamma_treated is None else {"I1": untreated, "T1": 1 - untreated}
        recovered = "S1" if self.immunity is None else {"S1": 1 - self.immunity, "R1": self.immunity}
        yield Flow("S1", "L1", force, infects=True)
        yield Flow("L1", attack)
        clearances = {"I1": self.gamma1, "T1": self.gamma_treated}
        if self.relapse is not None:
            yield Flow("H1", attack, self.relapse * effects.relapse, episodes=1.0)
            yield from self._hypnozoite_flows(force, effects, recovered)
            clearances = {"B1": self.gamma1}
        for pool, clearance in clearances.items():
            if clearance is not None:
                yield Flow(pool, recovered, clearance)
                yield Flow(pool, "S1", effects.clearance)
        if self.immunity is not None:
            yield Flow("R1", "S1", or_zero(self.waning))

    def _hypnozoite_flows(self, force: Number, effects: Effects, recovered: str | Amounts) -> Iterator[Flow]:
        loss = or_zero(self.hypnozoite_loss)
        yield Flow("H1", "L1", force, infects=True)
        yield Flow("B1", "I1", force, infects=True)
        yield Flow("I1", "B1", loss)
        yield Flow("H1", "S1", loss + effects.liver_clearance)

        # The pool that carriers enter when an attack ends, and the share whose hypnozoites outlast any dormancy.
        carriers = "H1"
        surviving: Number = 1.0
        if self.dormancy is not None:
            carriers = "D1"
            surviving = jnp.exp(-loss * self.dormancy)
            yield Flow("D1", "H1")

        recovered_shares = {recovered: 1.0} if isinstance(recovered, str) else recovered
        uncured = (1 - or_zero(self.radical_cure)) * effects.uncured
        attacks = (("I1", self.gamma1, surviving), ("T1", self.gamma_treated, surviving * uncured))
        for pool, clearance, retained in attacks:
            if clearance is None:
                continue
            cured = {target: (1 - retained) * share for target, share in recovered_shares.items()}
            yield Flow(pool, {carriers: retained, **cured}, clearance)
            # A drug round that clears hypnozoites clears the blood stage too.
            yield Flow(pool, {carriers: surviving, "S1": 1 - surviving}, effects.clearance - effects.liver_clearance)
            yield Flow(pool, "S1", effects.liver_clearance)

    def episodes(self, y: Values, force: Number) -> Number:
        """The clinical incidence that bites cause. Superinfection causes episodes in falciparum only.

        Args:
            y: The people's pools by name, as shares of the population.
            force: Infectious bites that take hold, per person per day.

        Returns:
            Episodes per person per day.
        """
        if self.vector == "aedes":
            return force * y["S1"]
        if self.relapse is not None:
            return force * (y["S1"] + y["H1"])
        return force if self.immunity is None else force * (1 - y["R1"])

    @classmethod
    def _from_published(cls, model: Model) -> "SurveillanceModel":
        """Convert a `xiao_zou` or `wang_pang_kuniya` model, keeping its equations and states."""
        values: dict[str, Any] = {field.name: None for field in dataclasses.fields(cls) if field.name != "vector"}
        values["gamma1"] = 0.0
        values |= {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        return cls(**values)
