"""Loops that ask XLA to compile them as one kernel, which on a CPU runs many small steps some 20 times faster.

Before JAX 0.12.2, XLA fails or crashes if it would hand a part of such a kernel to a library. What a loop holds is
known only after `vmap` and `grad` have rewritten it, so the loop is a primitive, which asks as it is lowered.
"""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.experimental import scheduling_groups, xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, subjaxprs
from jax.interpreters import ad, batching, mlir

from jaxmal._runtime import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

_LINEAR_ALGEBRA = {value.name for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
_LIBRARY_CALLS = _LINEAR_ALGEBRA | {"sort", "top_k", "fft", "conv_general_dilated", "pure_callback", "ffi_call"}
_LONGEST_SUM = 4095

_loop = Primitive("fused_loop")
_loop.multiple_results = True


def fused(loop: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function that runs a loop and returns arrays, as in `fused(jax.lax.scan)(step, first, rows)`."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_tracing():  # there is no program to be a part of
            return loop(*args, **kwargs)
        closed, shapes = jax.make_jaxpr(lambda: loop(*args, **kwargs), return_shape=True)()
        evaluate = _evaluate if closed.effects else _loop.bind
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(*closed.consts, program=closed.jaxpr))

    return run


def _evaluate(*operands: Any, program: Jaxpr) -> list:
    return jax.core.eval_jaxpr(program, operands)


def _on_cpu(*operands: Any, program: Jaxpr) -> list:
    if jax.__version_info__ < (0, 12, 2) and _calls_library(program):
        return _evaluate(*operands, program=program)
    module: Any = xla_metadata if hasattr(xla_metadata, "xla_metadata_call") else scheduling_groups
    as_kernel = module.xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    # XLA aborts on a kernel with an unused operand. So each is also a result, and a barrier keeps constants outside.
    hidden = jax.lax.optimization_barrier(operands)
    return as_kernel(lambda *given: (_evaluate(*given, program=program), given))(*hidden)[0]


def _calls_library(program: Jaxpr) -> bool:
    return any(map(_is_library_call, program.eqns)) or any(map(_calls_library, subjaxprs(program)))


def _is_library_call(step: JaxprEqn) -> bool:
    name = step.primitive.name
    arrays: list[Any] = [operand.aval for operand in step.invars]
    if name.startswith("scatter"):  # at more than one index
        return arrays[1].size > len(step.params["dimension_numbers"].scatter_dims_to_operand_dims)
    if name == "dot_general" and min(array.ndim for array in arrays) > 1:
        return True
    if name.startswith(("reduce", "cum", "dot")):
        return max(array.size for array in arrays) > _LONGEST_SUM
    return name in _LIBRARY_CALLS


def _jvp(primals: Sequence, tangents: Sequence, program: Jaxpr) -> tuple[list, list]:
    """Make two loops, of which the second is linear and so can be transposed."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    moving, fixed = eqx.partition(list(primals), moves)
    results, linear = fused(jax.linearize)(lambda some: _evaluate(*eqx.combine(some, fixed), program=program), moving)
    return results, fused(linear)([tangent if move else None for tangent, move in zip(tangents, moves, strict=True)])


def _transpose(cotangents: Sequence, *operands: Any, program: Jaxpr) -> list:
    linear = [operand.aval if ad.is_undefined_primal(operand) else None for operand in operands]
    fixed = [None if ad.is_undefined_primal(operand) else operand for operand in operands]
    used = [index for index, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def run(some: list) -> list:
        results = _evaluate(*eqx.combine(some, fixed), program=program)
        return [results[index] for index in used]

    return fused(jax.linear_transpose(run, linear))([cotangents[index] for index in used])[0]


def _batch(operands: Sequence, axes: Sequence, program: Jaxpr) -> tuple[list, list]:
    """Results that the batch shares stay unbatched: an index that did not would turn later updates into scatters."""
    varies: list[bool] = []
    observe = jax.custom_batching.custom_vmap(lambda results: results)

    @observe.def_vmap
    def _(size: int, is_batched: list, results: list) -> tuple[list, list]:
        varies[:] = is_batched[0]
        return results, is_batched[0]

    def run() -> list:
        results = jax.vmap(lambda *each: observe(_evaluate(*each, program=program)), tuple(axes))(*operands)
        return [result if vary else result[0] for result, vary in zip(results, varies, strict=True)]

    return fused(run)(), [0 if vary else None for vary in varies]


# Newer JAX would ask for a rule to expand what the program holds, which lowering it does anyway.
_loop.is_high = lambda *_, program: False  # type: ignore[method-assign]
_loop.def_impl(_evaluate)
_loop.def_abstract_eval(lambda *_, program: [result.aval for result in program.outvars])
mlir.register_lowering(_loop, mlir.lower_fun(_evaluate))
mlir.register_lowering(_loop, mlir.lower_fun(_on_cpu), platform="cpu")
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
