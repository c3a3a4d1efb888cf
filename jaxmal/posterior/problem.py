"""`Problem`, the interface between a model and the inference, and the posterior density that follows from it.

The unknowns come in two vectors. The *position* holds the free parameters and any latent variables, such as the
*anomalies*, an AR(1) series. The *scales* are the hyperparameters of the noise, on which no solve depends. The
*potential* is minus the log posterior density.
"""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._types import Array, Number
from jaxmal.posterior.observation import Counts, Evidence
from jaxmal.posterior.priors import Space

SCALE_NAMES = ("noise", "anomaly_sd", "anomaly_ar")


class Prediction(NamedTuple):
    """What the model gives at a position. None of it depends on the noise scales."""

    log_expected: Float[jax.Array, " period"]
    evidence: Float[jax.Array, " survey"]  # on the logit or log scale
    anomalies: Float[jax.Array, " block"]  # AR(1) a priori; may be empty
    standard: Float[jax.Array, " standard"]  # the standardised parameters, then whatever is standard normal a priori
    log_jacobian: Number = 0.0  # of the map from the position to the last two


class Problem(eqx.Module):
    """A posterior over a position and the noise scales. A subclass supplies `predict`."""

    parameters: Space
    scales: Space
    counts: Counts
    evidence: Evidence
    active: Bool[np.ndarray, " block"]  # which anomalies are real; the rest pad the arrays to a shared shape

    @property
    def is_quicker_abreast(self) -> bool:
        """Whether many positions are solved faster by `vmap` than in a loop."""
        return False

    @abc.abstractmethod
    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        """Return the prediction, whether it is valid, and the quantities to report.

        The quantities are the parameters by name, `expected` cases by period, and `R0` where there is one. Those whose
        names start with `probe_` are kept only at the posterior's centre, with their Jacobians, for diagnostics.
        """

    @jax.jit
    def at(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        """Call `predict` under a jit of its own, so that all programs share one trace of the model."""
        return self.predict(position)

    def potential(self, position: jax.Array, scales: jax.Array) -> jax.Array:
        """Return minus the log posterior density, up to a constant. It is infinite where the solver failed."""
        prediction, is_valid, _ = self.at(position)
        potential = self.potential_of(prediction, scales)
        return jnp.where(is_valid & jnp.isfinite(potential), potential, jnp.inf)

    def potential_of(self, prediction: Prediction, scales: jax.Array) -> jax.Array:
        """Return the potential of a prediction that is already made."""
        counts = self.counts.log_likelihood(prediction.log_expected, self.scales.values(scales)).sum()
        return -counts - self.evidence.log_likelihood(prediction.evidence).sum() - self.log_prior(prediction, scales)

    def log_prior(self, prediction: Prediction, scales: jax.Array) -> jax.Array:
        """Return the log prior density of the position and the scales, up to a constant."""
        named = self.scales.values(scales)
        log_density = self.scales.log_density(scales) + self.standard_log_density(prediction.standard)
        if self.active.size:
            sums = autoregression_sums(self.active, prediction.anomalies, prediction.anomalies)
            log_density += jnp.log1p(-(named["anomaly_ar"] ** 2)) / 2 - self.active.sum() * jnp.log(named["anomaly_sd"])
            log_density -= autoregression_weights(named) @ sums / 2
        return log_density + prediction.log_jacobian

    def standard_log_density(self, standard: jax.Array) -> jax.Array:
        """Return the log prior density of `Prediction.standard`, up to a constant."""
        free = len(self.parameters)
        return self.parameters.log_density(standard[:free]) - jnp.sum(standard[free:] ** 2) / 2


def autoregression_weights(scales: Mapping[str, jax.Array]) -> Float[jax.Array, "3"]:
    """Return the weights of the three fixed matrices whose sum is the anomalies' AR(1) precision matrix."""
    if "anomaly_sd" not in scales:
        return jnp.zeros(3)
    ar = scales["anomaly_ar"]
    return jnp.stack([jnp.ones_like(ar), -ar, ar**2]) / scales["anomaly_sd"] ** 2


def autoregression_sums(
    active: Bool[Array, " block"], left: Float[Array, "block ..."], right: Float[Array, "block ..."]
) -> Float[jax.Array, "3 ..."]:
    """Return the bilinear form of `left` and `right` in each of the matrices of `autoregression_weights`."""
    mask = active.reshape(-1, *[1] * (left.ndim - 1))
    same = left * right
    adjacent = left[1:] * right[:-1] + left[:-1] * right[1:]
    inner = jnp.sum(mask[1:] * same[:-1], axis=0) - jnp.sum(same[:1], axis=0)
    return jnp.stack([jnp.sum(mask * same, axis=0), jnp.sum(mask[1:] * adjacent, axis=0), inner])
