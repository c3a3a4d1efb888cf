"""Forecast skill against AutoARIMA, AutoETS and Chronos-2: python inference/forecast_skill.py DATA_FOLDER

The folder holds series/ (the six monthly series and bangladesh_panel.csv) and exports/ (malawi_dhis2_rdt.csv and
malawi_facility_population.csv). The peers need statsforecast and chronos-forecasting, and Chronos-2 is downloaded from
Hugging Face. Every forecast is kept in --results, so the study resumes, and --models may run them one at a time.
"""

import argparse
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxmal
from jaxmal._parallel import thread_map
from jaxmal.forecasting.backtesting import OURS, forecast_from, scored, training_lengths, training_series
from jaxmal.forecasting.forecasts import predictive_draws
from jaxmal.forecasting.panel import Checkpoints
from jaxmal.forecasting.totals import TOTAL, is_total
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.surveillance.settings import Settings, gather_settings
from jaxmal.places.forecasts import scores_of_places
from jaxmal.places.pooling import pooled_settings

HORIZON, SINGLE_ORIGINS, PANEL_ORIGINS = 6, 12, 5
SHORT_MONTHS, SHORT_PLACES = 24, 24
SINGLES = "surat surat_long malawi_chankhungu malawi_muloza bangladesh_alikadam bangladesh_sunamganj"
PEERS = ("AutoARIMA", "AutoETS", "Chronos-2", "Chronos-2 joint", "Chronos-2 counts", "Chronos-2 counts joint")
SETTINGS = gather_settings(method="fast")
_LEVELS = (np.arange(2000) + 0.5) / 2000


class Case(NamedTuple):
    name: str
    every: list[jaxmal.CaseSeries]
    lengths: Sequence[int]


def read_all(folder: Path) -> list[Case]:
    cases = []
    for name in SINGLES.split():
        every = jaxmal.read_cases(folder / "series" / f"{name}.csv")
        cases.append(Case(name, every, training_lengths(every[0], HORIZON, SINGLE_ORIGINS)))
    people = folder / "exports" / "malawi_facility_population.csv"
    clinics = jaxmal.read_cases(people.with_name("malawi_dhis2_rdt.csv"), places_across=True, population=people)
    clinics = [series for series in clinics if np.isfinite(series.cases).all()]
    usual = np.nanmedian([series.population[0] for series in clinics])  # four clinics have no population
    clinics = [dataclasses.replace(one, population=np.nan_to_num(one.population, nan=usual)) for one in clinics]
    upazilas = jaxmal.read_cases(folder / "series" / "bangladesh_panel.csv")
    for name, every in (("Malawi", clinics), ("Bangladesh", upazilas)):
        cases.append(Case(name, every, [len(every[0]) - HORIZON - 5 * back for back in range(PANEL_ORIGINS)][::-1]))
    return cases


def classical(model: str, cases: np.ndarray) -> np.ndarray:
    """A statsforecast model's forecast quantiles of log(1 + cases). Missing counts are interpolated first."""
    from statsforecast import models

    past = pd.Series(np.log1p(cases)).interpolate(limit_direction="both").to_numpy()
    ahead = getattr(models, model)(season_length=12).forecast(past, HORIZON, level=[90])
    mean, high = np.asarray(ahead["mean"]), np.asarray(ahead["hi-90"])
    return mean + ndtri(_LEVELS)[:, None] * (high - mean) / ndtri(0.95)


@functools.cache
def _chronos_pipeline() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def chronos(model: str, pasts: list[np.ndarray]) -> list[np.ndarray]:
    """Chronos-2's quantiles of log(1 + cases). `model` says whether it sees raw counts, and all places jointly."""
    pipeline, on_counts = _chronos_pipeline(), "counts" in model
    inputs = [(past if on_counts else np.log1p(past)).astype(np.float32) for past in pasts]
    found = pipeline.predict(inputs, HORIZON, batch_size=len(inputs), cross_learning="joint" in model)
    own = [np.sort(one[0].numpy(), axis=0) for one in found]
    own = [np.log1p(np.maximum(one, 0)) if on_counts else one for one in own]
    return [np.transpose([np.interp(ndtri(_LEVELS), ndtri(pipeline.quantiles), at) for at in one.T]) for one in own]


def peer_scores(model: str, case: Case) -> pd.DataFrame:
    tables = []
    for length in case.lengths:
        pasts = [series.cases[:length] for series in case.every]
        found = chronos(model, pasts) if model.startswith("Chronos") else [classical(model, past) for past in pasts]
        for series, logs in zip(case.every, found, strict=True):
            draws = np.round(np.expm1(np.maximum(logs, 0)))
            tables.append(scored(model, draws, series, length).assign(location=series.location))
    return pd.concat(tables)


def own_scores(case: Case, results: Path) -> pd.DataFrame:
    """The scores of jaxmal's forecasts at each origin. The places of a panel are pooled."""
    if len(case.every) > 1:
        kept = Checkpoints(results, case.name, None)
        table = scores_of_places(case.every, SETTINGS, True, case.lengths, HORIZON, kept, progress=True)
        return table[table["model"] == OURS]
    series = case.every[0]
    each = [scored(OURS, forecast_from(series, at, HORIZON, SETTINGS), series, at) for at in case.lengths]
    return pd.concat(each).assign(location=series.location)


def short_scores(case: Case, results: Path) -> pd.DataFrame:
    """The scores of short series: at each origin, a random sample of places is cut to its last months.

    Each is forecast in three ways: "alone"; "pooled" with the rest as known at the origin; and "late", pooled with the
    rest's full series.
    """
    tables, periods, kept = [], len(case.every[0]), Checkpoints(results, f"{case.name}-short", None)

    def one(task: tuple[str, jaxmal.CaseSeries, Settings, jaxmal.CaseSeries, int]) -> pd.DataFrame:
        model, past, settings, whole, length = task
        fit = fit_series(past, settings, periods=SHORT_MONTHS)
        draws = predictive_draws(fit, HORIZON, 1000, np.random.default_rng(0), periods=SHORT_MONTHS + HORIZON)
        return scored(model, draws, whole, length).assign(location=past.location)

    for length in case.lengths:
        pasts = [observed_span(training_series(series, length)) for series in case.every]
        able = [
            at for at, past in enumerate(pasts) if np.nansum(past.cases[-SHORT_MONTHS:]) > 0 and len(past) == length
        ]
        chosen = np.random.default_rng(length).choice(able, SHORT_PLACES, replace=False)
        short = {at: observed_span(pasts[at]._sliced(slice(-SHORT_MONTHS, None))) for at in chosen}
        tasks = [("alone", past, SETTINGS, case.every[at], length) for at, past in short.items()]
        for model, rest in (("pooled", pasts), ("late", map(observed_span, case.every))):
            pooled = pooled_settings(
                [short.get(*each) for each in enumerate(rest)], SETTINGS, periods, kept, second_stage=False
            )
            tasks += [(model, past, pooled[past.location], case.every[at], length) for at, past in short.items()]
        tables += thread_map(one, tasks)
    return pd.concat(tables)


def scores_of(model: str, case: Case, results: Path) -> pd.DataFrame:
    path = results / f"{case.name}-{model}.csv"
    if not path.exists():
        own = {OURS: own_scores, "short": short_scores}
        table = own[model](case, results) if model in own else peer_scores(model, case)
        table.to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").replace(path)
    return pd.read_csv(path).assign(case=case.name)


def gains(scores: pd.DataFrame) -> str:
    """The CRPS of pooled forecasts relative to short series alone, with intervals by a bootstrap over places."""
    labels = {"pooled": "pooled", "late": "pooled with the others' full series", OURS: "the whole series pooled"}
    paired = scores.pivot_table("crps_log", ["location", "origin"], "model")[["alone", *labels]].dropna()
    sums = paired.groupby("location").sum().to_numpy()
    again = sums[np.random.default_rng(0).integers(len(sums), size=(2000, len(sums)))].sum(axis=1)
    ratios, (low, high) = sums.sum(axis=0) / sums[:, 0].sum(), np.quantile(again / again[:, :1], [0.05, 0.95], axis=0)
    each = enumerate(labels.values(), 1)
    return ", ".join(f"{label} {ratios[at]:.3f} ({low[at]:.2f} to {high[at]:.2f})" for at, label in each)


def report(scores: pd.DataFrame, panels: list[str]) -> None:
    is_place, is_ours = ~scores["location"].astype(str).map(is_total), scores["model"] == OURS
    crps = scores[is_place].pivot_table("crps_log", "case", "model", sort=False)
    held = [scores[is_ours & rows].groupby("case")["held90"].mean() for rows in (is_place, scores["location"] == TOTAL)]
    peers, singles = [name for name in PEERS if name in crps], [name for name in crps.index if name not in panels]
    print(f"| | CRPS | {' | '.join(f'over {name}' for name in peers)} | 90% held | by the total |")
    print("|---" * (len(peers) + 4) + "|")
    for label, group in (("**Single series**", singles), ("**Panels**", panels)):
        for row, names in ({name: [name] for name in group} | {label: group}).items() if group else ():
            mean = np.exp(np.log(crps.loc[names]).mean(skipna=False))
            cells = [f"{mean[OURS]:.3f}", *(f"{mean[OURS] / mean[name]:.3f}" for name in peers)]
            cells += [f"{shares.reindex(names).mean():.0%}" for shares in held]
            print(f"| {row} | {' | '.join(cells).replace('nan%', '').replace('nan', '')} |")
    for name in panels if "pooled" in crps else ():
        print(f"{name}, against {SHORT_MONTHS} months of a place alone: {gains(scores[scores['case'] == name])}")


def is_run(model: str, case: Case) -> bool:
    return model != "AutoETS" if len(case.every) > 1 else model != "short" and "joint" not in model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results" / "forecast_skill")
    parser.add_argument("--models", nargs="+", choices=[OURS, "short", *PEERS], default=[OURS, "short", *PEERS])
    given = parser.parse_args()
    given.results.mkdir(parents=True, exist_ok=True)
    cases = read_all(given.folder)
    tables = [scores_of(model, case, given.results) for model in given.models for case in cases if is_run(model, case)]
    if OURS in given.models:
        report(pd.concat(tables, ignore_index=True), [case.name for case in cases if len(case.every) > 1])
