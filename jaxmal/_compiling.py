"""`jax.jit` with XLA options that shorten compilation, which is most of the time that a fit takes."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxmal._parallel import cores
from jaxmal._runtime import is_traced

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
        # Under jit even an operation on constants is traced.
        return (optimised if is_traced((args, jax.lax.neg(0.0))) else unoptimised())(*args)

    return call
