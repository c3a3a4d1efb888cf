"""Plans compared in every place of a run, and in their total."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import PathLike
from jaxmal.interventions.base import Intervention
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import AS_NOW, DEFAULT_YEARS, check_names
from jaxmal.places.page import write_national_page
from jaxmal.places.plans.national_plans import Arrays, Site, Territory, by_location, write_table
from jaxmal.scenarios.comparison import TABLE_FILE, Scenarios, compared
from jaxmal.scenarios.horizon import price_of
from jaxmal.scenarios.notes import notes_on

DEFAULT_DRAWS = 50
_ADDED = ("cases", "episodes", "cases_under_five", "deaths")
_PREVALENCE = "prevalence_2_10"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Priced(Scenarios):
    """With costs that were worked out place by place, in the order of the plans."""

    costs: tuple[float, ...] = ()

    def _cost(self, plan: Plan) -> float:
        return next(cost for cost, one in zip(self.costs, self.plans.values(), strict=True) if one is plan)


class Compared(NamedTuple):
    table: pd.DataFrame
    notes: list[str]


def compare_plans_by_place(
    folder: PathLike,
    plans: Mapping[str, Plan | Intervention],
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
    model: str | None = None,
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
        model: As in `compare_plans`.

    Returns:
        The table of `Scenarios.table` with a `location` column: first the total under "all", from joint draws, and
        then each place. One of that name is under "all_".
    """
    return compared_by_place(folder, plans, years, draws, seed, progress, model).table


def compared_by_place(
    folder: PathLike,
    plans: Mapping[str, Plan | Intervention],
    years: int,
    draws: int,
    seed: int,
    progress: bool,
    model: str | None,
) -> Compared:
    if not isinstance(plans, Mapping) or not plans:
        raise InputError("plans must be a dictionary such as {'nets': Plan(Nets(0.8))}, or load_plans(file).plans.")
    check_names(list(plans))
    plans = {name: plan if isinstance(plan, Plan) else Plan(plan) for name, plan in plans.items()}
    territory = Territory.of(folder, plans, years, draws, seed, model)
    kept, table_of = territory.checkpoints("scenarios"), functools.partial(_table, territory)

    tables, total, models = {}, None, set()
    for location, found in territory.each(_outcomes, kept, "Comparing plans in" if progress else ""):
        tables[location] = table_of(found)
        models.add((str(found["model"]), bool(found["has_past"])))
        parts = {name: found[name] for name in (*_ADDED, "costs", "people") if name in found}
        parts |= {_PREVALENCE: found[_PREVALENCE] * found["people"]} if _PREVALENCE in found else {}
        # An outcome that some place lacks has no total.
        total = parts if total is None else {name: total[name] + parts[name] for name in total if name in parts}
    assert total is not None
    if _PREVALENCE in total:
        total[_PREVALENCE] = total[_PREVALENCE] / total["people"]
    whole = table_of(total | {"R0": np.full((len(plans) + 1, 1, years), np.nan)}).assign(chance_R0_below_1=np.nan)

    table, folder = by_location(whole, tables), territory.country.folder
    write_table(folder / TABLE_FILE, table)
    kept.clear()
    write_national_page(folder)
    notes = [note for used in sorted(models) for note in notes_on(territory.plans.values(), *used)]
    return Compared(table, list(dict.fromkeys(notes)))


def _outcomes(site: Site) -> Arrays:
    found, series, baseline = compared(site.fit, site.baseline, site.plans), site.fit.series, site.baseline
    counted = {name: getattr(found, name) for name in (*_ADDED, _PREVALENCE)}
    costs = [
        sum(
            one.coverage * price_of(one, series, baseline.start, baseline.end)
            for one in plan.interventions
            if one.coverage
        )
        for plan in found.plans.values()
    ]
    about = {"R0": found.R0, "costs": np.array(costs, float), "people": series.population[-1]}
    return about | {name: values[..., site.span] for name, values in counted.items() if values is not None}


def _table(territory: Territory, found: Arrays) -> pd.DataFrame:
    plans = {name: Plan() for name in (AS_NOW, *territory.plans)}
    counted = {name: found[name] for name in (*_ADDED, _PREVALENCE, "R0") if name in found}
    about = {"population": float(found["people"]), "costs": tuple(found["costs"])}
    return _Priced(plans, territory.start, territory.end, **about, **counted).table()  # type: ignore[arg-type]
