"""`ensemble`: one model solved over a grid or a sample of parameters, latencies and plans, as an xarray Dataset."""

import math
import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmal._batching import default_devices
from jaxmal._errors import InputError, JaxmalWarning, unknown_name
from jaxmal._parallel import progress_bar
from jaxmal._runtime import in_float64, is_traced
from jaxmal.ensembles.batches import EnsembleResults, EnsembleRunner, EnsembleSettings, checked_member, variables_layout
from jaxmal.ensembles.members import Axis, Change, Initial, PlanChanges, Variants, axes_of, first_model, groups_of
from jaxmal.models.base import Model
from jaxmal.models.dimensions import Layout
from jaxmal.solving import inputs
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import offsets_of
from jaxmal.solving.trajectory import Status

if TYPE_CHECKING:
    import xarray as xr

#: Each precision, and the tolerance at which its rounding takes over.
_PRECISIONS = {"float64": (np.float64, 1e-14), "float32": (np.float32, 1e-5)}


@in_float64
def ensemble(
    model: Model,
    initial: Initial,
    times: ArrayLike,
    *,
    grid: Mapping[str, Variants | Mapping[str, Change]] | None = None,
    sample: Mapping[str, Variants] | pd.DataFrame | None = None,
    plans: Mapping[str, PlanChanges] | None = None,
    variables: Sequence[str] | None = None,
    history: History = "empty",
    start: float | None = None,
    tolerance: float = 1e-4,
    step: float | None = None,
    precision: str = "float64",
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Run `model` for every combination of `plans`, the entries of `grid` and the rows of `sample`.

    Args:
        model: The system, with the values that all members share.
        initial: The states at the start, or a function that gives them from a member's model.
        times: The days to report, in increasing order.
        grid: A list or a labelled dictionary of values for each name, which becomes a dimension. Names are those of
            `model.replace`, or such as "initial.I1". Values are numbers, arrays, latencies or functions of time.
        sample: A DataFrame, or a dictionary of equally long lists. Its rows are the dimension "member".
        plans: By name, a dictionary of changes or a function from model to model. They are the dimension "plan".
        variables: What to keep: states (by default all), elements such as "I1[Pemba]", and totals such as
            "inflow.human" or "outflow.human".
        history: What entered the latencies before the start, as for `simulate`.
        start: The day of `initial`, as for `simulate`.
        tolerance: The error allowed in each variable of each member, relative to its peak.
        step: The longest step, in days, for one run of each member with no check of its error.
        precision: "float32" halves the memory. Its rounding error is measured, in the attribute `rounding_error`.
        chunk: How many members run at once. By default as many as suit the device.
        devices: Where they run. By default on all of JAX's devices.
        progress: Whether to show a progress bar.

    Returns:
        Each variable by those dimensions, `time` and its own. A member that fails has `ok` false, a `status` and NaN
        for its values.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> runs = jaxmal.ensemble(
        ...     model, {"I1": 20, "I2": 10}, [0, 365], grid={"a": [0.05, 0.3]}, step=0.5, progress=False
        ... )
        >>> runs["I1"].sel(time=365).round().values.tolist()
        [0.0, 762.0]
    """
    if is_traced((model, initial, grid, sample, plans)):
        raise InputError("ensemble returns a labelled table. For gradients, use jax.vmap over simulate.")
    inputs.check_model(model)
    times, start = inputs.checked_times(times, start, history)
    if precision not in _PRECISIONS:
        raise unknown_name("precision", precision, _PRECISIONS)
    dtype, finest = _PRECISIONS[precision]
    tolerance = inputs.plain_number(f"tolerance in {precision}", tolerance, above=finest)
    step = None if step is None else inputs.plain_number("step", step, above=0)
    if chunk is not None and not (isinstance(chunk, numbers.Integral) and chunk > 0):
        raise InputError(f"chunk must be a whole number of members above 0, not {chunk!r}.")
    names = model.states if variables is None else [variables] if isinstance(variables, str) else variables
    offsets = np.append(0.0, offsets_of(times, start))
    settings = EnsembleSettings(history, start, offsets, tolerance, step, tuple(dict.fromkeys(names)), dtype)
    axes = axes_of(model, grid, sample, plans)
    members = math.prod(axis.size for axis in axes)
    _check_result(members, settings, axes, variables_layout([first_model(model, axes)], settings.variables))
    groups = [(group, checked_member(group, settings), places) for places, group in groups_of(model, initial, axes)]
    results = EnsembleResults(members, settings, variables_layout([own for _, own, _ in groups], settings.variables))
    with progress_bar("Running the ensemble", members, progress) as advance:
        runner = EnsembleRunner(settings, devices or default_devices(), chunk, advance)
        for group in groups:
            runner.run(*group, results)
    _report_failures(results, tolerance)
    return _dataset(results, axes, times, settings)


def _check_result(members: int, settings: EnsembleSettings, axes: Sequence[Axis], layout: Layout) -> None:
    """Refuse a result that would be empty, have clashing names or not fit in memory."""
    if not settings.variables:
        raise InputError("variables is empty. Name a state, or leave it out to keep them all.")
    names = ["time", "ok", "status", "step", *settings.variables, *(name for a in axes for name in a.coordinates)]
    names += {dim for name in layout.names for dim in layout.axes(name)}
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The result would have two things named {name!r}. Rename that state or parameter.")
    size = members * layout.size * len(settings.offsets) * np.dtype(settings.dtype).itemsize
    if hasattr(os, "sysconf") and size > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise InputError(
            f"The result for {members:,} members needs {size / 1e9:,.0f} GB, more than this machine has. "
            "Ask for fewer members, times or variables."
        )


def _report_failures(results: EnsembleResults, tolerance: float) -> None:
    """Set failed members to NaN, and warn of them and of rounding beyond the tolerance."""
    failed = results.status != Status.OK
    for values in results.values.values():
        values[failed] = np.nan
    for code, count in zip(*np.unique(results.status[failed], return_counts=True), strict=True):
        message = f"{count:,} of {len(failed):,} members failed and are NaN. {Status(code).advice}"
        warnings.warn(message, JaxmalWarning, stacklevel=4)
    if results.rounding > tolerance:
        message = f"Rounding in float32 moved some members by {results.rounding:.1e} of their peak. Use float64."
        warnings.warn(message, JaxmalWarning, stacklevel=4)


def _dataset(
    results: EnsembleResults, axes: Sequence[Axis], times: np.ndarray, settings: EnsembleSettings
) -> "xr.Dataset":
    import xarray as xr

    dims = [axis.name for axis in axes]
    shape = [axis.size for axis in axes]
    own = {name: results.layout.axes(name) for name in results.values}
    data: dict[str, Any] = {
        name: ([*dims, "time", *own[name]], values.reshape(*shape, *values.shape[1:]))
        for name, values in results.values.items()
    }
    meanings = {"flag_values": [s.value for s in Status], "flag_meanings": " ".join(s.name.lower() for s in Status)}
    data["ok"] = dims, (results.status == Status.OK).reshape(shape)
    data["status"] = dims, results.status.reshape(shape), meanings
    data["step"] = dims, results.step.reshape(shape), {"long_name": "step of the solver, days"}
    coordinates: dict[str, Any] = {k: (axis.name, labels) for axis in axes for k, labels in axis.coordinates.items()}
    coordinates |= {dim: list(labels) for each in own.values() for dim, labels in each.items()}
    attributes = {"tolerance": settings.tolerance} if settings.step is None else {}
    if settings.dtype != np.float64:
        attributes["rounding_error"] = results.rounding
    return xr.Dataset(data, coordinates | {"time": ("time", times, {"long_name": "time, days"})}, attributes)
