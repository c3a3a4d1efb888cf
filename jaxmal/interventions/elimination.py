"""Interventions for elimination: radical cure of vivax, and the control of imported infections."""

from collections.abc import Sequence
from typing import Any, ClassVar

from jaxmal._types import Number
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.ages import AgeGroups
from jaxmal.interventions.base import Continuous, Intervention, Schedule, choice_setting, combined_coverage, setting

# The figures are those of Nekkab et al. (2021) for Brazil. For each drug: adherence, and the people whom the G6PD test
# excludes per deficient person. Tafenoquine's test also excludes heterozygous women, about half as many again.
HYPNOZOITE_DRUGS = {"primaquine": (0.667, 1.0), "tafenoquine": (1.0, 1.5)}
RADICAL_CURE_KEYS = ("g6pd_deficient", "adherence", "liver_efficacy")
_G6PD_DEFICIENT = 0.055
_LIVER_EFFICACY = 0.713
_OTHERWISE_CURABLE = 0.93  # not pregnant, an infant or a low metaboliser; it gives that study's 42% for primaquine


def radical_cure_settings(one: Intervention, drug: str) -> dict[str, Number]:
    """Return the G6PD deficiency, adherence and efficacy that `one` states, or else the drug's defaults."""
    defaults = _G6PD_DEFICIENT, HYPNOZOITE_DRUGS[drug][0], _LIVER_EFFICACY
    return {name: one.settings().get(name, value) for name, value in zip(RADICAL_CURE_KEYS, defaults, strict=True)}


def radical_cure_rate(one: Intervention, drug: str) -> Number:
    """Return the share of those offered the drug whose hypnozoites it clears."""
    deficient, adherence, efficacy = radical_cure_settings(one, drug).values()
    return (1 - deficient) ** HYPNOZOITE_DRUGS[drug][1] * _OTHERWISE_CURABLE * adherence * efficacy


class RadicalCure(Continuous):
    """Offers a G6PD test and a drug against hypnozoites with `coverage` of the treatments that now leave them.

    Args:
        coverage: The share, from 0 to 1, of those treatments.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        days: For how many days each round holds at full strength. Without it, a round lasts for good.
        upkeep: The cost of keeping it up for one person for a year, on top of the `cost` of each round.
        product: "primaquine" (for seven days) or "tafenoquine" (one dose).
        g6pd_deficient: The share of people whom a test shows to be deficient, and who get no such drug.
        adherence: The share who finish its course, if not the drug's usual.
        liver_efficacy: The share of finished courses that clear the hypnozoites.
    """

    kind: ClassVar = "radical_cure"

    product: str = choice_setting("product", "primaquine", HYPNOZOITE_DRUGS)
    g6pd_deficient: Number | None = setting(None, high=1.0)
    adherence: Number | None = setting(None, high=1.0)
    liver_efficacy: Number | None = setting(None, high=1.0)

    def assumptions(self) -> dict[str, Any]:
        return super().assumptions() | radical_cure_settings(self, self.product)

    def effects(self, t: Number, width: float) -> Effects:
        return cure_effects([Schedule(self)], t, width, None)


def cure_effects(schedules: Sequence[Schedule], t: Number, width: float, groups: AgeGroups | None) -> Effects:
    cured = [radical_cure_rate(schedule.intervention, schedule.intervention.product) for schedule in schedules]
    return Effects(uncured=1 - combined_coverage(schedules, cured, t, width))


class ImportControl(Continuous):
    """Prevents `coverage` of the imported infections, as by prophylaxis for travellers or control across a border.

    Args:
        coverage: The share, from 0 to 1, of the imported infections.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        days: For how many days each round holds at full strength. Without it, a round lasts for good.
        upkeep: The cost of keeping it up for one person for a year, on top of the `cost` of each round.
    """

    kind: ClassVar = "import_control"

    def effects(self, t: Number, width: float) -> Effects:
        return import_effects([Schedule(self)], t, width, None)


def import_effects(schedules: Sequence[Schedule], t: Number, width: float, groups: AgeGroups | None) -> Effects:
    return Effects(importation=1 - combined_coverage(schedules, [1.0] * len(schedules), t, width))
