"""`Control`: the combined effect of interventions on transmission, as a function of time.

Nets and spraying act through the mosquito's feeding cycle (Le Menach et al. 2007; Griffin et al. 2010). Each effect is
written as a departure from no control, so that zero coverage reproduces the uncontrolled result exactly.
"""

import functools
import itertools
from typing import NamedTuple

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


class Control(eqx.Module):
    """Interventions combined into one function of time. Net use and spraying are independent of each other.

    past: interventions from before day 0. After it they continue at the strength of their latest year.
    stop: the kinds of those that do not continue: their rounds wear off, and the endless ones end at day 0.
    """

    interventions: tuple[Intervention, ...]
    feeding: Feeding
    past: tuple[Intervention, ...] = ()
    stop: tuple[str, ...] = eqx.field(default=(), static=True)

    @property
    def jumps(self) -> Array:
        own = [one.jumps for one in self.interventions]
        if self.past:
            past = jnp.concatenate([jnp.zeros(1), *(one.jumps for one in self.past)])
            own.append((past + YEAR * np.arange(_YEARS_OF_JUMPS)[:, None]).ravel())
        return jnp.concatenate([jnp.zeros(0), *own])

    def _schedules(self, kind: type[Intervention]) -> list[Schedule]:
        past = [one for one in self.past if isinstance(one, kind)]
        is_stopped = kind.kind in self.stop
        earlier = [Schedule(one, is_stopped=True) for one in past] if is_stopped else continued_schedules(past)
        return earlier + [Schedule(one) for one in self.interventions if isinstance(one, kind)]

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
