"""`jaxmal fit` as a whole process: python benchmarks/fit.py SERIES_FOLDER [speed|series|updates|vivax|length ...]

speed: Surat with an empty compilation cache and with a full one, by the fast method, and as an update by one month.
    If JAXMAL_BASELINE names a checkout of another commit, that is timed in turn with this one.
series: the other real monthly series, with one cache among them.
updates: Dengzhou and those series by one month, each beside a fresh fit. The first of each may compile.
vivax: Korea and Dengzhou, with an empty cache.
length: simulated series of 60 and 600 months, with an empty cache and with a full one.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

HEADLINE = ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting")
KOREA_AT_RISK = 3_000_000  # assumed: the file states no population
MONTHLY = ("surat_long", "malawi_chankhungu", "malawi_muloza", "bangladesh_alikadam", "bangladesh_sunamganj")
SEEDS = 6  # the draws that a fit needs vary twofold with its seed


def fit(label: str, cache: Path, *arguments: object, source: str | None = None) -> Path:
    """Print a row, and return the fit's folder. `source` is a checkout to run in place of the installed jaxmal."""
    out = Path(tempfile.mkdtemp(dir=cache.parent))
    command = [sys.executable, "-m", "jaxmal", "fit", *map(str, arguments), "--out", str(out)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    process = subprocess.Popen(
        command, env=environment, cwd=source, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    summary = json.loads((out / "summary.json").read_text())
    table, about = pd.DataFrame(summary["parameters"]).T.loc[list(HEADLINE)], summary["diagnostics"]
    r0, gigabytes = summary["parameters"]["R0"], usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    ess = about.get("effective_draws") or table["ess_bulk"].min()
    carried = f", {about['carried_draws']} carried over" if "carried_draws" in about else ""
    print(
        f"| {label} | {seconds:.1f} | {usage.ru_utime + usage.ru_stime:.0f} | {gigabytes:.2f} "
        f"| {r0['median']:.2f} ({r0['q05']:.2f}–{r0['q95']:.2f}) | {'yes' if about['converged'] else 'NO'} "
        f"| {about['draws']}{carried} | {ess:.0f} |",
        flush=True,
    )
    return out


def speed(folder: Path, scratch: Path) -> None:
    surat, baseline = folder / "surat.csv", os.environ.get("JAXMAL_BASELINE")
    for seed, state in itertools.product(range(SEEDS), ("cold", "warm")):
        label, cache = f"Surat, {state}, seed {seed}", scratch / f"surat{seed}"
        fit(label, cache, surat, "--seed", seed)
        if baseline:
            fit(f"{label}, baseline", scratch / f"baseline{seed}", surat, "--seed", seed, source=baseline)
    for label in ("first", "second", "third", "fourth"):
        fit(f"Surat, fast, {label}", cache, surat, "--method", "fast")
    pd.read_csv(folder / "surat_long.csv").tail(200).to_csv(scratch / "other.csv", index=False)
    fit("The last 200 months of surat_long, with Surat's cache", cache, scratch / "other.csv")
    pd.read_csv(surat)[:-1].to_csv(scratch / "shorter.csv", index=False)
    for seed in range(SEEDS):
        earlier = fit(f"Surat without its last month, seed {seed}", cache, scratch / "shorter.csv", "--seed", seed)
        for label in ("first", "again")[bool(seed) :]:
            fit(f"Its update, {label}", cache, surat, "--seed", seed, "--from", earlier)
        fit("A fresh fit beside it", cache, surat, "--seed", seed)


def series(folder: Path, scratch: Path) -> None:
    for name in MONTHLY:
        fit(name, scratch / "monthly", folder / f"{name}.csv")
    climate = ("--covariate", "rainfall", "--covariate", "humidity")
    fit("surat, rainfall and humidity", scratch / "monthly", folder / "surat.csv", *climate)


def updates(folder: Path, scratch: Path) -> None:
    for name, options in (*((name, ()) for name in MONTHLY), ("dengzhou_vivax", ("--disease", "vivax"))):
        whole, cache = folder / f"{name}.csv", scratch / "monthly"
        pd.read_csv(whole)[:-1].to_csv(scratch / whole.name, index=False)
        earlier = fit(f"{name} without its last month", cache, scratch / whole.name, *options)
        for label in ("first", "again"):
            fit(f"Its update, {label}", cache, whole, *options, "--from", earlier)
            fit(f"{name}, {label}", cache, whole, *options)


def vivax(folder: Path, scratch: Path) -> None:
    for name, options in (("dengzhou_vivax", ()), ("korea_vivax", ("--population", KOREA_AT_RISK))):
        fit(name, scratch / name, folder / f"{name}.csv", "--disease", "vivax", *options)


def length(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    mean = 200 * np.exp(
        np.cos(2 * np.pi * np.arange(600) / 12) + np.convolve(rng.normal(0, 0.15, 605), [1] * 6, "valid")
    )
    months = pd.period_range("1970-01", periods=600, freq="M")
    table = pd.DataFrame({"month": months, "cases": rng.negative_binomial(50, 50 / (50 + mean)), "population": 500_000})
    for count in (60, 600):
        table.head(count).to_csv(scratch / "simulated.csv", index=False)
        for state in ("cold", "warm"):
            fit(f"simulated, {count} months, {state}", scratch / str(count), scratch / "simulated.csv")


if __name__ == "__main__":
    parts = {"speed": speed, "series": series, "updates": updates, "vivax": vivax, "length": length}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        raise SystemExit(__doc__)
    print("| Fit | Wall (s) | CPU (s) | GB | R0 (90%) | Converged | Draws | ESS |\n" + "|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        for part in sys.argv[2:] or parts:
            parts[part](Path(sys.argv[1]).resolve(), Path(name))
