"""`jax.jit` with XLA options that shorten compilation, and a cache key that follows changes in a user's code."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, subjaxprs

from jaxmal._parallel import cores
from jaxmal._runtime import is_traced, is_tracing

T = TypeVar("T")
Options = dict[str, str | int]

# For large programs made of very small operations. XLA's releases know one or the other.
_FAST_CODE_GENERATION: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
# For programs that run for milliseconds, where optimising would take seconds.
_UNOPTIMISED: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def supported_options(options: Mapping[str, str | int]) -> Options:
    """The compiler options that this XLA knows. It renames them between releases, and refuses an unknown one."""
    return {name: value for name, value in options.items() if _is_supported(name, value)}


@functools.cache
def _is_supported(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _default_options() -> Options:
    generation = next(
        ({name: value} for name, value in _FAST_CODE_GENERATION.items() if _is_supported(name, value)), {}
    )
    parts = cores()  # each part of a split module has an overhead, so more would only be slower
    return generation | supported_options(
        {"xla_llvm_disable_expensive_passes": True, "xla_cpu_parallel_codegen_split_count": parts}
    )


def jit(
    function: Callable[..., T],
    static_argnums: int | Sequence[int] | None = None,
    static_argnames: str | Sequence[str] | None = None,
) -> Callable[..., T]:
    """`jax.jit` for a top-level call: JAX refuses compiler options under another transformation."""

    @functools.cache  # choosing the options starts JAX's backend, which an import must not do
    def jitted() -> Callable[..., T]:
        return jax.jit(
            function,
            static_argnums=static_argnums,
            static_argnames=static_argnames,
            compiler_options=_default_options(),
        )

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return jitted()(*args, **kwargs)

    return call


def filter_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, unoptimised for a plain call and fully optimised under jit, vmap or grad."""
    optimised = eqx.filter_jit(function)

    @functools.cache
    def unoptimised() -> Callable[..., T]:
        return eqx.filter_jit(function, compiler_options=supported_options(_UNOPTIMISED))  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return (optimised if is_tracing(args) else unoptimised())(*args)

    return call


def parts_of(node: Any) -> Iterator[Any]:
    """Yield `node` and every node of the PyTree below it."""
    yield node
    for child in jax.tree.leaves(node, is_leaf=lambda child: child is not node):
        if child is not node:
            yield from parts_of(child)


def has_user_code(tree: Any) -> bool:
    """Whether `tree` holds a function, or an instance of a class from outside jaxmal."""
    parts = list(parts_of(tree))
    modules = [part for part in parts if isinstance(part, eqx.Module)]
    fields = [value for module in modules for value in vars(module).values()]  # static ones are not in the tree
    code = [*modules, *filter(callable, parts + fields)]
    return any(not type(part).__module__.startswith("jaxmal.") for part in code)


def fingerprint(probe: Callable[..., Any], *args: Any) -> Hashable:
    """Return a key for what `probe(*args, t)` computes now, whatever the values of the arrays in `args`.

    JAX reuses a program while its functions and classes are the same objects, although a global or an attribute that
    they read may have changed. As a static argument, this key prevents that. It is None for jaxmal's own code.
    """
    if not has_user_code(args):
        return None
    # The lambda is new at each call, so JAX cannot answer from its cache.
    program, shapes, static = eqx.filter_make_jaxpr(lambda *given: probe(*given))(*args, np.zeros(()))
    constants = [*program.consts, *_literals(program.jaxpr)]
    if is_traced(constants):
        return object()
    digest = hashlib.sha256(str((program, shapes, [x for x in jax.tree.leaves(static) if not callable(x)])).encode())
    for constant in constants:
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


def _literals(program: Jaxpr) -> Iterator[Any]:
    operands = [*program.outvars, *(operand for equation in program.eqns for operand in equation.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, Literal))
    for inner in subjaxprs(program):
        yield from _literals(inner)
