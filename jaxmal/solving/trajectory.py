"""`Trajectory`, the result of `simulate`, and the `Status` that says whether it succeeded."""

import enum
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from jaxmal._errors import InputError
from jaxmal._types import Array, Flag
from jaxmal.models.dimensions import Layout
from jaxmal.solving.delays.past import End

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Status(enum.IntEnum):
    """How a run ended."""

    OK = 0
    NOT_FINITE = 1
    BEYOND_REACH = 2
    UNSTABLE = 3
    INACCURATE = 4
    OUT_OF_RANGE = 5

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "The run succeeded.",
    Status.NOT_FINITE: "The states became infinite or undefined. Check the parameters, and any step that you gave.",
    Status.BEYOND_REACH: (
        "A latency is negative or reaches further back than the history that is kept. "
        "Give it a longer reach, as in Fixed(tau, reach=400), in this run and in any that it continues."
    ),
    Status.UNSTABLE: "The stages of an exponential or Erlang latency are too fast for the step. Give a shorter step.",
    Status.INACCURATE: (
        "The tolerance was not met at the shortest step that can be afforded. Loosen the tolerance, shorten the "
        "run, list the jumps of a coefficient in its attribute `jumps`, or give a step."
    ),
    Status.OUT_OF_RANGE: "A parameter is outside its allowed range, which `model.describe(name)` gives.",
}


class Trajectory(eqx.Module):
    """The result of `simulate`. `run["I1"]` is a state through time.

    A state's dimensions follow the time, and `run["I1[Pemba]"]` is one element of it.
    A run that failed has `ok` false, the reason in `status`, and NaN for its values.

    Attributes:
        times: The days reported.
        inflow: By channel, the amount that has entered it from the start to each of `times`.
        outflow: Likewise, the amount that has left it.
        status: How the run ended, as the value of a `Status`.
        end: Continues the run, if given to `simulate` as `history`.
        layout: The dimensions of the states, and their labels.
    """

    times: Array
    _states: dict[str, Array]
    inflow: dict[str, Array]
    outflow: dict[str, Array]
    status: Array
    end: End
    layout: Layout = eqx.field(static=True)

    @property
    def states(self) -> dict[str, Array]:
        """Each state through time, in the model's order."""
        return {name: self._states[name] for name in self.layout.names}

    @property
    def ok(self) -> Flag:
        return self.status == Status.OK.value

    def __getitem__(self, name: str) -> Array:
        return self.layout.pick(self._states, name)

    def to_xarray(self) -> "xr.Dataset":
        """The run as a labelled dataset.

        Returns:
            Each state, by `time` in days and by its own dimensions.
        """
        if np.ndim(self.status):
            raise InputError("This is a batch of runs. Use ensemble for a labelled result.")
        return self.layout.to_xarray(self.states, {"time": np.asarray(self.times)})

    def to_frame(self) -> "pd.DataFrame":
        """The run as a table, with a row for each time and each label of every dimension.

        Returns:
            The column `time`, in days, and one for each dimension and each state.
        """
        return self.to_xarray().to_dataframe().reset_index()
