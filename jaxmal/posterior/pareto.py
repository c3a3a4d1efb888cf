"""Pareto-smoothed importance weights (Vehtari et al. 2024). They equal ArviZ's, whose import takes a second."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

_FEWEST_IN_TAIL = 5
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Log weights whose largest give way to the quantiles of a generalised Pareto distribution, and its shape k."""
    if np.ptp(log_weights) < 1e-6:  # no tail to fit
        return log_weights, 0.0
    logs, order = log_weights - log_weights.max(), np.argsort(log_weights)
    longest = math.ceil(min(len(logs) / 5, 3 * math.sqrt(len(logs))))
    threshold = max(logs[order[-longest - 1]], math.log(np.finfo(float).tiny))
    tail = order[logs[order] > threshold]
    if len(tail) < _FEWEST_IN_TAIL:
        return logs, math.inf
    shape, scale = _generalised_pareto(np.exp(logs[tail]) - math.exp(threshold))
    beyond = 1 - (np.arange(len(tail)) + 0.5) / len(tail)
    with np.errstate(over="ignore"):
        logs[tail] = np.minimum(np.log(math.exp(threshold) + scale * np.expm1(-shape * np.log(beyond)) / shape), 0)
    return logs - logsumexp(logs), shape


def _generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Shape and scale from a sorted sample, by averaging their ratio over a grid (Zhang and Stephens 2009)."""
    count, points = len(excess), 30 + math.isqrt(len(excess))
    quartile = excess[round(count / 4 + 1e-9) - 1]
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    ratio = softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = float(np.log1p(ratio * excess).mean())
    return (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT), shape / ratio
