"""`analyse`, which gathers R0, equilibria, stability and the published theorems into one printable result."""

import dataclasses
import math
import textwrap
from collections.abc import Iterable
from typing import Any

from jaxmal._files import Json
from jaxmal._runtime import in_float64
from jaxmal._types import Flag
from jaxmal.analysis.equilibria import disease_free_equilibrium, endemic_equilibria
from jaxmal.analysis.failures import UndefinedQuantityError
from jaxmal.analysis.linear import checked_model
from jaxmal.analysis.papers.lookup import theorems, thresholds
from jaxmal.analysis.papers.theorem import Theorem
from jaxmal.analysis.periodic import period_of
from jaxmal.analysis.reproduction import R0_ngm, critical_value
from jaxmal.analysis.stability import is_stable, leading_root, stability_at
from jaxmal.models.base import Model
from jaxmal.models.published.systems import name_of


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
        equilibria: The "disease_free" and "endemic" states, each by name.
        leading_root: For those two, the rate per day at which small deviations grow.
        stable: For those two, whether small deviations fail to grow.
        thresholds: The other numbers that the model's paper defines, by name.
        theorems: The published results, by name.
        critical: The value at which R0 is 1, for each parameter that was asked for.
        note: Why R0 is not defined, if it is not.
        endemic_states: Every endemic equilibrium that was found, each with its "state", "leading_root" and "stable".
            The first is the "endemic" one above.
        endemic_ruled_out: Whether a published theorem shows that there is none. If not, none found is no proof.
    """

    system: str
    period: float | None = None
    R0: float | None = None
    R0_ngm: float | None = None
    equilibria: dict[str, dict[str, float] | None] = _by_equilibrium()
    leading_root: dict[str, complex | None] = _by_equilibrium()
    stable: dict[str, Flag | None] = _by_equilibrium()
    thresholds: dict[str, float | bool] = dataclasses.field(default_factory=dict)
    theorems: dict[str, Theorem] = dataclasses.field(default_factory=dict)
    critical: dict[str, float | None] = dataclasses.field(default_factory=dict)
    note: str | None = None
    endemic_states: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    endemic_ruled_out: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data for JSON.

        Returns:
            The attributes by name. A complex root is [real, imaginary], infinity is None, and `thresholds` is "extras".
        """
        content = {"extras" if key == "thresholds" else key: value for key, value in dataclasses.asdict(self).items()}
        for name, theorem in self.theorems.items():
            content["theorems"][name]["verdict"] = theorem.verdict
        return _json_ready(content)

    def __str__(self) -> str:
        if self.R0 is None:
            blocks = [[self.system, self.note or ""]]
        else:
            blocks = [[self.system, *self._threshold_lines()]]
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


def _listed(values: dict[str, float]) -> str:
    shown = {name: str(value).lower() if isinstance(value, bool) else f"{value:.6g}" for name, value in values.items()}
    return ", ".join(f"{name}\u00a0=\u00a0{value}" for name, value in shown.items())


def _json_ready(value: Json | complex) -> Any:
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
    analysis.critical.update({name: _item(critical_value(model, name, period=period)) for name in names})
    analysis.leading_root["disease_free"] = _item(leading_root(model, period=period))
    if period is not None:
        analysis.stable["disease_free"] = radius < 1
        return analysis
    disease_free = disease_free_equilibrium(model)
    analysis.equilibria["disease_free"] = {name: float(disease_free[name]) for name in model.states}
    analysis.stable["disease_free"] = bool(is_stable(model))
    for state in endemic_equilibria(model):
        root, stable = stability_at(model, state)
        analysis.endemic_states.append({"state": state, "leading_root": root, "stable": stable})
    for first in analysis.endemic_states[:1]:
        analysis.equilibria["endemic"], analysis.leading_root["endemic"], analysis.stable["endemic"] = first.values()
    return analysis
