"""Faults kept with their rows, so that one in a place that is not wanted, or among many, need not stop the rest."""

from collections.abc import Callable

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables.numbers import FORMULA
from jaxmal.reader.tables.table import Column, Table

_MOST_TEXTS = 8


class Faults:
    """An error for each faulty row, and None for the others. The rows of one of `places` share its first error."""

    def __init__(self, table: Table, places: np.ndarray) -> None:
        self._table = table
        self._places = places
        self.errors = np.full(len(table), None, dtype=object)

    @property
    def is_faulty(self) -> np.ndarray:
        return self.errors.astype(bool)

    def add(self, is_bad: np.ndarray, error: Callable[[int], InputError]) -> None:
        rows = np.flatnonzero(is_bad)
        rows = rows[~self.errors[rows].astype(bool)]
        _, first, place = np.unique(self._places[rows], return_index=True, return_inverse=True)
        self.errors[rows] = np.array([error(at) for at in rows[first]], dtype=object)[place]

    def of_cells(self, column: Column, is_bad: np.ndarray, complaint: str, *, may_be_missing: bool = False) -> None:
        """With `may_be_missing`, the cells are counts, which --missing can declare unknown."""
        texts = [str(cell) for cell in dict.fromkeys(column.cells[is_bad])] if may_be_missing else []
        remedies = [{"missing": texts}] if 0 < len(texts) <= _MOST_TEXTS else []

        def error(at: int) -> InputError:
            if column.cells[at] != FORMULA:
                return Refusal(f"{self._table.quote(column, at)} {complaint}.", remedies)
            return Refusal(
                f"{self._table.at(column, at)} is a formula with no stored value. Open the workbook in a spreadsheet "
                "program and save it, which works the formulas out.",
                remedies,
            )

        self.add(is_bad, error)
