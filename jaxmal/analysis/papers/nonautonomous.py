"""The theorems of Zhang, Jia and Song (2014): permanence, extinction and attractivity with time-varying rates.

Their hypotheses are stated in the infimum and supremum of each coefficient, which are found here by sampling. Symbols
are the paper's own, and `p` is the model with its parameters.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

from jaxmal.analysis.failures import UndefinedQuantityError
from jaxmal.analysis.papers.theorem import DIES_OUT, States, Theorem, maximum_delay
from jaxmal.analysis.periodic import drivers_of, period_of
from jaxmal.drivers.coefficients import Driver, Interpolated, Periodic
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model, Values
from jaxmal.models.published.nonautonomous import ZhangJiaSong

ZJS = "Zhang, Jia and Song 2014"
_SUMS = {"b+d": ("b", "d"), "n": ("delta", "mu", "sigma")}


def _sample_times(model: Model, period: float | None = None) -> np.ndarray:
    """Return times that cover the coefficients' range: one period, or else their tables and 64 cycles."""
    drivers = list(drivers_of(model).values())
    knots = [np.asarray(driver.times) for driver in drivers if isinstance(driver, Interpolated)]
    known = all(isinstance(driver, Periodic | Interpolated) for driver in drivers)
    try:
        span = concrete(period_of(model, period))
    except UndefinedQuantityError:
        if not known:
            raise
        span = max([0.0, *(times[-1] for times in knots)]) + 64 * max(driver.period or 0.0 for driver in drivers)
        return np.unique(np.concatenate([np.linspace(0, span, 16385), *knots]).clip(0))
    if span is None:
        return np.zeros(1)
    return np.unique(np.concatenate([np.linspace(0, span, 1025), *(times % span for times in knots)]))


def _values_at(coefficient: Driver, times: np.ndarray) -> np.ndarray:
    if not callable(coefficient):
        return np.full(np.shape(times), coefficient, float)
    return np.asarray(jax.vmap(coefficient)(jnp.ravel(times)), float).reshape(np.shape(times))


def _extremes(coefficients: list[Driver], times: np.ndarray) -> tuple[float, float]:
    """Return the minimum and maximum of a sum of coefficients, refined around the best of `times`."""

    def least(sign: float) -> float:
        grid, lowest = times, np.inf
        for _ in range(2):
            values = sign * sum(_values_at(coefficient, grid) for coefficient in coefficients)
            best = int(np.argmin(values))
            lowest = min(lowest, np.min(values))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], len(times))
        return sign * float(lowest)

    return least(1.0), least(-1.0)


class _CoefficientBounds(NamedTuple):
    """The infimum and supremum over time of each coefficient, and of the sums in `_SUMS`."""

    low: dict[str, float]
    high: dict[str, float]

    @classmethod
    def of(cls, p: ZhangJiaSong, times: np.ndarray) -> "_CoefficientBounds":
        sums = {name: (name,) for name in ("alpha", "beta", "lam", "c", "b", "delta")} | _SUMS
        both = {name: _extremes([getattr(p, term) for term in terms], times) for name, terms in sums.items()}
        return cls(*({name: pair[side] for name, pair in both.items()} for side in (0, 1)))

    @property
    def population_bounds(self) -> tuple[float, float]:
        """The eventual upper bounds on the numbers of mosquitoes and of humans."""
        return self.high["c"] / self.low["b"], self.high["lam"] / self.low["delta"]

    def thresholds(self) -> dict[str, float]:
        low, high = self
        return {
            "r_sup": low["beta"] * low["lam"] / (high["b+d"] * high["delta"]),
            "r_sub": low["alpha"] * low["c"] / (high["n"] * high["b"]),
            "r_0": low["alpha"] * low["c"] / (high["b+d"] * high["b"]),
            "R_sup": high["beta"] * high["lam"] / (low["b+d"] * low["delta"]),
            "R_sub": high["alpha"] * high["c"] / (low["n"] * low["b"]),
        }

    def permanence(self) -> dict[str, bool]:
        r = self.thresholds()
        return {
            "r_sup >= r_sub": r["r_sup"] >= r["r_sub"],
            "r_0 > 1": r["r_0"] > 1,
            "sup(b + d) > sup(delta + mu + sigma)": self.high["b+d"] > self.high["n"],
        }

    def extinction(self) -> dict[str, bool]:
        r = self.thresholds()
        return {"R_sup < R_sub": r["R_sup"] < r["R_sub"], "R_sub < 1": r["R_sub"] < 1}

    def infected_lower_bound(self, longest: float) -> float:
        """Return the bound of Proposition 6 on I_R + I_H, optimised over its two free constants."""
        low, high = self
        routes = (("alpha", "c", "b"), ("beta", "lam", "delta"))
        most = min((low[rate] * low[born] / high["b+d"] - high[death]) / high[rate] for rate, born, death in routes)
        eps = most * np.geomspace(1e-6, 1 - 1e-6, 4000)
        waits = []
        for rate, born, death in routes:
            loss = high[death] + eps * high[rate]
            waits.append(-np.log1p(-high["b+d"] * loss / (low[rate] * low[born])) / loss)
        return float(np.max(eps * np.exp(-(high["b+d"] + high["n"]) * (longest + np.maximum(*waits)))))


def thresholds(p: ZhangJiaSong, period: float | None) -> Values:
    bounds = _CoefficientBounds.of(p, _sample_times(p, period))
    tests = {"permanence_test": bounds.permanence(), "extinction_test": bounds.extinction()}
    return bounds.thresholds() | {name: all(hypotheses.values()) for name, hypotheses in tests.items()}


def attractivity(p: ZhangJiaSong, period: float | None) -> Theorem:
    """Theorem 13, with its weights found by a linear programme. The paper has the wrong sign on alpha in B4."""
    times = _sample_times(p, period)
    Lb = max(_CoefficientBounds.of(p, times).population_bounds) * (1 + 1e-9)
    names = ("b", "d", "alpha", "beta", "delta", "sigma", "mu", "gamma")
    b, d, alpha, beta, delta, sigma, mu, gamma = (_values_at(getattr(p, name), times) for name in names)
    nodes, shares = map(np.asarray, p.kernel.quadrature())
    alpha_ahead, beta_ahead = (_values_at(rate, times[:, None] + nodes) @ shares for rate in (p.alpha, p.beta))
    zero = np.zeros_like(times)
    # B[i, k, t] is the factor of c_k in B_i(t).
    B = np.array(
        [
            [b, -Lb * alpha, zero],
            [-Lb * beta_ahead, b + d - Lb * beta_ahead, zero],
            [-Lb * beta, delta, zero],
            [delta + sigma + mu - Lb * alpha_ahead, -Lb * alpha_ahead, -mu],
            [zero, -gamma, delta + gamma],
        ]
    )
    rows = np.unique((B / np.abs(B).max((1, 2), keepdims=True)).transpose(0, 2, 1).reshape(-1, 3), axis=0)
    bounds = [(0, 1)] * 3 + [(None, None)]
    best = linprog([0, 0, 0, -1], np.c_[-rows, np.ones(len(rows))], np.zeros(len(rows)), [[1, 1, 1, 0]], [1], bounds)
    return Theorem(
        "any two solutions approach each other",
        f"{ZJS}, Theorem 13",
        {"weights that make B1 to B5 positive": (rows @ best.x[:3]).min() > 0, **_bounded(p)},
        {"c1": best.x[0], "c2": best.x[1], "c3": best.x[2], "Lb": Lb},
    )


def _bounded(p: ZhangJiaSong) -> dict[str, bool]:
    return {"a bounded delay": maximum_delay(p.kernel) < math.inf}


def theorems(p: ZhangJiaSong, period: float | None) -> dict[str, Theorem]:
    bounds = _CoefficientBounds.of(p, _sample_times(p, period))
    bounded = _bounded(p)
    low, high = bounds
    mosquitoes, humans = bounds.population_bounds
    r = bounds.thresholds()
    permanence = bounds.permanence() | bounded
    floor = {"I_R + I_H": bounds.infected_lower_bound(maximum_delay(p.kernel))} if all(permanence.values()) else {}
    periodic = False
    with contextlib.suppress(UndefinedQuantityError):
        period_of(p, period)
        periodic = True
    comparison = "comparison with a linear system"
    return {
        "upper_bounds": Theorem(
            "in the long run the populations stay below these bounds",
            f"{ZJS}, Proposition 4",
            bounded,
            {"S_R + I_R": mosquitoes, "S_H + I_H + R_H": humans},
        ),
        "lower_bounds": Theorem(
            "in the long run the susceptible stay above these bounds",
            f"{ZJS}, Propositions 5 and 7",
            bounded,
            {
                "S_R": low["c"] / (high["alpha"] * humans + high["b"]),
                "S_H": low["lam"] / (high["beta"] * mosquitoes + high["delta"]),
            },
        ),
        "permanence": Theorem("infection stays above a positive bound", f"{ZJS}, Theorem 3", permanence, floor),
        "extinction": Theorem(DIES_OUT, f"{ZJS}, Theorem 11", bounds.extinction() | bounded),
        "persistence_by_comparison": Theorem(
            "infection persists", comparison, {"r_sup r_sub > 1": r["r_sup"] * r["r_sub"] > 1, **bounded}
        ),
        "extinction_by_comparison": Theorem(
            DIES_OUT, comparison, {"R_sup R_sub < 1": r["R_sup"] * r["R_sub"] < 1, **bounded}
        ),
        "global_attractivity": attractivity(p, period),
        "periodic_solution": Theorem(
            "a positive periodic solution exists",
            f"{ZJS}, Theorem 15",
            {"periodic coefficients": periodic} | permanence,
        ),
    }


def distance(
    p: ZhangJiaSong, theorem: Theorem, difference: Callable[[np.ndarray], States], times: np.ndarray
) -> np.ndarray:
    """Return the functional of Theorem 13, given the difference between two solutions at any time, past or future."""
    c1, c2, c3, Lb = (theorem.values[name] for name in ("c1", "c2", "c3", "Lb"))
    now = {name: np.abs(gap) for name, gap in difference(times).items()}
    total = c1 * (now["S_R"] + now["I_H"]) + c2 * (now["I_R"] + now["S_H"]) + c3 * now["R_H"]
    fractions = (np.arange(256) + 0.5) / 256
    for wait, share in zip(*map(np.asarray, p.kernel.quadrature()), strict=True):
        then = times[:, None] - wait * fractions
        gaps = difference(then)
        pending = sum(
            _values_at(rate, then + wait) * np.abs(gaps[name]) for rate, name in ((p.alpha, "I_H"), (p.beta, "I_R"))
        )
        total = total + (c1 + c2) * Lb * share * wait * np.mean(pending, axis=1)
    return np.asarray(total)
