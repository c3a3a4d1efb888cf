"""When a run of the sampler counts as converged."""

import contextlib
import functools
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

HEADLINE = ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting")


class Limits(NamedTuple):
    headline: tuple[float, int]  # greatest R-hat, least bulk ESS
    others: tuple[float, int]
    divergent: float  # the greatest share

    def of(self, name: str) -> tuple[float, int]:
        return self.headline if name in HEADLINE else self.others


STRICT = Limits((1.01, 400), (1.02, 200), 0.005)


def loose_limits(draws: int) -> Limits:
    """The fast method's, which ask how well the chains mix and so allow for a choice of few `draws`."""
    share = min(draws / 1000, 1)
    headline, others = ((round(1 + gap / share, 2), round(size * share)) for gap, size in ((0.1, 40), (0.2, 15)))
    return Limits(headline, others, 0.1)


class Verdict(NamedTuple):
    rhat: dict[str, float]
    ess_bulk: dict[str, float]
    problems: list[str]  # in plain words; none means converged


def judge(draws: Mapping[str, np.ndarray], diverging: np.ndarray, limits: Limits = STRICT) -> Verdict:
    """`draws` holds each scalar that is sampled, by chain and draw."""
    verdict = Verdict({}, {}, [])
    for name, values in draws.items():
        rhat, ess = verdict.rhat[name], verdict.ess_bulk[name] = rhat_and_ess(values)
        most, least = limits.of(name)
        if not rhat <= most:
            verdict.problems.append(f"the chains disagree on {name} (R-hat {rhat:.3f}, above {most})")
        elif not ess >= least:
            verdict.problems.append(f"{name} has {ess:.0f} effective draws, fewer than {least}")
    if np.mean(diverging) > limits.divergent:
        verdict.problems.insert(0, f"{np.mean(diverging):.1%} of the draws diverged, above {limits.divergent:.1%}")
    return verdict


def rhat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk effective sample size of draws by chain (Vehtari et al. 2021).

    They equal ArviZ's, whose import would add a second to every fit.
    """
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    if not np.all(np.ptp(halves, axis=1) > 0):  # a chain that never moved
        return np.inf, 0.0
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    rhat = max(np.sqrt(_pooled_variance(one) / one.var(axis=1, ddof=1).mean()) for one in (bulk, folded))
    return float(rhat), _effective_size(bulk)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=None)
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right") + 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _pooled_variance(chains: np.ndarray) -> float:
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _effective_size(chains: np.ndarray) -> float:
    """Autocorrelations are summed in pairs for as long as those stay positive, and no pair may exceed the last."""
    length = chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[: (length - 1) // 2 * 2] / length
    correlations = 1 - (chains.var(axis=1, ddof=1).mean() - covariances) / _pooled_variance(chains)
    correlations[0] = 1
    pairs = correlations.reshape(-1, 2).sum(axis=1)
    stop = np.argmax(np.append(pairs[:-1], 0) <= 0)
    last = correlations[2 * stop] if pairs[stop] >= 0 else max(correlations[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"
_IMPORTING = threading.Lock()


@functools.cache
def load_arviz() -> ModuleType:
    """Imported on first use, since it takes a second."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:  # 0.x announces 1.x once a day, and fails if it cannot note the date in the user's cache
            with _scratch_cache():
                import arviz
    return arviz


@contextlib.contextmanager
def _scratch_cache() -> Iterator[None]:
    before = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ[_CACHE_VARIABLE] = scratch
        try:
            yield
        finally:
            if before is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = before


def inference_data(tree: xr.DataTree) -> Any:
    """An InferenceData under ArviZ 0.x. From 1.0 on, ArviZ works on the DataTree itself."""
    arviz = load_arviz()
    if not arviz.__version__.startswith("0."):
        return tree.copy()
    return arviz.InferenceData(attrs=tree.attrs, **{name: group.to_dataset() for name, group in tree.children.items()})


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's PSIS-LOO log density and Pareto k, from log likelihoods by chain, draw and observation."""
    chains, draws, _ = log_likelihood.shape
    efficiency = 1.0 if chains == 1 else rhat_and_ess(log_likelihood.sum(axis=-1))[1] / (chains * draws)
    group = xr.Dataset({"cases": (("chain", "draw", "period"), log_likelihood)})
    group = group.assign_coords({axis: np.arange(size) for axis, size in group.sizes.items()})
    data = inference_data(xr.DataTree.from_dict({"posterior": group, "log_likelihood": group}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports a high k in its own words
        found = load_arviz().loo(data, pointwise=True, reff=float(np.clip(efficiency, 0.05, 1.0)))
    return np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i), np.asarray(found.pareto_k)
