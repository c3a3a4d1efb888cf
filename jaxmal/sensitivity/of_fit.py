"""Elasticities and global indices of the surveillance model, draw by draw of a fit."""

import inspect
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._types import Array, Number
from jaxmal.analysis.linear import without_gradient
from jaxmal.drivers.effects import Traits
from jaxmal.forecasting.projection import Draw, Outlook, expected_cases
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.parameters import declared_parameters
from jaxmal.inference.surveillance.timeline import Timeline, period_edges
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.sensitivity.indices import Uncertain
from jaxmal.solving.positive.stepping import Kinetics, steady_state

# The fit's own parameters that reach the dynamics. Those of the declaration come from it.
_BEFORE_DECLARED = ("a", "e1", "e2", "m", "tau1", "tau2", "tau1_cv", "tau2_cv", "long_share", "long_tau", "long_cv")
_AFTER_DECLARED = ("importation", "reporting", "reporting_delay", "reporting_cv", "start")
_LOG_HAZARDS = (-60.0, 12.0)


class Averaged(eqx.Module):
    """A fit with its coefficients held at their means over the series, where `m` is the mean density."""

    dynamics: Dynamics
    traits: Traits
    one_person: Number

    def held(self, values: Values) -> dict[str, Number]:
        biting, death, development = self.traits
        factors = {"a": biting, "d2": death, "m": 1 / death, "tau2": 1 / development}
        return {**values} | {name: values[name] * factor for name, factor in factors.items()}

    def r0(self, values: Values) -> Any:
        return values["m"] * self.dynamics.r0_per_mosquito(values, self.traits)

    def endemic(self, values: Values) -> dict[str, Array]:
        """NaN where nothing keeps the infection present."""
        kinetics = self.dynamics.kinetics(self.held(values), self.one_person)[0]
        # Importation is counted at 25 degrees, against the mosquitoes of that temperature.
        imported = self.dynamics.kinetics(values, self.one_person)[0].model.epsilon * self.traits.death
        kinetics = kinetics._replace(
            model=flows.unchecked(type(kinetics.model), vars(kinetics.model) | {"epsilon": imported})
        )

        brought = jax.tree.map(jnp.mean, self.dynamics.imported(values, self.one_person))

        def excess(log_hazard: Number, kinetics: Kinetics, brought: Number | None) -> jax.Array:
            model, infectious = kinetics.model, steady_state(kinetics, jnp.exp(log_hazard), brought).levels.pools["I2"]
            return jnp.log(model.m * model.a * model.e1 * (infectious + model.epsilon)) - log_hazard

        fixed = without_gradient((kinetics, brought))

        def halve(_: int, ends: tuple[Number, Number]) -> tuple[Number, Number]:
            middle = sum(ends) / 2
            rises = excess(middle, *fixed) > 0
            return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

        root = jax.lax.fori_loop(0, 55, halve, _LOG_HAZARDS)[0]
        # One step of Newton's method from the root leaves it in place, and gives it its derivatives.
        hazard = jnp.exp(root - excess(root, kinetics, brought) / jax.grad(excess)(root, *fixed))
        state = steady_state(kinetics, hazard, brought)
        found = {
            "prevalence": flows.prevalence(kinetics.model, state.levels.pools),
            "cases": values["reporting"] * jnp.sum(flows.average(kinetics.model, state.episode_rate)),
            "sporozoite": state.levels.pools["I2"],
        }
        return {name: value * jnp.where(root > _LOG_HAZARDS[0], 1.0, jnp.nan) for name, value in found.items()}


def _acting(fit: Fit) -> list[str]:
    """The parameters that can move R0, the endemic state or the cases."""
    declared = declared_parameters(settings_of(fit).declaration)
    return [name for name in dict.fromkeys([*_BEFORE_DECLARED, *declared, *_AFTER_DECLARED]) if name in fit.priors]


def averaged(fit: Fit, outlook: Outlook) -> tuple[Averaged, np.ndarray]:
    """The averaged model, and each block's weight in the mean."""
    timeline, blocks = Timeline.of(fit.series, settings_of(fit)), outlook.draws.log_density.shape[1]
    days = timeline.overlap(blocks, period_edges(fit.series)[[0, -1]])[0]
    weights, traits = days / days.sum(), outlook.weathers.traits
    means = (
        [1.0] * 3 if traits is None else [weights @ np.asarray(x)[0].reshape(blocks, -1).mean(axis=1) for x in traits]
    )
    return Averaged(outlook.dynamics, Traits(*means), outlook.weathers.one_person[0]), weights


class _Results(TypedDict):
    R0: jax.Array
    endemic: dict[str, Array]
    cases: jax.Array


def _logs(model: Averaged, weights: jax.Array, outlook: Outlook, draw: Draw, shifts: Values) -> _Results:
    """The log of each result of one draw, with the logs of its parameters moved by `shifts`."""
    values = draw.values | {name: draw.values[name] * jnp.exp(shift) for name, shift in shifts.items()}
    draw = draw._replace(values=values, log_density=draw.log_density + shifts["m"])
    alone = eqx.tree_at(lambda outlook: outlook.draws, outlook, jax.tree.map(lambda leaf: leaf[None], draw))
    cases = inspect.unwrap(expected_cases)(alone)[0, :-1]
    at_mean = values | {"m": weights @ jnp.exp(draw.log_density)}
    return jax.tree.map(jnp.log, {"R0": model.r0(at_mean), "endemic": model.endemic(at_mean), "cases": cases})


def _slopes(model: Averaged, weights: jax.Array, outlook: Outlook, names: tuple[str, ...]) -> _Results:
    def one(draw: Draw) -> _Results:
        def logs(shifts: jax.Array) -> _Results:
            return _logs(model, weights, outlook, draw, dict(zip(names, shifts, strict=True)))

        return jax.jacfwd(logs)(jnp.zeros(len(names)))

    return jax.lax.map(one, outlook.draws)


_compiled_slopes = jit(_slopes, static_argnums=3)


def fit_elasticities(fit: Fit, outlook: Outlook) -> dict[str, Any]:
    """Of "R0", each "endemic" quantity and the "cases" by period: for each parameter, an array with a row per draw."""
    values = outlook.draws.values
    names = tuple(name for name in _acting(fit) if values[name].any())
    slopes = jax.device_get(_compiled_slopes(*averaged(fit, outlook), outlook, names))
    return jax.tree.map(lambda rows: dict(zip(names, np.moveaxis(rows, -1, 0), strict=True)), slopes)


def log_r0_over_prior(fit: Fit, outlook: Outlook) -> tuple[Callable[[Values], jax.Array], Mapping[str, Uncertain]]:
    """Log R0 as a function of the logs of its free parameters, and the prior of each of those logs."""
    model, priors = averaged(fit, outlook)[0], fit.priors
    draws = {name: fit.draws(name, "prior") for name in _acting(fit)}
    slopes = jax.jit(jax.grad(lambda values: jnp.log(model.r0(values))))(
        {name: np.median(x) for name, x in draws.items()}
    )
    density = fit.draws("R0", "prior") / np.asarray(jax.jit(jax.vmap(model.r0))(draws | {"m": draws["m"] ** 0}))
    fixed = {
        name: rows[0] for name, rows in draws.items() if priors[name].is_fixed or abs(slopes[name] * rows[0]) < 1e-12
    }
    inputs: dict[str, Uncertain] = {
        name: SimpleNamespace(ppf=lambda level, name=name: np.log(priors[name].quantile(level)))
        for name in draws
        if name not in fixed
    }
    if np.ptp(density) > 1e-9 * density[0]:
        inputs["m"] = np.log(density)
    return lambda logs: jnp.log(model.r0(fixed | {name: jnp.exp(log) for name, log in logs.items()})), inputs


def log_r0_over_posterior(fit: Fit) -> tuple[Callable[[Values], jax.Array], Mapping[str, Uncertain]]:
    """Log R0 as a function of the other free parameters and of "m", the part of density that they do not imply.

    The counts pin R0, so density offsets the rest along a thin ridge. Moving one parameter alone would leave the
    posterior. So density follows the others by regression.
    """
    free = [name for name in _acting(fit) if not fit.priors[name].is_fixed]
    logs = {name: np.log(fit.draws(name)) for name in free if name != "m"}
    inputs = {name: (rows - rows.mean()) / rows.std() for name, rows in logs.items()}

    def terms(values: Values) -> list[Number]:
        return [values["m"] ** 0, *(values[name] ** power for name in logs for power in (1, 2))]

    log_r0 = np.log(fit.draws("R0"))
    design = np.column_stack(terms(inputs | {"m": log_r0}))
    weights = np.linalg.lstsq(design, log_r0)[0]
    inputs["m"] = log_r0 - design @ weights
    return lambda values: jnp.stack(terms(values)) @ weights + values["m"], inputs
