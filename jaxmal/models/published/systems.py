"""The published systems, under the names that code and model files use."""

from jaxmal._errors import unknown_name
from jaxmal.models.base import Model
from jaxmal.models.published.nonautonomous import SamantaAvian, WangTengZhang, ZhangJiaSong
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


def system_named(name: str) -> type[Model]:
    if name not in SYSTEMS:
        raise unknown_name("system", name, SYSTEMS)
    return SYSTEMS[name]


def name_of(model: Model) -> str:
    """The name of a published system, or of the class of any other."""
    return next((name for name, system in SYSTEMS.items() if type(model) is system), type(model).__name__)
