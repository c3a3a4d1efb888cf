"""The caveats and explanatory text shown with scenario results, and the trial results quoted for comparison."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jaxmal.interventions.base import Intervention
from jaxmal.interventions.medical import DrugRounds, Vaccination
from jaxmal.models.plan import Plan

#: The name of the plan that is added where there is a past, and against which money is judged.
NO_NEW_CAMPAIGNS = "no new campaigns"
PLAN_NAME = "Best use of the budget"
NO_PAST = "assumes no nets or spraying today"

_WITHOUT_PAST = (
    '"As now" is the model run on from the counts. No past campaigns were given, so effects come on top of the control '
    "that is already in the data. If people already have nets or spraying, that overstates what more will avert: fit "
    "again with --past."
)
_WITH_PAST = (
    '"As now" is the model run on from the counts, with the past campaigns kept at the strength of the last twelve '
    "months: rounds of those months repeat every year, and older nets are replaced as they wear. Under "
    f'"{NO_NEW_CAMPAIGNS}" they wear off, and only routines go on. A plan replaces the kinds of measure that it names, '
    "unless it has `top_up`."
)
_UNCERTAIN = (
    "The intervals allow for future mosquito density, for each measure's efficacy, decay and true use, and for the "
    "mosquitoes' habits and any resistance that is not stated."
)


def notes_on(plans: Iterable[Plan], has_immunity: bool, past: Plan | None) -> list[str]:
    used = [one for plan in plans for one in plan.interventions]
    notes = [_WITHOUT_PAST if past is None else _WITH_PAST, _UNCERTAIN]
    if has_immunity:
        notes.append(
            "The share of cases that is reported may drift, by about 15% a year. Reported cases include other fevers "
            "in people who carry parasites, so they change less than true episodes."
        )
    else:
        notes.append(
            "This model bites everyone alike, so in high transmission it overstates what plans avert, perhaps by far."
        )
        targeted = [
            one for one in used if isinstance(one, DrugRounds | Vaccination) and one.assumptions()["eligible"] < 1
        ]
        if targeted:
            notes.append("The model has no ages, so cases are of all ages even where only children are eligible.")
        if any(isinstance(one, DrugRounds) and len(one.times) > 1 for one in targeted):
            notes.append(
                "Each drug round clears its share of all infections, though the same children are dosed again. "
                "That overstates what repeated rounds do to transmission."
            )
    omissions = [one.unpriced() for one in used]
    if past is not None and any(one.cost is not None for one in used):
        omissions += [_unpriced_past(one) for one in past.interventions if one.cost is None]
    return notes + list(dict.fromkeys(filter(None, omissions)))


def _unpriced_past(one: Intervention) -> str:
    result = "costs leave that routine out" if one.is_endless else "a plan that keeps it up shows none"
    return f"No `cost` was given for the past's {_names([one.kind])}, so {result}. Give one in the file of --past."


def _names(kinds: Iterable[str]) -> str:
    return " and ".join(kinds).replace("_", " ")


def reading_of(plan: Plan, past: Plan | None) -> str:
    """Say what `plan` does with each kind of the past's measures, in words that follow "This plan"."""
    if past is None:
        return NO_PAST
    kinds: dict[str, dict[str, None]] = {verb: {} for verb in ("replaces", "tops up", "stops", "keeps up")}
    own = {one.kind for one in plan.interventions}
    for one in past.interventions:
        if one.kind in plan.stop and not (plan.keep_routines and one.is_endless):
            verb = "replaces" if one.kind in own else "stops"
        else:
            verb = "keeps up" if one.kind not in own else "tops up" if one.kind in plan.top_up else "replaces"
        kinds[verb][one.kind] = None
    return ", and ".join(f"{verb} the past's {_names(names)}" for verb, names in kinds.items() if names)


def budget_note(options: Plan, past: Plan | None, more_than_now: float) -> str:
    """Say what a budget's cases averted are counted against, and how the plan chosen differs from "as now"."""
    note = f"Cases averted are against spending nothing, which {reading_of(options.with_interventions(), past)}."
    if past is None:
        return note
    change = f"about {float(f'{abs(more_than_now):.2g}'):,.0f} {'extra' if more_than_now > 0 else 'fewer'} cases"
    return f'{note} Against "as now", the plan chosen has {change} on average.'


def bought_text(measures: Iterable[Mapping[Any, Any]]) -> str:
    """Name the measures in some rows of optimised.csv, as in "nets (pbo) at 80%"."""
    return ", ".join(
        _names([one["kind"]]) + (one["product"] and f" ({one['product']})") + f" at {one['coverage']:.0%}"
        for one in measures
    )


def averted_text(row: Mapping[Any, Any], name: str, style: Callable[[float], str]) -> dict[str, str]:
    """Format the `median` and the `span` of the interval of a number or share averted. Harm is "extra" or "more"."""
    values = (round(row[name + suffix], 4) for suffix in ("", "_q05", "_q95"))
    median, low, high = (value if style(abs(value)) != style(0.0) else 0.0 for value in values)
    harm, good = ("more", "fewer") if name.startswith("share") else ("extra", "averted")
    if low >= 0:
        span = f"{style(low)} to {style(high)}"
    elif high <= 0:
        span = f"{style(abs(high))} to {style(-low)} {harm}"
    else:
        span = f"{style(-low)} {harm} to {style(high)} {good}"
    return {"median": f"{style(-median)} {harm}" if median < 0 else style(median), "span": span}


_CHILDREN = 0.4  # the youngest share of the people, up to which drug rounds are chemoprevention
_PROTECTED_DAYS = 30


class Trial(NamedTuple):
    """The share of an `outcome` that was left, over so many `days` from the first round."""

    outcome: str
    days: float
    measured: str
    setting: str


_BY_KIND = {
    "nets": [Trial("episodes", 730, "55% (48% to 64%)", "trials of treated nets against none (Pryce et al. 2018)")],
    "spraying": [
        Trial(
            "cases",
            1095,
            "54% to 60%",
            "five Ugandan clinics in the first three years of spraying; 11% and 26% in the next two "
            "(Namuganga et al. 2021)",
        )
    ],
    "larval_control": [
        Trial(
            "episodes", 578, "44% (23% to 82%)", "odds of new infection under weekly larvicide (Fillinger et al. 2009)"
        )
    ],
    "vaccination": [
        Trial(
            "episodes_under_five",
            365,
            "25% to 45%",
            "among the vaccinated alone, in their first year (trials of RTS,S, and of R21 by Datoo et al. 2024)",
        )
    ],
}


def trials_for(one: Intervention) -> list[Trial]:
    if not isinstance(one, DrugRounds):
        return _BY_KIND.get(one.kind, [])
    if one.assumptions()["eligible"] > _CHILDREN:
        return [Trial("episodes", 150, "42% (18% to 98%)", "new infections after two mass rounds (Eisele et al. 2016)")]
    days = (one.rounds - 1) * float(one.every or 0) + _PROTECTED_DAYS
    return [
        Trial(
            "episodes_under_five",
            days,
            "26% (17% to 38%)",
            "trials of seasonal chemoprevention (Meremikwu et al. 2012)",
        ),
        Trial("cases_under_five", days, "69% (55% to 86%)", "clinics of 19 districts of Burkina Faso, in routine use"),
    ]
