"""The thresholds and theorems that the papers prove for their own systems.

They are looked up by the model's exact type, since a subclass may have other equations.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxmal._runtime import in_float64
from jaxmal.analysis.linear import require_model
from jaxmal.analysis.papers import autonomous, nonautonomous
from jaxmal.analysis.papers.theorem import Theorem
from jaxmal.analysis.periodic import drivers_of
from jaxmal.models.base import Model, Values
from jaxmal.models.published import systems

_THRESHOLDS: dict[type, Callable[[Any], dict[str, Any]]] = {
    **dict.fromkeys(autonomous.XIAO_ZOU_SYSTEMS, autonomous.xiao_zou_thresholds),
    **dict.fromkeys(autonomous.VACCINATION_SYSTEMS, autonomous.vaccination_thresholds),
    systems.samanta_avian: autonomous.avian_thresholds,
}
_THEOREMS: dict[type, Callable[[Any], dict[str, Theorem]]] = {
    systems.ross_macdonald: autonomous.ross_macdonald_theorems,
    systems.ruan_xiao_beier: autonomous.ruan_xiao_beier_theorems,
    **dict.fromkeys(autonomous.XIAO_ZOU_SYSTEMS, autonomous.xiao_zou_theorems),
    **dict.fromkeys(autonomous.VECTOR_BIAS_SYSTEMS, autonomous.vector_bias_theorems),
    **dict.fromkeys(autonomous.VACCINATION_SYSTEMS, autonomous.vaccination_theorems),
}


@in_float64
def thresholds(model: Model, *, period: float | None = None) -> Values:
    """The numbers besides R0 that the model's paper defines, such as the critical vaccination rate.

    Only `zhang_jia_song` has any when coefficients vary.

    Args:
        model: The system, with its parameters.
        period: The days over which to take the extremes of coefficients that vary. By default their own period.

    Returns:
        Each number, by its name in the paper.
    """
    require_model(model)
    if type(model) is systems.zhang_jia_song:
        return nonautonomous.thresholds(model, period)
    return _THRESHOLDS[type(model)](model) if type(model) in _THRESHOLDS and not drivers_of(model) else {}


@in_float64
def theorems(model: Model, *, period: float | None = None) -> dict[str, Theorem]:
    """The published results for this system.

    Args:
        model: The system, with its parameters.
        period: The days over which to take the extremes of coefficients that vary. By default their own period.

    Returns:
        Each `Theorem` by name. It says whether its hypotheses hold for these parameters.
    """
    require_model(model)
    if type(model) is systems.zhang_jia_song:
        return nonautonomous.theorems(model, period)
    if type(model) not in _THEOREMS:
        return {}
    found = _THEOREMS[type(model)](model.at(0.0))
    if drivers_of(model):
        unmet = {"constant coefficients": False}
        return {name: dataclasses.replace(theorem, hypotheses=unmet, values={}) for name, theorem in found.items()}
    return found
