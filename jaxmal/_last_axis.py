"""`jax.vmap` with the batch on the last axis of every array, so that a CPU's vector units work across the batch.

`jax.vmap` moves the batch to the front at the first broadcast, whatever its `in_axes`, which leaves a model's few
classes as the innermost loop. So the function is traced for one row, and each of its operations is given a further
axis. Those that keep their place under `jax.vmap`, and rare ones, are left to it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmal._fusing import fused

T = TypeVar("T")

_ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"}
#: These say nothing of the axes after those that they name.
_UNCHANGED = {"concatenate", "stack", "split", "squeeze", "reduce_sum", "neg", "exp", "convert_element_type"}


class _Value(NamedTuple):
    array: Any
    size: int = 0  # of a last axis that the program for one row lacks, or 0 if all rows share the array

    def spread(self, size: int, row: tuple[int, ...] | None = None) -> jax.Array:
        """Broadcast to the batch, and to the shape of a `row`."""
        own = np.shape(self.array)[: -1 if self.size else None]
        row = own if row is None else row
        return jax.lax.broadcast_in_dim(self.array, (*row, size), [*range(len(own)), *[len(row)] * bool(self.size)])


def vmap_last(function: Callable[[Any], T], rows: Any) -> T:
    """Return `jax.vmap(function)(rows)`. Take any derivative inside `function`, since custom rules are dropped."""
    leaves = jax.tree.leaves(rows)
    size = len(leaves[0])
    program, shapes = jax.make_jaxpr(function, return_shape=True)(jax.tree.map(lambda leaf: leaf[0], rows))
    results = _call(program, _batched((jnp.moveaxis(leaf, 0, -1) for leaf in leaves), size))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.moveaxis(one.spread(size), -1, 0) for one in results])


def _batched(arrays: Iterable[Any], size: int) -> list[_Value]:
    return [_Value(array, size) for array in arrays]


def _call(closed: Any, operands: Sequence[_Value]) -> list[_Value]:
    return _evaluate(closed.jaxpr, [*map(_Value, closed.consts), *operands])


def _evaluate(program: Any, operands: Sequence[_Value]) -> list[_Value]:
    known = dict(zip([*program.constvars, *program.invars], operands, strict=True))

    def read(name: Any) -> _Value:
        return _Value(name.val) if isinstance(name, Literal) else known[name]

    for step in program.eqns:
        known |= zip(step.outvars, _apply(step, list(map(read, step.invars))), strict=True)
    return list(map(read, program.outvars))


def _apply(step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, params = step.primitive.name, step.params
    size = max((one.size for one in operands), default=0)

    def bind(*arrays: Any, **changed: Any) -> list:
        results = step.primitive.bind(*arrays, **params | changed)
        return results if step.primitive.multiple_results else [results]

    if name == "jit" or "call_jaxpr" in params:
        return _call(params.get("call_jaxpr") or params["jaxpr"], operands)
    if name == "remat2":
        return _evaluate(params["jaxpr"], operands)
    if not size:
        return list(map(_Value, bind(*(one.array for one in operands))))
    if loop := _LOOPS.get(name):
        return loop(step, operands, size)
    spread = (one.spread(size) for one in operands)
    row = step.outvars[0].aval.shape if step.outvars else ()  # type: ignore[attr-defined]
    if name in _ARITHMETIC:
        results = bind(*(one.spread(size, row) if np.ndim(one.array) else one.array for one in operands))
    elif name == "select_n":
        results = bind(*(one.spread(size, row) for one in operands))
    elif name in _UNCHANGED:
        results = bind(*spread)
    elif name == "reshape" and params["dimensions"] is None:
        results = [next(spread).reshape(*row, size)]
    elif name == "broadcast_in_dim":
        results = [jax.lax.broadcast_in_dim(next(spread), (*row, size), (*params["broadcast_dimensions"], len(row)))]
    elif name == "cumsum":  # XLA would move the summed axis to the end, in all the arithmetic before it too
        terms = jnp.moveaxis(next(spread), params["axis"], 0)
        sums = fused(jax.lax.scan)(
            lambda x, y: (x + y, x + y), jnp.zeros_like(terms[0]), terms, reverse=params["reverse"]
        )
        results = [jnp.moveaxis(sums[1], 0, params["axis"])]
    elif name == "transpose":
        results = [next(spread).transpose(*params["permutation"], len(row))]
    elif name == "gather" and not operands[1].size:
        axes = params["dimension_numbers"]._replace(offset_dims=(*params["dimension_numbers"].offset_dims, len(row)))
        results = bind(
            next(spread), operands[1].array, dimension_numbers=axes, slice_sizes=(*params["slice_sizes"], size)
        )
    else:
        results = jax.vmap(bind, tuple(-1 if one.size else None for one in operands), -1)(
            *(one.array for one in operands)
        )
    return _batched(results, size)


def _scan(step: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    body = step.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(one.aval.ndim == other.ndim for one, other in zip(outer, inner, strict=True))

    # The operands are constants, the carry and then rows, which have an axis more than the body sees.
    carried, first_row = unstacked(step.outvars, body.out_avals), unstacked(step.invars, body.in_avals)
    fixed, first, rows = (
        operands[: first_row - carried],
        operands[first_row - carried : first_row],
        operands[first_row:],
    )

    def advance(carry: list, row: list) -> tuple[list, list]:
        given = [_Value(array, one.size) for array, one in zip(row, rows, strict=True)]
        results = [one.spread(size) for one in _call(body, [*fixed, *_batched(carry, size), *given])]
        return results[:carried], results[carried:]

    arrays = [one.spread(size) for one in first], [one.array for one in rows]
    end, stacked = jax.lax.scan(advance, *arrays, step.params["length"], step.params["reverse"])
    return _batched([*end, *stacked], size)


def _while(step: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    """Go on while any row does. One that has finished keeps its result, which so does not depend on the others."""
    params = step.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list) -> jax.Array:
        return _call(params["cond_jaxpr"], [*operands[:tested], *_batched(carry, size)])[0].spread(size)

    def advance(carry: list) -> list:
        later = _call(params["body_jaxpr"], [*operands[tested:fixed], *_batched(carry, size)])
        return [jnp.where(goes_on(carry), new.spread(size), old) for new, old in zip(later, carry, strict=True)]

    first = [one.spread(size) for one in operands[fixed:]]
    return _batched(jax.lax.while_loop(lambda carry: goes_on(carry).any(), advance, first), size)


def _fused(step: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    sizes: list[int] = []

    def run() -> list:
        results = _evaluate(step.params["program"], operands)
        sizes[:] = [one.size for one in results]
        return [one.array for one in results]

    return list(map(_Value, fused(run)(), sizes))


_LOOPS = {"scan": _scan, "while": _while, "fused_loop": _fused}
