"""Vargas-De-Leon (2012): global stability with vector bias, and in its two relatives."""

import math
from typing import NamedTuple

from jaxmal._types import Flag, Number
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.papers.latencies import DIES_OUT, SETTLES
from jaxmal.analysis.papers.theorem import Functional, Memory, Start, States, Theorem, volterra
from jaxmal.analysis.reproduction import R0
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.published.vector_bias import HumanIncubation, LouZhao, VectorBiasDelay, VectorBiasODE

VDL = "Vargas-De-Leon 2012"


_BIASED = (VectorBiasODE, VectorBiasDelay)
_System = VectorBiasODE | VectorBiasDelay | LouZhao | HumanIncubation


class _Roles(NamedTuple):
    """The four systems are one, once humans and mosquitoes swap roles for incubation in the human."""

    S: str
    V: str
    I: str
    M: Number
    N: Number
    eta: Number
    removal: Number
    beta: Number
    bias: Number


def _roles(p: _System) -> _Roles:
    if isinstance(p, HumanIncubation):
        return _Roles("H", "I", "V", p.N, p.M, p.mu, p.eta, p.kappa * p.M / p.N, 1.0)
    return _Roles("S", "V", "I", p.M, p.N, p.eta, p.mu + p.delta, p.beta, p.p / p.q if isinstance(p, _BIASED) else 1.0)


def _hypotheses(p: _System) -> dict[str, Flag]:
    found = {"p >= q": p.p >= p.q} if isinstance(p, _BIASED) else {}
    for channel in p.channels().values():
        found["a fixed latency"] = isinstance(channel.latency, Fixed)
    return found


def theorems(p: _System) -> dict[str, Theorem]:
    number = R0(p)
    return {
        "extinction": Theorem(DIES_OUT, f"{VDL}, Theorem 3.1", {"R0 <= 1": number <= 1, **_hypotheses(p)}),
        "endemic_attractivity": Theorem(SETTLES, f"{VDL}, Theorem 3.2", {"R0 > 1": number > 1, **_hypotheses(p)}),
    }


def functional(p: _System, start: Start) -> Functional:
    r, channels, hypotheses = _roles(p), p.channels().items(), _hypotheses(p)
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
            tuple(Memory(1.0, name, channel) for name, channel in channels),
        )
    incidence = r.eta * star[r.V] / Q
    weight = Q * incidence * r.N / (r.removal * ((r.bias - 1) * star[r.I] + r.N) * star[r.I])

    def present(y: States) -> Number:
        gaps = {name: volterra(y[name], star[name]) for name in (r.S, r.V, r.I)}
        return Q * gaps[r.S] + gaps[r.V] + weight * gaps[r.I]

    memories = tuple(Memory(1.0, name, channel, lambda f: volterra(f, incidence)) for name, channel in channels)
    return Functional(f"{VDL}, Theorem 3.2", {"R0 > 1": True, **hypotheses}, present, memories)
