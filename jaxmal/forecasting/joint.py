"""`JointForecast`, the forecast of a fit to several series or to shares."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmal.inference.results.result import with_intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """What `forecast` returns for a result of `fit_model` with several series, labels or shares.

    Attributes:
        rows: The `series`, `label`, `start` and `end` of each period ahead.
        draws: A row for each draw and a column for each of `rows`: reported cases, or the share that a large sample
            would find. A draw is one future of all the series, so its counts may be summed.
        expected: The same without the noise of observation: the model's own cases and shares.
        past: The fit's own `fitted` table.
    """

    rows: pd.DataFrame
    draws: np.ndarray
    expected: np.ndarray
    past: pd.DataFrame

    def __repr__(self) -> str:
        return f"<JointForecast of {', '.join(self.rows['series'].unique())}, to {self.rows['end'].max():%Y-%m-%d}>"

    def summary(self) -> pd.DataFrame:
        """The forecast as a table.

        Returns:
            `rows`, with the `median` and the 90% interval from `q05` to `q95`.
        """
        return with_intervals(self.rows, self.draws)

    def plot(self) -> "Figure":
        """Draw the data, the fit and the forecast, in a panel for each series and label.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from jaxmal._notebook import panels_figure

        return panels_figure(self.past, self.summary())
