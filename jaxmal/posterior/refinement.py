"""Refining the transport map from draws that mixed too slowly, and from the gradients at them.

The Laplace approximation holds only near the centre. Further out the latent variables can follow the parameters along a
curved ridge, which NUTS travels slowly. A skew shortens each parameter's longer tail, a shear flattens the ridge, and a
linear map evens out the widths that remain.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal.posterior.forward import linearise
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.sampling import potentials_and_gradients
from jaxmal.posterior.transport import SHEAR_RANK, STRETCH_RANK, Transport, fit_skews

_MAX_POINTS = 1500
_RIDGE_PENALTY = 0.01  # against features that the draws barely vary
_SPARSE_ITERATIONS = 8
_AUTOCORRELATION_TIME = 4  # so many successive draws count as one
_MAX_UNEXPLAINED = 0.8  # of the variance along a direction, for it to be sheared
_MIN_UNEXPLAINED = 1e-4  # a few distinct draws can be fitted exactly, and the system is then singular
_MIN_STRETCH = 1.25  # less is taken for noise
_SHRINKAGE = 0.05  # of covariances, towards the identity


class Points(NamedTuple):
    """Posterior draws, with the gradient of the potential at each."""

    position: Float[np.ndarray, "*point position"]
    scales: Float[np.ndarray, "*point scale"]
    position_gradient: Float[np.ndarray, "*point position"]
    scale_gradient: Float[np.ndarray, "*point scale"]


def with_gradients(
    problem: Problem,
    positions: Float[np.ndarray, "chain draw position"],
    scales: Float[np.ndarray, "chain draw scale"],
) -> Points:
    """Compute the gradients at the draws, which are thinned to bound the work."""
    thinning = math.ceil(math.prod(positions.shape[:2]) / _MAX_POINTS)
    positions = np.concatenate(positions)[::thinning]
    scales = np.concatenate(scales)[::thinning]
    _, position_gradients, scale_gradients = potentials_and_gradients(problem, positions, scales)
    return Points(positions, scales, position_gradients, scale_gradients)


def refine(
    problem: Problem, runs: Sequence[Points], chains: int
) -> tuple[Transport, Float[np.ndarray, "chain coordinate"]]:
    """Fit a map to the points of all `runs`. Return it, and the coordinates at which the last run's chains ended."""
    points = Points(*map(np.concatenate, zip(*runs, strict=True)))
    transport = _fit_shear(problem, _recentre(problem, points), points)
    transport, coordinates = _fit_linear_map(problem, transport, points)
    last_run = coordinates[-len(runs[-1].scales) :]
    return transport, np.array([chain[-1] for chain in np.array_split(last_run, chains)])


def coordinates_of(
    problem: Problem,
    transport: Transport,
    positions: Float[np.ndarray, "row position"],
    scales: Float[np.ndarray, "row scale"],
) -> Float[np.ndarray, "row coordinate"]:
    """Invert a `transport` that has no stretch."""
    points = Points(positions, scales, np.zeros_like(positions), np.zeros_like(scales))
    coordinates, *_ = _invert(problem, transport, points)
    return (coordinates - transport.offset) / transport.widths


@jit
def _invert_point(problem: Problem, transport: Transport, inverse_basis: jax.Array, point: Points) -> tuple:
    position = transport.unskew(jnp.asarray(point.position))
    score, precision = transport.rescaling.conditional(problem, point.scales)
    offset = position - transport.shear(position, point.scales) - transport.rescaling.centre
    of_position = (inverse_basis @ offset - score / precision) * jnp.sqrt(precision)
    coordinates = jnp.concatenate([transport.scale_map.inverse(point.scales), of_position])
    gradient = transport.pull_back(problem, coordinates, point.position_gradient, point.scale_gradient)
    return coordinates, gradient, transport.features(position, point.scales), jax.lax.rsqrt(precision)


def _invert(problem: Problem, transport: Transport, points: Points) -> list[np.ndarray]:
    """Invert all but the linear map. Return by point the coordinates, gradient, features and conditional widths."""
    on_device = jax.device_put((problem, transport, np.linalg.inv(transport.rescaling.basis)))
    rows = [_invert_point(*on_device, Points(*point)) for point in zip(*points, strict=True)]
    return [np.array(column) for column in zip(*rows, strict=True)]


def _recentre(problem: Problem, points: Points) -> Transport:
    """Return the map about the points' median, with their skews."""
    free = len(problem.parameters)
    centre, spread, skews = fit_skews(np.hstack([points.position[:, :free], points.scales]))
    linear = linearise(problem, np.median(points.position, axis=0))
    transport = Transport.about(problem, linear, centre[free:], np.diag(spread[free:]))
    return dataclasses.replace(transport, global_centre=centre, global_spread=spread, skews=skews[:free])


def _robust_weights(rows: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row 1"]:
    """Return weights that shorten each row to at most twice the median length."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return 1 / np.maximum(lengths / (2 * np.median(lengths)), 1)


def _ridge_regression(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    penalty = _RIDGE_PENALTY * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(features.T @ features + penalty, features.T @ targets)


def _sparse_regression(
    features: Float[np.ndarray, "point feature"], target: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " feature"]:
    """Regress with automatic relevance determination (MacKay 1992), which drops most of the features."""
    gram = features.T @ features
    moments = features.T @ target
    noise = target @ target / len(target)
    min_noise = _MIN_UNEXPLAINED * noise
    used = np.arange(len(moments))
    variances = np.full(len(moments), noise / 10)
    for _ in range(_SPARSE_ITERATIONS):
        covariance = np.linalg.inv(gram[np.ix_(used, used)] / noise + np.diag(1 / variances))
        weights = covariance @ moments[used] / noise
        determined = np.maximum(1 - np.diag(covariance) / variances, 1e-12)
        noise = max(_AUTOCORRELATION_TIME * np.mean((target - features[:, used] @ weights) ** 2), min_noise)
        variances = weights**2 / determined
        is_relevant = variances * np.diag(gram)[used] > 0.01 * noise
        used = used[is_relevant]
        variances = variances[is_relevant]
        weights = weights[is_relevant]
    return np.bincount(used, weights, len(moments))


def _fit_shear(problem: Problem, transport: Transport, points: Points) -> Transport:
    """Regress the latent variables' conditional mode, which a Newton step from each point finds, on the features."""
    coordinates, gradients, features, widths = _invert(problem, transport, points)
    basis = transport.rescaling.basis
    free = len(problem.parameters)
    modes = (coordinates - gradients)[:, len(problem.scales) :]
    for mode, width in zip(modes, widths, strict=True):  # project out the directions that move the parameters
        parameter_rows = basis[:free] * width
        mode -= np.linalg.solve(parameter_rows @ parameter_rows.T, parameter_rows @ mode) @ parameter_rows
    weights = _robust_weights(modes)
    targets = weights * modes * widths
    features = weights * features

    _, _, candidates = np.linalg.svd(features @ _ridge_regression(features, targets), full_matrices=False)
    directions = np.zeros((SHEAR_RANK, targets.shape[1]))
    shear_weights = np.zeros_like(transport.shear_weights)
    for index, direction in enumerate(candidates[:SHEAR_RANK]):
        target = targets @ direction
        coefficients = _sparse_regression(features, target)
        if np.sum((target - features @ coefficients) ** 2) < _MAX_UNEXPLAINED * target @ target:
            directions[index] = direction
            shear_weights[:, index] = coefficients
        elif index and not directions[index - 1].any():  # two failures in a row: the rest are weaker still
            break
    shear_directions = directions @ basis.T
    shear_directions[:, :free] = 0
    return dataclasses.replace(transport, shear_weights=shear_weights, shear_directions=shear_directions)


def _matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _fit_linear_map(problem: Problem, transport: Transport, points: Points) -> tuple[Transport, np.ndarray]:
    """Add the diagonal and low-rank map under which draws and gradients have equal covariances, as for a normal.

    Return the transport, and the points' coordinates under it.
    """
    coordinates, gradients, _, _ = _invert(problem, transport, points)
    gradients *= _robust_weights(gradients)
    offset = coordinates.mean(axis=0)
    widths = np.sqrt((coordinates.std(axis=0) + 1e-6) / (gradients.std(axis=0) + 1e-6))
    coordinates = (coordinates - offset) / widths
    gradients = gradients * widths

    # The geometric mean of the draws' covariance and the inverse of the gradients'.
    shrinkage = _SHRINKAGE * np.eye(len(widths))
    draw_covariance = np.cov(coordinates.T) + shrinkage
    gradient_covariance = np.cov(gradients.T) + shrinkage
    root = _matrix_power(gradient_covariance, 0.5)
    inverse_root = _matrix_power(gradient_covariance, -0.5)
    variances, vectors = np.linalg.eigh(inverse_root @ _matrix_power(root @ draw_covariance @ root, 0.5) @ inverse_root)

    chosen = np.argsort(-np.abs(np.log(variances)))[:STRETCH_RANK]
    chosen = chosen[np.abs(np.log(variances[chosen])) > 2 * np.log(_MIN_STRETCH)]
    if len(coordinates) < 2 * len(widths):  # too few draws to tell any axis from noise
        chosen = chosen[:0]
    axes = np.zeros_like(transport.axes)
    axes[:, : len(chosen)] = vectors[:, chosen]
    stretch = np.zeros(STRETCH_RANK)
    stretch[: len(chosen)] = np.sqrt(variances[chosen]) - 1
    coordinates -= (coordinates @ axes * stretch / (1 + stretch)) @ axes.T
    return dataclasses.replace(transport, offset=offset, widths=widths, axes=axes, stretch=stretch), coordinates
