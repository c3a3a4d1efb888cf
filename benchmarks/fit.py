"""`jaxmal fit` as a whole process: python benchmarks/fit.py SERIES_FOLDER [speed|series|length ...]

speed: Surat with an empty compilation cache, then with a full one.
series: every other real series, with an empty cache.
length: simulated series of 60 and 600 months, with an empty cache.
"""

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


def fit(label: str, cache: Path, *arguments: object) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jaxmal", "fit", *map(str, arguments), "--out", out]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
        started = time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"Failed: {' '.join(command)}")
        summary = json.loads(Path(out, "summary.json").read_text())
    table, about = pd.DataFrame(summary["parameters"]).T.loc[list(HEADLINE)], summary["diagnostics"]
    r0, gigabytes = summary["parameters"]["R0"], usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(
        f"| {label} | {seconds:.0f} | {usage.ru_utime + usage.ru_stime:.0f} | {gigabytes:.2f} "
        f"| {r0['median']:.2f} ({r0['q05']:.2f}–{r0['q95']:.2f}) | {'yes' if about['converged'] else 'NO'} "
        f"| {about['draws']} | {table['rhat'].max():.3f} | {table['ess_bulk'].min():.0f} "
        f"| {about['divergences']} |",
        flush=True,
    )


def speed(folder: Path, scratch: Path) -> None:
    for state in ("cold", "warm"):
        fit(f"Surat, {state}", scratch / "surat", folder / "surat.csv")


def series(folder: Path, scratch: Path) -> None:
    for name in MONTHLY:
        fit(name, scratch / name, folder / f"{name}.csv")
    climate = ("--covariate", "rainfall", "--covariate", "humidity")
    fit("surat, rainfall and humidity", scratch / "climate", folder / "surat.csv", *climate)
    fit(
        "korea_vivax",
        scratch / "korea",
        folder / "korea_vivax.csv",
        "--disease",
        "vivax",
        "--population",
        KOREA_AT_RISK,
    )


def length(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    mean = 200 * np.exp(
        np.cos(2 * np.pi * np.arange(600) / 12) + np.convolve(rng.normal(0, 0.15, 605), [1] * 6, "valid")
    )
    months = pd.period_range("1970-01", periods=600, freq="M")
    table = pd.DataFrame({"month": months, "cases": rng.negative_binomial(50, 50 / (50 + mean)), "population": 500_000})
    for count in (60, 600):
        table.head(count).to_csv(scratch / "simulated.csv", index=False)
        fit(f"simulated, {count} months", scratch / str(count), scratch / "simulated.csv")


if __name__ == "__main__":
    parts = {"speed": speed, "series": series, "length": length}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        raise SystemExit(__doc__)
    print(
        "| Fit | Wall (s) | CPU (s) | GB | R0 (90%) | Converged | Draws | R-hat | ESS | Divergences |\n"
        + "|---" * 10
        + "|"
    )
    with tempfile.TemporaryDirectory() as name:
        for part in sys.argv[2:] or parts:
            parts[part](Path(sys.argv[1]), Path(name))
