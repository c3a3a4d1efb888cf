"""`fit_model`: the posterior of any model's parameters given one series, on a fixed step chosen for accuracy."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal._errors import InputError, SolverError, unknown_name
from jaxmal._parallel import progress_bar
from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.inference.any_model.observed import (
    CUMULATIVE,
    InitialHistory,
    InitialValue,
    ObservedFlow,
    ObservedModel,
    PriorSample,
    check_flow,
    completed_priors,
    fixed_values,
    given_values,
    sample_priors,
)
from jaxmal.inference.inputs import Data, Population, observed_span, one_series
from jaxmal.inference.results.assembly import assemble
from jaxmal.inference.results.result import Fit
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.inference.surveillance.timeline import period_edges
from jaxmal.models.base import Model, Values
from jaxmal.models.published.systems import name_of
from jaxmal.posterior.calibration import calibrate
from jaxmal.posterior.estimation import estimate
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import ParameterSpace, Prior, PriorLike, unbounded
from jaxmal.posterior.problem import MIN_EXPECTED, CountLikelihood, Prediction, Problem, SurveyLikelihood
from jaxmal.reader.checks import screened
from jaxmal.reader.series import CaseSeries
from jaxmal.solving import inputs
from jaxmal.solving.refinement import longest_step

_UNITS = ("fractions", "counts")
_MAX_STEP = 4.0  # days
_MAX_STEPS = 200_000
_MAX_HALVINGS = 8
_SCREENED_DRAWS = 200  # from the priors, tried as starts for calibration
_STARTS = 4  # the best of those


class ModelProblem(Problem):
    """The posterior of an `ObservedModel`. A position holds the free parameters and nothing else."""

    observed: ObservedModel = eqx.field(static=True)
    step: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    has_r0: bool = eqx.field(static=True)
    edges: Float[np.ndarray, " period+1"]  # of the periods, in days
    exposure: Float[np.ndarray, " period"]  # reportable cases per unit of the flow

    @property
    def steps(self) -> int:
        return max(math.ceil((self.observed.end - self.observed.start) / self.step), 3)

    def predict(self, position: jax.Array) -> tuple[Prediction, jax.Array, dict[str, jax.Array]]:
        values = self.parameters.values(position)
        times = np.linspace(self.observed.start, self.observed.end, self.steps + 1)
        step = times[1] - times[0]
        run = self.observed.run(values, times, step=step, tolerance=self.tolerance / 10, throw=False)
        # Reading the periods off an even grid is much faster than cutting steps at their edges.
        cumulative = _interpolate(run[CUMULATIVE], (self.edges - times[0]) / step)
        cases = self._cases(values, cumulative)
        is_valid = self.observed.admits(values) & run.ok & (cases.min() >= -self.tolerance * cases.max())
        expected = jnp.maximum(cases, 0.0) + MIN_EXPECTED
        quantities = {name: values[name] for name in self.parameters.names} | {"expected": expected}
        if self.has_r0:
            quantities["R0"] = jnp.asarray(self.observed.r0(jax.lax.stop_gradient(values)))
        return Prediction(jnp.log(expected), jnp.zeros(0), jnp.zeros(0), position), is_valid, quantities

    def _cases(self, values: Values, cumulative: Array) -> Array:
        return values["reporting"] * self.exposure * (cumulative[1:] - cumulative[:-1])

    def exact_cases(self, values: dict[str, float]) -> Array:
        """Return the expected counts of a run that controls its own error, and raises an error if it fails."""
        run = self.observed.run(values, self.edges, tolerance=self.tolerance / 100)
        return self._cases(values, np.asarray(run[CUMULATIVE]))


def _interpolate(values: Array, indices: jax.Array) -> jax.Array:
    """Interpolate `values` at fractional `indices`, by the Lagrange cubic through the nearest four."""
    first = jnp.clip(jnp.floor(indices).astype(int) - 1, 0, len(values) - 4)
    x = indices - first
    weights = [math.prod((x - other) / (node - other) for other in range(4) if other != node) for node in range(4)]
    return jnp.sum(jnp.stack(weights, axis=1) * values[first[:, None] + np.arange(4)], axis=1)


@in_float64
def fit_model(
    model: Model,
    data: Data,
    *,
    initial: Mapping[str, InitialValue],
    observed: ObservedFlow,
    units: str,
    priors: Mapping[str, PriorLike],
    population: Population = None,
    history: InitialHistory = "empty",
    start: float = 0.0,
    tolerance: float = 1e-3,
    method: str = "nuts",
    seed: int = 0,
    sampler: Mapping[str, float] | None = None,
    progress: bool = True,
    keep_counts: bool = False,
) -> Fit:
    """Fit the parameters of `model` that have `priors` to one place's counts. Day 0 is the first day of the series.

    Args:
        model: The system. Parameters without a prior keep the values that it has.
        data: One place's counts, as for `fit`.
        initial: Each state on day `start`: a number, or a function of the states that are numbers.
        observed: The flow of which a share is reported: "inflow.NAME" or "outflow.NAME" of a channel, or a function
            (model, t, y, outflow) that gives it per day.
        units: "fractions" if the flow is per person, and is to be multiplied by the population; "counts" if it is
            people.
        priors: A `Prior`, or a number that fixes it, for any name that `model.replace` takes ("a", "tau1",
            "kernel1.sd", "m.sin"), for "initial.STATE", and for "reporting" and "noise", which have defaults.
        population: Its people, as for `fit`.
        history: What entered the latencies before `start`: "empty", "constant" or a function of time, as in `simulate`.
        start: The day of `initial`: 0, or a negative day to let the model settle first.
        tolerance: The solver's error in an expected count, relative to the largest, at the most probable parameters.
        method: "nuts", or "fast" for importance sampling from the Laplace approximation, with NUTS if that fails.
        seed: The same one gives the same result.
        sampler: Any of chains, warmup, draws, max_draws and target_accept.
        progress: Whether to show a progress bar.
        keep_counts: Fit even the counts that the series cannot have produced, such as final zeros or 9999.

    Returns:
        The draws, with the data and settings that gave them.
    """
    if not isinstance(priors, Mapping):
        raise InputError('priors must be a dictionary, such as {"a": Prior("lognormal", median=0.3, sd=0.3)}.')
    settings = gather_settings(priors=priors, method=method, seed=seed, sampler=sampler)
    tolerance = inputs.plain_number("tolerance", tolerance, above=1e-9)
    if units not in _UNITS:
        raise unknown_name("units", units, _UNITS)
    series, set_aside = screened(one_series(data, population), keep_counts)
    scaled = series if units == "fractions" else dataclasses.replace(series, population=np.array(1.0))
    observed_span(scaled)  # for its checks alone: dropping blank periods would move day 0
    edges = period_edges(series) - period_edges(series)[0]
    observed_model = _observed_model(model, initial, history, observed, start, edges[-1])
    priors = completed_priors(observed_model, settings.priors)

    rng = np.random.default_rng(settings.seed)
    with progress_bar("Choosing the solver's step", None, progress):
        sample = sample_priors(observed_model, priors, tolerance / 10, rng)
        problem = _problem(observed_model, priors, sample, scaled, edges, tolerance)
        problem, mode, error = _choose_step(problem, _candidates(problem, priors, sample.draws))
    posterior = estimate(problem, [mode], settings.method, settings.sampler, rng, progress, falls_back=True)
    settings = gather_settings(settings, method=posterior.method)
    if not np.isfinite(posterior.log_likelihood).all():
        raise SolverError("A chain began where the model cannot be solved. Narrow the priors, or lengthen a reach.")

    if settings.method == "fast":
        rejected = settings.sampler.chains * settings.sampler.draws - posterior.log_likelihood.shape[1]
    else:  # a failed solve ends its trajectory as a divergence, and NUTS does not tell the two apart
        rejected = int(posterior.statistics["diverging"].sum())
    about = {"observed": observed if isinstance(observed, str) else "a function", "units": units}
    stored = settings.model_dump(mode="json", include={"format_version", "method", "seed", "sampler"})
    stored |= {"model": repr(model), "history": history if isinstance(history, str) else "a function", **about}
    stored |= {"start": observed_model.start, "tolerance": tolerance}
    stated = priors | fixed_values(observed_model, priors)
    stored["priors"] = {name: prior.to_dict() for name, prior in stated.items()}
    return assemble(
        problem,
        posterior,
        sample.draws,
        series,
        None,
        model=name_of(model),
        settings=stored,
        axes={},
        coordinates={},
        extra=about | {"solver": {"step": problem.step, "error": error, "rejected": rejected}},
        rng=rng,
        cautions=set_aside,
    )


def _observed_model(
    model: Model, initial: Mapping[str, Any], history: InitialHistory, flow: ObservedFlow, start: float, end: float
) -> ObservedModel:
    """Check the arguments of `fit_model` that set up the run, and bundle them."""
    inputs.check_model(model)
    check_flow(model, flow)
    start = inputs.plain_number("start", start)
    if start > 0:
        raise InputError(f"start must be 0, the first day of the series, or a day before it, not {start:g}.")
    if not (isinstance(history, str) or callable(history)):
        raise InputError('For a fit, history must be "empty", "constant" or a function of time.')
    inputs.check_history(model, history, start)
    rules = {name: rule for name, rule in initial.items() if callable(rule)} if isinstance(initial, Mapping) else {}
    numbers = inputs.checked_initial(model, {**initial, **dict.fromkeys(rules, 0.0)} if rules else initial)
    states = {name: float(value) for name, value in numbers.items()} | rules
    return ObservedModel(model, states, history, flow, start, float(end))


def _problem(
    observed: ObservedModel,
    priors: Mapping[str, Prior],
    sample: PriorSample,
    series: CaseSeries,
    edges: np.ndarray,
    tolerance: float,
) -> ModelProblem:
    """Return the problem on the longest step that may do, rounded down to a power of 2."""
    longest = min(_MAX_STEP, sample.longest_step, np.diff(edges).min(), longest_step(observed.model, edges[-1]))
    return ModelProblem(
        parameters=ParameterSpace({name: prior for name, prior in priors.items() if name != "noise"}),
        scales=ParameterSpace({"noise": priors["noise"]}),
        counts=CountLikelihood(series.cases),
        evidence=SurveyLikelihood(),
        active=np.zeros(0, bool),
        observed=dataclasses.replace(observed, reaches=sample.reaches),
        step=float(2 ** np.floor(np.log2(longest))),
        tolerance=tolerance,
        has_r0="R0" in sample.draws and "R0" not in priors,
        edges=edges,
        exposure=series.population * series.completeness,
    )


def _candidates(problem: ModelProblem, priors: Mapping[str, Prior], draws: Arrays) -> np.ndarray:
    """Return positions to start from: the values that were given, the priors' centre, then draws from the priors."""
    space = problem.parameters
    given = given_values(problem.observed, priors)
    with np.errstate(all="ignore"):  # a given value may lie outside its prior
        columns = [
            unbounded(priors[name], [given.get(name, np.nan), *draws[name][:_SCREENED_DRAWS]]) for name in space.names
        ]
    standard = np.clip(np.nan_to_num((np.transpose(columns) - space.centre) / space.spread), -3, 3)
    return np.insert(standard, 1, 0.0, axis=0)


@jit
def _evaluate(problem: ModelProblem, position: jax.Array) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
    """Return the potential at the prior's central noise, the expected counts and the parameters."""
    prediction, is_valid, quantities = problem.at(position)
    potential = problem.potential_of(prediction, jnp.zeros(len(problem.scales)))
    return jnp.where(is_valid, potential, np.inf), quantities["expected"], problem.parameters.values(position)


def _step_error(problem: ModelProblem, position: np.ndarray) -> float:
    """Return the fixed step's greatest error in an expected count, relative to the largest count."""
    _, expected, values = jax.device_get(_evaluate(problem, position))
    exact = problem.exact_cases({name: float(value) for name, value in values.items()})
    if exact.min() < -problem.tolerance * np.abs(exact).max():
        raise InputError("The observed flow is negative in some period. It must be a rate of new cases.")
    return float(np.max(np.abs(expected - exact)) / max(exact.max(), 1.0))


def _choose_step(problem: ModelProblem, candidates: np.ndarray) -> tuple[ModelProblem, np.ndarray, float]:
    """Halve the step until it meets the tolerance at the mode. Return that problem, its mode and the error there."""
    for _ in range(_MAX_HALVINGS):
        if problem.steps > _MAX_STEPS:
            break
        potentials = np.array([_evaluate(problem, position)[0] for position in candidates])
        solved = [index for index in np.argsort(potentials) if np.isfinite(potentials[index])]
        # The best candidate is checked first, since calibration compiles far more. If none could be solved, the exact
        # run at the priors' centre raises the reason, unless that was the step.
        if _step_error(problem, candidates[solved[0] if solved else 1]) <= problem.tolerance and solved:
            starts = dict.fromkeys([*solved[:_STARTS], *(index for index in (0, 1) if index in solved)])
            mode = calibrate(problem, list(candidates[list(starts)])).linearisation.position
            if (error := _step_error(problem, mode)) <= problem.tolerance:
                return problem, mode, error
        problem = dataclasses.replace(problem, step=problem.step / 2)
    raise SolverError(
        f"To meet a tolerance of {problem.tolerance:g} the model needs a step of {problem.step:g} days or less, which "
        "is too short for a fit. Loosen the tolerance, start later, or keep the priors clear of very fast rates."
    )
