"""The columns beside the counts: population, reporting completeness and covariates."""

import re

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.columns.options import Options
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import words
from jaxmal.reader.tables.faults import Faults
from jaxmal.reader.tables.numbers import Numbers, read_numbers
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.tables.words import listed

# A key of the result is one of these, followed by a census year or a covariate's name.
POPULATION, COMPLETENESS, COVARIATE = "population:", "completeness:", "covariate:"
NOT_A_COVARIATE = "is missing or not a finite number, and a covariate needs one. Fill in its value"
_UNITS = {
    1_000_000: frozenset({"million", "millions", "milhoes", "millones"}),
    1_000: frozenset({"thousand", "thousands", "milliers", "milhares", "miles", "000", "1000"}),
}
_MISSING_CODES = (-99.9, -999.0, -999.9, -9999.0, -9999.9, -99999.0, -32768.0)


def read_measures(
    table: Table, options: Options, cases: np.ndarray, faults: Faults
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The values by row, and a few words on where they came from."""
    values, sources, decimal = {}, [], options.spelling.decimal
    if options.population_column or options.finds_population:
        by_year = population_columns(table, options.population_column)
        for year, column in by_year.items():
            values[POPULATION + year] = read_population(table, column, decimal, faults)
        table.set_aside(by_year.values(), "population")
        sources += [f"population from {listed(column.name for column in by_year.values())}"] * bool(by_year)
    found = [table.column(options.completeness, "--completeness")] if options.completeness else []
    found = found or [one for one in table.columns if roles.is_completeness(one) and not one.is_empty]
    if len(found) > 1:
        message = f"{table.name}: completeness could be {listed(one.name for one in found)}. Use --completeness."
        raise Refusal(message, ({"completeness": column.name} for column in found))
    table.set_aside(found, "reporting completeness")
    if found:
        values[COMPLETENESS] = _completeness(table, found[0], decimal, cases, faults)
        sources.append(f"reporting completeness from {found[0].name!r}")
    for name in options.covariates:
        column = table.column(name, "--covariate")
        table.set_aside([column], "covariates")
        values[COVARIATE + name] = read_covariate(table, column, decimal).values
        is_absent = np.isnan(values[COVARIATE + name]) & ((column.cells != "") | np.isfinite(cases))
        faults.of_cells(column, is_absent, NOT_A_COVARIATE)
    return values, sources


def read_covariate(table: Table, column: Column, decimal: str | None) -> Numbers:
    """Weather records write a missing value as -999 or the like."""
    values, is_bad = read_numbers(table, column, decimal)
    return Numbers(np.where(np.isin(values, _MISSING_CODES), np.nan, values), is_bad)


def census_year(header: str) -> str:
    years = [number for number in re.findall("[0-9]+", header) if roles.is_year(number)]
    return years[0] if len(years) == 1 else ""


def population_columns(table: Table, name: str | None) -> dict[str, Column]:
    """The column of populations under "", or several by the census year in their headers."""
    found = table.matches(name) if name else [one for one in table.columns if roles.is_population(one)]
    if name and not found:
        raise table.unknown(name, "--population")
    found = [column for column in found if not column.is_empty]
    by_year = {census_year(column.name): column for column in found}
    if len(found) > 1 and (len(by_year) < len(found) or "" in by_year):
        whole = [one for one in found if words.words(one.name) <= words.POPULATION | {"total"}]
        if len(whole) != 1:
            raise Refusal(
                f"{table.name}: the population could be {listed(column.name for column in found)}. Choose with "
                "--population COLUMN, or in a file of populations keep only one.",
                ({"population": column.name} for column in found),
            )
        found = whole
    return by_year if len(found) > 1 else dict(zip([""], found, strict=False))


def read_population(table: Table, column: Column, decimal: str | None, faults: Faults) -> np.ndarray:
    unit = next((size for size, names in _UNITS.items() if words.says(column.name, names)), 1)
    values, is_bad = read_numbers(table, column, decimal, is_count=unit == 1)
    if unit > 1:
        table.note(f"{column.name!r} is multiplied by {unit:,}.")
    faults.of_cells(column, is_bad | (values <= 0), "is not a population above zero. Correct it, or leave it blank")
    return values * unit


def _completeness(table: Table, column: Column, decimal: str | None, cases: np.ndarray, faults: Faults) -> np.ndarray:
    values, is_bad = read_numbers(table, column, decimal)
    is_percent = column.each(lambda cell: cell.endswith("%")) | (np.mean(values > 1.5) > np.mean(values <= 1.5) / 4)
    values = np.where(is_percent, values / 100, values)
    faults.of_cells(
        column, is_bad | (values < 0) | (values > 1.5), "is not a share from 0 to 1 or 0 to 100%. Correct it"
    )
    faults.of_cells(column, (values == 0) & (cases > 0), "says that no report came, yet there are cases. Correct it")
    if np.any(values > 1):
        table.note("A completeness over 100% is taken as 100%.")
    if np.any(np.isnan(values) & np.isfinite(cases)):
        table.note("A blank completeness is taken as 100%.")
    return np.minimum(values, 1.0)
