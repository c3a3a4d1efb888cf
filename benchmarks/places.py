"""Time and memory of `jaxmal fit --method fast` and `jaxmal forecast` on many places, as processes on a cold cache.

    python benchmarks/places.py [FILE | --places N --months N] [--out DIR] [OPTION ...]

Other options, such as --pool, go to `jaxmal fit`. Without a file, it simulates 12 places of 120 months.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def simulated(path: Path, places: int, months: int) -> Path:
    rng = np.random.default_rng(0)
    dates = pd.date_range("2010-01-01", periods=months, freq="MS")
    tables = []
    for place in range(places):
        log_mean = rng.uniform(1, 6) + np.cos(2 * np.pi * np.arange(months) / 12) + rng.normal(0, 0.1, months).cumsum()
        cases = rng.negative_binomial(20, 20 / (20 + np.exp(log_mean)))
        tables.append(pd.DataFrame({"location": f"Simulated {place + 1}", "date": dates, "cases": cases}))
    pd.concat(tables).assign(population=200_000).to_csv(path, index=False)
    return path


def timed(arguments: list[str], cache: Path) -> str:
    """Run a command, and return its wall time, CPU time and peak memory as cells of a Markdown table."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "jaxmal", *arguments], env=environment, stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(f"jaxmal {arguments[0]} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{time.perf_counter() - started:.0f} | {usage.ru_utime + usage.ru_stime:.0f} | {peak / 1e9:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--places", type=int, default=12)
    parser.add_argument("--months", type=int, default=120)
    parser.add_argument("--out", type=Path, help="keep the run in this new folder")
    given, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        out = given.out or scratch / "out"
        if not options or options[0].startswith("-"):
            options.insert(0, str(simulated(scratch / "simulated.csv", given.places, given.months)))
        fit = ["fit", *options, "--method", "fast", "--out", str(out)]
        print("| Command | Wall (s) | CPU (s) | Memory (GB) |\n|---|---|---|---|")
        for label, arguments in (("fit", fit), ("forecast", ["forecast", str(out)])):
            print(f"| {label} | {timed(arguments, scratch / 'cache')} |", flush=True)
        status = pd.read_csv(out / "places.csv")["status"].value_counts().to_dict()
        written = sum(path.stat().st_size for path in out.rglob("*"))
    print(f"{Path(options[0]).name}: {status}, {written / 1e6:.0f} MB written")


if __name__ == "__main__":
    main()
