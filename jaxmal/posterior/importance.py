"""Pareto-smoothed importance sampling from the Laplace approximation: the fast method where unknowns are few."""

import numpy as np
from jaxtyping import Float, Int

from jaxmal._errors import SolverError
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import LOOSE, MAX_PARETO_K, Convergence, pareto_smoothed
from jaxmal.posterior.draws import Estimate, apply_transport, estimate_of, is_solved
from jaxmal.posterior.forward import Arrays, evaluate
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.transport import Transport

_DEGREES_OF_FREEDOM = 20  # of the proposal, a Student t distribution
_OVERSAMPLING = 4  # proposals for each draw, where they are cheap
_MAX_UNSOLVED_SHARE = 0.1
_MIN_DRAWS = 20


def systematic_resample(
    log_weights: Float[np.ndarray, " proposal"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " draw"]:
    """Return `count` indices by systematic resampling. They are in order, so a repeat shows as autocorrelation."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (np.arange(count) + rng.uniform()) / count * cumulative[-1], side="right")


def importance_ess(log_weights: Float[np.ndarray, "*chain draw"]) -> Float[np.ndarray, "*chain"]:
    """Return the effective sample size of importance weights."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights.sum(axis=-1) ** 2 / np.sum(weights**2, axis=-1)


def _propose(
    problem: Problem, transport: Transport, centre: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Arrays, np.ndarray, float]:
    """Draw `count` proposals. Return those that can be solved, their smoothed log weights, and Pareto k."""
    freedom = _DEGREES_OF_FREEDOM
    offsets = rng.standard_normal((count, len(centre))) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
    log_proposal = -(freedom + len(centre)) / 2 * np.log1p(np.sum(offsets**2, axis=1) / freedom)
    positions, scales, log_jacobians = apply_transport(problem, transport, centre + offsets)
    draws = evaluate(problem, positions, scales) | {"_coordinates": centre + offsets}
    solved = is_solved(draws)
    if solved.sum() < _MIN_DRAWS:
        raise SolverError("The model cannot be solved over most of the Laplace approximation.")
    draws = {name: values[solved] for name, values in draws.items()}
    log_weights, k = pareto_smoothed(-draws["_potential"] + (log_jacobians - log_proposal)[solved])
    return draws, log_weights, k


def importance_sample(
    problem: Problem, calibration: Calibration, transport: Transport, count: int, rng: np.random.Generator
) -> Estimate:
    """Return `count` draws in one chain, less the share at which the model cannot be solved.

    The proposal is the Laplace approximation with heavier tails. A first round moves it from the mode to the mean.
    """
    proposals = count * (_OVERSAMPLING if problem.prefers_vmap else 1)
    draws, log_weights, _ = _propose(problem, transport, np.zeros(len(transport.offset)), proposals, rng)
    mean = draws["_coordinates"][systematic_resample(log_weights, proposals, rng)].mean(axis=0)
    draws, log_weights, k = _propose(problem, transport, mean, proposals, rng)

    solved_share = len(log_weights) / proposals
    problems = [] if calibration.converged else ["the search for the most probable parameters did not settle"]
    if 1 - solved_share > _MAX_UNSOLVED_SHARE:
        problems.append(f"the model could not be solved at {1 - solved_share:.0%} of the draws")
    if not k <= MAX_PARETO_K:
        problems.append(f"the approximation is too far off to correct (Pareto k {k:.2f}, above {MAX_PARETO_K})")

    chosen = rng.permutation(systematic_resample(log_weights, max(round(solved_share * count), _MIN_DRAWS), rng))
    effective = min(float(importance_ess(log_weights)), len(chosen))
    if effective < LOOSE.headline[1]:
        problems.append(f"there are {effective:.0f} effective draws, fewer than {LOOSE.headline[1]}")
    diagnostics = {"pareto_k": k, "effective_draws": effective}
    draws = {name: values[None, chosen] for name, values in draws.items()}
    return estimate_of(draws, {}, Convergence({}, {}, problems), calibration, diagnostics)
