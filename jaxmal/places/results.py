"""Reading back the tables that the commands saved in a country's folder."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import spreadsheet_safe
from jaxmal.forecasting.panel import TOTAL
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.places.country import Country, label_of


def read_result(
    country: Country, file: str, words: Sequence[str], numbers: Sequence[str], newer: Sequence[str] = ()
) -> pd.DataFrame | None:
    """Read these columns of another command's results, by location. None unless it was run on these fits.

    The `newer` columns of words are empty if an earlier release wrote the file.
    """
    if file not in ResultsFolder(country.folder).current(country.fit_id):
        return None
    with refusing_edits(path := country.folder / file):
        table = pd.read_csv(path, dtype=str, keep_default_na=False).set_index("location")
        table = table[[*words, *numbers]].assign(**{name: table.get(name, "") for name in newer})
        if TOTAL not in table.index:
            raise KeyError(TOTAL)
        if any(spreadsheet_safe(label_of(location)) in table.index for location in country.left_out):
            return None  # an earlier release counted such places
        for name in numbers:  # a hub's ids are numbers only in the rows of quantiles
            table[name] = pd.to_numeric(table[name], errors="coerce" if name == "output_type_id" else "raise")
    return table


@contextlib.contextmanager
def refusing_edits(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError):
        raise InputError(f"{path} is not as jaxmal wrote it. Run its command again, or remove the file.") from None
