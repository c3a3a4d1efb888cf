"""The Xiao-Zou system in patches that people travel between, and the gravity model of their travel.

Travel is by residence times (Cosner et al. 2009; Citron et al. 2021): people keep their home, and mosquitoes stay put.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import Coefficient, as_array, value_at
from jaxmal.latencies.base import Latency, checked
from jaxmal.models.base import Channel, Values
from jaxmal.models.dimensions import Labels, check_order, check_shape, dimension
from jaxmal.models.parameters import Parameter, latency_parameter, parameter
from jaxmal.models.planned import plan_effects
from jaxmal.models.published.ross_macdonald import XiaoZou

_TRIP_KM = math.exp(4.29)


class XiaoZouPatches(XiaoZou):
    """The Xiao-Zou system in patches, whose residents spend shares of their time in one another.

    Args:
        patch: The names of the patches. By default they are numbered from 0.
        control: What a `Plan` supplies. Vector control acts on all who are in a patch, and drugs and vaccines on its
            residents wherever they are.
    """

    a: Coefficient = parameter("bites per mosquito", "1/day", dims="patch")
    e1: Coefficient = parameter("chance that a bite infects a human", high=1.0, dims="patch")
    e2: Coefficient = parameter("chance that a bite infects a mosquito", high=1.0, dims="patch")
    d1: Coefficient = parameter("death rate of humans", "1/day", dims="patch")
    d2: Coefficient = parameter("death rate of mosquitoes", "1/day", positive=True, dims="patch")
    kernel1: Latency = latency_parameter("latency in humans", dims="patch")
    kernel2: Latency = latency_parameter("latency in mosquitoes", dims="patch")
    m: Coefficient = parameter("mosquitoes per resident", dims="patch")
    gamma1: Coefficient = parameter("recovery rate of humans", "1/day", dims="patch")
    population: Number = parameter("residents", "count", positive=True, constant=True, dims="patch")
    time_spent: Float[Array, "patch patch"] = parameter(
        "share of a row's residents' time in each patch", high=1.0, dims=("patch", "patch"), shares=True
    )
    patch: Labels | None = dimension()
    control: Coefficient = plan_effects("biting", "exposure", "death", "emergence", "clearance")

    dims: ClassVar = "patch"

    def _mosquito_deaths(self, t: Number) -> Number:
        natural = value_at(self.d2, t)
        control: Any = value_at(self.control, t)
        return natural * control.local(natural).death

    def channels(self) -> dict[str, Channel]:
        varies = callable(self.d2) or callable(self.control)
        decay = (lambda t: self._mosquito_deaths(t)) if varies else self._mosquito_deaths(0.0)
        return {"human": Channel(self.kernel1, self.d1), "mosquito": Channel(self.kernel2, decay)}

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        p = self.at(t)
        local = p.control.local(p.d2)
        residents = jnp.broadcast_to(p.population, len(p.time_spent))
        present = residents @ p.time_spent
        present = jnp.where(present > 0, present, 1.0)  # where nobody goes, nobody is bitten
        bites = p.a * local.biting
        on_humans = p.time_spent @ (bites * local.exposure * p.e1 * p.m * residents / present * y["I2"])
        on_mosquitoes = bites * p.e2 * ((residents * y["I1"]) @ p.time_spent) / present
        return {"human": on_humans * p.control.people.exposure * y["S1"], "mosquito": on_mosquitoes * y["S2"]}

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        p = self.at(t)
        effects = p.control.effects(p.d2)
        # The mosquitoes are counted in shares of their number without control.
        rates = super(XiaoZouPatches, p).field(t, y, outflow)
        for name in ("S2", "L2", "I2"):
            rates[name] -= p.d2 * (effects.death - 1) * y[name]
        rates["S2"] += p.d2 * (effects.emergence - 1)
        rates["S1"] += effects.clearance * y["I1"]
        rates["I1"] -= effects.clearance * y["I1"]
        return rates

    def disease_free(self) -> dict[str, Number]:
        effects = self.control.effects(self.d2)
        return {"S1": 1.0, "S2": effects.emergence / effects.death}

    def population_roots(self) -> tuple[Number, ...]:
        return tuple(-rate * jnp.ones(len(self.time_spent)) for rate in 2 * (self.d1, self._mosquito_deaths(0.0)))


@in_float64
def gravity_model(
    population: ArrayLike,
    km: ArrayLike,
    away: ArrayLike,
    *,
    size_power: Number = 1.22,
    distance_power: Number = 1.91,
    scale: Number = _TRIP_KM,
) -> Float[Array, "patch patch"]:
    """The `time_spent` of patches whose travel was not measured.

    Time away goes to each other patch in proportion to `population^size_power * (1 + km / scale)^-distance_power`.
    The defaults are those of Marshall et al. (2018).

    Args:
        population: The residents of each patch.
        km: The distance from each patch (a row) to each patch (a column), in kilometres.
        away: The share of their time that residents spend in other patches: one number, or one for each patch.
        size_power: How strongly a large population draws visitors.
        distance_power: How fast visits fall with distance.
        scale: The distance at which they begin to fall, in kilometres.

    Returns:
        The share of the time of each row's residents in each column. Rows sum to 1.

    Examples:
        >>> jaxmal.gravity_model([5000, 20000], [[0, 40], [40, 0]], away=0.1).round(2).tolist()
        [[0.9, 0.1], [0.1, 0.9]]
    """
    distances = checked("km", as_array(km), at_least=0)
    count = len(jnp.atleast_1d(distances))
    if np.shape(distances) != (count, count):
        raise InputError(f"km must have a row and a column for each patch, not the shape {np.shape(distances)}.")
    labels: dict[str, Labels] = {}
    check_order("km", km, ("patch", "patch"), labels)
    for name, given, allowed in (
        ("population", population, Parameter(low=0, excludes_low=True, kind="constant")),
        ("away", away, Parameter(low=0, high=1, kind="constant")),
    ):
        check_order(name, given, ("patch",), labels)
        allowed.check(name, as_array(given))
        check_shape(name, np.shape(as_array(given)), ("patch",), {"patch": tuple(range(count))})
    if count == 1:
        return jnp.ones((1, 1))
    home = jnp.eye(count)
    pull = as_array(population) ** size_power * (1 + distances / checked("scale", scale, above=0)) ** -distance_power
    trips = pull * (1 - home)
    return home + jnp.reshape(as_array(away), (-1, 1)) * (trips / trips.sum(1, keepdims=True) - home)
