"""The priors of `fit_model`: one for each element of an array, their checks, and what their draws ask of the solver."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmal._compiling import jit
from jaxmal._errors import InputError, JaxmalWarning, unknown_name
from jaxmal._types import Number
from jaxmal.analysis.reproduction import has_patches
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.inference.any_model.observed import ObservedModel
from jaxmal.inference.results.assembly import prior_draws
from jaxmal.inference.surveillance.parameters import DISEASES, MEANINGS
from jaxmal.latencies.base import Latency
from jaxmal.latencies.gamma import ErlangFamily
from jaxmal.models.base import channel_layout
from jaxmal.models.dimensions import broadcast, check_order, whole_name
from jaxmal.models.naming import INITIAL
from jaxmal.models.parameters import Parameter
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Prior, as_prior, require_within
from jaxmal.solving.delays.kernels import STABILITY_LIMIT
from jaxmal.solving.delays.layout import components

_OF_SERIES = ("reporting", "noise")
_RESERVED_NAMES = (*_OF_SERIES, "expected", "chain", "draw", "period")  # a saved fit has its own use for these
_REACH_MARGIN = 1.5  # the data may pull a latency past every prior draw
_NOISE_OF_SHARES = Prior("lognormal", median=0.15, sd=1.2, source="from nearly binomial, to sites that differ widely")


def completed_priors(observed: ObservedModel, given: Mapping[str, Any]) -> dict[str, Prior]:
    """Return a checked prior for each number that the `given` ones name, and for each series' reporting and noise."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError('priors must be a dictionary, such as {"a": Prior("lognormal", median=0.3, sd=0.3)}.')
    own = _of_series(observed, given)
    priors: dict[str, Prior] = {}
    for name in sorted(given, key=lambda name: name != whole_name(name)):  # elements override their arrays
        if name.partition(".")[0] not in _OF_SERIES:
            is_split = any(other.startswith(f"{name}[") for other in given)
            priors.update(_by_element(observed, name, given[name], is_split))
    if all(prior.is_fixed for name, prior in (priors | own).items() if name.partition(".")[0] != "noise"):
        raise InputError("Nothing is left to fit. Give a Prior for a parameter, an initial state or reporting.")
    values = _near_medians(priors, 0.02)
    for name, value in observed.read(values, values).items():
        if not np.allclose(value, values[name], 1e-9):
            raise InputError(
                f"{name} cannot be set freely: another prior sets the same thing, or the latency has whole stages. "
                "Give a latency priors on its mean and sd, or on its own parameters; for a free sd use Gamma."
            )
    return priors | own


def _of_series(observed: ObservedModel, given: Mapping[str, Any]) -> dict[str, Prior]:
    """Return the priors of each series' reporting and noise: its own, or else those for all, or else the defaults."""
    priors = {}
    for one in observed.observables:
        for name in one.parameters:
            kind = name.removesuffix(one.suffix)
            default = _NOISE_OF_SHARES if one.is_share else DISEASES["falciparum"].priors[kind]
            priors[name] = as_prior(name, given.get(name, given.get(kind, default)))
            require_within(name, priors[name], MEANINGS[kind].low, MEANINGS[kind].high, may_be_low=one.is_share)
    known = {*priors, *(name.partition(".")[0] for name in priors)}
    for name in given:
        if name in _RESERVED_NAMES and name in observed.model.parameters():
            raise InputError(f"A fit has its own use for the name {name!r}. Rename that parameter of the model.")
        if name.partition(".")[0] in _OF_SERIES and name not in known:
            raise unknown_name("parameter of a series", name, sorted(known))
    return priors


def _by_element(observed: ObservedModel, name: str, given: Any, is_split: bool = True) -> Iterator[tuple[str, Prior]]:
    """Yield the checked priors of the numbers that `name` covers, from one for all, a list, or a dictionary by label.

    A parameter that the model has as one number stays one, unless its priors are listed or it `is_split`.
    """
    model = observed.model
    own = model.parameters()
    whole = whole_name(name)
    if whole in ("R0", "patch_R0") and whole not in own:
        raise InputError(f"{whole} follows from the model's parameters and takes no prior. Give priors for those.")
    if whole in model.states and whole not in own:
        raise unknown_name("initial value", name, [INITIAL + state for state in observed.free_states])
    if isinstance(given, Mapping) and "type" not in given and name == whole:
        for label, prior in given.items():
            labels = label if isinstance(label, tuple) else [label]
            yield from _by_element(observed, f"{name}[{','.join(map(str, labels))}]", prior)
        return
    is_initial = name.startswith(INITIAL)
    if not is_initial and not is_numeric(model.value(whole)):
        parts = ", ".join(part for part in own if part.startswith(f"{whole}.")) or "none; make them fields of the model"
        raise InputError(f"{whole} is not a number, so it takes no prior. Give priors for its parts: {parts}.")
    layout = observed.layout_of(name)
    elements = np.array(layout.elements).reshape(layout.shapes[whole])[layout.select(name)[1]]
    check_order(f"The prior of {name}", given, layout.parts([name]).dims[name], dict(layout.coords))
    listed = np.array(given, dtype=object)
    if listed.ndim and listed.shape != elements.shape:
        raise InputError(
            f"{name} has the shape {elements.shape}, and its priors {listed.shape}. Give one, or one each."
        )
    if name == whole and not (is_split or listed.ndim or is_initial or np.ndim(model.value(whole))):
        elements = np.array(name)
    allowed = Parameter(low=0.0) if is_initial else model.describe(whole)
    for element, one in np.broadcast(elements, listed):
        prior = as_prior(str(element), one)
        require_within(str(element), prior, allowed.low, allowed.high, may_be_low=not allowed.excludes_low)
        yield str(element), prior


def _near_medians(priors: Mapping[str, Prior], offset: float) -> dict[str, float]:
    """Return values near the priors' medians, no two at the same quantile."""
    return {name: float(prior.quantile(0.5 + offset / rank)) for rank, (name, prior) in enumerate(priors.items(), 1)}


def fixed_values(observed: ObservedModel, priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return as fixed priors the scalar parameters and initial states that no prior moves, for the fit to record."""

    def everything(values: Mapping[str, float]) -> dict[str, Number]:
        states = {INITIAL + name: value for name, value in observed.initial_at(values).items()}
        return observed.model_at(values).parameters() | states

    one, other = (everything(_near_medians(priors, offset)) for offset in (0.02, -0.02))
    return {
        name: Prior("fixed", value=float(value), source="as given")
        for name, value in one.items()
        if name not in (*priors, *_RESERVED_NAMES) and not np.ndim(value) and np.isclose(value, other[name], 1e-12, 0)
    }


class PriorSample(NamedTuple):
    """Draws from the priors, and what the solver needs to cover them."""

    draws: Arrays  # those that the model admits, with what is derived from them
    observed: ObservedModel  # with reaches that cover them, and the reproduction numbers that they all have
    longest_step: float  # at which chains of stages stay stable


@functools.partial(jit, static_argnums=0)
def _evaluate_draws(observed: ObservedModel, draws: Arrays) -> tuple[jax.Array, dict[str, Latency], Arrays]:
    """Return for each draw whether it is valid, its latencies, and what is derived from it."""

    def of_draw(values: Mapping[str, Number]) -> tuple:
        channels = observed.model_at(values).channels()
        shapes = channel_layout(observed.model).shapes
        latencies = {name: broadcast(channel.latency, shapes[name]) for name, channel in channels.items()}
        return observed.admits(values), latencies, observed.derived(values)

    return jax.vmap(of_draw)(draws)


def sample_priors(
    observed: ObservedModel, priors: Mapping[str, Prior], tail: float, rng: np.random.Generator
) -> PriorSample:
    """Draw from the priors, and keep the valid draws. `tail` is the share of a latency that may exceed its reach."""
    draws = prior_draws(priors, rng)
    model = observed.model
    wanted = ["R0", "patch_R0"] if has_patches(model) else ["R0"]
    reproduction = tuple(name for name in wanted if model.infected and name not in model.parameters())
    observed = dataclasses.replace(observed, reproduction=reproduction)
    admitted, latencies, derived = jax.device_get(_evaluate_draws(observed, draws))
    if admitted.mean() < 0.1:
        raise InputError(
            f"At {1 - admitted.mean():.0%} of the priors' draws an initial state is negative, or a season or a "
            "latency leaves its range. Narrow the priors."
        )
    draws, latencies = jax.tree.map(lambda values: values[admitted], (draws | derived, latencies))
    if "R0" in reproduction and not np.all(draws["R0"] > 0):
        reproduction = ()
        message = "The fit has no R0, as the priors allow values at which it is zero or undefined. See jaxmal.R0."
        warnings.warn(message, JaxmalWarning, stacklevel=4)

    reaches = []
    fastest_rate = 1e-9
    for name, channel in model.channels().items():
        if channel.latency.stated_reach is None and channel.clock is None:
            reaches.append((name, _rounded_up(_REACH_MARGIN * np.max(latencies[name].longest(tail)))))
        staged = [part for part, _, _ in components(latencies[name]) if isinstance(part, ErlangFamily)]
        fastest_rate = max([fastest_rate, *(np.max(part.rate) for part in staged if np.ptp(part.rate, axis=0).any())])
    observed = dataclasses.replace(observed, reaches=tuple(reaches), reproduction=reproduction)
    return PriorSample(draws, observed, STABILITY_LIMIT / fastest_rate)


def _rounded_up(days: float) -> float:
    """Round up to a power of root 2, so that another seed seldom compiles again."""
    return float(np.ceil(2 ** (np.ceil(2 * np.log2(max(days, 1.0))) / 2)))
