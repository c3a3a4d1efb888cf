"""All that jaxmal asks of ArviZ, in the forms that both its generations, 0.x and 1.x, accept."""

import contextlib
import functools
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.posterior.convergence import rhat_and_ess

_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"
_IMPORTING = threading.Lock()


@functools.cache
def load_arviz() -> ModuleType:
    """Imported on first use, since it takes a second."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:  # 0.x announces 1.x once a day, and fails if it cannot note the date in the user's cache
            with _scratch_cache():
                import arviz
    return arviz


@contextlib.contextmanager
def _scratch_cache() -> Iterator[None]:
    before = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ[_CACHE_VARIABLE] = scratch
        try:
            yield
        finally:
            if before is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = before


def inference_data(tree: xr.DataTree) -> Any:
    """An InferenceData under ArviZ 0.x. From 1.0 on, ArviZ works on the DataTree itself."""
    arviz = load_arviz()
    if not arviz.__version__.startswith("0."):
        return tree.copy()
    return arviz.InferenceData(attrs=tree.attrs, **{name: group.to_dataset() for name, group in tree.children.items()})


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's PSIS-LOO log density and Pareto k, from log likelihoods by chain, draw and observation."""
    chains, draws, _ = log_likelihood.shape
    efficiency = 1.0 if chains == 1 else rhat_and_ess(log_likelihood.sum(axis=-1))[1] / (chains * draws)
    group = xr.Dataset({"cases": (("chain", "draw", "period"), log_likelihood)})
    group = group.assign_coords({axis: np.arange(size) for axis, size in group.sizes.items()})
    data = inference_data(xr.DataTree.from_dict({"posterior": group, "log_likelihood": group}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports a high k in its own words
        found = load_arviz().loo(data, pointwise=True, reff=float(np.clip(efficiency, 0.05, 1.0)))
    return np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i), np.asarray(found.pareto_k)
