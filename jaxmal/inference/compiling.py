"""`jax.jit` with the compiler options that suit a fit: large programs made of very small operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxmal._runtime import xla_accepts

# The first that XLA accepts is used. Other devices ignore them.
_CANDIDATES = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}


def _options() -> dict[str, Any]:
    return next(({name: value} for name, value in _CANDIDATES.items() if xla_accepts(name, value)), {})


def program(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    """`function` compiled on its first call. It must not be called under another JAX transformation."""
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **arguments))
    return functools.wraps(function)(lambda *args: jitted()(*args))
