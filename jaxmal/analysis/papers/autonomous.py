"""Thresholds, theorems and Lyapunov functionals of the published systems with constant coefficients.

The sources are Xiao and Zou (2013) and Wang, Pang and Kuniya (2014) for general latencies, Vargas-De-Leon (2012) for
vector bias, and Wang, Huang, Takeuchi and Liu (2011) for vaccination. Symbols are the papers' own: `p` is the model
with its parameters, and `star` an equilibrium.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxmal._types import Flag, Number
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.papers.theorem import (
    DIES_OUT,
    SETTLES,
    Functional,
    HistoryIntegral,
    InitialData,
    States,
    Theorem,
    volterra,
)
from jaxmal.analysis.reproduction import R0
from jaxmal.latencies.bounded import Fixed
from jaxmal.latencies.gamma import Exponential
from jaxmal.models.base import Model
from jaxmal.models.published import systems
from jaxmal.models.published.nonautonomous import SamantaAvian
from jaxmal.models.published.ross_macdonald import RuanXiaoBeier, WangPangKuniya, XiaoZou
from jaxmal.models.published.vaccination import SveirBase
from jaxmal.models.published.vector_bias import HumanIncubation, LouZhao, VectorBiasDelay, VectorBiasODE

XZ = "Xiao and Zou 2013"
WPK = "Wang, Pang and Kuniya 2014"
VDL = "Vargas-De-Leon 2012"
WHTL = "Wang, Huang, Takeuchi and Liu 2011"

XIAO_ZOU_SYSTEMS = (systems.xiao_zou, systems.wang_pang_kuniya)
VECTOR_BIAS_SYSTEMS = (systems.vector_bias_ode, systems.vector_bias_delay, systems.lou_zhao, systems.human_incubation)
VACCINATION_SYSTEMS = (systems.sveir, systems.sveir_ode, systems.sveir_delay)

_BIASED = (VectorBiasODE, VectorBiasDelay)
_VectorBiasSystem = VectorBiasODE | VectorBiasDelay | LouZhao | HumanIncubation


def ross_macdonald_theorems(model: Model) -> dict[str, Theorem]:
    r0 = R0(model)
    source = f"the classical result, quoted in {XZ}"
    return {
        "extinction": Theorem(DIES_OUT, source, {"R0 <= 1": r0 <= 1}),
        "endemic_attractivity": Theorem(SETTLES, source, {"R0 > 1": r0 > 1}),
    }


def ruan_xiao_beier_theorems(p: RuanXiaoBeier) -> dict[str, Theorem]:
    B1, B2 = p.a * p.e1 * p.m, p.a * p.e2
    hypotheses = {
        "R0 > 1": R0(p) > 1,
        "fixed latencies": isinstance(p.tau1, Fixed) and isinstance(p.tau2, Fixed),
        "a^2 e1 e2 m < a e2 d1 + 2 d1 d2": B2 * p.d1 + 2 * p.d1 * p.d2 > B1 * B2,
    }
    claim = "the endemic state is stable if the delays are short enough"
    return {"local_stability": Theorem(claim, f"{XZ}, condition (5)", hypotheses)}


def xiao_zou_thresholds(p: XiaoZou | WangPangKuniya) -> dict[str, Number]:
    return {"Q1": p.kernel1.laplace(p.d1), "Q2": p.kernel2.laplace(p.d2)}


def xiao_zou_theorems(p: XiaoZou | WangPangKuniya) -> dict[str, Theorem]:
    r0, births = R0(p), {"d1 > 0": p.d1 > 0}
    fixed = isinstance(p.kernel1, Fixed) and isinstance(p.kernel2, Fixed)
    bounds = {"S1": p.d1 / (p.a * p.e1 * p.m + p.d1) if p.d1 > 0 else 0.0, "S2": p.d2 / (p.a * p.e2 + p.d2)}
    return {
        "extinction": Theorem(DIES_OUT, f"{XZ}, Theorem 3.2", {"R0 < 1": r0 < 1, **births}),
        "persistence": Theorem(
            "infection persists", f"{XZ}, Theorem 3.5", {"R0 > 1": r0 > 1, "fixed latencies": fixed, **births}
        ),
        "lower_bounds": Theorem(
            "in the long run the susceptible stay above these bounds", f"after {XZ}, Theorem 3.5", births, bounds
        ),
        "endemic_attractivity": Theorem(
            SETTLES, f"{WPK}, Theorem 3.1", {"R0 > 1": r0 > 1, "gamma1 = 0": p.gamma1 == 0, **births}
        ),
    }


def _latent_states_match_history(start: InitialData) -> bool:
    pairs = (("L1", "human"), ("L2", "mosquito"))
    return all(math.isclose(start.state[state], start.in_transit[name], abs_tol=1e-7) for state, name in pairs)


def _xiao_zou_disease_free_functional(p: XiaoZou | WangPangKuniya, start: InitialData) -> Functional:
    """Count the infections that the infected have yet to cause. The papers give no functional for R0 <= 1."""
    y, channels = start.state, p.channels()
    weight = p.a * p.e1 * p.m * p.kernel1.laplace(p.d1) / p.d2
    totals = (y["S1"] + start.in_transit["human"] + y["I1"], y["S2"] + start.in_transit["mosquito"] + y["I2"])
    return Functional(
        f"after {XZ}, Theorem 3.2",
        {"R0 <= 1": True, "the start and its past add up to at most 1": max(totals) <= 1 + 1e-7},
        lambda y: y["I1"] + weight * y["I2"],
        (HistoryIntegral(1.0, "human", channels["human"]), HistoryIntegral(weight, "mosquito", channels["mosquito"])),
    )


def xiao_zou_functional(p: XiaoZou | WangPangKuniya, start: InitialData) -> Functional:
    star = endemic_equilibrium(p)
    if star is None:
        return _xiao_zou_disease_free_functional(p, start)
    Q1, Q2 = xiao_zou_thresholds(p).values()
    f1, f2 = (p.inflow(0.0, star)[name] for name in ("human", "mosquito"))
    hypotheses = {"R0 > 1": True, "gamma1 = 0": p.gamma1 == 0}

    def distances(y: States, **weights: Number) -> Number:
        return sum(weight * volterra(y[name], star[name]) for name, weight in weights.items())

    if (
        isinstance(p.kernel1, Exponential)
        and isinstance(p.kernel2, Exponential)
        and _latent_states_match_history(start)
    ):
        present = functools.partial(distances, S1=f2, L1=f2, I1=f2 / Q1, S2=f1, L2=f1, I2=f1 / Q2)
        return Functional(f"{XZ}, Theorem 3.3", hypotheses, present)
    c1, c2, channels = Q2 * f2, Q1 * f1, p.channels()
    return Functional(
        f"{WPK}, Theorem 3.1",
        hypotheses,
        functools.partial(distances, S1=c1 * Q1, I1=c1, S2=c2 * Q2, I2=c2),
        (
            HistoryIntegral(c1, "human", channels["human"], lambda f: volterra(f, f1)),
            HistoryIntegral(c2, "mosquito", channels["mosquito"], lambda f: volterra(f, f2)),
        ),
    )


class _VectorBiasForm(NamedTuple):
    """The common form of the four systems. For incubation in the human, hosts and vectors swap roles."""

    S: str
    V: str
    I: str
    M: Number
    N: Number
    eta: Number
    removal: Number
    beta: Number
    bias: Number


def _vector_bias_form(p: _VectorBiasSystem) -> _VectorBiasForm:
    if isinstance(p, HumanIncubation):
        return _VectorBiasForm("H", "I", "V", p.N, p.M, p.mu, p.eta, p.kappa * p.M / p.N, 1.0)
    return _VectorBiasForm(
        "S", "V", "I", p.M, p.N, p.eta, p.mu + p.delta, p.beta, p.p / p.q if isinstance(p, _BIASED) else 1.0
    )


def _vector_bias_hypotheses(p: _VectorBiasSystem) -> dict[str, Flag]:
    found = {"p >= q": p.p >= p.q} if isinstance(p, _BIASED) else {}
    for channel in p.channels().values():
        found["a fixed latency"] = isinstance(channel.latency, Fixed)
    return found


def vector_bias_theorems(p: _VectorBiasSystem) -> dict[str, Theorem]:
    r0 = R0(p)
    return {
        "extinction": Theorem(DIES_OUT, f"{VDL}, Theorem 3.1", {"R0 <= 1": r0 <= 1, **_vector_bias_hypotheses(p)}),
        "endemic_attractivity": Theorem(
            SETTLES, f"{VDL}, Theorem 3.2", {"R0 > 1": r0 > 1, **_vector_bias_hypotheses(p)}
        ),
    }


def vector_bias_functional(p: _VectorBiasSystem, start: InitialData) -> Functional:
    r = _vector_bias_form(p)
    channels = p.channels().items()
    hypotheses = _vector_bias_hypotheses(p)
    Q = math.prod(float(channel.latency.laplace(channel.decay)) for _, channel in channels)
    if isinstance(p, _BIASED):
        hypotheses["H + I = N at the start"] = math.isclose(start.state["H"] + start.state["I"], p.N, rel_tol=1e-9)
    else:
        hypotheses[f"{r.I} starts within its population"] = start.state[r.I] <= r.N
    star = endemic_equilibrium(p) if R0(p) > 1 else None
    if star is None:
        return Functional(
            f"{VDL}, Theorem 3.1",
            {"R0 <= 1": True, **hypotheses},
            lambda y: Q * volterra(y[r.S], r.M) + y[r.V] + r.eta / r.beta * y[r.I],
            tuple(HistoryIntegral(1.0, name, channel) for name, channel in channels),
        )
    incidence = r.eta * star[r.V] / Q
    weight = Q * incidence * r.N / (r.removal * ((r.bias - 1) * star[r.I] + r.N) * star[r.I])

    def present(y: States) -> Number:
        distances = {name: volterra(y[name], star[name]) for name in (r.S, r.V, r.I)}
        return Q * distances[r.S] + distances[r.V] + weight * distances[r.I]

    integrals = tuple(
        HistoryIntegral(1.0, name, channel, lambda f: volterra(f, incidence)) for name, channel in channels
    )
    return Functional(f"{VDL}, Theorem 3.2", {"R0 > 1": True, **hypotheses}, present, integrals)


def vaccination_thresholds(p: SveirBase) -> dict[str, Number]:
    removal = p.d + p.delta + p.gamma
    Phi = p.mu / removal
    for channel in p.channels().values():
        Phi = p.mu * getattr(p, "weight", 1.0) * channel.latency.laplace(removal)
    C = p.Lambda * Phi / (p.d + p.mu)
    unvaccinated = C * p.beta / p.d
    R2 = C * p.beta1 / (p.d + p.gamma1)
    rate = jnp.where(R2 < 1, p.d * (unvaccinated - 1) / jnp.where(R2 < 1, 1 - R2, 1.0), jnp.inf)
    return {
        "Phi": Phi,
        "R_unvaccinated": unvaccinated,
        "R1": C * p.beta / (p.d + p.alpha),
        "R2": R2,
        "alpha_critical": jnp.where(unvaccinated <= 1, 0.0, rate),
    }


def vaccination_theorems(p: SveirBase) -> dict[str, Theorem]:
    r0, known = R0(p), vaccination_thresholds(p)
    return {
        "extinction": Theorem(DIES_OUT, f"{WHTL}, Theorem 4.1", {"R0 <= 1": r0 <= 1}),
        "endemic_attractivity": Theorem(SETTLES, f"{WHTL}, Theorem 4.2", {"R0 > 1": r0 > 1}),
        "vaccination": Theorem(
            "every vaccination rate from the critical one upwards eliminates the infection",
            f"after {WHTL}, section 6",
            {"beta1 <= beta": p.beta1 <= p.beta, "R2 < 1": known["R2"] < 1},
            {"alpha_critical": known["alpha_critical"]},
        ),
    }


def vaccination_functional(p: SveirBase, start: InitialData) -> Functional:
    endemic = endemic_equilibrium(p)
    star = endemic or {"E": 0.0, "I": 0.0, **p.disease_free()}
    weights = {"S": 1.0, "V": 1.0, "E": 1.0} | ({} if p.channels() else {"I": (p.d + p.mu) / p.mu})
    hypotheses = {"R0 > 1" if endemic else "R0 <= 1": True}
    if p.alpha == 0:
        hypotheses["with alpha = 0, nobody starts vaccinated"] = start.state["V"] == 0

    def present(y: States) -> Number:
        return sum(weight * volterra(y[name], star[name]) for name, weight in weights.items())

    exposure = (p.beta * star["S"] + p.beta1 * star["V"]) * getattr(p, "weight", 1.0)
    integrals = tuple(
        HistoryIntegral(exposure, name, channel, lambda onsets: volterra(onsets, p.mu * star["E"]))
        for name, channel in p.channels().items()
    )
    return Functional(f"{WHTL}, Theorem {'4.2' if endemic else '4.1'}", hypotheses, present, integrals)


def avian_thresholds(p: SamantaAvian) -> dict[str, Number]:
    return {
        "R_bird": p.omega * p.c / (p.b * (p.b + p.m)),
        "R_human": p.beta2 * p.lam / (p.mu * (p.mu + p.d2 + p.gamma)),
    }
