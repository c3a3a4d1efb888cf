"""Whether a joint fit's intervals hold the R0 of each of five patches: python inference/patches.py

Each data set is drawn from the priors, and solved by SciPy. It has three years of monthly counts in every patch, and
two surveys of prevalence. All the sets have one shape, so the fit is compiled once.
"""

import functools

import numpy as np
import pandas as pd
import study
from scipy.integrate import solve_ivp

import jaxmal
from jaxmal import Prior

NAMES = ["city", "hills", "plain", "farms", "lake"]
PEOPLE = np.array([200_000.0, 40_000, 80_000, 30_000, 15_000])
KM = 40.0 * np.abs(np.subtract.outer(range(5), range(5)))
TIME_SPENT = np.asarray(jaxmal.gravity_model(PEOPLE, KM, away=0.1))
KNOWN = {"a": 0.3, "e1": 0.3, "e2": 0.15, "d1": 5e-5, "d2": 0.12}
STAGES, HUMAN_RATE, MOSQUITO_RATE = 3, 3 / 20, 3 / 11
FIRST = 0.02  # the share infectious at the start, a year before the counts
MONTHS = pd.date_range("2020-01-01", periods=37, freq="MS")
SURVEY_DAYS = np.array([200, 930])
TESTED = 400
PRIORS = {
    **{f"m[{name}]": Prior("lognormal", median=0.5, sd=0.6) for name in NAMES},
    "gamma1": Prior("lognormal", median=0.01, sd=0.2),
    "reporting.cases": Prior("logitnormal", median=0.3, sd=0.5),
    "noise.cases": Prior("lognormal", median=0.15, sd=0.3),
    "noise.survey": Prior("lognormal", median=0.15, sd=0.3),
}


def slopes(_: float, y: np.ndarray, m: np.ndarray, gamma1: float) -> np.ndarray:
    """The rows are the latent stages and the infectious, of humans and then of mosquitoes, and the cases so far."""
    a, e1, e2, d1, d2 = KNOWN.values()
    humans, mosquitoes, _ = np.split(y.reshape(-1, len(NAMES)), [STAGES + 1, 2 * STAGES + 2])
    present = PEOPLE @ TIME_SPENT
    on_humans = TIME_SPENT @ (a * e1 * m * PEOPLE / present * mosquitoes[-1])
    on_mosquitoes = a * e2 * (PEOPLE * humans[-1]) @ TIME_SPENT / present

    def chain(x: np.ndarray, force: np.ndarray, rate: float, recovery: float, death: float) -> np.ndarray:
        flows = np.vstack([force * (1 - x.sum(axis=0)), rate * x[:-1], recovery * x[-1]])
        return -np.diff(flows, axis=0) - death * x

    changes = chain(humans, on_humans, HUMAN_RATE, gamma1, d1), chain(mosquitoes, on_mosquitoes, MOSQUITO_RATE, 0, d2)
    return np.vstack([*changes, HUMAN_RATE * humans[-2]]).ravel()


def own_r0(m: np.ndarray, gamma1: float) -> np.ndarray:
    a, e1, e2, d1, d2 = KNOWN.values()
    survival = (HUMAN_RATE / (HUMAN_RATE + d1) * MOSQUITO_RATE / (MOSQUITO_RATE + d2)) ** STAGES
    return m * a**2 * e1 * e2 * survival / (d2 * (gamma1 + d1))


def simulated(rng: np.random.Generator) -> tuple[dict[str, float], dict[str, pd.DataFrame]]:
    """Return the truth and the data."""
    truth = {name: float(prior.quantile(rng.uniform())) for name, prior in PRIORS.items()}
    rates = np.array([truth[f"m[{name}]"] for name in NAMES]), truth["gamma1"]
    truth |= {f"patch_R0[{name}]": r0 for name, r0 in zip(NAMES, own_r0(*rates), strict=True)}
    days = (MONTHS - MONTHS[0]).days.to_numpy()
    first = np.repeat(FIRST * (np.arange(2 * STAGES + 3) == STAGES), len(NAMES))
    run = solve_ivp(slopes, (-365, days[-1]), first, args=rates, dense_output=True, rtol=1e-8, atol=1e-12).sol

    expected = truth["reporting.cases"] * PEOPLE[:, None] * np.diff(run(days)[-len(NAMES) :])
    size = truth["noise.cases"] ** -2
    cases = pd.DataFrame({"patch": np.repeat(NAMES, len(MONTHS) - 1), "date": np.tile(MONTHS[:-1], len(NAMES))})
    cases["cases"] = rng.negative_binomial(size, size / (size + expected)).ravel()
    share = run(SURVEY_DAYS + 0.5).reshape(-1, len(NAMES), len(SURVEY_DAYS))[STAGES].T.ravel()
    size = truth["noise.survey"] ** -2
    survey = pd.DataFrame({"patch": NAMES * 2, "date": MONTHS[0] + pd.to_timedelta(SURVEY_DAYS, "D").repeat(5)})
    survey = survey.assign(tested=TESTED, positive=rng.binomial(TESTED, rng.beta(size / (1 - share), size / share)))
    return truth, {"cases": cases, "survey": survey}


def trial(seed: int, index: int, method: str) -> study.Record:
    truth, data = simulated(np.random.default_rng([seed, index]))
    latencies = {"kernel1": jaxmal.Erlang(STAGES, HUMAN_RATE), "kernel2": jaxmal.Erlang(STAGES, MOSQUITO_RATE)}
    places = {"population": PEOPLE, "time_spent": TIME_SPENT, "patch": NAMES}
    fit = jaxmal.fit_model(
        jaxmal.xiao_zou_patches(**KNOWN, **latencies, **places, m=0.5, gamma1=0.01),
        data,
        observed={"cases": "outflow.human", "survey": jaxmal.Share("I1")},
        units="fractions",
        initial={"S1": 1 - FIRST, "L1": 0, "I1": FIRST, "S2": 1, "L2": 0, "I2": 0},
        start=-365,
        priors=PRIORS,
        method=method,
        seed=index,
        progress=False,
    )
    return study.record_of(fit, truth) | {"method": fit.summary()["method"]}


def main() -> None:
    parser = study.parser(__doc__, sets=30)
    parser.add_argument("--method", choices=["nuts", "fast"], default="fast")
    options = parser.parse_args()
    results = study.Results("patches", options)
    records = [
        results.get(f"{options.method}-{index:03}", functools.partial(trial, options.seed, index, options.method))
        for index in range(options.sets)
    ]
    rows = []
    for name in [*(f"patch_R0[{name}]" for name in NAMES), "gamma1", "reporting.cases", "noise.cases"]:
        found = study.estimates(records, name)
        ratios = (found["median"] / found["truth"]).median(), (found["q95"] / found["q05"]).median()
        rows.append([f"`{name}`", f"{found['covers'].sum()} of {len(records)}", *(f"{x:.2f}" for x in ratios)])
    study.print_table(["", "90% interval holds the truth", "Median over the truth", "Upper limit over lower"], rows)
    by_nuts = sum(record["method"] == "nuts" for record in study.finished(records))
    print(f"\nConverged: {study.converged(records)}. By NUTS: {by_nuts}.")


if __name__ == "__main__":
    main()
