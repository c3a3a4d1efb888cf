"""Write the simulated series that `jaxmal example` hands out: python inference/make_example.py"""

from pathlib import Path

import numpy as np
import pandas as pd
import simulator

POPULATION = 250_000
TRUTH = {
    **{"a": 0.3, "e1": 0.5, "e2": 0.13, "tau1": 22.0, "tau2": 11.0, "d1": 1 / (65 * 365.25), "d2": 0.12},
    **{"gamma1": 1 / 200, "gamma_treated": 0.1, "treated": 0.35, "immunity": 0.0, "waning": 0.0},
    **{"reporting": 0.3, "reporting_delay": 14.0, "reporting_cv": 0.3, "importation": 1.0, "start": 1.5e-4},
    **{"m": 0.8, "season_sd": 0.7, "trend_sd": 0.15, "drift_sd": 0.1, "persistence": 0.85},
    **{"amplitude_sd": 0.1, "response": 0.5},
    **{"noise": 0.12, "anomaly_sd": 0.2, "anomaly_ar": 0.5},
}


def example() -> tuple[pd.DataFrame, float]:
    """Five years of monthly counts, and the true R0."""
    rng = np.random.default_rng(2)
    calendar = simulator.Calendar(pd.period_range("2020-01", periods=60, freq="M"), TRUTH["reporting_delay"])
    density = simulator.draw_density(rng, TRUTH, calendar)[0]
    solution = simulator.solve(TRUTH, density, calendar, POPULATION)
    expected = simulator.expected_cases(TRUTH, solution, calendar.edges, POPULATION)
    table = simulator.case_table(calendar, simulator.draw_cases(rng, expected, TRUTH["noise"]), POPULATION)
    table.insert(0, "location", "Simulated district")
    return table, simulator.true_r0(TRUTH, solution, calendar)


if __name__ == "__main__":
    cases, r0 = example()
    cases.to_csv(Path(__file__).parents[1] / "jaxmal" / "data" / "simulated_cases.csv", index=False)
    print(f"True R0: {r0:.3f}")
