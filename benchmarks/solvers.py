"""A solve, a gradient and an ensemble member against other solvers, at equal measured error.

Needs jitcdde and sympy, Rscript with deSolve, and a C compiler. A peer that is missing is left out, with a note.
Run times are processor time, so more cores earn nothing. The reference solution is jaxmal's at a step of 0.03 days,
which the peers check by converging to it. The floor is jaxmal's method and step in C, and must give jaxmal's answer.
jaxmal is timed under jit, so its solver runs in `lax.scan` and not in `diffeqsolve`.
"""

import functools
import math
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import solvers_peers as peers
import solvers_problem as problem
from solvers_problem import INITIAL, MONTH, PARAMETERS, TIMES, Timing

from jaxmal import Fixed, Periodic, ensemble, simulate, xiao_zou

#: Each target error, and the steps a month at which the search for it starts.
FIRST_GUESS = {1e-3: 3, 1e-6: 10}
MEMBERS = 16384
CHECKED = 256
PEERS = {"jitcdde": peers.with_jitcdde, "deSolve::dede": peers.with_dede, "diffrax, Tsit5 chain": peers.with_chain}
FLOOR = "C loop (the floor)"


class Row(NamedTuple):
    task: str
    solver: str
    timing: Timing
    compiling: float


def model_of(p: Any) -> Any:
    kernel1, kernel2 = (Fixed(tau, reach=problem.LONGEST_LATENCY) for tau in p[8:])
    constants = dict(zip(problem.NAMES[:6], p[:6], strict=True))
    return xiao_zou(**constants, m=Periodic(p[6], p[7], period=problem.YEAR), kernel1=kernel1, kernel2=kernel2)


def solve(p: Any, **accuracy: Any) -> Any:
    run = simulate(model_of(p), INITIAL, TIMES, history="constant", throw=False, **accuracy)
    return jnp.stack(list(run.states.values()))


def prevalence(p: Any, **accuracy: Any) -> Any:
    return solve(p, **accuracy)[2].mean()


def compiled(function: Callable[[Any], Any]) -> tuple[Callable[[], Any], float]:
    began = time.perf_counter()
    program = jax.jit(function).lower(PARAMETERS).compile()
    parameters = jnp.asarray(PARAMETERS)
    return lambda: jax.block_until_ready(program(parameters)), time.perf_counter() - began


def members(count: int, **accuracy: Any) -> Any:
    """Run members whose latencies and biting rate are within a tenth of those of the single solve."""
    factors = np.random.default_rng(0).uniform(0.9, 1.1, (MEMBERS, 3))[:count]
    sample = dict(zip(("tau1", "tau2", "a"), (factors * PARAMETERS[[8, 9, 0]]).T, strict=True))
    model = model_of(PARAMETERS)
    return ensemble(model, INITIAL, TIMES, sample=sample, history="constant", progress=False, **accuracy)


def stacked(runs: Any) -> np.ndarray:
    return np.stack([runs[name][:CHECKED] for name in INITIAL], axis=1)


def refined(target: float, substeps: int, trial: Callable[[float], tuple[float, float, Any]]) -> tuple[int, Any]:
    """Return the steps a month that meet the target, and that trial. Each compiles, so its error sets the next."""
    while (tried := trial(MONTH / substeps))[0] > target:
        substeps = math.ceil(substeps * (tried[0] / target) ** (1 / 3.5))
    return substeps, tried


def ours(target: float, truth: np.ndarray, gradient: Any, members_truth: Any) -> Iterator[Row]:
    """Time each of jaxmal's tasks, and the C version of its solve."""

    def one(step: float) -> tuple[float, float, Any]:
        run, compiling = compiled(functools.partial(solve, step=step))
        return problem.error_of(run(), truth), compiling, run

    def many(step: float) -> tuple[float, float, Any]:
        began = time.perf_counter()
        error = problem.error_of(stacked(members(CHECKED, step=step)), members_truth)
        return error, time.perf_counter() - began, functools.partial(members, MEMBERS, step=step)

    def timing(substeps: int, error: float, run: Callable[[], Any], each: int = 1) -> Timing:
        run()  # the whole ensemble has yet to compile
        return Timing(f"step {MONTH / substeps:.2g} d", error, problem.cpu_seconds(run, each))

    substeps, (error, compiling, run) = refined(target, FIRST_GUESS[target], one)
    yield Row("solve", "jaxmal", timing(substeps, error, run), compiling)
    if shutil.which("cc"):
        in_c, compiling = peers.floor(substeps)
        if not (gap := problem.error_of(in_c(), np.asarray(run()))) < 1e-12:
            raise SystemExit(f"The C loop differs from jaxmal by {gap:.1e}, so it is no longer the same method.")
        yield Row("solve", FLOOR, timing(substeps, problem.error_of(in_c(), truth), in_c), compiling)
    run, compiling = compiled(jax.value_and_grad(functools.partial(prevalence, step=MONTH / substeps)))
    error = problem.error_of(run()[1] * PARAMETERS, gradient)
    yield Row("gradient", "jaxmal", timing(substeps, error, run), compiling)
    substeps, (error, compiling, run) = refined(target, substeps, many)
    yield Row("ensemble member", "jaxmal", timing(substeps, error, run, MEMBERS), compiling)


def show(target: float, rows: list[Row]) -> None:
    timed = list(zip(rows, problem.in_turn([row.timing for row in rows]), strict=True))
    fastest = min((seconds for row, seconds in timed if row.solver in PEERS and row.timing.error <= target), default=0)
    floor = next((seconds for row, seconds in timed if row.solver == FLOOR), 0)
    for (task, solver, timing, compiling), seconds in timed:
        notes = [] if timing.error <= target else ["misses the target"]
        if solver == "jaxmal" and fastest:
            # Forward differences take one solve for the value and one for each parameter.
            ratio = fastest * (1 + len(PARAMETERS) if task == "gradient" else 1) / seconds
            notes.append(f"{ratio:.1f} times as fast as the fastest peer")
        if (task, solver) == ("solve", "jaxmal") and floor:
            notes.append(f"{seconds / floor:.1f} times the floor")
        figures = f"{timing.error:.1e} | {1e3 * seconds:.3g} | {compiling:.1f}"
        print(f"| {target:.0e} | {task} | {solver} | {timing.setting} | {figures} | {'; '.join(notes)} |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    exact = jax.jit(functools.partial(solve, step=MONTH / 1024))
    truth = np.asarray(exact(PARAMETERS))
    nudges = 1e-5 * np.diag(PARAMETERS)
    gradient = [(exact(PARAMETERS + nudge) - exact(PARAMETERS - nudge))[2].mean() / 2e-5 for nudge in nudges]
    print("| Target | Task | Solver | Setting | Error | Time, ms | Compiling, s | Note |")
    print("|---|---|---|---|---|---|---|---|")
    rows: dict[float, list[Row]] = {target: [] for target in FIRST_GUESS}
    for name, peer in PEERS.items():
        try:
            compiling, timings = peer(list(FIRST_GUESS), truth)
        except (ImportError, FileNotFoundError, subprocess.CalledProcessError) as fault:
            print(f"{name} is left out: {fault}", file=sys.stderr)
            continue
        for target, timing in timings.items():
            rows[target].append(Row("solve", name, timing, compiling))
    members_truth = stacked(members(CHECKED, step=MONTH / 256))
    for target, others in rows.items():
        show(target, [*others, *ours(target, truth, np.array(gradient), members_truth)])


if __name__ == "__main__":
    main()
