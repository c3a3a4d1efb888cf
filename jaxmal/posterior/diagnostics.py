"""Diagnostics of draws by ArviZ (R-hat, ESS, Pareto smoothing), and the limits within which a fit has converged.

The array interface of `arviz_stats` computes them. It is imported on first use, since reading a fit does not need it.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import logsumexp

HEADLINE = ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting")  # reported first, and held to stricter limits
MAX_PARETO_K = 0.7  # above it importance sampling is unreliable (Vehtari et al. 2024)


class ConvergenceLimits(NamedTuple):
    """What a converged fit must meet."""

    headline: tuple[float, int]  # the greatest R-hat and the least bulk ESS
    others: tuple[float, int]
    divergent: float  # the greatest share of divergent transitions

    def of(self, name: str) -> tuple[float, int]:
        return self.headline if name in HEADLINE else self.others


STRICT = ConvergenceLimits(headline=(1.01, 400), others=(1.02, 200), divergent=0.005)
LOOSE = ConvergenceLimits(headline=(1.1, 40), others=(1.2, 15), divergent=0.1)  # for the fast method


class Convergence(NamedTuple):
    """The convergence diagnostics of a set of draws."""

    rhat: dict[str, float]
    ess_bulk: dict[str, float]
    problems: list[str]  # in plain words; none means converged


def diagnose(
    draws: Mapping[str, Float[np.ndarray, "chain draw"]],
    diverging: Bool[np.ndarray, "..."],
    limits: ConvergenceLimits = STRICT,
) -> Convergence:
    """Check the share of divergences, and the R-hat and ESS of each scalar in `draws`, against the `limits`."""
    verdict = Convergence({}, {}, [])
    if np.mean(diverging) > limits.divergent:
        verdict.problems.append(f"{np.mean(diverging):.1%} of the draws diverged, above {limits.divergent:.1%}")
    for name, values in draws.items():
        rhat, ess = rhat_and_ess(values)
        verdict.rhat[name] = rhat
        verdict.ess_bulk[name] = ess
        max_rhat, min_ess = limits.of(name)
        if not rhat <= max_rhat:
            verdict.problems.append(f"the chains disagree on {name} (R-hat {rhat:.3f}, above {max_rhat})")
        elif not ess >= min_ess:
            verdict.problems.append(f"{name} has {ess:.0f} effective draws, fewer than {min_ess}")
    return verdict


def rhat_and_ess(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Return the rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021)."""
    from arviz_stats.base import array_stats

    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    if not np.all(np.ptp(halves, axis=1) > 0):  # ArviZ would count constant draws as independent ones
        return np.inf, 0.0
    return float(array_stats.rhat(draws, method="rank")), float(array_stats.ess(draws, method="bulk"))


def pareto_smoothed(
    log_weights: Float[np.ndarray, " draw"], relative_ess: float = 1.0
) -> tuple[Float[np.ndarray, " draw"], float]:
    """Return normalised log weights after Pareto smoothing (PSIS), and the shape k of their tail.

    `relative_ess` is the draws' ESS over their number. If no tail can be fitted the weights are left as they are,
    and k is 0 for equal weights and infinite otherwise.
    """
    from arviz_stats.base import array_stats

    normalised = log_weights - logsumexp(log_weights)
    if np.ptp(log_weights) < 1e-6:
        return normalised, 0.0
    try:
        with np.errstate(all="ignore"):
            # ArviZ expects a log likelihood, and negates it to get the weights of leave-one-out.
            smoothed, k = array_stats.psislw(-log_weights, r_eff=relative_ess)
    except ValueError:  # the tail has fewer than five draws, or they are all equal
        return normalised, np.inf
    if np.isnan(k) or np.isnan(smoothed).any():  # much of the tail is tied, or has underflowed
        return normalised, np.inf
    return smoothed, float(k)


def leave_one_out(
    log_likelihood: Float[np.ndarray, "chain draw observation"],
) -> tuple[Float[np.ndarray, " observation"], Float[np.ndarray, " observation"]]:
    """Return each observation's PSIS-LOO log predictive density and Pareto k (Vehtari et al. 2017)."""
    chains, draws, observations = log_likelihood.shape
    relative_ess = 1.0
    if chains > 1:
        _, ess = rhat_and_ess(log_likelihood.sum(axis=-1))
        relative_ess = float(np.clip(ess / (chains * draws), 0.05, 1.0))
    densities = np.empty(observations)
    pareto_k = np.empty(observations)
    for index, column in enumerate(log_likelihood.reshape(-1, observations).T):
        log_weights, pareto_k[index] = pareto_smoothed(-column, relative_ess)
        densities[index] = logsumexp(log_weights + column)
    return densities, pareto_k


def inference_data(tree: xr.DataTree) -> Any:
    """Return what ArviZ's functions take: an InferenceData under ArviZ 0.x, and from 1.0 a copy of the tree."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.x announces 1.0 on import
        import arviz

    if not arviz.__version__.startswith("0."):
        return tree.copy()
    groups: dict[str, Any] = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)
