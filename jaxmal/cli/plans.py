"""The commands `jaxmal scenarios` and `jaxmal optimise`, each for one place or a country's folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmal._errors import InputError, unknown_name
from jaxmal._files import folder_of
from jaxmal.cli.options import POPULATIONS_NOTE, Folder, Seed

if TYPE_CHECKING:
    import pandas as pd

    from jaxmal.inference.results.result import Fit
    from jaxmal.models.plan import Plan


Years = Annotated[
    int | None, typer.Option(metavar="N", help="Years after the data. By default the plan file's, or else 3.")
]
PlanPath = Annotated[
    Path,
    typer.Argument(metavar="PLAN", help="A TOML file of plans, or a CSV file or workbook with a row for each round."),
]
_SHOWN_PLACES = 10


def scenarios_command(
    folder: Folder,
    file: PlanPath,
    years: Years = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Posterior draws to use: 1000, or 50 for each of many places.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Compare plans with carrying on as now, in one place or many: DIR/scenarios.csv and commodities.csv."""
    from jaxmal.inference.results.folder import ResultsFolder
    from jaxmal.inference.results.result import load_fit
    from jaxmal.models.plan_file import load_plans
    from jaxmal.places.country import is_country
    from jaxmal.report.page import REPORT_FILE, write_report
    from jaxmal.report.sections.projections import scenarios_text
    from jaxmal.scenarios.commodities import COMMODITIES_FILE
    from jaxmal.scenarios.comparison import DEFAULT_DRAWS, RECORD_FILE, TABLE_FILE, compare_plans

    if is_country(folder):
        _compare_in_country(folder, file, years, draws, seed)
        return
    fit = load_fit(folder)
    planned = load_plans(file)
    folder = folder_of(folder)
    ResultsFolder(folder).require_replaceable([TABLE_FILE, RECORD_FILE, COMMODITIES_FILE, REPORT_FILE])
    years = planned.years if years is None else years
    draws = DEFAULT_DRAWS if draws is None else draws
    found = compare_plans(fit, planned.plans, years=years, draws=draws, seed=seed)
    written = found.save(folder)
    typer.echo(scenarios_text(found.to_dict()))
    typer.echo(_to_order(found.commodities, folder))
    typer.echo(f"Scenarios: {written}\nReport: {write_report(fit, folder)}")


def _to_order(commodities: "pd.DataFrame", folder: Path) -> str:
    """The first location's commodities over all the years, with a row for each plan."""
    from jaxmal.report.terminal import aligned, printable
    from jaxmal.scenarios.commodities import COMMODITIES_FILE, COMMODITIES_NOTE, ITEMS

    if commodities.empty:
        return ""
    whole = commodities[(commodities["year"] == "all") & (commodities["location"] == commodities["location"].iloc[0])]
    wide = whole.pivot_table("quantity", "plan", "item", fill_value=0, sort=False).filter(ITEMS)
    rows = [
        ["To order", *wide],
        *([printable(str(plan)), *map("{:,.0f}".format, row)] for plan, row in wide.iterrows()),
    ]
    table = aligned(rows, numeric=tuple(range(1, len(rows[0]))))
    return "\n".join(["", *table, COMMODITIES_NOTE, f"\nCommodities by year: {folder / COMMODITIES_FILE}"])


def _compare_in_country(folder: Path, file: Path, years: int | None, draws: int | None, seed: int) -> None:
    from jaxmal.forecasting.totals import TOTAL
    from jaxmal.models.plan_file import load_plans
    from jaxmal.places.national_plans import NationalPlans
    from jaxmal.places.scenarios import DEFAULT_DRAWS, compare_in_country
    from jaxmal.report.markup import count, percent
    from jaxmal.report.sections.projections import cost_lines
    from jaxmal.report.terminal import aligned, printable
    from jaxmal.scenarios.comparison import named_plans
    from jaxmal.scenarios.notes import NO_PAST, averted_text

    planned = load_plans(file)
    years = planned.years if years is None else years
    draws = DEFAULT_DRAWS if draws is None else draws
    country_plans = NationalPlans.of(folder, named_plans(planned.plans), years, draws, seed)
    table, notes = compare_in_country(country_plans, progress=True)
    totals = table[(table["location"] == TOTAL) & (table["year"] == "all")].to_dict("records")
    rows = [["", "cases", "", "averted", "", "share", ""]]
    places = len(country_plans.country)
    for row in totals:
        cells = [
            printable(row["plan"]),
            count(row["cases"]),
            f"({count(row['cases_q05'])} to {count(row['cases_q95'])})",
        ]
        for name, style in (("averted", count), ("share_averted", percent)):
            text = averted_text(row, name, style)
            cells += ["", ""] if row is totals[0] else [text["median"], f"({text['span']})"]
        rows.append(cells)
    readings = [f"{printable(row['plan'])}: {row['reading']}." for row in totals]
    lines = [
        f"Expected reported cases in the total of {places} place{'s' * (places > 1)}, from {totals[0]['start']} to "
        f"{totals[0]['end']}: medians (90% intervals) of {draws:,} draws.",
        *([f"Each plan {NO_PAST}."] if country_plans.past is None else readings),
        "",
        *aligned(rows, numeric=(1, 3, 5)),
        *cost_lines(totals),
        "",
        *notes,
        POPULATIONS_NOTE,
        _to_order(table.commodities, folder),
        f"Scenarios of each place and the totals: {folder / 'scenarios.csv'}\nPage: {folder / 'index.html'}",
    ]
    typer.echo("\n".join(lines))


def optimise_command(
    folder: Folder,
    file: PlanPath,
    budget: Annotated[float | None, typer.Option(metavar="X", help="The most to spend. By default the file's.")] = None,
    plan: Annotated[str | None, typer.Option(metavar="NAME", help="Which plan, if the file has several.")] = None,
    years: Years = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Posterior draws to use: 200, or 32 for each of many places.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Find the mix and dates that avert the most cases for a budget, in one place or many: DIR/optimised.toml."""
    from jaxmal.inference.results.result import load_fit
    from jaxmal.models.plan_file import load_plans
    from jaxmal.places.country import is_country

    fit = None if is_country(folder) else load_fit(folder)
    planned = load_plans(file)
    folder = folder_of(folder)
    budget = planned.budget if budget is None else budget
    years = planned.years if years is None else years
    if budget is None:
        raise InputError(f"There is no budget. Give --budget, or a line such as budget = 500000 at the top of {file}.")
    if plan is None and len(planned.plans) > 1:
        raise InputError(f"{file} has several plans. Choose one with --plan: {', '.join(planned.plans)}.")
    if plan is not None and plan not in planned.plans:
        raise unknown_name("plan", plan, planned.plans)

    options = planned.plans[plan or next(iter(planned.plans))]
    if fit is None:
        _optimise_country(folder, options, budget, years, draws, seed)
    else:
        _optimise_fit(fit, folder, options, budget, years, draws, seed)


def _optimise_fit(
    fit: "Fit",
    folder: Path,
    options: "Plan",
    budget: float,
    years: int,
    draws: int | None,
    seed: int,
) -> None:
    from jaxmal.inference.results.folder import ResultsFolder
    from jaxmal.inference.results.result import id_of
    from jaxmal.models.plan_file import plan_text
    from jaxmal.reader.series import population_note
    from jaxmal.report.terminal import aligned
    from jaxmal.scenarios.commodities import COMMODITIES_FILE, merged
    from jaxmal.scenarios.horizon import periods_ahead, spent_on
    from jaxmal.scenarios.notes import PLAN_NAME
    from jaxmal.scenarios.optimisation import DEFAULT_DRAWS, PLAN_FILE, optimise

    draws = DEFAULT_DRAWS if draws is None else draws
    results = ResultsFolder(folder)
    results.require_replaceable([PLAN_FILE, COMMODITIES_FILE])
    best = optimise(fit, options, budget, years=years, draws=draws, seed=seed)
    commodities = merged(best.commodities, folder, is_budget=True)
    results.save({PLAN_FILE: plan_text(PLAN_NAME, best.plan, years), COMMODITIES_FILE: commodities}, id_of(fit))
    rows = [["", "coverage", "start", "cost"]]
    starts, ends = periods_ahead(fit, years)
    counted = best.plan.counted_from(starts[0].item())
    for one, in_days in zip(best.plan.interventions, counted.interventions, strict=True):
        cost = spent_on(in_days, fit.series, starts, ends)
        rows.append([one.kind, f"{one.coverage:.1%}", str(one.start) if one.coverage else "", f"{cost:,.0f}"])
    lines = [
        *aligned(rows, numeric=(1, 3)),
        "",
        f"This spends {best.cost:,.0f} of {budget:,.0f}, and averts {best.averted:,.0f} reported cases on average in "
        f"{years} year{'s' * (years > 1)}.",
        *best.notes,
        population_note(fit.series, len(starts)),
        _to_order(best.commodities, folder),
        f"For intervals and plots: jaxmal scenarios {folder} {folder / PLAN_FILE}",
    ]
    typer.echo("\n".join(lines))


def _optimise_country(folder: Path, options: "Plan", budget: float, years: int, draws: int | None, seed: int) -> None:
    from jaxmal.forecasting.totals import TOTAL, is_total
    from jaxmal.places.budget import DEFAULT_DRAWS, optimise_places
    from jaxmal.places.country import CURVE_FILE, MIX_FILE
    from jaxmal.report.markup import chance
    from jaxmal.report.terminal import aligned, printable
    from jaxmal.scenarios.notes import bought_text
    from jaxmal.scenarios.optimisation import PLAN_FILE

    draws = DEFAULT_DRAWS if draws is None else draws
    best = optimise_places(folder, options, budget, years=years, draws=draws, seed=seed)
    mix = best.mix[~best.mix["location"].map(is_total)]
    (rules,) = best.curve[best.curve["chosen"]].to_dict("records")
    measures = mix[mix["kind"] != TOTAL]
    sums = mix[mix["kind"] == TOTAL]
    served = sums[sums["location"].isin(measures["location"])].sort_values("cost", ascending=False, kind="stable")
    rows = [["", "cost", "averted", "stands", "measures"]]
    for place in served.head(_SHOWN_PLACES).to_dict("records"):
        words = bought_text(measures[measures["location"] == place["location"]].to_dict("records"))
        figures = f"{place['cost']:,.0f}", f"{place['averted']:,.0f}", chance(place["chance"]) if draws > 1 else ""
        rows.append([printable(place["location"]), *figures, words])
    lines = [
        *(aligned(rows, numeric=(1, 2, 3)) if len(served) else ["The budget buys no measure that helps."]),
        *[f"and {len(served) - _SHOWN_PLACES} more"] * (len(served) > _SHOWN_PLACES),
        "",
        f"This spends {best.cost:,.0f} of {budget:,.0f} in {len(served)} of {len(sums)} places, and averts "
        f"{best.averted:,.0f} reported cases on average in {years} year{'s' * (years > 1)}.",
        f"Highest burden first would avert {rules['highest_burden_first']:,.0f}, and an equal split "
        f"{rules['equal_split']:,.0f}.",
        '"Stands" is the chance that a place would get the same measures on other draws. More --draws raise it.',
        *best.notes,
        POPULATIONS_NOTE,
        _to_order(best.commodities, folder),
        f"Each place's mix: {folder / MIX_FILE}\nOther budgets: {folder / CURVE_FILE}\nPage: {folder / 'index.html'}",
        f"For all outcomes by year: jaxmal scenarios {folder} {folder / PLAN_FILE}",
    ]
    typer.echo("\n".join(lines))
