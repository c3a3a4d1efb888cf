"""The second stage's inputs: the first stage's posterior mean rate of cases, and the plan of past campaigns."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError, within
from jaxmal.inference.surveillance.reporting import before_change, step_factor, testing_rate
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.interventions.control import KINDS
from jaxmal.models.plan import EVERYWHERE, TARGET_KEYS, Plan, Target
from jaxmal.models.plan_file import load_plans, plan_table
from jaxmal.reader.series import CaseSeries

ByPeriod = Float[np.ndarray, " period"]

RECENT_YEARS = 3
_IMMUNITY_DAYS = 3.5 * YEAR  # immunity fades, and the immune give way to the newborn
_EARLIEST_YEARS = 15


def past_of(settings: Settings, series: CaseSeries) -> Plan | None:
    """Return the campaigns before the data end, on a clock that reads 0 there. A country's are taken together."""
    if settings.past is None:
        return None
    (plan,) = load_plans(settings.past).plans.values()
    plan = plan.with_interventions(*plan.interventions)
    plan = plan.counted_from(series.end[-1].item() + np.timedelta64(1, "D").item())
    for one in plan.interventions:
        if (last := one.times.max()) >= 0:
            raise InputError(
                f"--past has a round of {one.kind} on {series.end[-1] + 1 + int(last)}, after the data end on "
                f"{series.end[-1]}. Date the past with `start`, and put later rounds in a plan."
            )
    edges = period_edges(series)
    if first_round(plan) < edges[0] - edges[-1] - _EARLIEST_YEARS * 365:
        raise InputError(
            f"A past round lies over {_EARLIEST_YEARS} years before the counts. Check its date, or drop it."
        )
    return plan


def with_past(settings: Settings, change: Callable[[Plan], Plan]) -> Settings:
    """Return the settings with this `change` made to their past, if that picks places."""
    if settings.past is None:
        return settings
    (plan,) = load_plans(settings.past).plans.values()
    if any(target.is_stratum for target in plan.targets):
        raise InputError("Past campaigns cannot pick places by today's incidence. Name their places or regions.")
    if set(plan.targets) == {EVERYWHERE}:
        return settings
    with within("--past"):
        return settings.model_copy(update={"past": plan_table(change(plan), "past")})


def with_own_past(settings: Settings, series: CaseSeries) -> Settings:
    """Cut a run's past down to the rounds that began in this place before its own counts end."""
    if settings.past is None:
        return settings
    # On the table, since building a large country's measures for each of its places would take minutes.
    (plan,) = settings.past["plan"]

    def is_own(one: Mapping[str, Any]) -> bool:
        is_late = isinstance(one.get("start"), str) and one["start"] > str(series.end[-1])
        return not is_late and Target(one.get("places"), one.get("regions")).holds(series.location, series.region, 0)

    own: dict[str, list[dict[str, Any]]] = {}
    for kind in (key for key in plan if key in KINDS):
        for one in filter(is_own, plan[kind]):
            own.setdefault(kind, []).append({key: value for key, value in one.items() if key not in TARGET_KEYS})
    return settings.model_copy(update={"past": settings.past | {"plan": [{"name": "past", **own}]} if own else None})


def without_resistance(past: dict[str, Any]) -> dict[str, Any]:
    """State a resistance of 0 wherever the table of a `past` has none, as fits before format version 3 assumed."""
    (plan,) = past["plan"]

    def stated(kind: str, one: dict[str, Any]) -> dict[str, Any]:
        return {"resistance": 0.0, **one} if kind == "nets" or one.get("product") == "pyrethroid" else one

    measures = {kind: [stated(kind, one) for one in plan[kind]] for kind in ("nets", "spraying") if kind in plan}
    return past | {"plan": [plan | measures]}


def first_round(plan: Plan) -> float:
    """Return the day of the plan's earliest round."""
    return min(float(one.times.min()) for one in plan.interventions)


class CaseHistory(NamedTuple):
    """The posterior mean of the first stage's cases, corrected for changes in testing and reporting."""

    edges: Float[np.ndarray, " edge"]  # of the periods, in days since 1970
    recent: ByPeriod  # each period's weight in the mean of the last whole years, in which no season counts twice
    rates: Float[np.ndarray, "draw period"]  # per person per day, had they always been reported as of late
    future_detection: float  # the factor on the share reported after the data, against that of the last years

    @classmethod
    def of(cls, series: CaseSeries, settings: Settings, draws: Mapping[str, np.ndarray]) -> "CaseHistory":
        """`draws` holds the first stage's parameters and `expected`, with a row for each draw."""
        edges = period_edges(series)
        years = np.clip((edges[-1] - edges[0] + 5) // YEAR, 1, RECENT_YEARS)
        recent = np.diff(np.maximum(edges, edges[-1] - years * YEAR))
        recent /= recent.sum()
        columns = {name: draws[name][:, None] for name in settings.priors}
        testing = testing_rate(series, 1)
        detection = np.atleast_2d(testing[:-1] * step_factor(columns, before_change(settings, edges)))
        usual = detection @ recent
        person_days = series.population * series.completeness * np.diff(edges)
        rates = draws["expected"] / (person_days * detection / usual[:, None])
        return cls(edges, recent, rates, float(np.median(testing[-1] / usual)))

    @property
    def rate(self) -> ByPeriod:
        return self.rates.mean(axis=0)

    def mean_rate(self, edges: np.ndarray) -> np.ndarray:
        """Average the rate between other `edges`. Beyond the series it stays at its first or last value."""
        outer = np.concatenate([[self.edges[0] - 1e4], self.edges, [self.edges[-1] + 1e4]])
        days = np.diff(np.clip(outer, edges[:-1, None], edges[1:, None]))
        return days @ np.pad(self.rate, 1, "edge") / np.diff(edges)

    def immune_during(self, weights: ByPeriod) -> ByPeriod:
        """Return each period's weight in the immunity that people have, on average, in periods with these `weights`."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        days = np.interp((np.arange(12) + 0.5) / 12, np.cumsum(weights) - weights / 2, middles)
        faded = np.exp((np.minimum(self.edges, days[:, None]) - days[:, None]) / _IMMUNITY_DAYS).mean(axis=0)
        first_year = np.diff(np.minimum(self.edges, self.edges[0] + YEAR))  # stands for the time before the series
        return np.diff(faded) + faded[0] * first_year / first_year.sum()

    def season(self, days: np.ndarray) -> np.ndarray:
        """Return the usual season of the rate on any `days`, with a mean of 1 over a year."""
        dates = np.arange(self.edges[0], self.edges[-1])
        daily = np.repeat(self.rate, np.diff(self.edges).astype(int))
        if len(daily) < 365:
            return np.ones(len(days))
        # Each day against the year around it, so that a trend is not read as a season.
        yearly = np.convolve(daily, np.ones(365) / 365, "valid")
        relative = daily / np.pad(yearly, 182, mode="edge")
        day_of_year = np.minimum(dates % YEAR, 364).astype(int)
        counts = np.bincount(day_of_year, minlength=365)
        seen = np.flatnonzero(counts)
        season = np.bincount(day_of_year, relative, 365)[seen] / counts[seen]
        return np.interp(days % YEAR, seen + 0.5, season / season.mean(), period=YEAR)
