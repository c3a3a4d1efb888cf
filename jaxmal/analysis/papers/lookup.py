"""The thresholds and theorems that the papers prove for their own systems.

They are looked up by the model's exact type, since a subclass may have other equations.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64
from jaxmal._types import Number
from jaxmal.analysis.linear import refined_quadrature, require_model
from jaxmal.analysis.papers import autonomous, nonautonomous
from jaxmal.analysis.papers.theorem import Functional, HistoryIntegral, InitialData, States, Theorem, maximum_delay
from jaxmal.analysis.periodic import drivers_of
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Model, Values
from jaxmal.models.published import systems
from jaxmal.solving import inputs
from jaxmal.solving.simulation import simulate

_THRESHOLDS: dict[type, Callable[[Any], dict[str, Any]]] = {
    **dict.fromkeys(autonomous.XIAO_ZOU_SYSTEMS, autonomous.xiao_zou_thresholds),
    **dict.fromkeys(autonomous.VACCINATION_SYSTEMS, autonomous.vaccination_thresholds),
    systems.samanta_avian: autonomous.avian_thresholds,
}
_THEOREMS: dict[type, Callable[[Any], dict[str, Theorem]]] = {
    systems.ross_macdonald: autonomous.ross_macdonald_theorems,
    systems.ruan_xiao_beier: autonomous.ruan_xiao_beier_theorems,
    **dict.fromkeys(autonomous.XIAO_ZOU_SYSTEMS, autonomous.xiao_zou_theorems),
    **dict.fromkeys(autonomous.VECTOR_BIAS_SYSTEMS, autonomous.vector_bias_theorems),
    **dict.fromkeys(autonomous.VACCINATION_SYSTEMS, autonomous.vaccination_theorems),
}


@in_float64
def thresholds(model: Model, *, period: float | None = None) -> Values:
    """The numbers besides R0 that the model's paper defines, such as the critical vaccination rate.

    Only `zhang_jia_song` has any when coefficients vary.

    Args:
        model: The system, with its parameters.
        period: The days over which to take the extremes of coefficients that vary. By default their own period.

    Returns:
        Each number, by its name in the paper.
    """
    require_model(model)
    if type(model) is systems.zhang_jia_song:
        return nonautonomous.thresholds(model, period)
    return _THRESHOLDS[type(model)](model) if type(model) in _THRESHOLDS and not drivers_of(model) else {}


@in_float64
def theorems(model: Model, *, period: float | None = None) -> dict[str, Theorem]:
    """The published results for this system.

    Args:
        model: The system, with its parameters.
        period: The days over which to take the extremes of coefficients that vary. By default their own period.

    Returns:
        Each `Theorem` by name. It says whether its hypotheses hold for these parameters.
    """
    require_model(model)
    if type(model) is systems.zhang_jia_song:
        return nonautonomous.theorems(model, period)
    if type(model) not in _THEOREMS:
        return {}
    found = _THEOREMS[type(model)](model.at(0.0))
    if drivers_of(model):
        unmet = {"constant coefficients": False}
        return {name: dataclasses.replace(theorem, hypotheses=unmet, values={}) for name, theorem in found.items()}
    return found


_StateHistory = str | Callable[[Number], Values]

_CELLS = 8192
_CLAIM = "the functional does not rise"
_FUNCTIONALS: dict[type, Callable[[Any, InitialData], Functional]] = {
    **dict.fromkeys(autonomous.XIAO_ZOU_SYSTEMS, autonomous.xiao_zou_functional),
    **dict.fromkeys(autonomous.VECTOR_BIAS_SYSTEMS, autonomous.vector_bias_functional),
    **dict.fromkeys(autonomous.VACCINATION_SYSTEMS, autonomous.vaccination_functional),
}


@dataclasses.dataclass(frozen=True)
class Lyapunov:
    """What `lyapunov` returns.

    Attributes:
        times: The days reported.
        values: The functional at each.
        theorem: Says whether the values must fall.
    """

    times: np.ndarray
    values: np.ndarray
    theorem: Theorem


class _DenseSolution:
    """A solution from day 0, interpolated by cubic splines and extended backwards by its history."""

    def __init__(self, model: Model, initial: Values, history: _StateHistory, end: float, tolerance: float) -> None:
        self.model, self.history = model, history
        # Cells are finest near day 0, where the solution and the kernels change most.
        spacing = np.sinh(3 * np.linspace(0, 1, _CELLS + 1)) / math.sinh(3)
        reach = max([1.0, *(channel.latency.reach for channel in model.channels().values())])
        self.past_grid = -reach * spacing[::-1] ** 2
        self.future_grid = max(end, 1.0) * spacing
        run = simulate(model, initial, self.future_grid, history=history, start=0.0, tolerance=tolerance)
        self.initial = {name: float(initial[name]) for name in model.states}
        self.curves = {name: CubicSpline(self.future_grid, values) for name, values in run.states.items()}

    def __call__(self, times: np.ndarray) -> dict[str, np.ndarray]:
        past: Values = self.initial
        if callable(self.history):
            given = jax.vmap(self.history)(np.minimum(times, 0.0).ravel())
            past = {name: np.reshape(values, times.shape) for name, values in given.items()}
        return {name: np.where(times < 0, past[name], curve(times.clip(0))) for name, curve in self.curves.items()}

    def inflow(self, name: str, times: np.ndarray) -> np.ndarray:
        entering = np.asarray(jax.vmap(self.model.inflow)(times, self(times))[name])
        return np.where((times < 0) & (self.history == "empty"), 0.0, entering)

    def expected_integral(
        self, rate: Callable[[np.ndarray], np.ndarray], latency: Latency, decay: float, times: np.ndarray
    ) -> np.ndarray:
        """Return E[exp(-decay W) * the integral of `rate` over the last W days] at `times`, W being the latency."""
        nodes, weights = map(np.asarray, refined_quadrature(latency, 4))
        total = np.zeros(len(times))
        infinite_until = -math.inf
        for edges in (self.past_grid, self.future_grid):
            middles = (edges[1:] + edges[:-1]) / 2
            widths = np.diff(edges)
            amounts = widths * sum(rate(middles + side * widths / math.sqrt(12)) for side in (-1, 1)) / 2
            infinite_until = np.max(edges[1:], where=np.isinf(amounts), initial=infinite_until)
            integral = CubicSpline(edges, np.append(0.0, np.cumsum(np.where(np.isinf(amounts), 0.0, amounts))))
            now, then = (integral(np.clip(t, edges[0], edges[-1])) for t in (times[:, None], times[:, None] - nodes))
            total += (now - then) @ (weights * np.exp(-decay * nodes))
        return np.where(times - maximum_delay(latency) < infinite_until, np.inf, total)

    def history_integral(self, term: HistoryIntegral, times: np.ndarray) -> np.ndarray:
        def rate(t: np.ndarray) -> np.ndarray:
            return term.integrand(self.inflow(term.name, t))

        return float(term.weight) * self.expected_integral(rate, term.channel.latency, float(term.channel.decay), times)

    def in_transit(self, name: str) -> float:
        """Return the amount that the history has left in the channel `name` on day 0."""
        channel = self.model.channels()[name]

        def surviving(t: np.ndarray) -> np.ndarray:
            return self.inflow(name, t) * np.exp(float(channel.decay) * np.minimum(t, 0.0))

        return float(self.expected_integral(surviving, channel.latency, 0.0, np.zeros(1))[0])


def _distance_between(model: Any, solutions: list[_DenseSolution], times: np.ndarray) -> Lyapunov:
    def difference(t: np.ndarray) -> States:
        one, other = (solution(t) for solution in solutions)
        return {name: one[name] - other[name] for name in model.states}

    theorem = nonautonomous.attractivity(model, None)
    highest = max(
        values.max()
        for solution in solutions
        for values in solution(np.append(solution.past_grid, solution.future_grid)).values()
    )
    hypotheses = {**theorem.hypotheses, "both solutions stay below Lb": highest <= theorem.values["Lb"]}
    values = nonautonomous.distance(model, theorem, difference, times)
    return Lyapunov(times, values, dataclasses.replace(theorem, claim=_CLAIM, hypotheses=hypotheses))


def _check_arguments(model: Model, history: _StateHistory, other: Values | None) -> None:
    require_model(model)
    pairwise = type(model) is systems.zhang_jia_song
    if not pairwise and type(model) not in _FUNCTIONALS:
        known = [name for name, system in systems.SYSTEMS.items() if system in (*_FUNCTIONALS, systems.zhang_jia_song)]
        raise InputError(
            f"{systems.name_of(model)} has no published Lyapunov functional. These do: {', '.join(known)}."
        )
    if pairwise == (other is None):
        raise InputError(
            "Give other=, a second start, for zhang_jia_song alone: its functional compares two solutions."
        )
    if not pairwise and drivers_of(model):
        raise InputError(f"This functional needs constant coefficients, but {', '.join(drivers_of(model))} varies.")
    if not (isinstance(history, str) or callable(history)) or (pairwise and history == "empty"):
        kinds = '"constant"' if pairwise else '"empty", "constant"'
        raise InputError(f"For this functional, history must be {kinds} or a function of time.")


@in_float64
def lyapunov(
    model: Model,
    initial: Values,
    times: ArrayLike,
    *,
    history: _StateHistory = "constant",
    other: Values | None = None,
    tolerance: float = 1e-6,
) -> Lyapunov:
    """The published Lyapunov function or functional along a run.

    It is the one about the endemic state if R0 > 1, and else about the disease-free state. The endemic one is infinite
    while its integrals cover a time without incidence, as after an empty history.

    Args:
        model: The system, with its parameters.
        initial: The value of each state on day 0, by name.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start, as for `simulate`.
        other: For `zhang_jia_song` alone, a second start, whose past is constant. Its functional is the distance
            between the two runs.
        tolerance: The error allowed in each state, relative to its peak.

    Returns:
        The values at `times`, and whether they must fall.
    """
    _check_arguments(model, history, other)
    times, _ = inputs.checked_times(times, 0.0, history)
    solution = _DenseSolution(model, initial, history, times[-1], tolerance)
    if other is not None:
        return _distance_between(
            model, [solution, _DenseSolution(model, other, "constant", times[-1], tolerance)], times
        )
    start = InitialData(solution.initial, {name: solution.in_transit(name) for name in model.channels()})
    functional = _FUNCTIONALS[type(model)](model, start)
    values = functional.present(solution(times)) + sum(
        solution.history_integral(one, times) for one in functional.integrals
    )
    return Lyapunov(times, np.asarray(values), Theorem(_CLAIM, functional.source, functional.hypotheses))
