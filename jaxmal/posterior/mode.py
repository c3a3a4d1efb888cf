"""The posterior's mode, by optax, and the Laplace approximation about it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

from jaxmal._compiling import program
from jaxmal._errors import SolverError
from jaxmal.posterior.geometry.rescaling import Linearisation, Rescaling, covariance_root, linearise, rescaling_at
from jaxmal.posterior.problem import Problem

MAX_ROUNDS = 25
_STEPS_PER_ROUND = 40
_SETTLED_SCALES = 0.05  # in prior standard deviations
_SETTLED_GAIN = 0.02  # in log density
_WIDEST_SCALE_STEP = 1.5
_NO_DERIVATIVES = (np.linalg.LinAlgError, ValueError)  # from a precision that is not definite, or not finite


class Calibration(NamedTuple):
    rescaling: Rescaling
    linearisation: Linearisation
    scales: np.ndarray
    scale_spread: np.ndarray  # a root of their covariance
    converged: bool


value_and_gradients = program(jax.value_and_grad(lambda problem, *place: problem.potential(*place), (1, 2)))


@program
def _direction(slope: jax.Array, memory: list[jax.Array] | None, offset: jax.Array) -> tuple[jax.Array, list]:
    """Uphill, by L-BFGS. The memory is bare arrays, so that a run whose programs are compiled need not import optax."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=20, scale_init_precond=False)
    state = lbfgs.init(offset)
    uphill, state = lbfgs.update(
        slope, jax.tree.unflatten(jax.tree.structure(state), memory) if memory else state, offset
    )
    return uphill, jax.tree.leaves(state)  # type: ignore[return-value]


@program
def _marginal(rescaling: Rescaling, problem: Problem, linear: Linearisation, scales: jax.Array) -> tuple:
    return jax.value_and_grad(rescaling.marginal_potential, argnums=2)(problem, linear, scales)


def _descend(problem: Problem, linear: Linearisation, scales: np.ndarray) -> tuple[np.ndarray, float, float]:
    """L-BFGS in the basis that `linear` suggests: the position reached, its potential, and the gain.

    The line search runs on the host, so the solver is compiled once and a failed solve only shortens the step.
    """
    centre, basis = linear.position, covariance_root(problem, linear, scales)

    def evaluate(offset: np.ndarray) -> tuple[float, np.ndarray]:
        value, (gradient, _) = value_and_gradients(problem, centre + basis @ offset, scales)
        with np.errstate(invalid="ignore", over="ignore"):
            slope = np.asarray(gradient) @ basis
        return (float(value) if np.isfinite(slope).all() else np.inf), slope

    offset, memory = np.zeros(len(centre)), None
    first, slope = evaluate(offset)
    value = first
    for _ in range(_STEPS_PER_ROUND):
        if slope @ slope < _SETTLED_GAIN / 10:
            break
        uphill, memory = _direction(slope, memory, offset)
        direction = -np.asarray(uphill)
        if not slope @ direction < 0:
            break
        for length in 0.4 ** np.arange(16):
            new_value, new_slope = evaluate(offset + length * direction)
            if new_value <= value + 1e-4 * length * (slope @ direction):
                break
        else:
            break
        offset, value, slope = offset + length * direction, new_value, new_slope
    return centre + basis @ offset, value, first - value


def _scale_objective(problem: Problem, linear: Linearisation, rescaling: Rescaling) -> Callable[[np.ndarray], tuple]:
    given = jax.device_put((rescaling, problem, linear))
    return lambda scales: jax.device_get(_marginal(*given, scales))


def _best_scales(problem: Problem, linear: Linearisation, rescaling: Rescaling, scales: np.ndarray) -> np.ndarray:
    """The joint mode over scales and latents is degenerate, so the scales maximise their marginal posterior."""
    if not scales.size:
        return scales
    bounds = [(scale - _WIDEST_SCALE_STEP, scale + _WIDEST_SCALE_STEP) for scale in scales]
    objective = _scale_objective(problem, linear, rescaling)
    return scipy.optimize.minimize(objective, scales, jac=True, bounds=bounds, options={"ftol": 1e-7}).x


def _scale_spread(problem: Problem, linear: Linearisation, rescaling: Rescaling, scales: np.ndarray) -> np.ndarray:
    objective, nudges = _scale_objective(problem, linear, rescaling), 1e-3 * np.eye(len(scales))
    rows = [(objective(scales + nudge)[1] - objective(scales - nudge)[1]) / 2e-3 for nudge in nudges]
    curvature, axes = np.linalg.eigh(np.reshape(rows, nudges.shape))
    return axes / np.sqrt(np.maximum(curvature, 1.0))  # never wider than the prior


def _best_start(problem: Problem, starts: Sequence[np.ndarray], scales: np.ndarray) -> np.ndarray:
    reached = []
    for position in starts:
        if not np.isfinite(value_and_gradients(problem, position, scales)[0]):
            continue
        with contextlib.suppress(*_NO_DERIVATIVES):
            for _ in range(1 if len(starts) == 1 else 3):
                position, value, _ = _descend(problem, linearise(problem, position), scales)
            reached.append((value, position))
    if not reached:
        raise SolverError(
            "The model could not be solved near the centre of its priors: a latency outruns its history, or the "
            "numbers overflow. Check the priors, the fixed values and the population."
        )
    return min(reached, key=lambda pair: pair[0])[1]


def calibrate(problem: Problem, starts: Sequence[np.ndarray], scales: np.ndarray | None = None) -> Calibration:
    """Alternate between the mode of the position and the best scales until neither moves."""
    scales = np.zeros(len(problem.scales)) if scales is None else scales
    position, converged = _best_start(problem, starts, scales), False
    for _ in range(MAX_ROUNDS):
        linear = linearise(problem, position)
        try:
            previous, scales = scales, _best_scales(problem, linear, rescaling_at(problem, linear, scales), scales)
            is_settled = np.all(np.abs(scales - previous) < _SETTLED_SCALES)
            position, _, gain = _descend(problem, linear, previous if is_settled else scales)
        except _NO_DERIVATIVES:
            raise SolverError(
                "Calibration reached parameters at which the model has no usable derivatives. Check the population and "
                "the priors, or try another kind of transmission."
            ) from None
        if converged := bool(is_settled and gain < 5 * _SETTLED_GAIN):
            break
    rescaling = rescaling_at(problem, linear, scales)
    return Calibration(rescaling, linear, scales, _scale_spread(problem, linear, rescaling, scales), converged)
