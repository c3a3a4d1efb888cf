"""All that jaxmal asks of ArviZ, in the forms that both its generations, 0.x and 1.x, accept."""

import functools
import warnings
from typing import Any

import numpy as np
import xarray as xr


@functools.cache
def _arviz() -> Any:
    # Imported on first use, since it takes a second; and 0.x announces 1.x once a day.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def inference_data(tree: xr.DataTree) -> Any:
    """An InferenceData under ArviZ 0.x. From 1.0 on, ArviZ works on the DataTree itself."""
    arviz = _arviz()
    if not arviz.__version__.startswith("0."):
        return tree.copy()
    return arviz.InferenceData(attrs=tree.attrs, **{name: group.to_dataset() for name, group in tree.children.items()})


def rhat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk effective sample size of draws by chain (Vehtari et al. 2021)."""
    if not np.all(np.ptp(draws, axis=1) > 0):  # a chain that never moved
        return np.inf, 0.0
    return float(_arviz().rhat(draws)), float(_arviz().ess(draws, method="bulk"))
