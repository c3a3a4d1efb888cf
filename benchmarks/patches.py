"""How `xiao_zou_patches` scales: the cost of a gradient for 6 and 60 patches, and the memory of a run of 200.

Every patch has its own seasonal mosquitoes and fixed latencies. The gradient is that of the mean prevalence over ten
years, at a step of a day, in each patch's mosquitoes and latencies and in every share of `time_spent`. The large run
has daily output and the default tolerance. Times are processor time, and each row is a process of its own.
"""

import resource
import subprocess
import sys
import time
import timeit
from typing import Any

import jax
import numpy as np

import jaxmal

DAYS = np.arange(3651.0)
START = {"S1": 0.98, "L1": 0, "I1": 0.02, "S2": 0.99, "L2": 0, "I2": 0.01}


def values_of(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 500, (count, 2))
    people = rng.uniform(1e4, 1e5, count)
    return {
        "m": rng.uniform(0.2, 3, count),
        "tau1": rng.uniform(10, 14, count),
        "tau2": rng.uniform(8, 16, count),
        "population": people,
        "time_spent": jaxmal.gravity_model(people, np.linalg.norm(places[:, None] - places, axis=-1), away=0.1),
    }


def model_of(m: Any, tau1: Any, tau2: Any, **people: Any) -> jaxmal.Model:
    rates = {"a": 0.3, "e1": 0.4, "e2": 0.5, "d1": 0.002, "d2": 0.1, "gamma1": 0.03}
    kernel1, kernel2 = (jaxmal.Fixed(tau, reach=30) for tau in (tau1, tau2))
    return jaxmal.xiao_zou_patches(**rates, m=jaxmal.Periodic(m, m / 2), kernel1=kernel1, kernel2=kernel2, **people)


def prevalence(values: dict[str, Any]) -> jax.Array:
    return jaxmal.simulate(model_of(**values), START, DAYS[::73], step=1, throw=False)["I1"].mean()


def measure(task: str, count: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    values = jax.device_put(values_of(count))
    began = time.process_time()
    function = (
        jax.jit(jax.grad(prevalence))
        if task == "gradient"
        else lambda values: jaxmal.simulate(model_of(**values), START, DAYS).states
    )
    assert all(np.isfinite(result).all() for result in function(values).values())
    first = time.process_time() - began
    again = timeit.Timer(lambda: jax.block_until_ready(function(values)), timer=time.process_time)
    seconds = np.median(again.repeat(7 if task == "gradient" else 1, 1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"| {task} | {count} | {first - seconds:.1f} | {1000 * seconds:.0f} | {peak / 1e9:.2f} |", flush=True)


def main() -> None:
    print("| Task | Patches | Compilation (s) | Run (ms) | GB |\n|---|---|---|---|---|", flush=True)
    for row in (("gradient", "6"), ("gradient", "60"), ("simulate", "200")):
        subprocess.run([sys.executable, __file__, *row], check=True)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
