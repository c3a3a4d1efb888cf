"""Simulated counts from the surveillance model with fixed latencies, sharing no code with jaxmal.

It solves the equations of docs/methods.md by Heun's method on steps of about an hour, so that a fault in the fitting
code cannot hide in the data that test it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

YEAR = 365.25
BLOCK = YEAR / 12
STEPS_PER_BLOCK = 600
BURN_IN_BLOCKS = 3
HARMONICS = (1, 0.5, 0.25)
MEMORY_BLOCKS = 48
POOLS = ("S1", "untreated", "treated", "immune", "S2", "I2")

Values = Mapping[str, float]


@dataclass(frozen=True)
class Calendar:
    """Consecutive months, and the blocks of constant mosquito density under them, in days since 1970."""

    months: pd.PeriodIndex
    reporting_delay: float

    @property
    def edges(self) -> np.ndarray:
        starts = self.months.append(self.months[-1:] + 1).start_time
        return starts.to_numpy().astype("datetime64[D]").astype(float)

    @property
    def block_edges(self) -> np.ndarray:
        origin = self.edges[0] - self.reporting_delay - BURN_IN_BLOCKS * BLOCK
        return origin + BLOCK * np.arange(np.ceil((self.edges[-1] - origin) / BLOCK) + 1)


def autoregression(rng: np.random.Generator, correlation: float, shape: tuple[int, ...]) -> np.ndarray:
    """Draw a stationary AR(1) process with variance 1 along the first axis."""
    values = rng.standard_normal(shape)
    for row in range(1, len(values)):
        values[row] = correlation * values[row - 1] + np.sqrt(1 - correlation**2) * values[row]
    return values


def waves_at(days: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * days / YEAR
    return np.array([size * wave(k * angle) for k, size in enumerate(HARMONICS, 1) for wave in (np.cos, np.sin)])


def draw_density(rng: np.random.Generator, p: Values, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """Draw from the flexible prior, by block: mosquitoes per human before the response, and the season's amplitude."""
    middles = calendar.block_edges[:-1] + BLOCK / 2
    years = (middles - calendar.block_edges[0]) / YEAR
    knots = autoregression(rng, p["persistence"], (int(years[-1]) + 2, 6))
    trend, log_amplitude, *drifts = (np.interp(years, np.arange(len(knots)), column) for column in knots.T)
    amplitude = np.exp(p["amplitude_sd"] * (log_amplitude - log_amplitude.mean()))
    weights = np.outer(p["season_sd"] * rng.standard_normal(6), amplitude)
    weights[:4] += p["drift_sd"] * np.array(drifts)
    whole_year = np.exp(weights.T @ waves_at(BLOCK * np.arange(12))).mean(axis=1)
    season = np.exp(np.sum(weights * waves_at(middles), axis=0)) / whole_year
    anomalies = (
        autoregression(rng, p["anomaly_ar"], middles.shape) * p["anomaly_sd"] / np.sqrt(1 - p["anomaly_ar"] ** 2)
    )
    return p["m"] * season * np.exp(p["trend_sd"] * trend + anomalies), amplitude


def infectious_days(p: Values) -> float:
    return (1 - p["treated"]) / (p["gamma1"] + p["d1"]) + p["treated"] / (p["gamma_treated"] + p["d1"])


def density_of(solution: pd.DataFrame) -> np.ndarray:
    """Mosquitoes per human in each block, with the response."""
    return solution["m"].to_numpy()[1::STEPS_PER_BLOCK]


def true_r0(p: Values, solution: pd.DataFrame, calendar: Calendar) -> float:
    """R0 at the mean mosquito density over the observed months."""
    density = density_of(solution)
    days = np.diff(np.clip(calendar.block_edges, calendar.edges[0], calendar.edges[-1]))
    survival = np.exp(-p["d1"] * p["tau1"] - p["d2"] * p["tau2"])
    return np.average(density, weights=days) * p["a"] ** 2 * p["e1"] * p["e2"] * survival * infectious_days(p) / p["d2"]


def solve(p: Values, density: np.ndarray, calendar: Calendar, population: float) -> pd.DataFrame:
    """The pools, cumulative episodes per person, and the density `m` that held until then, indexed by day."""
    a, e1, e2, d1, d2, treated, immunity = (p[name] for name in ("a", "e1", "e2", "d1", "d2", "treated", "immunity"))
    slow, fast, waning = p["gamma1"], p["gamma_treated"], p["waning"]
    alive1, alive2 = float(np.exp(-d1 * p["tau1"])), float(np.exp(-d2 * p["tau2"]))
    epsilon = p["importation"] / YEAR / population * infectious_days(p) * a * e2 * alive2 / d2
    h = BLOCK / STEPS_PER_BLOCK

    # The history is the equilibrium under the force of infection `start`. Pools are first found per unit of incidence.
    slow_pool, fast_pool = alive1 * (1 - treated) / (slow + d1), alive1 * treated / (fast + d1)
    immune_pool = immunity * (slow * slow_pool + fast * fast_pool) / (waning + d1)
    incidence = 1 / (1 / p["start"] + (1 - alive1) / d1 + slow_pool + fast_pool + immune_pool)
    bitten = a * e2 * incidence * (slow_pool + fast_pool)
    s2 = d2 / (d2 + bitten)
    humans = [incidence * pool for pool in (1 / p["start"], slow_pool, fast_pool, immune_pool)]
    y = [*humans, s2, bitten * s2 * alive2 / d2, 0.0]
    past_rates, infected = (incidence, bitten * s2), ([0.0], [0.0])  # cumulative, at each step's edge

    def infected_by(species: int, step: float) -> float:
        if step <= 0:
            return past_rates[species] * h * step
        below = int(step)
        return infected[species][below] + (step - below) * (infected[species][below + 1] - infected[species][below])

    def derivatives(y: list[float], m: float, out1: float, out2: float) -> list[float]:
        s1, i_slow, i_fast, immune, s2, i2, _ = y
        hazard1, hazard2, cleared = (
            a * e1 * m * (i2 + epsilon),
            a * e2 * (i_slow + i_fast),
            slow * i_slow + fast * i_fast,
        )
        return [
            d1 - (hazard1 + d1) * s1 + (1 - immunity) * cleared + waning * immune,
            (1 - treated) * out1 - (slow + d1) * i_slow,
            treated * out1 - (fast + d1) * i_fast,
            immunity * cleared - (waning + d1) * immune,
            d2 - (hazard2 + d2) * s2,
            out2 - d2 * i2,
            hazard1 * (1 - immune),
            hazard1 * s1,
            hazard2 * s2,
        ]

    rows, usual = [[*y, np.nan]], np.log(y[1] + y[2])
    for step in range(len(density) * STEPS_PER_BLOCK):
        if step % STEPS_PER_BLOCK == 0:
            excess = np.log(y[1] + y[2]) - usual
            m = float(density[step // STEPS_PER_BLOCK] * np.exp(-p["response"] * excess))
            usual += excess / MEMORY_BLOCKS
        out1, out2 = (
            alive * (infected_by(species, step + 1 - wait / h) - infected_by(species, step - wait / h)) / h
            for species, (alive, wait) in enumerate([(alive1, p["tau1"]), (alive2, p["tau2"])])
        )
        y, parts = [*y, 0.0, 0.0], int(2 * h * a * e1 * m * (y[5] + epsilon + out2 * h)) + 1
        for _ in range(parts):  # a high force of infection needs shorter steps
            first = derivatives(y[:7], m, out1, out2)
            second = derivatives([x + h / parts * k for x, k in zip(y[:7], first, strict=False)], m, out1, out2)
            y = [x + h / parts * (k1 + k2) / 2 for x, k1, k2 in zip(y, first, second, strict=True)]
        for species in (0, 1):
            infected[species].append(infected[species][-1] + y[7 + species])
        rows.append([*(y := y[:7]), m])
    return pd.DataFrame(rows, calendar.block_edges[0] + h * np.arange(len(rows)), [*POOLS, "episodes", "m"])


def expected_cases(p: Values, solution: pd.DataFrame, edges: np.ndarray, population: float) -> np.ndarray:
    """Expected reported cases between `edges`, after a log-normal reporting delay."""
    variance = np.log1p(p["reporting_cv"] ** 2)
    delays = stats.lognorm(np.sqrt(variance), scale=p["reporting_delay"] * np.exp(-variance / 2))
    waits = delays.ppf((np.arange(2000) + 0.5) / 2000)
    reported = np.interp(edges[:, None] - waits, solution.index, solution["episodes"]).mean(axis=1)
    return population * p["reporting"] * np.diff(reported)


def draw_reporting_seasonality(
    rng: np.random.Generator, p: Values, calendar: Calendar, amplitude: np.ndarray
) -> np.ndarray:
    """Draw the seasonal factor on reporting. Its log is the mean of harmonics 3 to 6 over each month."""
    edges = calendar.edges
    size = p["habit_sd"] * amplitude[np.searchsorted(calendar.block_edges, (edges[:-1] + edges[1:]) / 2) - 1]
    speeds = 2 * np.pi * np.arange(3, 7)[:, None] / YEAR
    integrals = np.vstack([np.sin(speeds * edges) / speeds, np.cos(speeds * edges) / speeds])
    return np.exp(size * (rng.standard_normal(8) @ np.diff(integrals)) / np.diff(edges))


def draw_cases(rng: np.random.Generator, expected: np.ndarray, noise: float) -> np.ndarray:
    size = noise**-2
    return rng.negative_binomial(size, size / (size + expected + 1e-6))


def case_table(calendar: Calendar, cases: np.ndarray, population: float) -> pd.DataFrame:
    return pd.DataFrame({"date": calendar.months.astype(str), "cases": cases, "population": population})
