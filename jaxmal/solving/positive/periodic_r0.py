"""The R0 of a `FlowModel` in a periodic environment, fast enough to compute for every draw, plan and year.

It is the spectral radius of the next-generation operator, discretised as in the positive solver. Power iteration finds
it without forming the operator, and stops when the least and greatest ratio of one generation to the last, which
bound the radius, agree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxmal._fusing import fused
from jaxmal._types import Number
from jaxmal.drivers.effects import Effects
from jaxmal.models import flows
from jaxmal.models.flows import human_steady_state
from jaxmal.solving.positive.stepping import DiscreteModel, StepInputs, decay_step, step_people

_TOLERANCE = 3e-4
_MAX_GENERATIONS = 20_000


def _matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Multiply by broadcasting, since XLA fuses a loop of these but not one of small matrix products."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _periodic_solver(kept: Float[jax.Array, "step n n"]) -> Callable[[jax.Array], jax.Array]:
    """Return the map from `gained` to the periodic solution of x[k + 1] = kept[k] x[k] + gained[k]."""
    identity = jnp.eye(kept.shape[-1])
    monodromy, propagators = fused(jax.lax.scan)(
        lambda x, step: (jnp.sum(step[:, :, None] * x, axis=1), x), identity, kept
    )
    closing = jnp.linalg.inv(identity - monodromy) if len(identity) > 1 else 1 / (1 - monodromy)

    def levels(gained: jax.Array) -> jax.Array:
        last, own = fused(jax.lax.scan)(
            lambda x, step: (_matvec(step[0], x) + step[1], x), 0 * identity[0], (kept, gained)
        )
        return own + _matvec(propagators, _matvec(closing, last))

    return levels


def _periodic_pool(loss: Number, step: float) -> Callable[[Number], Any]:
    """Return the map from a compartment's periodic inflow to its mean level in each step."""
    (kept, gained), (mean_kept, mean_gained) = decay_step(1.0, loss, step)
    levels = _periodic_solver(jnp.asarray(kept)[:, None, None])
    return lambda inflow: mean_kept * levels(jnp.expand_dims(gained * inflow, 1))[:, 0] + mean_gained * inflow


def _periodic_outflow(shares: jax.Array, entries: jax.Array) -> jax.Array:
    """Return a latency's outflow in each step, given its periodic inflow."""
    steps = len(entries)
    lags = shares.shape[-1]
    earlier = entries[(np.arange(steps)[:, None] - np.arange(1, lags + 1)) % steps]
    return jnp.sum(shares * jnp.moveaxis(earlier, 1, -1), axis=-1)


class _Generation(NamedTuple):
    """An iterate of the power method."""

    bites: Float[jax.Array, " step"]  # normalised to sum to 1
    onward: Float[jax.Array, "step latency"]  # the inflow to human latencies that no bite causes
    radius: jax.Array
    gap: jax.Array  # between the bounds on the radius
    number: jax.Array


def periodic_r0(kinetics: DiscreteModel, density: Float[jax.Array, " step"], inputs: StepInputs) -> jax.Array:
    """Return the human-to-human R0 if `density` and `inputs` repeat for ever, or NaN if it does not converge."""
    model = kinetics.model
    steps = len(density)
    effects = inputs.effects or Effects(*(jnp.full(steps, factor) for factor in Effects()))
    waits = [name for name in kinetics.shares if name != "L2"]
    disease_free = {
        name: jnp.asarray(level) for name, level in human_steady_state(model, 0.0, kinetics.survival).items()
    }
    blank = jnp.zeros(np.shape(flows.turnover(model)))
    pools, as_pools = ravel_pytree(dict.fromkeys(flows.infected_pools(model), blank))
    leaving, as_waits = ravel_pytree(dict.fromkeys(waits, blank))
    ends = np.cumsum([len(pools), len(leaving)])

    def people(given: jax.Array, effects: Effects) -> jax.Array:
        """Map infected pools, latencies' outflows and bites to the next pools, inflows and infectiousness."""
        infected, left, bites = jnp.split(given, ends)
        force = bites[0] * effects.exposure * (1.0 if model._classes is None else model._classes.bitten)
        levels = {name: level + blank for name, level in disease_free.items() if name not in waits} | as_pools(infected)
        after = step_people(kinetics, levels, as_waits(left), force, effects)
        entries = {name: after.host.inflow(name, after.means) for name in waits}
        later = {name: after.ends[name] for name in as_pools(infected)}
        return ravel_pytree((later, entries, flows.infectiousness(model, after.means)))[0]

    # The human step, linearised about the disease-free state, in blocks by output and by input.
    jacobians = jax.vmap(lambda effects: jax.jacfwd(people)(jnp.zeros(ends[1] + 1), effects))(effects)
    (kept, by_waits, by_bites), onto_waits, onto_mosquitoes = (
        jnp.split(rows, ends, axis=2) for rows in jnp.split(jacobians, ends, axis=1)
    )
    infected_levels = _periodic_solver(kept)
    vectors = flows.mosquito_host(model, 1.0, effects)
    mosquitoes = _periodic_pool(vectors.death, kinetics.step)
    to_mosquitoes = vectors.links("L2")["S2"] * mosquitoes(vectors.links("S2")[None])
    to_humans = model.a * model.e1 * effects.biting * density
    incubation = kinetics.shares["L2"] if inputs.mosquito_shares is None else inputs.mosquito_shares

    def generation(last: _Generation) -> _Generation:
        bites = last.bites[:, None]
        entries = jax.vmap(as_waits)(_matvec(onto_waits[2], bites) + last.onward)
        left = jax.vmap(lambda each: jnp.append(ravel_pytree(each)[0], jnp.zeros(0)), axis_size=steps)(
            {name: _periodic_outflow(kinetics.shares[name], entries[name]) for name in waits}
        )
        parts = infected_levels(_matvec(by_waits, left) + _matvec(by_bites, bites)), left, bites
        onward = _matvec(onto_waits[0], parts[0]) + _matvec(onto_waits[1], left)
        infectiousness = sum(map(_matvec, onto_mosquitoes, parts))[:, 0]  # type: ignore[index]
        offspring = to_humans * mosquitoes(_periodic_outflow(incubation, to_mosquitoes * infectiousness))
        ratios = offspring / last.bites
        radius = offspring.sum()
        counts = last.bites > 1e-250
        gap = jnp.max(ratios, where=counts, initial=0.0) - jnp.min(ratios, where=counts, initial=jnp.inf)
        unsettled = jnp.abs(onward - last.onward).sum() / (jnp.abs(onward).sum() + 1e-300)
        return _Generation(offspring / radius, onward, radius, gap + unsettled * (radius + 1e-300), last.number + 1)

    def is_unconverged(last: _Generation) -> jax.Array:
        return (last.gap > _TOLERANCE * last.radius) & (last.number < _MAX_GENERATIONS)

    one = jnp.ones(())
    first = _Generation(jnp.full(steps, 1 / steps), jnp.zeros((steps, len(leaving))), one, one, jnp.asarray(0))
    last = fused(jax.lax.while_loop)(is_unconverged, generation, first)
    return jnp.where(last.gap <= _TOLERANCE * last.radius, last.radius, jnp.nan)
