"""`compare_plans_by_place`: scenarios in each place of a country, and in their total from joint draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._files import PathLike, csv_text
from jaxmal.forecasting.panel import Arrays
from jaxmal.interventions.base import Intervention
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import DEFAULT_YEARS
from jaxmal.places.country import by_location
from jaxmal.places.national_plans import NationalPlans
from jaxmal.places.page import write_national_page
from jaxmal.scenarios.comparison import TABLE_FILE, PlaceSetup, Scenarios, named_plans, run_plans, with_comparators

DEFAULT_DRAWS = 50
_ADDED = ("cases", "episodes", "cases_under_five", "deaths")
_PREVALENCE = "prevalence_2_10"


def compare_plans_by_place(
    folder: PathLike,
    plans: Mapping[str, Plan | Intervention],
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare plans in every place that `fit_places` fitted, write scenarios.csv in `folder`, and renew its page.

    After an interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        plans: By name. `Plan.only_in` or a plan file's keys say where their measures apply.
        years: How many, from the end of the last period that any place reported. A plan's days count from then too.
        draws: How many for each place.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        The table of `Scenarios.table` with a `location` column: first the total under "all", from joint draws, and
        then each place. One of that name is under "all_".
    """
    table, _ = compare_in_country(NationalPlans.of(folder, named_plans(plans), years, draws, seed), progress)
    return table


def compare_in_country(country_plans: NationalPlans, progress: bool) -> tuple[pd.DataFrame, list[str]]:
    """Run the plans, write the results, and return their table and notes."""
    country_plans.country.require_replaceable(TABLE_FILE)
    checkpoints = country_plans.checkpoints("scenarios")
    notes = country_plans.run(_outcomes, checkpoints, "Comparing plans in" if progress else "")
    tables = {}
    total: Arrays = {}
    for location in country_plans.country:
        result = checkpoints[location]
        tables[location] = _table(country_plans, result, country_plans.local_plans(location))
        parts = {name: result[name] for name in (*_ADDED, "costs", "people") if name in result}
        if _PREVALENCE in result:
            parts[_PREVALENCE] = result[_PREVALENCE] * result["people"]
        # An outcome that some place lacks has no total.
        total = {name: total[name] + parts[name] for name in total if name in parts} if total else parts
    if _PREVALENCE in total:
        total[_PREVALENCE] = total[_PREVALENCE] / total["people"]
    total["R0"] = np.full((len(total["costs"]), 1, country_plans.years), np.nan)

    whole = _table(country_plans, total, country_plans.plans).assign(chance_R0_below_1=np.nan)
    readings = {name: country_plans.reading(name) for name in country_plans.plans}
    whole["reading"] = whole["plan"].map(readings).fillna(whole["reading"])
    table = country_plans.country.noting_left_out(by_location(whole, tables))
    country_plans.country.save({TABLE_FILE: csv_text(table)})
    checkpoints.clear()
    write_national_page(country_plans.country.folder)
    return table, notes


def _outcomes(site: PlaceSetup) -> Arrays:
    """One place's draws over the country's years, and each plan's cost."""
    scenarios = run_plans(site.fit, site.baseline, site.plans, span=site.span)
    draws = {name: getattr(scenarios, name) for name in (*_ADDED, _PREVALENCE)}
    result = {name: values[..., site.span] for name, values in draws.items() if values is not None}
    result |= {"R0": scenarios.R0, "costs": scenarios.costs, "people": site.fit.series.population[-1]}
    return result | ({"notes": np.array([scenarios.deaths_note])} if scenarios.deaths_note else {})


def _table(country_plans: NationalPlans, result: Arrays, plans: Mapping[str, Plan]) -> pd.DataFrame:
    found: dict[str, Any] = {name: result[name] for name in (*_ADDED, _PREVALENCE, "R0", "costs") if name in result}
    found |= {"population": float(result["people"]), "past": country_plans.past}
    return Scenarios(
        with_comparators(plans, country_plans.past), country_plans.start, country_plans.end, **found
    ).table()
