"""Coverage of the EIR and of cases averted, on simulated counts: python inference/endemicity.py

The counts come from immunity_simulator.py, which shares no code with the package. The true EIR, reporting, treatment
and other fevers are drawn from the priors, and the fits use the fast method. The effects of interventions on mosquito
biting and mortality come from the package, with a separate draw as the truth of each data set.
"""

import immunity_simulator as simulator
import jax
import numpy as np
import pandas as pd
import study

import jaxmal
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, PRIORS

MONTHS = pd.period_range("2020-01", periods=96, freq="M")
FITTED, PEOPLE, SURVEYED, LOWEST_EIR = 60, 50_000, 500, 0.1
DAYS = (simulator.days_of(MONTHS) - np.datetime64("2025-01-01")) / np.timedelta64(1, "D") + 0.5
NETS = jaxmal.Plan(jaxmal.Nets(0.7, resistance=0.5))
CAMPAIGNS = {
    "nets": jaxmal.Plan(jaxmal.Nets(0.8, start=-730)),
    "spraying": jaxmal.Plan(jaxmal.Spraying(0.8, product="actellic", start=-730, seasons=2)),
}


def factors(plan: jaxmal.Plan, count: int, seed: int) -> simulator.Factors:
    effects = jax.vmap(lambda control: control(DAYS).effects(0.132))(plan.drawn(count, seed + 1))
    return simulator.Factors(*(np.asarray(getattr(effects, name)).T for name in ("biting", "exposure", "death")))


def fitted(cases: np.ndarray, **options: object) -> jaxmal.Fit:
    table = pd.DataFrame({"month": MONTHS[:FITTED].astype(str), "cases": cases[:FITTED]})
    return jaxmal.fit(table, population=PEOPLE, method="fast", progress=False, **options)


def ends(row: dict) -> list[float]:
    return [row["q05"], row["median"], row["q95"]]


def main() -> None:
    options = study.parser(__doc__, sets=50).parse_args()
    jax.config.update("jax_enable_x64", True)
    count, results, rng = options.sets, study.Results("endemicity", options), np.random.default_rng(options.seed)
    eirs = PRIORS["EIR"].quantile(rng.random(10 * count))
    others = (
        PRIORS[name].quantile(rng.random(10 * count)) for name in ("fever_treated", "fever_reporting", "other_fevers")
    )
    drawn = np.array(list(others))
    treated, reporting, other_fevers = drawn[:, drawn[0] > drawn[1]][:, :count]  # a reported case is a treated case
    eirs = eirs[(eirs > LOWEST_EIR) & (eirs < HIGHEST_EIR)][:count]
    setting = simulator.Setting(eirs, treated, reporting, other_fevers, PEOPLE)
    density = simulator.draw_density(rng, MONTHS, count)
    free, netted = (simulator.simulate(setting, MONTHS, density, x) for x in (None, factors(NETS, count, options.seed)))
    cases, positive = simulator.draw_cases(rng, setting, free)[0], rng.binomial(SURVEYED, free.prevalence()[FITTED - 6])
    true_eir = free.eir[FITTED - 36 : FITTED].mean(axis=0)
    true_share = 1 - netted.expected[FITTED:].sum(axis=0) / free.expected[FITTED:].sum(axis=0)

    def one(at: int) -> study.Record:
        fit = fitted(cases[:, at])
        row = (
            jaxmal.compare_plans(fit, {"nets": NETS}, draws=200, progress=False)
            .table()
            .query("plan == 'nets'")
            .iloc[-1]
        )
        survey = {"date": ["2024-07-15"], "kind": "prevalence", "positive": positive[at], "tested": SURVEYED}
        surveyed = fitted(cases[:, at], evidence=pd.DataFrame(survey | {"age_from": 2, "age_to": 10}))
        eir, narrowed = (ends(each.summary()["parameters"]["EIR"]) for each in (fit, surveyed))
        return {"EIR": eir, "surveyed": narrowed, "share": [row[f"share_averted{end}"] for end in ("_q05", "", "_q95")]}

    records = [results.get(str(at), lambda at=at: one(at)) for at in range(count)]
    found = {
        name: np.array([record.get(name, [np.nan] * 3) for record in records]).T
        for name in ("EIR", "surveyed", "share")
    }
    truths = {"EIR": true_eir, "surveyed": true_eir, "share": true_share}
    held = {name: int(np.sum((low <= truths[name]) & (truths[name] <= high))) for name, (low, _, high) in found.items()}
    widths = {name: np.log(found[name][2] / found[name][0]) for name in ("EIR", "surveyed")}
    print(f"Of {count} intervals, these hold the truth: {held}")
    print(f"The EIR's interval spans a factor of {np.exp(np.nanmedian(widths['EIR'])):.0f} at the median.")
    print(f"A survey narrows that of its log by {1 - np.nanmean(widths['surveyed'] / widths['EIR']):.0%} on average.")
    print(f"The share averted is off by {100 * np.nanmean(np.abs(found['share'][1] - true_share)):.1f} points.")

    for first, (name, plan) in enumerate(CAMPAIGNS.items()):
        under = simulator.simulate(setting, MONTHS, density, factors(plan, count, options.seed))
        cases = simulator.draw_cases(rng, setting, under)[0]
        left = under.expected[FITTED - 24 : FITTED].sum(axis=0) / free.expected[FITTED - 24 : FITTED].sum(axis=0)
        truths = {"EIR": under.eir[FITTED - 36 : FITTED].mean(axis=0), "share": 1 - left}

        def past(at: int, plan: jaxmal.Plan = plan, cases: np.ndarray = cases) -> study.Record:
            summary = fitted(cases[:, at], past=plan).summary()
            return {
                "EIR": ends(summary["parameters"]["EIR"]),
                "share": ends(summary["endemicity"]["past"]["share_averted"]),
            }

        sets = np.arange(first, count, len(CAMPAIGNS))
        records = [results.get(f"{name}{at}", lambda at=at: past(at)) for at in sets]
        found = {key: np.array([record.get(key, [np.nan] * 3) for record in records]).T for key in truths}
        held = {
            key: int(np.sum((low <= truths[key][sets]) & (truths[key][sets] <= high)))
            for key, (low, _, high) in found.items()
        }
        misses = 100 * np.abs(found["share"][1] - truths["share"][sets])
        print(
            f"Past {name}: of {len(sets)} intervals, these hold the truth: {held}. "
            f"The share averted is off by {np.nanmean(misses):.1f} points, and {np.nanmax(misses):.1f} at most."
        )


if __name__ == "__main__":
    main()
