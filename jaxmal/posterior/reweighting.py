"""The draws of an earlier fit, moved and reweighted into draws from the posterior of more counts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._types import Array
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.forward import Arrays, Linearisation, by_row, described, linearise
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.importance import HIGHEST_PARETO_K, effective_size, pareto_smoothed, resampled
from jaxmal.posterior.problem import Prediction, Problem
from jaxmal.posterior.sampling import slopes_under

_LEAST_CARRIED = 0.3  # the weights' effective share of the earlier draws
_EVEN_ENOUGH = 0.5  # likewise
_MARGIN = 4  # blocks before the latest, since an anomaly follows the last and a count spans several
_CHECKED = 10  # draws of each chain
_ROUNDING = 0.05  # of a potential, since anchors are saved in single precision


_Side = tuple[Problem, Linearisation]


class Earlier(NamedTuple):
    """A fit to fewer counts, padded to the shapes of the new problem."""

    problem: Problem
    draws: Arrays  # `_position`, `_scales`, `anomaly`, and any `_potential` and statistics, by chain and draw
    latest: np.ndarray  # the entries of a position that the new counts may move far


def _within_reach(problem: Problem, linear: Linearisation, latest: np.ndarray) -> _Side:
    """With only the terms of the density that the `latest` entries bear on, which spares most of `_moved`'s work."""
    blocks, free, slopes = min(len(latest) + _MARGIN, problem.active.size), len(problem.parameters), linear.jacobian

    def most_moved(rows: Array, count: int) -> np.ndarray:
        return np.argsort(-np.abs(rows[:, latest]).sum(axis=1))[:count]

    seen = problem.counts.seen
    counts = most_moved(slopes.log_expected * seen[:, None], len(seen) * blocks // problem.active.size)
    anomalies = max(problem.active.sum() - blocks, 0) + np.arange(blocks)
    standard = np.append(np.arange(free), free + most_moved(slopes.standard[free:], len(latest)))

    def cut(whole: Prediction) -> Prediction:
        return whole._replace(
            log_expected=whole.log_expected[counts],
            anomalies=whole.anomalies[anomalies],
            standard=whole.standard[standard],
        )

    fewer = jax.tree.map(lambda rows: rows[counts], problem.counts)
    near = dataclasses.replace(linear, prediction=cut(linear.prediction), jacobian=cut(slopes))
    return dataclasses.replace(problem, counts=fewer, active=problem.active[anomalies]), near


def _given_the_rest(
    problem: Problem, linear: Linearisation, latest: jax.Array, position: jax.Array, scales: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A normal approximation of the `latest` entries: its mean, and a lower root of its precision."""
    away = (position - linear.position).at[latest].set(0.0)
    at = jax.tree.map(lambda value, rows: value + rows @ away, linear.prediction, linear.jacobian)

    def potential(move: jax.Array) -> jax.Array:
        moved = jax.tree.map(lambda value, rows: value + rows[..., latest] @ move, at, linear.jacobian)
        return problem.potential_of(moved, scales)

    slope, bend = jax.linearize(jax.grad(potential), jnp.zeros(len(latest)))
    root = jnp.linalg.cholesky(jax.vmap(bend)(jnp.eye(len(latest))))
    return jnp.asarray(linear.position)[latest] - jax.scipy.linalg.cho_solve((root, True), slope), root


@jit
def _moved(before: _Side, after: _Side, latest: jax.Array, positions: jax.Array, scales: jax.Array) -> tuple:
    """Positions whose `latest` entries keep their standard scores, and the log Jacobian determinant of each move."""

    def one(position: jax.Array, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        (old, old_root), (new, root) = (_given_the_rest(*side, latest, position, scales) for side in (before, after))
        offset = jax.scipy.linalg.solve_triangular(root.T, old_root.T @ (position[latest] - old))
        return position.at[latest].set(new + offset), jnp.sum(jnp.log(jnp.diag(old_root) / jnp.diag(root)))

    return jax.vmap(one)(positions, scales)


def _shift(calibration: Calibration, *sides: tuple[Problem, np.ndarray]) -> np.ndarray:
    """A Newton step for what the new counts say of all the rest, from each problem's slope at the mean of its draws.

    The weights would allow for that too, but at the cost of effective draws.
    """
    basis, scales, slopes = np.asarray(calibration.rescaling.basis), calibration.scales, []
    for problem, positions in sides:
        transport = Transport.affine(problem, positions.mean(axis=(0, 1)), basis, scales)
        value, slope = slopes_under(problem, transport)(np.zeros((1, len(transport.offset))))
        if not np.isfinite(value[0]):
            return np.zeros(len(basis))
        slopes.append(slope[0, len(scales) :])
    return basis @ (slopes[0] - slopes[1])


def _usable(log_weights: np.ndarray) -> np.ndarray | None:
    """By chain and draw, and smoothed if a heavy one would hold a chain still. None if they are too uneven."""
    solved, count = np.isfinite(log_weights), log_weights.shape[1]
    if not np.all(solved.sum(axis=1) >= _LEAST_CARRIED * count):
        return None
    if effective_size(log_weights).min() >= _EVEN_ENOUGH * count:
        return log_weights
    smoothed = log_weights.copy()
    smoothed[solved], k = pareto_smoothed(log_weights[solved])
    return smoothed if k <= HIGHEST_PARETO_K and effective_size(smoothed).min() >= _LEAST_CARRIED * count else None


def _potentials_of(earlier: Earlier) -> np.ndarray | None:
    """None if the model that made its draws was not this one. Where it kept them, a few are enough to tell."""
    draws, some = earlier.draws, np.s_[:, : _CHECKED if "_potential" in earlier.draws else None]
    again, anomalies = described(earlier.problem, draws["_position"][some], draws["_scales"][some]), draws["anomaly"]
    potentials = draws.get("_potential", again["_potential"])
    is_same = np.allclose(again["anomaly"][..., : anomalies.shape[-1]], anomalies[some], atol=1e-3)
    is_same &= np.allclose(again["_potential"], potentials[some], rtol=0, atol=_ROUNDING)
    return potentials if is_same else None


def carried_over(
    problem: Problem, calibration: Calibration, earlier: Earlier, most: int, rng: np.random.Generator
) -> Arrays | None:
    """Up to `most` draws a chain from the new posterior, by reweighting. None if it has moved too far for that."""
    positions, scales = earlier.draws["_position"], earlier.draws["_scales"]
    if (potentials := _potentials_of(earlier)) is None:
        return None
    before = _within_reach(earlier.problem, linearise(earlier.problem, positions.mean(axis=(0, 1))), earlier.latest)
    given = jax.device_put((before, _within_reach(problem, calibration.linearisation, earlier.latest), earlier.latest))
    moved, log_jacobians = by_row(lambda *rows: _moved(*given, *rows), positions, scales)
    moved += _shift(calibration, (earlier.problem, positions), (problem, moved))
    new = earlier.draws | described(problem, moved, scales)
    with np.errstate(invalid="ignore"):
        ratios = potentials - new["_potential"] + log_jacobians
    log_weights = _usable(np.where(np.isfinite(ratios), ratios, -np.inf))
    if log_weights is None:
        return None
    chosen = np.array([resampled(chain, min(len(chain), most), rng) for chain in log_weights])
    return {name: values[np.arange(len(chosen))[:, None], chosen] for name, values in new.items()}
