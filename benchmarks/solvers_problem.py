"""The problem that every solver is timed on: ten seasonal years of the Xiao-Zou system with fixed latencies.

The past is constant and the output is monthly. Error is the largest in any state, relative to that state's peak.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

NAMES = ("a", "e1", "e2", "d1", "d2", "gamma1", "m", "swing", "tau1", "tau2")
PARAMETERS = np.array([0.3, 0.4, 0.5, 1 / (60 * 365), 0.1, 0.02, 0.5, 0.3, 12.3, 10.7])
INITIAL = {"S1": 0.973, "L1": 0.007, "I1": 0.02, "S2": 0.97, "L2": 0.02, "I2": 0.01}
YEAR = 365.0
MONTH = YEAR / 12
TIMES = MONTH * np.arange(121)
LONGEST_LATENCY = 30.0
ROUNDS = 11


class Timing(NamedTuple):
    setting: str
    error: float
    measure: Callable[[], float]


def error_of(states: Any, truth: np.ndarray) -> float:
    """States are along the last axis but one, and time is along the last."""
    return float(np.max(np.abs(np.asarray(states) - truth).max(-1) / np.abs(truth).max(-1)))


def cpu_seconds(run: Callable[[], Any], each: int = 1) -> Callable[[], float]:
    """A measurement of the processor time, over all threads, of one of the `each` results of a call."""

    def measure() -> float:
        began, calls = time.process_time(), 0
        while (taken := time.process_time() - began) < 0.05:
            for _ in range(calls + 1):  # the clock itself takes a microsecond
                run()
            calls += calls + 1
        return taken / calls / each

    return measure


def in_turn(timings: Sequence[Timing]) -> list[float]:
    """The median seconds of each. They take turns, since a shared machine's speed drifts by a factor of two."""
    return np.median([[timing.measure() for timing in timings] for _ in range(ROUNDS)], axis=0).tolist()


def first_to_meet(
    targets: Iterable[float], ladder: Iterable[tuple[str, Callable[[], Any]]], truth: np.ndarray
) -> dict[float, Timing]:
    """For each target, the loosest setting whose measured error meets it, or else the last setting."""
    found, waiting = {}, list(targets)
    for setting, run in ladder:
        error = error_of(run(), truth)
        for target in [target for target in waiting if error <= target]:
            found[target] = Timing(setting, error, cpu_seconds(run))
            waiting.remove(target)
        if not waiting:
            return found
    return found | dict.fromkeys(waiting, Timing(setting, error, cpu_seconds(run)))
