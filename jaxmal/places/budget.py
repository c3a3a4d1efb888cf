"""`optimise_places`: one budget allocated among a country's places and interventions, as a knapsack problem."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmal._files import PathLike, csv_text
from jaxmal.forecasting.panel import Arrays
from jaxmal.forecasting.totals import TOTAL, totals_of
from jaxmal.interventions.base import Intervention
from jaxmal.models.plan import EVERYWHERE, Plan, Target
from jaxmal.models.plan_file import DEFAULT_YEARS, checked_budget, plan_text
from jaxmal.places.country import CURVE_FILE, MIX_FILE, by_location
from jaxmal.places.knapsack import Choice, Knapsack
from jaxmal.places.mixes import evaluate_mixes, is_all_or_nothing, option_table
from jaxmal.places.national_plans import NationalPlans
from jaxmal.places.page import write_national_page
from jaxmal.places.scenarios import national_commodities
from jaxmal.scenarios.commodities import COMMODITIES_FILE, Needs, merged
from jaxmal.scenarios.horizon import date_of
from jaxmal.scenarios.notes import PLAN_NAME, budget_note
from jaxmal.scenarios.optimisation import PLAN_FILE, Allocation, as_bought, paying_for_campaigns, require_costs

DEFAULT_DRAWS = 32
_OPTIONS = "options"
_NEAR = np.array([*range(10), *range(10, 31, 2)]) / 10  # the curve's budgets, as multiples of the one given
_FAR = 6  # further budgets, up to the one at which more money averts nothing more
_RESAMPLES = 200
_AVERTED = ["averted", "averted_q05", "averted_q95", "share_averted"]
_COLUMNS = ["kind", "coverage", "start", "cost", *_AVERTED, "product", "chance"]
_WHOLE_CAMPAIGNS = (
    "A place gets a campaign of nets or spraying at its full coverage or not at all, so some money may be left. "
    "To allow less, give `minimum_coverage`."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NationalAllocation(Allocation):
    """What `optimise_places` returns.

    Attributes:
        plan: The best that was found, with the places of each measure.
        cost: What it costs, in the currency of the budget.
        averted: The reported cases that it averts in all places against spending nothing, on average over the draws.
        notes: What a reader of the numbers must be told.
        commodities: commodities.csv, what to order for the plan, by place and year.
        mix: optimised.csv: what each place gets, what that costs and averts, and the chance that the choice stands.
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

    A place gets nets or spraying at the stated `coverage` or not at all, unless they have a lower `minimum_coverage`.
    Other measures come in tenths, from their minimum if they have one.

    It writes optimised.csv, optimised.toml, budget_curve.csv and commodities.csv in `folder`, and renews its page.
    After an interruption, the same call goes on.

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
    country.require_replaceable(PLAN_FILE, MIX_FILE, CURVE_FILE, COMMODITIES_FILE)
    options = paying_for_campaigns(country_plans.plans[_OPTIONS], country_plans.past)
    country_plans = dataclasses.replace(country_plans, plans={_OPTIONS: options})
    by_burden = np.argsort(-country_plans.last_year["cases"].fillna(0).to_numpy(), kind="stable")
    checkpoints = country_plans.checkpoints("optimise")
    notes = country_plans.run(evaluate_mixes, checkpoints, "Trying mixes in" if progress else "")
    tables = {location: checkpoints[location] for location in country_plans.country}
    knapsack = _knapsack(list(tables.values()))
    # Within its tolerance, the solver may leave a place a mix that another beats at no more cost.
    choice = np.array(
        [one.best_within(one.cost[at]) for one, at in zip(knapsack.tables, knapsack.best(budget), strict=True)]
    )
    chances = _chances(list(tables.values()), choice, budget, seed)
    chosen = {
        location: _chosen(table, at) | chance
        for (location, table), at, chance in zip(tables.items(), choice, chances, strict=True)
    }
    plan = _plan(country_plans, chosen)
    more_than_now = sum(own["cases"].mean() - own["as_now"] for own in chosen.values())
    against = budget_note(options, country_plans.past, more_than_now)
    mix = country.noting_left_out(_mix(country_plans, chosen))
    mix.loc[(mix["location"] == TOTAL) & (mix["kind"] == TOTAL), "note"] = against
    curve = country.noting_left_out(_curve(knapsack, budget, by_burden))
    needs = {location: Needs(own["lines"], own["amounts"]) for location, own in chosen.items()}
    commodities = national_commodities(country_plans, needs)
    files = {PLAN_FILE: plan_text(PLAN_NAME, plan, years), MIX_FILE: csv_text(mix), CURVE_FILE: csv_text(curve)}
    country.save(files | {COMMODITIES_FILE: merged(commodities, country.folder, is_budget=True)})
    checkpoints.clear()
    write_national_page(country.folder)
    notes = [against, *[_WHOLE_CAMPAIGNS] * any(map(is_all_or_nothing, options.interventions)), *notes]
    cost = min(knapsack.cost(choice), budget)
    return NationalAllocation(plan, cost, knapsack.gain(choice), mix, curve, notes=notes, commodities=commodities)


def _knapsack(tables: Sequence[Arrays], draws: np.ndarray | slice = slice(None)) -> Knapsack:
    """The problem of averting the most cases on average over these draws."""
    return Knapsack([option_table(table["cost"], table["cases"][:, draws]) for table in tables])


def _chances(tables: Sequence[Arrays], choice: Choice, budget: float, seed: int) -> list[Arrays]:
    """For each place, how often a bootstrap of the joint draws decides alike on each measure, and on all of them."""
    draws = tables[0]["cases"].shape[1]
    # Another run differs from this one by the errors of both, which is the error of half as many draws.
    resamples = np.random.default_rng(seed).integers(draws, size=(_RESAMPLES, max(draws // 2, 1)))
    others = np.array([_knapsack(tables, rows).best(budget) for rows in resamples])
    chances = []
    for table, at, again in zip(tables, choice, others.T, strict=True):
        agrees = (table["coverage"][again] > 0) == (table["coverage"][at] > 0)
        known = 1.0 if draws > 1 else np.nan
        chances.append({"chances": known * agrees.mean(axis=0), "chance": known * agrees.all(axis=1).mean()})
    return chances


def _chosen(table: Arrays, at: int) -> Arrays:
    """A place's table, cut down to one of its mixes."""
    is_its = table["lines"][:, 0] == str(at)
    lines = np.array([(PLAN_NAME, *line[1:]) for line in table["lines"][is_its]], str)
    own = {name: table[name][at] for name in ("coverage", "cost", "cases")}
    return table | own | {"unspent": table["cases"][0], "lines": lines, "amounts": table["amounts"][is_its]}


def _bought(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> pd.DataFrame:
    """A row for each measure in each place that gets it. `origin` is its index among the options."""
    offered = country_plans.plans[_OPTIONS].interventions
    rows = []
    for location, own in chosen.items():
        slots = country_plans.slots(_OPTIONS, location)
        for at in np.flatnonzero(own["coverage"]):
            origin, _ = slots[at]
            what = offered[origin].kind, offered[origin].settings().get("product", "")
            start = date_of(country_plans.start[0], own["day"][at])
            figures = own["coverage"][at], own["cost"][at], own["chances"][at], float(own["people"])
            rows.append((location, origin, *what, start, *figures))
    columns = ["location", "origin", "kind", "product", "start", "coverage", "cost", "chance", "people"]
    return pd.DataFrame(rows, columns=columns)


def _plan(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> Plan:
    """The national plan that buys what was chosen, with one measure for all the places that get it alike."""
    options = country_plans.plans[_OPTIONS]
    measures = []
    targets = []
    for _, alike in _bought(country_plans, chosen).groupby(["origin", "coverage", "start"]):
        origin, coverage, start = alike.iloc[0][["origin", "coverage", "start"]]
        one = options.interventions[origin]
        measures.append(as_bought(one, coverage, start))
        targets.append(Target(list(alike["location"])))
    # Places are listed by name, as for the measures, so that a measure's own list in a plan file replaces this one.
    places = [location for location in chosen if country_plans.holds(options.stop_target, location)]
    stopped = EVERYWHERE if options.stop_target == EVERYWHERE else Target(places or None)
    if not measures:  # a plan file needs one
        start = date_of(country_plans.start[0], 0)
        measures = [as_bought(options.interventions[0], 0.0, start)]
        targets = [stopped]
    kept = {name: getattr(options, name) for name in ("feeding", "allowance", "top_up", "keep_routines")}
    return Plan(*measures, **kept, stop=options.stop if places else (), targets=targets, stop_target=stopped)


def _mix(country_plans: NationalPlans, chosen: Mapping[str, Arrays]) -> pd.DataFrame:
    """For each total and then each place: a row for each measure, and one for them all."""
    bought = _bought(country_plans, chosen).astype({"start": str})

    def with_sum(measures: pd.DataFrame, inside: list[str], chance: float = np.nan) -> pd.DataFrame:
        cases, unspent = (np.sum([chosen[one][name] for one in inside], axis=0) for name in ("cases", "unspent"))
        averted = unspent - cases
        figures = averted.mean(), *np.quantile(averted, [0.05, 0.95]), averted.sum() / (unspent.sum() or 1.0)
        whole = {"kind": TOTAL, "cost": measures["cost"].sum(), "chance": chance} | dict(
            zip(_AVERTED, figures, strict=True)
        )
        return pd.DataFrame([*measures.to_dict("records"), whole], columns=_COLUMNS)

    def total(inside: list[str]) -> pd.DataFrame:
        own = bought[bought["location"].isin(inside)].sort_values("origin")
        # A place that gets several rounds of one kind counts once, at their highest coverage.
        reached = (own["coverage"] * own["people"]).groupby([own["kind"], own["location"]]).max().groupby("kind").sum()
        coverage = reached / sum(float(chosen[one]["people"]) for one in inside)
        return with_sum(own.groupby("kind", sort=False)[["cost"]].sum().assign(coverage=coverage).reset_index(), inside)

    totals = {label: total(inside) for label, inside in totals_of(country_plans.country.counts.values()).items()}
    places = {one: with_sum(bought[bought["location"] == one], [one], float(chosen[one]["chance"])) for one in chosen}
    return by_location(totals, places)


def _curve(knapsack: Knapsack, budget: float, by_burden: np.ndarray) -> pd.DataFrame:
    """The cases averted over a range of budgets, by the best choice and by two simple rules."""
    saturation = knapsack.cost(knapsack.in_turn(np.inf, by_burden))
    near = _NEAR * (min(budget, saturation) or saturation / _NEAR[-1])
    far: np.ndarray | list[float] = np.geomspace(near[-1], saturation, _FAR + 1)[1:-1] if saturation > near[-1] else []
    rows = []
    for one in np.unique([*near[near < saturation], *far, saturation, budget]):
        choices = knapsack.best(one), knapsack.equal_split(one), knapsack.in_turn(one, by_burden)
        rows.append((TOTAL, one, min(knapsack.cost(choices[0]), one), *map(knapsack.gain, choices), one == budget))
    columns = ["location", "budget", "cost", "averted", "equal_split", "highest_burden_first", "chosen"]
    curve = pd.DataFrame(rows, columns=columns)
    # More money can draw a rule into one dear campaign in place of several cheap ones. It may then spend less instead.
    return curve.assign(**curve[["equal_split", "highest_burden_first"]].cummax())
