"""Wang, Huang, Takeuchi and Liu (2011): thresholds for vaccination, and global stability."""

import jax.numpy as jnp

from jaxmal._types import Number
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.papers.latencies import DIES_OUT, SETTLES
from jaxmal.analysis.papers.theorem import Functional, Memory, Start, States, Theorem, volterra
from jaxmal.analysis.reproduction import R0
from jaxmal.models.published.vaccination import Vaccinated

WHTL = "Wang, Huang, Takeuchi and Liu 2011"


def thresholds(p: Vaccinated) -> dict[str, Number]:
    removal = p.d + p.delta + p.gamma
    Phi = p.mu / removal
    for channel in p.channels().values():
        Phi = p.mu * getattr(p, "weight", 1.0) * channel.latency.laplace(removal)
    C = p.Lambda * Phi / (p.d + p.mu)
    unvaccinated, R2 = C * p.beta / p.d, C * p.beta1 / (p.d + p.gamma1)
    rate = jnp.where(R2 < 1, p.d * (unvaccinated - 1) / jnp.where(R2 < 1, 1 - R2, 1.0), jnp.inf)
    return {
        "Phi": Phi,
        "R_unvaccinated": unvaccinated,
        "R1": C * p.beta / (p.d + p.alpha),
        "R2": R2,
        "alpha_critical": jnp.where(unvaccinated <= 1, 0.0, rate),
    }


def theorems(p: Vaccinated) -> dict[str, Theorem]:
    number, known = R0(p), thresholds(p)
    return {
        "extinction": Theorem(DIES_OUT, f"{WHTL}, Theorem 4.1", {"R0 <= 1": number <= 1}),
        "endemic_attractivity": Theorem(SETTLES, f"{WHTL}, Theorem 4.2", {"R0 > 1": number > 1}),
        "vaccination": Theorem(
            "every vaccination rate from the critical one upwards eliminates the infection",
            f"after {WHTL}, section 6",
            {"beta1 <= beta": p.beta1 <= p.beta, "R2 < 1": known["R2"] < 1},
            {"alpha_critical": known["alpha_critical"]},
        ),
    }


def functional(p: Vaccinated, start: Start) -> Functional:
    endemic = endemic_equilibrium(p)
    star = endemic or {"E": 0.0, "I": 0.0, **p.disease_free()}
    weights = {"S": 1.0, "V": 1.0, "E": 1.0} | ({} if p.channels() else {"I": (p.d + p.mu) / p.mu})
    hypotheses = {"R0 > 1" if endemic else "R0 <= 1": True}
    if p.alpha == 0:
        hypotheses["with alpha = 0, nobody starts vaccinated"] = start.state["V"] == 0

    def present(y: States) -> Number:
        return sum(weight * volterra(y[name], star[name]) for name, weight in weights.items())

    exposure = (p.beta * star["S"] + p.beta1 * star["V"]) * getattr(p, "weight", 1.0)
    memories = tuple(
        Memory(exposure, name, channel, lambda onsets: volterra(onsets, p.mu * star["E"]))
        for name, channel in p.channels().items()
    )
    return Functional(f"{WHTL}, Theorem {'4.2' if endemic else '4.1'}", hypotheses, present, memories)
