"""What a reader of scenarios must be told."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxmal.interventions.base import Intervention
from jaxmal.interventions.medical import DrugRounds, Vaccination
from jaxmal.models.plan import Plan

#: The names of the models that run plans: that with ages and immunity, and the fit's own.
IMMUNITY, FITTED = "immunity", "fitted"

_AS_NOW = {
    False: '"As now" is the fit run on, and effects come on top of the control that is already in the data.',
    True: (
        '"As now" is the fit run on, with the past campaigns kept at the strength of the last twelve months: rounds of '
        "those months repeat every year, and older nets are replaced as they wear. Effects come on top of the control "
        "that is already in the data, unless a plan stops it."
    ),
}
_UNCERTAIN = (
    "The intervals allow for each measure's efficacy, decay and true use, for the mosquitoes' habits, and for error "
    "in the model itself."
)


def notes_on(plans: Iterable[Plan], model: str, has_past: bool = False) -> list[str]:
    used = [one for plan in plans for one in plan.interventions]
    notes = [_AS_NOW[has_past]]
    if model == IMMUNITY:
        notes += [
            _UNCERTAIN,
            "Reported cases include other fevers in people who carry parasites, so they fall less than true episodes.",
        ]
    else:
        notes += [
            _UNCERTAIN,
            "This model bites everyone alike, so in high transmission it overstates what plans avert, perhaps by far.",
        ]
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
    return notes + list(dict.fromkeys(filter(None, (one.unpriced() for one in used))))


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
