"""Recovery of R0 with relapses, imports and a rise in testing: python inference/near_elimination.py

The counts come from stochastic_simulator.py. Every fit is of 60 months by the fast method, so each study compiles once.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import stochastic_simulator
import study

from jaxmal._runtime import in_float64
from jaxmal.inference.surveillance.parameters import DISEASES, REGIONS
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.posterior.estimation import estimate
from jaxmal.reader.cases import read_cases

SETS = 50
AT_ONE_HALF = 10  # how many of the data sets with imports have an R0 of 0.5
POPULATION = {"relapse": 20_000, "imports": 730_000}
TESTING = "level", "level, with flags", "tripled", "tripled, with flags"


@functools.cache
def simulated(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true R0, the cases and the imported cases. The biology is drawn from the priors, and R0 is not."""
    rng = np.random.default_rng([seed, 7, 2 * (kind == "relapse")])
    priors = DISEASES["vivax"].priors | REGIONS["tropical"] if kind == "relapse" else DISEASES["falciparum"].priors
    p = {name: prior.quantile(rng.uniform(size=SETS)) for name, prior in priors.items()}
    if kind == "relapse":
        p |= {"R0": np.exp(rng.uniform(np.log(1.15), np.log(2.5), SETS)), "imports": np.ones(SETS)}
        p["infected"] = 0.2 * (1 - 1 / p["R0"])
    else:
        p |= {"relapse": np.zeros(SETS), "hypnozoite_loss": np.full(SETS, 0.5), "radical_cure": np.ones(SETS)}
        p["R0"] = np.where(np.arange(SETS) < AT_ONE_HALF, 0.5, rng.uniform(0.2, 0.9, SETS))
        p["imports"] = np.exp(rng.uniform(np.log(10), np.log(200), SETS)) / p["reporting"]
        p["infected"] = p["imports"] / 365 * stochastic_simulator.infectious_days(p) / (1 - p["R0"]) / POPULATION[kind]
    return p["R0"], *stochastic_simulator.simulate(rng, p, POPULATION[kind])


@in_float64
def fitted(table: pd.DataFrame, columns: dict[str, Any], **options: Any) -> study.Record:
    """Fit `table` and summarise R0, skipping the prior draws and derived quantities that a report needs."""
    series = read_cases(table, cases="cases", cases_only=True, **columns)[0]
    settings = complete_settings(gather_settings(**options), series)
    problem, rng = SurveillanceProblem.of(series, settings), np.random.default_rng(0)
    found = estimate(problem, starting_points(problem, series, settings), "fast", settings.sampler, rng)
    r0, by_year = found.draws["R0"], np.median(found.draws["R0_by_year"][0, :, :5], axis=0).tolist()
    estimates = {"R0": np.quantile(r0, [0.05, 0.5, 0.95]).tolist(), "below_one": np.mean(r0 < 1), "by_year": by_year}
    return estimates | {"problems": found.verdict.problems}


def recovery(kind: str, seed: int, index: int) -> study.Record:
    truth, cases, imported = (rows[..., index] for rows in simulated(kind, seed))
    table = pd.DataFrame({"month": stochastic_simulator.MONTHS, "cases": cases, "population": POPULATION[kind]})
    if kind == "relapse":
        return fitted(table, {}, disease="vivax", region="tropical") | {"truth": float(truth)}
    return fitted(table.assign(imported=imported), {"imported": "imported"}) | {"truth": float(truth)}


def testing(design: str) -> study.Record:
    """Fit the package's example, where 30% of suspects are tested, or 90% in the last 30 months."""
    table = pd.read_csv(Path(__file__).parents[1] / "jaxmal" / "data" / "simulated_cases.csv")
    factor, suspected = np.where((np.arange(60) >= 30) & design.startswith("tripled"), 3, 1), 10 * table["cases"] + 5000
    table = table.assign(cases=factor * table["cases"], tested=np.round(0.3 * factor * suspected), suspected=suspected)
    return fitted(table, {name: name for name in ("tested", "suspected") if design.endswith("flags")})


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument(
        "--studies", nargs="+", default=["relapse", "imports", "testing"], choices=[*POPULATION, "testing"]
    )
    options = parser.parse_args()
    source = hashlib.sha256(Path(stochastic_simulator.__file__).read_bytes()).hexdigest()[:8]
    results = study.Results(f"elimination-{source}", options)
    for kind in options.studies:
        if kind == "testing":
            years = {design: results.get(design, functools.partial(testing, design))["by_year"] for design in TESTING}
            study.print_table(
                ["Counts", *map(str, range(1, 6))], ([name, *np.round(row, 2)] for name, row in years.items())
            )
            continue
        records = [
            results.get(f"{kind}-{at}", functools.partial(recovery, kind, options.seed, at)) for at in range(SETS)
        ]
        low, median, high, truth = np.array([[*one["R0"], one["truth"]] for one in study.finished(records)]).T
        row = [
            kind,
            study.converged(records),
            np.sum((low <= truth) & (truth <= high)),
            f"{np.median(median / truth):.2f}",
        ]
        study.print_table(["Study", "Converged", "Covered", "Median of estimate over truth"], [row])
        if kind == "imports":
            print("Least chance of R0 < 1 where it is 0.5:", min(one["below_one"] for one in records[:AT_ONE_HALF]))


if __name__ == "__main__":
    main()
