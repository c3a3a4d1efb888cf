"""A declaration, stepped on a fixed grid for fitting and for plans.

The scheme moves amounts between pools, is of second order, and keeps every pool positive at any rate, so that a
sampler's wildest proposal cannot blow it up. `solver.py` gives it to diffrax.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Number
from jaxmal.drivers.effects import Effects
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts, Host, is_nothing, summed
from jaxmal.models.flows import FlowModel
from jaxmal.models.steady import NO_EFFECTS, Watched, settled, steady_people
from jaxmal.solving.pinning import hidden_one, pinned

BITES, RELAPSES, IMPORTS = range(3)

Once = Callable[[Number], Number]


class Levels(NamedTuple):
    pools: Any  # of people and mosquitoes, except those with a wait
    mosquitoes: Any  # all of them, relative to the baseline
    episodes: Number  # that can be reported, per person so far, by class; see `episode_rates` for a first axis


class State(NamedTuple):
    levels: Levels
    histories: dict[str, jax.Array]  # the rate at which each wait was entered in recent steps, the latest first
    episode_rate: Any  # per day, in the last step


class Inputs(NamedTuple):
    """What varies from step to step. Whatever is None costs nothing."""

    effects: Effects | None = None
    mosquito_shares: jax.Array | None = None  # where temperature or control make them vary
    introduced: jax.Array | None = None  # infections per person brought in during the step
    imported: jax.Array | None = None  # a force of infection from elsewhere, whose episodes are counted apart


class Kinetics(NamedTuple):
    """A model with constant coefficients, on the grid."""

    model: FlowModel
    shares: dict[str, jax.Array]  # by wait: of one step's entries, those that leave alive in each later step
    step: float

    @property
    def survival(self) -> Amounts:
        return {name: shares.sum(axis=-1) for name, shares in self.shares.items()}


class Moved(NamedTuple):
    """A host over one step."""

    ends: Amounts
    means: Amounts  # and for a wait, the rate at which it is left
    host: Host


def drain(level: Number, loss: Number, step: float) -> tuple[tuple[Number, Number], tuple[Number, Number]]:
    """A pool's level after a step and its mean during it, each as an offset and a gain on the rate of inflow.

    A rational function stands for the exponential: it conserves the amounts and has the right equilibrium.
    """
    loss = loss * step
    first = 1 + loss * (1 / 2 + loss * (1 / 6))
    second = 1 / 2 + loss * (1 / 3 + loss * (1 / 6))
    kept = 1 / (1 + loss * first)
    first = first * kept
    return (level * kept, first * step), (level * first, second * kept * step)


def _as_it_is(value: Number) -> Number:
    return value


def _computed_once(model: FlowModel, pools: Amounts) -> Once:
    """What pins a value that many others follow from. With many pools that makes the gradient three times as fast."""
    if model._classes is not None:
        return _as_it_is
    return functools.partial(pinned, one=hidden_one(pools["I2"], jnp.result_type(pools["I2"])))


def moved(
    host: Host, levels: Mapping[str, Number], leaving: Mapping[str, Number], step: float, once: Once = _as_it_is
) -> Moved:
    """The pools in `levels` over one step, given the rate at which each wait is left."""
    drains = {name: drain(level, host.loss(name), step) for name, level in levels.items()}
    entering = host.balanced({name: mean for name, (_, mean) in drains.items()}, leaving)
    entering = {name: once(rate) for name, rate in entering.items()}
    ends, means = ({name: both[at][0] + both[at][1] * entering[name] for name, both in drains.items()} for at in (0, 1))
    return Moved(ends, {**leaving, **{name: once(mean) for name, mean in means.items()}}, host)


def move_people(
    kinetics: Kinetics,
    levels: Amounts,
    leaving: Mapping[str, Number],
    force: Number,
    effects: Effects,
    once: Once = _as_it_is,
) -> Moved:
    model, seen = kinetics.model, Watched(levels)
    first = moved(flows.people(model, seen, force, effects), levels, leaving, kinetics.step, once)
    if not seen.was_read:
        return first
    # Rates that depend on the pools need those at the middle of the step.
    return moved(flows.people(model, first.means, force, effects), levels, leaving, kinetics.step, once)


def advance(
    kinetics: Kinetics, state: State, drive: Number, inputs: Inputs, *, is_force: bool = False
) -> tuple[State, Number]:
    """One step with `drive` mosquitoes per human, and that density.

    With `is_force`, `drive` is instead the average force of infection before control, and the density what gives it.
    """
    model, step, (pools, all_mosquitoes, episodes) = kinetics.model, kinetics.step, state.levels
    effects, once = inputs.effects or NO_EFFECTS, _computed_once(model, pools)
    shares = kinetics.shares if inputs.mosquito_shares is None else kinetics.shares | {"L2": inputs.mosquito_shares}
    leaving: Amounts = {name: jnp.sum(shares[name] * history, axis=-1) for name, history in state.histories.items()}

    # Those who are infectious in this step were infected in earlier ones, so they can go first.
    biting = moved(flows.mosquitoes(model, 0.0, effects), {"I2": pools["I2"]}, leaving, step, once)
    density = drive
    if is_force:
        density = drive / (model.a * model.e1 * (biting.means["I2"] + flows.given(model.epsilon)))
    force = density * flows.force_per_mosquito(model, biting.means["I2"], effects)
    if inputs.introduced is not None:
        force = force + inputs.introduced / step
    own = {name: level for name, level in pools.items() if name not in ("S2", "I2")}
    force, leaving = once(force), {name: once(rate) for name, rate in leaving.items()}
    imported = None if inputs.imported is None else inputs.imported * effects.importation
    people = move_people(kinetics, own, leaving, force if imported is None else force + imported, effects, once)
    host = flows.mosquitoes(model, flows.infectiousness(model, people.means), effects)
    bitten = moved(host, {"S2": pools["S2"]}, leaving, step, once)

    if inputs.effects is not None:
        offset, gain = drain(all_mosquitoes, host.death, step)[0]
        all_mosquitoes = offset + gain * host.links("S2")[None]
    rate = episode_rates(model, people.host, people.means, force, imported)
    histories = {
        name: jnp.concatenate(
            [jnp.expand_dims(one.host.entering(name, one.means), -1), state.histories[name][..., :-1]], -1
        )
        for one in (people, bitten)
        for name in one.host.waits
    }
    levels = Levels(people.ends | bitten.ends | biting.ends, all_mosquitoes, episodes + step * rate)
    return State(levels, histories, rate), density


def episode_rates(model: FlowModel, host: Host, y: Amounts, force: Number, imported: Number | None = None) -> Number:
    """Per person per day, by class.

    Where bites are not their only origin there is a first axis: BITES, RELAPSES (those that flows count) and, with
    imports, IMPORTS.
    """
    others = [flow.episodes * host.amount(flow, y) for flow in host.flows if not is_nothing(flow.episodes)]
    if not others and imported is None:
        return model.episodes(y, force)
    brought = [] if imported is None else [model.episodes(y, imported)]
    return jnp.stack(jnp.broadcast_arrays(model.episodes(y, force), summed(others), *brought))


def steady_episode_rates(model: FlowModel, force: Number) -> jax.Array:
    """`episode_rates` by origin, after a long time under a constant `force`."""
    y = steady_people(model, force)
    return jnp.asarray(episode_rates(model, flows.people(model, y, force, NO_EFFECTS), y, force, 0.0))


def march(
    kinetics: Kinetics, state: State, drive: jax.Array, inputs: Inputs, *, is_force: bool = False
) -> tuple[Levels, jax.Array, State]:
    """A step for each entry of `drive`: the levels at the edges of the steps, the density in each, and the end."""

    def one(state: State, given: tuple[jax.Array, Inputs]) -> tuple[State, tuple[Levels, Any]]:
        state, density = advance(kinetics, state, *given, is_force=is_force)
        return state, (state.levels, density)

    end, by_step = jax.lax.scan(one, state, (drive, inputs))
    return from_first(state.levels, by_step[0]), by_step[1], end


def from_first(first: Levels, later: Levels) -> Levels:
    return jax.tree.map(lambda level, rows: jnp.concatenate([level[None], rows]), first, later)


def steady_state(kinetics: Kinetics, force: Number, imported: Number | None = None) -> State:
    """After a long time under a constant force of infection on the average person, and one from elsewhere."""
    model, survival = kinetics.model, kinetics.survival
    force = jnp.asarray(force, float) * (1.0 if model._classes is None else model._classes.bitten)
    whole = force if imported is None else force + imported
    y = steady_people(model, whole, survival)
    hosts = (
        flows.people(model, y, whole, NO_EFFECTS),
        flows.mosquitoes(model, flows.infectiousness(model, y), NO_EFFECTS),
    )
    y |= settled(hosts[1], survival)
    pools = {name: y[name] for host in hosts for name in host.pools if name not in host.waits}
    histories = {
        name: jnp.asarray(host.entering(name, y))[..., None] * np.ones(kinetics.shares[name].shape)
        for host in hosts
        for name in host.waits
    }
    rate = episode_rates(model, hosts[0], y, force, imported)
    return State(Levels(jax.tree.map(jnp.asarray, pools), jnp.ones(()), jnp.zeros(jnp.shape(rate))), histories, rate)
