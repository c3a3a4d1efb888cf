"""The tables that the commands saved beside a fit or a run of many places, read back for the pages."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import spreadsheet_safe
from jaxmal.inference.results.folder import ResultsFolder

_WORDS = ("location", "folder", "plan", "year", "kind", "product", "reading", "alert", "stratum", "output_type_id")


@contextlib.contextmanager
def refusing_edits(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError):
        raise InputError(f"{path} is not as jaxmal wrote it. Run its command again, or remove the file.") from None


class SavedTables:
    """The tables in `folder` that came from the fit or run `fit_id`. Each is read once."""

    def __init__(self, folder: Path, fit_id: str | None) -> None:
        self.folder = folder
        self.current = ResultsFolder(folder).current(fit_id)
        self._tables: dict[str, pd.DataFrame] = {}

    def rows(self, file: str, location: str | None = None) -> pd.DataFrame:
        """A table, or the rows of one place in it. It is empty if it is absent or stale. Blank words are ""."""
        if file not in self.current:
            return pd.DataFrame()
        with refusing_edits(path := self.folder / file):
            if file not in self._tables:
                table = pd.read_csv(path, dtype=dict.fromkeys(_WORDS, str), keep_default_na=False, na_values=[""])
                table = table.fillna(dict.fromkeys(_WORDS, ""))
                self._tables[file] = table.set_index("location").sort_index(kind="stable") if location else table
        if location is None:
            return self._tables[file]
        cell = spreadsheet_safe(location)
        return self._tables[file].loc[cell:cell]  # type: ignore[misc]
