"""`Plan`: a set of interventions, the places that they target, and how to apply them to a model."""

import dataclasses
import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmal._errors import InputError, require_count, unknown_name, within
from jaxmal._runtime import is_traced
from jaxmal.drivers.coefficients import is_numeric, with_fields
from jaxmal.interventions.base import Default, Intervention, stated
from jaxmal.interventions.control import DEFAULT_ALLOWANCE, KINDS, Control, Feeding
from jaxmal.interventions.medical import CaseManagement, clears_hypnozoites
from jaxmal.interventions.uncertainty import drawn
from jaxmal.interventions.vector import takes_resistance
from jaxmal.models.base import Model
from jaxmal.models.flows import FlowModel
from jaxmal.models.planned import PATCH, PatchControl, PlanEffects, plan_field, require_effects
from jaxmal.models.published.ross_macdonald import WangPangKuniya, XiaoZou
from jaxmal.models.published.systems import name_of
from jaxmal.models.transmission import TREATED_CLEARANCE, SurveillanceModel

TARGET_KEYS = ("places", "regions", "incidence_from", "incidence_below")
_MAX_ALLOWANCE = 2.0
_MAX_DRAWS = 1_000_000


def _names(key: str, given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be one or more names in quotes, such as ["North", "East"], not {given!r:.60}.')
    return tuple(names)


@dataclasses.dataclass(frozen=True)
class Target:
    """A selection of places: those named or in a named region (by default all), within a stratum of incidence.

    The limits of the stratum are in reported cases per 1,000 people in the last year.
    """

    places: Sequence[str] | None = None
    regions: Sequence[str] | None = None
    incidence_from: float | None = None
    incidence_below: float | None = None

    def __post_init__(self) -> None:
        for key in ("places", "regions"):
            object.__setattr__(self, key, _names(key, getattr(self, key)))
        for key in ("incidence_from", "incidence_below"):
            if (limit := getattr(self, key)) is None:
                continue
            if not is_numeric(limit) or np.ndim(limit) or not 0 <= limit < math.inf:
                raise InputError(f"{key} must be a number of cases per 1,000 people, from 0 up, not {limit!r:.60}.")
            object.__setattr__(self, key, float(limit))
        if self.incidence_below is not None and self.incidence_below <= (self.incidence_from or 0):
            raise InputError(f"incidence_below must be above {self.incidence_from or 0:g}, or no place can meet it.")

    @property
    def is_stratum(self) -> bool:
        return self.incidence_from is not None or self.incidence_below is not None

    def holds(self, location: str, region: str, incidence: float) -> bool:
        """Whether a place is selected. One whose `incidence` is NaN lies in no stratum."""
        is_named = location in (self.places or ()) or region in (self.regions or ())
        is_within = (self.incidence_from or 0) <= incidence < (self.incidence_below or math.inf)
        return (is_named or not (self.places or self.regions)) and (is_within or not self.is_stratum)

    def stated(self) -> dict[str, list[str] | float]:
        """Return the criteria that are set, as the keys of a plan file."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in given.items()}


EVERYWHERE = Target()


def checked_allowance(given: float) -> float:
    if not is_numeric(given) or np.ndim(given) or not 0 <= given <= _MAX_ALLOWANCE:
        raise InputError(f"allowance must be a number from 0 to {_MAX_ALLOWANCE:g}, such as 0.25, not {given!r:.60}.")
    return given if isinstance(given, Default) else float(given)


def _kinds(key: str, given: bool | str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(given, bool):
        return tuple(KINDS) if given else ()
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be true, or a list of kinds such as ["spraying"], not {given!r:.60}.')
    for name in names:
        if name not in KINDS:
            raise unknown_name(f"kind to {key.replace('_', ' ')}", name, KINDS)
    return tuple(kind for kind in KINDS if kind in names)


def _merge_feeding(first: Feeding, second: Feeding) -> Feeding:
    """Combine the settings that either states, and raise an InputError where they conflict."""
    mine, theirs = stated(first), stated(second)
    for name in mine.keys() & theirs.keys():
        if mine[name] is not theirs[name] and mine[name] != theirs[name]:
            raise InputError(
                f"The plan and its past are of the same mosquitoes, but give {name} as {mine[name]:g} and "
                f"{theirs[name]:g}. Give both the same `feeding`."
            )
    return first if theirs.keys() <= mine.keys() else Feeding(**mine | theirs)


def _with_past_resistance(own: Sequence[Intervention], past: Sequence[Intervention]) -> tuple[Intervention, ...]:
    """Give the latest resistance above 0 that the past states to each of `own` that needs one."""
    levels = (stated(one).get("resistance", 0) for one in sorted(past, key=lambda one: -one.times.max()))
    known = next((level for level in levels if is_traced(level) or level > 0), None)
    if known is None:
        return tuple(own)
    changes: dict[str, Any] = {"resistance": known}
    with within("At the resistance that the past states"):
        return tuple(dataclasses.replace(one, **changes) if takes_resistance(one) else one for one in own)


class Plan(eqx.Module):
    """Interventions that run together, as in `Plan(Nets(0.8), Spraying(0.5, start=90))`. Plans add with `+`.

    `plan(model)` is the model under the plan. It has the same states, and also T1 if the plan has case management.
    In a model with patches a `coverage` may be a NumPy array, with a share for each, and `only_in` may name patches.

    Args:
        *interventions: The measures, such as `Nets` and `Spraying`.
        feeding: The mosquitoes' feeding behaviour.
        stop: Which past interventions are not continued: True for all, or kinds such as ["spraying"].
        top_up: Which kinds come on top of the past's, given as `stop` is. Its other kinds replace the past's.
        keep_routines: Whether `stop` spares the past measures that have no end.
        allowance: The spread of its measures' true `use`. 0 holds it at its median, and 0.5 doubles the usual spread.
        targets: Where in a country each intervention applies, by default everywhere. Set them with `only_in`.
        stop_target: The same for `stop`.

    Examples:
        >>> plan = jaxmal.Plan(jaxmal.Nets(0.8)) + jaxmal.Spraying(0.5, start=90)
        >>> [one.kind for one in plan.interventions]
        ['nets', 'spraying']
    """

    interventions: tuple[Intervention, ...]
    feeding: Feeding
    stop: tuple[str, ...] = eqx.field(static=True)
    top_up: tuple[str, ...] = eqx.field(static=True)
    keep_routines: bool = eqx.field(static=True)
    allowance: float = eqx.field(static=True)
    targets: tuple[Target, ...] = eqx.field(static=True)
    stop_target: Target = eqx.field(static=True)

    def __init__(
        self,
        *interventions: Intervention,
        feeding: Feeding | None = None,
        stop: bool | str | Sequence[str] = False,
        top_up: bool | str | Sequence[str] = False,
        keep_routines: bool = False,
        allowance: float = DEFAULT_ALLOWANCE,
        targets: Sequence[Target] | None = None,
        stop_target: Target = EVERYWHERE,
    ) -> None:
        for one in interventions:
            if not isinstance(one, Intervention):
                raise InputError(f"A plan is made of interventions, such as Nets(0.8), not of {one!r:.80}.")
        if not isinstance(feeding, Feeding | None):
            raise InputError(f"feeding must be such as Feeding(human_blood_index=0.7), not {feeding!r:.80}.")
        self.interventions = interventions
        self.feeding = feeding or Feeding()
        self.stop = _kinds("stop", stop)
        self.top_up = _kinds("top_up", top_up)
        if len(self.top_up) < len(KINDS) and (both := [kind for kind in self.top_up if kind in self.stop]):
            raise InputError(f"`stop` ends the past's {both[0]}, and `top_up` keeps them. Leave them out of one.")
        if not isinstance(keep_routines, bool):
            raise InputError(f"keep_routines must be true or false, without quotes, not {keep_routines!r:.60}.")
        self.keep_routines = keep_routines and bool(self.stop)
        self.allowance = checked_allowance(allowance)
        self.targets = (EVERYWHERE,) * len(interventions) if targets is None else tuple(targets)
        self.stop_target = stop_target if self.stop else EVERYWHERE
        if len(self.targets) != len(interventions) or not all(isinstance(one, Target) for one in self.targets):
            raise InputError("Leave out `targets`, and say where a plan applies with plan.only_in(...).")

    def __add__(self, other: "Plan | Intervention") -> "Plan":
        if not isinstance(other, Plan):
            return self.with_interventions(*self.interventions, other, targets=(*self.targets, EVERYWHERE))
        if other.feeding is not self.feeding and not eqx.tree_equal(other.feeding, self.feeding):
            raise InputError("These plans assume different feeding habits. Give both the same `feeding`.")
        allowances = {plan.allowance for plan in (self, other) if not isinstance(plan.allowance, Default)}
        if len(allowances) > 1:
            raise InputError("These plans have different allowances. Give both the same `allowance`.")
        if self.stop and other.stop and self.stop_target != other.stop_target:
            raise InputError("These plans stop past control in different places. Give `stop` to one of them only.")
        if self.stop and other.stop and self.keep_routines != other.keep_routines:
            raise InputError("Only one of these plans spares routines. Give both the same `keep_routines`.")
        # A top-up of every kind does not spread to the other plan's measures, unless it has none of its own.
        top_up = [
            kind
            for plan in (self, other)
            for kind in plan.top_up
            if kind not in plan.stop and (kind in plan._kinds or not plan.interventions)
        ]
        return Plan(
            *self.interventions,
            *other.interventions,
            feeding=_merge_feeding(self.feeding, other.feeding),
            stop=self.stop + other.stop,
            top_up=self.top_up if self.top_up == other.top_up else top_up,
            keep_routines=self.keep_routines or other.keep_routines,
            allowance=min(allowances, default=DEFAULT_ALLOWANCE),
            targets=self.targets + other.targets,
            stop_target=self.stop_target if self.stop else other.stop_target,
        )

    def with_interventions(self, *interventions: Intervention, targets: Sequence[Target] | None = None) -> "Plan":
        """A plan with the feeding, stop, top-up and allowance of this one.

        Args:
            *interventions: Its measures, in place of these.
            targets: Where each applies, as in `Plan`.

        Returns:
            A new plan.
        """
        return Plan(
            *interventions,
            feeding=self.feeding,
            stop=self.stop,
            top_up=self.top_up,
            keep_routines=self.keep_routines,
            allowance=self.allowance,
            targets=targets,
            stop_target=self.stop_target,
        )

    def only_in(
        self,
        places: Sequence[str] | None = None,
        *,
        regions: Sequence[str] | None = None,
        incidence_from: float | None = None,
        incidence_below: float | None = None,
    ) -> "Plan":
        """The same plan for a part of a country, in place of any part that it had. Add such plans with `+`.

        Args:
            places: By name. With neither these nor `regions`, all places count.
            regions: By name. Their places count too.
            incidence_from: Of those, only the ones with at least so many cases per 1,000 people in the last year.
            incidence_below: And only the ones with fewer than so many.

        Returns:
            A new plan, for `compare_plans_by_place`, `optimise_places` or a model with patches.
        """
        target = Target(places, regions, incidence_from, incidence_below)
        return Plan(
            *self.interventions,
            feeding=self.feeding,
            stop=self.stop,
            top_up=self.top_up,
            keep_routines=self.keep_routines,
            allowance=self.allowance,
            targets=(target,) * len(self.interventions),
            stop_target=target,
        )

    @property
    def _kinds(self) -> tuple[str, ...]:
        return _kinds("kinds", [one.kind for one in self.interventions])

    def _shared_kinds(self, past: "Plan | None") -> list[str]:
        return [kind for kind in self._kinds if past is not None and kind in past._kinds]

    def replaced_kinds(self, past: "Plan | None") -> tuple[str, ...]:
        """The kinds of the past that are no longer kept up, since this plan has its own in their place.

        Args:
            past: The earlier campaigns, or None.

        Returns:
            Their names in a plan file.
        """
        return tuple(kind for kind in self._shared_kinds(past) if kind in self.stop or kind not in self.top_up)

    def topped_up_kinds(self, past: "Plan | None") -> tuple[str, ...]:
        """The kinds of the past that are kept up, with this plan's own on top.

        Args:
            past: The earlier campaigns, or None.

        Returns:
            Their names in a plan file.
        """
        return tuple(kind for kind in self._shared_kinds(past) if kind not in self.replaced_kinds(past))

    def _require_everywhere(self) -> None:
        keys = [key for target in (*self.targets, self.stop_target) for key in target.stated()]
        if keys:
            raise InputError(
                f"`{keys[0]}` picks places, which only scenarios and budgets on the folder of many places can do. "
                "Give that folder, or drop the key."
            )
        if by_patch := [one.kind for one in self.interventions if np.ndim(one.coverage)]:
            raise InputError(f"The coverage of {by_patch[0]} must be one number, except in a model with patches.")

    @property
    def control(self) -> Control:
        self._require_everywhere()
        return Control(self.interventions, self.feeding, allowance=self.allowance)

    def control_after(self, past: "Plan | None") -> Control:
        """The control of this plan following earlier campaigns, with the feeding behaviour that either states.

        Its kinds replace the past's, except those in `top_up`. A resistance that only the past states holds for both.

        Args:
            past: The earlier campaigns, whose rounds lie before day 0, or None.

        Returns:
            Both together, as a function of the time in days.
        """
        self._require_everywhere()
        earlier = () if past is None else past.control.interventions
        for one in earlier:
            if (last := one.times.max()) >= 0:
                raise InputError(
                    f"A past round of {one.kind} falls {last:g} days after the data end. Date the past with `start`, "
                    "and put later rounds in a plan."
                )
        absent = [kind for kind in self.stop if all(one.kind != kind for one in earlier)]
        if absent and not (earlier and len(self.stop) == len(KINDS)):
            lacking = f"the past has no {absent[0]}" if earlier else "no past control is known"
            raise InputError(f"This plan has `stop`, but {lacking}. Give it with `jaxmal fit --past`, or drop `stop`.")
        feeding = self.feeding if past is None else _merge_feeding(self.feeding, past.feeding)
        own = _with_past_resistance(self.interventions, earlier)
        allowances = self.allowance, DEFAULT_ALLOWANCE if past is None else past.allowance
        return Control(own, feeding, earlier, self.stop, self.top_up, self.keep_routines, *allowances)

    def drawn(
        self, count: int, seed: int, past: "Plan | None" = None, *, normals: Mapping[str, np.ndarray] | None = None
    ) -> Control:
        """`control_after(past)`, with Monte Carlo draws of every uncertain setting that is not stated.

        Args:
            count: How many draws.
            seed: With the same one, a quantity of a kind of measure has the same draws in every plan, whatever the
                `count`.
            past: The earlier campaigns, or None.
            normals: For some quantities, such as "nets.use", the standard normal number behind each draw. A fit with
                past campaigns supplies those that its counts favoured.

        Returns:
            The control, with a row for each draw in every leaf. Map over the rows with `jax.vmap(lambda control:
            control(t))`.
        """
        require_count("count", count, 1, _MAX_DRAWS)
        require_count("seed", seed, 0, 2**32 - 1)
        return drawn(self.control_after(past), count, seed, normals)

    def counted_from(self, origin: datetime.date) -> "Plan":
        """The same plan, with its dates converted to days since `origin`.

        Args:
            origin: The date of day 0.

        Returns:
            A new plan.
        """
        return self.with_interventions(*(one.counted_from(origin) for one in self.interventions), targets=self.targets)

    def _by_patch(self, patches: Sequence[str | float]) -> tuple[Intervention, ...]:
        """Return the interventions, with no coverage in the patches that their targets leave out."""
        labels = [str(patch) for patch in patches]
        found = []
        for one, target in zip(self.interventions, self.targets, strict=True):
            if target.regions or target.is_stratum:
                raise InputError("A model has no regions or strata. Name its patches in `places`, or drop the key.")
            if unknown := [place for place in target.places or () if place not in labels]:
                raise unknown_name(PATCH, unknown[0], labels)
            covered = one.coverage * np.isin(labels, target.places) if target.places else one.coverage
            found.append(with_fields(one, {"coverage": covered}))
        return tuple(found)

    def __call__(self, model: Model) -> Model:
        """Return `model` under this plan, added to any control that it already has."""
        for one in self.interventions:
            one.times  # noqa: B018  raises for a date now, and not in the middle of a run
        if isinstance(model, Model) and (field := plan_field(model)):
            require_effects(model, field.metadata["effects"], self.interventions)
            earlier = getattr(model, field.name)
            if not callable(earlier) and jax.tree.leaves(earlier):
                raise InputError("This model is held at one day of a plan. Apply all plans first, and then .at(day).")
            combined = Plan(*earlier.interventions, feeding=earlier.feeding) + self if callable(earlier) else self
            own = combined._by_patch(model.coords.get(PATCH, ()))
            return with_fields(model, {field.name: PatchControl(own, combined.feeding)})
        if not isinstance(model, FlowModel) and type(model) not in (XiaoZou, WangPangKuniya):
            raise InputError(
                "A plan needs a model that can respond to it: xiao_zou, xiao_zou_patches, wang_pang_kuniya, a "
                f"FlowModel or your own with a field from plan_effects, not {name_of(model)}. xiao_zou with latencies "
                "of 0 is the Ross-Macdonald model."
            )
        declared = model if isinstance(model, FlowModel) else SurveillanceModel._from_published(model)
        lacks_hypnozoites = isinstance(declared, SurveillanceModel) and declared.relapse is None
        if lacks_hypnozoites and any(map(clears_hypnozoites, self.interventions)):
            raise InputError("Radical cure needs a model with hypnozoites. Give SurveillanceModel a `relapse`.")
        earlier = declared.control
        combined = self if earlier is None else Plan(*earlier.interventions, feeding=earlier.feeding) + self
        treats = any(isinstance(one, CaseManagement) for one in combined.interventions)
        if treats and isinstance(declared, SurveillanceModel) and declared.gamma_treated is None:
            declared = dataclasses.replace(declared, gamma_treated=TREATED_CLEARANCE)
        return dataclasses.replace(declared, control=combined.control)


def without_plan(model: Model) -> Model:
    """Return `model` as it would be with no control."""
    if field := plan_field(model):
        return with_fields(model, {field.name: PlanEffects()})
    return with_fields(model, {"control": None}) if isinstance(model, FlowModel) else model


def no_new_campaigns(past: Plan) -> Plan:
    """Return the plan under which the past's campaigns wear off, while its routines go on."""
    return Plan(stop=[one.kind for one in past.interventions if not one.is_endless], keep_routines=True)


def upkeep_of(past: Plan | None, plan: Plan, days: float) -> list[tuple[Intervention, float]]:
    """Return each measure of the past that `plan` keeps up in its first `days`, and what that costs per head.

    The cost includes the measure's coverage, and is NaN if it has no `cost`. Both plans count their days from day 0.
    """
    return plan.control_after(past).upkeep(days)
