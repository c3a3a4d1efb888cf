"""Simulation-based calibration (Talts et al. 2018) of the default fit: python inference/calibration.py

Each data set is drawn from the default prior and solved by simulator.py. If the fit is calibrated, a 90% interval
covers the truth nine times in ten, and the truth's rank among the posterior draws is uniform.
"""

import functools
from collections.abc import Sequence

import numpy as np
import study
from scipy import stats

import jaxmal

PARAMETERS = ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting")
RANKED = ("R0", "log likelihood")
RANKED_DRAWS = 99  # a tenth of the draws at most, so that they are close to independent
BINS = 10


def log_likelihood(cases: np.ndarray, expected: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    size = np.asarray(noise)[..., None] ** -2.0
    return stats.nbinom.logpmf(cases, size, size / (size + expected)).sum(axis=-1)


def rank(truth: float, draws: np.ndarray) -> int:
    """The rank of the truth among thinned draws. Autocorrelated draws would pile the ranks up at both ends."""
    return int(np.sum(draws[np.linspace(0, len(draws) - 1, RANKED_DRAWS).astype(int)] < truth))


def trial(seed: int, index: int, method: str, max_draws: int | None) -> study.Record:
    rng = np.random.default_rng([seed, index])
    data = study.simulated(rng, study.draw_truth(rng))
    config = {"sampler": {"max_draws": max_draws}} if max_draws else None
    fit = jaxmal.fit(data.table, method=method, seed=int(rng.integers(2**32)), config=config, progress=False)
    cases = data.table["cases"].to_numpy()
    at_truth = log_likelihood(cases, data.expected + 1e-6, data.truth["noise"])
    at_draws = log_likelihood(cases, fit.draws("expected"), fit.draws("noise"))
    ranks = {name: rank(data.truth[name], fit.draws(name)) for name in PARAMETERS}
    return study.record_of(fit, data.truth) | {"ranks": ranks | {"log likelihood": rank(float(at_truth), at_draws)}}


def column(records: Sequence[study.Record]) -> dict[str, str]:
    """One method's column of the table. Unconverged fits are included, and a fit that failed counts as a miss."""
    done = study.finished(records)
    cells = {"Converged": study.converged(records), "Gave no result": str(len(records) - len(done))}
    for name in PARAMETERS:
        cells[f"90% interval covers {name}"] = f"{study.estimates(done, name)['covers'].sum() / len(records):.0%}"
    for name in RANKED:
        counts = np.histogram([record["ranks"][name] for record in done], BINS, (0, RANKED_DRAWS + 1))[0]
        cells[f"Ranks of {name}, by tenth"] = " ".join(map(str, counts))
        cells[f"Uniformity of the ranks of {name}, p"] = f"{stats.chisquare(counts).pvalue:.2g}"
    return cells | {"Median contraction of log R0": f"{study.estimates(done, 'R0')['contraction'].median():.2f}"}


def main() -> None:
    parser = study.parser(__doc__, sets=200)
    parser.add_argument("--methods", nargs="+", choices=["nuts", "fast"], default=["nuts", "fast"])
    parser.add_argument("--max-draws", type=int, help="per chain, to save time on the sets that are slow to converge")
    options = parser.parse_args()
    results = study.Results("calibration", options)
    records: dict[str, list[study.Record]] = {method: [] for method in options.methods}
    for index in range(options.sets):
        for method, found in records.items():
            name = f"{method}-{index:03}-{options.max_draws or 'default'}"
            found.append(results.get(name, functools.partial(trial, options.seed, index, method, options.max_draws)))
    columns = [column(found) for found in records.values()]
    study.print_table(["", *records], [[label, *(cells[label] for cells in columns)] for label in columns[0]])


if __name__ == "__main__":
    main()
