"""Differentiable models of malaria transmission with latencies."""

import importlib
from typing import Any

__version__ = "0.1.0"

_PARTS = "_errors surveillance latencies drivers models solving analysis inference scenarios report places".split()


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in _PARTS:
        for part in _PARTS:
            try:
                module = importlib.import_module(f"jaxmal.{part}")
            except ImportError:
                continue
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(f"module 'jaxmal' has no attribute {name!r}")
