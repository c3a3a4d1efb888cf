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


#: A linear map for each step, as blocks of columns. XLA would take longer to join them than to make them.
Blocks = list[Float[jax.Array, "step input output"]]


def _times(vector: jax.Array, matrix: jax.Array) -> jax.Array:
    """Multiply by broadcasting, since XLA fuses a loop of these but not one of small matrix products."""
    return jnp.sum(vector[..., None] * matrix, axis=-2)


def _periodic_response(kept: Blocks, seen: Blocks) -> Callable[[jax.Array], list[jax.Array]]:
    """Return the map from a linear system's periodic inputs to its periodic outputs, both by step.

    `kept` takes its states and then its inputs to the next states, and `seen` takes them to the outputs.
    """
    edges = np.cumsum([block.shape[-1] for block in kept])

    def run(first: jax.Array, inputs: jax.Array | None) -> tuple[jax.Array, list[jax.Array]]:
        def step(states: list[jax.Array], row: tuple) -> Any:
            given = jnp.concatenate(states + jax.tree.leaves(row[1]), axis=-1)
            return jax.tree.map(lambda block: _times(given, block[: given.shape[-1]]), row[0])

        last, outputs = fused(jax.lax.scan)(step, jnp.split(first, edges[:-1], axis=-1), ((kept, seen), inputs))
        return jnp.concatenate(last, axis=-1), outputs

    identity = jnp.eye(edges[-1])
    monodromy, from_first = run(identity, None)
    closing = jnp.linalg.inv(identity - monodromy) if len(identity) > 1 else 1 / (1 - monodromy)

    def respond(inputs: jax.Array) -> list[jax.Array]:
        last, from_inputs = run(0 * identity[0], inputs)
        return [own + _times(_times(last, closing), free) for own, free in zip(from_inputs, from_first, strict=True)]

    return respond


def _periodic_pool(loss: Number, step: float) -> Callable[[Number], Any]:
    """Return the map from a compartment's periodic inflow to its mean level in each step."""
    respond = _periodic_response(*([jnp.stack(part, axis=1)[..., None]] for part in decay_step(1.0, loss, step)))
    return lambda inflow: respond(jnp.expand_dims(inflow, 1))[0][:, 0]


def _periodic_outflow(shares: Float[jax.Array, "#step lag ..."], entries: Float[jax.Array, "step ..."]) -> jax.Array:
    """Return a latency's outflow in each step, given its periodic inflow."""
    steps, lags = len(entries), shares.shape[1]
    return jnp.sum(shares * entries[(np.arange(steps)[:, None] - np.arange(1, lags + 1)) % steps], axis=1)


def _through_people(kinetics: DiscreteModel, effects: Effects) -> tuple[Callable[..., Any], list[jax.Array]]:
    """Linearise the human step about the disease-free state. Return the map of one generation, and a first `onward`.

    It takes periodic bites and `onward`, the inflow to each human latency that no bite causes, to the infectiousness
    of people and the next `onward`. That is empty where only bites lead to a latency.
    """
    model = kinetics.model
    waits = [name for name in kinetics.shares if name != "L2"]
    infected = flows.infected_pools(model)
    blank = jnp.zeros(np.shape(flows.turnover(model)))
    healthy = human_steady_state(model, 0.0, kinetics.survival)
    healthy = {name: level + blank for name, level in healthy.items() if name not in waits}
    origin, unravel = ravel_pytree(([blank] * len(infected), [blank] * len(waits)))

    def people(effects: Effects, given: jax.Array, bites: Number) -> Any:
        """Map infected pools, latencies' outflows and bites to the next pools, infectiousness and inflows."""
        pools, left = unravel(given)
        force = bites * effects.exposure * (1.0 if model._classes is None else model._classes.bitten)
        levels = healthy | dict(zip(infected, pools, strict=True))
        after = step_people(kinetics, levels, dict(zip(waits, left, strict=True)), force, effects)
        entries = [after.host.inflow(name, after.means) for name in waits]
        later = [after.ends[name] for name in infected]
        return jax.tree.map(jnp.ravel, (later, flows.infectiousness(model, after.means), entries))

    def blocks(effects: Effects) -> Any:
        # Bites are apart, since with no force of infection most of the step drops out.
        by_people = jax.vmap(jax.linearize(lambda given: people(effects, given, 0.0), origin)[1])(jnp.eye(len(origin)))
        by_bites = jax.jvp(lambda bites: people(effects, origin, bites), (0.0,), (1.0,))[1]
        return jax.tree.map(lambda *rows: jnp.vstack(rows), by_people, by_bites)

    kept, infectious, entering = jax.vmap(blocks)(effects)
    returning = [block.at[:, -1].set(0.0) for block in entering] if flows.waits_without_bites(model) else []
    respond = _periodic_response(kept, [infectious, *returning])

    def generation(bites: jax.Array, onward: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        left = [
            _periodic_outflow(
                kinetics.shares[name].reshape(blank.size, -1).T[None], block[:, -1] * bites[:, None] + own
            )
            for name, block, own in zip(waits, entering, onward or [jnp.zeros(())] * len(waits), strict=True)
        ]
        infectiousness, *onward = respond(jnp.column_stack([*left, bites]))
        return infectiousness[:, 0], onward

    return generation, [0 * block[:, 0] for block in returning]


class _Generation(NamedTuple):
    """An iterate of the power method."""

    infectiousness: Float[jax.Array, " step"]  # of people, normalised to sum to 1
    onward: list[Float[jax.Array, "step class"]]
    radius: jax.Array
    gap: jax.Array  # between the bounds on the radius
    number: jax.Array


def periodic_r0(
    kinetics: DiscreteModel, density: Float[jax.Array, " step"], inputs: StepInputs, guess: Float[jax.Array, " step"]
) -> tuple[jax.Array, Float[jax.Array, " step"]]:
    """Return the human-to-human R0 if `density` and `inputs` repeat for ever, or NaN if it does not converge.

    Also return the season of people's infectiousness, which is a good `guess` of that in a similar year. It is the
    smoothest part of the cycle, so its ratios agree soonest.
    """
    model = kinetics.model
    effects = inputs.effects or Effects(*(jnp.full(len(density), factor) for factor in Effects()))
    people, no_onward = _through_people(kinetics, effects)
    vectors = flows.mosquito_host(model, 1.0, effects)
    mosquitoes = _periodic_pool(vectors.death, kinetics.step)
    to_mosquitoes = vectors.links("L2")["S2"] * mosquitoes(vectors.links("S2")[None])
    to_humans = model.a * model.e1 * effects.biting * density
    incubation = kinetics.shares["L2"][None] if inputs.mosquito_shares is None else inputs.mosquito_shares

    def generation(last: _Generation) -> _Generation:
        bites = to_humans * mosquitoes(_periodic_outflow(incubation, to_mosquitoes * last.infectiousness))
        offspring, onward = people(bites, last.onward)
        ratios = offspring / last.infectiousness
        radius = offspring.sum()
        counts = last.infectiousness > 1e-250
        gap = jnp.max(ratios, where=counts, initial=0.0) - jnp.min(ratios, where=counts, initial=jnp.inf)
        new, old = (ravel_pytree(each)[0] for each in (onward, last.onward))
        unsettled = jnp.abs(new - old).sum() / (jnp.abs(new).sum() + 1e-300) if onward else 0.0
        return _Generation(offspring / radius, onward, radius, gap + unsettled * (radius + 1e-300), last.number + 1)

    def is_unconverged(last: _Generation) -> jax.Array:
        return (last.gap > _TOLERANCE * last.radius) & (last.number < _MAX_GENERATIONS)

    one, guess = jnp.ones(()), jnp.nan_to_num(guess) + 1e-9
    first = _Generation(guess / guess.sum(), no_onward, one, one, jnp.asarray(0))
    last = fused(jax.lax.while_loop)(is_unconverged, generation, first)
    return jnp.where(last.gap <= _TOLERANCE * last.radius, last.radius, jnp.nan), last.infectiousness
