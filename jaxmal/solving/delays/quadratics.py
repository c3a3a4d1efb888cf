"""Quadratic polynomials on one cell of the history grid, each stored as its values at the start, middle and end."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Shaped

from jaxmal._types import Array, Number

#: Three values, as a sequence or down the first axis of an array; and three such rows.
Triple: TypeAlias = Sequence[Number] | Shaped[np.ndarray | jax.Array, "3 ..."]
Matrix: TypeAlias = Sequence[Triple] | Shaped[np.ndarray | jax.Array, "3 3 ..."]

NODES = (0.0, 0.5, 1.0)
#: The amounts that have passed by these fractions of a cell determine its quadratic.
CHECKPOINTS = (0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1.0)

# Row p holds the coefficients of x^p: of the Lagrange basis, and of its dual under the integral over the cell.
_BASIS = np.array([[1.0, 0, 0], [-3, 4, -1], [2, -4, 2]])
_DUAL = np.array([[9, -1.5, 3], [-36, 15, -24], [30, -15, 30]])


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def mean(values: Triple) -> Number:
    """Return the mean over the cell, by Simpson's rule."""
    return (values[0] + 4 * values[1] + values[2]) * (1 / 6)


def value(values: Triple, x: Number) -> Number:
    """Return the value at the fraction `x` of the cell."""
    start, middle, end = values
    return start + x * (4 * middle - 3 * start - end + x * (2 * (start + end) - 4 * middle))


def integral(values: Triple, x: Number) -> Number:
    """Return the integral from the start of the cell to the fraction `x` of it."""
    start, middle, end = values
    return x * (start + x * (2 * middle - 1.5 * start - 0.5 * end + x * (2 / 3) * (start + end - 2 * middle)))


def apply(matrix: Matrix, values: Triple) -> list[Number]:
    """Return the matrix-vector product, written out so that XLA fuses it."""
    return [row[0] * values[0] + row[1] * values[1] + row[2] * values[2] for row in matrix]


_FROM_AMOUNTS = np.linalg.inv(np.array([integral(list(np.eye(3)), x) for x in CHECKPOINTS], float)).tolist()


def from_amounts(amounts: Triple) -> list[Number]:
    """Return the quadratic whose integrals up to the checkpoints are `amounts`."""
    return apply(_FROM_AMOUNTS, amounts)


def transfer(source: tuple[Number, Number], target: tuple[Number, Number]) -> Array:
    """Return the matrix that maps the interval `source` of one cell onto the interval `target` of another.

    It is the least-squares projection, so it conserves the amount and its first two moments in time. The ends may be
    arrays, whose axes follow the two of the matrix.
    """
    points, weights = gauss(3)
    axes = (1,) * max(np.ndim(end) for end in (*source, *target))

    def along(interval: tuple[Number, Number], rows: np.ndarray) -> Array:
        x = interval[0] + (interval[1] - interval[0]) * points.reshape(3, 1, *axes)
        low, middle, high = rows.reshape(3, 3, *axes)
        return low + x * (middle + x * high)

    terms = weights.reshape(3, 1, 1, *axes) * along(target, _DUAL)[:, :, None] * along(source, _BASIS)[:, None]
    return (target[1] - target[0]) * terms.sum(0)
