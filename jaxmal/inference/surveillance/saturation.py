"""The sampler's variables for `reporting` and `start`, where only the uninfected fall ill.

The episodes then have a ceiling, so the counts put a wall under the share reported. Near it few people are uninfected,
R0 soars, and the counts say little of `start`. A sampler would turn back early, and miss that tail of R0.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._types import Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.models import flows
from jaxmal.posterior.priors import Space
from jaxmal.solving.positive.stepping import steady_episode_rates

_BUSY_BLOCKS = 6  # a shorter peak can pass the ceiling, on those whom the low season left uninfected
_OVERWHELMING = 1.0  # a force of infection, per day
_BEYOND = 0.05  # the slope past the wall, which is only an estimate and must cut nothing off
_HIGHEST_WALL = 0.95  # as a share; the counts can ask for more than 1, which has no log odds
_WIDENING = 1.5  # of the log of `start`'s spread, from no infection to the wall
_EPISODES_PER_INFECTION = 3.0
_NEWTON_STEPS = 30


def _under_one(share: Number) -> Number:
    return share / (1 + share**4) ** (1 / 4)


def _eased(line: Number, wall: Number) -> tuple[jax.Array, jax.Array]:
    """Log odds whose distance from the `wall` shrinks exponentially as the `line` falls below it, and their slope."""
    eased = _BEYOND * line + (1 - _BEYOND) * jnp.logaddexp(line, wall)
    return jnp.asarray(eased), _BEYOND + (1 - _BEYOND) * jax.nn.sigmoid(line - wall)


class Saturation(eqx.Module):
    """Both rates are of reported episodes, per person per day."""

    busiest: np.ndarray
    first_year: np.ndarray

    @classmethod
    def of(cls, space: Space, cases: np.ndarray, person_days: np.ndarray) -> "Saturation | None":
        """From those two by block. None unless the share reported is estimated, and may be anything from 0 to 1."""
        if dict(zip(space.names, space.types, strict=True)).get("reporting") not in ("logitnormal", "beta"):
            return None
        counted, lived = (np.convolve(rows, np.ones(_BUSY_BLOCKS)) for rows in (cases, person_days))
        is_seen, year = lived >= lived.max() / 4, slice(np.argmax(person_days > 0) + 12)
        busiest = np.max((counted[is_seen] + 0.5) / lived[is_seen])
        return cls(np.asarray(busiest), np.asarray((cases[year].sum() + 0.5) / person_days[year].sum()))

    def _least_share(self, space: Space, dynamics: Dynamics, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
        """And the wall, which is about its log odds. The map is triangular, as neither follows what it moves."""
        model = dynamics.model(space.values(jnp.where(np.isin(space.names, ("reporting", "start")), 0.0, standard)))
        least = self.busiest / jnp.sum(flows.average(model, steady_episode_rates(model, _OVERWHELMING)))
        return least, jnp.log(least) - jnp.log1p(-_HIGHEST_WALL * _under_one(least))

    def _start_given(self, space: Space, least: Number, log_odds: Number) -> tuple[jax.Array, jax.Array]:
        """The centre of `start`'s entry in the standard vector, and the log of its spread."""
        at, share = space.names.index("start"), jax.nn.sigmoid(log_odds)
        centre = jnp.log(self.first_year / share / _EPISODES_PER_INFECTION)
        return (centre - space.centre[at]) / space.spread[at], jnp.asarray(_WIDENING * _under_one(least / share))

    def standard(self, space: Space, dynamics: Dynamics, entries: jax.Array) -> tuple[jax.Array, ...]:
        """The parameters' standard vector from their `entries` in a position, and the log Jacobian determinant.

        Last comes the wall, on the standard scale of `reporting`.
        """
        at, (least, wall) = space.names.index("reporting"), self._least_share(space, dynamics, entries)
        log_odds, slope = _eased(space.centre[at] + space.spread[at] * entries[at], wall)
        standard = entries.at[at].set((log_odds - space.centre[at]) / space.spread[at])
        wall = (wall - space.centre[at]) / space.spread[at]
        if not space.is_logarithmic("start"):
            return standard, jnp.log(slope), wall
        at, (centre, log_spread) = space.names.index("start"), self._start_given(space, least, log_odds)
        return standard.at[at].set(centre + jnp.exp(log_spread) * entries[at]), jnp.log(slope) + log_spread, wall

    def entries(self, space: Space, dynamics: Dynamics, standard: jax.Array) -> jax.Array:
        """The inverse of `standard`."""
        at, (least, wall) = space.names.index("reporting"), self._least_share(space, dynamics, standard)
        log_odds = space.centre[at] + space.spread[at] * standard[at]

        def closer(_: int, line: jax.Array) -> jax.Array:
            eased, slope = _eased(line, wall)
            return line - (eased - log_odds) / slope

        line = jax.lax.fori_loop(0, _NEWTON_STEPS, closer, log_odds)
        entries = standard.at[at].set((line - space.centre[at]) / space.spread[at])
        if not space.is_logarithmic("start"):
            return entries
        at, (centre, log_spread) = space.names.index("start"), self._start_given(space, least, log_odds)
        return entries.at[at].set((standard[at] - centre) * jnp.exp(-log_spread))


@jit
def entries_of(saturation: Saturation, space: Space, dynamics: Dynamics, standard: np.ndarray) -> jax.Array:
    """By row."""
    return jax.vmap(lambda row: saturation.entries(space, dynamics, row))(standard)
