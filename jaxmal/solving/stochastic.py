"""A stochastic `FlowModel`, with integer counts of people and infectious mosquitoes, for the chance of elimination.

It is a chain-binomial scheme on the steps of the positive solver. Mosquitoes that are not yet infectious stay
deterministic.
"""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri

from jaxmal._fusing import fused
from jaxmal._types import Number
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts, Flow, Host, is_zero, sum_terms
from jaxmal.models.flows import NO_EFFECTS
from jaxmal.solving.positive.stepping import DiscreteModel, PositiveState, StepInputs, step_host

#: A binomial is inverted exactly up to this mean, with so many terms, which miss 1 draw in a million.
_EXACT_MEAN = 5.0
_TERMS = 18
#: A binomial with so many trials is Poisson.
_MANY = 1e14
#: Those who enter a latency in one step are split into so many groups, each of which shares one duration.
_GROUPS = 6
_LOST: list[tuple[str | None, Number]] = [(None, 1.0)]


def binomial(uniform: jax.Array, trials: Number, chance: Number) -> jax.Array:
    """Return the binomial quantile of `uniform`.

    It is exact where few successes or few failures are expected, and otherwise normal with a correction for skew.
    """
    chance = jnp.clip(chance, 0.0, 1.0)
    rarer = jnp.minimum(chance, 1 - chance)
    odds = rarer / (1 - rarer)
    mean = trials * rarer
    term = jnp.exp(trials * jnp.log1p(-rarer))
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
    return binomial(uniform, *_poisson_trials(mean))


class UniformStream:
    """Uniform numbers that are generated in one block and used in turn, since each call of the generator is costly."""

    def __init__(self, key: jax.Array, size: int) -> None:
        self._left = jax.random.uniform(key, (size,))

    def take(self, size: int) -> jax.Array:
        assert size <= len(self._left)
        taken = self._left[:size]
        self._left = self._left[size:]
        return taken

    def binomials(self, pairs: list[tuple[Number, Number]]) -> list[jax.Array]:
        """Draw one count for each pair of trials and probability."""
        if not pairs:
            return []
        trials, chances = (jnp.array(column, float) for column in zip(*pairs, strict=True))
        return list(binomial(self.take(len(pairs)), trials, chances))


def _poisson_trials(mean: Number) -> tuple[Number, Number]:
    """Return the trials and probability that give a Poisson count."""
    return _MANY, mean / _MANY


class StochasticState(NamedTuple):
    people: Amounts  # counts in the compartments that are not latent
    due: dict[str, jax.Array]  # by latency, those who will leave it in each later step: a local row and an imported
    biting: Number  # infectious mosquitoes
    density: Number  # at which those were counted
    susceptible: Number  # share of the mosquitoes
    incubating: jax.Array  # the rate at which that share was infected in recent steps


class _Transition(NamedTuple):
    target: str | None
    weight: Number  # a rate, or a share for the exit from a latency
    flow: Flow | None  # if it infects or counts episodes


def draw_initial_state(
    key: jax.Array,
    kinetics: DiscreteModel,
    state: PositiveState,
    population: Number,
    density: Number,
    imported: jax.Array,
) -> StochasticState:
    """Draw Poisson counts about `state`. `imported` is the imported share of infections by step, the latest first."""
    pools = state.levels.pools
    means = {name: population * level for name, level in pools.items() if name not in ("S2", "I2")}
    host = flows.human_host(kinetics.model, pools, 0.0, NO_EFFECTS)
    due = {}
    for name in host.waits:
        history = population * kinetics.step * state.histories[name]
        lags = len(kinetics.shares[name])
        onward = jnp.pad(kinetics.shares[name], (0, lags))[np.arange(lags)[:, None] + np.arange(lags)]
        brought = jnp.resize(imported, (lags,)) * (name in _infection_targets(host))
        due[name] = jnp.stack([1 - brought, brought]) * history @ onward
    flat, as_tree = ravel_pytree((means, due, population * density * pools["I2"]))
    drawn = as_tree(poisson(jax.random.uniform(key, flat.shape), flat))
    return StochasticState(*drawn, density, pools["S2"], state.histories["L2"])  # type: ignore[call-arg]


def _infection_targets(host: Host) -> set[str]:
    return {name for flow in host.flows if flow.infects for name in flow._shares}


def _transitions(host: Host, source: str) -> list[_Transition]:
    """Return the ways out of `source`. Flows that neither infect nor count episodes are merged by target."""
    plain: dict[str | None, list[Number]] = defaultdict(list, {} if source in host.waits else {None: [host.death]})
    marked = []
    for flow in host.flows:
        if flow.source == source and not is_zero(flow.rate):
            for target, share in list(flow._shares.items()) or _LOST:
                weight = share if flow.rate is None else share * flow.rate
                if flow.infects or not is_zero(flow.episodes):
                    marked.append(_Transition(target, weight, flow))
                else:
                    plain[target].append(weight)
    return marked + [_Transition(target, sum_terms(weights), None) for target, weights in plain.items()]


def _exit_probability(rate: Number, step: float) -> tuple[Number, Number]:
    """Return the probability of leaving within a step, and the mean share of the step that leavers stay."""
    hazard = jnp.maximum(rate * step, 1e-4)
    return -jnp.expm1(-rate * step), 1 / hazard - 1 / jnp.expm1(hazard)


def _multinomials(
    random: UniformStream, counts: Amounts, transitions: dict[str, list[_Transition]]
) -> list[tuple[_Transition, Number]]:
    """Split each source's count among its transitions, by conditional binomials drawn for all sources at once."""
    counts = dict(counts)
    taken = []
    for at in range(max(map(len, transitions.values())) - 1):
        rest = {name: own[at:] for name, own in transitions.items() if len(own) > at + 1}
        shares = {
            name: own[0].weight / (sum_terms(transition.weight for transition in own) + 1e-300)
            for name, own in rest.items()
        }
        for name, count in zip(rest, random.binomials([(counts[name], shares[name]) for name in rest]), strict=True):
            counts[name] -= count
            taken.append((rest[name][0], count))
    return taken + [(own[-1], counts[name]) for name, own in transitions.items()]


def _scheduled(random: UniformStream, count: Number, shares: jax.Array) -> Number:
    """Draw, by lag, how many of `count` people leave a latency. Those who die in it never do."""
    sizes = jnp.floor((count + np.arange(_GROUPS)) / _GROUPS)
    uniforms = random.take(_GROUPS)
    reached = shares.cumsum()
    return sum(sizes[at] * ((uniforms[at] < reached) & (uniforms[at] >= reached - shares)) for at in range(_GROUPS))


def _uniforms_per_step(host: Host) -> int:
    """Return an upper bound on the uniform numbers that a step uses."""
    transitions = [transition for name in host.pools for transition in _transitions(host, name)]
    counted = sum(transition.flow is not None for transition in transitions)
    return 4 + len(host.pools) + (2 * _GROUPS + 1) * len(host.waits) + len(transitions) + counted


def _step_mosquitoes(
    random: UniformStream, state: StochasticState, density: Number, emerging: Number, death: Number, step: float
) -> tuple[Number, Number]:
    """Return the number of infectious mosquitoes after a step, and their mean number during it."""
    # As in the fit, a change in density scales the infectious mosquitoes at once.
    growth = density / state.density
    kept, added, emerged = random.binomials(
        [(state.biting, growth), _poisson_trials(state.biting * jnp.maximum(growth - 1, 0)), _poisson_trials(emerging)]
    )
    dying, stayed = _exit_probability(death, step)
    (died,) = random.binomials([(kept + added, dying)])
    return kept + added - died + emerged, kept + added - died * (1 - stayed)


def _step_people(
    random: UniformStream,
    kinetics: DiscreteModel,
    host: Host,
    state: StochasticState,
    population: Number,
    imported_share: Number,
    reporting: Number,
) -> tuple[StochasticState, Amounts, Number]:
    """Return `state` with its people one step later, their mean shares during it, and the local cases reported."""
    step = kinetics.step
    people = state.people
    infected_into = _infection_targets(host)
    exits = {name: _exit_probability(host.loss(name), step) for name in people}
    recruiting = [name for name in people if None in host.links(name)]
    drawn = random.binomials(
        [(people[name], exits[name][0]) for name in people]
        + [_poisson_trials(population * step * host.links(name)[None]) for name in recruiting]
    )
    left = dict(zip(people, drawn, strict=False))
    entering: Amounts = defaultdict(float, zip(recruiting, drawn[len(people) :], strict=True))

    # Local infections are reported as they leave their latency. Each entry is a count and its chance of a report.
    episodes: list[tuple[Number, Number]] = [
        (state.due[name][0, 0], reporting) for name in host.waits if name in infected_into
    ]
    emerged: Amounts = {name: due[:, 0].sum() for name, due in state.due.items()}
    transitions = {name: _transitions(host, name) for name in host.pools}
    for (target, _, flow), count in _multinomials(random, {**left, **emerged}, transitions):
        entering[target] += count  # type: ignore[index]
        if flow is None:
            continue
        if not flow.infects:
            episodes.append((count, reporting * flow.episodes))
        elif target not in host.waits and is_zero(host.pools[str(flow.source)].infectious):
            episodes.append((count, reporting * (1 - imported_share)))

    imports = [(entering[name], (name in infected_into) * imported_share) for name in host.waits]
    drawn = random.binomials(imports + episodes)
    due = {}
    for name, imported in zip(host.waits, drawn, strict=False):
        new = [_scheduled(random, count, kinetics.shares[name]) for count in (entering[name] - imported, imported)]
        due[name] = jnp.pad(state.due[name][:, 1:], ((0, 0), (0, 1))) + jnp.stack(new)

    means = {name: (people[name] - left[name] * (1 - exits[name][1])) / population for name in people}
    later = {name: people[name] - left[name] + entering[name] for name in people}
    return state._replace(people=later, due=due), means, sum_terms(drawn[len(imports) :])


def _advance(
    key: jax.Array,
    kinetics: DiscreteModel,
    state: StochasticState,
    population: Number,
    density: Number,
    inputs: StepInputs,
    reporting: Number,
) -> tuple[StochasticState, Number]:
    """Take one step. Return the next state and the local cases reported, which are the share `reporting` of all."""
    model = kinetics.model
    step = kinetics.step
    effects = inputs.effects or NO_EFFECTS
    y = {name: count / population for name, count in state.people.items()}
    random = UniformStream(key, _uniforms_per_step(flows.human_host(model, y, 1.0, effects)))

    incubation = kinetics.shares["L2"] if inputs.mosquito_shares is None else inputs.mosquito_shares
    emerging = incubation @ state.incubating
    expected = emerging * step * population * density
    biting, mean_biting = _step_mosquitoes(random, state, density, expected, model.d2 * effects.death, step)
    imported = 0.0 if inputs.imported is None else inputs.imported * effects.importation
    force = density * flows.force_per_mosquito(model, mean_biting / (population * density), effects) + imported

    host = flows.human_host(model, y, force, effects)
    state, means, cases = _step_people(
        random, kinetics, host, state, population, imported / (force + 1e-300), reporting
    )

    vectors = flows.mosquito_host(model, flows.infectiousness(model, means), effects)
    susceptible = step_host(vectors, {"S2": state.susceptible}, {"L2": emerging}, step)
    incubating = jnp.append(vectors.inflow("L2", susceptible.means), state.incubating[:-1])
    return StochasticState(state.people, state.due, biting, density, susceptible.ends["S2"], incubating), cases


def simulate_stochastic(
    key: jax.Array,
    kinetics: DiscreteModel,
    state: StochasticState,
    population: Number,
    cycle: tuple[jax.Array, StepInputs],
    reporting: Number,
    steps: int,
) -> tuple[StochasticState, Number]:
    """Simulate one run of `steps` steps, repeating the densities and inputs of `cycle`.

    Return the final state, and the local cases reported in each step.
    """

    def one(state: StochasticState, given: tuple[jax.Array, np.ndarray]) -> tuple[StochasticState, Number]:
        step_key, place = given
        density, inputs = jax.tree.map(lambda rows: rows[place], cycle)
        return _advance(step_key, kinetics, state, population, density, inputs, reporting)

    return fused(jax.lax.scan)(one, state, (jax.random.split(key, steps), np.arange(steps) % len(cycle[0])))
