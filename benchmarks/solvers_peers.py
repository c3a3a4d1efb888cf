"""Other ways to solve the problem. Each peer gives its compilation time and its timing at each target error."""

import contextlib
import ctypes
import functools
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from solvers_problem import (
    INITIAL,
    LONGEST_LATENCY,
    MONTH,
    NAMES,
    PARAMETERS,
    TIMES,
    YEAR,
    Timing,
    error_of,
    first_to_meet,
)

Result = tuple[float, dict[float, Timing]]

HERE = Path(__file__).parent
START = np.array(list(INITIAL.values()))
TOLERANCES = 10.0 ** -np.arange(1, 11, 0.25)


def _inflows(p: Sequence[Any], t: Any, y: Sequence[Any], sin: Any) -> tuple[Any, Any]:
    return p[0] * p[1] * (p[6] + p[7] * sin(2 * np.pi * t / YEAR)) * y[0] * y[5], p[0] * p[2] * y[3] * y[2]


def _field(p: Sequence[Any], y: Sequence[Any], inflow: Sequence[Any], outflow: Sequence[Any]) -> list[Any]:
    d1, d2, gamma1 = p[3], p[4], p[5]
    return [
        d1 - inflow[0] + gamma1 * y[2] - d1 * y[0],
        inflow[0] - outflow[0] - d1 * y[1],
        outflow[0] - (d1 + gamma1) * y[2],
        d2 - inflow[1] - d2 * y[3],
        inflow[1] - outflow[1] - d2 * y[4],
        outflow[1] - d2 * y[5],
    ]


def with_jitcdde(targets: Sequence[float], truth: np.ndarray) -> Result:
    import symengine
    from jitcdde import jitcdde, t, y

    p, now = symengine.symbols(NAMES), [y(i) for i in range(6)]
    outflow = [
        symengine.exp(-decay * tau) * _inflows(p, t - tau, [y(i, t - tau) for i in range(6)], symengine.sin)[which]
        for which, (decay, tau) in enumerate([(p[3], p[8]), (p[4], p[9])])
    ]
    equations = _field(p, now, _inflows(p, t, now, symengine.sin), outflow)
    began = time.perf_counter()
    solver = jitcdde(equations, control_pars=p, max_delay=LONGEST_LATENCY, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # or it tries to build jaxmal too
        solver.compile_C(simplify=False, do_cse=True)
    compiling = time.perf_counter() - began

    def solve(tolerance: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past(START)
        solver.set_parameters(*PARAMETERS)
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 100)
        solver.adjust_diff()
        return np.array([START, *map(solver.integrate, TIMES[1:])]).T

    with warnings.catch_warnings(action="ignore"):
        ladder = ((f"rtol {tolerance:.1e}", functools.partial(solve, tolerance)) for tolerance in TOLERANCES)
        return compiling, first_to_meet(targets, ladder, truth)


def with_dede(targets: Sequence[float], truth: np.ndarray) -> Result:
    def solve(tolerance: float) -> np.ndarray:
        """The seconds, by R's own clock, and then the states."""
        arguments = [str(number) for number in (tolerance, *PARAMETERS, *START)]
        return np.array(subprocess.check_output(["Rscript", HERE / "solvers_dede.R", *arguments]).split(), float)

    found, ladder = {}, iter(TOLERANCES[8::2])
    timing = Timing("", np.inf, float)
    for target in targets:
        while timing.error > target and (tolerance := next(ladder, None)):
            printed = solve(tolerance)
            timing = Timing(f"rtol {tolerance:.1e}", error_of(printed[1:].reshape(truth.shape), truth), printed[0].item)
        found[target] = timing
    return 0.0, found


def chain_solution(stages: int, p: jax.Array) -> diffrax.Solution:
    lags, decays = p[8:, None], p[3:5, None]
    rates, ages = stages / lags, lags * (np.arange(stages) + 1) / stages

    def field(t: Any, state: Any, _: None) -> Any:
        y, held = state
        inflow = jnp.stack(_inflows(p, t, y, jnp.sin))
        entering = jnp.concatenate([inflow[:, None], rates * held[:, :-1]], axis=1)
        return jnp.stack(_field(p, y, inflow, rates[:, 0] * held[:, -1])), entering - (rates + decays) * held

    past = jnp.stack(jnp.broadcast_arrays(*_inflows(p, -ages[0], START, jnp.sin)))
    first = jnp.asarray(START), past * jnp.exp(-decays * ages) / rates
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, TIMES[-1], None, first),
        saveat=diffrax.SaveAt(ts=TIMES, fn=lambda t, state, _: state[0]),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-8),
        max_steps=10**6,
    )


def _chain(stages: int, p: jax.Array) -> jax.Array:
    return chain_solution(stages, p).ys.T


def with_chain(targets: Sequence[float], truth: np.ndarray) -> Result:
    compiling = []

    def ladder() -> Iterator[tuple[str, Any]]:
        for stages in (20, 200):
            began = time.perf_counter()
            solve = jax.jit(functools.partial(_chain, stages)).lower(PARAMETERS).compile()
            compiling.append(time.perf_counter() - began)
            yield f"{stages} stages", lambda solve=solve: np.asarray(solve(PARAMETERS))

    found = first_to_meet(targets, ladder(), truth)
    return compiling[-1], found


def floor(substeps: int) -> tuple[Callable[[], np.ndarray], float]:
    """A solve in C by jaxmal's method at `substeps` a month, and its compilation time."""
    with tempfile.TemporaryDirectory() as folder:
        began, library = time.perf_counter(), f"{folder}/floor.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, HERE / "solvers_floor.c", "-o", library, "-lm"], check=True)
        compiling, function = time.perf_counter() - began, ctypes.CDLL(library).solve
    states = np.empty((len(TIMES), len(START))).T
    parameters, start, result = (ctypes.c_void_p(array.ctypes.data) for array in (PARAMETERS, START, states))
    arguments = parameters, start, len(TIMES), substeps, ctypes.c_double(MONTH / substeps), result

    def solve() -> np.ndarray:
        function(*arguments)
        return states

    return solve, compiling
