"""R0 and the next-generation matrix: of the whole system, of each patch, and of a strain that invades another."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64, in_float64_unless_traced, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.equilibria import Equilibrium, invasion, is_disease_free, require_constant
from jaxmal.analysis.failures import first_of, result_or_raise
from jaxmal.analysis.floquet import periodic_radius_by_part, periodic_threshold
from jaxmal.analysis.generations import constant_ngm_radius, next_generation
from jaxmal.analysis.periodic import period_of
from jaxmal.models.base import Model, channel_layout, state_layout
from jaxmal.models.dimensions import Layout
from jaxmal.models.naming import parameter_layout
from jaxmal.models.planned import PATCH


def period_at(model: Model, at: Equilibrium, period: Number | None) -> Number | None:
    """Return the period of an analysis at the disease-free state. Any other equilibrium has none."""
    if period is not None and not is_disease_free(at):
        raise InputError("A periodic model has no endemic equilibrium. Leave out `period` or `at`.")
    return period_of(model, period)


@in_float64_unless_traced
def R0_ngm(
    model: Model,
    *,
    at: Equilibrium = "disease_free",
    infected: Iterable[str] | None = None,
    period: Number | None = None,
    start: Number = 0.0,
    points: int | None = None,
) -> Number:
    """The spectral radius of the next-generation operator: for a host and a vector, the square root of `R0`.

    Args:
        model: The system, with its parameters.
        at: The equilibrium that is invaded, as for `R0`.
        infected: The states that invade it, as for `R0`.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        Infections per infection, over one generation.
    """
    model = linear.checked_model(model)
    y, chosen, failure = invasion(model, at, infected)
    if (period := period_at(model, at, period)) is not None:
        return periodic_threshold(model, chosen, "radius", period, start, points)
    radius, outcome = constant_ngm_radius(model, y, chosen)
    return result_or_raise(radius, outcome if y is None else first_of(failure, outcome))


@in_float64_unless_traced
def R0(
    model: Model,
    *,
    at: Equilibrium = "disease_free",
    infected: Iterable[str] | None = None,
    period: Number | None = None,
    start: Number = 0.0,
    points: int | None = None,
) -> Number:
    """The cases that one case causes over a whole cycle of transmission, where nobody else is infected.

    With periodic coefficients it is the periodic R0, whose threshold is still 1. At the equilibrium of another strain
    it is the invasion number: the strain in `infected` spreads there if it is above 1.

    Args:
        model: The system, with its parameters.
        at: The equilibrium that is invaded: "disease_free", "endemic" for the one without the states in `infected`, or
            the value of each state that is not 0, by name.
        infected: The states that invade it, or elements such as "I[resistant]". By default all that are 0 there.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        Cases per case. It can be differentiated with JAX.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.R0(model)), 3)
        9.0
    """
    return R0_ngm(model, at=at, infected=infected, period=period, start=start, points=points) ** model.generations


class NextGeneration(NamedTuple):
    """The next-generation matrix, and its leading eigenvalue and eigenvectors. Amounts are in the states' own units.

    The matrix and the vectors are pandas tables, labelled by state. Under jit, vmap or grad they are arrays.

    Attributes:
        matrix: The new infections in the row's state that one in the column's state causes.
        radius: Its leading eigenvalue, which is `R0_ngm`.
        right: The right eigenvector: how new infections come to be shared among the states. It sums to 1.
        left: The left eigenvector: the reproductive value of a new infection in each state.
        share: Their product, which sums to 1: the elasticity of `radius` to all infections into that state.
    """

    matrix: Any
    radius: Number
    right: Any
    left: Any
    share: Any


@linear.model_jit
def _decomposed(model: Model, y: Array | None, chosen: linear.Elements) -> tuple[NextGeneration, Array]:
    matrix, failure = next_generation(model, y, chosen)
    radius = linear.spectral_radius(matrix)
    # Just beyond the radius the inverse is positive, and dominated by the leading eigenvectors even if they are tied.
    shifted = jax.scipy.linalg.lu_factor((radius * (1 + 1e-9) + 1e-30) * jnp.eye(len(matrix)) - matrix)
    right = left = jnp.ones(len(matrix))
    for _ in range(2):
        right = jax.scipy.linalg.lu_solve(shifted, right / right.sum())
        left = jax.scipy.linalg.lu_solve(shifted, left / left.sum(), trans=1)
    right /= right.sum()
    left /= left @ right
    return NextGeneration(matrix, radius, right, left, left * right), failure


@in_float64
def next_generation_matrix(
    model: Model, *, at: Equilibrium = "disease_free", infected: Iterable[str] | None = None
) -> NextGeneration:
    """The next-generation matrix F V^-1 and its leading eigenvectors: who infects whom, and which infections matter.

    Args:
        model: The system, with constant coefficients.
        at: The equilibrium that is invaded, as for `R0`.
        infected: The states that invade it, as for `R0`.

    Returns:
        The matrix, its leading eigenvalue and its eigenvectors.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.next_generation_matrix(model).matrix.loc["I2", "I1"]), 3)
        6.0
    """
    import pandas as pd

    model = require_constant(model)
    y, chosen, failure = invasion(model, at, infected)
    found, outcome = _decomposed(model, y, chosen)
    found = result_or_raise(found, first_of(failure, outcome))
    if is_traced(found):
        return found
    labels = np.array(state_layout(model).elements)[chosen]
    vectors = (pd.Series(np.asarray(vector), labels) for vector in found[2:])
    return NextGeneration(pd.DataFrame(np.asarray(found.matrix), labels, labels), float(found.radius), *vectors)


def _by_patch(layout: Layout, count: int) -> list[np.ndarray]:
    """Return for each array the places of each patch's elements, in rows. One without patches belongs to all."""
    rows = []
    for name, dims in layout.dims.items():
        places = layout.indices([name]).reshape(layout.shapes[name])
        own = np.moveaxis(places, dims.index(PATCH), 0) if PATCH in dims else np.stack([places] * count)
        rows.append(own.reshape(count, -1))
    return rows


def _without_travel(model: Model) -> Model:
    """Return the model with the identity in place of each matrix of shares from patch to patch."""
    identity = np.eye(len(model.coords[PATCH]))
    layout = parameter_layout(model)
    changes = {}
    for name, dims in layout.dims.items():
        if layout.shapes[name][-2:] == identity.shape and (dims[-2:] == (PATCH, PATCH) or dims[-1] not in model.coords):
            value = model.value(name)
            changes[name] = jnp.where(jnp.all(jnp.abs(value.sum(-1) - 1) < 1e-4), identity, value)
    return model.replace(**changes)


@linear.model_jit
def _radius_by_part(model: Model, chosen: linear.Elements, parts: Array) -> tuple[Array, Array]:
    matrix, failure = next_generation(model, None, chosen)
    return jax.vmap(lambda part: linear.spectral_radius(matrix[part][:, part]))(parts), failure


@in_float64_unless_traced
def patch_R0(model: Model, *, period: Number | None = None, start: Number = 0.0) -> Array:
    """Each patch's own R0, with everyone at home. A patch above 1 is a source, and one below 1 a sink.

    Any matrix of shares from patch to patch, such as `time_spent`, becomes the identity. If patches are coupled in
    another way, only the infections that a patch causes in itself are counted.

    Args:
        model: A system whose states have the dimension "patch".
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.

    Returns:
        Cases per case, for each of `model.coords["patch"]`. It can be differentiated with JAX.
    """
    model = linear.checked_model(model)
    if not has_patches(model):
        raise InputError(f'{type(model).__name__} has no patches. Give its infected states the dimension "{PATCH}".')
    model = linear.checked_model(_without_travel(model))
    chosen = linear.infected_indices(model)
    count = len(model.coords[PATCH])
    parts = np.hstack(_by_patch(state_layout(model, model.infected), count))
    if (period := period_of(model, period)) is None:
        return result_or_raise(*_radius_by_part(model, chosen, parts)) ** model.generations
    patches = chosen[parts], _by_patch(channel_layout(model), count)
    return periodic_radius_by_part(model, chosen, patches, period, start) ** model.generations


def has_patches(model: Model) -> bool:
    return any(PATCH in dims for dims in state_layout(model, model.infected).dims.values())
