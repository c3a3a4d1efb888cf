"""Elasticities of any differentiable function of a model, by automatic differentiation.

An elasticity is d log result / d log parameter: the per cent change in a result for one per cent more of a parameter.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array
from jaxmal.analysis.linear import require_model
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.models.base import Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import Layout, Shape, whole_name
from jaxmal.models.naming import parameter_layout
from jaxmal.models.parameters import Node
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import simulate

_FLOWS = ("inflow", "outflow")
_MAX_FORWARD = 64  # elements of the parameters; with more, a smaller result is differentiated in reverse


def _is_float(leaf: Node) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _raised(model: Model, name: str, step: Array) -> Model:
    """Return the model with a parameter raised by the share `step`. The rest of a row of shares makes room."""
    value = jnp.asarray(model.value(name), float)
    change = value * step
    # `replace` makes the room for a part of a row, but cannot for all of it at once.
    if model.describe(name).shares and parameter_layout(model, [whole_name(name)]).select(name)[1][-1] == slice(None):
        change *= (value < 1) / jnp.where(value < 1, 1 - value, 1.0)
        change -= value * change.sum(-1, keepdims=True)
    return model.replace(**{name: value + change})


def log_derivatives(model: Model, of: Callable[[Model], Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Return the elasticities to each parameter, with its axes in `shapes` last. With none, it moves as a whole."""
    if not shapes:
        return {}
    # Whole numbers become floats, and a number that stands for an array becomes one if an element is to move.
    recast = [name for name in shapes if name != whole_name(name) or not _is_float(model.value(name))]
    model = model.replace(**{name: 1.0 * model.value(name) for name in recast})
    leaves, structure = jax.tree.flatten(model)

    def result(steps: dict[str, Array]) -> tuple[Any, Any]:
        # Changes are summed leaf by leaf, since a latency's mean and its own parameters move the same leaves.
        moved = list(leaves)
        for name, step in steps.items():
            for index, leaf in enumerate(jax.tree.leaves(_raised(model, name, step))):
                if _is_float(leaf) and leaf is not leaves[index]:
                    moved[index] = moved[index] + (leaf - leaves[index])
        return (of(jax.tree.unflatten(structure, moved)),) * 2

    count = sum(map(math.prod, shapes.values()))
    jacobian = jax.jacfwd
    if count > _MAX_FORWARD:
        parts = jax.tree.leaves(of(model))
        if 0 < sum(map(np.size, parts)) < count and not any(map(np.iscomplexobj, parts)):
            jacobian = jax.jacrev
    slopes, values = jacobian(result, has_aux=True)({name: np.zeros(shape) for name, shape in shapes.items()})

    def relative(value: Array, slope: Array) -> Array:
        return slope / jnp.where(value == 0, jnp.nan, value).reshape(value.shape + (1,) * (slope.ndim - value.ndim))

    return {
        name: jax.tree.map(lambda value, slope, name=name: relative(value, slope[name]), values, slopes)
        for name in shapes
    }


def _shapes(model: Model, parameters: Iterable[str] | None) -> dict[str, Shape]:
    require_model(model)
    names = model.parameters() if parameters is None else [parameters] if isinstance(parameters, str) else parameters
    values = {name: model.value(name) for name in names}
    for name, value in values.items():
        if not is_numeric(value):
            raise InputError(f"{name} is not a number. Choose from: {', '.join(model.parameters())}.")
    return {name: np.shape(value) for name, value in values.items()}


def _labelled(model: Model, name: str, found: Any, times: ArrayLike | None = None) -> Any:
    """Label the elasticities to the parameter `name` that have a dimension of the model."""
    if is_traced(found) or not (model.dims or np.ndim(model.value(name))):
        return found
    whole = parameter_layout(model, [whole_name(name)])
    own = whole.parts([name]).dims[name] if np.ndim(model.value(name)) else ()
    flows = {f"{kind}.{key}": dims for key, dims in channel_layout(model).dims.items() for kind in _FLOWS}
    known = Layout(state_layout(model).dims | flows, whole.coords)

    def label(path: Any, values: Array) -> Any:
        key = getattr(path[-1], "key", None) if path else None
        dims = own
        if key in known.dims and values.shape[: values.ndim - len(dims)][-len(known.dims[key]) :] == known.shapes[key]:
            dims = known.dims[key] + dims
        others = {f"dim_{axis}": np.arange(size) for axis, size in enumerate(values.shape[: values.ndim - len(dims)])}
        leading = others if times is None else {"time": np.asarray(times)}
        return Layout({name: dims}, whole.coords).to_xarray({name: values}, leading)[name] if dims else values

    return jax.tree.map_with_path(label, found)


@in_float64
def elasticities(
    model: Model, of: Callable[[Model], Any] = R0, *, parameters: Iterable[str] | None = None
) -> dict[str, Any]:
    """The per cent change in a result for one per cent more of each parameter.

    The mean of a latency ("tau1") stretches it and keeps its shape; one of its own parameters ("kernel1.rate") moves
    alone. So does each element of an array, except that the rest of a row of shares makes room for it.

    Args:
        model: The system, with its parameters.
        of: Any differentiable function of a model, such as `R0` or `endemic_equilibrium`.
        parameters: Their names, or elements such as "m[Pemba]". By default, all of `model.parameters()`.

    Returns:
        By parameter, d log of(model) / d log parameter, in the shape of the result. It is None where that result is,
        and NaN where the result is 0. For an array parameter or state it is an xarray `DataArray`, in which the
        parameter's dimensions come last.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.elasticities(model, parameters=["a"])["a"]), 3)
        2.0
    """
    shapes = _shapes(model, parameters)
    if not callable(of):
        raise InputError(f"`of` must be a function of a model, such as jaxmal.R0, not {of!r}.")
    found = log_derivatives(model, of, shapes)
    return {name: _labelled(model, name, each) for name, each in found.items()}


def run_quantities(model: Model, initial: Values, times: ArrayLike, history: History, step: float | None) -> Values:
    """Return each state of a run, and what entered and left each channel since the time before."""
    run = simulate(model, initial, times, history=history, step=step)
    found = dict(run.states)
    for kind, totals in zip(_FLOWS, (run.inflow, run.outflow), strict=True):
        found |= {f"{kind}.{name}": jnp.diff(total, axis=0, prepend=total[:1]) for name, total in totals.items()}
    return found


@in_float64
def elasticities_through_time(
    model: Model,
    initial: Values,
    times: ArrayLike,
    *,
    history: History = "empty",
    step: float | None = None,
    parameters: Iterable[str] | None = None,
) -> dict[str, dict[str, Array]]:
    """The elasticity of each state and flow through a run, with the start held fixed.

    Args:
        model: The system, with its parameters.
        initial: The value of each state at the start, by name.
        times: The days to report, in increasing order.
        history: What entered the latencies before the start, as for `simulate`.
        step: The longest step, in days, as for `simulate`.
        parameters: Their names, or elements such as "m[Pemba]". By default, all of `model.parameters()`.

    Returns:
        An array over `times` as `result[parameter][quantity]`. A quantity is a state ("I1"), or the amount that entered
        or left a channel since the time before ("inflow.human", "outflow.human"). Elasticities are NaN where the
        quantity is 0. Those of array parameters or states are labelled, as by `elasticities`.
    """
    shapes = _shapes(model, parameters)
    found = log_derivatives(model, lambda model: run_quantities(model, initial, times, history, step), shapes)
    return {name: _labelled(model, name, each, times) for name, each in found.items()}
