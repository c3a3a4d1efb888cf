"""Small models whose solutions are known, and the published cases."""

import json
import math
from pathlib import Path
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmal.latencies.bounded import Fixed
from jaxmal.models.base import Channel, Model
from jaxmal.models.published.systems import xiao_zou

CASES = {c["id"]: c for c in json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())["cases"]}
RATES = {"a": 0.3, "e1": 0.4, "e2": 0.5, "d1": 0.002, "d2": 0.1, "gamma1": 0.03, "m": 3.0}
MALARIA = xiao_zou(**RATES, kernel1=Fixed(12.0), kernel2=Fixed(9.0))
SEEDED = {"S1": 0.98, "L1": 0.0, "I1": 0.02, "S2": 0.99, "L2": 0.0, "I2": 0.01}


class Feedback(Model):
    """y' = -rate y(t - W)."""

    rate: Any
    kernel: Any
    states: ClassVar = ("y",)

    def channels(self):
        return {"wait": Channel(self.kernel)}

    def inflow(self, t, y):
        return {"wait": y["y"]}

    def field(self, t, y, outflow):
        return {"y": -self.rate * outflow["wait"]}


def feedback_solution(rate, tau, times, history):
    """The polynomial that solves Feedback from y = 1 with a fixed latency, and its derivative by that latency."""
    value, slope = np.ones(len(times)), np.zeros(len(times))
    for k in range(1, 60):
        lags = k - (history == "constant")
        since = np.maximum(np.asarray(times, float) - lags * tau, 0)
        value += (-rate * since) ** k / math.factorial(k)
        slope += (since > 0) * lags * rate * (-rate * since) ** (k - 1) / math.factorial(k - 1)
    return value, slope


class Pipe(Model):
    """Counts what emerges from an inflow that is a known function of time."""

    kernel: Any
    decay: Any = 0.05
    clock: Any = None
    states: ClassVar = ("emerged",)

    def channels(self):
        return {"wait": Channel(self.kernel, self.decay, self.clock)}

    def inflow(self, t, y):
        return {"wait": 1 + 0.5 * jnp.cos(t / 3)}

    def field(self, t, y, outflow):
        return {"emerged": outflow["wait"]}


def entered(t):
    """The integral of Pipe's inflow from 0."""
    return t + 1.5 * np.sin(t / 3)


def error(run, expected):
    """The largest gap relative to each state's peak."""
    return max(np.abs(run[k] - np.asarray(v)).max() / (np.abs(v).max() + 1e-300) for k, v in expected.items())


def states_of(case):
    return dict(zip(case["state_names"], np.transpose(case["states"]), strict=True))
