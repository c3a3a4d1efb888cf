"""`fit_model`: the posterior of any model's parameters, given one series or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError, SolverError
from jaxmal._files import Json
from jaxmal._parallel import progress_bar
from jaxmal._runtime import in_float64
from jaxmal.inference.any_model.observed import InitialHistory, InitialValue, ObservedModel
from jaxmal.inference.any_model.priors import PriorSample, completed_priors, fixed_values, sample_priors
from jaxmal.inference.any_model.problem import FittedProblem, ModelProblem, choose_step
from jaxmal.inference.any_model.series import Observations, Quantity, Share, read_observations
from jaxmal.inference.inputs import Data, Population
from jaxmal.inference.results.assembly import assemble
from jaxmal.inference.results.result import Fit
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.models.base import Model
from jaxmal.models.dimensions import Labels
from jaxmal.models.published.systems import name_of
from jaxmal.posterior.estimation import estimate
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Prior, PriorLike, unbounded
from jaxmal.solving import inputs
from jaxmal.solving.refinement import longest_step

_MAX_STEP = 4.0  # days
_SCREENED_DRAWS = 200  # from the priors, tried as starts for calibration


@in_float64
def fit_model(
    model: Model,
    data: Data | Mapping[str, Data],
    *,
    initial: Mapping[str, InitialValue],
    observed: Quantity | Share | Mapping[str, Quantity | Share],
    priors: Mapping[str, PriorLike | Sequence[PriorLike] | Mapping[Any, PriorLike]],
    units: str | None = None,
    population: Population | ArrayLike = None,
    history: InitialHistory = "empty",
    start: float = 0.0,
    tolerance: float = 1e-3,
    method: str = "nuts",
    seed: int = 0,
    sampler: Mapping[str, float] | None = None,
    progress: bool = True,
    keep_counts: bool = False,
) -> Fit:
    """Fit the parameters of `model` that have `priors` to one series or several. Day 0 is the first day of the data.

    Args:
        model: The system. Parameters without a prior keep the values that it has.
        data: One series, or several by name. Counts are read as for `fit`. A table of shares has a date or a period,
            `positive` and `tested`. Where what is observed has dimensions, a column of each one's name has its labels.
        initial: Each state on day `start`: a number or an array, or a function of the states that are such.
        observed: What the series measures, or each by its name. For counts, the flow of which a share is reported:
            "inflow.NAME" or "outflow.NAME" of a channel, or a function (model, t, y, outflow) that gives it per day.
            For shares, a `Share`.
        priors: A `Prior`, or a number that fixes it, for any name that `model.replace` takes ("a", "tau1", "m.sin",
            "m[Pemba]"), for "initial.STATE", and for "reporting" and "noise", which have defaults. An array takes one
            prior for all its elements, or a list of them, or a dictionary by label. "noise.NAME" is that of one series.
        units: For counts: "fractions" if the flow is per person, and is to be multiplied by the population; "counts"
            if it is people.
        population: The people, as for `fit`, or listed in the order of the labels. By default the data's, or for
            counts by patch the model's own `population`.
        history: What entered the latencies before `start`: "empty", "constant" or a function of time, as in `simulate`.
        start: The day of `initial`: 0, or a negative day to let the model settle first.
        tolerance: The solver's error in an expected count, relative to the largest, at the most probable parameters.
        method: "nuts", or "fast" for importance sampling from the Laplace approximation, with NUTS if that fails.
        seed: The same one gives the same result.
        sampler: Any of chains, warmup, draws, max_draws and target_accept.
        progress: Whether to show a progress bar.
        keep_counts: Fit even the counts that the series cannot have produced, such as final zeros or 9999.

    Returns:
        The draws, with the data and settings that gave them. `forecast` runs them on.
    """
    settings = gather_settings(method=method, seed=seed, sampler=sampler)
    tolerance = inputs.plain_number("tolerance", tolerance, above=1e-9)
    inputs.check_model(model)
    observations = read_observations(model, data, observed, units, population, keep_counts)
    observed_model = _observed_model(model, initial, history, observations, start)
    by_number = completed_priors(observed_model, priors)

    rng = np.random.default_rng(settings.seed)
    with progress_bar("Choosing the solver's step", None, progress):
        sample = sample_priors(observed_model, by_number, tolerance / 10, rng)
        step = _longest_step(sample, observations)
        problem = ModelProblem.of(sample.observed, by_number, observations.rows, step, tolerance)
        problem, mode, error = choose_step(problem, _candidates(problem, by_number, sample.draws))
    posterior = estimate(problem, [mode], settings.method, settings.sampler, rng, progress, falls_back=True)
    settings = gather_settings(settings, method=posterior.method)
    if not np.isfinite(posterior.log_likelihood).all():
        raise SolverError("A chain began where the model cannot be solved. Narrow the priors, or lengthen a reach.")

    fitted = FittedProblem.of(problem, by_number, observations, mode, posterior)
    if settings.method == "fast":
        rejected = settings.sampler.chains * settings.sampler.draws - len(fitted.positions)
    else:  # a failed solve ends its trajectory as a divergence, and NUTS does not tell the two apart
        rejected = int(posterior.statistics["diverging"].sum())
    stored = settings.model_dump(mode="json", include={"format_version", "method", "seed", "sampler"})
    stored |= _record(observed_model, by_number) | {"units": units, "tolerance": tolerance}
    solver = {"step": problem.step, "error": error, "rejected": rejected}
    axes = _axes(observed_model, posterior.draws)
    patches = {name: r0 for name, r0 in _by_patch(observed_model, posterior.draws).items() if np.all(r0 > 0)}
    expected = posterior.draws["expected"]
    fit = assemble(
        problem,
        posterior._replace(draws=posterior.draws | patches),
        sample.draws | _by_patch(observed_model, sample.draws),
        observations.stored,
        None,
        model=name_of(model),
        settings=stored,
        axes={name: tuple(own) for name, own in axes.items()},
        coordinates={axis: list(labels) for own in axes.values() for axis, labels in own.items()},
        extra={"observed": stored["observed"], "units": units, "solver": solver},
        rng=rng,
        cautions=observations.cautions,
        derived=dict.fromkeys(patches),
        predictive=problem.counts.draw(rng, np.concatenate(expected), fitted.noises).reshape(expected.shape),
    )
    fit.fitted_problem = fitted
    return fit


def _observed_model(
    model: Model, initial: Mapping[str, Any], history: InitialHistory, observations: Observations, start: float
) -> ObservedModel:
    """Check the arguments of `fit_model` that set up the run, and bundle them."""
    start = inputs.plain_number("start", start)
    if start > 0:
        raise InputError(f"start must be 0, the first day of the data, or a day before it, not {start:g}.")
    if not (isinstance(history, str) or callable(history)):
        raise InputError('For a fit, history must be "empty", "constant" or a function of time.')
    inputs.check_history(model, history, start)
    rules = {name: rule for name, rule in initial.items() if callable(rule)} if isinstance(initial, Mapping) else {}
    numbers = inputs.checked_initial(model, {**initial, **dict.fromkeys(rules, 0.0)} if rules else initial)
    end = float((observations.rows["end"].max() - observations.rows["start"].min()).days + 1)
    return ObservedModel(model, numbers | rules, history, observations.observables, start, end)


def _longest_step(sample: PriorSample, observations: Observations) -> float:
    """Return the longest step that may do, rounded down to a power of 2."""
    periods = [(series.end - series.start).min().astype(int) + 1 for series in observations.counts.values()]
    longest = min(_MAX_STEP, sample.longest_step, *periods, longest_step(sample.observed.model, sample.observed.end))
    return float(2 ** np.floor(np.log2(longest)))


def _candidates(problem: ModelProblem, priors: Mapping[str, Prior], draws: Arrays) -> np.ndarray:
    """Return positions to start from: the values that were given, the priors' centre, then draws from the priors."""
    space = problem.parameters
    given = problem.observed.read({}, set(space.names) - set(problem.observed.own_parameters))
    with np.errstate(all="ignore"):  # a given value may lie outside its prior
        columns = [
            unbounded(priors[name], np.append(given.get(name, np.nan), draws[name][:_SCREENED_DRAWS]))
            for name in space.names
        ]
    standard = np.clip(np.nan_to_num((np.transpose(columns) - space.centre) / space.spread), -3, 3)
    return np.insert(standard, 1, 0.0, axis=0)


def _record(observed: ObservedModel, priors: dict[str, Prior]) -> dict[str, Json]:
    """Describe for the saved settings what was fitted, since they cannot hold the model itself."""

    def in_words(given: object) -> str:
        return given if isinstance(given, str) else "a function"

    return {
        "model": repr(observed.model),
        "history": in_words(observed.history),
        "observed": ", ".join(in_words(one.quantity) for one in observed.observables),
        "start": observed.start,
        "priors": {name: prior.to_dict() for name, prior in (priors | fixed_values(observed, priors)).items()},
    }


def _axes(observed: ObservedModel, draws: Arrays) -> dict[str, dict[str, Labels]]:
    """Return the labels along each axis of the arrays among `draws`, which are by chain and draw."""
    arrays = [name for name, values in draws.items() if values.ndim > 2 and name != "expected"]
    return {name: observed.layout_of(name).axes(name) for name in arrays}


def _by_patch(observed: ObservedModel, draws: Arrays) -> Arrays:
    """Return by element, for the table of estimates, the R0 of each patch."""
    if "patch_R0" not in draws:
        return {}
    return dict(zip(observed.layout_of("patch_R0").elements, np.moveaxis(draws["patch_R0"], -1, 0), strict=True))
