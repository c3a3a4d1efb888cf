"""Time and memory of `jaxmal fit --method fast` on a file of many places, as a whole process on a cold cache.

    python benchmarks/places.py [FILE [OPTION ...]]

Options go to `jaxmal fit`. Without a file, it simulates 12 places of 120 months.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def simulated(path: Path, places: int = 12, months: int = 120) -> Path:
    rng, dates = np.random.default_rng(0), pd.date_range("2010-01-01", periods=months, freq="MS")
    tables = []
    for place in range(places):
        log_mean = rng.uniform(1, 6) + np.cos(2 * np.pi * np.arange(months) / 12) + rng.normal(0, 0.1, months).cumsum()
        cases = rng.negative_binomial(20, 20 / (20 + np.exp(log_mean)))
        tables.append(pd.DataFrame({"location": f"Simulated {place + 1}", "date": dates, "cases": cases}))
    pd.concat(tables).assign(population=200_000).to_csv(path, index=False)
    return path


def timed(command: list[str], cache: Path) -> float:
    started = time.perf_counter()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        data = sys.argv[1:] or [str(simulated(scratch / "simulated.csv"))]
        command = [sys.executable, "-m", "jaxmal", "fit", *data, "--method", "fast", "--out", str(scratch / "out")]
        seconds = timed(command, scratch / "cache")
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        resumed = timed(command, scratch / "cache")
        status = pd.read_csv(scratch / "out" / "places.csv")["status"]
        written = sum(path.stat().st_size for path in (scratch / "out").rglob("*"))
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print("| File | Places | Converged | Failed | Wall (s) | CPU (s) | Memory (GB) | Written (MB) | Run again (s) |")
    print("|---|---|---|---|---|---|---|---|---|")
    print(
        f"| {Path(data[0]).name} | {len(status)} | {(status == 'converged').sum()} | {(status == 'failed').sum()} "
        f"| {seconds:.0f} | {usage.ru_utime + usage.ru_stime:.0f} | {peak / 1e9:.2f} | {written / 1e6:.0f} "
        f"| {resumed:.0f} |"
    )


if __name__ == "__main__":
    main()
