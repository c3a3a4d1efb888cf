"""Scenarios against the results of trials and clinics: python inference/field_evidence.py FIELD_FOLDER [--plot FILE]

The folder holds uganda_spray_rounds.csv (Namuganga et al. 2021) and trial_prevalence.csv (Sherrard-Smith et al. 2022).
No parameter of jaxmal was tuned on any of these results.
"""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import field_trials
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import study
from scipy.optimize import brentq

import jaxmal
from jaxmal.cli import configure_jax
from jaxmal.inference.endemicity.clinic import by_period, count_outcomes
from jaxmal.inference.endemicity.reconstruction import kinetics_of
from jaxmal.scenarios.baseline import Baseline, PlanStart
from jaxmal.solving.positive.stepping import integrate_positive

PEOPLE, DRAWS = 50_000, 400
MONTHS = pd.period_range("2010-01", periods=60, freq="M")
WET = np.arange(7, 11)  # August to November, with January as 0
UGANDA = (0.60, 0.55, 0.54, 0.11, 0.26)


class Ratio(NamedTuple):
    label: str
    measured: float
    draws: np.ndarray


def baseline(level: float, sharpness: float, seed: int) -> jaxmal.Fit:
    """A fit of five simulated years, at `level` reported cases per person-year."""
    season = np.exp(sharpness * np.cos(2 * np.pi * (np.arange(60) - WET.mean()) / 12))
    cases = np.random.default_rng(seed).negative_binomial(50, 50 / (50 + level * PEOPLE / 12 * season / season.mean()))
    table = pd.DataFrame({"month": MONTHS.astype(str), "cases": cases})
    return jaxmal.fit(table, population=PEOPLE, method="fast", progress=False)


def wet_share(sharpness: float) -> float:
    season = np.exp(sharpness * np.cos(2 * np.pi * (np.arange(12) - WET.mean()) / 12))
    return season[WET].sum() / season.sum()


def left(outcome: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The outcome in `months` relative to the status quo, by draw, averaged over the plans."""
    return outcome[1:, :, months].sum(axis=2).mean(axis=0) / outcome[0][:, months].sum(axis=1)


def compared(fit: jaxmal.Fit, plans: dict, years: int = 5) -> jaxmal.Scenarios:
    return jaxmal.compare_plans(fit, plans, years=years, draws=DRAWS, progress=False)


def among_the_vaccinated(ahead: Baseline, product: str) -> np.ndarray:
    """Episodes in young children without and with the vaccine, if too few are vaccinated to change transmission."""
    plan, grid = jaxmal.Plan(jaxmal.Vaccination(1.0, product=product, eligible=1.0, use=1)), ahead.grid

    def one(start: PlanStart, control: jaxmal.Plan) -> jax.Array:
        kinetics = kinetics_of(grid.dynamics, start.values, grid.one_person)
        effects = grid.effects(start, control)
        # Nobody unvaccinated grows into the oldest group in these years, so its protection is that of a cohort.
        protection = jnp.broadcast_to(effects.exposure[:, -1:], effects.exposure.shape)
        found = []
        for exposure in (protection**0, protection):
            inputs = grid.dynamics.controlled_inputs(kinetics, None, effects._replace(exposure=exposure))
            if not found:
                biting = integrate_positive(kinetics, start.state, start.density, inputs)[0].pools["I2"]
                model = kinetics.model
                force = start.density * model.a * model.e1 * ((biting[:-1] + biting[1:]) / 2 + model.epsilon)
            levels = integrate_positive(kinetics, start.state, force, inputs, is_force=True)[0]
            steps = count_outcomes(kinetics, start.values, levels)
            whole = jax.tree.map(lambda *rows: jnp.concatenate(rows), start.recent, steps)
            found.append(by_period(grid.dynamics, start.values, whole, grid.edges).episodes_under_five)
        return jnp.stack(found)

    return np.moveaxis(jax.vmap(one)(ahead.starts, ahead.control(plan)), 1, 0)


def ratios(folder: Path, seed: int) -> list[Ratio]:
    clinics = {
        name: jaxmal.Plan(*(jaxmal.Spraying(0.9, product=row.product, start=row.start) for row in rounds.itertuples()))
        for name, rounds in pd.read_csv(folder / "uganda_spray_rounds.csv").groupby("location")
    }
    years, mild = np.arange(60).reshape(5, 12), baseline(0.5, 0.35, seed + 1)
    cases = compared(baseline(0.85, 0.35, seed), clinics).cases
    found = [
        Ratio(f"Spraying, Ugandan clinics, year {at + 1}", x, left(cases, years[at])) for at, x in enumerate(UGANDA)
    ]
    episodes = compared(mild, {"nets": jaxmal.Nets(0.75, use=1, resistance=0)}).episodes
    found += [Ratio(f"Nets, trials, year {at + 1}", 0.55, left(episodes, years[at])) for at in range(2)]

    seasonal = baseline(0.5, brentq(lambda sharpness: wet_share(sharpness) - 0.7, 0, 10), seed + 2)
    rounds = jaxmal.DrugRounds(0.9, product="spaq", ages=[0.25, 5], start="2015-08-01", rounds=4, every=30)
    trial, routine = (
        compared(seasonal, {"drugs": dataclasses.replace(rounds, coverage=share)}) for share in (0.9, 0.7)
    )
    found.append(Ratio("Seasonal chemoprevention, trials", 0.26, left(trial.episodes_under_five, WET)))
    found.append(Ratio("The same, clinics in Burkina Faso", 0.69, left(routine.cases_under_five, WET)))

    ahead = Baseline.of(mild, 5, DRAWS, 0)
    rtss, r21 = (among_the_vaccinated(ahead, product) for product in ("rtss", "r21"))
    vaccines = ("RTS,S", rtss, 12, 0.45), ("RTS,S", rtss, 46, 0.74), ("R21", r21, 12, 0.32)
    return found + [Ratio(f"{name}, {n} months", x, left(each, np.arange(n))) for name, each, n, x in vaccines]


def plot(table: pd.DataFrame, arms: pd.DataFrame, path: Path) -> None:
    figure, (first, second) = plt.subplots(1, 2, figsize=(11, 4.6), width_ratios=(1.25, 1), layout="constrained")
    errors = table["median"] - table["low"], table["high"] - table["median"]
    first.errorbar(table["median"], table["label"], xerr=errors, fmt="o", color="#1f6fb2", label="jaxmal, 90% interval")
    first.plot(table["measured"], table["label"], "D", color="#d9730d", label="measured")
    first.set(xlim=(0, 1.05), xlabel="Share of cases or episodes left", title="Twelve measured effects")
    first.invert_yaxis()
    first.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)
    second.plot([0.2, 1.3], [0.2, 1.3], color="0.8", zorder=0)
    pairs = field_trials.with_controls(arms)
    measured, ours, theirs = (
        pairs[x] / pairs[f"{x}_of_control"] for x in ("prevalence", "predicted", "imperial_prevalence")
    )
    second.scatter(measured, theirs, marker="+", color="0.45", label="Imperial's model")
    second.scatter(measured, ours, 18, "#1f6fb2", label="jaxmal")
    second.set(xlabel="Measured", ylabel="Predicted", title="Prevalence against a trial's control")
    second.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    configure_jax()
    jax.config.update("jax_enable_x64", True)
    rows = [
        (one.label, one.measured, *np.quantile(one.draws, [0.5, 0.05, 0.95]))
        for one in ratios(options.folder, options.seed)
    ]
    table = pd.DataFrame(rows, columns=["label", "measured", "median", "low", "high"])
    study.print_table(
        ["Share left", "Measured", "jaxmal (90% interval)"],
        [(label, f"{x:.2f}", f"{median:.2f} ({low:.2f}–{high:.2f})") for label, x, median, low, high in rows],
    )
    print(
        f"\nOff by {100 * (table['median'] - table['measured']).abs().mean():.1f} points on average. "
        "The intervals hold "
        f"{table['measured'].between(table['low'], table['high']).sum()} of {len(table)}, and are "
        f"{100 * (table['high'] - table['low']).mean():.0f} points wide.\n"
    )
    arms = field_trials.predicted(pd.read_csv(options.folder / "trial_prevalence.csv"), options.seed)
    study.print_table(
        ["Fall in prevalence", "Surveys", "jaxmal is off by", "Imperial's model"], field_trials.errors(arms)
    )
    if options.plot:
        plot(table, arms, options.plot)


if __name__ == "__main__":
    main()
