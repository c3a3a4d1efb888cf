"""From standard normal coordinates to the noise scales, whose posterior is skewed and bent.

Noise in the counts and noise in transmission can stand in for each other. So each has a long tail towards zero, along
which the other hardly changes. A triangular map follows that, one scale given those before it.
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._types import Array
from jaxmal.posterior.forward import Linearisation
from jaxmal.posterior.geometry.rescaling import Rescaling
from jaxmal.posterior.problem import Problem

_SOFTNESS = 1.5  # of the bend between two straight tails, in standard deviations
MOST_SKEW = 0.85  # below 1, which keeps the map one to one
_NODES = (6, 4, 3)  # of Gauss-Hermite quadrature, by scale
_RIDGE = 0.01  # towards a straight map, where the nodes do not tell


def _bend(normal: Array) -> jax.Array:
    return jnp.sqrt(_SOFTNESS**2 + normal**2) - _SOFTNESS


def skewed(normal: Array, skew: Array) -> tuple[jax.Array, jax.Array]:
    """With one tail lengthened and the other shortened by the share `skew`; and the log of that map's slope."""
    bend = _bend(normal)
    return bend * skew + normal, jnp.log1p(skew * normal / (bend + _SOFTNESS))


def unskewed(value: Array, skew: Array) -> jax.Array:
    lifted = value + skew * _SOFTNESS
    return (lifted - skew * jnp.sqrt(lifted**2 + (1 - skew**2) * _SOFTNESS**2)) / (1 - skew**2)


def skew_of(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column, the centre, spread and skew that give its median and its 90% interval."""
    (low, median, high), edge = np.quantile(draws, [0.05, 0.5, 0.95], axis=0), 1.645
    spread = (high - low) / (2 * edge) + 0.01
    skew = ((high + low) / 2 - median) / (spread * (np.hypot(_SOFTNESS, edge) - _SOFTNESS))
    return median, spread, np.clip(skew, -MOST_SKEW, MOST_SKEW)


class ScaleMap(eqx.Module):
    centre: Array
    slopes: Array  # on the earlier coordinates; on the diagonal, the log of each scale's own width
    bends: Array  # likewise; on the diagonal, each scale's own skew
    widenings: Array  # of each scale's width with the earlier coordinates

    @classmethod
    def straight(cls, centre: np.ndarray, spread: np.ndarray) -> "ScaleMap":
        """To a normal distribution, of which `spread` is a root of the covariance."""
        slopes = np.linalg.cholesky(spread @ spread.T)
        np.fill_diagonal(slopes, np.log(np.diag(slopes)))
        return cls(np.asarray(centre), slopes, np.zeros_like(slopes), np.zeros_like(slopes))

    def _given_earlier(self, normal: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each scale's place, log width and skew."""
        skew = MOST_SKEW * jnp.tanh(jnp.diag(self.bends))
        place = self.centre + jnp.tril(self.slopes, -1) @ normal + jnp.tril(self.bends, -1) @ _bend(normal)
        return place, jnp.diag(self.slopes) + jnp.tril(self.widenings, -1) @ jnp.tanh(normal / 2), skew

    def __call__(self, normal: Array) -> tuple[jax.Array, jax.Array]:
        """The scales, and the log Jacobian determinant."""
        place, log_width, skew = self._given_earlier(normal)
        own, log_slopes = skewed(normal, skew)
        return place + jnp.exp(log_width) * own, jnp.sum(log_width + log_slopes)

    def inverse(self, scales: Array) -> jax.Array:
        normal = jnp.zeros_like(scales)
        for _ in range(len(scales)):  # each pass settles one more
            place, log_width, skew = self._given_earlier(normal)
            normal = unskewed((scales - place) * jnp.exp(-log_width), skew)
        return normal


@functools.cache
def _quadrature(size: int) -> tuple[np.ndarray, np.ndarray]:
    rules = [np.transpose(np.polynomial.hermite_e.hermegauss(count)) for count in _NODES[:size]]
    nodes, weights = np.moveaxis(np.array(list(itertools.product(*rules))), -1, 0)
    return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()


def _unpacked(flat: Array, size: int) -> ScaleMap:
    return ScaleMap(flat[:size], *flat[size:].reshape(3, size, size))


@jit
@jax.value_and_grad
def _mismatch(flat: jax.Array, problem: Problem, linear: Linearisation, rescaling: Rescaling) -> jax.Array:
    """The divergence of the mapped normal from the scales' linearised posterior, up to a constant."""
    scale_map, (nodes, weights) = _unpacked(flat, len(problem.scales)), _quadrature(len(problem.scales))
    scales, log_jacobians = jax.vmap(scale_map)(nodes)
    potentials = jax.vmap(lambda row: rescaling.marginal_potential(problem, linear, row))(scales)
    return weights @ (potentials - log_jacobians) + _RIDGE * jnp.sum(scale_map.bends**2 + scale_map.widenings**2)


def _packed(scale_map: ScaleMap) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(scale_map)])


def fitted_scale_map(problem: Problem, linear: Linearisation, rescaling: Rescaling, first: ScaleMap) -> ScaleMap:
    """The map, within reach of the `first`, that best follows the scales' linearised posterior."""
    import scipy.optimize  # an update seldom needs it

    if not len(problem.scales):
        return first
    given, flat = jax.device_put((problem, linear, rescaling)), _packed(first)
    found = scipy.optimize.minimize(
        lambda flat: jax.device_get(_mismatch(flat, *given)),
        flat,
        jac=True,
        method="L-BFGS-B",
        bounds=np.add.outer(flat, [-2.0, 2.0]),
        options={"maxfun": 40, "gtol": 0.02, "ftol": 0},
    )
    return _unpacked(found.x, len(problem.scales)) if np.isfinite(found.fun) else first
