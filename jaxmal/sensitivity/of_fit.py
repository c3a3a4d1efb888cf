"""The sensitivity of a fitted surveillance model.

Elasticities of R0, the endemic state and the cases are computed for each posterior draw. For global indices, log R0 is
given as a function of inputs that follow the prior or the posterior.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._batching import Chunking, map_draws
from jaxmal._fusing import fused
from jaxmal._types import Array, Number
from jaxmal.analysis.linear import without_gradient
from jaxmal.drivers.effects import Traits
from jaxmal.forecasting.projection import Draw, Projection
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.parameters import declared_parameters
from jaxmal.inference.surveillance.timeline import Timeline, period_edges
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.sensitivity.indices import Uncertain
from jaxmal.solving.positive.stepping import DiscreteModel, steady_state

# The fit's own parameters that reach the dynamics. A declared model's parameters are listed between the two.
_BEFORE_DECLARED = ("a", "e1", "e2", "m", "tau1", "tau2", "tau1_cv", "tau2_cv", "long_share", "long_tau", "long_cv")
_AFTER_DECLARED = ("importation", "reporting", "reporting_delay", "reporting_cv", "start")
_LOG_FORCE_BOUNDS = (-60.0, 12.0)  # of the search for the endemic force of infection
_CHUNKING = Chunking(4)  # each draw is already as wide as it has parameters


class _TimeAveragedModel(eqx.Module):
    """A fit with its coefficients held at their means over the series, where `m` is the mean density."""

    dynamics: Dynamics
    traits: Traits
    one_person: Number

    def at_mean_traits(self, values: Values) -> dict[str, Number]:
        biting, death, development = self.traits
        factors = {"a": biting, "d2": death, "m": 1 / death, "tau2": 1 / development}
        return {**values} | {name: values[name] * factor for name, factor in factors.items()}

    def r0(self, values: Values) -> Any:
        return values["m"] * self.dynamics.r0_per_mosquito(values, self.traits)

    def endemic(self, values: Values) -> dict[str, Array]:
        """Return the endemic prevalence, reported cases and sporozoite rate, or NaN where infection dies out."""
        kinetics = self.dynamics.kinetics(self.at_mean_traits(values), self.one_person)[0]
        # Importation is counted at 25 degrees, against the mosquitoes of that temperature.
        imported = self.dynamics.kinetics(values, self.one_person)[0].model.epsilon * self.traits.death
        kinetics = kinetics._replace(
            model=flows.unchecked(type(kinetics.model), vars(kinetics.model) | {"epsilon": imported})
        )

        imports = jax.tree.map(jnp.mean, self.dynamics.imported(values, self.one_person))

        def excess(log_force: Number, kinetics: DiscreteModel, imports: Number | None) -> jax.Array:
            """Return the log ratio of the force of infection that a steady state produces to that which produced it."""
            model = kinetics.model
            infectious = steady_state(kinetics, jnp.exp(log_force), imports).levels.pools["I2"]
            return jnp.log(model.m * model.a * model.e1 * (infectious + model.epsilon)) - log_force

        fixed = without_gradient((kinetics, imports))

        def bisect(_: int, ends: tuple[Number, Number]) -> tuple[Number, Number]:
            middle = sum(ends) / 2
            rises = excess(middle, *fixed) > 0
            return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

        root = fused(jax.lax.fori_loop)(0, 55, bisect, _LOG_FORCE_BOUNDS)[0]
        # One step of Newton's method from the root leaves it in place, and gives it its derivatives.
        force = jnp.exp(root - excess(root, kinetics, imports) / jax.grad(excess)(root, *fixed))
        state = steady_state(kinetics, force, imports)
        found = {
            "prevalence": flows.prevalence(kinetics.model, state.levels.pools),
            "cases": values["reporting"] * jnp.sum(flows.population_mean(kinetics.model, state.episode_rate)),
            "sporozoite": state.levels.pools["I2"],
        }
        return {name: value * jnp.where(root > _LOG_FORCE_BOUNDS[0], 1.0, jnp.nan) for name, value in found.items()}


def _relevant_parameters(fit: Fit) -> list[str]:
    """Return the names of the parameters that can affect R0, the endemic state or the cases."""
    declared = declared_parameters(settings_of(fit).declaration)
    return [name for name in dict.fromkeys([*_BEFORE_DECLARED, *declared, *_AFTER_DECLARED]) if name in fit.priors]


def _time_averaged(fit: Fit, projection: Projection) -> tuple[_TimeAveragedModel, np.ndarray]:
    """Return the time-averaged model, and each block's weight in the mean."""
    timeline = Timeline.of(fit.series, settings_of(fit))
    blocks = projection.model.blocks
    days = timeline.overlap(blocks, period_edges(fit.series)[[0, -1]])[0]
    weights = days / days.sum()
    traits = projection.weathers.traits
    means = [1.0] * 3
    if traits is not None:
        means = [weights @ np.asarray(trait)[0].reshape(blocks, -1).mean(axis=1) for trait in traits]
    return _TimeAveragedModel(projection.dynamics, Traits(*means), projection.weathers.one_person[0]), weights


class _LogResults(TypedDict):
    R0: jax.Array
    endemic: dict[str, Array]
    cases: jax.Array


def _log_results(
    model: _TimeAveragedModel, weights: jax.Array, projection: Projection, draw: Draw, shifts: Values
) -> _LogResults:
    """Return the log of each result for one draw, with `shifts` added to the logs of its parameters."""
    values = draw.values | {name: draw.values[name] * jnp.exp(shift) for name, shift in shifts.items()}
    draw = draw._replace(values=values, log_density=draw.log_density + shifts["m"])
    cases = projection.expected(draw)[:-1]
    at_mean = values | {"m": weights @ jnp.exp(draw.log_density)}
    return jax.tree.map(jnp.log, {"R0": model.r0(at_mean), "endemic": model.endemic(at_mean), "cases": cases})


def _elasticities(
    projection: Projection, model: _TimeAveragedModel, weights: jax.Array, names: tuple[str, ...], draw: Draw
) -> _LogResults:
    def logs(shifts: jax.Array) -> _LogResults:
        return _log_results(model, weights, projection, draw, dict(zip(names, shifts, strict=True)))

    return jax.jacfwd(logs)(jnp.zeros(len(names)))


def fit_elasticities(fit: Fit, projection: Projection) -> dict[str, Any]:
    """Return the elasticities of "R0", the "endemic" quantities and the "cases", by parameter, with a row per draw."""
    values = projection.draws.values
    names = tuple(name for name in _relevant_parameters(fit) if values[name].any())
    jacobians = projection.map(_elasticities, *_time_averaged(fit, projection), names, chunking=_CHUNKING)
    return jax.tree.map(lambda rows: dict(zip(names, np.moveaxis(rows, -1, 0), strict=True)), jacobians)


def log_r0_over_prior(
    fit: Fit, projection: Projection
) -> tuple[Callable[[Values], jax.Array], Mapping[str, Uncertain]]:
    """Return log R0 as a function of the logs of its free parameters, and the prior of each of those logs."""
    model, _ = _time_averaged(fit, projection)
    priors = fit.priors
    draws = {name: fit.draws(name, "prior") for name in _relevant_parameters(fit)}

    # A parameter on which R0 does not depend is held fixed too.
    medians = {name: np.median(rows) for name, rows in draws.items()}
    gradient = jax.jit(jax.grad(lambda values: jnp.log(model.r0(values))))(medians)
    fixed = {
        name: rows[0] for name, rows in draws.items() if priors[name].is_fixed or abs(gradient[name] * rows[0]) < 1e-12
    }
    inputs: dict[str, Uncertain] = {
        name: SimpleNamespace(ppf=lambda level, name=name: np.log(priors[name].quantile(level)))
        for name in draws
        if name not in fixed
    }
    # The prior of the mean density is recovered from that of R0, to which it is proportional.
    r0_per_mosquito = map_draws(_TimeAveragedModel.r0, model, draws=draws | {"m": np.ones_like(draws["m"])})
    density = fit.draws("R0", "prior") / r0_per_mosquito
    if np.ptp(density) > 1e-9 * density[0]:
        inputs["m"] = np.log(density)
    return lambda logs: jnp.log(model.r0(fixed | {name: jnp.exp(log) for name, log in logs.items()})), inputs


def log_r0_over_posterior(fit: Fit) -> tuple[Callable[[Values], jax.Array], Mapping[str, Uncertain]]:
    """Return log R0 as a function of standardised posterior inputs, and the draws of those inputs.

    The counts determine R0, so mosquito density compensates for the other parameters along a thin ridge, which moving
    one parameter alone would leave. So log R0 is regressed on the others, and the input "m" is the residual.
    """
    free = [name for name in _relevant_parameters(fit) if not fit.priors[name].is_fixed]
    logs = {name: np.log(fit.draws(name)) for name in free if name != "m"}
    inputs = {name: (rows - rows.mean()) / rows.std() for name, rows in logs.items()}

    def terms(values: Values) -> list[Number]:
        intercept = values["m"] ** 0  # in the shape and array type of the inputs
        return [intercept, *(values[name] ** power for name in logs for power in (1, 2))]

    log_r0 = np.log(fit.draws("R0"))
    design = np.column_stack(terms(inputs | {"m": log_r0}))
    weights = np.linalg.lstsq(design, log_r0)[0]
    inputs["m"] = log_r0 - design @ weights
    return lambda values: jnp.stack(terms(values)) @ weights + values["m"], inputs
