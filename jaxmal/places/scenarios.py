"""`compare_plans_by_place`: scenarios in each place of a country, and in the totals from joint draws."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._files import PathLike, csv_text
from jaxmal.forecasting.panel import Arrays
from jaxmal.forecasting.totals import label_of, totals_of
from jaxmal.interventions.base import Intervention
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import DEFAULT_YEARS
from jaxmal.places.country import by_location
from jaxmal.places.national_plans import NationalPlans
from jaxmal.places.page import write_national_page
from jaxmal.scenarios.commodities import COMMODITIES_FILE, Needs, commodity_table, merged
from jaxmal.scenarios.comparison import TABLE_FILE, PlaceSetup, Scenarios, named_plans, run_plans, with_comparators
from jaxmal.scenarios.notes import reading_of

DEFAULT_DRAWS = 50
_ADDED = ("cases", "episodes", "cases_under_five", "deaths")
_PREVALENCE = "prevalence_2_10"


class NationalScenarios(pd.DataFrame):
    """The table of scenarios.csv, with that of commodities.csv as its `commodities`."""

    _metadata = ["commodities"]  # noqa: RUF012  pandas' way to give a table an attribute
    commodities: pd.DataFrame


def compare_plans_by_place(
    folder: PathLike,
    plans: Mapping[str, Plan | Intervention],
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> NationalScenarios:
    """Compare plans in every place that `fit_places` fitted.

    It writes scenarios.csv and commodities.csv in `folder`, and renews its page. After an interruption, the same
    call goes on.

    Args:
        folder: What `fit_places` wrote.
        plans: By name. `Plan.only_in` or a plan file's keys say where their measures apply.
        years: How many, from the end of the last period that any place reported. A plan's days count from then too.
        draws: How many for each place.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        The table of `Scenarios.table` with a `location` column: first the total under "all" and each region's, from
        joint draws, and then each place. Its attribute `commodities` is the table of what to order.
    """
    table, _ = compare_in_country(NationalPlans.of(folder, named_plans(plans), years, draws, seed), progress)
    return table


def compare_in_country(country_plans: NationalPlans, progress: bool) -> tuple[NationalScenarios, list[str]]:
    """Run the plans, write the results, and return their table and notes."""
    country = country_plans.country
    country.require_replaceable(TABLE_FILE, COMMODITIES_FILE)
    checkpoints = country_plans.checkpoints("scenarios")
    notes = country_plans.run(_outcomes, checkpoints, "Comparing plans in" if progress else "")
    places, needs = {}, {}
    for location in country:
        result = checkpoints[location]
        plans = country_plans.local_plans(location)
        table = _table(country_plans, result, plans)
        readings = {
            name: reading_of(plans.get(name, Plan()), country_plans.past_in(location)) for name in table["plan"]
        }
        places[location] = table.assign(reading=table["plan"].map(readings))
        needs[location] = Needs(result["lines"], result["amounts"])
    totals = {}
    for label, inside in totals_of(country.counts.values()).items():
        total = _summed(checkpoints[location] for location in inside)
        totals[label] = _table(country_plans, total, country_plans.plans).assign(
            chance_R0_below_1=np.nan,
            reading=list(map(_counted, zip(*(places[one]["reading"] for one in inside), strict=True))),
        )
    table = NationalScenarios(country.noting_left_out(by_location(totals, places)))
    table.commodities = national_commodities(country_plans, needs)
    country.save({TABLE_FILE: csv_text(table), COMMODITIES_FILE: merged(table.commodities, country.folder)})
    checkpoints.clear()
    write_national_page(country.folder)
    return table, notes


def national_commodities(country_plans: NationalPlans, needs: Mapping[str, Needs]) -> pd.DataFrame:
    """The commodities of the country, of each region and of each place."""
    country = country_plans.country
    members = totals_of(country.counts.values()) | {label_of(location): [location] for location in country}
    locations = {label: [needs[location] for location in inside] for label, inside in members.items()}
    return country.noting_left_out(commodity_table(locations, country_plans.start, country_plans.end))


def _summed(results: Iterable[Arrays]) -> Arrays:
    """Add up places draw by draw. An outcome that some place lacks has no total, and nor has R0."""
    total: Arrays = {}
    for result in results:
        parts = {name: result[name] for name in (*_ADDED, "costs", "people") if name in result}
        if _PREVALENCE in result:
            parts[_PREVALENCE] = result[_PREVALENCE] * result["people"]
        total = {name: total[name] + parts[name] for name in total if name in parts} if total else parts
    if _PREVALENCE in total:
        total[_PREVALENCE] = total[_PREVALENCE] / total["people"]
    return total | {"R0": np.nan * result["R0"]}


def _counted(readings: Iterable[str]) -> str:
    """What a plan does with the past's measures, and in how many places if they differ."""
    counts = collections.Counter(readings)
    if len(counts) == 1:
        return next(iter(counts))
    return "; ".join(f"{words} in {count} place{'s' * (count > 1)}" for words, count in counts.most_common())


def _outcomes(site: PlaceSetup) -> Arrays:
    """One place's draws over the country's years, and each plan's cost and needs."""
    scenarios = run_plans(site.fit, site.baseline, site.plans, span=site.span)
    draws = {name: getattr(scenarios, name) for name in (*_ADDED, _PREVALENCE)}
    result = {name: values[..., site.span] for name, values in draws.items() if values is not None}
    result |= {"R0": scenarios.R0, "costs": scenarios.costs, "people": site.fit.series.population[-1]}
    assert scenarios.needs is not None
    result |= scenarios.needs._asdict()
    return result | ({"notes": np.array([scenarios.deaths_note])} if scenarios.deaths_note else {})


def _table(country_plans: NationalPlans, result: Arrays, plans: Mapping[str, Plan]) -> pd.DataFrame:
    past = country_plans.past
    found: dict[str, Any] = {name: result[name] for name in (*_ADDED, _PREVALENCE, "R0", "costs") if name in result}
    found |= {"population": float(result["people"]), "past": past}
    return Scenarios(with_comparators(plans, past), country_plans.start, country_plans.end, **found).table()
