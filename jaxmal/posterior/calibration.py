"""Calibration: finding the posterior's centre with optax's L-BFGS, and the Laplace approximation about it.

With few unknowns the centre is the mode. With an anomaly for each month the mode can lie far outside the typical set,
at parameters that fit well with small anomalies but leave them little volume. The potential is then averaged over
draws from the approximation, as in metric Gaussian variational inference (Knollmüller and Enßlin 2020).
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmal._batching import preferring_cpu
from jaxmal._compiling import jit
from jaxmal._errors import SolverError
from jaxmal._parallel import thread_map
from jaxmal.posterior.forward import Linearisation, linearise
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.rescaling import Rescaling, covariance_root, rescaling_at
from jaxmal.posterior.sampling import potentials_and_gradients

_MAX_ROUNDS = 25
_STEPS_PER_ROUND = 40
_LBFGS_MEMORY = 20
_STEP_LENGTHS = 0.4 ** np.arange(16)  # that the line search tries in turn
_ARMIJO_CONSTANT = 1e-4
_MAX_SCALE_STEP = 1.5  # in one round, in prior standard deviations
# Draws from a normal exceed its mode's potential by about half the dimension. This multiple of that is too much.
_MAX_RISE = 1.5
_BAD_PRECISION = (np.linalg.LinAlgError, ValueError)  # raised for a matrix that is not definite, or not finite

_ValueAndGrad = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Criterion(NamedTuple):
    """What is minimised, and the changes that count as none."""

    antithetic_pairs: int  # of draws that the potential is averaged over
    scale_tolerance: float  # in prior standard deviations
    round_tolerance: float  # in log density
    step_tolerance: float  # in log density
    gradient_tolerance: float  # of its squared norm


_MODE = _Criterion(0, scale_tolerance=0.05, round_tolerance=0.1, step_tolerance=0.0, gradient_tolerance=0.002)
# So few draws place the centre only roughly, so the tolerances are wider.
_TYPICAL_SET = _Criterion(6, scale_tolerance=0.15, round_tolerance=0.5, step_tolerance=0.02, gradient_tolerance=0.1)


class Calibration(NamedTuple):
    """The Laplace approximation of a posterior."""

    rescaling: Rescaling  # its basis is a square root of the position's covariance
    linearisation: Linearisation  # at the centre
    scales: Float[np.ndarray, " scale"]
    scale_spread: Float[np.ndarray, "scale scale"]  # a square root of their covariance
    converged: bool


@preferring_cpu()
def calibrate(problem: Problem, starts: Sequence[np.ndarray]) -> Calibration:
    """Optimise the position and the noise scales in turn, from the best of `starts`, until neither moves."""
    criterion = _TYPICAL_SET if problem.active.size else _MODE
    scales = np.zeros(len(problem.scales))
    position = _best_start(problem, starts, scales)
    for _ in range(_MAX_ROUNDS):
        linear = linearise(problem, position)
        previous = scales
        try:
            rescaling = rescaling_at(problem, linear, previous)
            scales = _optimise_scales(problem, linear, rescaling, previous)
            is_settled = np.all(np.abs(scales - previous) < criterion.scale_tolerance)
            position, _, decrease = _optimise_position(problem, linear, previous if is_settled else scales, criterion)
        except _BAD_PRECISION:
            raise SolverError(
                "Calibration reached parameters at which the model has no usable derivatives. Check the population and "
                "the priors, or try another kind of transmission."
            ) from None
        if converged := bool(is_settled and decrease < criterion.round_tolerance):
            break
    return Calibration(rescaling, linear, scales, _scale_spread(problem, linear, rescaling, scales), converged)


def recalibrate(
    problem: Problem, start: Float[np.ndarray, " position"], scale_draws: Float[np.ndarray, "draw scale"]
) -> Calibration | None:
    """Calibrate in one round from a `start` near the centre, keeping an earlier fit's scales. None if that fails."""
    scales = np.median(scale_draws, axis=0)
    offsets = scale_draws - scales
    try:
        spread = np.linalg.cholesky(offsets.T @ offsets / len(offsets))
        position, _, _ = _optimise_position(problem, linearise(problem, start), scales, _TYPICAL_SET)
        linear = linearise(problem, position)
        return Calibration(rescaling_at(problem, linear, scales), linear, scales, spread, converged=True)
    except _BAD_PRECISION:
        return None


def _best_start(problem: Problem, starts: Sequence[np.ndarray], scales: np.ndarray) -> np.ndarray:
    """Optimise briefly from each start, and return the position of lowest potential."""
    reached = []
    for position in starts:
        tasks: tuple[Callable[[], Any], ...] = (
            functools.partial(potentials_and_gradients, problem, position[None], scales[None]),
            functools.partial(linearise, problem, position),
        )
        (potentials, _, _), linear = thread_map(operator.call, tasks)
        if not np.isfinite(potentials[0]):
            continue
        with contextlib.suppress(*_BAD_PRECISION):
            position, potential, _ = _optimise_position(problem, linear, scales, _MODE)
            for _ in range(0 if len(starts) == 1 else 2):
                position, potential, _ = _optimise_position(problem, linearise(problem, position), scales, _MODE)
            reached.append((potential, position))
    if not reached:
        raise SolverError(
            "The model could not be solved near the centre of its priors: a latency outruns its history, or the "
            "numbers overflow. Check the priors, the fixed values and the population."
        )
    return min(reached, key=lambda pair: pair[0])[1]


def _optimise_position(
    problem: Problem, linear: Linearisation, scales: np.ndarray, criterion: _Criterion
) -> tuple[np.ndarray, float, float]:
    """Minimise in coordinates that whiten `linear`. Return the position, its potential, and how much that fell."""
    root = covariance_root(problem, linear, scales)
    size = len(root)

    def mean_over(draws: np.ndarray) -> _ValueAndGrad:
        def objective(offset: np.ndarray) -> tuple[float, np.ndarray]:
            positions = linear.position + (offset + draws) @ root.T
            potentials, gradients, _ = potentials_and_gradients(problem, positions, np.tile(scales, (len(draws), 1)))
            return float(potentials.mean()), gradients.mean(axis=0) @ root

        return objective

    objective = mean_over(np.zeros((1, size)))
    initial, gradient = objective(np.zeros(size))
    if criterion.antithetic_pairs:
        draws = np.random.default_rng(0).standard_normal((criterion.antithetic_pairs, size))
        averaged = mean_over(np.vstack([draws, -draws]))
        mean, mean_gradient = averaged(np.zeros(size))
        # A draw that cannot be solved, or lies over a cliff, would dominate the mean and push the centre anywhere.
        if mean - initial <= _MAX_RISE * (size + 5) / 2:
            objective = averaged
            initial, gradient = mean, mean_gradient
        else:
            criterion = _MODE
    offset, potential = _lbfgs(objective, initial, gradient, criterion)
    return linear.position + root @ offset, potential, initial - potential


def _lbfgs(
    objective: _ValueAndGrad, value: float, gradient: np.ndarray, criterion: _Criterion
) -> tuple[np.ndarray, float]:
    """Minimise from the origin, where `objective` has this `value` and `gradient`. Return the point and its value.

    The line search backtracks on the host, so an infinite value only shortens the step. Those of optax would compile
    the model once more. SciPy's L-BFGS-B and its Wolfe search can both give up at an infinite value.
    """
    point = np.zeros_like(gradient)
    state = None
    for _ in range(_STEPS_PER_ROUND):
        if gradient @ gradient < criterion.gradient_tolerance:
            break
        preconditioned, state = _precondition(gradient, state, point)
        direction = -np.asarray(preconditioned)
        derivative = gradient @ direction
        if not derivative < 0:
            break
        for length in _STEP_LENGTHS:
            new_value, gradient = objective(point + length * direction)
            if new_value <= value + _ARMIJO_CONSTANT * length * derivative:
                break
        else:
            break
        point = point + length * direction
        decrease = value - new_value
        value = new_value
        if decrease < criterion.step_tolerance:
            break
    return point, value


@jit
def _precondition(gradient: jax.Array, state: Any, point: jax.Array) -> tuple[Any, Any]:
    """Multiply the gradient by L-BFGS's estimate of the inverse Hessian, and update its `state` (None at first)."""
    import optax  # slow to import, and not needed to read a fit

    lbfgs = optax.scale_by_lbfgs(memory_size=_LBFGS_MEMORY, scale_init_precond=False)
    return lbfgs.update(gradient, lbfgs.init(point) if state is None else state, point)


@jit
def _marginal_value_and_grad(rescaling: Rescaling, problem: Problem, linear: Linearisation, scales: jax.Array) -> tuple:
    return jax.value_and_grad(rescaling.marginal_potential, argnums=2)(problem, linear, scales)


def _scale_objective(problem: Problem, linear: Linearisation, rescaling: Rescaling) -> _ValueAndGrad:
    on_device = jax.device_put((rescaling, problem, linear))
    return lambda scales: jax.device_get(_marginal_value_and_grad(*on_device, scales))


def _optimise_scales(problem: Problem, linear: Linearisation, rescaling: Rescaling, scales: np.ndarray) -> np.ndarray:
    """Maximise the scales' marginal posterior. Their joint mode with the latent variables is degenerate."""
    import scipy.optimize  # slow to import, and not needed to read a fit

    if not scales.size:
        return scales
    bounds = [(scale - _MAX_SCALE_STEP, scale + _MAX_SCALE_STEP) for scale in scales]
    objective = _scale_objective(problem, linear, rescaling)
    return scipy.optimize.minimize(objective, scales, jac=True, bounds=bounds, options={"ftol": 1e-7}).x


def _scale_spread(problem: Problem, linear: Linearisation, rescaling: Rescaling, scales: np.ndarray) -> np.ndarray:
    """Return a square root of the scales' covariance, from central differences of their marginal's gradient."""
    objective = _scale_objective(problem, linear, rescaling)
    steps = 1e-3 * np.eye(len(scales))
    hessian = [(objective(scales + step)[1] - objective(scales - step)[1]) / 2e-3 for step in steps]
    curvatures, axes = np.linalg.eigh(np.reshape(hessian, steps.shape))
    return axes / np.sqrt(np.maximum(curvatures, 1.0))  # never wider than the prior
