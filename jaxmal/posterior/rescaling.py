"""Standardising a position by its Laplace approximation given the noise scales, which removes the funnel between them.

The data's precision and the prior's are diagonalised together. In that basis the mean and precision of each coordinate
are cheap to compute for any scales. The posterior stays exact: a poor approximation only slows the sampler.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal._types import Array
from jaxmal.posterior.forward import Linearisation
from jaxmal.posterior.problem import Problem, autoregression_sums, autoregression_weights, relative_information

_LEVELS = 24


class Rescaling(eqx.Module):
    """A map from standard normal coordinates to a position, given the noise scales.

    The scales enter the linearised log density only through a few `_weights`. Its score and precision along each basis
    vector are tabulated by weight, so they cost a time that is linear in the length of the series.
    """

    centre: Float[np.ndarray, " position"]
    basis: Float[np.ndarray, "position coordinate"]
    levels: Float[np.ndarray, " level"]  # of expected counts, between which the counts' weights are interpolated
    scores: Float[np.ndarray, "weight coordinate"]
    precisions: Float[np.ndarray, "weight coordinate"]

    @classmethod
    def identity(cls, size: int) -> "Rescaling":
        precisions = np.zeros((_LEVELS + 4, size))  # a row for each of the `_weights`, the last of which is 1
        precisions[-1] = 1
        return cls(np.zeros(size), np.eye(size), np.ones(_LEVELS), np.zeros_like(precisions), precisions)

    def conditional(self, problem: Problem, scales: Array) -> tuple[jax.Array, jax.Array]:
        """Return the log density's gradient and precision along each basis vector, at the centre."""
        weights = _weights(problem, self.levels, scales)
        return weights @ self.scores, weights @ self.precisions

    def __call__(self, problem: Problem, scales: jax.Array, coordinates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the position, and the log Jacobian determinant up to a constant."""
        score, precision = self.conditional(problem, scales)
        position = self.centre + self.basis @ (score / precision + coordinates * jax.lax.rsqrt(precision))
        return position, -jnp.sum(jnp.log(precision)) / 2

    def without_newton_step(self, problem: Problem, scales: np.ndarray) -> "Rescaling":
        """Return a copy that, at these `scales`, maps the origin to the centre and not to a Newton step from it."""
        scores = np.array(self.scores)
        scores[-1] -= self.conditional(problem, scales)[0]
        return dataclasses.replace(self, scores=scores)

    def marginal_potential(self, problem: Problem, linear: Linearisation, scales: jax.Array) -> jax.Array:
        """Return minus the log posterior of the scales, with the position integrated out of the linearised model."""
        position, log_jacobian = self(problem, scales, jnp.zeros_like(self.centre))
        offset = position - self.centre
        prediction = jax.tree.map(lambda value, rows: value + rows @ offset, linear.prediction, linear.jacobian)
        return problem.potential_of(prediction, scales) - log_jacobian


def rescaling_at(problem: Problem, linear: Linearisation, scales: np.ndarray) -> Rescaling:
    """Return the rescaling whose basis is orthonormal in the linearised posterior's precision at `scales`.

    No basis diagonalises all three parts of that precision. The eigenvectors of the difference between two come close,
    for few cases as for many.
    """
    data, anomalies, total = _precision_matrices(problem, linear, scales)
    _, basis = scipy.linalg.eigh(data - anomalies, total)
    return _tabulate(problem, linear, basis, scales)


def covariance_root(
    problem: Problem, linear: Linearisation, scales: np.ndarray
) -> Float[np.ndarray, "position position"]:
    """Return a square root of the position's covariance at these `scales` alone, which needs no eigenvectors."""
    _, _, total = _precision_matrices(problem, linear, scales)
    return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(total))[0]


def _weights(problem: Problem, levels: Array, scales: Array) -> Float[jax.Array, " weight"]:
    """Return a count's relative information at each of the `levels`, the autoregression's three weights, and 1."""
    named = problem.scales.values(scales)
    return jnp.concatenate([relative_information(levels, named), autoregression_weights(named), jnp.ones(1)])


def _precision_matrices(problem: Problem, linear: Linearisation, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the position's precision from the data, from the anomalies' prior, and in total."""
    data, anomalies, other = map(np.asarray, _precision_terms(problem, linear, scales))
    total = data + anomalies + other
    total[np.diag_indices_from(total)] *= 1 + 1e-12  # so that rounding leaves it positive definite
    return data, anomalies, total


@jit
def _precision_terms(problem: Problem, linear: Linearisation, scales: jax.Array) -> tuple[jax.Array, ...]:
    """Return the data's Fisher information, and the prior precision of the anomalies and of everything else."""
    named = problem.scales.values(scales)
    jacobian = linear.jacobian
    _, count_information = problem.counts.score_and_information(linear.prediction.log_expected, named)
    _, evidence_information = problem.evidence.score_and_information(linear.prediction.evidence)
    data = (jacobian.log_expected.T * count_information) @ jacobian.log_expected
    data += (jacobian.evidence.T * evidence_information) @ jacobian.evidence
    anomalies = jnp.zeros_like(data)
    if problem.active.size:
        ar = named["anomaly_ar"]
        first = jnp.sqrt(1 - ar**2) * jacobian.anomalies[:1]
        later = (jacobian.anomalies[1:] - ar * jacobian.anomalies[:-1]) * problem.active[1:, None]
        innovations = jnp.vstack([first, later])
        anomalies = innovations.T @ innovations / named["anomaly_sd"] ** 2
    return data, anomalies, jacobian.standard.T @ jacobian.standard


@jit
def _tabulate(problem: Problem, linear: Linearisation, basis: jax.Array, scales: jax.Array) -> Rescaling:
    """Tabulate the scores and precisions along `basis`, in the order of `_weights`."""
    prediction = linear.prediction
    jacobian = jax.tree.map(lambda rows: rows @ basis, linear.jacobian)
    named = problem.scales.values(scales)

    observed = jnp.where(problem.counts.seen, prediction.log_expected, prediction.log_expected[0])
    log_levels = jnp.linspace(observed.min(), observed.max() + 1e-3, _LEVELS)
    levels = jnp.exp(log_levels)
    distances = jnp.abs(prediction.log_expected - log_levels[:, None]) / (log_levels[1] - log_levels[0])
    # Linear interpolation, divided by the weights so that it is exact at `scales`.
    shares = jnp.maximum(1 - distances, 0.0) / relative_information(levels, named)[:, None]

    count_score, count_information = problem.counts.score_and_information(prediction.log_expected, named)
    evidence_score, evidence_information = problem.evidence.score_and_information(prediction.evidence)
    prior_score = jax.grad(problem.standard_log_density)(prediction.standard)
    scores = [
        (shares * count_score) @ jacobian.log_expected,
        -autoregression_sums(problem.active, jacobian.anomalies, prediction.anomalies[:, None]),
        evidence_score @ jacobian.evidence + prior_score @ jacobian.standard + jacobian.log_jacobian,
    ]
    precisions = [
        (shares * count_information) @ jacobian.log_expected**2,
        autoregression_sums(problem.active, jacobian.anomalies, jacobian.anomalies),
        evidence_information @ jacobian.evidence**2 + jnp.sum(jacobian.standard**2, axis=0),
    ]
    tables = levels, jnp.vstack(scores), jnp.vstack(precisions)
    return Rescaling(linear.position, basis, *tables)  # type: ignore[arg-type]
