"""Draws as arrays by name: what positions imply, and whether a set of them has converged."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxmal._compiling import jit
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import Limits, Verdict, judge
from jaxmal.posterior.forward import Arrays, by_row, described
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.problem import Problem

STATISTICS = ("diverging", "energy", "n_steps", "acceptance_rate", "step_size")


class Estimate(NamedTuple):
    draws: Arrays  # the problem's quantities and the noise scales, by chain and draw
    log_likelihood: np.ndarray  # of the counts, by chain, draw and period
    statistics: Arrays  # the sampler's own; none for the fast method
    verdict: Verdict
    calibration: Calibration
    positions: np.ndarray
    account: dict[str, float]  # further diagnostics, by how the draws were made


@functools.partial(jit)
def _mapped(problem: Problem, transport: Transport, coordinates: jax.Array) -> tuple:
    return jax.vmap(lambda row: transport(problem, row))(coordinates)


def mapped(problem: Problem, transport: Transport, coordinates: np.ndarray) -> tuple[np.ndarray, ...]:
    """The positions, the scales and the log Jacobian determinants."""
    given = jax.device_put((problem, transport))
    return by_row(lambda rows: _mapped(*given, rows), coordinates)


def described_at(problem: Problem, transport: Transport, coordinates: np.ndarray) -> Arrays:
    return described(problem, *mapped(problem, transport, coordinates)[:2])


def is_solved(draws: Arrays) -> np.ndarray:
    return np.isfinite(draws["_potential"])


def judged(problem: Problem, draws: Arrays, limits: Limits) -> Verdict:
    sampled = [*problem.parameters.names, *problem.scales.names]
    sampled += ["R0"] if "R0" in draws and np.ptp(draws["R0"]) > 0 else []
    return judge({name: draws[name] for name in sampled}, draws.get("diverging", np.zeros(1)), limits)


def estimate_of(draws: Arrays, verdict: Verdict, calibration: Calibration, account: dict[str, float]) -> Estimate:
    quantities = {name: values for name, values in draws.items() if name[0] != "_" and name not in STATISTICS}
    statistics = {name: draws[name] for name in STATISTICS} | {"lp": -draws["_potential"]} if "energy" in draws else {}
    return Estimate(quantities, draws["_log_likelihood"], statistics, verdict, calibration, draws["_position"], account)
