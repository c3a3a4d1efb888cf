"""The posterior's centre, by optax, and the Laplace approximation about it.

With few unknowns that is the mode. With an anomaly for each month the mode can lie far outside the bulk, where the
parameters let small anomalies fit but leave them no room. So the density is then averaged over the approximation's
own spread, as in metric Gaussian variational inference (Knollmüller and Enßlin 2020).
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmal._compiling import jit
from jaxmal._errors import SolverError
from jaxmal.posterior.forward import Linearisation, linearise
from jaxmal.posterior.geometry.rescaling import Rescaling, covariance_root, rescaling_at
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.sampling import slopes_under

MAX_ROUNDS = 25
_STEPS_PER_ROUND = 40
_WIDEST_SCALE_STEP = 1.5
_STEEPEST = 1.5  # the draws' mean rise in potential over a normal's, which is half the dimension, give or take a few
_NO_DERIVATIVES = (np.linalg.LinAlgError, ValueError)  # from a precision that is not definite, or not finite


class _Aim(NamedTuple):
    """What is minimised, and how closely."""

    pairs: int  # of mirrored draws that the potential is averaged over
    scales: float  # a change that counts as none, in prior standard deviations
    round_gain: float  # likewise, in log density
    step_gain: float
    slope: float  # squared


_MODE = _Aim(0, 0.05, 0.1, 0.0, 0.002)
_BULK = _Aim(6, 0.15, 0.5, 0.02, 0.1)  # so few draws place it only roughly


class Calibration(NamedTuple):
    rescaling: Rescaling
    linearisation: Linearisation
    scales: np.ndarray
    scale_spread: np.ndarray  # a root of their covariance
    converged: bool


@functools.partial(jit)
def _direction(slope: jax.Array, memory: list[jax.Array] | None, offset: jax.Array) -> tuple[jax.Array, list]:
    """Uphill, by L-BFGS. The memory is bare arrays, so that a run whose programs are compiled need not import optax."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=20, scale_init_precond=False)
    state = lbfgs.init(offset)
    uphill, state = lbfgs.update(
        slope, jax.tree.unflatten(jax.tree.structure(state), memory) if memory else state, offset
    )
    return uphill, jax.tree.leaves(state)  # type: ignore[return-value]


@functools.partial(jit)
def _marginal(rescaling: Rescaling, problem: Problem, linear: Linearisation, scales: jax.Array) -> tuple:
    return jax.value_and_grad(rescaling.marginal_potential, argnums=2)(problem, linear, scales)


def _descend(
    problem: Problem, linear: Linearisation, scales: np.ndarray, aim: _Aim = _MODE
) -> tuple[np.ndarray, float, float]:
    """L-BFGS in the basis that `linear` suggests: the position reached, its potential, and the gain.

    The line search runs on the host, so the solver is compiled once and a failed solve only shortens the step.
    """
    centre, basis = linear.position, covariance_root(problem, linear, scales)
    slopes = slopes_under(problem, Transport.affine(problem, centre, basis, scales))
    around = np.random.default_rng(0).standard_normal((aim.pairs, len(centre)))
    around = np.vstack([around, -around]) if aim.pairs else np.zeros((1, len(centre)))

    def evaluate(offset: np.ndarray) -> tuple[float, np.ndarray]:
        values, rows = slopes(np.pad(offset + around, ((0, 0), (len(scales), 0))))
        return float(values.mean()), rows.mean(axis=0)[len(scales) :]

    offset, memory = np.zeros(len(centre)), None
    first, slope = evaluate(offset)
    if aim.pairs:
        # A draw that cannot be solved, or is on a cliff, would rule the average and push the centre anywhere.
        rise = first - slopes(np.zeros((1, len(scales) + len(centre))))[0][0]
        if not rise <= _STEEPEST * (len(centre) + 5) / 2:
            around, aim = np.zeros((1, len(centre))), _MODE
            first, slope = evaluate(offset)
    value = first
    for _ in range(_STEPS_PER_ROUND):
        if slope @ slope < aim.slope:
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
        gain, offset, value, slope = value - new_value, offset + length * direction, new_value, new_slope
        if gain < aim.step_gain:
            break
    return centre + basis @ offset, value, first - value


def _scale_objective(problem: Problem, linear: Linearisation, rescaling: Rescaling) -> Callable[[np.ndarray], tuple]:
    given = jax.device_put((rescaling, problem, linear))
    return lambda scales: jax.device_get(_marginal(*given, scales))


def _best_scales(problem: Problem, linear: Linearisation, rescaling: Rescaling, scales: np.ndarray) -> np.ndarray:
    """The joint mode over scales and latents is degenerate, so the scales maximise their marginal posterior."""
    import scipy.optimize  # an update seldom needs it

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
    reached, size = [], len(starts[0])
    evaluate = slopes_under(problem, Transport.affine(problem, np.zeros(size), np.eye(size), np.zeros_like(scales)))
    for position in starts:
        if not np.isfinite(evaluate(np.append(scales, position)[None])[0][0]):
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


def calibrate(problem: Problem, starts: Sequence[np.ndarray]) -> Calibration:
    """Alternate between the centre of the position and the best scales until neither moves."""
    aim, scales = _BULK if problem.active.size else _MODE, np.zeros(len(problem.scales))
    position, converged = _best_start(problem, starts, scales), False
    for _ in range(MAX_ROUNDS):
        linear = linearise(problem, position)
        try:
            rescaling = rescaling_at(problem, linear, scales)
            previous, scales = scales, _best_scales(problem, linear, rescaling, scales)
            is_settled = np.all(np.abs(scales - previous) < aim.scales)
            position, _, gain = _descend(problem, linear, previous if is_settled else scales, aim)
        except _NO_DERIVATIVES:
            raise SolverError(
                "Calibration reached parameters at which the model has no usable derivatives. Check the population and "
                "the priors, or try another kind of transmission."
            ) from None
        if converged := bool(is_settled and gain < aim.round_gain):
            break
    return Calibration(rescaling, linear, scales, _scale_spread(problem, linear, rescaling, scales), converged)


def recalibrate(problem: Problem, start: np.ndarray, earlier_scales: np.ndarray) -> Calibration | None:
    """From a `start` near the centre, where draws of the scales (rows) still stand. None if that does not work."""
    scales = np.median(earlier_scales, axis=0)
    offsets = earlier_scales - scales
    try:
        spread = np.linalg.cholesky(offsets.T @ offsets / len(offsets))
        linear = linearise(problem, _descend(problem, linearise(problem, start), scales, _BULK)[0])
        return Calibration(rescaling_at(problem, linear, scales), linear, scales, spread, True)
    except _NO_DERIVATIVES:
        return None
