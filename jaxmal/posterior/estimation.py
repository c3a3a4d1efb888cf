"""The driver of a fit: calibrate, then sample until the draws converge, restarting NUTS where it mixes badly.

A restart refines the transport map from the draws so far, and after divergences raises the target acceptance rate.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal._batching import preferring_cpu
from jaxmal._errors import InputError, SolverError
from jaxmal._parallel import progress_bar
from jaxmal.posterior.calibration import Calibration, calibrate, recalibrate
from jaxmal.posterior.diagnostics import HEADLINE, LOOSE, STRICT, Convergence, ConvergenceLimits
from jaxmal.posterior.draws import (
    STATISTICS,
    Estimate,
    apply_transport,
    diagnose_draws,
    estimate_of,
    is_solved,
    quantities_at,
)
from jaxmal.posterior.forward import Arrays, evaluate
from jaxmal.posterior.importance import importance_sample
from jaxmal.posterior.options import SamplerOptions
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.refinement import Points, coordinates_of, refine, with_gradients
from jaxmal.posterior.reweighting import EarlierFit, reweight
from jaxmal.posterior.sampling import (
    OVER_HALF_ORBIT,
    QUARTER_ORBIT,
    UNDER_HALF_ORBIT,
    Chains,
    IntegrationTime,
    is_stray,
)
from jaxmal.posterior.transport import Transport

_HIGHER_TARGETS = (0.95, 0.99)  # of the acceptance rate, tried in turn while too many draws diverge
_STEPS_PER_DRAW = 128  # a draw of more steps counts as several against max_draws, which so bounds the time
_MAX_EFFICIENT_STEPS = 8  # more in a draw mean that the initial transport map is poor
_ESS_MARGIN = 1.25  # R-hat seldom passes before the ESS is this far above its limit
_FAST_DRAWS = 1000  # over all chains: a fast run of fewer draws on to this many before it counts as failed
_MAX_REWEIGHTED = 4  # times `draws`, so that repeated updates do not grow for ever


@preferring_cpu()
def estimate(
    problem: Problem,
    starts: Sequence[np.ndarray],
    method: str,
    sampler: SamplerOptions,
    rng: np.random.Generator,
    progress: bool = False,
    earlier: EarlierFit | None = None,
    *,
    falls_back: bool = False,
    doubt: Callable[[Calibration], str] = lambda _: "",
) -> Estimate:
    """Draw from the posterior by `method`, "nuts" or "fast". Call it in double precision.

    The fast method is importance sampling for a problem without anomalies, and otherwise a short run of NUTS.
    With `falls_back`, NUTS takes over if it fails or if `doubt` gives a reason not to try it, and `nuts_took_over`
    says why. The draws of an `earlier` fit are reweighted if they can be, and `carried_draws` counts them.
    """
    if not len(starts[0]):
        raise InputError("Every parameter of the model is fixed, so there is nothing to fit. Give one a prior.")
    # The matrices are small: threads of the linear algebra library would only compete with the chains.
    with threadpool_limits(1, "blas"):
        with progress_bar("Compiling and calibrating", None, progress):
            calibration, reweighted = _calibrate_or_update(problem, starts, earlier, sampler, rng)
        sample = functools.partial(_sample, problem, calibration, sampler, rng, progress)
        carried = None if earlier is None else reweighted
        if method == "nuts" or not falls_back:
            return sample(method, carried)
        if not (reason := doubt(calibration)):
            try:
                found = sample("fast", carried)
                if not found.verdict.problems:
                    return found
                reason = found.verdict.problems[0]
            except SolverError as error:
                reason = str(error).rstrip(".")
        found = sample("nuts", carried and {})  # a fast fit's draws lack what NUTS needs to go on from them
        return found._replace(account=found.account | {"nuts_took_over": reason})


def _sample(
    problem: Problem,
    calibration: Calibration,
    sampler: SamplerOptions,
    rng: np.random.Generator,
    progress: bool,
    method: str,
    reweighted: Arrays | None,
) -> Estimate:
    """Run one method. `reweighted` is None for a fresh fit, and empty for an update that can carry no draws."""
    policy = _fast_policy(problem, sampler) if method == "fast" else _nuts_policy(problem, sampler)
    if method == "fast" and not problem.active.size:
        transport = _initial_transport(problem, calibration, policy)
        return importance_sample(problem, calibration, transport, sampler.chains * sampler.draws, rng)
    draws = reweighted or {}
    verdict = diagnose_draws(problem, draws, policy.limits) if draws else None
    if verdict is None or verdict.problems:
        run = _AdaptiveRun(problem, calibration, policy, rng, progress)
        draws, verdict = run.sample(draws if policy.can_extend else {})

    diagnostics: dict[str, float] = {}
    if reweighted is not None:
        were_kept = bool(reweighted) and np.array_equal(reweighted["_scales"][:, 0], draws["_scales"][:, 0])
        diagnostics["carried_draws"] = reweighted["_potential"].size if were_kept else 0
    if method == "fast":
        return _fast_estimate(draws, verdict, calibration, diagnostics)
    statistics = {name: draws[name] for name in STATISTICS} | {"lp": -draws["_potential"]}
    return estimate_of(draws, statistics, verdict, calibration, diagnostics)


def _calibrate_or_update(
    problem: Problem,
    starts: Sequence[np.ndarray],
    earlier: EarlierFit | None,
    sampler: SamplerOptions,
    rng: np.random.Generator,
) -> tuple[Calibration, Arrays]:
    """Return a calibration, and the `earlier` draws reweighted to this posterior, or none if they cannot be."""
    if earlier is not None:
        calibration = recalibrate(problem, starts[0], np.concatenate(earlier.draws["_scales"]))
        if calibration and (draws := reweight(problem, calibration, earlier, _MAX_REWEIGHTED * sampler.draws, rng)):
            return calibration, draws
    return calibrate(problem, starts), {}


def _fast_estimate(
    draws: Arrays, verdict: Convergence, calibration: Calibration, diagnostics: dict[str, float]
) -> Estimate:
    """Join the chains into one, without the statistics that would make it look like a full run."""
    joined = {name: np.concatenate(chains)[None] for name, chains in draws.items()}
    sizes = [ess for name, ess in verdict.ess_bulk.items() if name in HEADLINE] or verdict.ess_bulk.values()
    diagnostics = diagnostics | {"effective_draws": min(sizes, default=0.0)}
    return estimate_of(joined, {}, Convergence({}, {}, verdict.problems), calibration, diagnostics)


class _Policy(NamedTuple):
    """How a method runs NUTS. Counts of draws are per chain."""

    limits: ConvergenceLimits
    chains: int
    warmup: int
    draws: int
    budget: int  # of draws, over all attempts
    fair_trial: int  # an attempt that fails with fewer draws than this draws on
    can_extend: bool  # whether it may go on past that
    can_refine: bool  # whether a restart refines the transport map
    patience: tuple[float, ...]  # restart when the draws still needed exceed `patience[attempt] * draws`
    target_accepts: tuple[float, ...]
    first_integration_time: IntegrationTime
    later_integration_time: IntegrationTime
    noise_width: float  # the initial map of the noise is too narrow, but a wider one does not bear long steps
    later_steps_per_draw: int  # after a restart, shorter trajectories are thinned to about this many steps


def _nuts_policy(problem: Problem, sampler: SamplerOptions) -> _Policy:
    has_anomalies = bool(problem.active.size)
    # Without anomalies no refinement straightens a curved ridge, so steps are shorter from the start.
    first_target = sampler.target_accept if has_anomalies else (1 + sampler.target_accept) / 2
    higher_targets = [target for target in _HIGHER_TARGETS if target > first_target]
    return _Policy(
        limits=STRICT,
        chains=sampler.chains,
        warmup=sampler.warmup or (30 if has_anomalies else 120),
        draws=sampler.draws,
        budget=max(sampler.max_draws, sampler.draws),
        fair_trial=0,
        can_extend=True,
        can_refine=has_anomalies,
        patience=(2.0, 3.2) if has_anomalies else (),
        target_accepts=(first_target, *higher_targets),
        first_integration_time=UNDER_HALF_ORBIT,
        later_integration_time=OVER_HALF_ORBIT,
        noise_width=1.35,
        later_steps_per_draw=0,
    )


def _fast_policy(problem: Problem, sampler: SamplerOptions) -> _Policy:
    fair_trial = max(sampler.draws, _FAST_DRAWS // sampler.chains)
    return _Policy(
        limits=LOOSE,
        chains=sampler.chains,
        warmup=sampler.warmup or 20,
        draws=sampler.draws,
        budget=min(2 * fair_trial, max(sampler.max_draws, sampler.draws)),
        fair_trial=fair_trial,
        can_extend=False,
        can_refine=bool(problem.active.size),
        patience=(-np.inf,),
        target_accepts=(0.7,),
        first_integration_time=QUARTER_ORBIT,
        later_integration_time=UNDER_HALF_ORBIT,
        noise_width=1.0,
        later_steps_per_draw=24,
    )


class _Action(enum.Enum):
    """What follows a batch of draws."""

    STOP = enum.auto()
    EXTEND = enum.auto()
    RESTART = enum.auto()
    RESTART_WITH_HIGHER_TARGET = enum.auto()


class _Attempt(NamedTuple):
    """One run of the chains, from warm-up to a restart or the end."""

    number: int  # the first is 0
    target_accepts: tuple[float, ...]  # its own, and those left to try
    divergent_step_size: float = np.inf  # the shortest that has led to a higher target

    @property
    def max_step_size(self) -> float:
        """A bound at the last target, where warm-up may never meet the rare places that diverge."""
        return self.divergent_step_size / 3 if len(self.target_accepts) == 1 else np.inf

    def restarted(self, action: _Action, step_size: float) -> "_Attempt":
        """Return the attempt that follows this one, which ran at `step_size`."""
        if action is _Action.RESTART:
            return self._replace(number=self.number + 1)
        return _Attempt(self.number + 1, self.target_accepts[1:], min(self.divergent_step_size, step_size))


def _shortfall(verdict: Convergence, limits: ConvergenceLimits) -> float:
    """Return the draws that are still needed at this rate of mixing, for each one made."""
    ratios = (_ESS_MARGIN * limits.of(name)[1] / max(ess, 1e-3) for name, ess in verdict.ess_bulk.items())
    return max(ratios, default=0.0) - 1


def _next_action(
    policy: _Policy,
    attempt: _Attempt,
    verdict: Convergence,
    *,
    drawn: int,
    divergent_share: float,
    budget: float,
    is_pilot: bool,
) -> _Action:
    """Decide what follows once an attempt has `drawn` so many draws a chain, with `budget` left.

    A pilot run is made only to refine the transport map. Divergences lead to a first refinement, and after that to a
    higher target.
    """
    if verdict.problems and drawn < policy.fair_trial and budget >= 1:
        return _Action.EXTEND
    diverges = divergent_share > policy.limits.divergent
    is_unrefined = policy.can_refine and attempt.number == 0
    has_higher_target = len(attempt.target_accepts) > 1
    patience = policy.patience[attempt.number] if attempt.number < len(policy.patience) else np.inf
    is_slow = _shortfall(verdict, policy.limits) * drawn > patience * policy.draws
    restart_helps = is_slow or (diverges and (is_unrefined or has_higher_target))
    if (is_pilot or (verdict.problems and restart_helps)) and budget >= policy.draws:
        raises_target = diverges and has_higher_target and not is_unrefined
        return _Action.RESTART_WITH_HIGHER_TARGET if raises_target else _Action.RESTART
    if verdict.problems and budget >= 1 and policy.can_extend:
        return _Action.EXTEND
    return _Action.STOP


class _AdaptiveRun:
    """The attempts of one fit, which share a budget of draws and the points that the transport map is refined from."""

    def __init__(
        self, problem: Problem, calibration: Calibration, policy: _Policy, rng: np.random.Generator, progress: bool
    ) -> None:
        self._problem = problem
        self._calibration = calibration
        self._policy = policy
        self._rng = rng
        self._progress = progress
        self._budget = float(policy.budget)
        self._points: list[Points] = []

    def sample(self, kept: Arrays) -> tuple[Arrays, Convergence]:
        """Make attempts until one stops. The first adds to any draws `kept`, which are from the same posterior."""
        policy = self._policy
        # Draws that took many steps needed a refined map, so their continuation starts with one.
        needs_refining = bool(kept) and kept["n_steps"].mean() > _MAX_EFFICIENT_STEPS
        attempt = _Attempt(len(policy.patience) if needs_refining else 0, policy.target_accepts)
        refine_from = kept if needs_refining else {}
        while True:
            transport, starts = self._transport_and_starts(refine_from, kept)
            time = policy.later_integration_time if attempt.number else policy.first_integration_time
            chains = Chains(self._problem, transport, starts, self._rng, attempt.target_accepts[0], time)
            if kept and not needs_refining:
                chains.resume(float(kept["step_size"][:, -1].mean()))
            else:
                with progress_bar("Warming up", policy.chains * policy.warmup, self._progress) as advance:
                    chains.warm_up(policy.warmup, advance, attempt.max_step_size)
            draws, verdict, action = self._run_attempt(attempt, chains, transport, kept)
            if action is _Action.STOP:
                return draws, verdict
            attempt = attempt.restarted(action, draws["step_size"].mean())
            refine_from = draws
            kept = {}

    def _transport_and_starts(self, refine_from: Arrays, kept: Arrays) -> tuple[Transport, np.ndarray]:
        problem = self._problem
        if refine_from and self._policy.can_refine:
            with progress_bar("Learning the posterior's shape", None, self._progress):
                self._points.append(with_gradients(problem, refine_from["_position"], refine_from["_scales"]))
                return refine(problem, self._points, self._policy.chains)
        transport = _initial_transport(problem, self._calibration, self._policy)
        if kept:
            return transport, coordinates_of(problem, transport, kept["_position"][:, -1], kept["_scales"][:, -1])
        return transport, _random_starts(problem, transport, self._policy.chains, self._rng)

    def _run_attempt(
        self, attempt: _Attempt, chains: Chains, transport: Transport, draws: Arrays
    ) -> tuple[Arrays, Convergence, _Action]:
        """Add batches to `draws` until the policy says to stop or to restart."""
        policy = self._policy
        # Where steps must be short, a few draws are enough to refine the map from.
        is_pilot = (
            policy.can_refine
            and policy.can_extend
            and attempt.number == 0
            and chains.steps_per_draw() > _MAX_EFFICIENT_STEPS
            and self._budget > 2 * policy.draws
        )
        thinning = max(policy.later_steps_per_draw // chains.steps_per_draw(), 1) if attempt.number else 1
        action = _Action.EXTEND
        while action is _Action.EXTEND:
            if draws:
                count = min(max(draws["diverging"].shape[1] // 5, 10), int(self._budget))
                batch = self._draw_batch("Drawing more", chains, transport, count, thinning)
                draws = {name: np.concatenate([draws[name], batch[name]], axis=1) for name in batch}
            else:
                count = max(policy.draws // 3 if is_pilot else policy.draws, 20)
                label = "Sampling again" if attempt.number else "Sampling"
                draws = self._draw_batch(label, chains, transport, count, thinning)
            verdict = diagnose_draws(self._problem, draws, policy.limits)
            action = _next_action(
                policy,
                attempt,
                verdict,
                drawn=draws["diverging"].shape[1],
                divergent_share=draws["diverging"].mean(),
                budget=self._budget,
                is_pilot=is_pilot,
            )
        return draws, verdict, action

    def _draw_batch(self, label: str, chains: Chains, transport: Transport, count: int, thinning: int) -> Arrays:
        """Return `count` draws a chain with their quantities, and charge them to the budget."""
        with progress_bar(label, self._policy.chains * count * thinning, self._progress) as advance:
            batch = {name: rows[:, ::thinning] for name, rows in chains.draw(count * thinning, advance).items()}
        self._budget -= count * max(1.0, batch["n_steps"].mean() / _STEPS_PER_DRAW)
        coordinates = batch.pop("coordinates")
        return batch | quantities_at(self._problem, transport, coordinates)


def _initial_transport(problem: Problem, calibration: Calibration, policy: _Policy) -> Transport:
    transport = Transport.about(problem, calibration.linearisation, calibration.scales, calibration.scale_spread)
    if not problem.active.size:
        return transport
    if "noise" in problem.scales.names:
        transport.widths[problem.scales.names.index("noise")] = policy.noise_width
    return _with_safe_origin(problem, transport)


def _with_safe_origin(problem: Problem, transport: Transport) -> Transport:
    """Drop the Newton step from the centre to the map's origin if it leaves the posterior, as on a curved ridge."""
    origin, scales, _ = apply_transport(problem, transport, np.zeros(len(transport.offset)))
    positions = np.stack([origin, transport.rescaling.centre])
    at_origin, at_centre = evaluate(problem, positions, np.stack([scales, scales]))["_potential"]
    if not is_stray(at_origin - at_centre, len(origin)):
        return transport
    return dataclasses.replace(transport, rescaling=transport.rescaling.without_newton_step(problem, scales))


def _random_starts(problem: Problem, transport: Transport, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from the Laplace approximation, shrinking to its centre any start that cannot be solved and so not left."""
    starts = rng.standard_normal((count, len(transport.offset)))
    for shrinkage in (0.5, 0.5, 0.5, 0.0):
        solved = is_solved(quantities_at(problem, transport, starts))
        if solved.all():
            break
        starts[~solved] *= shrinkage
    return starts
