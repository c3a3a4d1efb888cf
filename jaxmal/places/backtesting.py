"""`backtest_places`: rolling-origin scores of a country's places and their total, saved in its folder."""

import warnings
from collections.abc import Sequence

import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import PathLike, write_csv
from jaxmal.forecasting.backtesting import Backtest, RollingOrigin, training_lengths
from jaxmal.forecasting.panel import TOTAL, ArrayStore, Calendar, resumable_map, total_of
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.settings import Settings, gather_settings
from jaxmal.places.country import SCORES_FILE, Country, label_of, panel_digest
from jaxmal.places.pooling import pooled_settings
from jaxmal.places.resuming import Checkpoints
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup


def backtest_places(
    folder: PathLike,
    *,
    horizon: int = 6,
    origins: int = 8,
    stride: int | None = None,
    method: str = "fast",
    progress: bool = True,
) -> Backtest:
    """Backtest every place that `fit_places` fitted, and their total, and write backtest.csv in `folder`.

    At each origin the places are fitted again with the run's settings, pooled if it was, to the past alone. The
    scores gain a `location`, which is "all" for the total. After an interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        horizon: How many periods ahead to score.
        origins: How many dates to forecast from.
        stride: The periods between those dates. By default it suits the length of the series.
        method: "fast" or "nuts", for the fits at those dates.
        progress: Whether to show a progress bar.

    Returns:
        The scores of each place and of their total.
    """
    country = Country(folder)
    lengths = training_lengths(total_of(list(country.counts.values()), "The run"), horizon, origins, stride)
    settings = gather_settings(country.settings, method=method)
    series: dict[str, CaseSeries] = {}
    resumable_map(_series_to_refit, country, series, f"Opening {len(country)} places" if progress else "")
    places = list(series.values())
    checkpoints = Checkpoints(country.folder, "backtest", [panel_digest(places, settings), country.is_pooled, horizon])
    table = scores_of_places(places, settings, country.is_pooled, lengths, horizon, checkpoints, progress)
    write_csv(country.folder / SCORES_FILE, table)
    checkpoints.clear()
    return Backtest(table)


def _series_to_refit(fit: Fit) -> CaseSeries:
    _ = settings_of(fit).declaration  # refuses a user's own model, whose code was not saved
    return fit.series


def scores_of_places(
    places: Sequence[CaseSeries],
    settings: Settings,
    pool: bool,
    lengths: Sequence[int],
    horizon: int,
    store: ArrayStore,
    progress: bool = False,
) -> pd.DataFrame:
    """Run a joint backtest, and return the content of backtest.csv. `lengths` count periods of the places' calendar."""

    def pooled(pasts: list[CaseSeries], common: Settings) -> dict[str, Settings]:
        return pooled_settings(pasts, common, len(Calendar(places)), store, progress)

    backtest = RollingOrigin(places, settings, horizon, joint=True, pool=pooled if pool else None)
    table, skipped = backtest.evaluate(lengths, store, progress)
    if table.empty:
        raise InputError("No place can be fitted at these origins. Lower --origins or --stride.")
    if skipped:
        names = markup.listed(map(repr, dict.fromkeys(skipped)), 5)
        message = f"{len(skipped)} forecasts are left out, for too little data before the origin or a failed fit"
        warnings.warn(f"{message}: {names}.", JaxmalWarning, stacklevel=3)
    return table.assign(location=table["location"].map(label_of, na_action="ignore").fillna(TOTAL))
