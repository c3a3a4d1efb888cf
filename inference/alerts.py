"""How often alerts catch a lasting rise that is added to real counts, and how often a steady place has one.

    python inference/alerts.py FILE...

Each file is a panel, or one place. At every month of its last five years, the alerts are those that a run would give
on the counts up to then. Nothing is fitted. A rise multiplies a year of counts, and starts at every seventh month.
Rises are judged without the third reason for an alert, the forecast, which could only add to those caught.
"""

import argparse
import dataclasses
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from study import print_table

import jaxmal
from jaxmal import CaseSeries
from jaxmal.forecasting.alerts import count_alerts, on_last_year, periods_in, reported
from jaxmal.forecasting.recent import recent_rows, with_latest_peaks
from jaxmal.reader.checks import screened

MONTHS = 60
FACTORS = (2, 3)
STRIDE = 7  # months between the starts of rises, which so fall in every season
LEAST_CASES = 240  # in the year before a rise: 20 a month


def rows_at(places: Sequence[CaseSeries], day: np.datetime64) -> dict[str, dict]:
    known = [series.head(int(np.sum(series.end <= day))) for series in places if series.end[0] <= day]
    return recent_rows([series for series in known if np.isfinite(series.cases).any()])


def steady_alerts(places: Sequence[CaseSeries], days: np.ndarray) -> list[str]:
    """The share with an alert, of the places whose last year, or last three months, is within a quarter of before."""
    rows = [row for day in days for row in rows_at(places, day).values() if "alert" in row]
    shares = []
    for now, before in (("compared_cases", "compared_cases_before"), ("latest_cases", "latest_before")):
        steady = [bool(row["alert"]) for row in rows if row[before] and abs(row[now] / row[before] - 1) <= 0.25]
        shares.append(f"{np.mean(steady):.1%} of {len(steady):,}")
    return shares


def caught(places: Sequence[CaseSeries], days: np.ndarray, factor: float) -> list[str]:
    """The share of the rises' third to twelfth months that have an alert, and of rises that have one in them all.

    The last figure leaves out rises that a real fall cancelled: some quarter was not a quarter up on the year before.
    """
    alerts, visible = [], []
    for first, series in itertools.product(range(0, len(days) - 12, STRIDE), places):
        since, year_before = days[first], days[first] - np.timedelta64(365, "D")
        if np.nansum(series.cases[(series.end > year_before) & (series.end <= since)]) < LEAST_CASES:
            continue
        raised = dataclasses.replace(series, cases=np.round(series.cases * np.where(series.end > since, factor, 1)))
        known = [raised.head(int(np.sum(series.end <= day))) for day in days[first + 3 : first + 13]]
        alerts.append([bool(count_alerts(with_latest_peaks(one, screened(one)[0]))) for one in known])
        quarters = [on_last_year(one, reported(one, len(one), 3)) for one in known]
        visible.append(all(now > 1.25 * before for now, before in quarters))
    whole = np.all(alerts, axis=1)
    shares = [f"{some.mean():.0%} of {len(some)}" for some in (whole, whole[visible])]
    return [f"{np.mean(alerts):.0%}", *shares]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("files", type=Path, nargs="+")
    rows = []
    for file in options.parse_args().files:
        places = jaxmal.read_cases(file, cases_only=True)
        longest = max(places, key=len)
        year = periods_in(longest, 12)
        # Two years come first, so that the earliest alerts are those of a short series.
        days = longest.end[
            np.arange(2 * year - 1, len(longest), year / 12).round().astype(int).clip(max=len(longest) - 1)
        ][-MONTHS:]
        rises = [cell for factor in FACTORS for cell in caught(places, days, factor)]
        rows.append([file.stem, *steady_alerts(places, days), *rises])
        print(file.stem, "done", file=sys.stderr)
    header = ["", "steady years alerted", "steady quarters alerted"]
    print_table(
        header + [f"×{factor}: {what}" for factor in FACTORS for what in ("months", "throughout", "if not cancelled")],
        rows,
    )


if __name__ == "__main__":
    main()
