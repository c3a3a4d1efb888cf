"""Adaptive tempered sequential Monte Carlo (SMC) by BlackJAX, for a likelihood that is evaluated in batches.

The prior is a standard normal. BlackJAX chooses the temperatures, reweights and resamples. Particles move by
Metropolis steps whose proposal is autoregressive about a normal fitted to them (preconditioned Crank-Nicolson; Cotter
et al. 2013), which needs no gradient and stays efficient where the data inform few of many unknowns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from blackjax.smc import base, ess, resampling, solver
from jaxtyping import Float, Int

from jaxmal._errors import SolverError

Positions = Float[np.ndarray, "particle unknown"]
LogLikelihood = Callable[[Positions], Float[np.ndarray, " particle"]]

_TARGET_ESS = 0.5  # of each reweighting, as a share of the particles
_TARGET_ACCEPTANCE = 0.3
_LOCAL_SHARE, _LOCAL_STEP = 0.25, 2.0  # of random walks, which free particles from tails that the normal lacks
_MOVED = 0.5  # at each temperature, moves go on until the squared jumps add up to this share of independent ones
_MOST_MOVES, _MOST_FINAL_MOVES = 12, 12
_MOST_TEMPERATURES = 60
_IMPOSSIBLE = -1e30  # stands for a log likelihood of minus infinity, which tempering would multiply by 0


class Particles(NamedTuple):
    positions: Positions
    log_likelihood: Float[np.ndarray, " particle"]


class SMCResult(NamedTuple):
    """Equally weighted draws from the posterior, and the smallest effective sample size of any unknown."""

    positions: Positions
    effective_draws: float
    evaluations: int


@jax.jit
def _temperature_step(log_likelihood: jax.Array, most: float) -> jax.Array:
    return ess.ess_solver(lambda values: values, log_likelihood, _TARGET_ESS, most, solver.dichotomy)


_resample = jax.jit(resampling.systematic, static_argnums=2)


def effective_size(positions: Positions, ancestors: Int[np.ndarray, " particle"]) -> float:
    """The smallest over the unknowns, allowing for the likeness of particles with one ancestor (Chan and Lai 2013)."""
    centred = positions - positions.mean(axis=0)
    family_sums = np.zeros_like(centred)
    np.add.at(family_sums, ancestors, centred)
    if len(np.unique(ancestors)) < 2:
        return 1.0
    design_effect = np.sum(family_sums**2, axis=0) / np.sum(centred**2, axis=0)
    return float(len(positions) / max(design_effect.max(), 1.0))


def _fitted_normal(positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return a mean and a root of the covariance. Variances within sampling noise of the prior's are taken as 1."""
    count, size = positions.shape
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions.T)))
    noise = np.sqrt(2 * size / count)  # resampling leaves about half of the particles distinct
    is_informed = (variances < (1 - min(noise, 0.5)) ** 2) | (variances > (1 + noise) ** 2)
    return positions.mean(axis=0), axes * np.sqrt(np.where(is_informed, np.maximum(variances, 1e-8), 1.0))


class _Mover:
    """The Metropolis kernel, with the step size that it has adapted so far."""

    def __init__(self, log_likelihood: LogLikelihood, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        self._rng = rng
        self._step_size = 1.0  # at which proposals are independent of the particles
        self.evaluations = 0

    def evaluated(self, positions: Positions) -> Particles:
        self.evaluations += len(positions)
        values = np.nan_to_num(self._log_likelihood(positions), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
        return Particles(positions, values)

    def step(self, particles: Particles, temperature: float) -> tuple[Particles, float]:
        """One step of every particle, and the mean squared jump as a share of that of independent draws."""
        count, size = particles.positions.shape
        kept = np.sqrt(1 - self._step_size**2)
        is_local = np.less(self._rng.random(count), _LOCAL_SHARE)
        white = np.empty((count, size))
        new_white = np.empty((count, size))
        proposals = np.empty((count, size))
        # A normal fitted to the particle that it moves would favour it, so each half takes the other's.
        halves = np.array_split(np.arange(count), 2)
        for own, other in zip(halves, halves[::-1], strict=True):
            mean, root = _fitted_normal(particles.positions[other])
            white[own] = np.linalg.solve(root, (particles.positions[own] - mean).T).T
            noise = self._rng.standard_normal((len(own), size))
            walked = white[own] + _LOCAL_STEP / np.sqrt(size) * noise
            autoregressive = kept * white[own] + self._step_size * noise
            new_white[own] = np.where(is_local[own][:, None], walked, autoregressive)
            proposals[own] = mean + new_white[own] @ root.T
        proposed = self.evaluated(proposals)

        log_odds = temperature * (proposed.log_likelihood - particles.log_likelihood)
        log_odds += np.sum(particles.positions**2 - proposals**2, axis=1) / 2
        log_odds += np.where(is_local, 0.0, np.sum(new_white**2 - white**2, axis=1) / 2)
        accepted = np.log(self._rng.random(count)) < log_odds
        acceptance = accepted[~is_local].mean()
        self._step_size = min(self._step_size * np.exp(2 * (acceptance - _TARGET_ACCEPTANCE)), 1.0)
        moved = Particles(
            np.where(accepted[:, None], proposed.positions, particles.positions),
            np.where(accepted, proposed.log_likelihood, particles.log_likelihood),
        )
        return moved, float(np.mean(accepted[:, None] * (new_white - white) ** 2) / 2)

    def mix(self, particles: Particles, temperature: float) -> Particles:
        distance = 0.0
        for _ in range(_MOST_MOVES):
            particles, jump = self.step(particles, temperature)
            distance += jump
            if distance >= _MOVED:
                break
        return particles


def sample(
    log_likelihood: LogLikelihood, size: int, count: int, least_effective: float, rng: np.random.Generator
) -> SMCResult:
    """Temper `count` particles of `size` unknowns from the prior to the posterior. Call it in double precision.

    At the posterior they are moved until they are worth `least_effective` draws, or a limit of moves is reached.
    """
    if not size:
        return SMCResult(np.zeros((count, 0)), count, 0)
    mover = _Mover(log_likelihood, rng)
    particles = mover.evaluated(rng.standard_normal((count, size)))
    if np.all(particles.log_likelihood <= _IMPOSSIBLE):
        raise SolverError("no draw from the priors can produce the counts")
    state = base.init(particles, {})
    temperature = 0.0
    ancestors = np.arange(count)  # among the first particles

    def move(keys: jax.Array, particles: Particles, parameters: dict) -> tuple[Particles, None]:
        return (mover.mix(particles, temperature) if temperature else particles), None

    def reweight(particles: Particles) -> np.ndarray:
        nonlocal temperature
        is_possible = particles.log_likelihood > _IMPOSSIBLE
        centred = np.maximum(particles.log_likelihood - particles.log_likelihood.max(), -1e6)
        increase = float(_temperature_step(centred, 1 - temperature))
        temperature = 1.0 if increase >= 1 - temperature else temperature + increase
        return np.where(is_possible, increase * centred, -np.inf)

    for _ in range(_MOST_TEMPERATURES):
        is_last = temperature == 1
        state, info = base.step(jax.random.key(rng.integers(2**31)), state, move, reweight, _resample)
        ancestors = ancestors[np.asarray(info.ancestors)]
        if is_last:
            break
    else:
        return SMCResult(state.particles.positions, 0.0, mover.evaluations)

    particles = state.particles
    for _ in range(_MOST_FINAL_MOVES):
        if effective_size(particles.positions, ancestors) >= least_effective:
            break
        particles = mover.step(particles, 1.0)[0]
    return SMCResult(particles.positions, effective_size(particles.positions, ancestors), mover.evaluations)
