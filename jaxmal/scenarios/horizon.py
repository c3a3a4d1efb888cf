"""A plan's time horizon: its reporting periods, validation of the plan against them and the fit, and its cost."""

import datetime
import warnings

import numpy as np

from jaxmal._errors import InputError, JaxmalWarning, require_count, within
from jaxmal.inference.endemicity.history import past_of
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.settings import has_imports
from jaxmal.inference.surveillance.timeline import YEAR, day_number
from jaxmal.interventions.base import Intervention, stated
from jaxmal.interventions.control import Feeding
from jaxmal.interventions.elimination import ImportControl
from jaxmal.interventions.medical import DrugRounds, clears_hypnozoites
from jaxmal.models.plan import Plan, upkeep_of
from jaxmal.models.plan_file import MAX_YEARS
from jaxmal.reader.series import CaseSeries

# The interventions whose default figures were not measured on a disease.
_FOREIGN = {"falciparum": (), "vivax": ("vaccination",)}
_FOREIGN_TO_VIRUSES = ("nets", "spraying", "vaccination", "drug_rounds", "case_management")


class LateRoundsWarning(JaxmalWarning):
    """Some rounds of an intervention fall after the years that are compared."""


def periods_ahead(fit: Fit, years: int, span: slice | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The first and last days of the periods after the data: for `years`, or else to the end of their `span`."""
    return periods_after(fit.series, years) if span is None else fit.series.future_periods(span.stop)


def periods_after(series: CaseSeries, years: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last days of the whole periods that come nearest to filling `years` after `series`."""
    require_count("years", years, 1, MAX_YEARS)
    length = np.mean((series.end - series.start).astype(float) + 1)
    return series.future_periods(max(round(years * YEAR / length), years))


def edges_of(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The edges of consecutive periods, in days from the first."""
    return np.append(day_number(start), day_number(end[-1]) + 1) - day_number(start[0])


def years_of(start: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    """Which of the periods lie in each year of a plan, "1", "2" and so on, and in "all"."""
    edges = edges_of(start, end)
    years = max(round(edges[-1] / YEAR), 1)
    year_of = np.minimum((edges[:-1] + edges[1:]) / 2 // YEAR, years - 1)
    return {str(year + 1): year_of == year for year in range(years)} | {"all": year_of >= 0}


def checked_plan(name: str, plan: Plan | Intervention, fit: Fit, years: int, span: slice | None = None) -> Plan:
    """`plan` in days after the data end, once it is known to lie within the years that follow them."""
    plan = plan if isinstance(plan, Plan) else Plan(plan)
    start, end = periods_ahead(fit, years, span)
    plan, disease = plan.counted_from(start[0].item()), settings_of(fit, "A plan").disease
    past = past_of(settings_of(fit), fit.series)
    with within(f"Plan {name!r}"):
        plan.control_after(past)
        if past is not None and (further := stated(plan.feeding).keys() - stated(past.feeding).keys()):
            raise InputError(
                f"The past campaigns were fitted without {min(further)}. State it there too, and fit again."
            )
    check_days(name, plan, start, end)
    for one in plan.interventions:
        is_adapted = one.kind in ("nets", "spraying") and plan.feeding != Feeding()
        if one.kind in _FOREIGN.get(disease, _FOREIGN_TO_VIRUSES) and not is_adapted:
            message = f"Plan {name!r}, {one.kind}: the default figures are for falciparum malaria, not {disease}."
            warnings.warn(message, JaxmalWarning, 4)
        _require_target(f"Plan {name!r}, {one.kind}", one, fit)
    return plan


def check_days(name: str, plan: Plan, start: np.ndarray, end: np.ndarray) -> None:
    """Hold `plan`, whose days count from the first `start`, to the periods up to the last `end`."""
    length = (end[-1] - start[0]).item().days + 1
    for one in plan.interventions:
        place = f"Plan {name!r}, {one.kind}"
        for label, day in (("start", one.start), ("latest_start", one.latest_start)):
            if day is not None and not 0 <= day < length:
                raise InputError(
                    f"{place}: {label} is {day:g} days after the data end. It must be from 0 ({start[0]}) to "
                    f"{length - 1} ({end[-1]}): earlier control is already in the data, and later needs more years."
                )
        if one.latest_start is not None and one.latest_start < one.start:
            raise InputError(f"{place}: latest_start is before start. Swap them.")
        if np.ceil(one.times.max()) >= length:
            message = f"{place}: rounds after {end[-1]} are left out of the cases, the cost and the commodities."
            warnings.warn(message, LateRoundsWarning, 5)


def _require_target(place: str, one: Intervention, fit: Fit) -> None:
    """Refuse a measure against hypnozoites or imports that the fit does not have."""
    settings = settings_of(fit)
    most = {name: prior.support[1] for name, prior in settings.priors.items()}
    if clears_hypnozoites(one) and not (most.get("relapse") or settings.model):
        raise InputError(f"{place}: this fit has no relapses to prevent. Fit again, with --disease vivax.")
    if isinstance(one, ImportControl) and not has_imports(settings, fit.series) and most["importation"] <= 1:
        raise InputError(f"{place}: this fit has no imports to cut. Fit again, with --imported or --imported-share.")
    if isinstance(one, DrugRounds) and one.radical_cure and (most.get("dormancy") or most["long_share"]):
        missed = "the model's rounds miss infections in a long incubation or dormancy, so it understates radical cure"
        warnings.warn(f"{place}: {missed}. For tropical strains, fit with --region.", JaxmalWarning, 5)


def date_of(origin: np.datetime64, day: float) -> datetime.date:
    return origin.astype(datetime.date) + datetime.timedelta(days=round(day))


def _people_for(one: Intervention, series: CaseSeries, delay: float | np.ndarray, is_paid: np.ndarray) -> float:
    """The mean population over the rounds that are paid for, whose days count from the end of `series`.

    With several `delay`s of its start, in days, it is the largest of their means.
    """
    changes = series.future_periods(len(series.growth) + 1)[0]
    days = np.add.outer(delay, one.times[is_paid])
    periods = np.searchsorted(day_number(changes) - day_number(changes[0]), days, side="right") - 1
    return float(series.future_population(len(changes))[periods].mean(axis=-1).max())


def price_of(
    one: Intervention, series: CaseSeries, start: np.ndarray, end: np.ndarray, delay: float | np.ndarray = 0.0
) -> float:
    """At full coverage, for its rounds from `start` to `end`. With several `delay`s, it is the dearest."""
    days = float(edges_of(start, end)[-1] - np.min(delay))  # put off, a routine or an upkeep is paid for fewer days
    is_paid = np.ceil(one.times) < max(days, np.ceil(one.start) + 1)
    people = _people_for(one, series, delay, is_paid)
    return one.price(people, days) - float(np.mean(~is_paid)) * one.price(people, 0)


def spent_on(one: Intervention, series: CaseSeries, start: np.ndarray, end: np.ndarray) -> float:
    """What it costs at its own coverage, with its fixed cost."""
    return float(one.coverage * price_of(one, series, start, end) + (one.fixed_cost or 0.0)) if one.coverage else 0.0


def cost_of(plan: Plan, past: Plan | None, series: CaseSeries, span: slice) -> float:
    """The cost of `plan` and of what it keeps up of the `past`, in that `span` of the periods after `series`.

    It is NaN if a price is lacking, unless that is a past routine's, which goes on under "no new campaigns" too.
    """
    start, end = series.future_periods(span.stop)
    edges = edges_of(start, end)

    def upkeep(days: float) -> float:
        prices = upkeep_of(past, plan, days) if days else []
        return sum(price for one, price in prices if one.cost is not None or not one.is_endless)

    people = np.average(series.future_population(span.stop)[span], weights=np.diff(edges)[span])
    own = sum(spent_on(one, series, start, end) for one in plan.interventions)
    # A routine was set up in the past, but a campaign that is kept up must be mounted again.
    fixed = sum(one.fixed_cost or 0.0 for one, _ in upkeep_of(past, plan, edges[-1]) if not one.is_endless)
    return float(own + fixed + people * (upkeep(edges[-1]) - upkeep(edges[span.start])))
