"""What calibration and sampling need of a model, and the posterior density that follows from it."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.posterior.observation import Counts, Evidence
from jaxmal.posterior.priors import Space

SCALE_NAMES = ("noise", "anomaly_sd", "anomaly_ar")


class Prediction(NamedTuple):
    """What a position implies. None of it depends on the noise scales."""

    log_expected: jax.Array  # by period
    evidence: jax.Array  # by row, on the logit or log scale
    anomalies: jax.Array  # autoregressive a priori; may be empty
    standard: jax.Array  # the parameters' standard vector, then whatever is standard normal a priori
    log_jacobian: Number = 0.0  # of the map from the position to the last two


class Problem(eqx.Module):
    """A posterior over a position and, apart from it, the noise scales."""

    parameters: Space
    scales: Space
    counts: Counts
    evidence: Evidence
    active: np.ndarray  # which anomalies are real; the rest pad the arrays to a shared shape

    @property
    def is_quicker_abreast(self) -> bool:
        """Whether many positions are best solved together."""
        return False

    @abc.abstractmethod
    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        """The prediction, whether it is valid, and quantities to report.

        The quantities are the parameters by name, `expected` cases by period, and `R0` where there is one.
        Those whose names start with `probe_` are kept for the centre alone, with their slopes, to judge the fit by.
        """

    @jax.jit
    def at(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        """`predict` under a jit of its own, so that the model is traced once for all the programs that hold it."""
        return self.predict(position)

    def potential(self, position: jax.Array, scales: jax.Array) -> jax.Array:
        """Minus the log posterior density, up to a constant. Infinite where the solver failed."""
        prediction, is_valid, _ = self.at(position)
        potential = self.potential_of(prediction, scales)
        return jnp.where(is_valid & jnp.isfinite(potential), potential, jnp.inf)

    def potential_of(self, prediction: Prediction, scales: jax.Array) -> jax.Array:
        counts = self.counts.log_likelihood(prediction.log_expected, self.scales.values(scales)).sum()
        return -counts - self.evidence.log_likelihood(prediction.evidence).sum() - self.log_prior(prediction, scales)

    def log_prior(self, prediction: Prediction, scales: jax.Array) -> jax.Array:
        named = self.scales.values(scales)
        log_density = self.scales.log_density(scales) + self.standard_log_density(prediction.standard)
        if self.active.size:
            sums = autoregression_sums(self.active, prediction.anomalies, prediction.anomalies)
            log_density += jnp.log1p(-(named["anomaly_ar"] ** 2)) / 2 - self.active.sum() * jnp.log(named["anomaly_sd"])
            log_density -= autoregression_weights(named) @ sums / 2
        return log_density + prediction.log_jacobian

    def standard_log_density(self, standard: jax.Array) -> jax.Array:
        split = len(self.parameters)
        return self.parameters.log_density(standard[:split]) - jnp.sum(standard[split:] ** 2) / 2


def autoregression_weights(scales: Mapping[str, jax.Array]) -> jax.Array:
    if "anomaly_sd" not in scales:
        return jnp.zeros(3)
    ar = scales["anomaly_ar"]
    return jnp.stack([jnp.ones_like(ar), -ar, ar**2]) / scales["anomaly_sd"] ** 2


def autoregression_sums(active: Array, left: Array, right: Array) -> jax.Array:
    """Three sums down the first axis whose `autoregression_weights` give left' K right, K the anomalies' precision."""
    mask = active.reshape(-1, *[1] * (left.ndim - 1))
    same = left * right
    adjacent = left[1:] * right[:-1] + left[:-1] * right[1:]
    inner = jnp.sum(mask[1:] * same[:-1], axis=0) - jnp.sum(same[:1], axis=0)
    return jnp.stack([jnp.sum(mask * same, axis=0), jnp.sum(mask[1:] * adjacent, axis=0), inner])
