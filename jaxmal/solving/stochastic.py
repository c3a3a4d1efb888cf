"""A declaration run with whole people and mosquitoes, for places where chance decides whether infection lasts."""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri

from jaxmal._types import Number
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts, Flow, Host, is_nothing, summed
from jaxmal.models.steady import NO_EFFECTS
from jaxmal.solving.positive.stepping import Inputs, Kinetics, State, moved

_EXACT_MEAN, _TERMS = 5.0, 18  # up to this mean, so many terms miss 1 draw in a million
_MANY = 1e14


def binomial(uniform: jax.Array, trials: Number, chance: Number) -> jax.Array:
    """Exact where few successes or few failures are expected, and otherwise normal with a correction for skew."""
    chance = jnp.clip(chance, 0.0, 1.0)
    rarer = jnp.minimum(chance, 1 - chance)
    term, odds, mean = jnp.exp(trials * jnp.log1p(-rarer)), rarer / (1 - rarer), trials * rarer
    below = term
    exact: Number = 0.0
    for count in range(_TERMS):
        exact += uniform > below
        term = term * (trials - count) * odds * (1 / (count + 1))
        below += term
    z = ndtri(jnp.clip(uniform, 1e-12, 1 - 1e-12))
    near = jnp.round(mean + z * jnp.sqrt(mean * (1 - rarer)) + (1 - 2 * rarer) * (z**2 - 1) / 6)
    drawn = jnp.clip(jnp.where(mean <= _EXACT_MEAN, exact, near), 0, trials)
    return jnp.where(chance > 0.5, trials - drawn, drawn)


def poisson(uniform: jax.Array, mean: Number) -> jax.Array:
    return binomial(uniform, _MANY, mean / _MANY)


class Uniforms:
    """Draws that take their uniform numbers from one block in turn, since each call of the generator is costly."""

    def __init__(self, key: jax.Array, size: int) -> None:
        self._left = jax.random.uniform(key, (size,))

    def take(self, size: int) -> jax.Array:
        assert size <= len(self._left)
        taken, self._left = self._left[:size], self._left[size:]
        return taken

    def binomials(self, pairs: list[tuple[Number, Number]]) -> list[jax.Array]:
        """One for each pair of trials and chance."""
        if not pairs:
            return []
        trials, chances = (jnp.array(column, float) for column in zip(*pairs, strict=True))
        return list(binomial(self.take(len(pairs)), trials, chances))


def as_trials(mean: Number) -> tuple[Number, Number]:
    """The pair for a Poisson count."""
    return _MANY, mean / _MANY


_GROUPS = 6  # more than so many who enter a wait in one step share their times in it
_LOST: list[tuple[str | None, Number]] = [(None, 1.0)]


class Whole(NamedTuple):
    people: Amounts  # in the pools without a wait
    due: dict[str, jax.Array]  # by wait, those who will leave it in each later step: the local, then the imported
    biting: Number  # infectious mosquitoes
    density: Number  # at which those were counted
    susceptible: Number  # share of the mosquitoes
    incubating: jax.Array  # the rate at which that share was infected in recent steps


class _Path(NamedTuple):
    target: str | None
    weight: Number  # a rate, or out of a wait a share
    flow: Flow | None  # if it infects or counts episodes


def whole_state(
    key: jax.Array, kinetics: Kinetics, state: State, population: Number, density: Number, imported: jax.Array
) -> Whole:
    """Poisson numbers about `state`. `imported` is the share of the infections that were so, by step, latest first."""
    pools, step = state.levels.pools, kinetics.step
    means = {name: population * level for name, level in pools.items() if name not in ("S2", "I2")}
    host, due = flows.people(kinetics.model, pools, 0.0, NO_EFFECTS), {}
    for name in host.waits:
        history, lags = population * step * state.histories[name], len(kinetics.shares[name])
        onward = jnp.pad(kinetics.shares[name], (0, lags))[np.arange(lags)[:, None] + np.arange(lags)]
        brought = jnp.resize(imported, (lags,)) * (name in _bitten_into(host))
        due[name] = jnp.stack([1 - brought, brought]) * history @ onward
    flat, as_tree = ravel_pytree((means, due, population * density * pools["I2"]))
    drawn = as_tree(poisson(jax.random.uniform(key, flat.shape), flat))
    return Whole(*drawn, density, pools["S2"], state.histories["L2"])  # type: ignore[call-arg]


def _bitten_into(host: Host) -> set[str]:
    return {name for flow in host.flows if flow.infects for name in flow._shares}


def _paths(host: Host, source: str) -> list[_Path]:
    plain: dict[str | None, list[Number]] = defaultdict(list, {} if source in host.waits else {None: [host.death]})
    marked = []
    for flow in host.flows:
        if flow.source == source and not is_nothing(flow.rate):
            for target, share in list(flow._shares.items()) or _LOST:
                weight = share if flow.rate is None else share * flow.rate
                if flow.infects or not is_nothing(flow.episodes):
                    marked.append(_Path(target, weight, flow))
                else:
                    plain[target].append(weight)
    return marked + [_Path(target, summed(weights), None) for target, weights in plain.items()]


def _paths_of(host: Host) -> dict[str, list[_Path]]:
    return {name: _paths(host, name) for name in host.pools}


def _leaving(rate: Number, step: float) -> tuple[Number, Number]:
    """The chance of leaving within a step, and the mean share of the step that those who leave spend."""
    hazard = jnp.maximum(rate * step, 1e-4)
    return -jnp.expm1(-rate * step), 1 / hazard - 1 / jnp.expm1(hazard)


def _shared_out(random: Uniforms, counts: Amounts, paths: dict[str, list[_Path]]) -> list[tuple[_Path, Number]]:
    """Each source's count among its paths: a multinomial, as binomials that are drawn for all sources at once."""
    counts, taken = dict(counts), []
    for at in range(max(map(len, paths.values())) - 1):
        rest = {name: own[at:] for name, own in paths.items() if len(own) > at + 1}
        shares = {name: own[0].weight / (summed(path.weight for path in own) + 1e-300) for name, own in rest.items()}
        for name, count in zip(rest, random.binomials([(counts[name], shares[name]) for name in rest]), strict=True):
            counts[name] -= count
            taken.append((rest[name][0], count))
    return taken + [(own[-1], counts[name]) for name, own in paths.items()]


def _scheduled(random: Uniforms, count: Number, shares: jax.Array) -> Number:
    """By lag, when `count` people leave a wait. Those who die in it never do."""
    sizes, uniforms, reached = jnp.floor((count + np.arange(_GROUPS)) / _GROUPS), random.take(_GROUPS), shares.cumsum()
    return sum(sizes[at] * ((uniforms[at] < reached) & (uniforms[at] >= reached - shares)) for at in range(_GROUPS))


def advance(
    key: jax.Array, kinetics: Kinetics, whole: Whole, population: Number, density: Number, inputs: Inputs, seen: Number
) -> tuple[Whole, Number]:
    """One step, and the local cases reported in it. The share `seen` of attacks are, as they leave their latency."""
    model, step, effects = kinetics.model, kinetics.step, inputs.effects or NO_EFFECTS
    y = {name: count / population for name, count in whole.people.items()}
    declared = flows.people(model, y, 1.0, effects)
    draws = sum(len(paths) + sum(path.flow is not None for path in paths) for paths in _paths_of(declared).values())
    random = Uniforms(key, 4 + len(declared.pools) + (2 * _GROUPS + 1) * len(declared.waits) + draws)

    # As in the fit, a change in density scales the infectious mosquitoes at once.
    growth, incubation = density / whole.density, inputs.mosquito_shares
    emerging = (kinetics.shares["L2"] if incubation is None else incubation) @ whole.incubating
    kept, added, emerged = random.binomials(
        [
            (whole.biting, growth),
            as_trials(whole.biting * jnp.maximum(growth - 1, 0)),
            as_trials(emerging * step * population * density),
        ]
    )
    dying, spent = _leaving(model.d2 * effects.death, step)
    (died,) = random.binomials([(kept + added, dying)])
    biting = (kept + added - died * (1 - spent)) / (population * density)
    imported = 0.0 if inputs.imported is None else inputs.imported * effects.importation
    force = density * flows.force_per_mosquito(model, biting, effects) + imported

    host = flows.people(model, y, force, effects)
    paths = _paths_of(host)
    stays = {name: _leaving(host.loss(name), step) for name in y}
    inflows = [as_trials(population * step * host.links(name)[None]) for name in y if None in host.links(name)]
    drawn = random.binomials([(whole.people[name], stays[name][0]) for name in y] + inflows)
    left = dict(zip(y, drawn, strict=False))
    entering: Amounts = defaultdict(
        float, zip([name for name in y if None in host.links(name)], drawn[len(y) :], strict=True)
    )
    attacks: list[tuple[Number, Number]] = [
        (whole.due[name][0, 0], seen) for name in host.waits if name in _bitten_into(host)
    ]
    waited: Amounts = {name: due[:, 0].sum() for name, due in whole.due.items()}
    for path, count in _shared_out(random, {**left, **waited}, paths):
        entering[path.target] += count  # type: ignore[index]
        if (flow := path.flow) is not None and not flow.infects:
            attacks.append((count, seen * flow.episodes))
        elif flow is not None and path.target not in host.waits and is_nothing(host.pools[str(flow.source)].infectious):
            attacks.append((count, seen * (1 - imported / (force + 1e-300))))

    brought = [(entering[name], (name in _bitten_into(host)) * imported / (force + 1e-300)) for name in host.waits]
    drawn, due = random.binomials(brought + attacks), {}
    for name, foreign in zip(host.waits, drawn, strict=False):
        new = [_scheduled(random, count, kinetics.shares[name]) for count in (entering[name] - foreign, foreign)]
        due[name] = jnp.pad(whole.due[name][:, 1:], ((0, 0), (0, 1))) + jnp.stack(new)

    means = {name: (whole.people[name] - left[name] * (1 - stays[name][1])) / population for name in y}
    vectors = flows.mosquitoes(model, flows.infectiousness(model, means), effects)
    bitten = moved(vectors, {"S2": whole.susceptible}, {"L2": emerging}, step)
    incubating = jnp.append(vectors.entering("L2", bitten.means), whole.incubating[:-1])
    people = {name: whole.people[name] - left[name] + entering[name] for name in y}
    later = Whole(people, due, kept + added - died + emerged, density, bitten.ends["S2"], incubating)
    return later, summed(drawn[len(brought) :])


def march(
    key: jax.Array,
    kinetics: Kinetics,
    whole: Whole,
    population: Number,
    cycle: tuple[jax.Array, Inputs],
    seen: Number,
    steps: int,
) -> tuple[Whole, Number]:
    """The end, and the local cases of each step, as the densities and inputs of `cycle` repeat. Map it over runs."""

    def one(whole: Whole, given: tuple[jax.Array, np.ndarray]) -> tuple[Whole, Number]:
        density, inputs = jax.tree.map(lambda rows: rows[given[1]], cycle)
        return advance(given[0], kinetics, whole, population, density, inputs, seen)

    return jax.lax.scan(one, whole, (jax.random.split(key, steps), np.arange(steps) % len(cycle[0])))
