"""The bias in R0 from fitting exponential latencies to data that had fixed ones: python inference/latency_bias.py

Each data set is drawn from the default prior and fitted twice, so that all else cancels in the ratio of the two.
"""

import functools
from collections.abc import Sequence

import numpy as np
import study

import jaxmal

SHAPES = ("fixed", "exponential")


def trial(seed: int, index: int, shape: str, method: str) -> study.Record:
    rng = np.random.default_rng([seed, index])
    data = study.simulated(rng, study.draw_truth(rng))
    config = {"latency1": shape, "latency2": shape}
    return study.record_of(jaxmal.fit(data.table, config=config, method=method, seed=index, progress=False), data.truth)


def survival_ratio(record: study.Record) -> float:
    """R0 with exponential latencies over R0 with fixed ones, at the true parameters."""
    truth = {name: row["truth"] for name, row in record["parameters"].items()}
    deaths = np.array([truth["d1"] * truth["tau1"], truth["d2"] * truth["tau2"]])
    return float(np.prod(np.exp(deaths) / (1 + deaths)))


def ratio_cells(ratios: Sequence[float]) -> list[str]:
    """The geometric mean with its 90% interval, and the range."""
    logs = np.log(ratios)
    mean, low, high = np.exp(logs.mean() + np.array([0, -1.645, 1.645]) * logs.std(ddof=1) / np.sqrt(len(logs)))
    return [f"{mean:.2f} ({low:.2f} to {high:.2f})", f"{min(ratios):.2f} to {max(ratios):.2f}"]


def main() -> None:
    parser = study.parser(__doc__, sets=40)
    parser.add_argument("--method", choices=["nuts", "fast"], default="fast")
    options = parser.parse_args()
    results = study.Results("latency_bias", options)

    def record(shape: str, index: int) -> study.Record:
        compute = functools.partial(trial, options.seed, index, shape, options.method)
        return results.get(f"{shape}-{options.method}-{index:03}", compute)

    records = {shape: [record(shape, index) for index in range(options.sets)] for shape in SHAPES}
    pairs = [pair for pair in zip(*records.values(), strict=True) if len(study.finished(pair)) == 2]
    fixed, exponential = zip(*pairs, strict=True)
    ratios = {"R0, with nothing fitted": [survival_ratio(one) for one in fixed]}
    for name in ("R0", "m"):
        medians = [study.estimates(fits, name)["median"] for fits in (fixed, exponential)]
        ratios[f"{name}, fitted"] = list(medians[1] / medians[0])
    rows = [[label, *ratio_cells(values)] for label, values in ratios.items()]
    study.print_table([f"Exponential over fixed, {len(pairs)} pairs", "Mean (90% interval)", "Range"], rows)

    rows = []
    for shape, fits in records.items():
        r0 = study.estimates(fits, "R0")
        to_truth = ratio_cells(list(r0["median"] / r0["truth"]))[0]
        rows.append([shape, study.converged(fits), to_truth, f"{r0['covers'].sum()} of {len(fits)}"])
    print()
    study.print_table(["Latencies fitted", "Converged", "R0 over the truth", "90% interval covers R0"], rows)


if __name__ == "__main__":
    main()
