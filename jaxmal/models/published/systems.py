"""The registry of published systems: their public names, descriptions and illustrative parameter values."""

from typing import Any

from jaxmal._errors import unknown_name
from jaxmal.models.base import Model
from jaxmal.models.parameters import Parameter, declared
from jaxmal.models.published.nonautonomous import SamantaAvian, WangTengZhang, ZhangJiaSong
from jaxmal.models.published.patches import XiaoZouPatches
from jaxmal.models.published.ross_macdonald import (
    RossMacdonald,
    RuanXiaoBeier,
    WangPangKuniya,
    XiaoZou,
    XiaoZouUnscaled,
)
from jaxmal.models.published.vaccination import Sveir, SveirDelay, SveirODE
from jaxmal.models.published.vector_bias import HumanIncubation, LouZhao, VectorBiasDelay, VectorBiasODE

ross_macdonald = RossMacdonald
ruan_xiao_beier = RuanXiaoBeier
xiao_zou = XiaoZou
xiao_zou_patches = XiaoZouPatches
xiao_zou_unscaled = XiaoZouUnscaled
wang_pang_kuniya = WangPangKuniya
vector_bias_ode = VectorBiasODE
vector_bias_delay = VectorBiasDelay
lou_zhao = LouZhao
human_incubation = HumanIncubation
sveir = Sveir
sveir_ode = SveirODE
sveir_delay = SveirDelay
zhang_jia_song = ZhangJiaSong
wang_teng_zhang = WangTengZhang
samanta_avian = SamantaAvian

SYSTEMS: dict[str, type[Model]] = {
    name: system
    for name, system in list(globals().items())
    if name.islower() and isinstance(system, type) and issubclass(system, Model)
}

# Values for the starter files. They are illustrative, and not estimates.
_BITING = {"a": 0.3, "e1": 0.4, "e2": 0.5, "d2": 0.1}
_KERNELS = {"kernel1": {"type": "fixed", "tau": 12}, "kernel2": {"type": "gamma", "mean": 10, "sd": 2}}
_FRACTIONS = {"S1": 0.98, "L1": 0, "I1": 0.02, "S2": 0.99, "L2": 0, "I2": 0.01}
_PATCHES = {
    "patch": ["town", "farms", "lakeside"],
    "m": [0.1, 0.4, 3],
    "population": [60000, 25000, 8000],
    "time_spent": [[0.95, 0.03, 0.02], [0.05, 0.9, 0.05], [0.04, 0.06, 0.9]],
}
_POPULATIONS = {"N": 1000, "M": 3000, "mu": 0.001, "eta": 0.1, "beta": 0.1, "kappa": 0.12}
_BIASED = _POPULATIONS | {"delta": 0.04, "p": 0.8, "q": 0.4}
_VACCINATED = {"Lambda": 10, "beta": 0.001, "beta1": 0.0002, "d": 0.01, "delta": 0.02, "alpha": 0.01}
_VACCINATED |= {"gamma1": 0.05, "mu": 0.2, "gamma": 0.07}
_OUTBREAK = {"S": 600, "V": 100, "E": 10, "I": 20, "R": 50}
_WANING = {"lam": 0.3, "alpha": 0.08, "beta": 0.02, "delta": 0.02, "sigma": 0.01, "mu": 0.05, "gamma": 0.01}
_DENSITIES = {"S_R": 3, "I_R": 0.1, "S_H": 12, "I_H": 0.3, "R_H": 0.1}
_SHORT_DELAY = {"kernel": {"type": "uniform", "lo": 0, "hi": 2}}

#: The parameters, initial state and history of each system's starter file.
STARTERS: dict[str, tuple[dict[str, Any], dict[str, Any], str | None]] = {
    "ross_macdonald": (_BITING | {"d1": 0.03, "N": 1000, "M": 2000}, {"I1": 20, "I2": 10}, None),
    "ruan_xiao_beier": (_BITING | {"d1": 0.03, "m": 3, "tau1": 12, "tau2": 9}, {"x": 0.02, "y": 0.01}, "constant"),
    "xiao_zou": (_BITING | _KERNELS | {"d1": 0.002, "gamma1": 0.03, "m": 3}, _FRACTIONS, "empty"),
    "xiao_zou_patches": (_BITING | _KERNELS | _PATCHES | {"d1": 0.002, "gamma1": 0.03}, _FRACTIONS, "empty"),
    "xiao_zou_unscaled": (
        _BITING | _KERNELS | {"d1": 0.002, "gamma1": 0.03, "b1": 0.002, "b2": 0.1, "d": 0.001, "N": 1000, "M": 3000},
        {"S1": 980, "L1": 0, "I1": 20, "S2": 2990, "L2": 0, "I2": 10},
        "empty",
    ),
    "wang_pang_kuniya": (_BITING | _KERNELS | {"d1": 0.02, "m": 2}, _FRACTIONS, "empty"),
    "vector_bias_ode": (_BIASED, {"H": 980, "I": 20, "S": 2970, "V": 30}, None),
    "vector_bias_delay": (_BIASED | {"tau": 10}, {"H": 980, "I": 20, "S": 2970, "E": 0, "V": 30}, "empty"),
    "lou_zhao": (_POPULATIONS | {"delta": 0.04, "tau": 10}, {"S": 2900, "V": 30, "I": 20}, "constant"),
    "human_incubation": (_POPULATIONS | {"mu": 0.02, "nu": 14}, {"H": 930, "I": 20, "V": 30}, "constant"),
    "sveir": (
        _VACCINATED | {"kernel": {"type": "erlang", "shape": 3, "rate": 0.6}, "weight": 6},
        _OUTBREAK,
        "constant",
    ),
    "sveir_ode": (_VACCINATED, _OUTBREAK, None),
    "sveir_delay": (_VACCINATED | {"beta": 0.008, "beta1": 0.0016, "r": 3}, _OUTBREAK, "constant"),
    "zhang_jia_song": (_WANING | _SHORT_DELAY | {"c": 0.5, "b": 0.1, "d": 0.2}, _DENSITIES, "constant"),
    "wang_teng_zhang": (_WANING | {"r": 0.5, "k": 4, "d": 0.3}, _DENSITIES, None),
    "samanta_avian": (
        {"c": 2, "lam": 0.5, "omega": 0.04, "beta1": 0.004, "beta2": 0.005, "b": 0.1, "mu": 0.02, "m": 0.2}
        | {"d1": 0.1, "d2": 0.06, "xi": 0.02, "gamma": 0.1, **_SHORT_DELAY},
        {"X": 15, "Y": 0.5, "S": 20, "B": 0.1, "H": 0.2, "R": 0},
        "constant",
    ),
}


def system_named(name: str) -> type[Model]:
    if name not in SYSTEMS:
        raise unknown_name("system", name, SYSTEMS)
    return SYSTEMS[name]


def name_of(model: Model) -> str:
    """Return the public name of a published system, or the class name of any other model."""
    return next((name for name, system in SYSTEMS.items() if type(model) is system), type(model).__name__)


def summary_of(name: str) -> str:
    """Return the one-line description of a system, with which its docstring begins."""
    return (system_named(name).__doc__ or "").splitlines()[0]


def parameters_of(name: str) -> dict[str, Parameter]:
    """Return the declared parameters of a system, by name."""
    return declared(system_named(name))
