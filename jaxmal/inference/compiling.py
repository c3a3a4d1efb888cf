"""`jax.jit` with the compiler options that suit a fit: large programs made of very small operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# XLA renames its options between releases, so the first that it accepts is used. Other devices ignore them.
_CANDIDATES: tuple[dict[str, Any], ...] = (
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
)


@functools.cache
def _options() -> dict[str, Any]:
    for options in _CANDIDATES:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def program(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    """`function` compiled on its first call. It must not be called under another JAX transformation."""
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **arguments))
    return functools.wraps(function)(lambda *args: jitted()(*args))
