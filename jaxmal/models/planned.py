"""How any `Model` takes a plan: a field that declares which effects it uses, and supplies them by patch."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, unknown_name, within
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import with_fields
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.base import Intervention
from jaxmal.interventions.control import Control, ControlState, Feeding
from jaxmal.models.base import Model
from jaxmal.models.dimensions import check_shape

#: The dimension of places.
PATCH = "patch"
_ON_MOSQUITOES = ("nets", "spraying", "larval_control")
#: For each kind of intervention, the effects of which a model must use at least one.
_EFFECTS_OF = {
    "nets": ("biting", "death"),
    "spraying": ("biting", "death"),
    "larval_control": ("emergence",),
    "case_management": ("untreated",),
    "drug_rounds": ("clearance", "exposure"),
    "vaccination": ("exposure",),
    "radical_cure": ("uncured", "liver_clearance"),
    "import_control": ("importation",),
}


class PlanEffects(eqx.Module):
    """A plan at one time, by default none. Each effect is a number, or an array by patch."""

    _on_people: Effects | None = None
    _on_mosquitoes: ControlState | None = None

    @property
    def people(self) -> Effects:
        """The effects of drugs, vaccines and treatment, which people take with them."""
        return self._on_people or Effects()

    def local(self, death: Number) -> Effects:
        """Return the effects of vector control where it is done, on mosquitoes that otherwise die at this rate."""
        return Effects() if self._on_mosquitoes is None else self._on_mosquitoes.effects(death)

    def effects(self, death: Number) -> Effects:
        """Return all effects together, which suits a model in which nobody travels."""
        return self.local(death).then(self.people)


class PatchControl(eqx.Module):
    """Interventions, each with one coverage or one for each patch, as a function of time."""

    interventions: tuple[Intervention, ...]
    feeding: Feeding

    @property
    def jumps(self) -> Array:
        return Control(self.interventions, self.feeding).jumps

    def __call__(self, t: Number) -> PlanEffects:
        def in_one_patch(*coverages: Number) -> PlanEffects:
            pairs = zip(self.interventions, coverages, strict=True)
            own = [with_fields(one, {"coverage": coverage}) for one, coverage in pairs]
            vectors = tuple(one for one in own if one.kind in _ON_MOSQUITOES)
            others = tuple(one for one in own if one.kind not in _ON_MOSQUITOES)
            return PlanEffects(Control(others, self.feeding)(t).direct, Control(vectors, self.feeding)(t))

        coverages = [one.coverage for one in self.interventions]
        if not any(map(np.ndim, coverages)):
            return in_one_patch(*coverages)
        return jax.vmap(in_one_patch, out_axes=-1)(*jnp.broadcast_arrays(*coverages))


def plan_effects(*used: str) -> Any:
    """Declare the field through which a plan acts on a `Model`, as in `control = plan_effects("biting", "death")`.

    In the equations, `self.at(t).control.effects(d2)` then has each effect, for mosquitoes that die at the rate `d2`
    without control. Where people travel, `.local(d2)` and `.people` have those of vector control and the rest apart.

    Args:
        *used: The effects that the equations use. "biting", "death", "emergence", "exposure", "untreated", "uncured",
            "relapse" and "importation" are factors, and "clearance" and "liver_clearance" further rates per day. A plan
            with a measure that acts through none of them is refused.

    Returns:
        The field, to be assigned in the class body.
    """
    for name in used or ("",):
        if name not in Effects._fields:
            raise unknown_name("effect of a plan", name, Effects._fields)
    return eqx.field(default_factory=PlanEffects, kw_only=True, repr=False, metadata={"effects": used})


def plan_field(model: Model) -> dataclasses.Field | None:
    """Return the field that `plan_effects` declared, if there is one."""
    return next((field for field in dataclasses.fields(model) if "effects" in field.metadata), None)


def require_effects(model: Model, used: Sequence[str], interventions: Sequence[Intervention]) -> None:
    """Refuse a measure that the model would ignore, or whose coverage does not match its patches."""
    for one in interventions:
        if not set(used) & set(needed := _EFFECTS_OF[one.kind]):
            raise InputError(
                f"This model has no place for {one.kind}, which acts through the effect {needed[0]!r}: it uses only "
                f"{', '.join(used)}. Leave the measure out, or write that effect into a model of your own."
            )
        with within(one.kind):
            check_shape("coverage", np.shape(one.coverage), [PATCH] * (PATCH in model.coords), model.coords)
