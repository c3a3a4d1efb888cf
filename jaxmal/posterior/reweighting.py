"""Updating a fit to new counts by importance sampling from its own draws.

The draws are first moved towards the new posterior: the latest latent variables by matching their conditional normal
approximations, and everything by one Newton step. The weights correct for what remains.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmal._types import Array
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import MAX_PARETO_K, pareto_smoothed
from jaxmal.posterior.forward import Arrays, Linearisation, by_row, evaluate, linearise
from jaxmal.posterior.importance import importance_ess, systematic_resample
from jaxmal.posterior.problem import Prediction, Problem
from jaxmal.posterior.sampling import potentials_and_gradients

_MIN_ESS_SHARE = 0.3  # of each chain's draws; below it the fit starts afresh
_SMOOTHING_ESS_SHARE = 0.5  # below it the weights are smoothed
_MARGIN = 4  # blocks before the latest, since an anomaly depends on the last and a count spans several
_CHECKED_DRAWS = 10  # of each chain
_POTENTIAL_TOLERANCE = 0.05  # since the latent variables are saved in single precision

_Linearised = tuple[Problem, Linearisation]


class EarlierFit(NamedTuple):
    """A fit to fewer counts, padded to the shapes of the new problem."""

    problem: Problem
    draws: Arrays  # `_position`, `_scales`, `anomaly`, and any `_potential` and statistics, by chain and draw
    latest: Int[np.ndarray, " latest"]  # the entries of a position that the new counts may move far


def reweight(
    problem: Problem, calibration: Calibration, earlier: EarlierFit, max_draws: int, rng: np.random.Generator
) -> Arrays | None:
    """Return up to `max_draws` a chain from the new posterior, or None if it is too far from the earlier one."""
    positions = earlier.draws["_position"]
    scales = earlier.draws["_scales"]
    potentials = _earlier_potentials(earlier)
    if potentials is None:
        return None
    before = _local_terms(earlier.problem, linearise(earlier.problem, positions.mean(axis=(0, 1))), earlier.latest)
    after = _local_terms(problem, calibration.linearisation, earlier.latest)
    moved, log_jacobians = by_row(_move_latest, before, after, earlier.latest, vectors=(positions, scales))
    moved += _newton_shift(calibration, (earlier.problem, positions), (problem, moved))
    draws = earlier.draws | evaluate(problem, moved, scales)
    with np.errstate(invalid="ignore"):
        log_ratios = potentials - draws["_potential"] + log_jacobians
    log_weights = _checked_weights(np.where(np.isfinite(log_ratios), log_ratios, -np.inf))
    if log_weights is None:
        return None
    chosen = np.array([systematic_resample(chain, min(len(chain), max_draws), rng) for chain in log_weights])
    return {name: values[np.arange(len(chosen))[:, None], chosen] for name, values in draws.items()}


def _earlier_potentials(earlier: EarlierFit) -> Float[np.ndarray, "chain draw"] | None:
    """Return the potentials of the earlier draws, or None if this model does not reproduce them.

    If the fit saved its potentials, only a few draws are solved again.
    """
    draws = earlier.draws
    checked = np.s_[:, : _CHECKED_DRAWS if "_potential" in draws else None]
    solved = evaluate(earlier.problem, draws["_position"][checked], draws["_scales"][checked])
    potentials = draws.get("_potential", solved["_potential"])
    anomalies = draws["anomaly"][checked]
    is_same = np.allclose(solved["anomaly"][..., : anomalies.shape[-1]], anomalies, atol=1e-3)
    is_same &= np.allclose(solved["_potential"], potentials[checked], rtol=0, atol=_POTENTIAL_TOLERANCE)
    return potentials if is_same else None


def _local_terms(problem: Problem, linear: Linearisation, latest: np.ndarray) -> _Linearised:
    """Keep only the terms of the density that depend on the `latest` entries, which spares most of the work."""
    blocks = min(len(latest) + _MARGIN, problem.active.size)
    free = len(problem.parameters)
    seen = problem.counts.seen

    def most_sensitive(jacobian: Array, count: int) -> np.ndarray:
        return np.argsort(-np.abs(jacobian[:, latest]).sum(axis=1))[:count]

    periods = most_sensitive(linear.jacobian.log_expected * seen[:, None], len(seen) * blocks // problem.active.size)
    anomalies = max(problem.active.sum() - blocks, 0) + np.arange(blocks)
    standard = np.append(np.arange(free), free + most_sensitive(linear.jacobian.standard[free:], len(latest)))

    def select(whole: Prediction) -> Prediction:
        return whole._replace(
            log_expected=whole.log_expected[periods],
            anomalies=whole.anomalies[anomalies],
            standard=whole.standard[standard],
        )

    counts = jax.tree.map(lambda rows: rows[periods], problem.counts)
    return (
        dataclasses.replace(problem, counts=counts, active=problem.active[anomalies]),
        dataclasses.replace(linear, prediction=select(linear.prediction), jacobian=select(linear.jacobian)),
    )


def _conditional_normal(
    problem: Problem, linear: Linearisation, latest: jax.Array, position: jax.Array, scales: jax.Array
) -> tuple[Float[jax.Array, " latest"], Float[jax.Array, "latest latest"]]:
    """Approximate the `latest` entries given the rest. Return the mean, and the Cholesky factor of the precision."""
    offset = (position - linear.position).at[latest].set(0.0)
    given_rest = jax.tree.map(lambda value, rows: value + rows @ offset, linear.prediction, linear.jacobian)

    def potential(move: jax.Array) -> jax.Array:
        moved = jax.tree.map(lambda value, rows: value + rows[..., latest] @ move, given_rest, linear.jacobian)
        return problem.potential_of(moved, scales)

    gradient, hessian_product = jax.linearize(jax.grad(potential), jnp.zeros(len(latest)))
    root = jnp.linalg.cholesky(jax.vmap(hessian_product)(jnp.eye(len(latest))))
    return jnp.asarray(linear.position)[latest] - jax.scipy.linalg.cho_solve((root, True), gradient), root


def _move_latest(before: _Linearised, after: _Linearised, latest: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple:
    """Move the `latest` entries so that they keep their z-scores. Return the position and the log Jacobian."""
    position, scales = row
    old_mean, old_root = _conditional_normal(*before, latest, position, scales)
    new_mean, new_root = _conditional_normal(*after, latest, position, scales)
    offset = jax.scipy.linalg.solve_triangular(new_root.T, old_root.T @ (position[latest] - old_mean))
    log_jacobian = jnp.sum(jnp.log(jnp.diag(old_root) / jnp.diag(new_root)))
    return position.at[latest].set(new_mean + offset), log_jacobian


def _newton_shift(
    calibration: Calibration, before: tuple[Problem, np.ndarray], after: tuple[Problem, np.ndarray]
) -> Float[np.ndarray, " position"]:
    """Return a Newton step for the change in the gradient, taken for each problem at the mean of its draws.

    The weights would allow for that change too, but at the cost of effective draws.
    """
    root = np.asarray(calibration.rescaling.basis)
    gradients = []
    for problem, positions in (before, after):
        mean = positions.mean(axis=(0, 1))
        potential, gradient, _ = potentials_and_gradients(problem, mean[None], calibration.scales[None])
        if not np.isfinite(potential[0]):
            return np.zeros(len(root))
        gradients.append(gradient[0])
    return root @ (root.T @ (gradients[0] - gradients[1]))


def _checked_weights(log_weights: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, "chain draw"] | None:
    """Return the log weights, smoothed if a heavy one would dominate its chain, or None if they are too uneven."""
    count = log_weights.shape[1]
    solved = np.isfinite(log_weights)
    if not np.all(solved.sum(axis=1) >= _MIN_ESS_SHARE * count):
        return None
    if importance_ess(log_weights).min() >= _SMOOTHING_ESS_SHARE * count:
        return log_weights
    smoothed = log_weights.copy()
    smoothed[solved], k = pareto_smoothed(log_weights[solved])
    return smoothed if k <= MAX_PARETO_K and importance_ess(smoothed).min() >= _MIN_ESS_SHARE * count else None
