"""What a fit computes after sampling: prior draws of R0, the periodic R0, and the second stage that estimates EIR."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal._batching import Chunking, map_draws
from jaxmal._errors import ConvergenceWarning, SolverError
from jaxmal._parallel import thread_map
from jaxmal._types import Array
from jaxmal.drivers.effects import Effects, Traits
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, Steady
from jaxmal.inference.endemicity.estimation import Endemicity, estimate_endemicity
from jaxmal.inference.endemicity.history import without_resistance
from jaxmal.inference.endemicity.posterior import SecondStage, priors_of
from jaxmal.inference.results.assembly import PRIOR_DRAWS, prior_draws
from jaxmal.inference.results.result import Fit, parameter_draws, settings_of, tree_of
from jaxmal.inference.surveillance.density import anomalies_from
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.parameters import DISEASES
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.quantities import mean_r0
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.models.base import Values
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Prior
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.positive.stepping import RELAPSES, steady_episode_rates

_FOR_SECOND_STAGE = ("expected", "R_effective", "density", "import_coefficients")
_SAMPLED = ("initial_EIR", "fever_reporting", "fever_treated", "other_fevers", "child_fevers", "outside_share")
_POOLED_PRIOR_DRAWS = 1000
_FEW_DRAWS = 200  # of the periodic R0, where it is slow or only describes the prior
_CHUNKING = Chunking(40, 5)
_RARE_FORCE = 1e-12  # of infection, per day


class Derived(NamedTuple):
    draws: Arrays  # by chain and draw
    prior_sample: Arrays  # of these quantities, and of every parameter
    priors: dict[str, Prior | None]  # of the quantities that join the summary's parameters
    summary: dict[str, Any]
    cautions: list[str]
    problems: list[str]  # why the second stage has not converged


def derive(
    problem: SurveillanceProblem,
    series: CaseSeries,
    settings: Settings,
    evidence: pd.DataFrame | None,
    posterior: Arrays,
    only_forecasts: bool = False,
) -> Derived:
    """Compute the derived quantities from `posterior` draws by chain, and from draws of the prior.

    A fit that `only_forecasts` needs neither the second stage nor the periodic R0.
    """
    derived = Derived({}, {}, {}, {}, [], [])
    if only_forecasts:
        return derived._replace(prior_sample=_prior_sample(problem, settings, with_periodic_r0=False))
    shape = posterior["R0"].shape
    draws = {name: np.full(shape, prior.arguments[0]) for name, prior in settings.priors.items()} | posterior
    draws = {name: rows.reshape(-1, *rows.shape[2:]) for name, rows in draws.items()}

    def periodic() -> np.ndarray | None:
        # Temperature lengthens each generation's history, and brief infections take many generations to settle.
        is_slow = settings.temperature or DISEASES[settings.disease].vector == "aedes"
        return _periodic_r0(problem, settings, draws, draws["density"], _FEW_DRAWS if is_slow else len(draws["R0"]))

    def second_stage() -> Endemicity | None:
        if not (settings.has_immunity or settings.past):
            return None
        try:
            return estimate_endemicity(SecondStage(series, settings, evidence, draws))
        except (SolverError, ValueError, ArithmeticError, MemoryError) as error:  # the draws in hand must not be lost
            derived.problems.append(f"the second stage failed ({error})")
            return None

    tasks: list[Callable[[], Any]] = [second_stage, lambda: _prior_sample(problem, settings), periodic]
    endemicity, prior_sample, periodic_r0 = thread_map(operator.call, tasks)
    derived.prior_sample.update(prior_sample)
    if problem.has_relapses:
        derived.priors["relapse_share"] = None
    if periodic_r0 is not None and "R0_periodic" in derived.prior_sample:
        derived.draws["R0_periodic"] = periodic_r0.reshape(shape)
        derived.priors["R0_periodic"] = None
    if endemicity is not None:
        derived.draws.update({name: rows.reshape(shape + rows.shape[1:]) for name, rows in endemicity.draws.items()})
        derived.summary["endemicity"] = endemicity.account
        derived.cautions.extend(endemicity.cautions)
        derived.problems.extend(endemicity.problems)
    if endemicity is not None and settings.has_immunity:
        derived.prior_sample.update(_second_stage_prior_sample(settings, derived.prior_sample))
        derived.priors.update({"R0_without_immunity": None, **priors_of(settings)})
    return derived


def second_stage_of(fit: Fit) -> tuple[SecondStage, Arrays, Arrays]:
    """Return a fit's second stage, the draws of its unknowns, and the normal numbers behind its past campaigns.

    Fits saved before format version 3 hold too few of those, so their second stage is sampled again.
    """
    settings = settings_of(fit)
    saved = tree_of(fit)["posterior"].data_vars
    is_older = tree_of(fit).attrs["format_version"] < 3
    if is_older and settings.past:
        settings = settings.model_copy(update={"past": without_resistance(settings.past)})
    first_stage = {str(name): fit.draws(str(name)) for name in _FOR_SECOND_STAGE if name in saved}
    stage = SecondStage(fit.series, settings, fit.evidence, parameter_draws(fit) | first_stage)
    if not (settings.has_immunity or settings.past):
        return stage, {}, {}
    account = fit.summary().get("endemicity")
    if is_older or account is None:
        draws, account, _, problems = estimate_endemicity(stage)
        for problem in problems:
            warnings.warn(f"What follows is unreliable: {problem}.", ConvergenceWarning, stacklevel=5)
    else:
        draws = {name: fit.draws(name) for name in (*_SAMPLED, "campaign_normals") if name in saved}
    quantities = account["past"]["quantities"] if settings.past else []
    normals = {name: draws["campaign_normals"][:, at] for at, name in enumerate(quantities)}
    return stage, {name: draws[name] for name in _SAMPLED if name in draws}, normals


def _prior_sample(problem: SurveillanceProblem, settings: Settings, with_periodic_r0: bool = True) -> Arrays:
    """Draw every parameter from its prior, with the R0 and the share of relapses that follow."""
    rng = np.random.default_rng([settings.seed, 3])
    count = _POOLED_PRIOR_DRAWS if settings.shared else PRIOR_DRAWS
    sample = prior_draws(settings.priors, rng, count)
    coefficients = rng.standard_normal((count, problem.density_prior.size))
    shocks = rng.standard_normal((count, problem.active.size))
    sample["R0"], density = map_draws(_prior_r0, problem, draws=(sample, coefficients, shocks), chunking=_CHUNKING)
    if problem.has_relapses:
        sample["relapse_share"] = map_draws(_relapse_share, problem.dynamics, draws=sample, chunking=_CHUNKING)
    if with_periodic_r0 and (periodic_r0 := _periodic_r0(problem, settings, sample, density, _FEW_DRAWS)) is not None:
        sample["R0_periodic"] = periodic_r0
    return sample


def _second_stage_prior_sample(settings: Settings, first_stage: Arrays) -> Arrays:
    sample = prior_draws(priors_of(settings), np.random.default_rng(settings.seed), len(first_stage["R0"]))
    steady = Steady.of(sample["fever_treated"], np.minimum(sample["EIR"], HIGHEST_EIR))
    return sample | {"R0_without_immunity": steady.r0_without_immunity(first_stage | sample)}


def _prior_r0(problem: SurveillanceProblem, draw: tuple[Values, jax.Array, jax.Array]) -> tuple[Any, Any]:
    """Return R0 and the density by block of a prior draw, whose coefficients and shocks are standard normal."""
    values, coefficients, shocks = draw
    log_density = jnp.log(values["m"]) + problem.density_prior(values, coefficients)
    if problem.active.size:
        log_density += anomalies_from(values, shocks)
        if problem.imports is not None:
            values = problem.imports.added(values, problem.imports.coefficients(np.zeros(problem.imports.size)))
        log_density = problem.at_draw(values).with_response(log_density, problem.active)
    return mean_r0(problem.dynamics, problem.place.traits, values, log_density, problem.spans)[0], jnp.exp(log_density)


def _relapse_share(dynamics: Dynamics, values: Values) -> Any:
    """Return the share of episodes that are relapses, where infection is rare and steady."""
    rates = steady_episode_rates(dynamics.model(values), _RARE_FORCE)
    return rates[RELAPSES] / jnp.sum(rates)


def _periodic_r0(
    problem: SurveillanceProblem,
    settings: Settings,
    values: Arrays,
    density: Float[np.ndarray, "draw block"],
    most: int,
) -> Float[np.ndarray, " draw"] | None:
    """Return R0 through the seasons of an average year, from at most `most` evenly spaced draws, repeated to fill.

    It is None for an outbreak, for a series of under a year, and where it does not converge for 5% of the draws.
    """
    span = problem.spans[0]
    weights = (np.arange(len(span)) % 12 == np.arange(12)[:, None]) * span  # of each block, in each month's mean
    if settings.outbreak or not weights.any(axis=1).all():
        return None
    weights /= weights.sum(axis=1, keepdims=True)
    traits = jax.tree.map(lambda by_step: (weights @ by_step.reshape(len(span), -1)).ravel(), problem.place.traits)
    rows = np.arange(0, len(density), math.ceil(len(density) / most))
    draws = {name: values[name][rows] for name in settings.priors}, density[rows] @ weights[:, : density.shape[1]].T
    r0 = map_draws(_average_year_r0, problem.dynamics, traits, draws=draws)
    converged = r0[np.isfinite(r0)]
    if len(converged) / len(r0) <= 0.95:
        return None
    return converged[np.arange(len(density)) * len(converged) // len(density)]


def _average_year_r0(dynamics: Dynamics, traits: Traits | None, draw: tuple[Values, Float[Array, " 12"]]) -> Any:
    values, density = draw
    steps = dynamics.steps_per_block
    no_control = Effects(*(jnp.full(12 * steps, factor) for factor in Effects()))
    return dynamics.periodic_r0(dynamics.kinetics(values, 0.0)[0], jnp.repeat(density, steps), traits, no_control)
