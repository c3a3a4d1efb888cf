"""Importance resampling, and by it the fast method for a problem with few unknowns."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from jaxmal._errors import SolverError
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import Verdict
from jaxmal.posterior.draws import Estimate, estimate_of, is_solved, mapped
from jaxmal.posterior.forward import Arrays, described
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.problem import Problem

_FEWEST_IN_TAIL = 5
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Log weights whose largest give way to the quantiles of a generalised Pareto distribution, and its shape k."""
    if np.ptp(log_weights) < 1e-6:  # no tail to fit
        return log_weights, 0.0
    logs, order = log_weights - log_weights.max(), np.argsort(log_weights)
    longest = math.ceil(min(len(logs) / 5, 3 * math.sqrt(len(logs))))
    threshold = max(logs[order[-longest - 1]], math.log(np.finfo(float).tiny))
    tail = order[logs[order] > threshold]
    if len(tail) < _FEWEST_IN_TAIL:
        return logs, math.inf
    shape, scale = _generalised_pareto(np.exp(logs[tail]) - math.exp(threshold))
    beyond = 1 - (np.arange(len(tail)) + 0.5) / len(tail)
    with np.errstate(over="ignore"):
        logs[tail] = np.minimum(np.log(math.exp(threshold) + scale * np.expm1(-shape * np.log(beyond)) / shape), 0)
    return logs - logsumexp(logs), shape


def _generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Shape and scale from a sorted sample, by averaging their ratio over a grid (Zhang and Stephens 2009)."""
    count, points = len(excess), 30 + math.isqrt(len(excess))
    quartile = excess[round(count / 4 + 1e-9) - 1]
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    ratio = softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = float(np.log1p(ratio * excess).mean())
    return (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT), shape / ratio


HIGHEST_PARETO_K = 0.7  # Vehtari et al. 2024
_FREEDOM = 20  # of the t distribution
_SPARE = 4  # proposals for each draw, where they are cheap
_MOST_UNSOLVED = 0.1


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematically and in order, so that a repeated draw shows as autocorrelation."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total, (np.arange(count) + rng.uniform()) / count * total[-1], side="right")


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights.sum(axis=-1) ** 2 / np.sum(weights**2, axis=-1)


def _proposed(
    problem: Problem, transport: Transport, centre: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Arrays, np.ndarray, float]:
    """Those of `count` draws from a t distribution that can be solved, their smoothed log weights, and Pareto k."""
    offsets = rng.standard_normal((count, len(centre))) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    log_density = -(_FREEDOM + len(centre)) / 2 * np.log1p(np.sum(offsets**2, axis=1) / _FREEDOM)
    positions, scales, log_jacobians = mapped(problem, transport, centre + offsets)
    draws = described(problem, positions, scales) | {"_coordinates": centre + offsets}
    if (solved := is_solved(draws)).sum() < 20:
        raise SolverError("The model cannot be solved over most of the Laplace approximation. Use --method nuts.")
    draws = {name: values[solved] for name, values in draws.items()}
    return draws, *pareto_smoothed(-draws["_potential"] + (log_jacobians - log_density)[solved])


def weighted_laplace(
    problem: Problem, calibration: Calibration, transport: Transport, count: int, rng: np.random.Generator
) -> Estimate:
    """Pareto-smoothed importance sampling from the Laplace approximation, given heavier tails.

    A first round moves it from the mode to the mean. The share of draws that cannot be solved is left out.
    """
    proposals = count * (_SPARE if problem.is_quicker_abreast else 1)
    draws, log_weights, _ = _proposed(problem, transport, np.zeros(len(transport.offset)), proposals, rng)
    mean = draws["_coordinates"][resampled(log_weights, proposals, rng)].mean(axis=0)
    draws, log_weights, k = _proposed(problem, transport, mean, proposals, rng)
    solved = len(log_weights) / proposals
    problems = [] if calibration.converged else ["the search for the most probable parameters did not settle"]
    if 1 - solved > _MOST_UNSOLVED:
        problems.append(f"the model could not be solved at {1 - solved:.0%} of the draws")
    if not k <= HIGHEST_PARETO_K:
        problems.append(f"the approximation is too far off to correct (Pareto k {k:.2f}, above {HIGHEST_PARETO_K})")
    chosen = rng.permutation(resampled(log_weights, max(round(solved * count), 20), rng))
    account = {"pareto_k": k, "effective_draws": min(float(effective_size(log_weights)), len(chosen))}
    draws = {name: values[None, chosen] for name, values in draws.items()}
    return estimate_of(draws, Verdict({}, {}, problems), calibration, account)
