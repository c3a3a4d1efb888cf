"""The posterior of `fit_model`, on a fixed step that is chosen for accuracy, and its draws run on past the data."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmal._compiling import jit
from jaxmal._errors import InputError, SolverError
from jaxmal._types import Array
from jaxmal.inference.any_model.likelihood import JointLikelihood
from jaxmal.inference.any_model.observed import ObservedModel
from jaxmal.inference.any_model.series import Observations
from jaxmal.inference.surveillance.timeline import day_number
from jaxmal.models.base import Values
from jaxmal.posterior.calibration import calibrate
from jaxmal.posterior.draws import Estimate, is_solved
from jaxmal.posterior.forward import evaluate
from jaxmal.posterior.priors import ParameterSpace, Prior
from jaxmal.posterior.problem import MIN_EXPECTED, Prediction, Problem, SurveyLikelihood

_MAX_STEPS = 200_000
_MAX_HALVINGS = 8
_STARTS = 4  # the best candidates, from which calibration starts


class ModelProblem(Problem):
    """The posterior of an `ObservedModel`. A position holds the free parameters and nothing else.

    A row's expected number of people is its exposure, times any reporting, times its observable's integral over it.
    """

    counts: JointLikelihood
    observed: ObservedModel = eqx.field(static=True)
    step: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    edges: Float[np.ndarray, "row 2"]  # in days
    columns: Int[np.ndarray, " row"]  # among the elements of all the observables
    exposure: Float[np.ndarray, " row"]

    @classmethod
    def of(
        cls, observed: ObservedModel, priors: Mapping[str, Prior], rows: pd.DataFrame, step: float, tolerance: float
    ) -> "ModelProblem":
        """Return the problem for some `Observations.rows`, the last of which ends on the day `observed.end`."""
        names = [one.name for one in observed.observables]
        noises = [f"noise{one.suffix}" for one in observed.observables]
        series = np.array([names.index(name) for name in rows["series"]])
        offsets = np.cumsum([0, *map(math.prod, observed.layout.shapes.values())])
        edges = day_number(rows[["start", "end"]].to_numpy()) + np.array([0, 1])
        tested = rows["tested"].to_numpy(float)
        return cls(
            parameters=ParameterSpace({name: prior for name, prior in priors.items() if name not in noises}),
            scales=ParameterSpace({name: priors[name] for name in noises}),
            counts=JointLikelihood(rows["cases"].to_numpy(float), tested, series, noises),
            evidence=SurveyLikelihood(),
            active=np.zeros(0, bool),
            observed=observed,
            step=step,
            tolerance=tolerance,
            edges=edges - edges.max() + observed.end,
            columns=offsets[series] + rows["element"].to_numpy(int),
            exposure=np.where(np.isnan(tested), rows["people"].to_numpy(float), tested / np.diff(edges)[:, 0]),
        )

    @property
    def steps(self) -> int:
        return max(math.ceil((self.observed.end - self.observed.start) / self.step), 3)

    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        values = self.parameters.values(position)
        times = np.linspace(self.observed.start, self.observed.end, self.steps + 1)
        step = times[1] - times[0]
        integrals, ok = self.observed.run(values, times, step=step, tolerance=self.tolerance / 10, throw=False)
        # Reading the periods off an even grid is much faster than cutting steps at their edges.
        cases = self._cases(values, _interpolate(integrals, (self.edges - times[0]) / step, self.columns))
        is_valid = self.observed.admits(values) & ok & ~self.is_impossible(cases).any()
        expected = jnp.maximum(cases, 0.0) + MIN_EXPECTED
        quantities = {name: values[name] for name in self.parameters.names} | {"expected": expected}
        quantities |= self.observed.derived(jax.lax.stop_gradient(values))
        return Prediction(jnp.log(expected), jnp.zeros(0), jnp.zeros(0), position), is_valid, quantities

    def _cases(self, values: Values, integrals: Float[Array, "row 2"]) -> jax.Array:
        reporting = jnp.stack([values.get(f"reporting{one.suffix}", 1.0) for one in self.observed.observables])
        return reporting[self.counts.series] * self.exposure * (integrals[:, 1] - integrals[:, 0])

    def is_impossible(self, cases: Float[Array, " row"]) -> jax.Array:
        """Return where the cases are negative, or more than were tested, by more than the solver's error."""
        excess = jnp.maximum(-cases, jnp.where(self.counts.is_share, cases - self.counts.tested, 0.0))
        return ~(excess <= self.tolerance * jnp.abs(cases).max())

    def exact_cases(self, values: dict[str, float]) -> jax.Array:
        """Return the expected counts of a run that controls its own error, and raises an error if it fails."""
        times = np.unique(self.edges)
        integrals, _ = self.observed.run(values, times, tolerance=self.tolerance / 100)
        return self._cases(values, np.asarray(integrals)[np.searchsorted(times, self.edges), self.columns[:, None]])


def _interpolate(
    values: Float[Array, "time column"], indices: Float[Array, "row 2"], columns: Int[Array, " row"]
) -> Float[jax.Array, "row 2"]:
    """Interpolate `values` at fractional `indices`, by the Lagrange cubic through the nearest four."""
    first = jnp.clip(jnp.floor(indices).astype(int) - 1, 0, len(values) - 4)
    x = indices - first
    weights = [math.prod((x - other) / (node - other) for other in range(4) if other != node) for node in range(4)]
    nearest = values[first[..., None] + np.arange(4), columns[:, None, None]]
    return jnp.sum(jnp.stack(weights, axis=-1) * nearest, axis=-1)


@jit
def _evaluate(problem: ModelProblem, position: jax.Array) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
    """Return the potential at the prior's central noise, the expected counts and the parameters."""
    prediction, is_valid, quantities = problem.at(position)
    potential = problem.potential_of(prediction, jnp.zeros(len(problem.scales)))
    return jnp.where(is_valid, potential, np.inf), quantities["expected"], problem.parameters.values(position)


def _step_error(problem: ModelProblem, position: np.ndarray) -> float:
    """Return the fixed step's greatest error in an expected count, relative to the largest of its series and label."""
    _, expected, values = jax.device_get(_evaluate(problem, position))
    exact = problem.exact_cases({name: float(value) for name, value in values.items()})
    if (is_impossible := problem.is_impossible(exact)).any():
        one = problem.observed.observables[problem.counts.series[is_impossible.argmax()]]
        fault = "leaves the range from 0 to 1. It must be a share" if one.is_share else "is negative. It must be a flow"
        raise InputError(f"In some period, what the series {one.name!r} observes {fault}.")
    largest = pd.Series(exact).groupby(problem.columns).transform("max").to_numpy()
    return float(np.max(np.abs(expected - exact) / np.maximum(largest, 1.0)))


def _halvings(problem: ModelProblem) -> Iterator[ModelProblem]:
    """Yield the problem on ever shorter steps, and raise an error when they run out."""
    for _ in range(_MAX_HALVINGS):
        if problem.steps > _MAX_STEPS:
            break
        yield problem
        problem = dataclasses.replace(problem, step=problem.step / 2)
    raise SolverError(
        f"To meet a tolerance of {problem.tolerance:g} the model needs a step of {problem.step:g} days or less, which "
        "is too short for a fit. Loosen the tolerance, start later, or keep the priors clear of very fast rates."
    )


def choose_step(longest: ModelProblem, candidates: np.ndarray) -> tuple[ModelProblem, np.ndarray, float]:
    """Halve the step until it meets the tolerance at the mode. Return that problem, its mode and the error there."""
    problems = _halvings(longest)
    while True:
        problem = next(problems)
        potentials = np.array([_evaluate(problem, position)[0] for position in candidates])
        solved = [index for index in np.argsort(potentials) if np.isfinite(potentials[index])]
        # The best candidate is checked first, since calibration compiles far more. If none could be solved, the exact
        # run at the priors' centre raises the reason, unless that was the step.
        if _step_error(problem, candidates[solved[0] if solved else 1]) <= problem.tolerance and solved:
            starts = dict.fromkeys([*solved[:_STARTS], *(index for index in (0, 1) if index in solved)])
            mode = calibrate(problem, list(candidates[list(starts)])).linearisation.position
            if (error := _step_error(problem, mode)) <= problem.tolerance:
                return problem, mode, error


class FittedProblem(NamedTuple):
    """What a result of `fit_model` needs in order to be run on, and no file can hold."""

    problem: ModelProblem
    priors: dict[str, Prior]
    observations: Observations
    mode: Float[np.ndarray, " position"]
    positions: Float[np.ndarray, "draw position"]
    noises: dict[str, Float[np.ndarray, " draw"]]

    @classmethod
    def of(
        cls, problem: ModelProblem, priors: dict[str, Prior], data: Observations, mode: np.ndarray, posterior: Estimate
    ) -> "FittedProblem":
        positions = np.concatenate(posterior.positions)
        noises = {name: np.full(len(positions), priors[name].arguments[0]) for name in problem.scales.fixed_names}
        noises |= {name: posterior.draws[name].ravel() for name in problem.scales.names}
        return cls(problem, priors, data, mode, positions, noises)

    def predict(
        self, horizon: int, count: int, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, Int[np.ndarray, "draw row"], Float[np.ndarray, "draw row"]]:
        """Return the rows of `horizon` further periods, `count` posterior predictive draws of them, and their means."""
        rows = self.observations.ahead(horizon)
        end = float((rows["end"].max() - self.observations.rows["start"].min()).days + 1)
        observed = dataclasses.replace(self.problem.observed, end=end, reproduction=())
        longest = ModelProblem.of(observed, self.priors, rows, self.problem.step, self.problem.tolerance)
        problem = next(one for one in _halvings(longest) if _step_error(one, self.mode) <= one.tolerance)
        chosen, repeats = np.unique(np.arange(count) * len(self.positions) // count, return_inverse=True)
        draws = evaluate(problem, self.positions[chosen], np.zeros((len(chosen), len(problem.scales))))
        if not (solved := is_solved(draws)).all():
            raise SolverError(
                f"At {1 - solved.mean():.1%} of the draws the model cannot run so far. Lower the horizon."
            )
        noises = {name: values[chosen[repeats]] for name, values in self.noises.items()}
        expected = draws["expected"][repeats]
        return rows, problem.counts.draw(rng, expected, noises), expected
