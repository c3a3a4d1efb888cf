"""Time each command and each main Python function, cold and warm, on simulated inputs.

    python benchmarks/timings.py [TASK ...] [--large] [--python] [--baseline CHECKOUT]

A command is a whole process, with an empty compilation cache and then a full one. With --python, a function is called
twice in one new process. The small inputs are 60 months and five years of a model, and the large ones 600 months and
fifty years. A CHECKOUT of another commit is timed in turn with this one.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]

# Each task's command and Python expression.
TASKS = {
    "read": ("read cases.csv", "jaxmal.read_cases('cases.csv')"),
    "fit": ("fit cases.csv --out fit --overwrite", "jaxmal.fit('cases.csv')"),
    "forecast": ("forecast fit", "jaxmal.forecast(jaxmal.load_fit('fit'), 6)"),
    "scenarios": (
        "scenarios fit plans/compare.toml",
        "jaxmal.compare_plans(jaxmal.load_fit('fit'), jaxmal.load_plans('plans/compare.toml').plans)",
    ),
    "optimise": (
        "optimise fit plans/budget.toml --budget 200000",
        "jaxmal.optimise(jaxmal.load_fit('fit'), *jaxmal.load_plans('plans/budget.toml').plans.values(), 200_000)",
    ),
    "sensitivity": ("sensitivity fit", "jaxmal.fit_sensitivity(jaxmal.load_fit('fit'))"),
    "compare": ("compare fit copy", "jaxmal.compare(['fit', 'copy'])"),
    "backtest": ("backtest cases.csv", "jaxmal.backtest('cases.csv')"),
    "vivax": ("fit cases.csv --disease vivax --out vivax --overwrite", "jaxmal.fit('cases.csv', disease='vivax')"),
    "zika": ("fit outbreak.csv --disease zika --out zika --overwrite", "jaxmal.fit('outbreak.csv', disease='zika')"),
    "simulate": ("simulate model.toml --out run.csv", "jaxmal.simulate(file.model, file.initial, file.times)"),
    "analyse": ("analyse model.toml", "jaxmal.analyse(file.model)"),
    "model-sensitivity": ("sensitivity model.toml", "jaxmal.model_sensitivity(file.model, file.initial, file.times)"),
    "ensemble": (None, "jaxmal.ensemble(file.model, file.initial, file.times[::15], grid={'a': biting_rates})"),
}
USUAL = ("read", "fit", "forecast", "scenarios", "simulate", "analyse")  # the rest take minutes in all
NEED_A_FIT = {"forecast", "scenarios", "optimise", "sensitivity", "compare"}
CALL_TWICE = """
import time, jaxmal, numpy
file, biting_rates = jaxmal.load_model("model.toml"), numpy.linspace(0.2, 0.4, 1000)
with open("seconds", "w", buffering=1) as seconds:
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        {}
        print(time.perf_counter() - wall, time.process_time() - cpu, file=seconds)
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float


def timed(arguments: list, cache: Path, source: Path = ROOT, folder: Path | None = None) -> Cost:
    """Run Python in `folder`, with the jaxmal of the checkout `source`."""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-P", *map(str, arguments)]
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(command, env=os.environ | settings, cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            raise SystemExit(f"Failed: {' '.join(command)}\n{output.read()}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak / 1e9)


def write_inputs(folder: Path, is_large: bool) -> None:
    """The cases are steady, at 50 per 1,000 a year among 50,000 people, with a mild season and 15% noise."""
    rng = np.random.default_rng(0)

    def write(name: str, dates: pd.Index, mean: np.ndarray) -> None:
        cases = rng.negative_binomial(44, 44 / (44 + mean))
        pd.DataFrame({"date": dates, "cases": cases, "population": 50_000}).to_csv(folder / name, index=False)

    months, weeks, days = (600, 60, 18262) if is_large else (60, 20, 1826)
    season = 1 + 0.3 * np.cos(2 * np.pi * np.arange(months) / 12)
    write("cases.csv", pd.period_range("1970-01", periods=months, freq="M"), 2500 / 12 * season)
    outbreak = 100 / np.cosh(np.linspace(-3, 3, weeks)) ** 2
    write("outbreak.csv", pd.date_range("2016-01-04", periods=weeks, freq="7D"), outbreak)
    model = (ROOT / "examples" / "models" / "seasonal.toml").read_text()
    (folder / "model.toml").write_text(model.replace("stop = 1826", f"stop = {days}"))
    shutil.copytree(ROOT / "examples" / "plans", folder / "plans")


def cold_and_warm(task: str, in_python: bool, source: Path, folder: Path) -> list:
    command, expression = TASKS[task]
    if task in NEED_A_FIT and not (folder / "copy").exists():
        if not (folder / "fit").exists():
            timed(["-m", "jaxmal", *TASKS["fit"][0].split()], folder / "cache-fit", source, folder)
        shutil.copytree(folder / "fit", folder / "copy")
    cache = Path(tempfile.mkdtemp(dir=folder))
    if command and not in_python:
        return [timed(["-m", "jaxmal", *command.split()], cache, source, folder)[:2] for _ in range(2)]
    timed(["-c", CALL_TWICE.format(expression)], cache, source, folder)
    return np.loadtxt(folder / "seconds").tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"all, or some of: {', '.join(TASKS)}")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--python", action="store_true")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT")
    given = parser.parse_args()
    tasks = list(TASKS) if given.tasks == ["all"] else given.tasks or USUAL
    if unknown := set(tasks) - set(TASKS):
        parser.error(f"There is no task {unknown.pop()}.")
    sources = {"": ROOT} | ({", baseline": given.baseline.resolve()} if given.baseline else {})
    print("| Task | Cold (s) | Its CPU | Warm (s) | Its CPU |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folders = {label: Path(tempfile.mkdtemp(dir=scratch)) for label in sources}
        for folder in folders.values():
            write_inputs(folder, given.large)
        for task in tasks:
            for label, source in sources.items():
                seconds = np.ravel(cold_and_warm(task, given.python, source, folders[label]))
                print(f"| {task}{label} | {' | '.join(f'{one:.1f}' for one in seconds)} |", flush=True)


if __name__ == "__main__":
    main()
