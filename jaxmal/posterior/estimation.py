"""From a problem to draws from its posterior: calibrate, then sample until converged."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal._errors import InputError
from jaxmal._parallel import progress_bar
from jaxmal.posterior.calibration import Calibration, calibrate, recalibrate
from jaxmal.posterior.diagnostics import HEADLINE, STRICT, Limits, Verdict, loose_limits
from jaxmal.posterior.draws import Estimate, described_at, estimate_of, is_solved, judged, mapped
from jaxmal.posterior.forward import Arrays, described
from jaxmal.posterior.geometry.refinement import Points, coordinates_of, points_of, refined
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.importance import weighted_laplace
from jaxmal.posterior.options import Sampler
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.reweighting import Earlier, carried_over
from jaxmal.posterior.sampling import BRIEF, PAST_THE_TURN, SHORT_OF_THE_TURN, Chains, Path, is_stray

_CAUTIOUS_TARGETS = (0.95, 0.99)  # of acceptance, tried in turn while too many draws diverge
_STEPS_PER_DRAW = 128  # a draw of more steps counts as several against max_draws, which so bounds the time
_EASY_STEPS = 8  # a draw of more means that the first transport is a poor one
_FOR_RHAT = 1.25  # it seldom passes before the effective draws are this far above their limit
_FEWEST_TO_LEARN_FROM = 400
_STEPS_OF_A_LAST_TRY = 24  # the fast method cannot draw on, so where paths are short it thins
_MOST_CARRIED = 4  # times `draws`, so that updates do not grow for ever


class _Effort(NamedTuple):
    """What the two methods differ in. Attempts after the first follow a transport learned from the earlier ones."""

    limits: Limits
    paths: tuple[Path, Path]  # of the first attempt, and of later ones
    patience: tuple[float, ...]  # by attempt: what learning and starting again is worth, in times `draws`
    targets: tuple[float, ...]
    warmup: int
    allowance: int  # draws per chain, over all attempts
    draws_on: bool
    noise_width: float = 1.0  # the first map of the noise is too narrow, but a wider one does not bear long steps
    later_steps: int = 0  # for each draw that attempts after the first keep


def _effort(problem: Problem, method: str, sampler: Sampler) -> _Effort:
    if method == "fast":
        limits, paths = loose_limits(sampler.chains * sampler.draws), (BRIEF, SHORT_OF_THE_TURN)
        attempts = 2 if sampler.chains * sampler.draws >= _FEWEST_TO_LEARN_FROM else 1
        warmup, allowance = sampler.warmup or 20, attempts * sampler.draws
        return _Effort(limits, paths, (-np.inf,), (0.7,), warmup, allowance, False, later_steps=_STEPS_OF_A_LAST_TRY)
    targets = sampler.target_accept, *(target for target in _CAUTIOUS_TARGETS if target > sampler.target_accept)
    patience, warmup = ((2.0, 3.2), 30) if problem.active.size else ((), 500)
    allowance = max(sampler.max_draws, sampler.draws)
    return _Effort(
        STRICT, (SHORT_OF_THE_TURN, PAST_THE_TURN), patience, targets, sampler.warmup or warmup, allowance, True, 1.35
    )


def _starts(problem: Problem, transport: Transport, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the Laplace approximation, drawn in to its centre until solvable: elsewhere a chain could not move."""
    starts = rng.standard_normal((count, len(transport.offset)))
    for factor in (0.5, 0.5, 0.5, 0.0):
        solved = is_solved(described_at(problem, transport, starts))
        if solved.all():
            break
        starts[~solved] *= factor
    return starts


def _last_of(problem: Problem, transport: Transport, draws: Arrays) -> np.ndarray:
    """The coordinates at which each chain ended."""
    return coordinates_of(problem, transport, draws["_position"][:, -1], draws["_scales"][:, -1])


def _kept_near(problem: Problem, transport: Transport) -> Transport:
    """Its origin is a Newton step from the centre. On a sharply curved ridge that can end far outside the posterior."""
    origin, scales, _ = mapped(problem, transport, np.zeros(len(transport.offset)))
    positions = np.stack([origin, transport.rescaling.centre])
    stepped, stayed = described(problem, positions, np.stack([scales, scales]))["_potential"]
    if not is_stray(stepped - stayed, len(origin)):
        return transport
    return dataclasses.replace(transport, rescaling=transport.rescaling.held(problem, scales))


def _first_transport(problem: Problem, calibration: Calibration, effort: _Effort) -> Transport:
    transport = Transport.about(problem, calibration.linearisation, calibration.scales, calibration.scale_spread)
    if not problem.active.size:
        return transport
    if "noise" in problem.scales.names:
        transport.widths[problem.scales.names.index("noise")] = effort.noise_width
    return _kept_near(problem, transport)


def _shortfall(verdict: Verdict, limits: Limits) -> float:
    """The draws that are still needed at this rate, for each one made."""
    needs = (_FOR_RHAT * limits.of(name)[1] / max(ess, 1e-3) for name, ess in verdict.ess_bulk.items())
    return max(needs, default=0.0) - 1


class _Attempt(NamedTuple):
    """How one run of the chains is made."""

    number: int  # the first is 0
    targets: tuple[float, ...]  # its own, and those left to try
    diverged_at: float = np.inf  # the shortest step that has called for more caution

    @property
    def longest_step(self) -> float:
        """The last try's warm-up may never meet the rare places that diverge."""
        return self.diverged_at / 3 if len(self.targets) == 1 else np.inf

    def following(self, draws: Arrays, is_more_cautious: bool) -> "_Attempt":
        if not is_more_cautious:
            return self._replace(number=self.number + 1)
        return _Attempt(self.number + 1, self.targets[1:], min(self.diverged_at, draws["step_size"].mean()))


def _sampled(
    problem: Problem,
    calibration: Calibration,
    effort: _Effort,
    sampler: Sampler,
    rng: np.random.Generator,
    progress: bool,
    kept: Arrays,
) -> tuple[Arrays, Verdict]:
    """Each attempt draws until it converges. One that goes badly gives way to the next, which learns from it.

    The first adds to the draws already `kept`, which are from the same posterior.
    """
    can_learn, allowance = bool(problem.active.size), float(effort.allowance)
    lessons: list[Points] = []
    was_hard = bool(kept) and kept["n_steps"].mean() > _EASY_STEPS
    learn_from, attempt = kept if was_hard else {}, _Attempt(len(effort.patience) if was_hard else 0, effort.targets)
    while True:
        if learn_from and can_learn:
            with progress_bar("Learning the posterior's shape", None, progress):
                lessons.append(points_of(problem, learn_from["_position"], learn_from["_scales"]))
                transport, starts = refined(problem, lessons, sampler.chains)
        else:
            transport = _first_transport(problem, calibration, effort)
            starts = _last_of(problem, transport, kept) if kept else _starts(problem, transport, sampler.chains, rng)
        chains = Chains(problem, transport, starts, rng, attempt.targets[0], effort.paths[attempt.number > 0])
        if kept and not was_hard:
            chains.resume(float(kept["step_size"][:, -1].mean()))
        else:
            with progress_bar("Warming up", sampler.chains * effort.warmup, progress) as advance:
                chains.warm_up(effort.warmup, advance, attempt.longest_step)
        is_first_lesson, has_caution_left = can_learn and not attempt.number, len(attempt.targets) > 1
        patience = effort.patience[attempt.number] if attempt.number < len(effort.patience) else np.inf
        # Where steps must be short, a few draws are enough to learn from.
        is_scouting = is_first_lesson and chains.steps_per_draw() > _EASY_STEPS and allowance > 2 * sampler.draws
        label = "Sampling again" if attempt.number else "Sampling"
        batch = max(sampler.draws // (3 if is_scouting else 1), 20)
        stride = max(effort.later_steps // chains.steps_per_draw(), 1) if attempt.number else 1
        while True:
            if kept:
                label, batch = "Drawing more", min(max(kept["diverging"].shape[1] // 5, 10), int(allowance))
            with progress_bar(label, sampler.chains * batch * stride, progress) as advance:
                new = {name: rows[:, ::stride] for name, rows in chains.draw(batch * stride, advance).items()}
            allowance -= batch * max(1.0, new["n_steps"].mean() / _STEPS_PER_DRAW)
            new |= described_at(problem, transport, new.pop("coordinates"))
            kept = {name: np.concatenate([kept[name], new[name]], axis=1) for name in new} if kept else new
            verdict = judged(problem, kept, effort.limits)
            diverges = kept["diverging"].mean() > effort.limits.divergent
            can_improve = _shortfall(verdict, effort.limits) * kept["diverging"].shape[1] > patience * sampler.draws
            can_improve |= diverges and (is_first_lesson or has_caution_left)
            if (is_scouting or (verdict.problems and can_improve)) and allowance >= sampler.draws:
                break
            if not verdict.problems or allowance < 1 or not effort.draws_on:
                return kept, verdict
        attempt = attempt.following(kept, diverges and has_caution_left and not is_first_lesson)
        learn_from, kept = kept, {}


def _as_fast(draws: Arrays, verdict: Verdict, calibration: Calibration, account: dict[str, float]) -> Estimate:
    """In one chain, and without the statistics that would pass it for a full run."""
    joined = {name: rows.reshape(1, rows.shape[0] * rows.shape[1], *rows.shape[2:]) for name, rows in draws.items()}
    headline = [ess for name, ess in verdict.ess_bulk.items() if name in HEADLINE] or verdict.ess_bulk.values()
    found = estimate_of(joined, Verdict({}, {}, verdict.problems), calibration, account)
    return found._replace(statistics={}, account=account | {"effective_draws": min(headline, default=0.0)})


def estimate(
    problem: Problem,
    starts: Sequence[np.ndarray],
    method: str,
    sampler: Sampler,
    rng: np.random.Generator,
    progress: bool = False,
    earlier: Earlier | None = None,
) -> Estimate:
    """Draws from the posterior by `method`, "nuts" or "fast". Call it in double precision.

    The draws of an `earlier` fit by the same method are carried over if they can be, and then the account says so.
    """
    if not len(starts[0]):
        raise InputError("Every parameter of the model is fixed, so there is nothing to fit. Give one a prior.")
    effort, most_carried = _effort(problem, method, sampler), _MOST_CARRIED * sampler.draws
    # The matrices are small: threads of the linear algebra library would only spin against ours.
    with threadpool_limits(1, "blas"):
        with progress_bar("Compiling and calibrating", None, progress):
            calibration = earlier and recalibrate(problem, starts[0], np.concatenate(earlier.draws["_scales"]))
            kept = earlier and calibration and carried_over(problem, calibration, earlier, most_carried, rng)
            calibration = calibration if calibration and kept else calibrate(problem, starts)
        if method == "fast" and not problem.active.size:
            count = sampler.chains * sampler.draws
            return weighted_laplace(problem, calibration, _first_transport(problem, calibration, effort), count, rng)
        draws, verdict = kept or {}, judged(problem, kept, effort.limits) if kept else None
        if verdict is None or verdict.problems:
            draws, verdict = _sampled(
                problem, calibration, effort, sampler, rng, progress, draws if effort.draws_on else {}
            )
    is_carried = kept and np.array_equal(kept["_scales"][:, 0], draws["_scales"][:, 0])
    account: dict[str, float] = (
        {} if earlier is None else {"carried_draws": kept["_potential"].size if kept and is_carried else 0}
    )
    return (_as_fast if method == "fast" else estimate_of)(draws, verdict, calibration, account)
