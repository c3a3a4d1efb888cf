"""A stochastic compartmental simulator with integer counts and daily steps, sharing no code with jaxmal.

Every parameter is an array with an entry for each data set. Without relapse, `relapse` is 0.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

MONTHS = pd.period_range("2020-01", periods=60, freq="M")
BURN_IN_DAYS = 6 * 365

Values = Mapping[str, np.ndarray]


def infectious_days(p: Values) -> np.ndarray:
    """The mean total infectious period of one infection and all its relapses."""
    r, loss, treated = p["gamma1"], p["hypnozoite_loss"], p["treated"]
    keeps = (1 - treated) * r / (r + loss) + treated * (1 - p["radical_cure"])
    return ((1 - treated) / r + treated / p["gamma_treated"]) / (1 - keeps * p["relapse"] / (p["relapse"] + loss))


def simulate(rng: np.random.Generator, p: Values, population: int) -> tuple[np.ndarray, np.ndarray]:
    """Reported cases and the imported among them, by month and data set.

    `p` holds the true `R0`, the `imports` a year, and the share of people `infected` six years before the counts.
    """
    dates = pd.date_range(
        end=MONTHS[-1].end_time.floor("D"), periods=BURN_IN_DAYS + MONTHS.days_in_month.to_numpy().sum()
    )
    days, sets = len(dates), np.arange(len(p["R0"]))
    anomalies = np.zeros((days // 30 + 1, len(sets)))
    for month in range(1, len(anomalies)):
        anomalies[month] = 0.6 * anomalies[month - 1] + rng.normal(0, 0.2, len(sets))
    angle = 2 * np.pi * (np.arange(days)[:, None] / 365.25 + rng.uniform(size=len(sets)))
    relative = np.exp(rng.uniform(0.3, 1.2, len(sets)) * np.cos(angle) + anomalies[np.arange(days) // 30])
    relative /= relative[BURN_IN_DAYS:].mean(axis=0)
    survival = np.exp(-p["d2"] * p["tau2"])
    density = p["R0"] * p["d2"] / (p["a"] ** 2 * p["e1"] * p["e2"] * survival * infectious_days(p))

    # Scheduled events by day: people and mosquitoes that become infectious, and local and imported reports.
    patent, maturing, *reports = np.zeros((4, days + 400, len(sets)), int)
    liver, treated, blood, biting = np.zeros((4, len(sets)), int)
    both, infected_mosquitoes = rng.binomial(population, p["infected"]), np.zeros(len(sets))
    free = population - both
    spread = np.log1p(p["reporting_cv"] ** 2)

    def leave(count: np.ndarray, *rates: np.ndarray) -> np.ndarray:
        """Draw how many leave by each route. A daily probability equal to the rate keeps the mean duration exact."""
        chances = np.column_stack([*rates, 0 * rates[0]])
        return rng.multinomial(count, chances / np.maximum(chances.sum(axis=1, keepdims=True) * 1.001, 1)).T[:-1]

    for day in range(days):
        local = p["a"] * p["e1"] * relative[day] * biting / population
        force = local + p["imports"] / 365.25 / population
        infectious = both + blood + treated
        (bitten,) = leave(free, force)
        again, relapsed, emptied = leave(liver, force, p["relapse"], p["hypnozoite_loss"])
        cleared, faded = leave(both, p["gamma1"], p["hypnozoite_loss"])
        ended, refilled = leave(blood, p["gamma1"], force * (p["relapse"] > 0))
        cured, uncured = leave(treated, *(p["gamma_treated"] * x for x in (p["radical_cure"], 1 - p["radical_cure"])))
        attacks = patent[day] + relapsed
        caught = rng.binomial(attacks, p["treated"])
        # Superinfection causes episodes in falciparum, and not in vivax.
        ill = (population - free - liver) * (p["relapse"] == 0)
        seen = rng.binomial(bitten + again + rng.poisson(force * ill), p["reporting"])
        imported = rng.binomial(seen, 1 - local / force)
        for due, count in zip(reports, (seen - imported, imported), strict=True):
            which = np.repeat(sets, count)
            delays = p["reporting_delay"][which] * rng.lognormal(-spread[which] / 2, np.sqrt(spread[which]))
            np.add.at(due, (day + np.round(delays).astype(int), which), 1)
        reports[0][day] += rng.binomial(relapsed, p["reporting"])
        patent[day + np.round(p["tau1"]).astype(int), sets] += bitten + again
        free += emptied + ended + cured - bitten
        liver += cleared + uncured - again - relapsed - emptied
        both += attacks - caught + refilled - cleared - faded
        blood += faded - ended - refilled
        treated += caught - cured - uncured
        infected = p["a"] * p["e2"] * infectious / population * (1 - infected_mosquitoes)
        infected_mosquitoes += infected - p["d2"] * infected_mosquitoes
        maturing[day + np.round(p["tau2"]).astype(int), sets] += rng.poisson(density * population * infected * survival)
        biting += maturing[day] - rng.binomial(biting, p["d2"])
    local, imported = (pd.DataFrame(due[:days]).groupby(dates.to_period("M")).sum().loc[MONTHS] for due in reports)
    return (local + imported).to_numpy(), imported.to_numpy()
