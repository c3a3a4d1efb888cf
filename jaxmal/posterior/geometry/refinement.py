"""A better transport, learned from draws that mixed too slowly and from the gradients at them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal.posterior.forward import linearise
from jaxmal.posterior.geometry.scale_map import skew_of
from jaxmal.posterior.geometry.transport import SHEAR_RANK, STRETCH_RANK, Transport
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.sampling import slopes_under

_MOST_POINTS = 1500
_RIDGE = 0.01  # against features that the draws barely vary
_SPARSE_ROUNDS = 8
_DRAWS_ALIKE = 4  # so many neighbours count as one
_MOST_UNEXPLAINED = 0.8
_LEAST_UNEXPLAINED = 1e-4  # a few distinct draws can be fitted exactly, and the system is then singular
_LEAST_STRETCH = 1.25  # less is left alone, as noise
_SHRINKAGE = 0.05  # of covariances, towards the identity


class Points(NamedTuple):
    """Draws by row, with the potential's gradient in each part."""

    position: np.ndarray
    scales: np.ndarray
    position_slope: np.ndarray
    scale_slope: np.ndarray


def points_of(problem: Problem, positions: np.ndarray, scales: np.ndarray) -> Points:
    """From draws by chain, thinned to bound the work."""
    size, split = positions.shape[-1], [scales.shape[-1]]
    places = np.concatenate(np.concatenate([scales, positions], axis=-1))
    places = places[:: math.ceil(len(places) / _MOST_POINTS)]
    evaluate = slopes_under(problem, Transport.affine(problem, np.zeros(size), np.eye(size), np.zeros(split)))
    return Points(*np.hsplit(places, split)[::-1], *np.hsplit(evaluate(places)[1], split)[::-1])


@jit
def _pulled_back(problem: Problem, transport: Transport, inverse: jax.Array, point: Any) -> tuple[jax.Array, ...]:
    """For one row of `Points`: its coordinates before any stretch, the gradient in them, its features and widths."""
    rescaling, position = transport.rescaling, transport.before_skews(point.position)
    place = (problem, position, point.scales)
    score, precision = rescaling.conditional(problem, point.scales)
    along = inverse @ (position - transport.shear(*place) - rescaling.centre) - score / precision
    coordinates = jnp.concatenate([transport.scale_map.inverse(point.scales), along * jnp.sqrt(precision)])
    pull = jax.vjp(lambda moved: transport(problem, moved), coordinates)[1]
    slope = pull((point.position_slope, point.scale_slope, -1.0))[0]
    return coordinates, slope, transport.features_at(*place), jax.lax.rsqrt(precision)


def _pull_back(problem: Problem, transport: Transport, points: Points) -> list[np.ndarray]:
    given = jax.device_put((problem, transport, np.linalg.inv(transport.rescaling.basis)))
    rows = [_pulled_back(*given, Points(*point)) for point in zip(*points, strict=True)]
    return [np.array(column) for column in zip(*rows, strict=True)]


def coordinates_of(problem: Problem, transport: Transport, positions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Of rows, under a `transport` that has no stretch."""
    unstretched = _pull_back(problem, transport, Points(positions, scales, 0 * positions, 0 * scales))[0]
    return (unstretched - transport.offset) / transport.widths


def _recentred(problem: Problem, points: Points) -> Transport:
    free = len(problem.parameters)
    centre, spread, skews = skew_of(np.hstack([points.position[:, :free], points.scales]))
    linear = linearise(problem, np.median(points.position, axis=0))
    plain = Transport.about(problem, linear, centre[free:], np.diag(spread[free:]))
    return dataclasses.replace(plain, leading_centre=centre, leading_spread=spread, skews=skews[:free])


def _against_outliers(rows: np.ndarray) -> np.ndarray:
    """A column of weights that shortens each row to twice the median length at most."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return 1 / np.maximum(lengths / (2 * np.median(lengths)), 1)


def _regression(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    penalty = _RIDGE * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(features.T @ features + penalty, features.T @ targets)


def _sparse_regression(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Few features matter to any one direction. Each gets a prior variance of its own (MacKay 1992), or is dropped."""
    gram, pull = features.T @ features, features.T @ target
    noise = target @ target / len(target)
    least_noise = _LEAST_UNEXPLAINED * noise
    used, variances = np.arange(len(pull)), np.full(len(pull), noise / 10)
    for _ in range(_SPARSE_ROUNDS):
        covariance = np.linalg.inv(gram[np.ix_(used, used)] / noise + np.diag(1 / variances))
        weights = covariance @ pull[used] / noise
        determined = np.maximum(1 - np.diag(covariance) / variances, 1e-12)
        noise = max(_DRAWS_ALIKE * np.mean((target - features[:, used] @ weights) ** 2), least_noise)
        variances = weights**2 / determined
        stays = variances * np.diag(gram)[used] > 0.01 * noise
        used, variances, weights = used[stays], variances[stays], weights[stays]
    return np.bincount(used, weights, len(pull))


def _sheared(problem: Problem, transport: Transport, points: Points) -> Transport:
    """Regress the latents' best values, given the parameters, on the features. A Newton step finds each."""
    coordinates, slopes, features, widths = _pull_back(problem, transport, points)
    basis, free = transport.rescaling.basis, len(problem.parameters)
    misses = (coordinates - slopes)[:, len(problem.scales) :]
    for miss, width in zip(misses, widths, strict=True):
        moving = basis[:free] * width
        miss -= np.linalg.solve(moving @ moving.T, moving @ miss) @ moving
    weights = _against_outliers(misses)
    misses, features = weights * misses * widths, weights * features
    directions = np.linalg.svd(features @ _regression(features, misses), full_matrices=False)[2][:SHEAR_RANK]
    chosen, coefficients = np.zeros((SHEAR_RANK, misses.shape[1])), np.zeros_like(transport.shear_weights)
    for at, direction in enumerate(directions):
        along = misses @ direction
        found = _sparse_regression(features, along)
        if np.sum((along - features @ found) ** 2) < _MOST_UNEXPLAINED * along @ along:
            chosen[at], coefficients[:, at] = direction, found
        elif at and not chosen[at - 1].any():  # two in a row: those that follow are weaker still
            break
    in_position = chosen @ basis.T
    in_position[:, :free] = 0
    return dataclasses.replace(transport, shear_weights=coefficients, shear_directions=in_position)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _stretched(problem: Problem, transport: Transport, points: Points) -> tuple[Transport, np.ndarray]:
    """The linear map that gives draws and gradients the same covariance, and the points' coordinates under it."""
    coordinates, slopes = _pull_back(problem, transport, points)[:2]
    slopes *= _against_outliers(slopes)
    offset = coordinates.mean(axis=0)
    widths = np.sqrt((coordinates.std(axis=0) + 1e-6) / (slopes.std(axis=0) + 1e-6))
    coordinates, slopes = (coordinates - offset) / widths, slopes * widths
    spread, steepness = (np.cov(rows.T) + _SHRINKAGE * np.eye(len(widths)) for rows in (coordinates, slopes))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    variances, vectors = np.linalg.eigh(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root)
    order = np.argsort(-np.abs(np.log(variances)))[:STRETCH_RANK]
    order = order[np.abs(np.log(variances[order])) > 2 * np.log(_LEAST_STRETCH)]
    if len(coordinates) < 2 * len(widths):  # too few draws to tell any axis from noise
        order = order[:0]
    axes, stretch = np.zeros_like(transport.axes), np.zeros(STRETCH_RANK)
    axes[:, : len(order)], stretch[: len(order)] = vectors[:, order], np.sqrt(variances[order]) - 1
    coordinates -= (coordinates @ axes * stretch / (1 + stretch)) @ axes.T
    return dataclasses.replace(transport, offset=offset, widths=widths, axes=axes, stretch=stretch), coordinates


def refined(problem: Problem, lessons: Sequence[Points], count: int) -> tuple[Transport, np.ndarray]:
    """The transport that suits all the points, and the coordinates under it of `count` from the last lesson."""
    points = Points(*map(np.concatenate, zip(*lessons, strict=True)))
    transport, coordinates = _stretched(problem, _sheared(problem, _recentred(problem, points), points), points)
    return transport, np.array([part[-1] for part in np.array_split(coordinates[-len(lessons[-1].scales) :], count)])
