"""The folder of a run over many places, opened for the commands that work on all of them."""

import dataclasses
import functools
import json
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import PathLike
from jaxmal._parallel import progress_bar
from jaxmal.forecasting.backtesting import TOTAL as TOTAL
from jaxmal.forecasting.copula import JointRng, Sharing
from jaxmal.inference.results import storage
from jaxmal.inference.results.result import Fit, load_fit, settings_of
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.places.overview import INDEX_FILE, TABLE_FILE
from jaxmal.places.resuming import LEDGER_FILE
from jaxmal.places.totals import sharing_of
from jaxmal.posterior.options import validated
from jaxmal.posterior.priors import USER_SOURCE
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup

FORECAST_SUMS_FILE, MIX_FILE, CURVE_FILE = "forecast_sums.csv", "optimised.csv", "budget_curve.csv"
# What rests on all the fits together, and so would be wrong once one of them has changed.
_RESULTS = (TABLE_FILE, INDEX_FILE, *storage.DERIVED_FILES, FORECAST_SUMS_FILE, MIX_FILE, CURVE_FILE, "backtest.csv")


def label_of(location: str) -> str:
    """A place's name in a table that also has rows for the total: `all` is written `all_`, and `all_` is `all__`."""
    return f"{location}_" if re.fullmatch(f"{TOTAL}_*", location, re.IGNORECASE) else location


def is_country(folder: PathLike) -> bool:
    """Whether `folder` holds a run of many places rather than one fit."""
    return (Path(folder) / LEDGER_FILE).is_file() and not (Path(folder) / storage.POSTERIOR_FILE).exists()


def forget_results(folder: Path) -> None:
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Place:
    """What is known of a fitted place without opening its fit."""

    location: str
    folder: Path
    summary: dict[str, Any]  # its summary.json
    fitted: pd.DataFrame  # its fitted.csv

    @classmethod
    def read(cls, folder: Path) -> "Place":
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            numbers = dict.fromkeys(("cases", "median", "q05", "q95"), float)
            fitted = pd.read_csv(folder / "fitted.csv", dtype=numbers)[["start", "end", *numbers]]
            place = cls(summary["location"], folder, summary, fitted)
            _ = place.counts
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"The fit in {folder} is damaged. Remove that folder, and run the fit again.") from None
        return place

    @functools.cached_property
    def counts(self) -> CaseSeries:
        """The dates, cases and region. The population, completeness and covariates are in the fit's own series."""
        start, end = (self.fitted[name].to_numpy(dtype=str).astype("datetime64[D]") for name in ("start", "end"))
        cases = self.fitted["cases"].to_numpy()
        return CaseSeries(self.location, start, end, cases, region=self.summary.get("region", ""))


@dataclasses.dataclass(frozen=True, eq=False)
class Country:
    """`places` are those that have a fit, by location and in its order. `unfitted` names the others."""

    folder: Path
    places: dict[str, Place]
    unfitted: list[str]
    is_pooled: bool
    _request: dict[str, Any] | None  # the run's settings; older runs did not record them

    @classmethod
    def open(cls, folder: PathLike) -> "Country":
        folder = Path(folder)
        if not is_country(folder):
            raise InputError(f"{folder} holds no run of many places. Give the folder that `jaxmal fit --out` wrote.")
        try:
            table = pd.read_csv(folder / TABLE_FILE, dtype=str, keep_default_na=False)[["location", "folder"]]
            ledger = json.loads((folder / LEDGER_FILE).read_bytes())
            finished = {name for name, entry in ledger["places"].items() if entry["result"]}
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            finished = None
        if finished is None or finished != set(table["folder"]) - {""}:
            raise InputError(f"The run in {folder} is unfinished or was edited. Give its `jaxmal fit` command again.")
        if not finished:
            raise InputError(f"No place in {folder} has a fit. {TABLE_FILE} says why.")
        places = sorted((Place.read(folder / name) for name in finished), key=lambda place: place.location)
        unfitted = list(table.loc[table["folder"] == "", "location"])
        return cls(
            folder,
            {place.location: place for place in places},
            unfitted,
            bool(ledger.get("pool")),
            ledger.get("settings"),
        )

    def settings(self) -> Settings:
        """As the run was given them, so without anything that was learned from the counts."""
        if self._request is not None:
            return validated(Settings, self._request, str(self.folder / LEDGER_FILE))
        saved = settings_of(next(self.fits()))
        return saved.model_copy(update={"priors": {k: v for k, v in saved.priors.items() if v.source == USER_SOURCE}})

    @functools.cached_property
    def sharing(self) -> Sharing:
        return sharing_of([place.counts for place in self.places.values()])

    def rng(self, location: str, seed: int) -> JointRng:
        """The `rng` for `Outlook.of` and all that rests on it, under which the places' draws may be added up."""
        return JointRng(seed, location, self.places[location].counts.region, self.sharing)

    def fits(self, doing: str = "", skip: Collection[str] = ()) -> Iterator[Fit]:
        """Each place's fit, loaded as it is needed. `doing` labels a progress bar; places in `skip` count as done."""
        with progress_bar(f"{doing} {len(self.places)} places", len(self.places), bool(doing)) as advance:
            for location, place in self.places.items():
                if location not in skip:
                    yield load_fit(place.folder)
                advance(1)

    def warn_of_gaps(self) -> None:
        """Say once what a total leaves out, and which of its parts cannot be relied on."""
        unsettled = [name for name, place in self.places.items() if not place.summary["diagnostics"]["converged"]]
        for places, complaint in (
            (self.unfitted, "The total leaves out the places that have no fit"),
            (unsettled, "These places' fits did not converge, so what follows from them is unreliable"),
        ):
            if places:
                warnings.warn(f"{complaint}: {markup.listed(map(repr, places), 5)}.", JaxmalWarning, stacklevel=3)
