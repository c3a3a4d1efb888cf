"""Differentiable models of malaria transmission with latencies.

`__init__.pyi` lists the public API. Each name is imported on first use, so that reading a file does not wait for JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
