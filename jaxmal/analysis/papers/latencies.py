"""Xiao and Zou (2013), Wang, Pang and Kuniya (2014), and the models that they start from."""

import functools
import math

from jaxmal._types import Number
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.papers.theorem import Functional, Memory, Start, States, Theorem, volterra
from jaxmal.analysis.reproduction import R0
from jaxmal.latencies.bounded import Fixed
from jaxmal.latencies.gamma import Exponential
from jaxmal.models.base import Model
from jaxmal.models.published.ross_macdonald import RuanXiaoBeier, WangPangKuniya, XiaoZou

XZ = "Xiao and Zou 2013"
WPK = "Wang, Pang and Kuniya 2014"

DIES_OUT = "infection dies out from any start"
SETTLES = "every start with infection tends to the endemic state"


def ross_macdonald_theorems(model: Model) -> dict[str, Theorem]:
    number, source = R0(model), f"the classical result, quoted in {XZ}"
    return {
        "extinction": Theorem(DIES_OUT, source, {"R0 <= 1": number <= 1}),
        "endemic_attractivity": Theorem(SETTLES, source, {"R0 > 1": number > 1}),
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


def thresholds(p: XiaoZou | WangPangKuniya) -> dict[str, Number]:
    return {"Q1": p.kernel1.laplace(p.d1), "Q2": p.kernel2.laplace(p.d2)}


def theorems(p: XiaoZou | WangPangKuniya) -> dict[str, Theorem]:
    number, births = R0(p), {"d1 > 0": p.d1 > 0}
    fixed = isinstance(p.kernel1, Fixed) and isinstance(p.kernel2, Fixed)
    bounds = {"S1": p.d1 / (p.a * p.e1 * p.m + p.d1) if p.d1 > 0 else 0.0, "S2": p.d2 / (p.a * p.e2 + p.d2)}
    return {
        "extinction": Theorem(DIES_OUT, f"{XZ}, Theorem 3.2", {"R0 < 1": number < 1, **births}),
        "persistence": Theorem(
            "infection persists", f"{XZ}, Theorem 3.5", {"R0 > 1": number > 1, "fixed latencies": fixed, **births}
        ),
        "lower_bounds": Theorem(
            "in the long run the susceptible stay above these bounds", f"after {XZ}, Theorem 3.5", births, bounds
        ),
        "endemic_attractivity": Theorem(
            SETTLES, f"{WPK}, Theorem 3.1", {"R0 > 1": number > 1, "gamma1 = 0": p.gamma1 == 0, **births}
        ),
    }


def _latent_match_the_past(start: Start) -> bool:
    pairs = (("L1", "human"), ("L2", "mosquito"))
    return all(math.isclose(start.state[state], start.waiting[name], abs_tol=1e-7) for state, name in pairs)


def _below_threshold(p: XiaoZou | WangPangKuniya, start: Start) -> Functional:
    """The papers give no functional for R0 <= 1. This one counts the infections that the infected will yet cause."""
    y, channels = start.state, p.channels()
    weight = p.a * p.e1 * p.m * p.kernel1.laplace(p.d1) / p.d2
    totals = (y["S1"] + start.waiting["human"] + y["I1"], y["S2"] + start.waiting["mosquito"] + y["I2"])
    return Functional(
        f"after {XZ}, Theorem 3.2",
        {"R0 <= 1": True, "the start and its past add up to at most 1": max(totals) <= 1 + 1e-7},
        lambda y: y["I1"] + weight * y["I2"],
        (Memory(1.0, "human", channels["human"]), Memory(weight, "mosquito", channels["mosquito"])),
    )


def functional(p: XiaoZou | WangPangKuniya, start: Start) -> Functional:
    star = endemic_equilibrium(p)
    if star is None:
        return _below_threshold(p, start)
    (Q1, Q2), (f1, f2) = thresholds(p).values(), (p.inflow(0.0, star)[name] for name in ("human", "mosquito"))
    hypotheses = {"R0 > 1": True, "gamma1 = 0": p.gamma1 == 0}

    def gaps(y: States, **weights: Number) -> Number:
        return sum(weight * volterra(y[name], star[name]) for name, weight in weights.items())

    if isinstance(p.kernel1, Exponential) and isinstance(p.kernel2, Exponential) and _latent_match_the_past(start):
        present = functools.partial(gaps, S1=f2, L1=f2, I1=f2 / Q1, S2=f1, L2=f1, I2=f1 / Q2)
        return Functional(f"{XZ}, Theorem 3.3", hypotheses, present)
    c1, c2, channels = Q2 * f2, Q1 * f1, p.channels()
    return Functional(
        f"{WPK}, Theorem 3.1",
        hypotheses,
        functools.partial(gaps, S1=c1 * Q1, I1=c1, S2=c2 * Q2, I2=c2),
        (
            Memory(c1, "human", channels["human"], lambda f: volterra(f, f1)),
            Memory(c2, "mosquito", channels["mosquito"], lambda f: volterra(f, f2)),
        ),
    )
