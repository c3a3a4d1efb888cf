"""Which data identify a, e1, e2 and tau2: python inference/recovery.py

Each truth lies well off the centre of its prior, so a fit that only repeats the prior cannot pass.
"""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import simulator
import study
from scipy import stats

import jaxmal
from jaxmal.posterior.priors import from_unbounded, unbounded_moments

TARGETS = ("a", "e1", "e2", "tau2")
OFFSET = 1.2  # prior standard deviations, on the log or logit scale
R0 = 3.0
TESTED = {"prevalence": 2000, "sporozoite": 3000, "mosquito_infection": 3000, "parity": 500}
RATE_CV = 0.2
KINDS = (*TESTED, "biting_rate", "blood_feeding")
# The kinds of survey, and how many times the usual effort goes into each.
DESIGNS = {"counts": ((), 1), "sporozoites": (("sporozoite",), 1), "everything": (KINDS, 1), "tenfold": (KINDS, 10)}


def off_centre(index: int) -> dict[str, float]:
    """True parameters from a two-level factorial design: over eight sets, each pair takes each corner twice."""
    signs = (-1.0) ** np.array([(index & mask).bit_count() for mask in (1, 2, 4, 7)])
    moments = [unbounded_moments(study.PRIORS[name]) for name in TARGETS]
    return {
        name: float(from_unbounded(study.PRIORS[name], centre + sign * OFFSET * spread))
        for name, sign, (centre, spread) in zip(TARGETS, signs, moments, strict=True)
    }


def surveys(rng: np.random.Generator, data: study.DataSet, effort: int) -> pd.DataFrame:
    """Simulate a survey of each kind on the tenth of every other month."""
    p, days = data.truth, data.calendar.edges[:-1:2] + 9
    pools = {name: np.interp(days + 0.5, data.solution.index, data.solution[name]) for name in simulator.POOLS}
    density = data.density[np.searchsorted(data.calendar.block_edges, days + 0.5) - 1]
    means = {
        "prevalence": pools["untreated"] + pools["treated"],
        "sporozoite": pools["I2"],
        "mosquito_infection": 1 - pools["S2"],
        "parity": np.full(len(days), np.exp(-p["d2"] * p["feeding_cycle"])),
        "biting_rate": p["a"] * density,
        "blood_feeding": np.full(len(days), p["a"]),
    }
    tables, cv = [], RATE_CV / np.sqrt(effort)
    variance = np.log1p(cv**2)
    for kind, mean in means.items():
        if kind in TESTED:
            columns = {"positive": rng.binomial(effort * TESTED[kind], mean), "tested": effort * TESTED[kind]}
        else:
            columns = {"value": stats.lognorm(variance**0.5, scale=mean / np.exp(variance / 2)).rvs(random_state=rng)}
            columns["cv"] = cv
        tables.append(pd.DataFrame({"date": days.astype(int).astype("datetime64[D]"), "kind": kind, **columns}))
    return pd.concat(tables, ignore_index=True)


def trial(seed: int, index: int, design: str, method: str, folder: Path) -> study.Record:
    rng = np.random.default_rng([seed, index])
    data = study.simulated(rng, study.draw_truth(rng) | off_centre(index), R0)
    kinds, effort = DESIGNS[design]
    table = surveys(rng, data, effort)
    evidence = table[table["kind"].isin(kinds)] if kinds else None
    fit = jaxmal.fit(
        data.table.assign(location="Simulated"), evidence=evidence, method=method, seed=index, progress=False
    )
    fit.save(folder, overwrite=True)
    return study.record_of(fit, data.truth)


def row(records: Sequence[study.Record], name: str) -> list[str]:
    found = study.estimates(records, name)
    return [
        f"{found['contraction'].min():.2f} to {found['contraction'].max():.2f}",
        f"{found['informed'].sum()} of {len(records)}",
        f"{found['covers'].sum()} of {len(records)}",
        f"{(found['median'] / found['truth'] - 1).abs().median():.0%}",
    ]


def main() -> None:
    parser = study.parser(__doc__, sets=8)
    parser.add_argument("--method", choices=["nuts", "fast"], default="fast")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    results, rows = study.Results("recovery", options), []
    for design in options.designs:
        names = [f"{design}-{options.method}-{index}" for index in range(options.sets)]
        records = [
            results.get(
                name, functools.partial(trial, options.seed, index, design, options.method, results.folder / name)
            )
            for index, name in enumerate(names)
        ]
        rows += [[design, study.converged(records), name, *row(records, name)] for name in (*TARGETS, "R0")]
    study.print_table(["Data", "Converged", "", "Contraction", "Called informed", "Covered", "Median error"], rows)


if __name__ == "__main__":
    main()
