"""Plans against what real districts then counted: python inference/hindcasts.py FIELD_FOLDER [--plot FILE]

The folder holds malawi_districts.csv and malawi_campaigns.csv (Kalonde; Topazian et al. 2021). Each district is cut
before the net campaign of September 2018. It is fitted with its earlier rounds as the past, and run for three years
under the rounds that followed. The baseline repeats the last twelve months, with an sd of 0.4 in the log.

Settings were chosen on every other district in alphabetical order, from the first. The rest are reported apart.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import study
from scipy.special import ndtri

import jaxmal
from jaxmal._parallel import thread_map
from jaxmal.cli import configure_jax

CUT = "2018-09"
YEARS, DRAWS = 3, 1000
LEVELS = np.array([0.05, 0.5, 0.95])
BASELINE_SD = 0.4
NEAR_MONTHS, NEAR_SHARE = 6, 0.25  # `as now` should be within this share of the forecast over these months


def plan_of(rounds: pd.DataFrame) -> jaxmal.Plan:
    """Turn rows of the table of campaigns into a plan."""
    kinds = {"nets": jaxmal.Nets, "spraying": jaxmal.Spraying}
    settings = (row.dropna().drop(["location", "measure"]).to_dict() for _, row in rounds.iterrows())
    return jaxmal.Plan(*(kinds[kind](**own) for kind, own in zip(rounds["measure"], settings, strict=True)))


def hindcast(counts: pd.DataFrame, rounds: pd.DataFrame, seed: int) -> study.Record:
    """Fit one district up to the cut, and return the quantiles of each later year's cases under its real rounds."""
    is_past = rounds["start"] < CUT
    past = plan_of(rounds[is_past])
    fit = jaxmal.fit(counts[counts["month"] < CUT], past=past, method="fast", seed=seed, progress=False)
    plan = plan_of(rounds[~is_past]) + jaxmal.Plan(stop=True)
    cases = jaxmal.compare_plans(fit, {"real": plan}, years=YEARS, draws=DRAWS, seed=seed, progress=False).cases
    forecast = jaxmal.forecast(fit, NEAR_MONTHS, seed=seed).draws
    return {
        "quantiles": np.quantile(cases[1].reshape(DRAWS, YEARS, 12).sum(axis=2), LEVELS, axis=0).T.tolist(),
        "over_forecast": float(np.median(cases[0, :, :NEAR_MONTHS].sum(axis=1)) / np.median(forecast.sum(axis=1))),
        "problems": fit.summary()["diagnostics"]["problems"],
    }


def quantile_score(truth: np.ndarray, quantiles: np.ndarray) -> float:
    """The mean pinball loss, doubled, on the log scale. `quantiles` has a last axis of LEVELS."""
    error = np.log(truth)[..., None] - np.log(quantiles)
    return float(np.mean(2 * error * (LEVELS - (error < 0))))


def plot(places: list[str], truth: np.ndarray, quantiles: np.ndarray, path: Path) -> None:
    """Both arrays are relative to the year before the cut."""
    figure, panels = plt.subplots(1, YEARS, figsize=(10, 6.2), sharex=True, sharey=True, layout="constrained")
    order = np.argsort(truth.mean(axis=1))
    names = np.array(places)[order]
    for year, axes in enumerate(panels):
        low, median, high = quantiles[order, year].T
        axes.axvline(1, color="0.75", zorder=0)
        axes.errorbar(median, names, xerr=(median - low, high - median), fmt="o", ms=4, label="jaxmal, 90% interval")
        axes.plot(truth[order, year], names, "D", ms=4, color="#d9730d", label="counted", zorder=3)
        axes.set(xscale="log", title=f"Year {year + 1}")
        axes.set_xticks([0.1, 0.25, 0.5, 1, 2], ["0.1", "0.25", "0.5", "1", "2"])
        axes.minorticks_off()
    panels[1].set_xlabel("Reported cases, over those of the year before September 2018")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3, help="how many, from --seed on")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    configure_jax()
    warnings.simplefilter("ignore", jaxmal.JaxmalWarning)  # convergence is in the table
    campaigns = pd.read_csv(options.folder / "malawi_campaigns.csv")
    districts = dict(list(pd.read_csv(options.folder / "malawi_districts.csv").groupby("location")))
    results = study.Results("hindcasts", options)

    later = [own["cases"][own["month"] >= CUT].interpolate().to_numpy()[: 12 * YEARS] for own in districts.values()]
    truth = np.reshape(later, (-1, YEARS, 12)).sum(axis=2)
    last_year = np.array([[12 * own["cases"][own["month"] < CUT].tail(12).mean()] for own in districts.values()])
    baseline = last_year[..., None] * np.exp(BASELINE_SD * ndtri(LEVELS))
    halves = {"All": slice(None), "Used for settings": slice(0, None, 2), "Held out": slice(1, None, 2)}
    rows = []
    for seed in range(options.seed, options.seed + options.seeds):

        def of_place(place: str, seed: int = seed) -> study.Record:
            rounds = campaigns[campaigns["location"] == place]
            return results.get(f"{place}{seed}", lambda: hindcast(districts[place], rounds, seed))

        started = time.perf_counter()
        records = list(thread_map(of_place, districts))
        print(f"Seed {seed}: {time.perf_counter() - started:.0f} s for the fits, plans and forecasts.")
        quantiles = np.array([record["quantiles"] for record in records])
        is_inside = (quantiles[..., 0] <= truth) & (truth <= quantiles[..., 2])
        is_near = np.abs(np.array([record["over_forecast"] for record in records]) - 1) <= NEAR_SHARE
        for name, half in halves.items():
            score = quantile_score(truth[half], quantiles[half]) / quantile_score(truth[half], baseline[half])
            width = np.median(quantiles[half, :, 2] / quantiles[half, :, 0])
            shares = f"{is_inside[half].mean():.0%}", f"{width:.1f}", f"{is_near[half].mean():.0%}"
            rows.append((name, seed, f"{score:.2f}", *shares, study.converged(records[half])))
        if options.plot and seed == options.seed:
            plot(list(districts), truth / last_year, quantiles / last_year[..., None], options.plot)
    header = "Districts", "Seed", "Score over baseline", "Inside 90%", "Upper over lower", "Near forecast", "Converged"
    study.print_table(header, sorted(rows))


if __name__ == "__main__":
    main()
