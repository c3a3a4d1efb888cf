"""How the cost of reading grows with the rows and with the places. All the files are simulated."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmal.reader.cases import read_cases
from jaxmal.reader.checks import check_series

REPEATS = 2


def panel(places: int, periods: int, rule: str) -> pd.DataFrame:
    names = [f"District {number}" for number in range(places)]
    days = pd.date_range("1990-01-01", periods=periods, freq=rule).strftime("%Y-%m-%d")
    table = pd.MultiIndex.from_product([names, days], names=["district", "date"]).to_frame(index=False)
    return table.assign(cases=np.random.default_rng(0).negative_binomial(3, 0.02, len(table)), population=500_000)


def long_daily(scale: int) -> pd.DataFrame:
    return panel(50, 1000 * scale, "D")


def long_monthly(scale: int) -> pd.DataFrame:
    return panel(300 * scale, 120, "MS")


def places_across(scale: int) -> pd.DataFrame:
    return long_monthly(scale).pivot(index="date", columns="district", values="cases").reset_index()


def periods_across(scale: int) -> pd.DataFrame:
    return long_monthly(scale).pivot(index="district", columns="date", values="cases").reset_index()


def line_list(scale: int) -> pd.DataFrame:
    cases = panel(50, 1000, "D").sample(50_000 * scale, replace=True, random_state=0)[["district", "date"]]
    return cases.assign(id=np.arange(len(cases)), age=np.arange(len(cases)) % 80)


FILES = {
    "Long, daily, 50 places: 50,000 rows": long_daily,
    "Line list: 50,000 rows": line_list,
    "Long, 120 months: 300 places": long_monthly,
    "Places across, 120 months: 300 places": places_across,
    "Periods across, 120 months: 300 places": periods_across,
}


def cpu_seconds(table: pd.DataFrame, path: Path) -> float:
    """The least CPU time in which the saved table is read and checked."""
    table.to_csv(path, index=False)
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        for series in read_cases(path):
            check_series(series)
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    print("| CSV file | CPU seconds | At ten times that size | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, make in FILES.items():
            small, large = (cpu_seconds(make(scale), Path(folder, "cases.csv")) for scale in (1, 10))
            print(f"| {name} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
