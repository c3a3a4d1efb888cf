"""The probability of elimination (three years with no reported local case), by stochastic simulation from a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._batching import Chunking, map_draws
from jaxmal._errors import InputError, require_count
from jaxmal._runtime import in_float64
from jaxmal.drivers.effects import Effects
from jaxmal.inference.results.result import Fit, settings_of, stored_draws, warn_unless_converged
from jaxmal.inference.surveillance.fitted import FittedModel, StoredDraws
from jaxmal.inference.surveillance.reporting import testing_rate
from jaxmal.inference.surveillance.timeline import BURN_IN_BLOCKS
from jaxmal.models.flows import unchecked
from jaxmal.solving.positive.stepping import BITES, IMPORTS
from jaxmal.solving.stochastic import draw_initial_state, simulate_stochastic

FREE_YEARS = 3  # in a row without a local case, as for WHO's certificate
YEARS_AHEAD = 10
DEFAULT_RUNS = 400
_CHUNKING = Chunking(100)


def repeated_years(fit: Fit) -> int:
    """How many of the fit's last years repeat. 0 if it has no whole year, or a model with classes of people."""
    settings = settings_of(fit, "The chance of elimination")
    if settings.outbreak or unchecked(settings.declaration, {})._classes is not None:
        return 0
    return int(min((fit.draws("density").shape[1] - BURN_IN_BLOCKS) // 12, FREE_YEARS))


def _has_cases(
    model: FittedModel, years: int, population: np.ndarray, run: tuple[StoredDraws, jax.Array, jax.Array]
) -> jax.Array:
    """With imports and without, and by step: whether a local case is reported.

    The run starts at the last fitted block, and the `years` before it are the conditions that repeat.
    """
    stored, seen, seed = run
    per_block = model.dynamics.steps_per_block
    last = (model.blocks - 1) * per_block
    draw = model.at_draw(stored.values)
    levels, state = draw.run_until(stored.log_density, last)
    imported = jnp.zeros(1)  # the share of infections that were, by step, the latest first
    if draw.inputs.imported is not None:
        new = jnp.diff(levels.episodes, axis=0)[::-1]
        imported = new[:, IMPORTS] / (new[:, IMPORTS] + new[:, BITES] + 1e-300)
    by_step = jnp.repeat(jnp.exp(stored.log_density), per_block), draw.inputs
    density, inputs = jax.tree.map(lambda rows: rows[last - 12 * years * per_block : last], by_step)
    ones = jnp.ones_like(density)
    effects = inputs.effects or Effects(*(usual * ones for usual in Effects()))
    starting, going = jax.random.split(jax.random.key(seed))
    whole = draw_initial_state(starting, draw.kinetics, state, population, density[-1], imported)
    steps = (12 * YEARS_AHEAD + 1) * per_block

    def with_imports(importation: jax.Array) -> jax.Array:
        conditions = density, inputs._replace(effects=effects._replace(importation=importation * ones))
        return jnp.greater(simulate_stochastic(going, draw.kinetics, whole, population, conditions, seen, steps)[1], 0)

    return jax.vmap(with_imports)(jnp.array([1.0, 0.0]))


@in_float64
def years_to_freedom(fit: Fit, runs: int = DEFAULT_RUNS, seed: int = 0) -> np.ndarray:
    """By run, with imports and without: when three years in a row with no local case are first complete, or inf."""
    series, settings, years = fit.series, settings_of(fit), repeated_years(fit)
    if not years:
        raise InputError(
            "The chance of elimination needs a year of counts, and a fit that is not of a closed outbreak."
        )
    model = FittedModel.of_series(series, settings)
    dynamics = model.dynamics
    draws = stored_draws(fit, runs)
    seen = draws.values["reporting"] * testing_rate(series, 1)[-1]
    seeds = np.random.default_rng(seed).integers(2**62, size=runs)
    population = np.asarray(series.population[-1])
    has_case = map_draws(_has_cases, model, years, population, draws=(draws, seen, seeds), chunking=_CHUNKING)
    year = 12 * dynamics.steps_per_block
    fitted = int(model.edges[-1]) - (model.blocks - 1) * dynamics.steps_per_block
    so_far = np.pad(has_case[..., fitted : fitted + YEARS_AHEAD * year].cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
    is_free = so_far[..., FREE_YEARS * year :] == so_far[..., : -FREE_YEARS * year]
    return np.where(is_free.any(axis=-1), FREE_YEARS + is_free.argmax(axis=-1) / year, np.inf)


def chance_of_elimination(fit: Fit, *, runs: int = DEFAULT_RUNS, seed: int = 0) -> pd.DataFrame:
    """The chance of three years in a row with no reported local case, if the fit's last three years repeat.

    Args:
        fit: From `fit` or `load_fit`.
        runs: How many of its draws are run on, with whole people and mosquitoes.
        seed: The same one gives the same result.

    Returns:
        A row for each `year` after the data, from 3 to 10, with the chance that such a spell is complete by its
        end: `with_imports` as they were, and `without_imports`, if they stopped when the data end.
    """
    require_count("runs", runs, 1, 100_000)
    require_count("seed", seed, 0, 2**32 - 1)
    warn_unless_converged(fit)
    years = np.arange(FREE_YEARS, YEARS_AHEAD + 1)
    chances = np.mean(years_to_freedom(fit, runs, seed)[..., None] <= years, axis=0)
    return pd.DataFrame({"year": years, "with_imports": chances[0], "without_imports": chances[1]})
