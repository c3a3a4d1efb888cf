"""The chance that local cases stop, from runs of a fit's draws with whole infections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._compiling import jit
from jaxmal._errors import InputError, require_count
from jaxmal._parallel import map_batches
from jaxmal._runtime import in_float64
from jaxmal.drivers.effects import Effects
from jaxmal.inference.results.result import Fit, parameter_draws, settings_of, warn_unless_converged
from jaxmal.inference.surveillance.dynamics import Dynamics, PlaceInputs
from jaxmal.inference.surveillance.imports import import_basis, import_rate
from jaxmal.inference.surveillance.reporting import testing_rate
from jaxmal.inference.surveillance.settings import has_imports
from jaxmal.inference.surveillance.timeline import BURN_IN_BLOCKS, Timeline, period_edges
from jaxmal.models.base import Values
from jaxmal.models.flows import unchecked
from jaxmal.solving.positive import stepping
from jaxmal.solving.positive.stepping import BITES, IMPORTS, DiscreteModel, PositiveState, StepInputs
from jaxmal.solving.stochastic import draw_initial_state, simulate_stochastic

FREE_YEARS = 3  # in a row without a local case, as for WHO's certificate
YEARS_AHEAD = 10
DEFAULT_RUNS = 400
_BATCH = 100


class _Start(NamedTuple):
    """One draw at the start of its last fitted block, with the years before as the conditions that will repeat."""

    kinetics: DiscreteModel
    state: PositiveState
    density: jax.Array  # by step
    inputs: StepInputs
    imported: jax.Array  # the share of infections that were, by step, the latest first


def repeated_years(fit: Fit) -> int:
    """How many of the fit's last years repeat. 0 if it has no whole year, or a model with classes of people."""
    settings = settings_of(fit, "The chance of elimination")
    if settings.outbreak or unchecked(settings.declaration, {})._classes is not None:
        return 0
    return int(min((fit.draws("density").shape[1] - BURN_IN_BLOCKS) // 12, FREE_YEARS))


def _started(dynamics: Dynamics, place: PlaceInputs, draws: tuple[Values, jax.Array], years: int) -> _Start:
    def one(draw: tuple[Values, jax.Array]) -> _Start:
        kinetics, first, inputs, _ = place.prepare(dynamics, draw[0])
        inputs = jax.tree.map(lambda rows: rows[: -dynamics.steps_per_block], inputs)
        density = jnp.repeat(jnp.exp(draw[1][:-1]), dynamics.steps_per_block)
        levels, _, end = stepping.integrate_positive(kinetics, first, density, inputs)
        steps = 12 * years * dynamics.steps_per_block
        imported = jnp.zeros(1)
        if inputs.imported is not None:
            new = jnp.diff(levels.episodes, axis=0)[::-1]
            imported = new[:, IMPORTS] / (new[:, IMPORTS] + new[:, BITES] + 1e-300)
        density, inputs = jax.tree.map(lambda rows: rows[-steps:], (density, inputs))
        return _Start(kinetics, end, density, inputs, imported)

    return jax.lax.map(one, draws)


def _has_cases(dynamics: Dynamics, population: np.ndarray, runs: tuple[_Start, jax.Array, jax.Array]) -> jax.Array:
    """By run, with imports and without, and by step: whether a local case is reported."""
    steps = (12 * YEARS_AHEAD + 1) * dynamics.steps_per_block

    def one(start: _Start, seen: jax.Array, seed: jax.Array, importation: jax.Array) -> jax.Array:
        starting, going = jax.random.split(jax.random.key(seed))
        kinetics, ones = start.kinetics._replace(step=dynamics.step), jnp.ones_like(start.density)
        effects = start.inputs.effects or Effects(*(usual * ones for usual in Effects()))
        inputs = start.inputs._replace(effects=effects._replace(importation=importation * ones))
        whole = draw_initial_state(starting, kinetics, start.state, population, start.density[-1], start.imported)
        return jnp.greater(
            simulate_stochastic(going, kinetics, whole, population, (start.density, inputs), seen, steps)[1], 0
        )

    return jax.vmap(jax.vmap(one, (None, None, None, 0)), (0, 0, 0, None))(*runs, jnp.array([1.0, 0.0]))


_starts, _runs = jit(_started, static_argnums=3), jit(_has_cases)


@in_float64
def years_to_freedom(fit: Fit, runs: int = DEFAULT_RUNS, seed: int = 0) -> np.ndarray:
    """By run, with imports and without: when three years in a row with no local case are first complete, or inf."""
    series, settings, years = fit.series, settings_of(fit), repeated_years(fit)
    if not years:
        raise InputError(
            "The chance of elimination needs a year of counts, and a fit that is not of a closed outbreak."
        )
    timeline, density = Timeline.of(series, settings), fit.draws("density")
    dynamics, blocks, rows = Dynamics.of(settings, timeline), density.shape[1], np.arange(runs) * len(density) // runs
    values = {name: column[rows] for name, column in parameter_draws(fit).items()}
    if has_imports(settings, series):
        coefficients = fit.draws("import_coefficients")[rows]
        values["import_rate"] = np.asarray(import_rate(import_basis(timeline, blocks), coefficients))
    place, seen = PlaceInputs.of(series, settings, timeline, blocks), values["reporting"] * testing_rate(series, 1)[-1]

    def batch(given: tuple[Values, np.ndarray, np.ndarray, np.ndarray]) -> jax.Array:
        return _runs(
            dynamics, np.asarray(series.population[-1]), (_starts(dynamics, place, given[:2], years), *given[2:])
        )

    seeds = np.random.default_rng(seed).integers(2**62, size=runs)
    has_case = map_batches(batch, (values, np.log(density[rows]), seen, seeds), _BATCH)
    year = 12 * dynamics.steps_per_block
    fitted = int(timeline.in_steps(period_edges(series)[-1])) - (blocks - 1) * dynamics.steps_per_block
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
