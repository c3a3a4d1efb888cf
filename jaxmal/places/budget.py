"""`optimise_places`: one budget allocated among a country's places and interventions, as a knapsack problem."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmal._files import PathLike, csv_text
from jaxmal.forecasting.panel import TOTAL, Arrays
from jaxmal.interventions.base import Intervention
from jaxmal.models.plan import EVERYWHERE, Plan, Target
from jaxmal.models.plan_file import DEFAULT_YEARS, checked_budget, plan_text
from jaxmal.places.country import CURVE_FILE, MIX_FILE, by_location
from jaxmal.places.knapsack import Knapsack, OptionTable, evaluate_mixes
from jaxmal.places.national_plans import NationalPlans
from jaxmal.places.page import write_national_page
from jaxmal.scenarios.horizon import date_of
from jaxmal.scenarios.notes import budget_note
from jaxmal.scenarios.optimisation import PLAN_FILE, PLAN_NAME, Allocation, paying_for_campaigns, require_costs

DEFAULT_DRAWS = 32
_OPTIONS = "options"
_NEAR = np.array([*range(10), *range(10, 31, 2)]) / 10  # the curve's budgets, as multiples of the one given
_FAR = 6  # further budgets, up to the one at which more money averts nothing more
_COLUMNS = ["kind", "coverage", "start", "cost", "averted", "averted_q05", "averted_q95", "share_averted"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NationalAllocation(Allocation):
    """What `optimise_places` returns.

    Attributes:
        plan: The best that was found, with the places of each measure.
        cost: What it costs, in the currency of the budget.
        averted: The reported cases that it averts in all places against spending nothing, on average over the draws.
        notes: What a reader of the numbers must be told.
        mix: optimised.csv, which says what each place gets, and what that costs and averts.
        curve: budget_curve.csv, the cases averted at other budgets, and under two simple rules.
    """

    mix: pd.DataFrame
    curve: pd.DataFrame

    def __repr__(self) -> str:
        return f"<NationalAllocation: {self.cost:,.0f} averts {self.averted:,.0f} cases>"


def optimise_places(
    folder: PathLike,
    options: Plan | Intervention,
    budget: float,
    *,
    years: int = DEFAULT_YEARS,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> NationalAllocation:
    """Share `budget` among the places that `fit_places` fitted, so as to avert the most reported cases on average.

    It writes optimised.csv, optimised.toml and budget_curve.csv in `folder`, and renews its page. After an
    interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        options: As for `optimise`. A measure that is limited to some places is offered only there.
        budget: For all the places and years, in the currency of the costs.
        years: How many, from the end of the last period that any place reported. A plan's days count from then too.
        draws: How many for each place.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        Each place's mix, and the cases averted at this budget and at others.
    """
    budget = checked_budget(budget)
    options = options if isinstance(options, Plan) else Plan(options)
    require_costs(options)
    country_plans = NationalPlans.of(folder, {_OPTIONS: options}, years, draws, seed)
    country = country_plans.country
    country.require_replaceable(PLAN_FILE, MIX_FILE, CURVE_FILE)
    options = paying_for_campaigns(country_plans.plans[_OPTIONS], country_plans.past)
    country_plans = dataclasses.replace(country_plans, plans={_OPTIONS: options})
    by_burden = np.argsort(-country_plans.last_year["cases"].fillna(0).to_numpy(), kind="stable")
    checkpoints = country_plans.checkpoints("optimise")
    notes = country_plans.run(evaluate_mixes, checkpoints, "Trying mixes in" if progress else "")
    tables = {location: checkpoints[location] for location in country_plans.country}
    knapsack = Knapsack([OptionTable(one["cost"].sum(axis=1), one["averted"].mean(axis=1)) for one in tables.values()])
    choice = knapsack.best(budget)
    chosen = {
        location: table | {name: table[name][at] for name in ("coverage", "cost", "averted")}
        for (location, table), at in zip(tables.items(), choice, strict=True)
    }
    plan = _plan(country_plans, chosen)
    more_than_now = sum(own["unspent"].mean() - own["as_now"] for own in chosen.values()) - knapsack.gain(choice)
    against = budget_note(options, country_plans.past, more_than_now)
    mix = country.noting_left_out(_mix(country_plans, chosen))
    mix.loc[(mix["location"] == TOTAL) & (mix["kind"] == TOTAL), "note"] = against
    curve = country.noting_left_out(_curve(knapsack, budget, by_burden))
    country.save({PLAN_FILE: plan_text(PLAN_NAME, plan, years), MIX_FILE: csv_text(mix), CURVE_FILE: csv_text(curve)})
    checkpoints.clear()
    write_national_page(country.folder)
    return NationalAllocation(plan, knapsack.cost(choice), knapsack.gain(choice), mix, curve, notes=[against, *notes])


def _bought(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> pd.DataFrame:
    """A row for each measure in each place that gets it. `origin` is its index among the options."""
    offered = country_plans.plans[_OPTIONS].interventions
    rows = []
    for location, own in chosen.items():
        slots = country_plans.slots(_OPTIONS, location)
        for at in np.flatnonzero(own["coverage"]):
            origin, _ = slots[at]
            start = date_of(country_plans.start[0], own["day"][at])
            coverage = round(own["coverage"][at], 12)
            rows.append(
                (location, origin, offered[origin].kind, start, coverage, own["cost"][at], float(own["people"]))
            )
    return pd.DataFrame(rows, columns=["location", "origin", "kind", "start", "coverage", "cost", "people"])


def _plan(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> Plan:
    """The national plan that buys what was chosen, with one measure for all the places that get it alike."""
    options = country_plans.plans[_OPTIONS]
    measures = []
    targets = []
    for _, alike in _bought(country_plans, chosen).groupby(["origin", "coverage", "start"]):
        origin, coverage, start = alike.iloc[0][["origin", "coverage", "start"]]
        one = options.interventions[origin]
        measures.append(dataclasses.replace(one, coverage=float(coverage), start=start, latest_start=None))
        targets.append(Target(list(alike["location"])))
    # Places are listed by name, as for the measures, so that a measure's own list in a plan file replaces this one.
    places = [location for location in chosen if country_plans.holds(options.stop_target, location)]
    stopped = EVERYWHERE if options.stop_target == EVERYWHERE else Target(places or None)
    if not measures:  # a plan file needs one
        start = date_of(country_plans.start[0], 0)
        measures = [dataclasses.replace(options.interventions[0], coverage=0.0, start=start, latest_start=None)]
        targets = [stopped]
    kept = {name: getattr(options, name) for name in ("feeding", "allowance", "top_up", "keep_routines")}
    return Plan(*measures, **kept, stop=options.stop if places else (), targets=targets, stop_target=stopped)


def _mix(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> pd.DataFrame:
    """For the total and then each place: a row for each measure, and one for them all."""

    def with_sum(measures: pd.DataFrame, places: list[Arrays]) -> pd.DataFrame:
        averted, unspent = (np.sum([own[name] for own in places], axis=0) for name in ("averted", "unspent"))
        low, high = np.quantile(averted, [0.05, 0.95])
        whole = {"kind": TOTAL, "cost": measures["cost"].sum(), "averted": averted.mean()}
        whole |= {"averted_q05": low, "averted_q95": high, "share_averted": averted.sum() / (unspent.sum() or 1.0)}
        return pd.DataFrame([*measures.to_dict("records"), whole], columns=_COLUMNS).astype({"start": object})

    bought = _bought(country_plans, chosen)
    people = sum(float(own["people"]) for own in chosen.values())
    shares = bought.assign(coverage=bought["coverage"] * bought["people"] / people).sort_values("origin")
    national = shares.groupby("kind", sort=False)[["coverage", "cost"]].sum().reset_index()
    bought["start"] = bought["start"].map(str)
    places = {location: with_sum(bought[bought["location"] == location], [own]) for location, own in chosen.items()}
    return by_location(with_sum(national, list(chosen.values())), places)


def _curve(knapsack: Knapsack, budget: float, by_burden: np.ndarray) -> pd.DataFrame:
    """The cases averted over a range of budgets, by the best choice and by two simple rules."""
    saturation = knapsack.cost(table.best_within(np.inf) for table in knapsack.tables)
    near = _NEAR * (min(budget, saturation) or saturation / _NEAR[-1])
    far: np.ndarray | list[float] = np.geomspace(near[-1], saturation, _FAR + 1)[1:-1] if saturation > near[-1] else []
    rows = []
    for one in np.unique([*near[near < saturation], *far, saturation, budget]):
        best = knapsack.best(one)
        rules = knapsack.gain(knapsack.equal_split(one)), knapsack.gain_in_turn(one, by_burden)
        rows.append((TOTAL, one, knapsack.cost(best), knapsack.gain(best), *rules, one == budget))
    columns = ["location", "budget", "cost", "averted", "equal_split", "highest_burden_first", "chosen"]
    return pd.DataFrame(rows, columns=columns)
