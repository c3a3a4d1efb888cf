"""What the studies share: their options, their saved results, simulated data sets and Markdown tables."""

import argparse
import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import simulator

import jaxmal
from jaxmal._files import write_text
from jaxmal.inference.surveillance.parameters import DISEASES

PRIORS = DISEASES["falciparum"].priors
MONTHS = 60
POPULATION = 250_000
SCALINGS = 30  # the most rescalings of density to reach a given R0: the response undoes part of each

Record = dict[str, Any]


def parser(description: str | None, sets: int | None = None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--results", type=Path, default=Path(__file__).parent / "results", help="where fits are kept")
    if sets:
        options.add_argument("--sets", type=int, default=sets, help=f"simulated data sets (default: {sets})")
    return options


class Results:
    """A cache with a file for each finished fit, so that a study can resume. Delete the folder to start again."""

    def __init__(self, study: str, options: argparse.Namespace) -> None:
        # Results under another seed, other priors or another simulator must not be mistaken for these.
        design = repr((options.seed, MONTHS, POPULATION, DISEASES, Path(simulator.__file__).read_text()))
        self.folder = options.results / f"{study}-{hashlib.sha256(design.encode()).hexdigest()[:8]}"

    def get(self, name: str, compute: Callable[[], Record]) -> Record:
        """Load the record of that name, or compute and save it. A failed fit's record holds its `error`."""
        path = self.folder / f"{name}.json"
        if not path.exists():
            started = time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jaxmal.JaxmalWarning)  # convergence is in the record
                try:
                    record = compute()
                except (jaxmal.InputError, jaxmal.SolverError) as error:
                    record = {"error": str(error)}
            write_text(path, json.dumps(record))
            outcome = record.get("error") or "; ".join(record.get("problems", [])[:2]) or "converged"
            print(f"{name}: {outcome} ({time.process_time() - started:.0f} s of CPU)", file=sys.stderr)
        return json.loads(path.read_text())


class DataSet(NamedTuple):
    """Simulated counts, and the truth behind them."""

    truth: dict[str, float]
    calendar: simulator.Calendar
    density: np.ndarray
    solution: pd.DataFrame
    expected: np.ndarray
    table: pd.DataFrame


def draw_truth(rng: np.random.Generator) -> dict[str, float]:
    return {name: float(prior.quantile(rng.uniform())) for name, prior in PRIORS.items()}


def simulated(rng: np.random.Generator, truth: Mapping[str, float], r0: float | None = None) -> DataSet:
    """Simulate a data set. With `r0`, mosquito density is scaled to give it within 5%."""
    calendar = simulator.Calendar(pd.period_range("2020-01", periods=MONTHS, freq="M"), truth["reporting_delay"])
    density, amplitude = simulator.draw_density(rng, truth, calendar)
    factor = 1.0
    for _ in range(SCALINGS):
        solution = simulator.solve(truth, factor * density, calendar, POPULATION)
        truth = {**truth, "R0": float(simulator.true_r0(truth, solution, calendar))}
        if r0 is None or abs(truth["R0"] / r0 - 1) < 0.05:
            break
        factor *= r0 / truth["R0"]
    else:
        raise RuntimeError(f"No density gave an R0 of {r0}.")
    truth["m"] *= factor
    expected = simulator.expected_cases(truth, solution, calendar.edges, POPULATION)
    expected *= simulator.draw_reporting_seasonality(rng, truth, calendar, amplitude)
    table = simulator.case_table(calendar, simulator.draw_cases(rng, expected, truth["noise"]), POPULATION)
    return DataSet(truth, calendar, simulator.density_of(solution), solution, expected, table)


def record_of(fit: Any, truth: Mapping[str, float]) -> Record:
    summary = fit.summary()
    estimates = {name: row | {"truth": truth.get(name)} for name, row in summary["parameters"].items()}
    return {"problems": summary["diagnostics"]["problems"], "parameters": estimates}


def finished(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if "error" not in record]


def estimates(records: Iterable[Record], name: str) -> pd.DataFrame:
    """One parameter's estimates: a row for each finished fit, with whether its 90% interval `covers` the truth."""
    columns = ["truth", "median", "q05", "q95", "contraction", "informed"]
    rows = pd.DataFrame([record["parameters"][name] for record in finished(records)], columns=columns)
    return rows.assign(covers=(rows["q05"] <= rows["truth"]) & (rows["truth"] <= rows["q95"]))


def converged(records: Sequence[Record]) -> str:
    return f"{sum(not record['problems'] for record in finished(records))} of {len(records)}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
