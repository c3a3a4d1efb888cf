"""A positivity-preserving diffrax solver for a `FlowModel`, and the `lax.scan` loop that drives it.

Fits, forecasts and plans use this fixed-step scheme. It is of second order and keeps every compartment positive at
any rate, so that no proposal of a sampler can make it blow up. Latencies are discrete delay distributions, from
`lags.py`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float

from jaxmal._fusing import fused
from jaxmal._types import Array, Flag, Number
from jaxmal.drivers.effects import Effects
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts, Host, TrackedPools, host_steady_state, is_zero, sum_terms
from jaxmal.models.flows import NO_EFFECTS, FlowModel, human_steady_state
from jaxmal.solving.pinning import opaque_one, pinned

Carry = TypeVar("Carry")
Row = TypeVar("Row")
Output = TypeVar("Output")
Pin = Callable[[Number], Number]

#: The origins of episodes, as indices into the first axis of `episode_rates`.
BITES, RELAPSES, IMPORTS = range(3)
#: The checkpoint name of a latency's outflow, which reverse mode stores in place of its whole history.
_OUTFLOW = "outflow"


class Levels(NamedTuple):
    """The quantities that the solver integrates."""

    pools: Any  # the compartments of people and mosquitoes, except the latent ones
    mosquitoes: Any  # their total, relative to the baseline
    episodes: Number  # cumulative reportable episodes per person, shaped as `episode_rates`


class PositiveState(NamedTuple):
    """Everything needed to continue a run."""

    levels: Levels
    histories: dict[str, jax.Array]  # by latent compartment: its inflow rate in recent steps, the latest first
    episode_rate: Any  # per day, in the last step


class StepInputs(NamedTuple):
    """The time-varying inputs, for one step or with a leading axis of steps. One that is None costs nothing."""

    effects: Effects | None = None
    mosquito_shares: jax.Array | None = None  # replaces `shares["L2"]` where temperature or control make it vary
    introduced: jax.Array | None = None  # infections per person brought in during the step
    imported: jax.Array | None = None  # a force of infection from elsewhere, whose episodes are counted apart


class DiscreteModel(NamedTuple):
    """A model with constant coefficients, discretised for steps of `step` days."""

    model: FlowModel
    shares: dict[str, jax.Array]  # by latent compartment: the share of a step's inflow that leaves alive at each lag
    step: float

    @property
    def survival(self) -> Amounts:
        """The probability of surviving each latency."""
        return {name: shares.sum(axis=-1) for name, shares in self.shares.items()}


class HostStep(NamedTuple):
    ends: Amounts
    means: Amounts  # for a latent compartment, its outflow rate
    host: Host


class Affine(NamedTuple):
    """A level as an affine function of the inflow rate."""

    offset: Number
    gain: Number

    def at(self, inflow: Number) -> Number:
        return self.offset + self.gain * inflow


def decay_step(level: Number, loss: Number, step: float) -> tuple[Affine, Affine]:
    """Solve y' = inflow - loss * y over one step, and return its end and its mean.

    A rational function replaces the exponential. It is positive, conserves mass and has the exact equilibrium.
    """
    loss = loss * step
    first = 1 + loss * (1 / 2 + loss * (1 / 6))
    second = 1 / 2 + loss * (1 / 3 + loss * (1 / 6))
    kept = 1 / (1 + loss * first)
    mean_kept = first * kept
    return Affine(level * kept, mean_kept * step), Affine(level * mean_kept, second * kept * step)


def _unpinned(value: Number) -> Number:
    return value


def step_host(
    host: Host, levels: Mapping[str, Number], outflow: Mapping[str, Number], step: float, pin: Pin = _unpinned
) -> HostStep:
    """Advance the compartments in `levels` by one step, given the `outflow` rate of each latency."""
    solved = {name: decay_step(level, host.loss(name), step) for name, level in levels.items()}
    inflow = host.solve_inflows({name: mean for name, (_, mean) in solved.items()}, outflow)
    inflow = {name: pin(rate) for name, rate in inflow.items()}
    ends = {name: end.at(inflow[name]) for name, (end, _) in solved.items()}
    means = {name: pin(mean.at(inflow[name])) for name, (_, mean) in solved.items()}
    return HostStep(ends, {**outflow, **means}, host)


def step_people(
    kinetics: DiscreteModel,
    levels: Amounts,
    outflow: Mapping[str, Number],
    force: Number,
    effects: Effects,
    pin: Pin = _unpinned,
) -> HostStep:
    """Advance the human compartments by one step under the force of infection `force`."""
    model = kinetics.model
    watched = TrackedPools(levels)
    predicted = step_host(flows.human_host(model, watched, force, effects), levels, outflow, kinetics.step, pin)
    if not watched.was_read:
        return predicted
    # Rates that depend on the compartments need a corrector, with their values at mid-step.
    return step_host(flows.human_host(model, predicted.means, force, effects), levels, outflow, kinetics.step, pin)


class PositiveSolverState(NamedTuple):
    """The `solver_state` of `PositiveSolver`. The last two fields describe the step just taken."""

    histories: dict[str, jax.Array]
    episode_rate: Number
    density: Number


class PositiveSolver(diffrax.AbstractSolver):
    """The positive scheme. Every step must be `kinetics.step` days long.

    The `args` of a solve map the start of a step to its drive and its `StepInputs`. The scheme works on the
    model's flows and not on a vector field, so it does not evaluate `terms`.

    Attributes:
        kinetics: The discretised model.
        first: The state at the start, which supplies the histories.
        is_force: If false, the drive is mosquitoes per human. If true, it is the mean force of infection before
            control, and the solver finds the density that gives it.
        scheduled: The latencies whose history holds their future outflows, as from `scheduled_outflows`, and not their
            past inflows. Reverse mode then stores one number a step for each, and not the whole history.
    """

    kinetics: DiscreteModel
    first: PositiveState
    is_force: bool = eqx.field(default=False, static=True)
    scheduled: tuple[str, ...] = eqx.field(default=(), static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def func(self, terms: Any, t0: Number, y0: Levels, args: Any) -> Levels:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Number, t1: Number, y0: Levels, args: Any) -> PositiveSolverState:
        return PositiveSolverState(self.first.histories, self.first.episode_rate, 0.0)

    def step(
        self,
        terms: Any,
        t0: Number,
        t1: Number,
        y0: Levels,
        args: Callable[[Number], tuple[Number, StepInputs]],
        solver_state: PositiveSolverState,
        made_jump: Flag,
    ) -> tuple[Levels, None, dict[str, Any], PositiveSolverState, Any]:
        model = self.kinetics.model
        step = self.kinetics.step
        drive, inputs = args(t0)
        effects = inputs.effects or NO_EFFECTS
        # With many compartments, pinning shared values makes the gradient 3 times as fast.
        pin = functools.partial(pinned, one=opaque_one(y0.pools["I2"], jnp.result_type(y0.pools["I2"])))
        outflow = {name: self._outflow(name, history, inputs) for name, history in solver_state.histories.items()}

        # Mosquitoes that are infectious in this step were infected in earlier ones, so they can be solved first.
        infectious = step_host(flows.mosquito_host(model, 0.0, effects), {"I2": y0.pools["I2"]}, outflow, step, pin)
        density = drive
        if self.is_force:
            density = drive / (model.a * model.e1 * (infectious.means["I2"] + flows.or_zero(model.epsilon)))
        force = density * flows.force_per_mosquito(model, infectious.means["I2"], effects)
        if inputs.introduced is not None:
            force = force + inputs.introduced / step
        force = pin(force)
        outflow = {name: pin(rate) for name, rate in outflow.items()}
        imported = None if inputs.imported is None else inputs.imported * effects.importation

        human_pools = {name: level for name, level in y0.pools.items() if name not in ("S2", "I2")}
        total_force = force if imported is None else force + imported
        people = step_people(self.kinetics, human_pools, outflow, total_force, effects, pin)
        vectors = flows.mosquito_host(model, flows.infectiousness(model, people.means), effects)
        susceptible = step_host(vectors, {"S2": y0.pools["S2"]}, outflow, step, pin)

        mosquitoes = y0.mosquitoes
        if inputs.effects is not None:
            mosquitoes = decay_step(mosquitoes, vectors.death, step)[0].at(vectors.links("S2")[None])
        episode_rate = episode_rates(model, people.host, people.means, force, imported)
        histories = {
            name: self._shifted(name, solver_state.histories[name], stepped.host.inflow(name, stepped.means))
            for stepped in (people, susceptible)
            for name in stepped.host.waits
        }
        y1 = Levels(people.ends | susceptible.ends | infectious.ends, mosquitoes, y0.episodes + step * episode_rate)
        solver_state = PositiveSolverState(histories, episode_rate, density)
        return y1, None, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful

    def _outflow(self, name: str, history: jax.Array, inputs: StepInputs) -> Number:
        if name in self.scheduled:
            return checkpoint_name(history[..., 0], _OUTFLOW)
        if name == "L2" and inputs.mosquito_shares is not None:
            return jnp.sum(inputs.mosquito_shares * history, axis=-1)
        return checkpoint_name(jnp.sum(self.kinetics.shares[name] * history, axis=-1), _OUTFLOW)

    def _shifted(self, name: str, history: jax.Array, inflow: Number) -> jax.Array:
        """Return `history` one step later."""
        latest = jnp.expand_dims(inflow, -1)
        if name in self.scheduled:
            remaining = jnp.concatenate([history[..., 1:], jnp.zeros_like(history[..., :1])], axis=-1)
            return remaining + self.kinetics.shares[name] * latest
        return jnp.concatenate([latest, history[..., :-1]], axis=-1)


def scheduled_outflows(shares: Float[Array, "... lag"], steady_history: Float[Array, "... lag"]) -> jax.Array:
    """Convert the history of a steady inflow into the outflow that it will cause in each later step."""
    return jnp.cumsum(shares[..., ::-1], -1)[..., ::-1] * steady_history


def _solver_step(
    solver: PositiveSolver, state: PositiveState, drive: Number, inputs: StepInputs
) -> tuple[PositiveState, Number]:
    """Call `solver.step` once, and return the next state and the density. Only `inputs` depend on time."""
    before = PositiveSolverState(state.histories, state.episode_rate, 0.0)
    levels, _, _, after, _ = solver.step(
        None, 0.0, solver.kinetics.step, state.levels, lambda _: (drive, inputs), before, False
    )
    return PositiveState(levels, after.histories, after.episode_rate), after.density


def scan_steps(
    solver: PositiveSolver,
    inputs: StepInputs,
    feedback: Callable[[Carry, PositiveState, Row], tuple[Carry, Number, Output]],
    carry: Carry,
    rows: Row,
) -> tuple[Levels, Float[jax.Array, " step"], Output, PositiveState]:
    """Step `solver` in a `lax.scan`, once for each of `rows`. Its gradient is much faster than that of `diffeqsolve`.

    Before each step, `feedback(carry, state, row)` returns its next carry, the step's drive and an output. The result
    is the levels at the edges of the steps, the density and the output of each step, and the final state.
    """

    def body(
        carried: tuple[PositiveState, Carry], given: tuple[Row, StepInputs]
    ) -> tuple[tuple[PositiveState, Carry], tuple]:
        state, carry = carried
        row, step_inputs = given
        carry, drive, output = feedback(carry, state, row)
        state, density = _solver_step(solver, state, drive, step_inputs)
        return (state, carry), (state.levels, density, output)

    if solver.scheduled or solver.kinetics.model._classes is not None:
        # Recomputing a step for the gradient is quicker than storing its intermediate values.
        body = jax.checkpoint(body, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_OUTFLOW))
    (end, _), (later, density, outputs) = fused(jax.lax.scan)(body, (solver.first, carry), (rows, inputs))
    levels = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), solver.first.levels, later)
    return levels, density, outputs, end


def integrate_positive(
    kinetics: DiscreteModel,
    state: PositiveState,
    drive: Float[jax.Array, " step"],
    inputs: StepInputs,
    *,
    is_force: bool = False,
) -> tuple[Levels, Float[jax.Array, " step"], PositiveState]:
    """Take a step for each entry of `drive`. Return the levels at the steps' edges, their densities and the end."""
    solver = PositiveSolver(kinetics, state, is_force)
    levels, density, _, end = scan_steps(solver, inputs, lambda carry, _, row: (carry, row, None), None, drive)
    return levels, density, end


def episode_rates(model: FlowModel, host: Host, y: Amounts, force: Number, imported: Number | None = None) -> Number:
    """Return the episodes per person per day, by class.

    Where bites are not their only origin there is a first axis: BITES, RELAPSES (the episodes that flows count) and,
    with imports, IMPORTS.
    """
    relapses = [flow.episodes * host.amount(flow, y) for flow in host.flows if not is_zero(flow.episodes)]
    if not relapses and imported is None:
        return model.episodes(y, force)
    imports = [] if imported is None else [model.episodes(y, imported)]
    return jnp.stack(jnp.broadcast_arrays(model.episodes(y, force), sum_terms(relapses), *imports))


def steady_episode_rates(model: FlowModel, force: Number) -> jax.Array:
    """Return `episode_rates` by origin, at the equilibrium under a constant `force`."""
    y = human_steady_state(model, force)
    return jnp.asarray(episode_rates(model, flows.human_host(model, y, force, NO_EFFECTS), y, force, 0.0))


def steady_state(kinetics: DiscreteModel, force: Number, imported: Number | None = None) -> PositiveState:
    """Return the equilibrium under a constant local `force` on the average person, and an `imported` one."""
    model = kinetics.model
    survival = kinetics.survival
    force = jnp.asarray(force, float) * (1.0 if model._classes is None else model._classes.bitten)
    total_force = force if imported is None else force + imported
    y = human_steady_state(model, total_force, survival)
    people = flows.human_host(model, y, total_force, NO_EFFECTS)
    vectors = flows.mosquito_host(model, flows.infectiousness(model, y), NO_EFFECTS)
    y |= host_steady_state(vectors, survival)
    pools = {name: y[name] for host in (people, vectors) for name in host.pools if name not in host.waits}
    histories = {
        name: jnp.asarray(host.inflow(name, y))[..., None] * np.ones(kinetics.shares[name].shape)
        for host in (people, vectors)
        for name in host.waits
    }
    rate = episode_rates(model, people, y, force, imported)
    return PositiveState(
        Levels(jax.tree.map(jnp.asarray, pools), jnp.ones(()), jnp.zeros(jnp.shape(rate))), histories, rate
    )
