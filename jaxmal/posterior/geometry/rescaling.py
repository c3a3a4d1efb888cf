"""A change of variables under which the posterior is close to a standard normal, whatever the noise scales.

About a position, the data's precision and the prior's are diagonalised together. In that basis each coordinate's
mean and precision given the scales is cheap, and standardising by them removes the funnel between scales and
latents. Any such map leaves the posterior exact: a poor one only slows the sampler.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxmal._compiling import jit
from jaxmal._types import Array
from jaxmal.posterior.forward import Linearisation
from jaxmal.posterior.observation import damping
from jaxmal.posterior.problem import Problem, autoregression_sums, autoregression_weights

_LEVELS = 24


class Rescaling(eqx.Module):
    """Maps standard coordinates to a position, given the noise scales.

    The scales enter the linearised density through a few `_weights` alone, so its slope and precision along each basis
    vector are tabulated by weight, and cost a time that is linear in the series.
    """

    centre: np.ndarray
    basis: np.ndarray
    levels: np.ndarray  # of expected counts, between which the counts' part is interpolated
    scores: np.ndarray  # by weight and basis vector
    precisions: np.ndarray

    @classmethod
    def fixed(cls, centre: np.ndarray, basis: np.ndarray) -> "Rescaling":
        """The same whatever the scales."""
        scores, precisions = np.zeros((2, _LEVELS + 4, len(centre)))
        precisions[-1] = 1
        return cls(centre, basis, np.zeros(_LEVELS), scores, precisions)

    def conditional(self, problem: Problem, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log density's slope and precision along each basis vector, at the centre."""
        weights = _weights(problem, self.levels, scales)
        return weights @ self.scores, weights @ self.precisions

    def __call__(self, problem: Problem, scales: jax.Array, coordinates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The position, and the log Jacobian determinant up to a constant."""
        score, precision = self.conditional(problem, scales)
        position = self.centre + self.basis @ (score / precision + coordinates * jax.lax.rsqrt(precision))
        return position, -jnp.sum(jnp.log(precision)) / 2

    def held(self, problem: Problem, scales: np.ndarray) -> "Rescaling":
        """At these `scales` its origin is the centre itself, and not a Newton step from it."""
        scores = np.array(self.scores)
        scores[-1] -= self.conditional(problem, jnp.asarray(scales))[0]
        return dataclasses.replace(self, scores=scores)

    def marginal_potential(self, problem: Problem, linear: Linearisation, scales: jax.Array) -> jax.Array:
        """Minus the log posterior of the scales alone, with the position integrated out of the linearised model."""
        position, log_jacobian = self(problem, scales, jnp.zeros_like(self.centre))
        moved = jax.tree.map(lambda at, rows: at + rows @ (position - self.centre), linear.prediction, linear.jacobian)
        return problem.potential_of(moved, scales) - log_jacobian


def _weights(problem: Problem, levels: Array, scales: jax.Array) -> jax.Array:
    """How noise damps a count at each of the `levels`, then the anomalies' three, then 1 for all else."""
    named = problem.scales.values(scales)
    return jnp.concatenate([damping(levels, named), autoregression_weights(named), jnp.ones(1)])


@jit
def _precisions(problem: Problem, linear: Linearisation, scales: jax.Array) -> tuple[jax.Array, ...]:
    """In the position: the data's Fisher information, and the prior precision of the anomalies and of the rest."""
    named, slopes = problem.scales.values(scales), linear.jacobian
    counts = problem.counts.score_and_information(linear.prediction.log_expected, named)[1]
    evidence = problem.evidence.score_and_information(linear.prediction.evidence)[1]
    data = (slopes.log_expected.T * counts) @ slopes.log_expected + (slopes.evidence.T * evidence) @ slopes.evidence
    anomalies = jnp.zeros_like(data)
    if problem.active.size:
        ar, rows = named["anomaly_ar"], slopes.anomalies
        shocks = jnp.vstack([jnp.sqrt(1 - ar**2) * rows[:1], (rows[1:] - ar * rows[:-1]) * problem.active[1:, None]])
        anomalies = shocks.T @ shocks / named["anomaly_sd"] ** 2
    return data, anomalies, slopes.standard.T @ slopes.standard


@jit
def _in_basis(problem: Problem, linear: Linearisation, basis: jax.Array, scales: jax.Array) -> Rescaling:
    at, slopes = linear.prediction, jax.tree.map(lambda rows: rows @ basis, linear.jacobian)
    score, information = problem.evidence.score_and_information(at.evidence)
    named, seen = problem.scales.values(scales), problem.counts.seen
    lowest, highest = (pick(jnp.where(seen, at.log_expected, at.log_expected[0])) for pick in (jnp.min, jnp.max))
    logs = jnp.linspace(lowest, highest + 1e-3, _LEVELS)
    shares = jnp.maximum(1 - jnp.abs(at.log_expected - logs[:, None]) / (logs[1] - logs[0]), 0.0)
    shares /= damping(jnp.exp(logs), named)[:, None]  # so that the interpolation is exact at `scales`
    count_score, count_information = problem.counts.score_and_information(at.log_expected, named)
    of_standard = jax.grad(problem.standard_log_density)(at.standard) @ slopes.standard
    scores = [
        (shares * count_score) @ slopes.log_expected,
        -autoregression_sums(problem.active, slopes.anomalies, at.anomalies[:, None]),
        score @ slopes.evidence + of_standard + slopes.log_jacobian,
    ]
    precisions = [
        (shares * count_information) @ slopes.log_expected**2,
        autoregression_sums(problem.active, slopes.anomalies, slopes.anomalies),
        information @ slopes.evidence**2 + jnp.sum(slopes.standard**2, axis=0),
    ]
    tables = jnp.exp(logs), jnp.vstack(scores), jnp.vstack(precisions)
    return Rescaling(linear.position, basis, *tables)  # type: ignore[arg-type]


def _precision_parts(problem: Problem, linear: Linearisation, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """The data's, the anomalies', and the whole."""
    data, anomalies, other = map(np.asarray, _precisions(problem, linear, scales))
    total = data + anomalies + other
    total[np.diag_indices_from(total)] *= 1 + 1e-12  # rounding must not cost the matrix its definiteness
    return data, anomalies, total


def covariance_root(problem: Problem, linear: Linearisation, scales: np.ndarray) -> np.ndarray:
    """A basis that suits these `scales` alone, and so needs no eigenvectors."""
    return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(_precision_parts(problem, linear, scales)[2]))[0]


def rescaling_at(problem: Problem, linear: Linearisation, scales: np.ndarray) -> Rescaling:
    """At `scales` the basis is orthonormal in the linearised posterior's precision.

    No basis diagonalises all three of its parts. One from the difference of two comes close, for few cases as for
    many.
    """
    data, anomalies, total = _precision_parts(problem, linear, scales)
    return _in_basis(problem, linear, scipy.linalg.eigh(data - anomalies, total)[1], scales)
