"""A model set up for `fit_model`: what is observed of it, its initial state, and its reproduction numbers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import fingerprint, has_user_code
from jaxmal._runtime import is_traced
from jaxmal._types import Flag, Number
from jaxmal.analysis.periodic import drivers_of
from jaxmal.analysis.reproduction import R0, patch_R0
from jaxmal.inference.any_model.series import Observable
from jaxmal.latencies.base import Mixture
from jaxmal.models.base import Channel, Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import Layout, whole_name
from jaxmal.models.naming import INITIAL, full_layout
from jaxmal.models.parameters import in_range
from jaxmal.models.plan import without_plan
from jaxmal.solving.simulation import problem_equations, simulate

InitialValue = Number | Callable[[Values], Number]
InitialHistory = str | Callable[[Number], Values]

_REPRODUCTION: dict[str, Callable[[Model], Number]] = {"R0": R0, "patch_R0": patch_R0}


class _WithIntegrals(Model):
    """`model` with a further state for each observable, which integrates it."""

    model: Model
    observables: tuple[Observable, ...]
    reaches: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.model.states, *(one.state for one in self.observables))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        added = {one.state: one.dims for one in self.observables}
        return state_layout(self.model).dims | channel_layout(self.model).dims | added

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
        observed = {one.state: one.value(self.model, t, own, outflow) for one in self.observables}
        return {**self.model.field(t, own, outflow), **observed}


class _HistoryWithIntegrals(eqx.Module):
    history: Callable[[Number], Values]
    added: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Number) -> dict[str, Number]:
        return {**self.history(t), **dict.fromkeys(self.added, 0.0)}


@dataclasses.dataclass(frozen=True, eq=False)
class ObservedModel:
    """A model with its initial state and observables, as a function of the values that a fit draws.

    It is hashed by value and compiled in as a constant, so that the solver can specialise on whatever is not free.
    `start` and `end` are the days of the initial state and of the end of the data, which begin on day 0.
    `reaches` holds the longest delay of each channel, for which the solver keeps history, and `reproduction` names
    the reproduction numbers to report.
    """

    model: Model
    initial: dict[str, InitialValue]
    history: InitialHistory
    observables: tuple[Observable, ...]
    start: float
    end: float
    reaches: tuple[tuple[str, float], ...] = ()
    reproduction: tuple[str, ...] = ()

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        leaves, structure = jax.tree.flatten([getattr(self, field.name) for field in dataclasses.fields(self)])
        code = fingerprint(problem_equations, _WithIntegrals(self.model, self.observables, ()), self.history)
        # A function for an initial state can be traced only with a draw's values, so it is always compiled again.
        return structure, code, object() if has_user_code(self.initial) else None, *map(_hashable, leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObservedModel) and self._key == other._key

    @property
    def layout(self) -> Layout:
        """That of the observables."""
        return Layout({one.state: one.dims for one in self.observables}, self.model.coords)

    @property
    def own_parameters(self) -> list[str]:
        """The names of each series' reporting and noise."""
        return [name for one in self.observables for name in one.parameters]

    @property
    def free_states(self) -> list[str]:
        """Those whose initial value is no function of the others, and so may have a prior."""
        return [name for name, value in self.initial.items() if not callable(value)]

    def layout_of(self, name: str) -> Layout:
        """Return the layout of the parameter or initial state that `name` is, or is an element of."""
        whole = whole_name(name)
        if whole == "patch_R0" or whole in self.own_parameters:
            return Layout({whole: ("patch",) * (whole == "patch_R0")}, self.model.coords)
        if whole.startswith(INITIAL):
            states = {INITIAL + state: dims for state, dims in state_layout(self.model, self.free_states).dims.items()}
            layout = Layout(states, self.model.coords, "initial value")
            return dataclasses.replace(layout, dims={whole: states[layout.select(whole)[0]]})
        return full_layout(self.model, whole)

    def model_at(self, values: Values) -> Model:
        own = {name: value for name, value in values.items() if not name.startswith(INITIAL)}
        return self.model.replace(**{name: value for name, value in own.items() if name not in self.own_parameters})

    def initial_at(self, values: Values) -> dict[str, Number]:
        given = {name: value for name, value in self.initial.items() if not callable(value)}
        drawn = {name.removeprefix(INITIAL): value for name, value in values.items() if name.startswith(INITIAL)}
        given = state_layout(self.model, given).checked(given | drawn, "initial")
        return given | {name: rule(given) for name, rule in self.initial.items() if callable(rule)}

    def read(self, values: Values, names: Iterable[str]) -> dict[str, Number]:
        """Return parameters and initial states, whole or by element, as `values` leave them."""
        model, initial = self.model_at(values), self.initial_at(values)
        state = functools.partial(state_layout(model).pick, initial)
        return {key: state(key[len(INITIAL) :]) if key.startswith(INITIAL) else model.value(key) for key in names}

    def admits(self, values: Values) -> jax.Array:
        """Return whether the values are valid together: a seasonal rate, for one, must not dip below zero."""
        model = self.model_at(values)
        checks = [in_range(model), *(channel.latency.sd >= 0 for channel in model.channels().values())]
        checks += [value >= 0 for value in self.initial_at(values).values()]
        return jnp.array([jnp.all(check) for check in checks]).all()

    def derived(self, values: Values) -> dict[str, jax.Array]:
        """Return the arrays that `values` are elements of, and the reproduction numbers at the means, with no plan."""
        found = self.read(values, {whole_name(name) for name in values if name != whole_name(name)})
        for name in self.reproduction:
            found[name] = _REPRODUCTION[name](self._at_means(without_plan(self.model_at(values))))
        return jax.tree.map(jnp.asarray, found)

    def _at_means(self, model: Model) -> Model:
        days = jnp.arange(math.ceil(self.end)) + 0.5
        return model.replace(**{name: jax.vmap(rate)(days).mean(axis=0) for name, rate in drivers_of(model).items()})

    def run(self, values: Values, times: np.ndarray, **options: Any) -> tuple[Float[jax.Array, "time column"], Flag]:
        """Return the integral of each element of each observable, and whether the run succeeded."""
        model = _WithIntegrals(self.model_at(values), self.observables, self.reaches)
        added = self.layout.names
        history = _HistoryWithIntegrals(self.history, added) if callable(self.history) else self.history
        initial = self.initial_at(values) | dict.fromkeys(added, 0.0)
        run = simulate(model, initial, times, history=history, start=self.start, **options)
        return jnp.hstack([run[name].reshape(len(times), -1) for name in added]), run.ok


def _hashable(leaf: Any) -> Hashable:
    if eqx.is_array(leaf):
        return leaf.shape, str(leaf.dtype), np.asarray(leaf).tobytes()
    return id(leaf) if type(leaf).__hash__ is None else leaf
