"""`Control`: the combined effect of interventions on transmission, as a function of time.

Nets and spraying act through the mosquito's feeding cycle (Le Menach et al. 2007; Griffin et al. 2010). Each effect is
written as a departure from no control, so that zero coverage reproduces the uncontrolled result exactly.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.ages import MAX_AGE, AgeGroups
from jaxmal.interventions.base import (
    YEAR,
    Continuous,
    Default,
    Intervention,
    Schedule,
    Validated,
    combined_coverage,
    continued_schedules,
    mean_protection,
    setting,
)
from jaxmal.interventions.elimination import ImportControl, RadicalCure, cure_effects, import_effects
from jaxmal.interventions.medical import (
    CaseManagement,
    DrugRounds,
    Vaccination,
    drug_effects,
    treatment_effects,
    vaccine_effects,
)
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying

#: Each class of intervention, by its name in a plan file.
KINDS: dict[str, type[Intervention]] = {
    kind.kind: kind
    for kind in (Nets, Spraying, LarvalControl, CaseManagement, DrugRounds, Vaccination, RadicalCure, ImportControl)
}
_EFFECTS_ON_PEOPLE = (
    (CaseManagement, treatment_effects),
    (DrugRounds, drug_effects),
    (Vaccination, vaccine_effects),
    (RadicalCure, cure_effects),
    (ImportControl, import_effects),
)
DEFAULT_ALLOWANCE = Default(0.25)
_YEARS_OF_JUMPS = 26  # for how long the repeats of past rounds are listed


class Feeding(Validated):
    """How the mosquitoes feed without control. The defaults are those of Anopheles gambiae in malariasimulation.

    Args:
        human_blood_index: The share of meals taken from people.
        indoors: The share of the bites on people that are taken indoors.
        in_bed: The share of the bites on people that are taken in bed, which is part of `indoors`.
        search_days: The days that a mosquito seeks a meal.
        rest_days: The days that it then rests.
    """

    human_blood_index: Number = setting(0.92, low=0.001, high=1.0)
    indoors: Number = setting(0.90, high=0.999)
    in_bed: Number = setting(0.85, high=0.999)
    search_days: Number = setting(0.69, low=0.01)
    rest_days: Number = setting(2.31)

    def __check_init__(self) -> None:
        if not is_traced(self) and self.in_bed > self.indoors:
            raise InputError(f"in_bed ({self.in_bed:g}) is part of indoors ({self.indoors:g}), so cannot exceed it.")


class ControlState(NamedTuple):
    """The control at some times, before the mosquitoes' natural death rate is known."""

    direct: Effects  # every effect but that on mosquito deaths
    failed: Number  # the probability that a feeding attempt ends with the mosquito repelled or dead
    repelled: Number  # the probability that it ends with the mosquito repelled
    feeding_rate: Number  # relative to that without control
    feeding: Feeding

    def effects(self, death: Number) -> Effects:
        """Return all the effects, for mosquitoes that die at the rate `death` without control."""
        search = self.feeding.search_days
        cycle = search + self.feeding.rest_days
        hazard = jnp.log1p(-self.repelled * jnp.exp(-death * search)) - jnp.log1p(-self.failed)
        return self.direct._replace(death=self.feeding_rate * (1 + hazard / (death * cycle)))


def _feeding_cycle(feeding: Feeding, nets: tuple[Number, Number], spraying: tuple[Number, Number]) -> ControlState:
    """Return the effects of nets and spraying, given the probabilities that each repels, and repels or kills."""
    net_repels, net_stops = nets
    spray_repels, spray_stops = spraying
    # The outcomes of an attempt to feed on a person. A mosquito that spray kills after its meal has still bitten.
    by_nets = feeding.in_bed * net_stops
    stopped = by_nets + spray_stops * (feeding.indoors - by_nets)
    unbitten = by_nets + spray_repels * (feeding.indoors - by_nets)
    repelled_by_person = feeding.in_bed * (1 - spray_repels) * net_repels + feeding.indoors * spray_repels
    # The outcomes of any attempt. Those on animals always succeed.
    failed = feeding.human_blood_index * stopped
    repelled = feeding.human_blood_index * repelled_by_person
    searching = feeding.search_days / (feeding.search_days + feeding.rest_days)
    feeding_rate = 1 / (1 + searching * repelled / (1 - repelled))
    direct = Effects(biting=feeding_rate * (1 - stopped) / (1 - failed), exposure=(1 - unbitten) / (1 - stopped))
    return ControlState(direct, failed, repelled, feeding_rate, feeding)


def _is_lone_campaign(campaigns: Sequence[Intervention]) -> bool:
    """Whether the last year's rounds are of nets, and had none a year or so before them."""
    times = np.concatenate([[-np.inf], *(one.times for one in campaigns if isinstance(one, Nets))])
    return bool(times.max() - 1.5 * YEAR > times[times <= -YEAR].max())


def _rounds_paid(schedule: Schedule, repeated: Number, is_lone: bool, days: float | np.ndarray) -> Any:
    """Return how many rounds at full coverage it takes to keep up a past intervention for `days`.

    A round of the last year is paid for on each anniversary. An older one is paid for as it wears, by the share of a
    new round's protection that it loses in a year, for the coverage beyond that of the `repeated` rounds of its kind.
    Nobody repeats a mass campaign of nets every year, so where it `is_lone` an anniversary replaces only what has worn.
    """
    if schedule.renewals is None:
        return 0.0 * days
    one = schedule.intervention

    def strength(age: Number) -> Any:
        if isinstance(one, Continuous) and one.days is not None:
            return 1.0 * (age < one.days)
        return jax.tree.leaves(schedule.intervention.protection(age, 0.0))[-1]  # for nets and spray, of being stopped

    def worn(ages: np.ndarray) -> Any:
        return np.maximum(strength(ages - YEAR) - strength(ages), 0).sum() / max(strength(0.0), 1e-12)

    anniversaries = np.maximum(np.subtract.outer(days - 1, one.times[one.times > -YEAR]) // YEAR, 0).sum(axis=-1)
    recent = one.coverage * anniversaries * (worn(np.array([YEAR])) if is_lone else 1.0)
    return recent + max(one.coverage - repeated, 0) * worn(-one.times[one.times <= -YEAR]) * days / YEAR


def _days_in_force(schedule: Schedule, days: float) -> float:
    """Return for how many of the first `days` a past routine or lasting measure runs."""
    one = schedule.intervention
    if one.is_endless:
        return days if schedule.until is None else min(days, float(schedule.until))
    if not isinstance(one, Continuous):
        return 0.0
    whole = schedule._replace(intervention=dataclasses.replace(one, coverage=1.0, use=None))
    return float(combined_coverage([whole], [1.0], np.arange(0.5, days), 0.0).sum())


class Control(eqx.Module):
    """Interventions combined into one function of time. Net use and spraying are independent of each other.

    past: interventions from before day 0. After it they continue at the strength of their latest year, unless
        `interventions` has their kind. Then their rounds wear off, and what lasts goes on until the new ones begin.
    stop: the kinds that do not continue: their rounds wear off, and what lasts ends at day 0.
    top_up: the kinds that continue although `interventions` has them.
    keep_routines: whether `stop` spares the interventions that have no end.
    allowance, past_allowance: the spread of `use` with which `interventions` and `past` are to be drawn.
    """

    interventions: tuple[Intervention, ...]
    feeding: Feeding
    past: tuple[Intervention, ...] = ()
    stop: tuple[str, ...] = eqx.field(default=(), static=True)
    top_up: tuple[str, ...] = eqx.field(default=(), static=True)
    keep_routines: bool = eqx.field(default=False, static=True)
    allowance: float = eqx.field(default=DEFAULT_ALLOWANCE, static=True)
    past_allowance: float = eqx.field(default=DEFAULT_ALLOWANCE, static=True)

    @property
    def jumps(self) -> Array:
        own = [one.jumps for one in self.interventions]
        if self.past:
            past = jnp.concatenate([jnp.zeros(1), *(one.jumps for one in self.past)])
            own.append((past + YEAR * np.arange(_YEARS_OF_JUMPS)[:, None]).ravel())
        return jnp.concatenate([jnp.zeros(0), *own])

    def _past_schedules(self, kind: type[Intervention]) -> list[Schedule]:
        past = [one for one in self.past if isinstance(one, kind)]
        starts = [one.start for one in self.interventions if isinstance(one, kind) and kind.kind not in self.top_up]
        if not past or not (starts or kind.kind in self.stop):
            return continued_schedules(past)
        until = None
        if starts:
            first = functools.reduce(jnp.minimum, starts)
            until = jnp.where(first < 0, 0.0, first)  # a maximum would halve the gradient at day 0
        return [
            Schedule(one, until=0.0, is_stopped=True)
            if kind.kind in self.stop and not (self.keep_routines and one.is_endless)
            else Schedule(one, until=until)
            for one in past
        ]

    def _schedules(self, kind: type[Intervention]) -> list[Schedule]:
        return self._past_schedules(kind) + [Schedule(one) for one in self.interventions if isinstance(one, kind)]

    def _kept_up(self, days: float | np.ndarray) -> Iterator[tuple[Schedule, Any]]:
        """Yield each past schedule, with the rounds at full coverage that it takes in the first `days`."""
        for kind in KINDS.values():
            schedules = self._past_schedules(kind)
            campaigns = [each.intervention for each in schedules if each.renewals is not None]
            repeated = max((one.coverage for one in campaigns if one.times.max() > -YEAR), default=0.0)
            is_lone = _is_lone_campaign(campaigns)
            yield from ((schedule, _rounds_paid(schedule, repeated, is_lone, days)) for schedule in schedules)

    def upkeep(self, days: float) -> list[tuple[Intervention, float]]:
        """Return each past intervention that goes on in the first `days`, and what that costs per head, or NaN."""
        found = []
        for schedule, rounds in self._kept_up(days):
            one = schedule.intervention
            in_force = _days_in_force(schedule, days)
            if isinstance(one, Vaccination) and one.routine:
                price = one.coverage * one.price(1, in_force)
            else:
                yearly = one.coverage * (getattr(one, "upkeep", None) or 0.0)
                price = rounds * one.price(1, 0) / len(one.times) + yearly * in_force / YEAR
            if rounds or in_force:
                found.append((one, float(price)))
        return found

    def delivered(self, days: np.ndarray) -> Iterator[tuple[Intervention, np.ndarray]]:
        """Yield each intervention, new or kept up, with what it has `delivered` by each of `days` at its coverage."""
        yield from ((one, np.asarray(one.coverage * one.delivered(days))) for one in self.interventions)
        for schedule, rounds in self._kept_up(days):
            one = schedule.intervention
            if one.is_endless:
                yield one, one.coverage * one.delivered(np.clip(days, 0, schedule.until))
            else:
                yield one, rounds * one.delivered(np.array([np.inf])) / len(one.times)

    def covered(self, kind: type[Continuous], t: np.ndarray, weight: Callable[[Any], Number]) -> np.ndarray:
        """Return the share that the measures of a lasting `kind` cover at `t`, each counting by its `weight`."""
        if not (schedules := self._schedules(kind)):
            return 0.0 * t
        return np.asarray(combined_coverage(schedules, [weight(each.intervention) for each in schedules], t, 0.0))

    # A solver calls this at every stage. With jit it is traced only once.
    @functools.partial(jax.jit, static_argnames=("width", "ages"))
    def __call__(self, t: Number, width: float = 0.0, ages: AgeGroups | None = None) -> ControlState:
        """Evaluate the control at `t`, or averaged over `width` days around it.

        `ages` are the lower edges of age groups in years, such as (0, 5, 15). With them, `exposure` and `clearance`
        have a last axis of groups, and `untreated` is a factor on the share of clinical episodes that go untreated.
        """
        if ages is not None and (ages[:1] != (0,) or any(a >= b for a, b in itertools.pairwise((*ages, MAX_AGE)))):
            raise InputError(f"ages must be the rising lower edges of groups, from 0, such as (0, 5, 15), not {ages}.")

        def protection(kind: type[Intervention]) -> tuple[Number, Number]:
            return mean_protection(schedules, t, width) if (schedules := self._schedules(kind)) else (0.0, 0.0)

        state = _feeding_cycle(self.feeding, protection(Nets), protection(Spraying))
        direct = state.direct
        if ages:
            zeros = jnp.zeros((*jnp.shape(t), len(ages)))
            direct = direct._replace(exposure=jnp.asarray(direct.exposure)[..., None] + zeros, clearance=zeros)
        if larval := self._schedules(LarvalControl):
            direct = direct._replace(emergence=1 - combined_coverage(larval, [1.0] * len(larval), t, width))
        for kind, effects in _EFFECTS_ON_PEOPLE:
            if schedules := self._schedules(kind):
                direct = direct.then(effects(schedules, t, width, ages))
        return state._replace(direct=direct)
