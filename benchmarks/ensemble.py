"""Large ensembles of ten-year runs, each member with its own latencies and biting rate.

Each row is a whole process, from import to result, compilation included. Its error is then measured on 256 members
against steps of 0.12 days.
"""

import resource
import subprocess
import sys
import time
from typing import Any

import numpy as np
from solvers_problem import INITIAL, MONTH, NAMES, PARAMETERS, TIMES, YEAR, error_of

CHECKED = 256
ROWS: dict[str, tuple[int, dict[str, Any]]] = {
    "tolerance 1e-3": (100_000, {"tolerance": 1e-3}),
    "step 3.8 d": (100_000, {"step": MONTH / 8}),
    "step 3.8 d, float32": (100_000, {"step": MONTH / 8, "precision": "float32"}),
    "step 3.8 d, I1 only": (1_000_000, {"step": MONTH / 8, "variables": ["I1"]}),
}


def measure(row: str) -> None:
    began = time.perf_counter()
    from jaxmal import Periodic, ensemble, xiao_zou

    count, options = ROWS[row]
    rng = np.random.default_rng(0)
    sample = {"tau1": rng.uniform(9, 25, count), "tau2": rng.uniform(8, 16, count), "a": rng.uniform(0.25, 0.35, count)}
    constants = dict(zip(NAMES[:6], PARAMETERS[:6], strict=True))
    model = xiao_zou(**constants, m=Periodic(*PARAMETERS[6:8], period=YEAR), kernel1=12.0, kernel2=10.0)
    runs = ensemble(model, INITIAL, TIMES, sample=sample, history="constant", **options)
    wall, processor = time.perf_counter() - began, time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    first = {name: values[:CHECKED] for name, values in sample.items()}
    truth = ensemble(model, INITIAL, TIMES, sample=first, history="constant", step=MONTH / 256)
    error = max(error_of(runs[name][:CHECKED], truth[name].values) for name in options.get("variables", INITIAL))
    figures = f"{wall:.1f} | {processor:.1f} | {peak / 1e9:.2f} | {error:.1e} | {int((~runs.ok).sum())}"
    print(f"| {count:,} | {row} | {figures} |", flush=True)


def main() -> None:
    print("| Members | Setting | Wall, s | Processor, s | Peak memory, GB | Error | Failed |")
    print("|---|---|---|---|---|---|---|", flush=True)
    for row in ROWS:
        subprocess.run([sys.executable, __file__, row], check=True)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
