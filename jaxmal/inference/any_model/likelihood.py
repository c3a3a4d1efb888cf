"""The likelihood of several series: negative binomial for counts, and beta-binomial for shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxmal._types import Array
from jaxmal.posterior.problem import CountLikelihood, draw_counts

_MAX_SHARE = 1 - 1e-6
_MAX_CONCENTRATION = 1e9  # as good as binomial, and differences of log gamma functions still have their digits


class JointLikelihood(CountLikelihood):
    """Counts, and people who are positive among those `tested`, given the log of their means.

    Each series has a noise. That of a share is, to first order, the sd of its log odds from one sample to the next,
    which for a rare event is the same thing as that of a count.
    """

    noises: tuple[str, ...] = eqx.field(static=True)
    series: Int[np.ndarray, " row"]
    is_share: Bool[np.ndarray, " row"]
    tested: Float[np.ndarray, " row"]  # 1 for a count
    log_choose: Float[np.ndarray, " row"]

    def __init__(self, cases: np.ndarray, tested: np.ndarray, series: np.ndarray, noises: Sequence[str]) -> None:
        super().__init__(cases)
        self.noises = tuple(noises)
        self.series = series
        self.is_share = np.isfinite(tested)
        self.tested = np.where(self.is_share, tested, 1.0)
        positive = self.cases * self.is_share
        self.log_choose = -np.log1p(self.tested) - special.betaln(positive + 1, self.tested - positive + 1)

    def _noises(self, scales: Mapping[str, Any]) -> tuple[dict[str, jax.Array], jax.Array]:
        """Return each row's noise: as the scales of the counts, where a share has 1, and as it is."""
        noise = jnp.stack([scales[name] for name in self.noises], axis=-1)[..., self.series]
        return {"noise": jnp.where(self.is_share, 1.0, noise)}, noise

    def _beta(self, mean: Array, noise: Array) -> tuple[jax.Array, jax.Array]:
        """Return the two parameters of the beta distribution of a sample's own share."""
        share = jnp.minimum(mean / self.tested, _MAX_SHARE)
        concentration = 1 / (noise**2 * share * (1 - share) + 1 / _MAX_CONCENTRATION)
        return concentration * share, concentration * (1 - share)

    def log_likelihood(self, log_mean: jax.Array, scales: Mapping[str, jax.Array]) -> jax.Array:
        of_counts, noise = self._noises(scales)
        alpha, beta = self._beta(jnp.exp(log_mean), noise)
        positive = self.cases * self.is_share
        rising = [(alpha, positive), (beta, self.tested - positive), (alpha + beta, self.tested)]
        of_positive, of_negative, of_all = (gammaln(base + count) - gammaln(base) for base, count in rising)
        of_shares = self.seen * (self.log_choose + of_positive + of_negative - of_all)
        return jnp.where(self.is_share, of_shares, super().log_likelihood(log_mean, of_counts))

    def score_and_information(
        self, log_mean: jax.Array, scales: Mapping[str, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return the score, and the information, which for a share is that of its quasi-likelihood."""
        of_counts, noise = self._noises(scales)
        alpha, beta = self._beta(jnp.exp(log_mean), noise)
        of_shares = self.seen * self.tested * alpha / beta / (1 + (self.tested - 1) / (alpha + beta + 1))
        score = jax.grad(lambda log_mean: self.log_likelihood(log_mean, scales).sum())(log_mean)
        return score, jnp.where(self.is_share, of_shares, super().score_and_information(log_mean, of_counts)[1])

    def draw(
        self, rng: np.random.Generator, mean: Float[np.ndarray, "*draw row"], scales: Mapping[str, np.ndarray]
    ) -> Int[np.ndarray, "*draw row"]:
        """Draw the counts, and the people who are positive. `scales` holds each noise by draw."""
        of_counts, noise = self._noises(scales)
        counts = draw_counts(rng, mean[..., None], np.asarray(of_counts["noise"]))[..., 0]
        return np.where(
            self.is_share, rng.binomial(self.tested.astype(int), rng.beta(*self._beta(mean, noise))), counts
        )
