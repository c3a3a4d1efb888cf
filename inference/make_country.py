"""Write the simulated country that `jaxmal example --country` hands out: python inference/make_country.py

Its six districts, their names and their map are invented. The counts come from immunity_simulator.py, under the
campaigns, whose effects on mosquitoes come from the package.
"""

import json
from pathlib import Path

import immunity_simulator as simulator
import numpy as np
import pandas as pd
import shapely

import jaxmal

FOLDER = Path(__file__).parents[1] / "jaxmal" / "data" / "country"
MONTHS = pd.period_range("2020-01", periods=61, freq="M")
COMPLETE_MONTHS, LAST_MONTH_REPORTED, SURVEYED = 60, 0.1, 600
EXPORTED, SURVEY_MONTH = "Lakeside", "2024-07"
DISTRICTS = pd.DataFrame(
    [
        ("Lakeside", 120_000, 12.0, 0.9, 1.3),
        ("Delta", 90_000, 30.0, 2.3, 0.5),
        ("Highlands", 150_000, 0.6, 0.7, 2.3),
        ("Forest", 60_000, 18.0, 1.2, 0.5),
        ("Plains", 110_000, 4.0, 2.0, 1.5),
        ("Plateau", 80_000, 1.5, 1.8, 2.4),
    ],
    columns=["district", "population", "eir", "x", "y"],
)
CAMPAIGNS = pd.DataFrame(
    [
        ("Plains", "nets", "2022-05-01", 0.7, "pyrethroid", 0.6, 2.0),
        ("Plateau", "nets", "2022-05-01", 0.7, "pyrethroid", 0.6, 2.0),
        ("Forest", "spraying", "2023-05-15", 0.85, "actellic", None, 5.0),
        ("Forest", "spraying", "2024-05-15", 0.85, "actellic", None, 5.0),
    ],
    columns=["location", "measure", "start", "coverage", "product", "resistance", "cost"],
)
NATIONAL_MONTH, NATIONALLY_SURVEYED = "2024-09", 2500


def control() -> simulator.Factors:
    """The effects of the `CAMPAIGNS`, by day and district."""
    days = simulator.days_of(MONTHS)
    factors = {name: np.ones((len(days), len(DISTRICTS))) for name in ("biting", "exposure", "death")}
    for district, rounds in CAMPAIGNS.groupby("location"):
        (plan,) = jaxmal.load_plans(rounds.drop(columns="location")).plans.values()
        effects = plan.counted_from(days[0].item()).control(np.arange(len(days)) + 0.5).effects(simulator.DEATH)
        for name, columns in factors.items():
            columns[:, DISTRICTS["district"].tolist().index(district)] = getattr(effects, name)
    return simulator.Factors(**factors)


def outlines() -> dict:
    """Each district is the land nearest to its centre, on an island in the open sea."""
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    radius = 1.45 + 0.13 * np.sin(3 * angle + 1) + 0.08 * np.sin(5 * angle) + 0.04 * np.sin(11 * angle)
    island = shapely.Polygon(np.column_stack([1.5 + 1.1 * radius * np.cos(angle), 1.4 + radius * np.sin(angle)]))
    centres = shapely.MultiPoint(DISTRICTS[["x", "y"]].to_numpy())
    cells = shapely.voronoi_polygons(centres, extend_to=island, ordered=True).geoms
    areas = (shapely.transform(cell & island, lambda xy: (xy / 2 + [-25, -10]).round(3)) for cell in cells)
    features = [
        {
            "type": "Feature",
            "properties": {"district": name},
            "geometry": shapely.orient_polygons(area).__geo_interface__,
        }
        for name, area in zip(DISTRICTS["district"], areas, strict=True)
    ]
    return {"type": "FeatureCollection", "name": "A simulated country", "features": features}


def export(rng: np.random.Generator, cases: np.ndarray) -> pd.DataFrame:
    """One district as DHIS2 gives it: two indicators, and a last month that most clinics have yet to report."""
    cases = np.append(cases[:-1], rng.binomial(cases[-1], LAST_MONTH_REPORTED))
    indicators = {"Malaria cases confirmed": cases, "Malaria admissions": rng.binomial(cases, 0.03)}
    rows = [
        (name, month.strftime("%B %Y"), f"{EXPORTED} (simulated)", count)
        for name, counts in indicators.items()
        for month, count in zip(MONTHS, counts, strict=True)
    ]
    return pd.DataFrame(rows, columns=["Data", "Period", "Organisation unit", "Value"])


def main() -> None:
    rng = np.random.default_rng(1)
    setting = simulator.Setting(DISTRICTS["eir"].to_numpy(), population=DISTRICTS["population"].to_numpy())
    rains = simulator.draw_density(rng, MONTHS, 1, season=1.2, peak=200, trend_sd=0, anomaly_sd=0.15)
    local = simulator.draw_density(rng, MONTHS, len(DISTRICTS), season=0, trend_sd=0.02, anomaly_sd=0.12)
    unprotected, truth = (simulator.simulate(setting, MONTHS, rains * local, one) for one in (None, control()))
    # The first lesson's district, and the others without campaigns, keep their counts whatever the campaigns are.
    later = np.random.default_rng(2)
    cases = np.where(
        DISTRICTS["district"].isin(CAMPAIGNS["location"]),
        simulator.draw_cases(later, setting, truth)[0],
        simulator.draw_cases(rng, setting, unprotected)[0],
    )

    rows = [
        (place.district, str(month), cases[row, place.Index], place.population)
        for place in DISTRICTS.itertuples()
        for row, month in enumerate(MONTHS[:COMPLETE_MONTHS])
    ]
    at = DISTRICTS["district"].tolist().index(EXPORTED)
    positive = rng.binomial(SURVEYED, truth.prevalence()[MONTHS.get_loc(SURVEY_MONTH), at])
    survey = {"date": SURVEY_MONTH, "kind": "prevalence", "positive": positive, "tested": SURVEYED}
    children = truth.prevalence(0.5, 5)[MONTHS.get_loc(NATIONAL_MONTH)]
    share = np.average(children, weights=DISTRICTS["population"])
    national = {"location": "all", "date": NATIONAL_MONTH, "kind": "prevalence"}
    national |= {"positive": later.binomial(NATIONALLY_SURVEYED, share), "tested": NATIONALLY_SURVEYED}
    tables = {
        "campaigns": CAMPAIGNS,
        "national_survey": pd.DataFrame([national | {"age_from": 0.5, "age_to": 5, "test": "microscopy"}]),
        "districts": pd.DataFrame(rows, columns=["district", "month", "cases", "population"]),
        "export": export(rng, cases[:, at]),
        "survey": pd.DataFrame([survey | {"age_from": 2, "age_to": 10}]),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(FOLDER / f"simulated_{name}.csv", index=False, lineterminator="\n")
    (FOLDER / "simulated_map.geojson").write_text(json.dumps(outlines()) + "\n", encoding="utf-8")
    print("True prevalence under five at the national survey:", children.round(2).tolist())
    last_years = truth.eir[COMPLETE_MONTHS - 36 : COMPLETE_MONTHS].mean(axis=0)
    print(
        "True EIR in the last three years:", dict(zip(DISTRICTS["district"], last_years.round(1).tolist(), strict=True))
    )


if __name__ == "__main__":
    main()
