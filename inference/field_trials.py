"""Prevalence in the trials of nets and spraying that Sherrard-Smith et al. (2022) gathered, for field_evidence.py.

Each arm starts from an equilibrium with no season. Its EIR and treatment are importance-resampled given the baseline
prevalence, taken as a survey of 500. It gets its nets and spray on day 0, at the use that was measured.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import softmax

import jaxmal
from jaxmal.drivers.effects import Effects
from jaxmal.inference.endemicity.clinic import HIGHEST_EIR, PRIORS, Steady
from jaxmal.inference.endemicity.posterior import SURVEY_ERROR, share_log_likelihood
from jaxmal.inference.endemicity.reconstruction import effects_by_step
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.parameters import DISEASES
from jaxmal.interventions.control import Control
from jaxmal.models.immunity import age_band_mean, daily_bites, detectable
from jaxmal.solving.positive.stepping import integrate_positive, steady_state

DRAWS, STEPS = 200, 16 * 42
DYNAMICS = Dynamics(jaxmal.ImmunityModel, (), 16, ("fixed", "fixed"), (("L1", 14), ("L2", 8)), 3)
MIDDLES = DYNAMICS.step * (np.arange(-8, STEPS) + 0.5)
CANDIDATES, SURVEYED = 20_000, 500
# The days assumed for the spray rounds, where a trial had more than one.
SPRAYED = {"Curtis 1998": (0, 228), "West 2014": (0, 122), "Kafy 2017": (0, 122, 365, 487), "Chaccour 2018": (0, 365)}
USUAL_USE = 0.7  # where a trial gives none


def plan_of(arm: pd.Series) -> jaxmal.Plan:
    resistance, measures = np.nan_to_num(arm["resistance"]), []
    if arm["net"] not in ("none", "untreated"):  # untreated nets were there at the baseline
        measures.append(jaxmal.Nets(arm["net_use"], product=arm["net"], resistance=resistance, use=1))
    for day in SPRAYED.get(arm["trial"], (0,)) if arm["spray"] != "none" else ():
        product = arm["spray"].split(" then ")[-1 if day >= 365 else 0]
        resisted = {"resistance": resistance} if product == "pyrethroid" else {}
        measures.append(jaxmal.Spraying(arm["spray_coverage"], product=product, start=day, **resisted))
    return jaxmal.Plan(*measures)


@jax.jit
def effects_of(control: Control, death: jax.Array) -> Effects:
    return jax.vmap(lambda one, rate: effects_by_step(DYNAMICS, one, jnp.asarray(MIDDLES), rate))(control, death)


@jax.jit
def carriers(values: dict, effects: Effects) -> jax.Array:
    """Prevalence by microscopy under the interventions, by draw, month and class of age and biting."""

    def one(draw: tuple[dict, Effects]) -> jax.Array:
        kinetics = DYNAMICS.kinetics(draw[0] | {"tau1": 22.0, "tau2": 10.0, "importation": 0.0}, 0.0)[0]
        model = kinetics.model
        force = model.e1 * daily_bites(model, draw[0]["EIR"])
        first = steady_state(kinetics, force)
        density = jnp.full(STEPS, force / (model.a * model.e1 * first.levels.pools["I2"]))
        levels = integrate_positive(kinetics, first, density, DYNAMICS.controlled_inputs(kinetics, None, draw[1]))[0]
        return detectable(kinetics.model, levels.pools)[::16]

    return jax.lax.map(one, (values, effects))


def predicted(surveys: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Return `surveys` with the median `predicted` prevalence of each."""
    surveys = surveys.assign(zone=surveys["zone"].fillna(0))
    same_net = surveys.groupby(["trial", "net"])["net_use"].transform("mean")
    surveys["net_use"] = surveys["net_use"].fillna(same_net).fillna(USUAL_USE)
    rng = np.random.default_rng(seed)
    treated, eir = (PRIORS[name].quantile(rng.random(CANDIDATES)) for name in ("fever_treated", "EIR"))
    treated, eir = treated[eir < HIGHEST_EIR], eir[eir < HIGHEST_EIR]
    steady, death = Steady.of(treated, eir), DISEASES["falciparum"].priors["d2"].quantile(rng.random(DRAWS))
    for _, rows in surveys.groupby(["trial", "zone", "arm"]):
        arm, plan = rows.iloc[0], plan_of(rows.iloc[0])
        ages = arm["age_from"], arm["age_to"]
        shares = age_band_mean(steady.model, detectable(steady.model, steady.y), *ages)
        fits = share_log_likelihood(SURVEYED * arm["baseline_prevalence"], SURVEYED, shares, SURVEY_ERROR * 2**0.5)
        kept = rng.choice(len(eir), DRAWS, p=softmax(fits))
        values = {"EIR": eir[kept], "treated": treated[kept], "d2": death}
        found = carriers(values, effects_of(plan.drawn(DRAWS, seed), death))
        prevalence = age_band_mean(steady.model, np.asarray(found), *ages)
        left = prevalence[:, rows["months"]] / prevalence[:, :1]
        surveys.loc[rows.index, "predicted"] = arm["baseline_prevalence"] * np.median(left, axis=0)
    return surveys


def with_controls(surveys: pd.DataFrame) -> pd.DataFrame:
    known = surveys.dropna(subset="imperial_prevalence")
    arms, controls = (known[known["control"] == flag] for flag in (0, 1))
    return arms.merge(controls, on=["trial", "zone", "months"], suffixes=("", "_of_control"))


def errors(surveys: pd.DataFrame) -> Iterator[tuple[str, int, str, str]]:
    """Mean absolute errors in points, over the surveys for which Imperial's model has a prediction."""
    known = surveys.dropna(subset="imperial_prevalence")
    pairs = with_controls(surveys)
    falls = {
        "From the arm's baseline": lambda name: known[name] / known["baseline_prevalence"],
        "Against the trial's control arm": lambda name: pairs[name] / pairs[f"{name}_of_control"],
    }
    for label, left in falls.items():
        misses = [(left(name) - left("prevalence")).abs() for name in ("predicted", "imperial_prevalence")]
        yield label, len(misses[0]), *(f"{100 * miss.mean():.1f}" for miss in misses)
