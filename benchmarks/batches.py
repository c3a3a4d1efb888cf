"""The cost of plans on a CPU, side by side with another commit, in processor seconds on a warm compilation cache.

    git worktree add ../earlier 8ecc564
    python benchmarks/batches.py ../earlier [TASK ...] [--places N] [--keep DIR]

Each commit fits the simulated example and a simulated country for itself, and both run the earlier one's plan files.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from places import simulated

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "jaxmal" / "data" / "simulated_cases.csv"
TASKS = ("draw", "scenarios", "optimise", "backtest", "country", "tenths")
FEW, MANY = 200, 1000


def further_draw(folder: str, file: str) -> float:
    """The microseconds that one more draw of one plan takes, from the best of two runs at each size."""
    import jaxmal

    fit, plans = jaxmal.load_fit(folder), jaxmal.load_plans(file).plans
    taken = []
    for draws in (FEW, MANY) * 2:
        began = time.process_time()
        jaxmal.compare_plans(fit, plans, years=3, draws=draws, progress=False)
        taken.append(time.process_time() - began)
    return 1e6 * (min(taken[1::2]) - min(taken[::2])) / (MANY - FEW) / (len(plans) + 1)


class Checkout:
    def __init__(self, root: Path, scratch: Path, plans: Path) -> None:
        scratch.mkdir(exist_ok=True)
        self.scratch, self.plans = scratch, plans
        paths = os.pathsep.join([str(root.resolve()), str(ROOT / "benchmarks")])
        self.environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"}
        self.environment |= {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}

    def python(self, *arguments: object) -> str:
        command = [sys.executable, "-P", *map(str, arguments)]
        return subprocess.run(command, env=self.environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    def fitted(self, name: str, cases: Path) -> Path:
        if not (self.scratch / name).exists():
            self.python("-m", "jaxmal", "fit", cases, "--method", "fast", "--out", self.scratch / name)
        return self.scratch / name

    def warm(self, *arguments: object) -> float:
        """The processor seconds of a command's second run."""
        for _ in range(2):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            self.python("-m", "jaxmal", *arguments)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def measure(self, task: str, country: Path, budget: Path) -> float:
        if task in ("country", "tenths"):
            return self.warm("optimise", self.fitted("country", country), budget, "--budget", 2_000_000)
        if task == "backtest":
            return self.warm(task, EXAMPLE)
        district, compare = self.fitted("district", EXAMPLE), self.plans / "compare.toml"
        if task == "draw":
            code = "import sys, batches; print(batches.further_draw(*sys.argv[1:]))"
            return float(self.python("-c", code, district, compare))
        return self.warm(task, district, compare if task == "scenarios" else budget)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("tasks", nargs="*", default=TASKS, help=", ".join(TASKS))
    parser.add_argument("--places", type=int, default=12)
    parser.add_argument("--keep", type=Path, help="a folder in which the fits and caches outlast the run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch, plans = given.keep or Path(name), given.earlier / "examples" / "plans"
        scratch.mkdir(exist_ok=True)
        country, budget = simulated(scratch / "country.csv", given.places, 60), plans / "budget.toml"
        # The earlier commit shared out every measure in tenths, where nets and spraying are now whole campaigns.
        tenths = scratch / "tenths.toml"
        tenths.write_text(re.sub(r"\{ coverage", "{ minimum_coverage = 0, coverage", budget.read_text()))
        earlier, now = Checkout(given.earlier, scratch / "earlier", plans), Checkout(ROOT, scratch / "now", plans)
        print("| Task | Earlier | Now | Ratio |\n|---|---|---|---|")
        before: dict[str, float] = {}
        for task in given.tasks:
            same = "country" if task == "tenths" else task
            before[same] = before.get(same) or earlier.measure(same, country, budget)
            after = now.measure(task, country, tenths if task == "tenths" else budget)
            print(f"| {task} | {before[same]:.1f} | {after:.1f} | {after / before[same]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
