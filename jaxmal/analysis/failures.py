"""Status codes of the analysis, and their conversion to exceptions.

Compiled code cannot raise, so it returns a `Failure` beside its value. The caller then sees an exception, or NaN under
jit and vmap.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from jaxmal._errors import InputError, SolverError
from jaxmal._types import Array, Flag
from jaxmal.latencies.base import concrete
from jaxmal.solving.trajectory import Status


class UndefinedQuantityError(InputError):
    """The model is valid, but the quantity is not defined for it."""


class Failure(enum.IntEnum):
    NONE = 0
    ABSENT = enum.auto()  # not a failure: what was sought does not exist, or none was found
    OUT_OF_RANGE = enum.auto()
    NOT_STEADY = enum.auto()
    NOT_AN_EQUILIBRIUM = enum.auto()
    PRESENT = enum.auto()
    TIME_VARYING = enum.auto()
    INCOMPLETE_CYCLE = enum.auto()
    ENDLESS_INFECTION = enum.auto()
    NONEMPTY_CHANNEL = enum.auto()
    NO_CYCLE = enum.auto()
    NO_EQUILIBRIUM = enum.auto()
    NO_RESIDENT = enum.auto()
    NO_ROOT = enum.auto()
    NO_EXPONENT = enum.auto()


_UNDEFINED = {
    Failure.NOT_STEADY: (
        "The disease-free state is not an equilibrium, so R0 and stability are not defined. "
        "Births must balance deaths, and no infection may be imported."
    ),
    Failure.NO_RESIDENT: (
        "No endemic equilibrium without the states in `infected` was found, so there is nothing to invade. "
        "Check that the other strain persists, or give its equilibrium as `at`."
    ),
    Failure.NO_CYCLE: (
        "No periodic disease-free solution was found, so R0 and stability are not defined. "
        "Check that the uninfected populations settle."
    ),
}
_BAD_MODEL = {
    Failure.OUT_OF_RANGE: Status.OUT_OF_RANGE.advice,
    Failure.NOT_AN_EQUILIBRIUM: (
        "The state given as `at` is not an equilibrium. Give every state that is not 0, to four digits or more, "
        "or take one from endemic_equilibria."
    ),
    Failure.PRESENT: "The states in `infected` must be 0 at the equilibrium that they invade. Name only the invader's.",
    Failure.TIME_VARYING: "The equations depend on time. If they repeat, give their period in days as period=.",
    Failure.INCOMPLETE_CYCLE: "Infection passes through a state that is not listed in `infected`. List it there.",
    Failure.ENDLESS_INFECTION: (
        "R0 is not finite: even without new infections, the infected states do not empty. "
        "Give each a way out, and list every term that is a new infection in new_infections."
    ),
    Failure.NONEMPTY_CHANNEL: (
        "A periodic analysis needs every latency channel to be empty when there is no infection. "
        "Write the other waits as states, or analyse model.at(t)."
    ),
}
_NOT_CONVERGED = {
    Failure.NO_EQUILIBRIUM: (
        "R0 is above 1, but no endemic equilibrium was found. "
        "If there is one, give the model a method endemic_guess() that returns a state near it."
    ),
    Failure.NO_ROOT: "The rightmost characteristic root could not be located. Check for extreme rates or latencies.",
    Failure.NO_EXPONENT: "The periodic analysis did not converge. Give more points=, or check for extreme rates.",
}
_ERRORS = {UndefinedQuantityError: _UNDEFINED, InputError: _BAD_MODEL, SolverError: _NOT_CONVERGED}


def first_failure(*candidates: tuple[Flag, int | Array]) -> jax.Array:
    """Return the code of the first (condition, code) pair whose condition holds, or `Failure.NONE`."""
    conditions, codes = zip(*candidates, strict=True)
    return jnp.select(conditions, [jnp.asarray(code, jnp.int32) for code in codes])


def first_of(*codes: int | Array) -> jax.Array:
    """Return the first of some status codes that is not `Failure.NONE`."""
    return first_failure(*((jnp.asarray(code) != 0, code) for code in codes))


def has_failed(failure: int | Array) -> bool:
    """Whether a failure is known already, so that nothing more need be computed."""
    known = concrete(failure)
    return known is not None and bool(known != Failure.NONE)


def result_or_raise(value: Any, failure: int | Array) -> Any:
    """Return `value` on success and None for `Failure.ABSENT`; otherwise raise. A traced failure gives NaN."""
    known = concrete(failure)
    if known is None:
        return jax.tree.map(lambda leaf: leaf * jnp.where(failure == Failure.NONE, 1.0, jnp.nan), value)
    outcome = Failure(int(known))
    for error, messages in _ERRORS.items():
        if outcome in messages:
            raise error(messages[outcome])
    return None if outcome is Failure.ABSENT else value
