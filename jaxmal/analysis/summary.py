"""`analyse`, which gathers R0, equilibria, stability and the published theorems into one printable result."""

import dataclasses
import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmal._files import Json
from jaxmal._runtime import in_float64
from jaxmal._types import Flag
from jaxmal.analysis.critical import critical_value
from jaxmal.analysis.equilibria import disease_free_equilibrium, endemic_equilibria
from jaxmal.analysis.failures import UndefinedQuantityError
from jaxmal.analysis.linear import checked_model
from jaxmal.analysis.papers.lookup import theorems, thresholds
from jaxmal.analysis.papers.theorem import Theorem
from jaxmal.analysis.periodic import period_of
from jaxmal.analysis.reproduction import R0_ngm, has_patches, patch_R0
from jaxmal.analysis.stability import is_stable, leading_root, stability_at
from jaxmal.models.base import Model, Values, state_layout
from jaxmal.models.planned import PATCH
from jaxmal.models.published.systems import name_of

_MAX_LISTED = 8  # elements of one state; more are printed as their range


def _by_equilibrium() -> Any:
    return dataclasses.field(default_factory=lambda: {"disease_free": None, "endemic": None})


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What `analyse` finds. Print it for a readable account. What does not exist is None.

    Attributes:
        system: The model's name.
        period: The days after which the coefficients repeat, or None if they are constant.
        R0: Cases per case, over a whole cycle.
        R0_ngm: Infections per infection, over one generation.
        equilibria: The "disease_free" and "endemic" states, each by name. An array is an xarray `DataArray`.
        leading_root: For those two, the rate per day at which small deviations grow.
        stable: For those two, whether small deviations fail to grow.
        thresholds: The other numbers that the model's paper defines, by name.
        theorems: The published results, by name.
        critical: The value at which R0 is 1, for each parameter that was asked for.
        note: Why R0 is not defined, if it is not.
        endemic_states: Every endemic equilibrium that was found, each with its "state", "leading_root" and "stable".
            The first is the "endemic" one above.
        endemic_ruled_out: Whether a published theorem shows that there is none. If not, none found is no proof.
        patch_R0: In a model with patches, each one's own R0, with everyone at home.
    """

    system: str
    period: float | None = None
    R0: float | None = None
    R0_ngm: float | None = None
    equilibria: dict[str, dict[str, Any] | None] = _by_equilibrium()
    leading_root: dict[str, complex | None] = _by_equilibrium()
    stable: dict[str, Flag | None] = _by_equilibrium()
    thresholds: dict[str, float | bool] = dataclasses.field(default_factory=dict)
    theorems: dict[str, Theorem] = dataclasses.field(default_factory=dict)
    critical: dict[str, float | None] = dataclasses.field(default_factory=dict)
    note: str | None = None
    endemic_states: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    endemic_ruled_out: bool = False
    patch_R0: dict[str | float, float] = dataclasses.field(default_factory=dict)

    @property
    def sources(self) -> list[str | float]:
        """The patches that would sustain transmission alone, from the highest R0 down."""
        return [patch for patch in self._ranked_patches if self.patch_R0[patch] > 1]

    @property
    def sinks(self) -> list[str | float]:
        """The other patches, where infection lasts only if it is brought in, from the highest R0 down."""
        return self._ranked_patches[len(self.sources) :]

    @property
    def _ranked_patches(self) -> list[str | float]:
        return sorted(self.patch_R0, key=lambda patch: -self.patch_R0[patch])

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data for JSON.

        Returns:
            The attributes by name. A complex root is [real, imaginary], infinity is None, and `thresholds` is "extras".
            An array is nested by its labels.
        """
        content = {"extras" if key == "thresholds" else key: value for key, value in dataclasses.asdict(self).items()}
        for name, theorem in self.theorems.items():
            content["theorems"][name]["verdict"] = theorem.verdict
        return _json_ready(content | {"sources": self.sources, "sinks": self.sinks})

    def __str__(self) -> str:
        if self.R0 is None:
            blocks = [[self.system, self.note or ""]]
        else:
            blocks = [[self.system, *self._threshold_lines()]]
            if self.patch_R0:
                blocks.append(["Each patch's own R0, with everyone at home", *self._patch_lines()])
            disease_free = (each["disease_free"] for each in (self.equilibria, self.leading_root, self.stable))
            blocks += [
                self._equilibrium_lines("Disease-free", "rare infections", *disease_free),
                *self._endemic_blocks(),
            ]
        if self.thresholds:
            blocks.append(["Thresholds", _listed(self.thresholds)])
        if self.theorems:
            blocks.append(["Published results", *map(str, self.theorems.values())])
        return "\n\n".join("\n".join([title, *map(_indented, lines)]) for title, *lines in blocks)

    def _threshold_lines(self) -> list[str]:
        lines = [f"R0 = {self.R0:.8g}"]
        if self.R0_ngm != self.R0:
            lines = [f"{lines[0]} (a whole cycle)", f"R0_ngm = {self.R0_ngm:.8g} (one generation)"]
        if self.period is not None:
            lines.append(f"This is the periodic R0: the coefficients repeat every {self.period:g} days.")
        for name, value in self.critical.items():
            lines.append(f"No allowed {name} gives R0 = 1" if value is None else f"R0 = 1 at {name} = {value:.8g}")
        return lines

    def _patch_lines(self) -> list[str]:
        kinds = {"Sources (above 1)": self.sources, "Sinks": self.sinks}
        own = {kind: {str(patch): self.patch_R0[patch] for patch in patches} for kind, patches in kinds.items()}
        return [f"{kind}: {_listed(values) or 'none'}" for kind, values in own.items()]

    def _endemic_blocks(self) -> list[list[str]]:
        if self.period is not None:
            return [["Endemic equilibrium: none, since the coefficients vary"]]
        blocks = [self._equilibrium_lines("Endemic", "deviations", *one.values()) for one in self.endemic_states]
        if blocks and self.R0 is not None and self.R0 < 1:
            blocks[0].append("It exists although R0 is below 1, so established infection need not die out.")
        return blocks or [[f"Endemic equilibrium: {'none' if self.endemic_ruled_out else 'none found'}"]]

    def _equilibrium_lines(self, title: str, subject: str, state: Any, root: Any, stable: Any) -> list[str]:
        kind, name = ("equilibrium", "leading root") if self.period is None else ("cycle", "Floquet exponent")
        lines = [f"{title} {kind}: {'stable' if stable else 'unstable'}"]
        if state:
            lines.append(_listed(state))
        if root is None:
            return [*lines, f"no {name}: the tail of a latency sets the pace of return"]
        pace = ""
        if root.real:
            pace = f": {subject} {'double' if root.real > 0 else 'halve'} in {math.log(2) / abs(root.real):.4g} days"
        pair = f" +- {root.imag:.6g}i" if root.imag else ""
        swing = f", and swing with a period of {2 * math.pi / root.imag:.4g} days" if root.imag else ""
        return [*lines, f"{name} {root.real:.6g}{pair} a day{pace}{swing}"]


def _indented(line: str) -> str:
    return textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="      ").replace("\u00a0", " ")


def _shown(value: Any) -> str:
    if not np.ndim(value):
        return str(value).lower() if isinstance(value, bool) else f"{float(value):.6g}"
    least, most = _shown(value.min()), _shown(value.max())
    if least == most or value.size > _MAX_LISTED:
        return least if least == most else f"{least} to {most}"
    parts = (f"{label}:\u00a0{_shown(part)}" for label, part in _by_label(value).items())
    return f"({', '.join(parts)})"


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}\u00a0=\u00a0{_shown(value)}" for name, value in values.items())


def _by_label(array: Any) -> dict[Any, Any]:
    """Split a labelled array along its first dimension."""
    return dict(
        zip(array[array.dims[0]].values.tolist(), array if array.ndim > 1 else array.values.tolist(), strict=True)
    )


def _labelled(model: Model, state: Values) -> dict[str, Any]:
    layout = state_layout(model)
    return {
        name: layout.to_xarray({name: state[name]})[name] if dims else float(state[name])
        for name, dims in layout.dims.items()
    }


def _json_ready(value: Json | complex) -> Any:
    if hasattr(value, "dims"):
        return _json_ready(_by_label(value))
    if isinstance(value, dict):
        return {key: _json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_json_ready(entry) for entry in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _item(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


@in_float64
def analyse(model: Model, *, period: float | None = None, critical: Iterable[str] = ()) -> Analysis:
    """R0, the equilibria, their stability, and the published results that apply.

    For a model with patches it also gives each patch's own R0, and the sources and sinks.

    Args:
        model: The system, with its parameters.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        critical: The names of parameters whose value at R0 = 1 is wanted.

    Returns:
        The findings. Print them for a readable account.
    """
    model = checked_model(model)
    names = [critical] if isinstance(critical, str) else list(critical)
    for name in names:
        model.describe(name)  # refuses a misspelt name before anything is computed
    found: dict[str, Any] = {}
    try:
        found["thresholds"] = {name: _item(value) for name, value in thresholds(model, period=period).items()}
        found["theorems"] = theorems(model, period=period)
        found["period"] = period = _item(period_of(model, period))
        radius = float(R0_ngm(model, period=period))
    except UndefinedQuantityError as reason:
        return Analysis(name_of(model), **found, note=str(reason))
    found["endemic_ruled_out"] = any(one.applies for name, one in found["theorems"].items() if "extinction" in name)
    analysis = Analysis(name_of(model), R0=radius**model.generations, R0_ngm=radius, **found)
    if has_patches(model):
        analysis.patch_R0.update(zip(model.coords[PATCH], patch_R0(model, period=period).tolist(), strict=True))
    analysis.critical.update({name: _item(critical_value(model, name, period=period)) for name in names})
    analysis.leading_root["disease_free"] = _item(leading_root(model, period=period))
    if period is not None:
        analysis.stable["disease_free"] = radius < 1
        return analysis
    analysis.equilibria["disease_free"] = _labelled(model, disease_free_equilibrium(model))
    analysis.stable["disease_free"] = bool(is_stable(model))
    for state in endemic_equilibria(model):
        root, stable = stability_at(model, state_layout(model).flatten(state, "state"))
        analysis.endemic_states.append({"state": _labelled(model, state), "leading_root": root, "stable": stable})
    for first in analysis.endemic_states[:1]:
        analysis.equilibria["endemic"], analysis.leading_root["endemic"], analysis.stable["endemic"] = first.values()
    return analysis
