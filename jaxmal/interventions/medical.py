"""Case management, drug rounds (MDA and SMC) and vaccination. Default parameter values follow malariasimulation."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.ages import (
    MAX_AGE,
    MEAN_AGE,
    AgeGroups,
    Doses,
    age_in_days,
    bites_below,
    by_group,
    older,
    people_below,
    protected_below,
    protection_by_group,
    rank_of,
)
from jaxmal.interventions.base import (
    YEAR,
    Continuous,
    Intervention,
    Schedule,
    Years,
    choice_setting,
    combined_coverage,
    duration,
    in_unit,
    is_active,
    setting,
    stated,
    time_since,
    with_defaults,
)
from jaxmal.interventions.elimination import (
    HYPNOZOITE_DRUGS,
    RADICAL_CURE_KEYS,
    RadicalCure,
    radical_cure_rate,
    radical_cure_settings,
)


class _Drug(NamedTuple):
    efficacy: float
    shape: float  # of the Weibull curve of prophylaxis after a dose
    scale: float  # of that curve, in days


class _Vaccine(NamedTuple):
    """Antibody titres that decay in two phases, and a Hill curve from titre to efficacy."""

    max_efficacy: float
    hill_exponent: float
    half_titre: float  # at which efficacy is half its maximum
    half_lives: tuple[float, float]  # of the short-lived and long-lived antibodies, in days
    primary: tuple[float, float]  # the peak titre and its short-lived share, after the primary doses
    booster: tuple[float, float]  # the same after a booster


_DRUGS = {
    "al": _Drug(0.95, 11.3, 10.6),
    "dp": _Drug(0.95, 4.4, 28.1),
    "spaq": _Drug(0.90, 4.3, 38.1),
    "cq": _Drug(0.899, 5.0, 20.0),
}
_VACCINES = {
    "rtss": _Vaccine(0.93, 0.74, 99.4, (42.3, 547.0), (584.0, 0.915), (261.0, 0.738)),
    # Titres after R21 vary widely, so the median child's curve is too high. This one is fitted to the mean of all.
    "r21": _Vaccine(0.87, 1.2, 471.0, (67.8, 821.0), (3943.0, 0.606), (4172.0, 0.513)),
}
_PRIMARY_DOSES = 3
_DOSE_AGE = 8 / 12  # a first dose at five months, and the third three months later
# The upper ages, in months, by which guidelines and trials define the children to be reached.
_USUAL_MONTHS = (59, 119)
_USUAL_MONTHS_OF = {"spaq": (24, 60, 120), "r21": (17, 23, 24, 35, 36, 60), "rtss": (17, 23, 24, 35, 36, 60)}
_EVERYONE = (0.0,)  # a single age group
_MOST_CLEARED = 1 - 1e-6  # keeps the rate of clearance finite


class CaseManagement(Continuous):
    """Treats `coverage` of the symptomatic infections that go untreated now.

    Args:
        coverage: The share, from 0 to 1, of those untreated infections that it treats.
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
        symptomatic: The share of infections with symptoms. A model with ages knows who falls ill, and does not use it.
        efficacy: The share of treatments that cure.
    """

    kind: ClassVar = "case_management"

    symptomatic: Number = setting(0.79, high=1.0)
    efficacy: Number = setting(0.95, high=1.0)

    def effects(self, t: Number, width: float) -> Effects:
        return treatment_effects([Schedule(self)], t, width, None)


def treatment_effects(schedules: Sequence[Schedule], t: Number, width: float, groups: AgeGroups | None) -> Effects:
    treatments = [schedule.intervention for schedule in schedules]
    cured = [one.efficacy * (1.0 if groups else one.symptomatic) for one in treatments]
    return Effects(untreated=1 - combined_coverage(schedules, cured, t, width))


def _as_ages(given: Sequence[float | str] | np.ndarray | None) -> tuple[float, float] | None:
    if given is None:
        return None
    is_list = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
    ages = [in_unit(Years, age) for age in given] if is_list else []
    if len(ages) != 2 or not all(is_numeric(age) and np.ndim(age) == 0 for age in ages):
        raise InputError(f'ages must be two ages in years, such as [0.25, 5] or ["3 months", 5], not {given!r:.60}.')
    if not 0 <= ages[0] < min(ages[1], MAX_AGE):
        raise InputError(
            f"ages must rise, from an age of 0 to under {MAX_AGE:g}, as [0.25, 5] does, not {given!r:.60}."
        )
    low, high = (age if isinstance(age, Years) else float(age) for age in ages)
    return low, MAX_AGE if math.isinf(high) else high


class AgeTargeted(Intervention):
    """Rounds that are offered to the youngest share `eligible`, or to those from one of `ages` up to the other."""

    eligible: Number = setting(1.0, high=1.0)
    ages: tuple[float, float] | None = eqx.field(default=None, converter=_as_ages, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if {"ages", "eligible"} <= set(stated(self)):
            raise InputError("`ages` and `eligible` both say to whom it is offered. Give one of them.")
        low, high = self.ages or (0.0, 0.0)
        usual = (*_USUAL_MONTHS, *_USUAL_MONTHS_OF.get(self.settings()["product"], ()))
        if high in usual and low in range(13) and not isinstance(high, Years):
            raise InputError(
                f"ages are in years, and {low:g} to {high:g} look like months. Write the unit, as in "
                f'["{low:g} months", "{high:g} months"].'
            )

    @property
    def ranks(self) -> tuple[Number, Number]:
        """The shares of all people who are younger than the youngest, and than the oldest, to whom it is offered."""
        return (0.0, self.eligible) if self.ages is None else (rank_of(self.ages[0]), rank_of(self.ages[1]))

    @property
    def reached(self) -> Number:
        return super().reached * (self.ranks[1] - self.ranks[0])

    def assumptions(self) -> dict[str, Any]:
        own = super().assumptions()
        own = {"product": own["product"]} | own
        if self.ages is None:
            return own
        return own | {
            "eligible": self.ranks[1] - self.ranks[0],
            "ages": "{:g} to {:g} years".format(*np.minimum(self.ages, MAX_AGE)),
        }


class DrugRounds(AgeTargeted):
    """Mass drug administration or seasonal chemoprevention: a round clears infections, then protects for a while.

    Args:
        coverage: The share, from 0 to 1, of those to whom it is offered that each round reaches, chosen anew.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        product: "dp" (dihydroartemisinin-piperaquine), "al" (artemether-lumefantrine), "spaq" (SP-amodiaquine) or,
            for vivax, "cq" (chloroquine).
        efficacy: The share of doses that work, if not the product's.
        protection_days: The scale of their protection, in days, if not the product's.
        days: The days over which a round clears infections.
        eligible: The share of people to whom it is offered, the youngest first. `coverage` is a share of those.
        ages: In place of `eligible`, the ages in years from which and up to which it is offered.
        radical_cure: "primaquine" or "tafenoquine", to clear the hypnozoites of vivax too.
        g6pd_deficient: The share of people whom a test shows to be deficient, and who get no such drug.
        adherence: The share who finish its course, if not the drug's usual.
        liver_efficacy: The share of finished courses that clear the hypnozoites.
    """

    kind: ClassVar = "drug_rounds"

    product: str = choice_setting("product", "dp", _DRUGS)
    efficacy: Number | None = setting(None, high=1.0)
    protection_days: Number | None = duration(None, usual=5)
    days: Number = duration(7.0)
    radical_cure: str | None = choice_setting("radical_cure", None, HYPNOZOITE_DRUGS)
    g6pd_deficient: Number | None = setting(None, high=1.0)
    adherence: Number | None = setting(None, high=1.0)
    liver_efficacy: Number | None = setting(None, high=1.0)

    def __check_init__(self) -> None:
        if self.radical_cure is None and (extra := [name for name in RADICAL_CURE_KEYS if name in self.settings()]):
            raise InputError(f'`{extra[0]}` is that of a radical cure. Add radical_cure = "primaquine", or drop it.')

    @property
    def jumps(self) -> Array:
        return jnp.concatenate([self.times, self.times + self.days])

    def assumptions(self) -> dict[str, Any]:
        drug = _DRUGS[self.product]
        own = with_defaults(super().assumptions(), {"efficacy": drug.efficacy, "protection_days": drug.scale})
        return own | radical_cure_settings(self, self.radical_cure) if self.radical_cure else own

    def protection(self, age: Number, width: float) -> Number:
        """How well a round protects those whom it reached.

        Args:
            age: The days since the round.
            width: The days over which the solver averages, or 0 for the instant.

        Returns:
            The share of infections that it prevents.
        """
        own = self.assumptions()
        return own["efficacy"] * jnp.exp(-((age / own["protection_days"]) ** _DRUGS[self.product].shape))

    def effects(self, t: Number, width: float) -> Effects:
        return drug_effects([Schedule(self)], t, width, None)


def drug_effects(schedules: Sequence[Schedule], t: Number, width: float, groups: AgeGroups | None) -> Effects:
    """Return the prophylaxis and clearance of drug rounds, by age group along a last axis if there are `groups`."""
    doses = []
    clearance = jnp.zeros(1)
    liver = jnp.zeros(1)
    for schedule in schedules:
        one = schedule.intervention
        coverage, age = schedule.at(t, width)
        ranks = jnp.array(one.ranks)
        doses.append(Doses(ranks[:1], ranks[1:], coverage, schedule.dates(t), one.protection(age, width)))
        # A round clears the share `cleared` at a constant rate over its `days`.
        offered = by_group(people_below, ranks, groups or _EVERYONE, people_below)[0]
        cleared = jnp.minimum(offered * one.in_effect * one.assumptions()["efficacy"], _MOST_CLEARED)
        active = is_active(schedule.dates(jnp.asarray(t) + width / 2), one.days, t, width).sum(axis=-1, keepdims=True)
        clearance = clearance - jnp.log1p(-cleared) / one.days * active
        if one.radical_cure:
            cured = jnp.minimum(offered * one.in_effect * radical_cure_rate(one, one.radical_cure), cleared)
            liver = liver - jnp.log1p(-cured) / one.days * active
    if groups:
        return Effects(exposure=1 - protection_by_group(doses, groups, bites_below), clearance=clearance)
    exposed = 1 - protection_by_group(doses, _EVERYONE, people_below)[..., 0]
    # A drug in the blood prevents relapses too.
    return Effects(exposure=exposed, clearance=clearance[..., 0], liver_clearance=liver[..., 0], relapse=exposed)


def clears_hypnozoites(one: Intervention) -> bool:
    return isinstance(one, RadicalCure) or (isinstance(one, DrugRounds) and one.radical_cure is not None)


class Vaccination(AgeTargeted):
    """A vaccine against infection: campaigns, each dated by its last primary dose, or a routine of infancy.

    Args:
        coverage: The share, from 0 to 1, of those to whom it is offered that each round reaches, chosen anew.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        product: "r21" or "rtss".
        eligible: The share of people to whom it is offered, the youngest first. `coverage` is a share of those.
        booster: The days from the last primary dose to a booster for all who had it.
        booster_cost: Of one booster, in your currency.
        routine: Whether, in place of campaigns, `coverage` of infants are vaccinated from `start` on. `cost` is per
            child.
        dose_age: The age in years at a routine's last primary dose, by default eight months.
        efficacy: The share of infections prevented at the highest titres, if not the product's.
        durability: A factor on how long those titres last.
        ages: In place of `eligible`, the ages in years from which and up to which it is offered.
    """

    kind: ClassVar = "vaccination"

    every: Number | None = duration(None, usual=13)
    product: str = choice_setting("product", "r21", _VACCINES)
    eligible: Number = setting(0.2, high=1.0)
    booster: Any = duration(None, usual=28)
    booster_cost: Number | None = setting(None)
    routine: bool = eqx.field(default=False, static=True, kw_only=True)
    dose_age: Number | None = setting(None, converter=functools.partial(in_unit, Years))
    efficacy: Number | None = setting(None, high=1.0)
    durability: Number | None = setting(None, low=0.01, high=100.0)

    def __check_init__(self) -> None:
        if not isinstance(self.routine, bool):
            raise InputError(f"routine must be true or false, without quotes, not {self.routine!r:.60}.")
        if self.routine and (extra := sorted({"eligible", "ages", "rounds", "seasons"} & set(stated(self)))):
            raise InputError(f"A routine reaches infants at `dose_age`, from `start` on. Leave out `{extra[0]}`.")
        if self.dose_age is not None and not self.routine:
            raise InputError("`dose_age` is for a routine. Add routine = true, or give a campaign's `ages`.")
        if isinstance(self.dose_age, float) and self.dose_age > 3:
            raise InputError(
                f"dose_age is in years, up to 3. For {self.dose_age:g} months, write {self.dose_age / 12:.2g}."
            )
        if self.booster_cost is not None and (self.booster is None or self.cost is None):
            raise InputError("`booster_cost` needs `booster`, the days to one, and the `cost` of the first doses.")

    @property
    def jumps(self) -> Array:
        return self.times if self.booster is None else jnp.concatenate([self.times, self.times + self.booster])

    @property
    def is_endless(self) -> bool:
        return self.routine

    @property
    def reached(self) -> Number:
        """The people reached per person in the population, or NaN for a routine, which has no last round."""
        return math.nan if self.routine else super().reached

    def assumptions(self) -> dict[str, Any]:
        own = super().assumptions()
        if not self.routine:
            return own
        del own["eligible"]
        return with_defaults(own, {"dose_age": _DOSE_AGE}) | {"routine": "of infancy"}

    def _infants(self, days: float | np.ndarray, wait: float) -> Any:
        """Those per head who get a routine's dose from day 0 to `days`, if it is `wait` days after their primary."""
        alive = math.exp(-(self.assumptions()["dose_age"] + wait / YEAR) / MEAN_AGE)
        return alive * (days - np.clip(self.times[0] + wait, 0, days)) / (MEAN_AGE * YEAR)

    def delivered(self, days: np.ndarray) -> np.ndarray:
        reached = super().delivered

        def dosed(wait: float) -> np.ndarray:
            return self._infants(days, wait) if self.routine else reached(days - wait)

        return _PRIMARY_DOSES * dosed(0.0) + (0.0 if self.booster is None else dosed(self.booster))

    def _price_per_person(self, days: float) -> Number:
        if not self.routine:
            return self.reached * (self.cost + (self.booster_cost or 0.0))
        boosters = self.booster_cost * self._infants(days, self.booster) if self.booster_cost else 0.0
        return self.cost * self._infants(days, 0.0) + boosters

    def unpriced(self) -> str | None:
        if self.cost is None or self.booster is None or self.booster_cost is not None:
            return None
        return "The cost of vaccination leaves out its booster. Give `booster_cost`, per person boosted."

    def protection(self, age: Number, width: float) -> Number:
        """How well a round protects those whom it reached.

        Args:
            age: The days since the round.
            width: The days over which the solver averages, or 0 for the instant.

        Returns:
            The share of infections that it prevents.
        """
        if self.booster is None:
            return _efficacy(self, age)
        boosted, since = (part[..., 0] for part in time_since(self.booster, age, width))
        return (1 - boosted) * _efficacy(self, age) + boosted * _efficacy(self, since, is_booster=True)

    def effects(self, t: Number, width: float) -> Effects:
        return vaccine_effects([Schedule(self)], t, width, None)


def highest_efficacy(vaccine: Vaccination) -> Number:
    """Return the efficacy at the highest titres: as stated, or else the product's."""
    return _VACCINES[vaccine.product].max_efficacy if vaccine.efficacy is None else vaccine.efficacy


def _efficacy(vaccine: Vaccination, days: Number, is_booster: bool = False) -> Number:
    """Return the efficacy `days` after the last primary dose, or after a booster."""
    product = _VACCINES[vaccine.product]
    peak, short_lived = product.booster if is_booster else product.primary
    short, long = product.half_lives
    age = days if vaccine.durability is None else days / vaccine.durability
    titre = peak * (short_lived * 0.5 ** (age / short) + (1 - short_lived) * 0.5 ** (age / long))
    # The floor keeps the gradient finite decades after a dose.
    return highest_efficacy(vaccine) / (1 + (product.half_titre / jnp.maximum(titre, 1e-12)) ** product.hill_exponent)


def _campaign(schedule: Schedule, t: Number, width: float, ageing: bool) -> Doses:
    """Return the doses of vaccination campaigns. With `ageing`, recipients move into older age groups."""
    one = schedule.intervention
    coverage, age = schedule.at(t, width)
    dates = schedule.dates(t)
    protection = one.protection(age, width)
    if schedule.is_stopped and one.booster is not None:
        protection = jnp.where(dates + one.booster < 0, protection, _efficacy(one, age))
    low, high = (older(rank, age) if ageing else jnp.array([rank]) for rank in one.ranks)
    return Doses(low, high, coverage, dates, protection)


def _routine(schedule: Schedule, t: Number) -> Doses:
    """Return the doses of routine vaccination, which has reached every cohort since its start."""
    one = schedule.intervention
    now = jnp.asarray(t)[..., None]
    dosed_at = older(0.0, one.assumptions()["dose_age"] * YEAR)
    youngest = older(dosed_at, 0 * now if schedule.until is None else jnp.maximum(now - schedule.until, 0.0))

    def dates(rank: jax.Array) -> jax.Array:
        return now[..., None] - age_in_days(rank) + age_in_days(dosed_at)

    def protection(rank: jax.Array) -> jax.Array:
        primary = functools.partial(protected_below, dosed_at=dosed_at, protection=lambda days: _efficacy(one, days))
        if one.booster is None:
            return primary(rank)
        # Once it is stopped, only those who were old enough by day 0 have had their booster.
        first = jnp.expand_dims(older(youngest if schedule.is_stopped else dosed_at + 0 * now, one.booster), -1)
        boosted_at = older(dosed_at, one.booster)
        boosted = protected_below(jnp.maximum(rank, first), boosted_at, lambda days: _efficacy(one, days, True))
        return primary(jnp.minimum(rank, first)) + boosted

    oldest = older(dosed_at, jnp.maximum(now - one.times, 0.0))
    return Doses(youngest, oldest, one.in_effect * jnp.ones_like(youngest), dates, protection)


def vaccine_effects(schedules: Sequence[Schedule], t: Number, width: float, groups: AgeGroups | None) -> Effects:
    """Return the protection of vaccines, by age group along a last axis if there are `groups`.

    Without groups, the recipients of a campaign do not age.
    """
    doses = [
        _routine(each, t) if each.intervention.routine else _campaign(each, t, width, bool(groups))
        for each in schedules
    ]
    # The ages of those whose routine dose fell on the day of a campaign.
    cuts = [
        older(0.0, routine.intervention.assumptions()["dose_age"] * YEAR + campaign.at(t, 0.0)[1])
        for routine in schedules
        for campaign in schedules
        if routine.intervention.routine and not campaign.intervention.routine
    ]
    exposure = 1 - protection_by_group(doses, groups or _EVERYONE, bites_below, cuts)
    return Effects(exposure=exposure if groups else exposure[..., 0])
