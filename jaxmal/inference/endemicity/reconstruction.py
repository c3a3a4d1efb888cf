"""Inverts the transmission model: the mosquito density that reproduces a place's fitted cases under past campaigns.

Each step solves for the force of infection that gives the fitted cases. Immunity and prevalence are states, so that
is one division. The mosquito equations, under the campaigns, then give the density that this force needs.
The helpers that discretise the second stage's model, and evaluate control on its steps, are here too.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._types import Array, Number
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.inference.endemicity.clinic import Outcomes, count_outcomes, other_positives
from jaxmal.inference.surveillance.dynamics import Dynamics, ModelDraw, PlaceInputs
from jaxmal.inference.surveillance.timeline import BLOCK
from jaxmal.interventions.control import Control
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.models.immunity import ImmunityModel, daily_bites
from jaxmal.solving.positive.stepping import (
    DiscreteModel,
    Levels,
    PositiveSolver,
    PositiveState,
    StepInputs,
    integrate_positive,
    scan_steps,
    steady_state,
)

ByStep = Float[Array, " step"]

#: Bites cause at least this share of the cases, even where a draw's other fevers alone would give more than all.
_LEAST_FROM_BITES = 0.03
_TINY = 1e-30


class CaseTarget(NamedTuple):
    """The rates to follow, per person per day and dated by the bite."""

    cases: ByStep  # those that `other` does not cover
    yearly: ByStep  # their running mean over a year
    other: ByStep  # the first stage's relapses and imports


class Reconstructed(NamedTuple):
    """One draw's past. Arrays by step cover the lead-in and then the followed steps."""

    values: dict[str, Number]  # those given, with `fever_reporting` and `outside` where the model has immunity
    first: PositiveState
    end: PositiveState
    levels: Levels
    density: ByStep
    bite_share: ByStep  # the share of the target's cases that bites had to cause
    overshoot: ByStep  # the model's cases over the target, which is above 1 where other fevers leave no room
    fever_season: ByStep
    effects: Effects | None


def kinetics_of(dynamics: Dynamics, values: Values, one_person: Number) -> DiscreteModel:
    """Discretise the model at `values`, whose `outside` is a further share of mosquitoes that are always infectious."""
    if "fever_treated" in values:
        values = {**values, "treated": values["fever_treated"]}
    kinetics = dynamics.kinetics(values, one_person)[0]
    epsilon = kinetics.model.epsilon + values.get("outside", 0.0)
    return kinetics._replace(model=eqx.tree_at(lambda model: model.epsilon, kinetics.model, epsilon))


def effects_by_step(dynamics: Dynamics, control: Control, days: Array, death: Number) -> Effects:
    """Evaluate `control` around each of `days`, for mosquitoes that would otherwise die at the rate `death`."""
    classes = flows.unchecked(dynamics.declaration, dict(dynamics.options))._classes
    effects = control(days, dynamics.step, classes and classes.ages).effects(death)
    # Every plan then has the same shapes, and shares what is compiled.
    return jax.tree.map(lambda x: jnp.broadcast_to(x, jnp.shape(x) or days.shape).astype(float), effects)


def with_incubation_lead(dynamics: Dynamics, traits: Traits | None) -> Traits | None:
    """Extend `traits` back over the reach of the mosquito's incubation, at 25 degrees as the first stage does."""
    return jax.tree.map(lambda rows: jnp.concatenate([jnp.ones(dynamics.mosquito_lags), rows]), traits)


def running_yearly_mean(rate: ByStep, steps_per_block: int) -> ByStep:
    """Average `rate` over the year around each step, or over the first or last year near its ends."""
    width = min(12 * steps_per_block, len(rate))
    first = np.clip(np.arange(len(rate)) - width // 2, 0, len(rate) - width)
    total = rate.cumsum()
    return (total[first + width - 1] - total[first] + rate[first]).clip(_TINY) / width


class Reconstruction(eqx.Module):
    """What all draws of a place share. Calling it reconstructs one draw, and it is meant for `map_draws`.

    Attributes:
        dynamics: The declaration and its grid.
        place: What the place brings from outside, by step.
        days: The middle of each step, in days after the data end. They begin the incubation's reach before the first.
        reported: For the model with immunity, the reported cases to follow, per person per day. The steps before them
            are a lead-in at a constant density. None for a fit's own model, which follows each draw's own cases.
        yearly: The running mean of `reported` over a year.
    """

    dynamics: Dynamics
    place: PlaceInputs
    days: Float[np.ndarray, " extended_step"]
    reported: Float[np.ndarray, " followed_step"] | None
    yearly: Float[np.ndarray, " followed_step"] | None

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        place: PlaceInputs,
        origin: float,
        blocks: int,
        reported: np.ndarray | None = None,
        padding: int = 0,
    ) -> "Reconstruction":
        """`origin` is the first step's start, in days after the data end, and `reported` is given by block.

        `padding` adds blocks after the last, whose results mean nothing.
        """
        steps = dynamics.steps_per_block
        days = origin + dynamics.step * (np.arange(-dynamics.mosquito_lags, (blocks + padding) * steps) + 0.5)
        if reported is None:
            return cls(dynamics, place, days, None, None)
        middles = (np.arange(len(reported) * steps) + 0.5) / steps - 0.5
        smooth = np.exp(np.interp(middles, np.arange(len(reported)), np.log(reported))).reshape(-1, steps)
        by_step = (smooth * (reported / smooth.mean(axis=1))[:, None]).ravel()
        rates = by_step, running_yearly_mean(by_step, steps)
        return cls(dynamics, place, days, *(np.pad(rate, (0, padding * steps), "edge") for rate in rates))

    @property
    def steps(self) -> int:
        return len(self.days) - self.dynamics.mosquito_lags

    def __call__(self, values: Values, control: Control | None) -> Reconstructed:
        """`values` hold the draw's parameters and, for a fit's own model, its `density` by block."""
        effects = None
        if control is not None:
            traits = with_incubation_lead(self.dynamics, self.place.traits)
            death = values["d2"] * (1.0 if traits is None else traits.death)
            effects = effects_by_step(self.dynamics, control, jnp.asarray(self.days), death)
        reconstruct = self._as_fitted if self.reported is None else self._with_immunity
        return reconstruct(dict(values), effects)

    def kinetics(self, values: Values) -> DiscreteModel:
        return kinetics_of(self.dynamics, values, self.place.one_person)

    def _inputs(self, kinetics: DiscreteModel, effects: Effects | None) -> StepInputs:
        if effects is None:
            return self.dynamics.thermal_inputs(kinetics.model, self.place.traits)[0]
        traits = with_incubation_lead(self.dynamics, self.place.traits)
        return self.dynamics.controlled_inputs(kinetics, traits, effects)

    def _with_immunity(self, values: dict[str, Number], effects: Effects | None) -> Reconstructed:
        """Start from the steady state at `initial_EIR`, run the lead-in, and follow the reported cases."""
        assert self.reported is not None and self.yearly is not None
        lead = self.steps - len(self.reported)
        kinetics = self.kinetics(values)
        assert isinstance(kinetics.model, ImmunityModel)
        force = kinetics.model.e1 * daily_bites(kinetics.model, values["initial_EIR"])
        first = steady_state(kinetics, force)
        values["outside"] = values["outside_share"] * first.levels.pools["I2"]
        kinetics = self.kinetics(values)
        model = kinetics.model
        density = jnp.full(lead, force / (model.a * model.e1 * (first.levels.pools["I2"] + model.epsilon)))
        inputs = self._inputs(kinetics, effects)
        levels, _, state = integrate_positive(kinetics, first, density, jax.tree.map(lambda rows: rows[:lead], inputs))

        yearly = self.yearly
        if "fever_reporting" not in values:
            # The posterior is a narrow ridge in the EIR and the share reported, so this is sampled as a departure
            # from the share that would carry the lead-in's cases smoothly into the counts.
            last_year = count_outcomes(kinetics, values, levels).cases[-12 * self.dynamics.steps_per_block :]
            values["needed_reporting"] = values["reporting_gap"] * yearly[0] * kinetics.step / last_year.mean()
            values["fever_reporting"] = jnp.minimum(values["needed_reporting"], 1.0)
        reporting = values["fever_reporting"]
        target = CaseTarget(self.reported / reporting, yearly / reporting, jnp.zeros(len(yearly)))
        followed = _follow(kinetics, values, state, target, jax.tree.map(lambda rows: rows[lead:], inputs))

        def after_ones(rows: ByStep) -> ByStep:
            return jnp.concatenate([jnp.ones(lead), rows])

        return Reconstructed(
            values,
            first,
            followed.end,
            jax.tree.map(lambda before, after: jnp.concatenate([before[:-1], after]), levels, followed.levels),
            jnp.concatenate([density, followed.density]),
            after_ones(followed.bite_share),
            after_ones(followed.overshoot),
            after_ones(self.reported / yearly),
            inputs.effects,
        )

    def _as_fitted(self, values: dict[str, Number], effects: Effects | None) -> Reconstructed:
        """Run the first stage's draw, and follow its episodes under any campaigns."""
        _, _, kinetics, first, free, _ = ModelDraw.of(self.dynamics, self.place, values)
        density = jnp.repeat(values["density"], self.dynamics.steps_per_block)
        levels, _, end = integrate_positive(kinetics, first, density, free)
        ones = jnp.ones(self.steps)
        if effects is None:  # following would only find the fitted density again
            return Reconstructed(values, first, end, levels, density, ones, ones, ones, free.effects)

        rates = (
            jnp.asarray(flows.population_mean(kinetics.model, jnp.diff(levels.episodes, axis=0))).reshape(
                self.steps, -1
            )
            / kinetics.step
        )
        other = jnp.append(other_positives(kinetics.model, values, first), rates[:-1, 1:].sum(axis=1))
        target = CaseTarget(rates[:, 0] + _TINY, running_yearly_mean(rates[:, 0], self.dynamics.steps_per_block), other)
        inputs = self._inputs(kinetics, effects)
        inputs = inputs._replace(imported=self._imports_without_control(values, inputs.effects))
        followed = _follow(kinetics, values, first, target, inputs)
        by_step = followed.density, followed.bite_share, followed.overshoot, ones
        return Reconstructed(values, first, followed.end, followed.levels, *by_step, inputs.effects)

    def _imports_without_control(self, values: Values, effects: Effects | None) -> jax.Array | None:
        """Return the imported force of infection by step. The fitted one is what the campaigns left of it."""
        imported = self.dynamics.imported(values, self.place.one_person)
        if imported is None or effects is None:
            return imported
        return imported / jnp.maximum(effects.importation, _TINY)

    def outcomes(self, past: Reconstructed) -> Outcomes:
        """Count the outcomes of each step, per person and as if all cases were reported."""
        kinetics = self.kinetics(past.values)
        return count_outcomes(kinetics, past.values, past.levels, past.fever_season)

    def without_campaigns(self, past: Reconstructed) -> Outcomes:
        """Count the outcomes of each step, had the same mosquito density met no campaigns."""
        kinetics = self.kinetics(past.values)
        inputs = self._inputs(kinetics, None)._replace(
            imported=self._imports_without_control(past.values, past.effects)
        )
        levels = integrate_positive(kinetics, past.first, jnp.asarray(past.density), inputs)[0]
        return count_outcomes(kinetics, past.values, levels, past.fever_season)

    def by_block(self, rows: Float[Array, "step ..."]) -> Any:
        """Average `rows` over the steps of each block."""
        return rows.reshape(-1, self.dynamics.steps_per_block, *rows.shape[1:]).mean(axis=1)


class _Followed(NamedTuple):
    end: PositiveState
    levels: Levels
    density: ByStep
    bite_share: ByStep
    overshoot: ByStep


def _follow(
    kinetics: DiscreteModel, values: Values, state: PositiveState, target: CaseTarget, inputs: StepInputs
) -> _Followed:
    """Step from `state` with the force of infection that makes the model's cases those of `target`."""
    model = kinetics.model
    bitten = 1.0 if model._classes is None else model._classes.bitten

    def feedback(_: None, state: PositiveState, row: tuple[CaseTarget, Effects | None]) -> tuple[None, Number, tuple]:
        now, effects = row
        # Other fevers share the season of the cases: at a constant rate they would overfill the troughs.
        other_share = (other_positives(model, values, state) - now.other) / now.yearly
        room = 1 - other_share - _LEAST_FROM_BITES
        bite_share = _LEAST_FROM_BITES * (1 + jax.nn.softplus(room / _LEAST_FROM_BITES))
        unit_force = bitten if effects is None else bitten * effects.biting * effects.exposure
        per_force = flows.population_mean(model, model.episodes(state.levels.pools, unit_force))
        return None, now.cases * bite_share / (per_force + _TINY), (bite_share, bite_share + other_share)

    solver = PositiveSolver(kinetics, state, is_force=True)
    levels, density, (bite_share, overshoot), end = scan_steps(solver, inputs, feedback, None, (target, inputs.effects))
    return _Followed(end, levels, density, bite_share, overshoot)


def on_grid(dynamics: Dynamics, steps_per_block: int) -> Dynamics:
    """Return the same declaration with another number of steps in a block."""
    scale = steps_per_block / dynamics.steps_per_block
    return dataclasses.replace(
        dynamics,
        steps_per_block=steps_per_block,
        latency_lags=tuple((name, math.ceil(scale * lags)) for name, lags in dynamics.latency_lags),
        reporting_lags=math.ceil(scale * dynamics.reporting_lags),
        revision=2,
    )


def with_immunity(dynamics: Dynamics, values: Mapping[str, float], steps_per_block: int) -> Dynamics:
    """Return the model with immunity on a grid, with the fixed latencies for which it was calibrated."""
    step = BLOCK / steps_per_block
    # Room for all usual latencies, so that places share what is compiled.
    reaches = {"L1": max(values["tau1"], BLOCK), "L2": max(values["tau2"], BLOCK / 2)}
    return dataclasses.replace(
        on_grid(dynamics, steps_per_block),
        declaration=ImmunityModel,
        options=(),
        shapes=("fixed", "fixed"),
        latency_lags=tuple((name, math.ceil(days / step) + 1) for name, days in reaches.items()),
    )
