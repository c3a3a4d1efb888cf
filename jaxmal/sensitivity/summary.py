"""`model_sensitivity` and `fit_sensitivity`, which gather elasticities and global indices into a `Sensitivity`."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError, JaxmalWarning, require_count, unknown_name
from jaxmal._runtime import in_float64
from jaxmal._types import Number
from jaxmal.analysis.equilibria import endemic_equilibrium
from jaxmal.analysis.linear import require_model
from jaxmal.analysis.periodic import drivers_of, period_of
from jaxmal.analysis.reproduction import R0
from jaxmal.models.base import Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import Layout
from jaxmal.models.naming import parameter_layout
from jaxmal.sensitivity.elasticity import log_derivatives, run_quantities
from jaxmal.solving.delays.grid import as_arrays
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import simulate

# A model's elasticities take less time than fits and scipy.stats take to import, so those wait until they are needed.
if TYPE_CHECKING:
    from jaxmal.inference.results.result import Fit
    from jaxmal.sensitivity.indices import Function, Uncertain

DEFAULT_DRAWS = 200
_MAX_ELEMENTS = 25
_MAX_DRAWS = 5000
_MIN_ENDEMIC_SHARE = 0.5  # of the draws, below which no endemic elasticities are given
_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Elasticities by parameter: the per cent change in a result for one per cent more of it.

    Each is an array with a row for each draw of a fit, or with one row for a model.

    Attributes:
        R0: The elasticities of R0, by parameter.
        endemic: The same for each quantity of the endemic state.
        through_time: The same for each quantity of a run, with a column for each of `times`.
        times: The days of a model's run, or the first day of each period of a fit.
        has_draws: Whether the rows are the draws of a fit.
        indices: By parameter, the global indices of log R0, if they were asked for.
        over: What those indices vary over: "prior", "posterior" or "ranges".
    """

    R0: dict[str, np.ndarray]
    endemic: dict[str, dict[str, np.ndarray]]
    through_time: dict[str, dict[str, np.ndarray]]
    times: np.ndarray
    has_draws: bool
    indices: dict[str, dict[str, float]]
    over: str | None

    def __repr__(self) -> str:
        return f"<Sensitivity to {', '.join(self.R0)}>"

    def quantile(self, level: float) -> dict[str, Any]:
        """A quantile of each elasticity, over the draws in which it exists.

        Args:
            level: From 0 to 1: 0.5 for the median.

        Returns:
            "R0", "endemic" and "through_time", laid out as the attributes are but with no axis of draws.
        """
        parts = {"R0": self.R0, "endemic": self.endemic, "through_time": self.through_time}
        if not self.has_draws:
            return _ordered_tree_map(lambda rows: rows[0] + 0.0, parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a quantity that is 0 has no elasticity
            return _ordered_tree_map(lambda rows: np.nanquantile(rows, level, axis=0) + 0.0, parts)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data for JSON.

        Returns:
            The elasticities and indices. Those of a fit are medians, and "q05" and "q95" hold their 90% intervals.
        """
        levels = {"q05": 0.05, "q95": 0.95} if self.has_draws else {}
        numbers = self.quantile(0.5) | {name: self.quantile(level) for name, level in levels.items()}
        numbers |= {"global": self.indices}
        times = self.times.astype(str) if self.times.dtype.kind == "M" else self.times
        plain = _ordered_tree_map(
            lambda values: np.where(np.isfinite(values), values, np.array(None)).tolist(), numbers
        )
        return plain | {"global_over": self.over, "times": times.tolist()}


def _ordered_tree_map(function: Callable[[np.ndarray], ArrayLike], tree: Any) -> Any:
    """Map over nested dictionaries and keep the order of their keys, which `jax.tree.map` sorts."""
    return (
        {key: _ordered_tree_map(function, part) for key, part in tree.items()}
        if isinstance(tree, dict)
        else function(tree)
    )


def _global_indices(function: "Function", inputs: Mapping[str, "Uncertain"], seed: int) -> dict[str, dict[str, float]]:
    from jaxmal.sensitivity.indices import derivative_indices, sobol_indices

    if not inputs:
        raise InputError("Every parameter of R0 is fixed, so there are no global indices. Leave them out.")
    sobol = sobol_indices(function, inputs, seed=seed)
    derivative = derivative_indices(function, inputs, seed=seed)
    kinds = sobol._asdict() | {"derivative": derivative.index}
    return {name: {kind: float(values[name]) for kind, values in kinds.items()} for name in inputs}


@in_float64
def fit_sensitivity(fit: "Fit", *, over: str | None = None, draws: int = DEFAULT_DRAWS, seed: int = 0) -> Sensitivity:
    """The elasticities of R0, the endemic state and each period's cases, for each of `draws` from the posterior.

    R0 and the endemic state are those of the time-averaged coefficients, and `m` scales the density at all times.

    Args:
        fit: From `fit` or `load_fit`.
        over: "prior" or "posterior", for global indices of log R0 as well.
        draws: How many draws of the fit to use.
        seed: The same one gives the same result.

    Returns:
        The elasticities, with a row for each draw.
    """
    from jaxmal.forecasting.projection import Projection
    from jaxmal.inference.results.result import settings_of, warn_unless_converged
    from jaxmal.sensitivity.of_fit import fit_elasticities, log_r0_over_posterior, log_r0_over_prior

    require_count("draws", draws, 1, _MAX_DRAWS)
    require_count("seed", seed, 0, 2**32 - 1)
    if over not in (None, "prior", "posterior"):
        raise unknown_name("source of global indices", str(over), ("prior", "posterior"))
    settings_of(fit, "Sensitivity")
    warn_unless_converged(fit)
    projection = Projection.of(fit, 1, draws, np.random.default_rng(seed))
    found = fit_elasticities(fit, projection)
    endemic = {name: found["endemic"][name] for name in ("prevalence", "cases", "sporozoite")}
    endemic_share = np.isfinite(endemic["prevalence"]["a"]).mean()
    if endemic_share < _MIN_ENDEMIC_SHARE:
        endemic = {}
    elif endemic_share < 1:
        message = f"Only {endemic_share:.0%} of the draws have an endemic state, and its elasticities are of those."
        warnings.warn(message, JaxmalWarning, stacklevel=3)
    indices = {}
    if over is not None:
        indices = _global_indices(
            *(log_r0_over_prior(fit, projection) if over == "prior" else log_r0_over_posterior(fit)), seed
        )
    return Sensitivity(found["R0"], endemic, {"cases": found["cases"]}, fit.series.start, True, indices, over)


def _row_names(model: Model) -> list[str]:
    """List each parameter, and the elements of the short arrays. Shares cannot rise together, so have only those."""
    layout = parameter_layout(model)
    names = []
    for name, dims in layout.dims.items():
        is_shares = model.describe(name).shares
        names += [] if is_shares else [name]
        if dims and math.prod(layout.shapes[name]) <= _MAX_ELEMENTS:
            elements = np.reshape(Layout({name: dims}, layout.coords).elements, layout.shapes[name])
            # The share at home is what travel leaves, and one per cent of it would dwarf every other row.
            is_travel = is_shares and dims == (dims[0],) * 2
            names += (elements[~np.eye(len(elements), dtype=bool)] if is_travel else elements.ravel()).tolist()
        elif dims:
            message = f"The elements of {name} are too many to list. jaxmal.elasticities gives them all."
            warnings.warn(message, JaxmalWarning, stacklevel=4)
    return names


def _by_element(found: Mapping[str, Values], names: list[str], quantities: Layout) -> dict[str, dict[str, np.ndarray]]:
    """Regroup elasticities by each element of the `quantities` and then by parameter, with one row each."""
    rows = {name: {key: np.asarray(found[name][key])[None] for key in quantities.names} for name in names}
    selected = zip(quantities.elements, map(quantities.select, quantities.elements), strict=True)
    return {label: {name: rows[name][key][..., *index] for name in names} for label, (key, index) in selected}


@in_float64
def model_sensitivity(
    model: Model,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    history: History = "empty",
    ranges: Mapping[str, tuple[float, float]] | None = None,
    period: float | None = None,
    seed: int = 0,
) -> Sensitivity:
    """The elasticities of R0, of the endemic state if there is one, and of a run from `initial` if that is given.

    In a run, "cases" are the humans infected since the time before, where the model has a channel "human".
    An array has an entry for all its elements together, and one for each, such as "m[Pemba]", if they are at most 25.

    Args:
        model: The system, with its parameters.
        initial: The value of each state at the start, by name.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start, as for `simulate`.
        ranges: By parameter, a low and a high value. They vary uniformly and independently, for global indices of log
            R0.
        period: The days after which the coefficients repeat, as for `R0`.
        seed: The same one gives the same result.

    Returns:
        The elasticities, each with one row.
    """
    require_model(model)
    require_count("seed", seed, 0, 2**32 - 1)
    for name, ends in (ranges or {}).items():
        if np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise InputError(f"The range of {name} must be a low value and a higher one, not {ends!r:.60}.")
        for end in ends:
            model.replace(**{name: end})  # refuses a value outside the parameter's bounds

    cycle = period_of(model, period)
    shapes = dict.fromkeys(_row_names(model), ())

    def r0(model: Model) -> Number:
        return R0(model, period=cycle)

    def elasticities_of(result: Callable[[Model], Any]) -> dict[str, Any]:
        # One program compiles faster than its parts.
        return filter_jit(lambda model: log_derivatives(model, result, shapes))(as_arrays(model))

    found = elasticities_of(r0)
    of_r0 = {name: np.asarray(found[name])[None] for name in shapes}
    if np.isnan(list(of_r0.values())).any() and not r0(model) > 0:  # a model that has no R0 is refused, with the reason
        raise InputError("R0 is 0, so it has no elasticities. Check that no parameter of transmission is 0.")
    endemic, through_time, indices = {}, {}, {}
    if not drivers_of(model) and endemic_equilibrium(model) is not None:
        states = state_layout(model, (*model.infected, *model.states))
        endemic = _by_element(elasticities_of(endemic_equilibrium), list(shapes), states)
    if initial is not None and times is not None:
        # The step is settled first, so that the search for it is not differentiated.
        step = float(simulate(model, initial, times, history=history, tolerance=_TOLERANCE).end.step)
        run = log_derivatives(model, lambda model: run_quantities(model, initial, times, history, step), shapes)
        run = {name: found | {"cases": found.get("inflow.human")} for name, found in run.items()}
        cases = {"cases": channel_layout(model).dims["human"]} if "human" in model.channels() else {}
        quantities = Layout(cases | state_layout(model, model.infected).dims, model.coords)
        through_time = _by_element(run, list(shapes), quantities)
    if ranges:
        indices = _global_indices(lambda values: jnp.log(r0(model.replace(**values))), ranges, seed)
    shown = np.asarray(times, float) if through_time else np.zeros(0)
    return Sensitivity(of_r0, endemic, through_time, shown, False, indices, "ranges" if ranges else None)
