"""What half of a country's surveys tell of the other half: python inference/state_surveys.py DATA_FOLDER

Ten states of Nigeria are fitted three times, pooled and by the fast method: with no survey, and with those of every
second state by name, starting from the first and from the second. The folder must hold
exports/nigeria_Malaria_Cases.csv and field/nigeria_state_prevalence.csv, which are not distributed.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import study

import jaxmal
from jaxmal.reader.tables.words import match_key

TESTED = 300  # assumed
OCCASION = {"date": "2021-11-15", "age_from": 0.5, "age_to": 5, "test": "microscopy"}


def prevalence(places: list[jaxmal.CaseSeries], given: pd.Series, folder: Path, seed: int) -> pd.DataFrame:
    """Fit the states with the `given` shares as surveys, and return their prevalence at its date and ages."""
    rows = {"location": given.index, "kind": "prevalence", "positive": np.round(TESTED * given), "tested": TESTED}
    config = {"method": "fast", "seed": seed, "area_surveys": {"occasions": [OCCASION]}}  # which is then only reported
    evidence = pd.DataFrame(rows | OCCASION).reset_index(drop=True) if len(given) else None
    table = jaxmal.fit_places(places, folder, config=config, pool=True, evidence=evidence, progress=False)
    summaries = [json.loads((folder / name / "summary.json").read_bytes()) for name in table["folder"]]
    return pd.DataFrame([one["endemicity"]["area_surveys"][0] for one in summaries], table["location"])


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument("data", type=Path)
    options = parser.parse_args()
    states = pd.read_csv(options.data / "field" / "nigeria_state_prevalence.csv")
    places = jaxmal.read_cases(
        options.data / "exports" / "nigeria_Malaria_Cases.csv",
        cases="*confirmed uncomplicated*",
        location="State",
        sum_over="LGA",
        population=states[["state", "population_2019"]].rename(columns={"population_2019": "population"}),
    )
    by_key = dict(zip(states["state"].map(match_key), states["microscopy"], strict=True))
    measured = pd.Series({one.location: by_key[match_key(one.location)] for one in places}).sort_index()
    folder = study.Results("state-surveys", options).folder
    halves = [measured.iloc[::2], measured.iloc[1::2]]
    runs = [prevalence(places, half, folder / str(at), options.seed) for at, half in enumerate([*halves, measured[:0]])]
    found = {
        "No survey": runs[2],
        "The other half's surveys": pd.concat([runs[1].loc[halves[0].index], runs[0].loc[halves[1].index]]),
        "Its own survey": pd.concat([runs[0].loc[halves[0].index], runs[1].loc[halves[1].index]]),
    }
    rows = []
    for name, fitted in found.items():
        errors = 100 * (fitted["median"] - measured)
        inside = measured.between(*(fitted[end].reindex(measured.index) for end in ("q05", "q95")))
        by_half = " and ".join(f"{errors[half.index].abs().mean():.1f}" for half in halves)
        rows.append([name, f"{errors.abs().mean():.1f}", by_half, f"{errors.mean():+.1f}", f"{inside.sum()} of 10"])
    study.print_table(["A state is given", "Points off", "In each half", "Bias", "Inside the 90% interval"], rows)
    guessed = np.mean([np.abs(own - other.mean()).mean() for own, other in (halves, halves[::-1])])
    print(f"\nThe mean of the other half's surveys, with no counts, is {100 * guessed:.1f} points off.")


if __name__ == "__main__":
    main()
