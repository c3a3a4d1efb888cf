"""Ensembles and national plans on the GPU and on the CPU, as the manual's table. `make gpu` runs it after the tests.

    python benchmarks/devices.py [cpu] [gpu] [--members N] [--places N]

Stock diffrax has no delays, so it solves chains of 20 stages by Tsit5 under `jax.vmap`: its steps are larger tasks,
and its error is larger. Steps a second leave out compilation. Commands are whole processes, on a warm cache.
"""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from places import simulated, timed
from solvers_peers import chain_solution
from solvers_problem import INITIAL, MONTH, NAMES, PARAMETERS, TIMES, YEAR

import jaxmal
from jaxmal._runtime import take_gpu_memory_as_needed

PLANS = Path(__file__).parents[1] / "examples" / "plans"
STEP = MONTH / 8
FEWER_FOR_DIFFRAX = {"cpu": 1000, "gpu": 25}


def a_second(steps_taken: Callable[[], Any]) -> str:
    steps_taken()
    began = time.perf_counter()
    return f"{float(steps_taken()) / (time.perf_counter() - began):.1e}"


def with_ensemble(latencies: np.ndarray, precision: str) -> float:
    constants = dict(zip(NAMES[:6], PARAMETERS[:6], strict=True))
    model = jaxmal.xiao_zou(**constants, m=jaxmal.Periodic(*PARAMETERS[6:8], period=YEAR), kernel1=12.0, kernel2=10.0)
    sample = dict(zip(NAMES[8:], latencies.T, strict=True))
    options = {"history": "constant", "step": STEP, "variables": ["I1"], "precision": precision}
    return int(jaxmal.ensemble(model, INITIAL, TIMES, sample=sample, **options).ok.sum()) * TIMES[-1] / STEP


@jax.jit
def with_diffrax(latencies: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The steps taken, and the results, without which XLA would not keep them."""
    solved = jax.vmap(lambda own: chain_solution(20, jax.numpy.append(PARAMETERS[:8], own)))(latencies)
    return solved.stats["num_steps"].sum(), solved.ys


def column(device: str, members: int, country: Path) -> dict[str, str]:
    latencies = np.random.default_rng(0).uniform([9, 8], [25, 16], (members, 2))
    cells = {}
    with jax.default_device(device):
        for precision in ("float64", "float32"):
            run = functools.partial(with_ensemble, latencies, precision)
            cells[f"`ensemble` in {precision}, steps a second"] = a_second(run)
        fewer = latencies[:: FEWER_FOR_DIFFRAX[device]]
        cells["Stock diffrax in float64, steps a second"] = a_second(lambda: with_diffrax(fewer)[0])
    for command, file in (("scenarios", "compare.toml"), ("optimise", "budget.toml")):
        arguments = [command, str(country), str(PLANS / file), "--device", device]
        _, warm = (timed(arguments, country.with_name("cache")) for _ in range(2))
        cells[f"A country's `{command}`, seconds"] = warm.split(" | ")[0]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("devices", nargs="*", default=["cpu", "gpu"])
    parser.add_argument("--members", type=int, default=2**18)
    parser.add_argument("--places", type=int, default=8)
    given = parser.parse_args()
    take_gpu_memory_as_needed()  # the commands share the card with this process
    jax.config.update("jax_enable_x64", True)
    names = [jax.devices(device)[0].device_kind for device in given.devices]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        cases = simulated(scratch / "simulated.csv", given.places, 60)
        timed(
            ["fit", str(cases), "--method", "fast", "--out", str(scratch / "country"), "--device", "cpu"],
            scratch / "cache",
        )
        columns = [column(device, given.members, scratch / "country") for device in given.devices]
    print(f"| | {' | '.join(names)} |\n|---{'|---' * len(names)}|")
    for label in columns[0]:
        print(f"| {label} | {' | '.join(cells[label] for cells in columns)} |")


if __name__ == "__main__":
    main()
