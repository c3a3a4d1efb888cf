"""Time of `jaxmal scenarios`, `optimise` and `sensitivity` on a saved fit, as processes on a cold and a warm cache.

Give a fit's folder, which is copied, or a file of cases to fit first. Without either, the simulated example is fitted.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
PLANS = ROOT / "examples" / "plans"


def timed(cache: Path, *arguments: object) -> tuple[float, float]:
    """The wall and CPU seconds of one command."""
    command = [sys.executable, "-m", "jaxmal", *map(str, arguments)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    subprocess.run(
        command, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    )
    wall = time.perf_counter() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    source = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "jaxmal" / "data" / "simulated_cases.csv"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "fit"
        if source.is_dir():
            shutil.copytree(source, folder)
        else:
            timed(Path(scratch) / "fitting", "fit", source, "--out", folder)
        tasks = {
            "Five three-year plans on 1,000 draws, with the report": ("scenarios", folder, PLANS / "compare.toml"),
            "A budget over three interventions, 200 draws": ("optimise", folder, PLANS / "budget.toml"),
            "Sensitivity on 200 draws, with global indices": ("sensitivity", folder, "--global", "posterior"),
        }
        print(f"| {source.name} | first run, s | its CPU, s | second run, s |\n|---|---|---|---|")
        for label, arguments in tasks.items():
            cache = Path(scratch) / arguments[0]
            wall, cpu = timed(cache, *arguments)
            again, _ = timed(cache, *arguments)
            print(f"| {label} | {wall:.1f} | {cpu:.1f} | {again:.1f} |", flush=True)


if __name__ == "__main__":
    main()
