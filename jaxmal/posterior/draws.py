"""Posterior draws as arrays by name: evaluating them, checking their convergence, and the `Estimate` of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import Convergence, ConvergenceLimits, diagnose
from jaxmal.posterior.forward import Arrays, by_row, evaluate
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.transport import Transport

STATISTICS = ("diverging", "energy", "n_steps", "acceptance_rate", "step_size")  # that NUTS records for each draw


class Estimate(NamedTuple):
    """Draws from a posterior, with their diagnostics."""

    draws: Arrays  # the problem's quantities and the noise scales, by chain and draw
    log_likelihood: Float[np.ndarray, "chain draw period"]  # of the counts
    statistics: Arrays  # ArviZ's `sample_stats`; empty for the fast method
    verdict: Convergence
    calibration: Calibration
    positions: Float[np.ndarray, "chain draw position"]
    account: dict[str, Any]  # further diagnostics for the summary, which depend on the method

    @property
    def method(self) -> str:
        """The method that made the draws, which is NUTS where it took over from the fast method."""
        return "nuts" if self.statistics else "fast"


def estimate_of(
    draws: Arrays, statistics: Arrays, verdict: Convergence, calibration: Calibration, diagnostics: dict[str, float]
) -> Estimate:
    """Separate the quantities that are reported from the other arrays in `draws`."""
    quantities = {name: values for name, values in draws.items() if not name.startswith("_") and name not in STATISTICS}
    return Estimate(
        quantities, draws["_log_likelihood"], statistics, verdict, calibration, draws["_position"], diagnostics
    )


def _transported(problem: Problem, transport: Transport, row: tuple[jax.Array]) -> tuple:
    return transport(problem, *row)


def apply_transport(
    problem: Problem, transport: Transport, coordinates: Float[np.ndarray, "*draw coordinate"]
) -> tuple[Float[np.ndarray, "*draw position"], Float[np.ndarray, "*draw scale"], Float[np.ndarray, "*draw"]]:
    """Apply the transport map. Return the positions, the scales and the log Jacobian determinants."""
    return by_row(_transported, problem, transport, vectors=(coordinates,))


def quantities_at(problem: Problem, transport: Transport, coordinates: Float[np.ndarray, "*draw coordinate"]) -> Arrays:
    """Evaluate the problem at the sampler's coordinates."""
    positions, scales, _ = apply_transport(problem, transport, coordinates)
    return evaluate(problem, positions, scales)


def is_solved(draws: Arrays) -> Bool[np.ndarray, "*draw"]:
    """Return whether the model could be solved at each draw."""
    return np.isfinite(draws["_potential"])


def diagnose_draws(problem: Problem, draws: Arrays, limits: ConvergenceLimits) -> Convergence:
    """Check the convergence of the free parameters, the noise scales, and R0 if it varies."""
    names = [*problem.parameters.names, *problem.scales.names]
    if "R0" in draws and np.ptp(draws["R0"]) > 0:
        names.append("R0")
    diverging = draws.get("diverging", np.zeros(1, bool))  # a saved fast fit has no record of them
    return diagnose({name: draws[name] for name in names}, diverging, limits)
