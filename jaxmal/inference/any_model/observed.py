"""A model set up for `fit_model`: its observed flow, its initial state, and the checks of its priors."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import fingerprint, has_user_code, jit
from jaxmal._errors import InputError, JaxmalWarning, unknown_name
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.analysis.periodic import drivers_of
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.inference.results.assembly import prior_draws
from jaxmal.inference.surveillance.parameters import DISEASES, MEANINGS
from jaxmal.latencies.base import Latency, Mixture
from jaxmal.latencies.gamma import ErlangFamily
from jaxmal.models.base import Channel, Model, Values
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Prior, require_within
from jaxmal.solving.delays.kernels import STABILITY_LIMIT
from jaxmal.solving.delays.layout import components
from jaxmal.solving.simulation import problem_equations, simulate
from jaxmal.solving.trajectory import Trajectory

ObservedFlow = str | Callable[[Model, Number, Values, Values], Number]
InitialValue = float | Callable[[Values], Number]
InitialHistory = str | Callable[[Number], Values]

_INITIAL = "initial."  # "initial.S" names the initial value of the state S
_OBSERVATION = ("reporting", "noise")  # the parameters of the observation model
CUMULATIVE = "observed flow"  # the name of the state that integrates it
_RESERVED_NAMES = (*_OBSERVATION, "expected", "chain", "draw", "period")  # a saved fit has its own use for these
_REACH_MARGIN = 1.5  # the data may pull a latency past every prior draw


def check_flow(model: Model, flow: ObservedFlow) -> None:
    """Raise an InputError unless `flow` is a function or names a side of one of the model's channels."""
    known = [f"{side}.{name}" for name in model.channels() for side in ("inflow", "outflow")]
    if callable(flow) or (isinstance(flow, str) and flow in known):
        return
    problem = unknown_name("observed flow", flow, known) if known else "This model has no latency channels."
    raise InputError(f"{problem} As observed you can give any function (model, t, y, outflow) of cases per day.")


class _WithCumulativeFlow(Model):
    """`model` with one more state, which integrates the observed flow."""

    model: Model
    flow: ObservedFlow = eqx.field(static=True)
    reaches: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.model.states, CUMULATIVE)

    def channels(self) -> dict[str, Channel]:
        channels = dict(self.model.channels())
        for name, reach in self.reaches:
            if is_traced(latency := channels[name].latency):  # the solver cannot see how much history it needs
                channels[name] = dataclasses.replace(channels[name], latency=Mixture([latency], [1.0], reach=reach))
        return channels

    def inflow(self, t: Number, y: Values) -> dict[str, Number]:
        return self.model.inflow(t, {name: y[name] for name in self.model.states})

    def field(self, t: Number, y: Values, outflow: Values) -> dict[str, Number]:
        own = {name: y[name] for name in self.model.states}
        if callable(self.flow):
            rate = self.flow(self.model.at(t), t, own, outflow)
        else:
            side, _, channel = self.flow.partition(".")
            rate = (outflow if side == "outflow" else self.model.inflow(t, own))[channel]
        return {**self.model.field(t, own, outflow), CUMULATIVE: rate}


class _HistoryWithCumulativeFlow(eqx.Module):
    history: Callable[[Number], Values]

    def __call__(self, t: Number) -> dict[str, Number]:
        return {**self.history(t), CUMULATIVE: 0.0}


@dataclasses.dataclass(frozen=True, eq=False)
class ObservedModel:
    """A model with its initial state and observed flow, as a function of the values that a fit draws.

    It is hashed by value and compiled in as a constant, so that the solver can specialise on whatever is not free.
    `start` and `end` are the days of the initial state and of the end of the series, which begins on day 0.
    `reaches` holds the longest delay of each channel, for which the solver keeps history.
    """

    model: Model
    initial: dict[str, InitialValue]
    history: InitialHistory
    flow: ObservedFlow
    start: float
    end: float
    reaches: tuple[tuple[str, float], ...] = ()

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        leaves, structure = jax.tree.flatten([getattr(self, field.name) for field in dataclasses.fields(self)])
        model = _WithCumulativeFlow(self.model, self.flow, ())
        code = fingerprint(problem_equations, model, self.history)
        # A function for an initial state can be traced only with a draw's values, so it is always compiled again.
        return structure, code, object() if has_user_code(self.initial) else None, *map(_hashable, leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObservedModel) and self._key == other._key

    def model_at(self, values: Values) -> Model:
        own = {name: value for name, value in values.items() if not name.startswith(_INITIAL)}
        return self.model.replace(**{name: value for name, value in own.items() if name not in _OBSERVATION})

    def initial_at(self, values: Values) -> dict[str, Number]:
        given = {
            name: values.get(_INITIAL + name, value) for name, value in self.initial.items() if not callable(value)
        }
        return given | {name: rule(given) for name, rule in self.initial.items() if callable(rule)}

    def admits(self, values: Values) -> jax.Array:
        """Return whether the values are valid together: a seasonal rate, for one, must not dip below zero."""
        model = self.model_at(values)
        bounds = [(name, end) for name, driver in drivers_of(model).items() for end in getattr(driver, "bounds", ())]
        checks = [model.describe(name).admits(value) for name, value in [*model.parameters().items(), *bounds]]
        checks += [channel.latency.sd >= 0 for channel in model.channels().values()]
        return jnp.array([*checks, *(value >= 0 for value in self.initial_at(values).values())]).all()

    def r0(self, values: Values) -> Number:
        """Return R0 at the coefficients' means over the series, or NaN where it is not defined."""
        model = self.model_at(values)
        days = jnp.arange(math.ceil(self.end)) + 0.5
        return R0(model.replace(**{name: jax.vmap(rate)(days).mean() for name, rate in drivers_of(model).items()}))

    def run(self, values: Values, times: np.ndarray, **options: Any) -> Trajectory:
        """Simulate the model, with the further state CUMULATIVE."""
        model = _WithCumulativeFlow(self.model_at(values), self.flow, self.reaches)
        history = _HistoryWithCumulativeFlow(self.history) if callable(self.history) else self.history
        initial = self.initial_at(values) | {CUMULATIVE: 0.0}
        return simulate(model, initial, times, history=history, start=self.start, **options)


def _hashable(leaf: Any) -> Hashable:
    if eqx.is_array(leaf):
        return leaf.shape, str(leaf.dtype), np.asarray(leaf).tobytes()
    return id(leaf) if type(leaf).__hash__ is None else leaf


def given_values(observed: ObservedModel, names: Iterable[str]) -> dict[str, Any]:
    """Return the values that the model and its initial state were given for these `names`."""
    return {
        name: observed.initial[name.removeprefix(_INITIAL)] if name.startswith(_INITIAL) else observed.model.value(name)
        for name in names
        if name not in _OBSERVATION
    }


def completed_priors(observed: ObservedModel, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """Check the `given` priors, and add the defaults for reporting and noise."""
    for name, prior in given.items():
        _check_prior(observed, name, prior)
    priors = dict(given) | {name: given.get(name, DISEASES["falciparum"].priors[name]) for name in _OBSERVATION}
    if all(prior.is_fixed for name, prior in priors.items() if name != "noise"):
        raise InputError("Nothing is left to fit. Give a Prior for a parameter, an initial state or reporting.")
    values = _near_medians(priors, 0.02)
    model = observed.model_at(values)
    for name, value in values.items():
        is_parameter = name not in _OBSERVATION and not name.startswith(_INITIAL)
        if is_parameter and not np.isclose(model.value(name), value, 1e-9):
            raise InputError(
                f"{name} cannot be set freely: another prior sets the same thing, or the latency has whole stages. "
                "Give a latency priors on its mean and sd, or on its own parameters; for a free sd use Gamma."
            )
    return priors


def _check_prior(observed: ObservedModel, name: str, prior: Prior) -> None:
    model = observed.model
    own = model.parameters()
    if name in _RESERVED_NAMES and name in own:
        raise InputError(f"A fit has its own use for the name {name!r}. Rename that parameter of the model.")
    if name in _OBSERVATION:
        require_within(name, prior, MEANINGS[name].low, MEANINGS[name].high)
    elif name == "R0" and name not in own:
        raise InputError("R0 follows from the model's parameters and takes no prior. Give priors for those.")
    elif name.startswith(_INITIAL) or (name in model.states and name not in own):
        free = [_INITIAL + state for state, value in observed.initial.items() if not callable(value)]
        if name not in free:
            raise unknown_name("initial value", name, free)
        require_within(name, prior, 0.0, np.inf, may_be_low=True)
    elif not is_numeric(value := model.value(name)) or np.ndim(value):
        parts = ", ".join(part for part in own if part.startswith(f"{name}.")) or "none; make them fields of the model"
        raise InputError(f"{name} is not one number, so it takes no prior. Give priors for its parts: {parts}.")
    else:
        allowed = model.describe(name)
        require_within(name, prior, allowed.low, allowed.high, may_be_low=not allowed.excludes_low)


def _near_medians(priors: Mapping[str, Prior], offset: float) -> dict[str, float]:
    """Return values near the priors' medians, no two at the same quantile."""
    return {name: float(prior.quantile(0.5 + offset / rank)) for rank, (name, prior) in enumerate(priors.items(), 1)}


def fixed_values(observed: ObservedModel, priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return as fixed priors the parameters and initial states that no prior moves, for the saved fit to record."""

    def everything(values: Mapping[str, float]) -> dict[str, Number]:
        states = {_INITIAL + name: value for name, value in observed.initial_at(values).items()}
        return observed.model_at(values).parameters() | states

    one, other = (everything(_near_medians(priors, offset)) for offset in (0.02, -0.02))
    return {
        name: Prior("fixed", value=float(value), source="as given")
        for name, value in one.items()
        if name not in (*priors, *_RESERVED_NAMES) and np.isclose(value, other[name], rtol=1e-12, atol=0)
    }


class PriorSample(NamedTuple):
    """Draws from the priors, and what the solver needs to cover them."""

    draws: Arrays  # those that the model admits, with R0 if it has one
    reaches: tuple[tuple[str, float], ...]
    longest_step: float  # at which chains of stages stay stable


@functools.partial(jit, static_argnums=(0, 1))
def _evaluate_draws(
    observed: ObservedModel, wants_r0: bool, draws: Arrays
) -> tuple[jax.Array, dict[str, Latency], Number | None]:
    """Return for each draw whether it is valid, its latencies, and its R0 if that is wanted."""

    def of_draw(values: Mapping[str, Number]) -> tuple[jax.Array, dict[str, Latency], Number | None]:
        latencies = {name: channel.latency for name, channel in observed.model_at(values).channels().items()}
        return observed.admits(values), latencies, observed.r0(values) if wants_r0 else None

    return jax.vmap(of_draw)(draws)


def sample_priors(
    observed: ObservedModel, priors: Mapping[str, Prior], tail: float, rng: np.random.Generator
) -> PriorSample:
    """Draw from the priors, and keep the valid draws. `tail` is the share of a latency that may exceed its reach."""
    draws = prior_draws(priors, rng)
    wants_r0 = bool(observed.model.infected) and "R0" not in observed.model.parameters()
    admitted, latencies, r0 = jax.device_get(_evaluate_draws(observed, wants_r0, draws))
    if admitted.mean() < 0.1:
        raise InputError(
            f"At {1 - admitted.mean():.0%} of the priors' draws an initial state is negative, or a season or a "
            "latency leaves its range. Narrow the priors."
        )
    draws, latencies, r0 = jax.tree.map(lambda values: values[admitted], (draws, latencies, r0))
    if wants_r0 and np.all(r0 > 0):
        draws["R0"] = r0
    elif wants_r0:
        message = "The fit has no R0, as the priors allow values at which it is zero or undefined. See jaxmal.R0."
        warnings.warn(message, JaxmalWarning, stacklevel=4)

    reaches = []
    fastest_rate = 1e-9
    for name, channel in observed.model.channels().items():
        if channel.latency.stated_reach is None and channel.clock is None:
            reaches.append((name, _rounded_up(_REACH_MARGIN * np.max(latencies[name].longest(tail)))))
        staged = [part for part, _, _ in components(latencies[name]) if isinstance(part, ErlangFamily)]
        fastest_rate = max([fastest_rate, *(np.max(part.rate) for part in staged if np.ptp(part.rate) > 0)])
    return PriorSample(draws, tuple(reaches), STABILITY_LIMIT / fastest_rate)


def _rounded_up(days: float) -> float:
    """Round up to a power of root 2, so that another seed seldom compiles again."""
    return float(np.ceil(2 ** (np.ceil(2 * np.log2(max(days, 1.0))) / 2)))
