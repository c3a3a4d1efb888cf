"""Changes of variables that make the surveillance model easier to sample. None of them changes the posterior.

The main one is that the sampler moves each block's log rate of reported episodes, its anchor, in place of its mosquito
density: see `ModelDraw.anchored_run`. This module has the two that act on the parameters.

- `with_density_level` samples the mean density `m` relative to what the data imply, which straightens a curved ridge.
- `Saturation` is for models with relapses, in which only the uninfected fall ill. The episodes then have a ceiling, so
  the counts put a lower bound, the wall, on the share reported. Near it few people are uninfected, R0 soars, and the
  counts say little of `start`. Without the change NUTS would turn back early, and miss that tail of R0.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal._types import Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.models import flows
from jaxmal.posterior.priors import ParameterSpace
from jaxmal.solving.positive.stepping import steady_episode_rates

_BUSY_BLOCKS = 6  # a shorter peak can pass the ceiling, on those whom the low season left uninfected
_SATURATING_FORCE = 1.0  # of infection, per day
_LEAK = 0.05  # the map's derivative past the wall, which is only an estimate and must cut nothing off
_HIGHEST_WALL = 0.95  # as a share; the counts can ask for more than 1, which has no log odds
_WIDENING = 1.5  # of the log of `start`'s spread, from no infection to the wall
_EPISODES_PER_INFECTION = 3.0
_NEWTON_STEPS = 30


def with_density_level(
    space: ParameterSpace, standard: Float[jax.Array, " parameter"], level: Number
) -> Float[jax.Array, " parameter"]:
    """Return the standard vector in which log m is `level` plus the offset that the sampler holds for it."""
    if not space.is_logarithmic("m"):
        return standard
    at = space.names.index("m")
    return standard.at[at].add((level - space.centre[at]) / space.spread[at])


def _soft_cap(share: Number) -> Number:
    """A smooth minimum of `share` and 1."""
    return share / (1 + share**4) ** (1 / 4)


def _soft_floor(x: Number, wall: Number) -> tuple[jax.Array, jax.Array]:
    """A leaky softplus that keeps `x` mostly above the `wall`, and its derivative."""
    value = _LEAK * x + (1 - _LEAK) * jnp.logaddexp(x, wall)
    return jnp.asarray(value), _LEAK + (1 - _LEAK) * jax.nn.sigmoid(x - wall)


class Saturation(eqx.Module):
    """The bijection for `reporting` and `start`. Its fields are rates of reported episodes, per person per day."""

    busiest: Float[np.ndarray, ""]
    first_year: Float[np.ndarray, ""]

    @classmethod
    def of(
        cls, space: ParameterSpace, cases: Float[np.ndarray, " block"], person_days: Float[np.ndarray, " block"]
    ) -> "Saturation | None":
        """Return None unless the share reported is estimated, and may be anything from 0 to 1."""
        if dict(zip(space.names, space.types, strict=True)).get("reporting") not in ("logitnormal", "beta"):
            return None
        counted, lived = (np.convolve(rows, np.ones(_BUSY_BLOCKS)) for rows in (cases, person_days))
        is_seen = lived >= lived.max() / 4
        busiest = np.max((counted[is_seen] + 0.5) / lived[is_seen])
        year = slice(np.argmax(person_days > 0) + 12)
        return cls(np.asarray(busiest), np.asarray((cases[year].sum() + 0.5) / person_days[year].sum()))

    def _least_share(
        self, space: ParameterSpace, dynamics: Dynamics, standard: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the least share reported that can give the counts, and the wall, which is about its log odds.

        Neither depends on `reporting` or `start`, so the bijection's Jacobian is triangular.
        """
        model = dynamics.model(space.values(jnp.where(np.isin(space.names, ("reporting", "start")), 0.0, standard)))
        least = self.busiest / jnp.sum(flows.population_mean(model, steady_episode_rates(model, _SATURATING_FORCE)))
        return least, jnp.log(least) - jnp.log1p(-_HIGHEST_WALL * _soft_cap(least))

    def _start_given(self, space: ParameterSpace, least: Number, log_odds: Number) -> tuple[jax.Array, jax.Array]:
        """Return the centre of `start`'s entry in the standard vector, and the log of its spread."""
        at = space.names.index("start")
        share = jax.nn.sigmoid(log_odds)
        centre = jnp.log(self.first_year / share / _EPISODES_PER_INFECTION)
        return (centre - space.centre[at]) / space.spread[at], jnp.asarray(_WIDENING * _soft_cap(least / share))

    def standard(self, space: ParameterSpace, dynamics: Dynamics, entries: jax.Array) -> tuple[jax.Array, ...]:
        """Map the parameters' `entries` in a position to their standard vector.

        Also return the log Jacobian determinant, and the wall on the standard scale of `reporting`.
        """
        at = space.names.index("reporting")
        least, wall = self._least_share(space, dynamics, entries)
        log_odds, derivative = _soft_floor(space.centre[at] + space.spread[at] * entries[at], wall)
        standard = entries.at[at].set((log_odds - space.centre[at]) / space.spread[at])
        wall = (wall - space.centre[at]) / space.spread[at]
        if not space.is_logarithmic("start"):
            return standard, jnp.log(derivative), wall
        at = space.names.index("start")
        centre, log_spread = self._start_given(space, least, log_odds)
        return standard.at[at].set(centre + jnp.exp(log_spread) * entries[at]), jnp.log(derivative) + log_spread, wall

    def entries(self, space: ParameterSpace, dynamics: Dynamics, standard: jax.Array) -> jax.Array:
        """Invert `standard`, by Newton's method."""
        at = space.names.index("reporting")
        least, wall = self._least_share(space, dynamics, standard)
        log_odds = space.centre[at] + space.spread[at] * standard[at]

        def newton_step(_: int, x: jax.Array) -> jax.Array:
            value, derivative = _soft_floor(x, wall)
            return x - (value - log_odds) / derivative

        x = jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, log_odds)
        entries = standard.at[at].set((x - space.centre[at]) / space.spread[at])
        if not space.is_logarithmic("start"):
            return entries
        at = space.names.index("start")
        centre, log_spread = self._start_given(space, least, log_odds)
        return entries.at[at].set((standard[at] - centre) * jnp.exp(-log_spread))


@jit
def entries_of(
    saturation: Saturation, space: ParameterSpace, dynamics: Dynamics, standard: Float[np.ndarray, "draw parameter"]
) -> jax.Array:
    """Apply `Saturation.entries` to each draw."""
    return jax.vmap(lambda row: saturation.entries(space, dynamics, row))(standard)
