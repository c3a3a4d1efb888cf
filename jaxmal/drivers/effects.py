"""The effects of control and temperature on transmission rates, and the thermal performance curves of vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmal._types import Number

REFERENCE_TEMPERATURE = 25.0
# The fitted curves reach zero in frost. A floor keeps logarithms and the development clock finite there.
_SMALLEST_FACTOR = 1e-3
_LOWEST_DAILY_SURVIVAL = 0.05
_SHORTEST_LIFE = 1.0
# The effects that add. All others multiply.
_RATES = ("clearance", "liver_clearance")


class Effects(NamedTuple):
    """Changes to the baseline rates, each a number or an array over time. The defaults change nothing.

    biting: factor on the rate at which a mosquito bites humans.
    exposure: additional factor on the force of infection on humans alone.
    death: factor on the death rate of mosquitoes.
    emergence: factor on the emergence of mosquitoes.
    untreated: factor on the share of new infections that go untreated.
    clearance: additional rate, per day, at which infectious humans are cleared.
    uncured: factor on the share of treated vivax infections that keep their hypnozoites.
    liver_clearance: additional rate, per day, at which hypnozoites are cleared. It is part of `clearance`.
    relapse: factor on the rate at which hypnozoites cause relapses.
    importation: factor on the rate at which infections are imported.
    """

    biting: Number = 1.0
    exposure: Number = 1.0
    death: Number = 1.0
    emergence: Number = 1.0
    untreated: Number = 1.0
    clearance: Number = 0.0
    uncured: Number = 1.0
    liver_clearance: Number = 0.0
    relapse: Number = 1.0
    importation: Number = 1.0

    def then(self, other: "Effects") -> "Effects":
        """Combine two sets of effects: factors multiply and rates add."""
        pairs = zip(self._fields, self, other, strict=True)
        return Effects(*(mine + theirs if name in _RATES else mine * theirs for name, mine, theirs in pairs))


class Traits(NamedTuple):
    """Rates per day: bites, deaths, and parasite development (one over the extrinsic incubation period)."""

    biting: Number
    death: Number
    development: Number


def briere(temperature: Number, scale: float, low: float, high: float) -> jax.Array:
    """The Briere curve `scale * T * (T - low) * sqrt(high - T)`, which is 0 outside (low, high)."""
    inside = (temperature > low) & (temperature < high)
    headroom = jnp.where(inside, high - temperature, 1.0)  # masked first, or the root's gradient is NaN past `high`
    return jnp.where(inside, scale * temperature * (temperature - low) * jnp.sqrt(headroom), 0.0)


def anopheles_traits(temperature: Number) -> Traits:
    """The traits of Anopheles with Plasmodium falciparum (Mordecai et al. 2013)."""
    survival = -0.000828 * temperature**2 + 0.0367 * temperature + 0.522
    return Traits(
        biting=briere(temperature, 2.03e-4, 11.7, 42.3),
        death=-jnp.log(jnp.maximum(survival, _LOWEST_DAILY_SURVIVAL)),
        development=briere(temperature, 1.11e-4, 14.7, 34.4),
    )


def aedes_traits(temperature: Number) -> Traits:
    """The traits of Aedes aegypti with its viruses.

    The curves are from Table 1 of doi:10.1073/pnas.1614303114, and the lifespan from Mordecai et al. (2017).
    """
    lifespan = 0.148 * (temperature - 9.16) * (37.73 - temperature)
    return Traits(
        biting=jnp.maximum(0.0043 * temperature + 0.0943, 0.0),
        death=1 / jnp.maximum(lifespan, _SHORTEST_LIFE),
        development=1 / (4 + jnp.exp(5.15 - 0.123 * temperature)),
    )


def relative_traits(vector: str, temperature: Number) -> Traits:
    """Return each trait of `vector` ("anopheles" or "aedes") relative to its value at 25 degrees C."""
    curves = {"anopheles": anopheles_traits, "aedes": aedes_traits}[vector]
    pairs = zip(curves(jnp.asarray(temperature)), curves(jnp.asarray(REFERENCE_TEMPERATURE)), strict=True)
    return Traits(*(jnp.maximum(value / reference, _SMALLEST_FACTOR) for value, reference in pairs))
