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
import pandas as pd
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float
from scipy import special

from jaxmal._types import Array, Flag, Number
from jaxmal.posterior.priors import ParameterSpace

# Expected counts never fall below this, so that a case where the model has no infection has a finite density.
MIN_EXPECTED = 1e-6
MAX_EXPECTED = 1e15  # NumPy draws no Poisson count far above it
SHARE_KINDS = ("prevalence", "sporozoite", "mosquito_infection", "parity")
RATE_KINDS = ("biting_rate", "eir", "density", "blood_feeding")
EVIDENCE_KINDS = SHARE_KINDS + RATE_KINDS


class CountLikelihood(eqx.Module):
    """The negative binomial likelihood of case counts, given the log of their means. NaN marks a missing count."""

    cases: Float[np.ndarray, " period"]
    seen: Bool[np.ndarray, " period"]
    log_factorial: Float[np.ndarray, " period"]

    def __init__(self, cases: np.ndarray) -> None:
        self.seen = np.isfinite(cases)
        self.cases = np.where(self.seen, cases, 0.0)
        self.log_factorial = special.gammaln(self.cases + 1)

    def log_likelihood(self, log_mean: jax.Array, scales: Mapping[str, jax.Array]) -> jax.Array:
        """Return the log likelihood of each period, which is 0 for a missing count."""
        size = scales["noise"] ** -2
        logit = log_mean - jnp.log(size)
        log_coefficient = gammaln(self.cases + size) - gammaln(size) - self.log_factorial
        log_mass = log_coefficient + self.cases * logit - (self.cases + size) * jax.nn.softplus(logit)
        return jnp.where(self.seen, log_mass, 0.0)

    def score_and_information(
        self, log_mean: jax.Array, scales: Mapping[str, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return the log likelihood's derivative in each log mean, and the Fisher information."""
        mean = jnp.exp(log_mean)
        weight = self.seen * relative_information(mean, scales)
        return weight * (self.cases - mean), weight * mean


def relative_information(mean: Array, scales: Mapping[str, jax.Array]) -> jax.Array:
    """Return the Fisher information of a count, relative to that of a Poisson count with the same mean.

    Where each series has a noise of its own it is 1, so the sampler's rescaling does not follow those noises.
    """
    return 1 / (1 + mean * scales.get("noise", jnp.zeros(())) ** 2)


def draw_rates(
    rng: np.random.Generator, mean: Float[np.ndarray, "*draw period"], noise: Float[np.ndarray, "*draw"] | float
) -> Float[np.ndarray, "*draw period"]:
    """Draw the gamma-distributed Poisson means that make counts negative binomial about `mean`."""
    variance = np.asarray(noise)[..., None] ** 2
    return np.minimum(mean * rng.gamma(1 / variance, variance, mean.shape), MAX_EXPECTED)


def draw_counts(rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Draw negative binomial counts, with the shapes of `draw_rates`."""
    return rng.poisson(draw_rates(rng, mean, noise))


class SurveyLikelihood(eqx.Module):
    """The likelihood of surveys: binomial given the logit of a share, or log-normal given the log of a rate."""

    is_share: Bool[np.ndarray, " survey"]
    positive: Float[np.ndarray, " survey"]
    tested: Float[np.ndarray, " survey"]  # 0 for a rate
    log_value: Float[np.ndarray, " survey"]
    precision: Float[np.ndarray, " survey"]  # 0 for a share

    def __init__(self, table: pd.DataFrame | None = None) -> None:
        rows = pd.DataFrame(columns=["kind", "positive", "tested", "value", "cv"]) if table is None else table
        self.is_share = rows["kind"].isin(SHARE_KINDS).to_numpy(dtype=bool)
        self.positive = np.where(self.is_share, rows["positive"].to_numpy(dtype=float), 0.0)
        self.tested = np.where(self.is_share, rows["tested"].to_numpy(dtype=float), 0.0)
        variance = np.log1p(np.where(self.is_share, 1.0, rows["cv"].to_numpy(dtype=float)) ** 2)
        self.log_value = np.log(np.where(self.is_share, 1.0, rows["value"].to_numpy(dtype=float))) + variance / 2
        self.precision = np.where(self.is_share, 0.0, 1 / variance)

    def log_likelihood(self, linked: jax.Array) -> jax.Array:
        """Return the log likelihood of each survey, up to a constant."""
        binomial = self.positive * linked - self.tested * jax.nn.softplus(linked)
        return binomial - self.precision * (linked - self.log_value) ** 2 / 2

    def score_and_information(self, linked: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log likelihood's derivative in each linked value, and the Fisher information."""
        share = jax.nn.sigmoid(linked)
        score = self.positive - self.tested * share + self.precision * (self.log_value - linked)
        return score, self.tested * share * (1 - share) + self.precision


def link(expected: jax.Array, is_share: Flag) -> jax.Array:
    """Apply the link function, logit for shares and log for rates, kept finite where a model has no infection."""
    share = jnp.clip(jnp.where(is_share, expected, 0.0), 0.0, 1 - 1e-12)
    return jnp.log(jnp.maximum(expected, 0.0) + 1e-12) - jnp.log1p(-share)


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

    parameters: ParameterSpace
    scales: ParameterSpace
    counts: CountLikelihood
    evidence: SurveyLikelihood
    active: Bool[np.ndarray, " block"]  # which anomalies are real; the rest pad the arrays to a shared shape

    @property
    def prefers_vmap(self) -> bool:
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
