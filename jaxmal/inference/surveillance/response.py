"""Negative feedback from prevalence to mosquito density, as when a place reacts to more infection than usual.

Log density falls by `response` times the excess of log prevalence over its running mean. This is part of the prior of
density: without it every surprise in the counts would persist in full.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.models.flows import prevalence
from jaxmal.solving.positive.stepping import Inputs, Kinetics, Levels, State, advance

_MEMORY_BLOCKS = 48  # the time constant of the running mean


def _log_prevalence(kinetics: Kinetics, levels: Levels) -> jax.Array:
    return jnp.log(prevalence(kinetics.model, levels.pools))


def _update_mean(mean: jax.Array, log_prevalence: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the running mean of log prevalence one block later, and by how much this block lies above it."""
    excess = log_prevalence - mean
    return mean + excess / _MEMORY_BLOCKS, excess


def log_response(
    dynamics: Dynamics, response: Number, kinetics: Kinetics, levels: Levels
) -> Float[jax.Array, " block"]:
    """Return the feedback's term in each block's log density, given the `levels` at the edges of the steps."""
    at_starts = _log_prevalence(kinetics, jax.tree.map(lambda rows: rows[: -1 : dynamics.steps_per_block], levels))
    return jax.lax.scan(_update_mean, at_starts[0], at_starts)[1] * -response


def with_response(
    dynamics: Dynamics,
    response: Number,
    kinetics: Kinetics,
    first: State,
    inputs: Inputs,
    log_density: Float[Array, " block"],
    responds: Bool[np.ndarray, " block"],
) -> Float[jax.Array, " block"]:
    """Run the model from `first`, and return `log_density` with the feedback added in each block that `responds`."""

    def one_block(carry: tuple[State, jax.Array], block: tuple) -> tuple[tuple[State, jax.Array], jax.Array]:
        state, mean = carry
        baseline, is_responsive, block_inputs = block
        mean, excess = _update_mean(mean, _log_prevalence(kinetics, state.levels))
        adjusted = jnp.subtract(baseline, jnp.where(is_responsive, response * excess, 0.0))

        def one_step(state: State, step_inputs: Inputs) -> tuple[State, None]:
            return advance(kinetics, state, jnp.exp(adjusted), step_inputs)[0], None

        state, _ = jax.lax.scan(one_step, state, block_inputs, dynamics.steps_per_block)
        return (state, mean), adjusted

    by_block = jax.tree.map(lambda rows: rows.reshape(len(log_density), -1, *rows.shape[1:]), inputs)
    start = first, _log_prevalence(kinetics, first.levels)
    return jax.lax.scan(one_block, start, (log_density, responds, by_block))[1]
