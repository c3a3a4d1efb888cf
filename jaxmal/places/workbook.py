"""results.xlsx: the tables of a country's folder in one workbook, behind a sheet that says what each holds."""

import csv
import datetime
import io
import re
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path

import xlsxwriter
from xlsxwriter.worksheet import Worksheet

from jaxmal._errors import JaxmalWarning
from jaxmal._files import unescaped
from jaxmal.inference.results.folder import ResultsFolder

_STEM = "results"
_SHEETS = {
    "places.csv": ("Places", "Each place's cases, alert, stratum, R0, prevalence and EIR, and how its fit went."),
    "region_totals.csv": ("Regions", "The last year's cases, stratum and alerts of the country and of each region."),
    "surveys_fitted.csv": ("Surveys", "Each regional or national survey, beside what the fits give for it."),
    "forecast_sums.csv": ("Forecast totals", "Forecast reported cases, added over all the forecast's periods."),
    "forecast_summary.csv": ("Forecast", "Forecast reported cases, period by period."),
    "backtest.csv": ("Backtest", "The errors of forecasts made from earlier dates, beside those of simple rules."),
    "scenarios.csv": ("Scenarios", "Cases, cases averted and costs under each plan, by place and year."),
    "optimised.csv": ("Budget", "What the budget buys in each place, and what that averts."),
    "budget_curve.csv": ("Budget curve", "What smaller and larger budgets would avert."),
    "commodities.csv": ("Commodities", "The nets, spraying, doses, tests and treatments that each plan needs."),
}
_KEY = (
    "Columns that end in q05 and q95 hold the limits of a 90% interval. The limits of a total are not sums of limits.",
    "A location or year called all is the total. Leave those rows out of your own sums.",
    "Each command writes this workbook anew. If it is open or you have edited it, the new one is written beside it.",
)
_USERS_TEXT = {"location", "region", "folder", "plan", "name", "product", "stratum", "message", "left_out"}
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]?\d+)?")
_DATE = re.compile(r"(19|2\d)\d\d-\d\d-\d\d")
_MAX_ROWS = 1_048_576  # Excel's
_MAX_WIDTH = 40  # of a column, in characters


def write_workbook(folder: Path, fit_id: str | None) -> str:
    """Write the tables that came from the run `fit_id`, and return the workbook's file name."""
    results = ResultsFolder(folder)
    current = results.current(fit_id)
    texts = {file: (folder / file).read_bytes().decode("utf-8-sig") for file in _SHEETS if file in current}
    tables = {file: list(csv.reader(io.StringIO(text, newline=""))) for file, text in texts.items()}
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # so that the same results give the same file
        _add_contents(book, {file: len(rows) for file, rows in tables.items()})
        for file, rows in tables.items():
            if len(rows) <= _MAX_ROWS:
                _add_table(book, book.add_worksheet(_SHEETS[file][0]), rows)
    name = results.save_workbook(_STEM, content.getvalue(), fit_id)
    if name != f"{_STEM}.xlsx":
        message = f"{_STEM}.xlsx is open or was edited, so it is kept as it is. The new results are in {name}."
        warnings.warn(message, JaxmalWarning, stacklevel=2)
    return name


def _add_contents(book: xlsxwriter.Workbook, lengths: dict[str, int]) -> None:
    sheet = book.add_worksheet("Contents")
    sheet.write_row(0, 0, ["Sheet", "What it holds", "Also in"], book.add_format({"bold": True, "bottom": 1}))
    for row, (file, length) in enumerate(lengths.items(), 1):
        title, holds = _SHEETS[file]
        if length <= _MAX_ROWS:
            sheet.write_url(row, 0, f"internal:'{title}'!A1", string=title)
        else:
            sheet.write_string(row, 0, "Too long for a sheet")
        sheet.write_row(row, 1, [holds, file])
    sheet.write_column(len(lengths) + 2, 0, _KEY)
    for column, width in enumerate((18, 80, 22)):
        sheet.set_column(column, column, width)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _add_table(book: xlsxwriter.Workbook, sheet: Worksheet, rows: Sequence[Sequence[str]]) -> None:
    for column, (header, *cells) in enumerate(zip(*rows, strict=True)):
        is_text = header in _USERS_TEXT
        numbers = {} if is_text else {cell: float(cell) for cell in cells if _NUMBER.fullmatch(cell)}
        side = {"align": "right", "indent": 2} if numbers else {"align": "left"}  # clear of the filter's button
        patterns = ("0" if header == "year" else _pattern(list(numbers.values())), "yyyy-mm-dd", "@")
        figure, day, text = (book.add_format(side | {"num_format": pattern}) for pattern in patterns)
        heading = book.add_format(side | {"bold": True, "bottom": 1})
        sheet.write_string(0, column, unescaped(header), heading)
        for row, cell in enumerate(cells, 1):
            if cell in numbers:
                sheet.write_number(row, column, numbers[cell], figure)
            elif not is_text and _DATE.fullmatch(cell):
                sheet.write_datetime(row, column, datetime.date.fromisoformat(cell), day)
            elif cell:
                sheet.write_string(row, column, unescaped(cell), text)
        shown = [f"{numbers[cell]:,.1f}" if cell in numbers else cell for cell in set(cells)]
        sheet.set_column(column, column, min(5 + max(map(len, [header, *shown])), _MAX_WIDTH))
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, len(rows) - 1, len(rows[0]) - 1)


def _pattern(numbers: list[float]) -> str:
    """A number format that shows about three digits of a column's usual value."""
    usual = statistics.median([abs(number) for number in numbers if number] or [0])
    if usual >= 100 or all(number.is_integer() for number in numbers):
        return "#,##0"
    return "#,##0.0" if usual >= 10 else "#,##0.00" if usual >= 0.1 else "0.0000"
