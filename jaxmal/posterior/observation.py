"""The observation models: negative binomial case counts, binomial surveys and log-normal rates."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float
from scipy import special

from jaxmal._types import Array, Flag

# Expected counts never fall below this, so that a case where the model has no infection has a finite density.
FEWEST_EXPECTED = 1e-6
MOST_EXPECTED = 1e15  # NumPy draws no Poisson count far above it
SHARE_KINDS = ("prevalence", "sporozoite", "mosquito_infection", "parity")
RATE_KINDS = ("biting_rate", "eir", "density", "blood_feeding")
EVIDENCE_KINDS = SHARE_KINDS + RATE_KINDS


class Counts(eqx.Module):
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
    """Return the Fisher information of a count, relative to that of a Poisson count with the same mean."""
    return 1 / (1 + mean * scales["noise"] ** 2)


def draw_rates(
    rng: np.random.Generator, mean: Float[np.ndarray, "*draw period"], noise: Float[np.ndarray, "*draw"] | float
) -> Float[np.ndarray, "*draw period"]:
    """Draw the gamma-distributed Poisson means that make counts negative binomial about `mean`."""
    variance = np.asarray(noise)[..., None] ** 2
    return np.minimum(mean * rng.gamma(1 / variance, variance, mean.shape), MOST_EXPECTED)


def draw_counts(rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Draw negative binomial counts, with the shapes of `draw_rates`."""
    return rng.poisson(draw_rates(rng, mean, noise))


class Evidence(eqx.Module):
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


def linked(expected: jax.Array, is_share: Flag) -> jax.Array:
    """Apply the link function, logit for shares and log for rates, kept finite where a model has no infection."""
    share = jnp.clip(jnp.where(is_share, expected, 0.0), 0.0, 1 - 1e-12)
    return jnp.log(jnp.maximum(expected, 0.0) + 1e-12) - jnp.log1p(-share)
