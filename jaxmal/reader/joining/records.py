"""A table as records: one for each place and period, with totals left out and age groups added up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmal.reader.columns import locations, measures, roles, selection, totals
from jaxmal.reader.columns.companion_counts import add_companion, companion_columns, read_companions
from jaxmal.reader.columns.counts import Counts, could_be_counts, count_columns, read_counts
from jaxmal.reader.columns.locations import Place, label_codes
from jaxmal.reader.columns.options import Options
from jaxmal.reader.joining.account import Account
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.series import COMPANION_COUNTS
from jaxmal.reader.tables import words
from jaxmal.reader.tables.faults import Faults
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.numbers import FORMULA
from jaxmal.reader.tables.table import UNUSED, Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed
from jaxmal.reader.times.dates import date_fault
from jaxmal.reader.times.periods import Periods
from jaxmal.reader.times.spacing import with_ends

_TOTAL_ROWS = Reason("as rows of totals")
_UNDATED = Reason("for having no date")
_BESIDE_UNKNOWN = Reason("since another part of the period's count is unknown")


@dataclass(frozen=True)
class Records:
    """`frame` has place, start, end, cases, row, fault, total, record, and the measures and companion counts.

    `total` is why a place is one, or 0, and `record` the row's number in the account. `span` is the first and last
    day of the whole table, whichever places were asked for. `origins` says which columns gave what.
    """

    table: Table
    frame: pd.DataFrame
    places: list[Place]
    has_names: bool
    is_line_list: bool
    span: tuple[np.datetime64, np.datetime64]
    period_name: str
    origins: str


class _Rows:
    """Which rows are still to be counted. One can be dropped only for a reason."""

    def __init__(self, table: Table, counted: list[Column]) -> None:
        self._table, self._counted = table, counted
        self.kept = np.ones(len(table), dtype=bool)

    def drop(self, is_dropped: np.ndarray, reason: Reason, labels: Iterable[Column] = ()) -> None:
        if (is_dropped := is_dropped & self.kept).any():
            names = [name for column in labels for name in column.take(is_dropped).distinct]
            self._table.leave_out(self._counted, reason, names, is_dropped)
            self.kept &= ~is_dropped


def read_records(
    table: Table, periods: Periods, options: Options, wanted: selection.Conditions, dates: np.ndarray, account: Account
) -> Records:
    """`wanted` are the conditions on places, and `dates` those of all the files."""
    counted = count_columns(table, options)
    start, end = periods.dates.start, periods.dates.end
    start, end = with_ends(table, periods, options, dates) if counted else (start, np.where(np.isnat(end), start, end))
    when = group_codes([start.astype(np.int64), end.astype(np.int64)], len(table))

    summed = table.named(options.sum_over, "--sum-over")
    beside = companion_columns(table, options, is_line_list=not counted)
    taken = [*periods.columns, *counted, *table.named(options.location, "--location")]
    taken += [column for columns in beside.values() for column in columns]
    strata = [one for one in table.columns if one not in taken and counted and _adds_up(one) and one not in summed]
    strata += [column for column in summed if not roles.is_place(column)]
    cells = group_codes([when, label_codes(strata, len(table))], len(table)) if counted else np.arange(len(table))
    key = locations.place_columns(table, options.location, [*taken, *strata], cells)
    key += [column for name in wanted if (column := table.column(name, "--where")) not in key + strata]
    shown = locations.reported_columns(
        key, summed, len(table), is_named=bool(options.location), is_line_list=not counted
    )
    unit, place = label_codes(key, len(table)), label_codes(shown, len(table))

    faults = Faults(table, unit)
    counts = read_counts(table, counted, options, faults)
    cases = counts.values
    measured, sources = measures.read_measures(table, options, cases, faults)
    measured |= read_companions(table, beside, options, cases if counted else None, faults)
    sources += [f"{name} from {listed((one.name for one in columns), 4)}" for name, columns in beside.items()]
    for column in key:
        faults.of_cells(column, column.cells == FORMULA, "")
    units = counts.columns or [_row_marker(table)]
    uses = {"periods": periods.columns, "places": key, "groups": strata} | beside
    _set_others_aside(table, [*counted, *units], uses)

    rows, is_dated = _Rows(table, units), ~np.isnat(start)
    rows.drop(~selection.rows_where(table, wanted), selection.NOT_WANTED)
    names = [column for column in table.columns if column in key or selection.names_places(column)]
    rows.drop(selection.rows_named(names, options.leave_out, len(table)), selection.PASSED_OVER, key[:1])
    is_whole = bool(rows.kept.all())
    _drop_undated(table, periods, counts, rows, faults)
    why = np.zeros(len(table), dtype=int)
    if counted:
        _check_repeats(table, periods, group_codes([unit, cells], len(table)), is_dated, [*taken, *key], faults)
        is_twice = is_dated & totals.total_strata(strata, group_codes([unit, when], len(table)), cases)
        rows.drop(is_twice, Reason(f"so as not to count both totals and parts of {listed(one.name for one in strata)}"))
        once = np.where(is_dated & ~is_twice, cases, 0)
        found = totals.total_places(table, key, unit, when, once)
        why = found.why
        if key and not any(map(selection.is_location, options.where)) and not faults.is_faulty.any():
            totals.check_levels(table, key, found, when, once, rows.kept, is_whole)
        is_reported = is_dated & (np.isfinite(cases) | counts.is_unknown)
        if counted[0].headers is not None and is_reported.any():
            # A grid's months before the first report and after the last are not part of the series.
            is_dated &= (end >= start[is_reported].min()) & (start <= start[is_reported].max())
            rows.kept &= is_dated | faults.is_faulty
        if key:
            rows.kept &= np.isin(unit, unit[np.isfinite(cases)]) | (key[0].cells != "") | faults.is_faulty
        for code, reason in totals.REASONS.items():  # Within a place, a total gives way to its parts.
            rows.drop((why == code) & np.isin(place, place[rows.kept & (why == 0)]), Reason(reason.text), key[:1])

    record = group_codes([place, when], len(table))
    # What is known of a count is less than the count, so its period had no report at all.
    is_unknown = np.isin(record, record[counts.is_unknown & rows.kept])
    if is_unknown.any():
        table.leave_out(units, _BESIDE_UNKNOWN, (), is_unknown & rows.kept)
        cases = np.where(is_unknown, np.nan, cases)
        measured[measures.COMPLETENESS] = np.where(is_unknown, 0, measured.get(measures.COMPLETENESS, 1))
    frame = pd.DataFrame({"place": place, "start": start, "end": end, "cases": cases, "total": why, **measured})
    frame["row"], frame["fault"] = periods.label.rows, pd.Series(faults.errors, dtype=object)
    frame, record = frame[rows.kept], pd.factorize(record[rows.kept])[0]
    added = [column for column in [*strata, *key] if column not in shown and len(column.distinct) > 1]
    # A line list's rows with companions are added up only by whole periods, where the share of unstated ones is known.
    if (added if counted else not beside) and record.max(initial=-1) + 1 < len(frame):
        frame = _add_up(table, frame, record, is_line_list=not counted)
        if counted:
            table.note(f"Rows are added up over {listed(column.name for column in added)} (--where picks some).")
    else:
        record = np.arange(len(frame))
    is_added = ~is_unknown[rows.kept]
    ids = np.concatenate([column.ids[rows.kept][is_added] for column in units if column.ids is not None])
    frame = frame.assign(record=account.open(table.ledger, ids, np.tile(record[is_added], len(units)), len(frame)))
    places = locations.places_of(shown, place, table.title, why > 0)
    if (
        is_unnamed := rows.kept & (why == 0) & np.array([one.name == locations.UNNAMED for one in places])[place]
    ).any():
        table.note(f"Row {shown[0].rows[is_unnamed.argmax()]} names no place: it is under {locations.UNNAMED}.")
    dated = is_dated if is_dated.any() else ~np.isnat(start)
    return Records(
        table,
        frame,
        places,
        has_names=bool(shown),
        is_line_list=not counted,
        span=(start[dated].min(), end[dated].max()),
        period_name=periods.columns[0].name,
        origins=_origins(counted, periods, shown, sources),
    )


def _adds_up(column: Column) -> bool:
    """Age groups and sexes do not overlap. Pregnant women, tests and diagnoses may."""
    overlapping = words.PREGNANT | words.NOT_CASES | words.DIAGNOSIS
    return roles.is_stratum(column) and not any(words.says(str(cell), overlapping) for cell in column.distinct)


def _row_marker(table: Table) -> Column:
    """In the ledger of a line list, one column stands for the rows."""
    column = next(column for column in table.columns if column.ids is not None)
    assert column.ids is not None
    table.ledger.count_rows(column.ids)
    return column


def _set_others_aside(table: Table, counted: list[Column], uses: dict[str, list[Column]]) -> None:
    rest = [column for column in table.columns if column not in counted]
    uses = uses | {UNUSED: [one for one in rest if could_be_counts(one)], "other labels and measures": rest}
    for use, columns in uses.items():
        table.set_aside((column for column in columns if column not in counted), use)


def _drop_undated(table: Table, periods: Periods, counts: Counts, rows: _Rows, faults: Faults) -> None:
    """A row with no period is a fault, unless it is a total, has no cases, or says that its period is unknown."""
    is_dated, cases = ~np.isnat(periods.dates.start), counts.values
    if is_dated.all():
        return
    is_blank = np.array([column.cells == "" for column in periods.columns])
    # A label marks a total only where the period is blank, and not if every row has it.
    texts = [column for column in table.columns if not roles.holds_numbers(column)]
    marks = [is_total for column in texts if not (is_total := column.each(words.is_total))[is_dated].all()]
    is_total = np.any([column.each(words.is_total) for column in periods.columns], axis=0)
    is_total |= is_blank.any(axis=0) & np.any(marks, axis=0)
    is_total[-1] |= bool(counts.columns) and is_blank[:, -1].all() and cases[-1] == np.nansum(cases[is_dated])
    is_void = np.isnan(cases) | ((cases == 0) & (periods.label.headers is not None))
    is_void = is_void if counts.columns else is_blank.all(axis=0)
    is_void |= np.any([one.each(lambda cell: words.says(cell, words.UNSTATED)) for one in periods.columns], axis=0)
    rows.drop(~is_dated & is_total, _TOTAL_ROWS)
    rows.drop(~is_dated & is_void, _UNDATED)
    faults.errors[~is_dated & (is_total | is_void)] = None
    faults.add(~is_dated & ~is_total & ~is_void, lambda at: date_fault(table, periods.label, periods.dates, at))


def _check_repeats(
    table: Table, periods: Periods, cells: np.ndarray, is_dated: np.ndarray, used: Sequence[Column], faults: Faults
) -> None:
    first = first_of_each(cells)[cells]
    is_repeat = is_dated & (first != np.arange(len(table)))
    if not is_repeat.any():
        return
    values = roles.value_columns(table.columns)
    others = [one for one in table.columns if one.name and one not in used and one not in values]
    label = periods.label
    repeated = [str(cell) for cell in label.take(is_repeat).distinct]

    def error(at: int) -> Refusal:
        advice = "Remove or correct one, name the column of places with --location, or use --line-list."
        remedies: list[Remedy] = [{"leave_out": repeated}] * (len(repeated) <= 8)
        if differing := [one for one in others if one.cells[at] != one.cells[first[at]]]:
            name, value = differing[0].name, differing[0].cells[first[at]]
            advice = (
                f"They differ in {listed(column.name for column in differing)}: keep some with --where "
                f"'{name}={value}', add them up with --sum-over '{name}', or use --location '{name}'."
            )
            remedies = [{"where": [f"{name}={value}"]}, {"sum_over": [name]}, {"location": [name]}]
        rows = f"rows {label.rows[first[at]]} and {label.rows[at]}"
        return Refusal(f"{table.name}, {rows}: the period {str(label.cells[at])!r} is repeated. {advice}", remedies)

    faults.add(is_repeat, error)


def _add_up(table: Table, frame: pd.DataFrame, record: np.ndarray, *, is_line_list: bool) -> pd.DataFrame:
    groups = frame.groupby(record)
    added = groups.first()
    added["cases"] = groups["cases"].sum(min_count=1)
    for name in frame.columns:
        if name.startswith(measures.POPULATION):
            if not is_line_list and groups[name].nunique().max() > 1:
                # With a part absent, the sum would be too low: that period's is interpolated instead.
                parts = groups[name].count()
                most = parts.groupby(added["place"]).transform("max").clip(lower=1)
                added[name] = groups[name].sum().where(parts == most)
                table.note("Their populations are added up too.")
            elif not is_line_list:
                table.note("The population that such rows share is taken once.")
        elif name.startswith((measures.COMPLETENESS, measures.COVARIATE)):
            added[name] = groups[name].mean()
        elif name in COMPANION_COUNTS:
            added[name] = add_companion(record, len(added), frame[name].to_numpy(), frame["cases"].to_numpy())
    if (groups["cases"].count() < groups.size())[added["cases"].notna()].any():
        table.note("Where only some of the summed counts are blank, they add nothing.")
    return added


def _origins(counted: list[Column], periods: Periods, shown: list[Column], sources: list[str]) -> str:
    """Where each thing came from, leaving out the columns that were made by restacking the table."""
    names = [column.name for column in counted]
    parts = (
        ["a row for each case"] if not names else [f"cases from {'the sum of ' * (len(names) > 1)}{listed(names, 4)}"]
    )
    if len(counted) == 1 and counted[0].headers is not None and names[0] == "value":
        parts = []
    for what, columns in (("periods", periods.columns), ("places", shown[:1])):
        if given := [column.name for column in columns if column.headers is None and column.name]:
            parts.append(f"{what} from {listed(given)}")
    return ", ".join(parts + sources)
