"""Intervention plans compared with the status quo, on the same posterior draws."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, require_count
from jaxmal._files import Json, PathLike, csv_text
from jaxmal._parallel import progress_bar
from jaxmal._runtime import in_float64
from jaxmal.forecasting.panel import Panel
from jaxmal.forecasting.totals import label_of
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, id_of
from jaxmal.interventions.base import Intervention
from jaxmal.interventions.control import Feeding
from jaxmal.interventions.uncertainty import assumptions_of
from jaxmal.models.plan import Plan, no_new_campaigns
from jaxmal.models.plan_file import AS_NOW, DEFAULT_YEARS, check_names
from jaxmal.reader.series import CaseSeries, population_note
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.commodities import COMMODITIES_FILE, Needs, Quantifier, commodity_table, merged
from jaxmal.scenarios.deaths import fatality_of
from jaxmal.scenarios.horizon import checked_plan, cost_of, date_of, edges_of, periods_after, years_of
from jaxmal.scenarios.notes import NO_NEW_CAMPAIGNS, NO_PAST, averted_text, notes_on, reading_of, trials_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
TABLE_FILE, RECORD_FILE = "scenarios.csv", "scenarios.json"
DEFAULT_DRAWS = 1000
_LEVELS = {"": 0.5, "_q05": 0.05, "_q95": 0.95}
IMMUNITY, FITTED = "immunity", "fitted"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """Draws under each of `plans`, the first of which is "as now". `compare_plans` returns one.

    Where the fit has past campaigns, the last is "no new campaigns". In a notebook it shows as a table of each
    plan's totals.

    Attributes:
        plans: Each `Plan`, by name.
        start: Each period's first day.
        end: Each period's last day.
        cases: Expected reported cases by plan, draw and period.
        R0: The periodic R0 by plan, draw and year, which is that of the year's conditions repeated for ever.
        population: The people at the end of the data.
        series: The fit's counts, which say how the population goes on.
        model: "immunity" for the model with ages and immunity, or "fitted" for the fit's own.
        past: The earlier campaigns that "as now" keeps up.
        episodes: As `cases`, but all the illness that malaria causes, reported or not.
        cases_under_five: As `cases`, among children under five, where the model has ages.
        episodes_under_five: As `episodes`, among those children.
        prevalence_2_10: The share of children aged 2 to 10 whom microscopy would find infected.
        deaths: From the programme's own ratio to `cases`, or else, roughly, from a published one to `episodes`.
        deaths_note: Which of the two.
        costs: By plan, with what it keeps up of the past. NaN where a price is lacking.
        fit_id: Identifies the fit that they came from, so that they are never saved or shown beside another.
        needs: The draws behind `commodities`.
    """

    plans: dict[str, Plan]
    start: np.ndarray
    end: np.ndarray
    cases: np.ndarray
    R0: np.ndarray
    population: float
    series: CaseSeries | None = None
    model: str = "fitted"
    past: Plan | None = None
    episodes: np.ndarray | None = None
    cases_under_five: np.ndarray | None = None
    episodes_under_five: np.ndarray | None = None
    prevalence_2_10: np.ndarray | None = None
    deaths: np.ndarray | None = None
    deaths_note: str = ""
    costs: np.ndarray | None = None
    fit_id: str | None = None
    needs: Needs | None = None

    def __repr__(self) -> str:
        return f"<Scenarios: {len(self.plans) - 1} plans on {self.cases.shape[1]:,} draws, to {self.end[-1]}>"

    @property
    def averted(self) -> np.ndarray:
        """Cases averted over all the years, by plan and draw."""
        return (self.cases[0] - self.cases).sum(axis=2)

    @property
    def notes(self) -> list[str]:
        """What a reader of the numbers must be told."""
        people = [] if self.series is None else [population_note(self.series, len(self.start))]
        deaths = [self.deaths_note] if self.deaths_note else []
        return [*notes_on(self.plans.values(), self.model == IMMUNITY, self.past), *deaths, *people]

    @property
    def commodities(self) -> pd.DataFrame:
        """commodities.csv: the nets, doses, tests and treatments to order under each plan, by year."""
        location = "" if self.series is None else self.series.location
        return commodity_table({label_of(location): [self.needs] if self.needs else []}, self.start, self.end)

    def _summed(self, outcome: str, at: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By draw, as now and under one plan. NaN if the model lacks that outcome."""
        draws = getattr(self, outcome)
        return (np.full(1, np.nan),) * 2 if draws is None else (draws[0] @ weights, draws[at] @ weights)

    def table(self) -> pd.DataFrame:
        """The outcomes as a table.

        Returns:
            A row for each plan and year, and for the year "all": medians, each with its 90% interval.
        """
        years, spans = self.R0.shape[2], years_of(self.start, self.end)
        costs = np.zeros(len(self.plans)) if self.costs is None else self.costs
        comparator = 0 if self.past is None else -1
        rows = []
        for at, (name, plan) in enumerate(self.plans.items()):
            for year, (label, within) in enumerate(spans.items()):
                cases, episodes, children, deaths = (
                    self._summed(outcome, at, within) for outcome in ("cases", "episodes", "cases_under_five", "deaths")
                )
                averted, is_year = cases[0] - cases[1], year < years
                r0, cost = (self.R0[at, :, year], np.nan) if is_year else (np.array([np.nan]), costs[at])
                row: dict[str, Json] = {"plan": name, "year": label, "start": str(self.start[within][0])}
                row |= {
                    "end": str(self.end[within][-1]),
                    **_interval("cases", cases[1]),
                    **_interval("averted", averted),
                }
                row |= {"averted_mean": averted.mean()} | _interval("share_averted", _share_averted(*cases))
                row |= _interval("R0", r0) | {
                    "chance_R0_below_1": float(np.mean(r0 < 1)) if is_year else np.nan,
                    "cost": cost,
                }
                row |= _interval("episodes", episodes[1]) | _interval(
                    "share_episodes_averted", _share_averted(*episodes)
                )
                row |= _interval("prevalence_2_10", self._summed("prevalence_2_10", at, within / within.sum())[1])
                row |= _interval("cases_under_five", children[1]) | _interval("deaths_averted", deaths[0] - deaths[1])
                gained = ((self.cases[comparator] - self.cases[at]) @ within).mean()
                row["cost_per_case_averted"] = (cost - costs[comparator]) / gained if gained > 0 else np.nan
                rows.append(row | {"averted_vs_no_campaigns": gained, "reading": reading_of(plan, self.past)})
        return pd.DataFrame(rows)

    def plot(self) -> "Figure":
        """Draw the latest cases, and those expected under each plan with their 90% intervals.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from jaxmal._notebook import plans_figure

        return plans_figure(self.series, self.start, self.end, dict(zip(self.plans, self.cases, strict=True)))

    def _repr_html_(self) -> str:
        from jaxmal._notebook import html_table

        totals = self.table().query("year == 'all'")
        rows = totals.to_dict("records")
        cases = [averted_text(row, "averted", "{:,.0f}".format) for row in rows]
        shown = totals[["plan", "cases"]].assign(
            averted=[one["median"] for one in cases],
            interval=[one["span"] for one in cases],
            share_averted=[averted_text(row, "share_averted", "{:.0%}".format)["median"] for row in rows],
        )
        title = f"Reported cases under each plan, {self.start[0]} to {self.end[-1]}"
        note = "Medians, with the 90% interval of the cases averted. table() has each year and more outcomes."
        more = ["cost", "cost_per_case_averted"] if (totals["cost"] > 0).any() else []
        if self.past is None:
            title += f". Each {NO_PAST}"
        else:
            note += f' The cost per case averted is against "{NO_NEW_CAMPAIGNS}".' if more else ""
            more.append("reading")
        return html_table(title, shown.join(totals[more]), [note, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """The table, the cases by period, and what was assumed.

        Returns:
            The content of scenarios.json.
        """
        rows = json.loads(self.table().to_json(orient="records"))
        plans = [
            {
                "name": name,
                "years": [row for row in rows if row["plan"] == name],
                "periods": _interval("cases", self.cases[at]),
                "interventions": [self._described(one) for one in plan.interventions],
                "feeding": {key: float(value) for key, value in dataclasses.asdict(plan.feeding).items()},
                "feeding_ranges": self._ranges(plan.feeding),
                "stop": [
                    kind for kind in plan.stop if self.past and kind in {one.kind for one in self.past.interventions}
                ],
                "trials": self._beside_trials(at, plan),
            }
            for at, (name, plan) in enumerate(self.plans.items())
        ]
        dates = {"start": self.start.astype(str).tolist(), "end": self.end.astype(str).tolist()}
        about = {"format_version": FORMAT_VERSION, "notes": self.notes, "draws": self.cases.shape[1]}
        return about | dates | {"model": self.model, "plans": plans}

    def _ranges(self, one: Intervention | Feeding) -> list[dict[str, Json]]:
        return [row._asdict() for row in assumptions_of(one)]

    def _described(self, one: Intervention) -> dict[str, Json]:
        return {
            "kind": one.kind,
            "coverage": float(one.coverage),
            "dates": [str(date_of(self.start[0], day)) for day in np.sort(one.times)],
            "assumptions": {k: v if isinstance(v, str) else float(v) for k, v in one.assumptions().items()},
            "ranges": self._ranges(one),
        }

    def _beside_trials(self, at: int, plan: Plan) -> list[dict[str, Json]]:
        """The share that the whole plan leaves of what each trial of its measures counted, over the same time."""
        found: dict[str, dict[str, Json]] = {}
        edges = edges_of(self.start, self.end)
        for one in sorted(plan.interventions, key=lambda one: -one.times.min()) if self.model == IMMUNITY else ():
            # Trials set a measure against none, and "as now" has the past's.
            is_new = self.past is None or all(one.kind != earlier.kind for earlier in self.past.interventions)
            for trial in trials_for(one) if is_new else ():
                window = np.clip(edges, one.times.min(), one.times.min() + trial.days)
                left = 1 - _share_averted(*self._summed(trial.outcome, at, np.diff(window) / np.diff(edges)))
                about: dict[str, Json] = {"kind": one.kind, "days": float(window[-1] - window[0])}
                found[trial.setting] = trial._asdict() | about | _interval("left", left)
        return list(found.values())

    def save(self, folder: PathLike) -> Path:
        """Write scenarios.csv, scenarios.json and commodities.csv, in place of any earlier ones.

        Args:
            folder: Where to write them. A report written there then shows the plans.

        Returns:
            The path of scenarios.csv.
        """
        folder = Path(folder)
        record = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        results = ResultsFolder(folder)
        files = {TABLE_FILE: csv_text(self.table()), RECORD_FILE: record + "\n"}
        results.save(files | {COMMODITIES_FILE: merged(self.commodities, folder)}, self.fit_id or results.fit_id())
        return folder / TABLE_FILE


def _share_averted(as_now: np.ndarray, planned: np.ndarray) -> np.ndarray:
    return (as_now - planned) / np.where(as_now > 0, as_now, 1.0)


def _interval(name: str, draws: np.ndarray) -> dict[str, Json]:
    return {name + suffix: np.quantile(draws, level, axis=0).tolist() for suffix, level in _LEVELS.items()}


@in_float64
def compare_plans(
    fit: Fit,
    plans: Mapping[str, Plan | Intervention],
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> Scenarios:
    """Run a fit on, as now and under each plan, with the same draws and future anomalies for all.

    Args:
        fit: From `fit` or `load_fit`.
        plans: By name. Each replaces the kinds of past campaign that it names, unless it has `top_up`.
        years: How many after the data end, up to 25.
        draws: How many draws of the fit and of the interventions to use.
        seed: The same one gives the same result.
        progress: Whether to show a bar.

    Returns:
        The draws of cases and R0 under each plan, with "as now" first and, after past campaigns, "no new campaigns"
        last.

    Examples:
        >>> plans = {"nets": jaxmal.Nets(0.8)}
        >>> outcomes = jaxmal.compare_plans(fit, plans, years=1, draws=20, progress=False)
        >>> outcomes.table()["plan"].unique().tolist()
        ['as now', 'nets']
        >>> figure = outcomes.plot()
    """
    named = named_plans(plans)
    with progress_bar("Comparing plans", draws, progress) as advance:
        site = PlaceSetup.of(Panel.of(fit), fit, named, years, draws, seed)
        return run_plans(fit, site.baseline, site.plans, advance)


def named_plans(plans: Mapping[str, Plan | Intervention]) -> dict[str, Plan]:
    """Check the user's dictionary of plans, and make a plan of each lone intervention."""
    if not isinstance(plans, Mapping) or not plans:
        raise InputError("plans must be a dictionary such as {'nets': Plan(Nets(0.8))}, or load_plans(file).plans.")
    check_names(list(plans))
    if any(name.strip().casefold() == NO_NEW_CAMPAIGNS for name in plans):
        raise InputError(f"{NO_NEW_CAMPAIGNS!r} is the name of a plan that is added to yours. Choose another.")
    return {name: plan if isinstance(plan, Plan) else Plan(plan) for name, plan in plans.items()}


class PlaceSetup(NamedTuple):
    """One place of a panel, ready to run plans: its status quo, and the plans in days after its own data end."""

    fit: Fit
    baseline: Baseline
    plans: dict[str, Plan]
    span: slice  # the years compared, among the baseline's periods, which start earlier if the place's data end early

    @classmethod
    def of(cls, panel: Panel, fit: Fit, plans: Mapping[str, Plan], years: int, draws: int, seed: int) -> "PlaceSetup":
        require_count("seed", seed, 0, 2**32 - 1)
        gap = panel.gap(fit.series.location)
        span = slice(gap, gap + len(periods_after(panel.latest, years)[0]))
        checked = {name: checked_plan(name, plan, fit, years, span) for name, plan in plans.items()}
        rng = panel.rng(fit.series.location, seed)
        return cls(fit, Baseline.of(fit, years, draws, seed, rng, span), checked, span)


def with_comparators(plans: Mapping[str, Plan], past: Plan | None) -> dict[str, Plan]:
    return {AS_NOW: Plan(), **plans} | ({} if past is None else {NO_NEW_CAMPAIGNS: no_new_campaigns(past)})


def run_plans(
    fit: Fit,
    baseline: Baseline,
    plans: Mapping[str, Plan],
    advance: Callable[[int], None] = lambda _: None,
    span: slice | None = None,
) -> Scenarios:
    """Run `plans`, which must have passed `checked_plan`, and their comparators. Costs are those of the `span`."""
    plans = with_comparators(plans, baseline.past)
    outcomes, r0 = baseline.run(*plans.values(), advance=advance)
    found: dict[str, Any] = outcomes._asdict()
    if fatality := fatality_of(fit, baseline):
        outcome, ratio, found["deaths_note"] = fatality
        found["deaths"] = found[outcome] * ratio[:, None]
    span = span or slice(0, len(baseline.start))
    quantify = Quantifier(fit, baseline, span)
    return Scenarios(
        plans,
        baseline.start,
        baseline.end,
        R0=r0,
        population=float(fit.series.population[-1]),
        series=fit.series,
        fit_id=id_of(fit),
        model=IMMUNITY if baseline.has_immunity else FITTED,
        past=baseline.past,
        costs=np.array([cost_of(plan, baseline.past, fit.series, span) for plan in plans.values()]),
        needs=quantify(plans, outcomes.cases, outcomes.episodes),
        **found,
    )
