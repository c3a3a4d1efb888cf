"""Elasticities of any differentiable function of a model, by forward-mode differentiation.

An elasticity is d log result / d log parameter: the per cent change in a result for one per cent more of a parameter.
"""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.analysis.linear import require_model
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.models.base import Model, Values
from jaxmal.models.parameters import Node
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import simulate


def _is_float(leaf: Node) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _float_leaves(model: Model) -> list[Array]:
    return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(model) if _is_float(leaf)]


def _log_tangent(model: Model, name: str) -> list[Array]:
    """Return the derivative of the model's floats in the log of one parameter. A latency's mean may move several."""
    value = jnp.asarray(model.value(name), float)
    return jax.jvp(lambda value: _float_leaves(model.replace(**{name: value})), (value,), (value,))[1]


def _parameter_names(model: Model, parameters: Iterable[str] | None) -> list[str]:
    if parameters is None:
        return list(model.parameters())
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if not is_numeric(model.value(name)) or np.ndim(model.value(name)):
            raise InputError(f"{name} is not a single number. Choose from: {', '.join(model.parameters())}.")
    return names


@in_float64
def elasticities(
    model: Model, of: Callable[[Model], Any] = R0, *, parameters: Iterable[str] | None = None
) -> dict[str, Any]:
    """The per cent change in a result for one per cent more of each parameter.

    The mean of a latency ("tau1") stretches it and keeps its shape; one of its own parameters ("kernel1.rate") moves
    alone.

    Args:
        model: The system, with its parameters.
        of: Any differentiable function of a model, such as `R0` or `endemic_equilibrium`.
        parameters: Their names. By default, all of `model.parameters()`.

    Returns:
        By parameter, d log of(model) / d log parameter, in the shape of the result. It is None where that result is,
        and NaN where the result is 0.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.elasticities(model, parameters=["a"])["a"]), 3)
        2.0
    """
    require_model(model)
    if not callable(of):
        raise InputError(f"`of` must be a function of a model, such as jaxmal.R0, not {of!r}.")
    names = _parameter_names(model, parameters)
    if not names:
        return {}
    model = model.replace(**{name: 1.0 * model.value(name) for name in names if not _is_float(model.value(name))})
    leaves, structure = jax.tree.flatten(model)

    def result(*floats: Array) -> Any:
        remaining = iter(floats)
        return of(jax.tree.unflatten(structure, [next(remaining) if _is_float(leaf) else leaf for leaf in leaves]))

    def elasticity_along(*tangent: Array) -> Any:
        values, derivatives = jax.jvp(result, tuple(_float_leaves(model)), tangent)
        return jax.tree.map(
            lambda value, derivative: derivative / jnp.where(value == 0, jnp.nan, value), values, derivatives
        )

    tangents = [jnp.stack(parts) for parts in zip(*(_log_tangent(model, name) for name in names), strict=True)]
    stacked = jax.vmap(elasticity_along)(*tangents)
    return {name: jax.tree.map(lambda rows, i=index: rows[i], stacked) for index, name in enumerate(names)}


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
        parameters: Their names. By default, all of `model.parameters()`.

    Returns:
        An array over `times` as `result[parameter][quantity]`. A quantity is a state ("I1"), or the amount that entered
        or left a channel since the time before ("inflow.human", "outflow.human"). Elasticities are NaN where the
        quantity is 0.
    """

    def quantities(model: Model) -> Values:
        run = simulate(model, initial, times, history=history, step=step)
        found = dict(run.states)
        for kind, totals in (("inflow", run.inflow), ("outflow", run.outflow)):
            found |= {f"{kind}.{name}": jnp.diff(total, prepend=total[:1]) for name, total in totals.items()}
        return found

    return elasticities(model, quantities, parameters=parameters)
