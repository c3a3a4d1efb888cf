"""Simulated counts from the model with ages, heterogeneous biting and immunity, sharing no code with jaxmal.

It runs forward from mosquito density, so it can test a method that infers transmission from cases. The integrator is
an exponential midpoint rule, which is second-order and stays positive under any force of infection. Human compartments
are arrays of shape (data set, age, biting class).
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

YEAR, MEAN_AGE = 365.0, 21.0
AGE_EDGES = np.array([0.0, 5.0, 15.0, np.inf])
BURN_IN_MONTHS, REPORTING_DELAY = 60, 14

PEOPLE = np.outer([0.2119, 0.2986, 0.4895], [0.791, 0.209])
BITTEN, MEAN_BITTEN = np.outer([0.3602, 0.7277, 0.9640], [0.385, 3.321]), 0.7655
AGEING = np.array([[0.2248], [0.1257], [0.0476]]) / YEAR
MATURITY = np.array([[1.0], [1.81], [3.59]])
TAKES_HOLD, MOST_ILLNESS, MOST_INFECTIVITY, MICROSCOPY = 0.59, 0.767, 0.14, 0.879
RECOVERY, CURE, LATENCY = 1 / 229, 0.1, 22
REFRACTORY_DAYS, WANING = 1.59, 1 / (6.21 * YEAR)
BITING, DEATH, INCUBATION = 0.3, 0.132, 10
STAYS = np.exp(-AGEING * LATENCY)


@dataclass(frozen=True)
class Setting:
    """The true parameters. Each is a scalar, or has an entry for each data set.

    eir: infectious bites per adult per year in the steady state, which sets the level of mosquito density.
    treated, reporting: the shares of episodes that are treated, and of positive fevers that are reported.
    other_fevers: per person per year.
    noise: the coefficient of variation of counts beyond Poisson's.
    """

    eir: ArrayLike
    treated: ArrayLike = 0.4
    reporting: ArrayLike = 0.3
    other_fevers: ArrayLike = 2.0
    population: ArrayLike = 50_000
    noise: ArrayLike = 0.1


class Factors(NamedTuple):
    """Multipliers due to interventions. Each is a scalar, or an array by day of `days_of(months)` and data set.

    The axis of data sets is optional. `exposure` acts on the bites that people get, and may have a third axis of ages.
    """

    biting: ArrayLike = 1.0
    exposure: ArrayLike = 1.0
    death: ArrayLike = 1.0
    emergence: ArrayLike = 1.0


class State(NamedTuple):
    susceptible: np.ndarray
    untreated: np.ndarray
    treated: np.ndarray
    immunity: np.ndarray
    clean_mosquitoes: np.ndarray  # these two by (data set, 1, 1), as shares of the number without control
    infectious_mosquitoes: np.ndarray


@dataclass(frozen=True)
class Truth:
    """The outcomes of a simulation before observation noise, by month and data set.

    episodes: true clinical episodes in the whole population, dated by the bite.
    expected, expected_under_five: reported cases.
    eir: the realised infectious bites per adult, as a rate per year.
    detectable: the month's mean prevalence by microscopy, with a last axis of ages.
    """

    episodes: np.ndarray
    expected: np.ndarray
    expected_under_five: np.ndarray
    eir: np.ndarray
    detectable: np.ndarray

    def prevalence(self, youngest: float = 2.0, oldest: float = 10.0) -> np.ndarray:
        """Prevalence by microscopy, between two ages in years."""
        people = -np.diff(np.exp(-np.clip(AGE_EDGES, youngest, oldest) / MEAN_AGE))
        return self.detectable @ people / people.sum()


def illness(immunity: np.ndarray) -> np.ndarray:
    return MOST_ILLNESS / (1 + (MATURITY * immunity / 30.1) ** 1.64)


def infectivity(untreated: np.ndarray, treated: np.ndarray, immunity: np.ndarray) -> np.ndarray:
    """The chance that a bite infects the mosquito."""
    chance = MOST_INFECTIVITY * (0.222 + 0.778 / (1 + immunity / 0.61))
    return np.sum(PEOPLE * BITTEN * chance * (untreated + treated), axis=(1, 2), keepdims=True) / MEAN_BITTEN


def from_younger(pool: np.ndarray) -> np.ndarray:
    shifted = np.zeros_like(pool)
    shifted[:, 1:] = pool[:, :-1]
    return shifted


def steady_state(eir: np.ndarray, treated: np.ndarray) -> tuple[State, np.ndarray]:
    """The equilibrium and the mosquitoes per person that sustain it. Both arguments have the shape (data set, 1, 1)."""
    bites = BITTEN * eir / YEAR
    force, ageing = TAKES_HOLD * bites, AGEING + 0 * bites
    immunity, pools = np.zeros_like(bites), np.zeros((*bites.shape, 3))
    for _ in AGEING:  # each pass solves one more age group
        immunity = (bites / (1 + REFRACTORY_DAYS * bites) + AGEING * from_younger(immunity)) / (WANING + AGEING)
    cured, arriving = treated * illness(immunity), STAYS * force
    rows = [
        [force + ageing, -RECOVERY + 0 * force, -CURE + 0 * force],
        [-(1 - cured) * arriving, RECOVERY + cured * force + ageing, 0 * force],
        [-cured * arriving, -cured * force, CURE + ageing],
    ]
    losses = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
    for _ in AGEING:
        carried = from_younger(pools[..., 1])
        gains = np.stack([AGEING * (1 - carried), AGEING * carried, 0 * carried], axis=-1)
        pools = np.linalg.solve(losses, gains[..., None])[..., 0]
    susceptible, untreated, in_care = np.moveaxis(pools, -1, 0)
    infecting = BITING * infectivity(untreated, in_care, immunity)
    clean = DEATH / (DEATH + infecting)
    infectious = infecting * clean * np.exp(-DEATH * INCUBATION) / DEATH
    density = eir / YEAR * MEAN_BITTEN / (BITING * infectious)
    return State(susceptible, untreated, in_care, immunity, clean, infectious), density


def _edges(months: pd.PeriodIndex) -> np.ndarray:
    """The first day of each month from the start of the burn-in, and the day after the last."""
    whole = pd.period_range(months[0] - BURN_IN_MONTHS, months[-1] + 1, freq="M")
    return whole.start_time.to_numpy().astype("datetime64[D]")


def days_of(months: pd.PeriodIndex) -> np.ndarray:
    """The dates that are simulated: five years of burn-in, then the consecutive `months`."""
    return np.arange(*_edges(months)[[0, -1]])


def draw_density(
    rng: np.random.Generator,
    months: pd.PeriodIndex,
    count: int,
    *,
    season: ArrayLike = 0.6,
    peak: ArrayLike = 60.0,
    trend_sd: float = 0.05,
    anomaly_sd: float = 0.2,
    anomaly_ar: float = 0.5,
) -> np.ndarray:
    """Mosquito density relative to the steady state's, by day and data set. Season and anomalies average 1.

    season, peak: the amplitude of a yearly cosine in its log, and the day of the year of its peak.
    trend_sd: of the yearly change in its log, a straight line from the first of `months`.
    anomaly_sd, anomaly_ar: the sd of monthly departures in its log, and the correlation of one with the next.
    """
    edges, days = _edges(months), days_of(months)
    phase = 2 * np.pi * (days.astype(float)[:, None] + 0.5 - np.asarray(peak)) / 365.25
    wave = np.exp(np.asarray(season) * np.cos(phase)) / np.i0(season)
    years = np.maximum((days - edges[BURN_IN_MONTHS]).astype(float), 0)[:, None] / YEAR
    anomalies = rng.standard_normal((len(edges) - 1, count))
    for month in range(1, len(anomalies)):
        anomalies[month] = anomaly_ar * anomalies[month - 1] + np.sqrt(1 - anomaly_ar**2) * anomalies[month]
    by_day = np.repeat(anomaly_sd * anomalies - anomaly_sd**2 / 2, np.diff(edges).astype(int), axis=0)
    return wave * np.exp(rng.normal(0, trend_sd, count) * years + by_day)


def _by_day(name: str, values: ArrayLike, days: int, count: int) -> np.ndarray:
    """Broadcast `values` to the shape (day, data set, age or 1, 1)."""
    array = np.asarray(values, float)
    if array.ndim and len(array) != days:
        raise ValueError(f"{name} has {len(array)} rows. It needs one for each of the {days} days of days_of(months).")
    array = array.reshape(array.shape + (1,) * (4 - array.ndim))
    return np.broadcast_to(array, (days, count, *array.shape[2:]))


def _mean_over(days: float, pool: np.ndarray, gain: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """The mean over `days` of a compartment with constant inflow `gain` and per-capita rate of `loss`."""
    return gain / loss - (pool - gain / loss) * np.expm1(-loss * days) / (loss * days)


def _daily(
    eir: np.ndarray, treated: np.ndarray, density: np.ndarray, control: Factors, steps_per_day: int
) -> np.ndarray:
    """Episodes per person, detectable prevalence and bites: (3, day, data set, age, biting class)."""
    h, (state, level) = 1 / steps_per_day, steady_state(eir, treated)
    density = level * density
    biting, exposure, death, emergence = (np.asarray(factor) for factor in control)

    def flows(now: State, day: int, arriving: np.ndarray, maturing: np.ndarray) -> tuple[State, State, np.ndarray]:
        """Each pool's gain and rate of loss, and the bites."""
        bites = density[day] * BITING * biting[day] * exposure[day] * now.infectious_mosquitoes * BITTEN / MEAN_BITTEN
        force, cured, carried = TAKES_HOLD * bites, treated * illness(now.immunity), from_younger(now.untreated)
        gains = State(
            AGEING * (1 - carried) + RECOVERY * now.untreated + CURE * now.treated,
            (1 - cured) * arriving + AGEING * carried,
            cured * (arriving + force * now.untreated),
            bites / (1 + REFRACTORY_DAYS * bites) + AGEING * from_younger(now.immunity),
            DEATH * emergence[day],
            maturing,
        )
        infecting, dying = BITING * biting[day] * infectivity(*now[1:4]), DEATH * death[day]
        losses = State(
            force + AGEING, RECOVERY + cured * force + AGEING, CURE + AGEING, WANING + AGEING, infecting + dying, dying
        )
        return gains, losses, bites

    def moved(days: float, gains: State, losses: State) -> State:
        pools = zip(state, gains, losses, strict=True)
        return State(*(pool - (gain / loss - pool) * np.expm1(-loss * days) for pool, gain, loss in pools))

    # Delay buffers of past incidence. Each mosquito entry has the cumulative hazard of death at its time.
    people = deque([TAKES_HOLD * BITTEN * eir / YEAR * state.susceptible] * (LATENCY * steps_per_day))
    infected, hazard = DEATH * (1 - state.clean_mosquitoes), np.zeros_like(eir)
    mosquitoes = deque((infected, hazard + DEATH * h * (step + 0.5)) for step in range(-INCUBATION * steps_per_day, 0))
    found = np.zeros((3, len(density), *state.susceptible.shape))
    for day in np.repeat(np.arange(len(density)), steps_per_day):
        dying = DEATH * death[day]
        infected, hazard_then = mosquitoes.popleft()
        arrivals = STAYS * people.popleft(), infected * np.exp(hazard_then - hazard - dying * h / 2)
        middle = moved(h / 2, *flows(state, day, *arrivals)[:2])
        gains, losses, bites = flows(middle, day, *arrivals)
        susceptible = _mean_over(h, state.susceptible, gains.susceptible, losses.susceptible)
        clean = _mean_over(h, state.clean_mosquitoes, gains.clean_mosquitoes, losses.clean_mosquitoes)
        people.append(TAKES_HOLD * bites * susceptible)
        mosquitoes.append(((losses.clean_mosquitoes - dying) * clean, hazard + dying * h / 2))
        episodes = TAKES_HOLD * bites * illness(middle.immunity)
        found[:, day] += h * np.array([episodes, MICROSCOPY * (middle.untreated + middle.treated), bites])
        state, hazard = moved(h, gains, losses), hazard + dying * h
    return found


def simulate(
    setting: Setting,
    months: pd.PeriodIndex,
    density: np.ndarray,
    control: Factors | None = None,
    *,
    steps_per_day: int = 1,
) -> Truth:
    """Simulate from the steady state under the relative `density`, by day of `days_of(months)` and data set.

    Nothing here is random, so two calls with one density give the effect of `control`.
    """
    edges = _edges(months)
    edges, count = (edges - edges[0]).astype(int), density.shape[1]
    eir, treated, reporting, fevers, population = (
        np.broadcast_to(np.asarray(getattr(setting, name), float), count)[:, None, None]
        for name in ("eir", "treated", "reporting", "other_fevers", "population")
    )
    factors = Factors(
        *(_by_day(name, values, edges[-1], count) for name, values in (control or Factors())._asdict().items())
    )
    episodes, detectable, bites = _daily(
        eir, treated, _by_day("density", density, edges[-1], count), factors, steps_per_day
    )

    def by_month(daily: np.ndarray, delay: int = 0) -> np.ndarray:
        return np.add.reduceat(daily[: edges[-1] - delay], edges[BURN_IN_MONTHS:-1] - delay)

    lengths = np.diff(edges[BURN_IN_MONTHS:])[:, None, None, None]
    reported = by_month(population * PEOPLE * reporting * (episodes + fevers / YEAR * detectable), REPORTING_DELAY)
    return Truth(
        episodes=by_month(population * PEOPLE * episodes).sum(axis=(2, 3)),
        expected=reported.sum(axis=(2, 3)),
        expected_under_five=reported[:, :, 0].sum(axis=2),
        eir=(YEAR * by_month(bites) / BITTEN / lengths)[:, :, -1, 0],
        detectable=(by_month(detectable) / lengths * PEOPLE).sum(axis=3) / PEOPLE.sum(axis=1),
    )


def draw_cases(rng: np.random.Generator, setting: Setting, truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    """Reported cases with negative binomial noise, and those of them under five, by month and data set."""
    size = np.maximum(np.asarray(setting.noise, float), 1e-6) ** -2
    overdispersion = rng.gamma(size, 1 / size, truth.expected.shape)
    under_five = rng.poisson(overdispersion * truth.expected_under_five)
    return under_five + rng.poisson(overdispersion * (truth.expected - truth.expected_under_five)), under_five
