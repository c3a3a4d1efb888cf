"""Reading back the tables that the commands saved in a country's folder."""

from collections.abc import Sequence

import pandas as pd

from jaxmal._files import spreadsheet_safe
from jaxmal.forecasting.panel import TOTAL
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.places.country import Country, label_of
from jaxmal.report.saved import refusing_edits


def read_result(
    country: Country, file: str, words: Sequence[str], numbers: Sequence[str], newer: Sequence[str] = ()
) -> pd.DataFrame | None:
    """Read these columns of another command's results, by location. None unless it was run on these fits.

    The `newer` columns of words are empty if an earlier release wrote the file.
    """
    if not ResultsFolder(country.folder).is_current(file, country.fit_id):
        return None
    with refusing_edits(path := country.folder / file):
        table = pd.read_csv(path, dtype=str, keep_default_na=False).set_index("location")
        table = table[[*words, *numbers]].assign(**{name: table.get(name, "") for name in newer})
        if TOTAL not in table.index:
            raise KeyError(TOTAL)
        if any(spreadsheet_safe(label_of(location)) in table.index for location in country.left_out):
            return None  # an earlier release counted such places
        for name in numbers:
            table[name] = pd.to_numeric(table[name])
    return table
