"""Two published Zika outbreaks, fitted with the default priors: python inference/outbreaks.py FOLDER

FOLDER holds yap_zika.csv (columns onset_date, value) and girardot_zika.csv (date, cases). Both tables come with the R
package outbreaks.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import study
from scipy import optimize

import jaxmal


class Outbreak(NamedTuple):
    file: str
    period: str
    cases: str
    population: int
    published: str
    introduction: jaxmal.Prior | None = None


GIRARDOT = Outbreak("girardot_zika.csv", "date", "cases", 102_225, "4.61 (4.11 to 5.16)")
OUTBREAKS = {
    "Yap": Outbreak("yap_zika.csv", "onset_date", "value", 7391, "4.8 to 14, or 4.8 (2.9 to 8.1)"),
    "Girardot": GIRARDOT,
    # Girardot's first infection lies at the edge of its default prior, so this shows how much the edge matters.
    "Girardot, wider": GIRARDOT._replace(introduction=jaxmal.Prior("uniform", lo=-365, hi=96)),
}


def trial(outbreak: Outbreak, data: Path, seed: int, folder: Path) -> study.Record:
    series = jaxmal.read_cases(
        data / outbreak.file, period=outbreak.period, cases=outbreak.cases, population=outbreak.population
    )
    priors = {"introduction": outbreak.introduction} if outbreak.introduction else None
    fit = jaxmal.fit(series, disease="zika", priors=priors, seed=seed, progress=False)
    fit.save(folder, overwrite=True)
    return study.record_of(fit, {})


def discount(fit: jaxmal.Fit, rate: np.ndarray | float, shape: str = "lognormal") -> np.ndarray:
    """The Laplace transform of the generation interval, by draw. At the initial growth rate it is 1 / R0."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    def survival(latency: str, death: np.ndarray) -> np.ndarray:
        mean, variance = fit.draws(latency), np.log1p(fit.draws(f"{latency}_cv") ** 2)
        if shape == "exponential":
            return 1 / (1 + death * mean)
        return (
            weights @ np.exp(-death * mean * np.exp(np.sqrt(variance) * nodes[:, None] - variance / 2)) / weights.sum()
        )

    def offspring(rate: np.ndarray | float) -> np.ndarray:
        human, mosquito = fit.draws("d1") + rate, fit.draws("d2") + rate
        return survival("tau1", human) * survival("tau2", mosquito) / ((fit.draws("gamma1") + human) * mosquito)

    return offspring(rate) / offspring(0.0)


def column(outbreak: Outbreak, fit: jaxmal.Fit) -> dict[str, str]:
    def interval(draws: np.ndarray) -> str:
        return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(draws, [0.5, 0.025, 0.975]))

    r0, diagnostics = fit.draws("R0"), fit.summary()["diagnostics"]
    growth = optimize.newton(lambda rate: np.log(r0 * discount(fit, rate)), np.zeros(len(r0)))
    generation = (1 - discount(fit, 1e-6)) / 1e-6
    short, long = np.quantile(generation, [0.1, 0.9])
    return {
        "Converged": "yes" if fit.converged else "no",
        "Divergent draws": f"{diagnostics['divergences']} of {diagnostics['draws']:,}",
        "Published R0": outbreak.published,
        "R0": interval(r0),
        "Infections reported, %": interval(100 * fit.draws("reporting")),
        "First infection, days before the series": interval(-fit.draws("introduction")),
        "Noise beyond Poisson": interval(fit.draws("noise")),
        "First doubling time, days": interval(np.log(2) / growth),
        "Mean generation interval, days": interval(generation),
        "R0 in the tenth of draws with the shortest": interval(r0[generation <= short]),
        "R0 in the tenth with the longest": interval(r0[generation >= long]),
        "R0 for the same growth, were latencies exponential": interval(1 / discount(fit, growth, "exponential")),
    }


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if missing := {one.file for one in OUTBREAKS.values() if not (options.data / one.file).is_file()}:
        parser.error(f"{options.data} does not hold {' or '.join(sorted(missing))}.")
    results, columns = study.Results("outbreaks", options), []
    for name, outbreak in OUTBREAKS.items():
        record = results.get(
            name, functools.partial(trial, outbreak, options.data, options.seed, results.folder / name)
        )
        if "error" in record:
            raise SystemExit(f"{name}: {record['error']} Delete {results.folder} to try again.")
        columns.append(column(outbreak, jaxmal.load_fit(results.folder / name)))
    study.print_table(["", *OUTBREAKS], [[label, *(cells[label] for cells in columns)] for label in columns[0]])


if __name__ == "__main__":
    main()
