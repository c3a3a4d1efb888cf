"""What a fit works out besides its draws: prior R0, the periodic R0 and the second stage."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._compiling import jit
from jaxmal._parallel import map_batches, thread_map
from jaxmal._types import Array, Number
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, Steady
from jaxmal.inference.endemicity.estimation import Endemicity, estimate_endemicity, priors_of
from jaxmal.inference.results.assembly import PRIOR_DRAWS, prior_draws
from jaxmal.inference.results.result import Fit, parameter_draws, settings_of, tree_of
from jaxmal.inference.surveillance.diseases import DISEASES
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.models.base import Values
from jaxmal.posterior.draws import Estimate
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Prior
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import RELAPSES, steady_episode_rates

POOLED_PRIOR_DRAWS = 1000
_BATCH = 200  # so that any number of draws shares one program


def month_weights(problem: SurveillanceProblem) -> np.ndarray | None:
    """Each block's weight (columns) in the mean of each twelfth of the year. None for a series of under a year."""
    span = problem.spans[0]
    weights = (np.arange(len(span)) % 12 == np.arange(12)[:, None]) * span
    return weights / weights.sum(axis=1, keepdims=True) if weights.any(axis=1).all() else None


@jit
def _radii(dynamics: Dynamics, traits: Traits | None, values: Values, density: jax.Array) -> jax.Array:
    steps = dynamics.steps_per_block
    none = Effects(*(jnp.full(12 * steps, factor) for factor in Effects()))

    def one(draw: tuple[Values, jax.Array]) -> jax.Array:
        return dynamics.periodic_r0(dynamics.kinetics(draw[0], 0.0)[0], jnp.repeat(draw[1], steps), traits, none)

    return jax.lax.map(one, (values, density))


def average_year_r0(problem: SurveillanceProblem, values: Values, density: np.ndarray) -> np.ndarray:
    """For each row of the parameters and of `density` by block."""
    weights = month_weights(problem)
    assert weights is not None
    traits = jax.tree.map(lambda rows: (weights @ rows.reshape(weights.shape[1], -1)).ravel(), problem.setting.traits)
    draws = dict(values), density @ weights[:, : density.shape[1]].T
    return np.asarray(map_batches(lambda rows: _radii(problem.dynamics, traits, *rows), draws, _BATCH))


_RARE = 1e-12  # a force of infection, per day


def with_origins_joined(problem: SurveillanceProblem, found: Estimate) -> Estimate:
    """With an entry for each period, where the likelihood has one for its local and one for its imported cases."""
    periods = len(problem.exposure)
    if len(problem.counts.cases) == periods:
        return found
    total, pointwise = np.asarray(problem.origins_joined(found.draws["expected"])), found.log_likelihood
    joined = pointwise[..., :periods] + pointwise[..., periods:]
    return found._replace(draws=found.draws | {"expected": total}, log_likelihood=joined)


@jit
def prior_relapse_share(dynamics: Dynamics, draws: Mapping[str, np.ndarray]) -> jax.Array:
    """By draw, where infection is rare and steady."""

    def one(values: Mapping[str, Number]) -> jax.Array:
        rates = steady_episode_rates(dynamics.model(values), _RARE)
        return rates[RELAPSES] / jnp.sum(rates)

    return jax.lax.map(one, draws)


_FEW_DRAWS = 200
_ABREAST = 40  # prior draws stepped together, which is three times as fast as one by one


class Derived(NamedTuple):
    draws: Arrays  # by chain and draw
    before: Arrays  # from the prior, of every parameter too
    priors: dict[str, Prior | None]  # of those that join the summary's parameters
    summary: dict[str, Any]
    cautions: list[str]


@jit
def _prior_r0(problem: SurveillanceProblem, values: Values, coefficients: jax.Array, shocks: jax.Array) -> Array:
    return jax.lax.map(lambda draw: problem.prior_r0(*draw), (values, coefficients, shocks), batch_size=_ABREAST)


def _periodic(
    problem: SurveillanceProblem, settings: Settings, values: Arrays, density: np.ndarray, most: int
) -> np.ndarray | None:
    """Of `most` draws at even spaces, each standing for those up to the next."""
    if settings.outbreak or month_weights(problem) is None:
        return None
    rows = np.arange(0, len(density), -(-len(density) // most))
    radii = average_year_r0(problem, {name: values[name][rows] for name in settings.priors}, density[rows])
    settled = np.isfinite(radii)
    return radii[settled][np.arange(len(density)) * settled.sum() // len(density)] if settled.mean() > 0.95 else None


def from_the_prior(problem: SurveillanceProblem, settings: Settings) -> Arrays:
    """Draws of every parameter, and of what follows from them."""
    rng, count = np.random.default_rng([settings.seed, 3]), POOLED_PRIOR_DRAWS if settings.shared else PRIOR_DRAWS
    before = prior_draws(settings.priors, rng, count)
    normal = [rng.standard_normal((count, size)) for size in (problem.density_prior.size, problem.active.size)]
    before["R0"], density = jax.device_get(_prior_r0(problem, before, *normal))
    if problem.has_relapses:
        before["relapse_share"] = np.asarray(prior_relapse_share(problem.dynamics, before))
    if (radii := _periodic(problem, settings, before, density, _FEW_DRAWS)) is not None:
        before["R0_periodic"] = radii
    return before


def derive(
    problem: SurveillanceProblem,
    series: CaseSeries,
    settings: Settings,
    evidence: pd.DataFrame | None,
    posterior: Arrays,
    before: Arrays,
) -> Derived:
    """`before` is what `from_the_prior` gave."""
    found, shape = Derived({}, dict(before), {}, {}, []), posterior["R0"].shape
    first = {name: np.full(shape, prior.arguments[0]) for name, prior in settings.priors.items()} | posterior
    first = {name: rows.reshape(-1, *rows.shape[2:]) for name, rows in first.items()}

    def second_stage() -> Endemicity | None:
        try:
            return estimate_endemicity(series, settings, evidence, first) if settings.has_second_stage else None
        except (ValueError, ArithmeticError, MemoryError) as error:  # the draws in hand must not be lost
            found.cautions.append(f"The EIR could not be estimated ({error}), so scenarios need --model fitted.")
            return None

    # Temperature lengthens each generation's history, and brief infections take many generations to settle.
    is_dear = settings.temperature or DISEASES[settings.disease].vector == "aedes"
    most = _FEW_DRAWS if is_dear else len(first["density"])
    radii: Any
    endemicity: Any
    radii, endemicity = thread_map(
        operator.call, [lambda: _periodic(problem, settings, first, first["density"], most), second_stage]
    )
    if problem.has_relapses:
        found.priors["relapse_share"] = None
    if radii is not None and "R0_periodic" in before:
        found.draws["R0_periodic"], found.priors["R0_periodic"] = radii.reshape(shape), None
    if endemicity is not None:
        found.priors.update({"R0_without_immunity": None, **priors_of(settings)})
        found.before.update(prior_draws(priors_of(settings), np.random.default_rng(settings.seed), len(before["R0"])))
        steady = Steady.of(found.before["fever_treated"], np.minimum(found.before["EIR"], HIGHEST_EIR))
        found.before["R0_without_immunity"] = steady.r0_without_immunity(found.before)
        found.draws.update({name: rows.reshape(shape) for name, rows in endemicity.draws.items()})
        found.summary["endemicity"] = endemicity.account
        found.cautions.extend(endemicity.cautions)
    return found


def second_stage_draws(fit: Fit) -> Arrays:
    """Those that a fit holds, or else new ones for a fit that was saved without."""
    settings, held = settings_of(fit), tree_of(fit)["posterior"].data_vars
    if "EIR" in held:
        names = (*priors_of(settings), "EIR_without_past", "past_draw")
        return {name: fit.draws(name) for name in names if name in held}
    first = parameter_draws(fit) | {name: fit.draws(name) for name in ("expected", "R_effective")}
    return estimate_endemicity(fit.series, settings, fit.evidence, first).draws
