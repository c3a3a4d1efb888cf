"""Reduces one table to records: a row for each place and period, with totals marked and age groups summed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmal.reader.columns import counts as numeric
from jaxmal.reader.columns import locations, meanings, roles, totals
from jaxmal.reader.columns.counts import COMPLETENESS, COVARIATE, POPULATION, CaseCounts, add_companion
from jaxmal.reader.columns.dates import date_fault
from jaxmal.reader.columns.locations import Location, label_codes
from jaxmal.reader.columns.periods import Periods, with_ends
from jaxmal.reader.options import ReadOptions
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.series import COMPANION_COUNTS
from jaxmal.reader.tables import words
from jaxmal.reader.tables.audit import UNUSED, Account, Reason
from jaxmal.reader.tables.cells import FORMULA
from jaxmal.reader.tables.table import Column, Faults, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed

_TOTAL_ROWS = Reason("as rows of totals")
_NO_CASE = Reason("as not found to have the disease", "--where changes that")
_UNDATED = Reason("for having no date")
_BESIDE_UNKNOWN = Reason("since another part of the period's count is unknown")


@dataclass(frozen=True)
class Records:
    """One table's records.

    `frame` has the columns place, start, end, cases, row, fault, total, disease and record, then the measures and
    companion counts. `total` is a key of `totals.REASONS` or 0, and `record` is the row's number in the account. `span`
    is the first and last day of the whole table. `origins` and `companions` say which columns were used.
    """

    table: Table
    frame: pd.DataFrame
    places: list[Location]
    has_names: bool
    is_line_list: bool
    span: tuple[np.datetime64, np.datetime64]
    period_name: str
    origins: str
    companions: dict[str, str]


@dataclass(frozen=True)
class _Schema:
    """The role of each column that is used."""

    cases: list[Column]  # Empty for a line list.
    companions: dict[str, list[Column]]
    strata: list[Column]  # Age groups, sexes and --sum-over.
    units: list[Column]  # These identify the smallest places.
    places: list[Column]  # These identify the places to report, each of which is one or more units.
    claimed: list[Column]  # Periods, cases, companions and --location.
    summed: list[Column]  # --sum-over.


@dataclass(frozen=True)
class _Codes:
    """For each row, the integer code of its group."""

    period: Int[np.ndarray, " row"]
    period_and_stratum: Int[np.ndarray, " row"]
    unit: Int[np.ndarray, " row"]
    place: Int[np.ndarray, " row"]


class _RowFilter:
    """A mask of the rows that are still counted. `drop` gives the audit its reason for each row."""

    def __init__(self, table: Table, audited: list[Column]) -> None:
        self._table = table
        self.audited = audited
        self.kept = np.ones(len(table), dtype=bool)

    def drop(self, is_dropped: np.ndarray, reason: Reason, labels: Iterable[Column] = ()) -> None:
        is_dropped = is_dropped & self.kept
        if is_dropped.any():
            names = [name for column in labels for name in column.take(is_dropped).distinct]
            self._table.leave_out(self.audited, reason, names, is_dropped)
            self.kept &= ~is_dropped


def read_records(
    table: Table, periods: Periods, options: ReadOptions, wanted: roles.Conditions, dates: np.ndarray, account: Account
) -> Records:
    """Reduce a long-format table to records, and enter them in `account`.

    `wanted` are the --where conditions on places, and `dates` the start dates of all the files.
    """
    counted = numeric.count_columns(table, options)
    if counted:
        start, end = with_ends(table, periods, options, dates)
    else:
        start = periods.dates.start
        end = np.where(np.isnat(periods.dates.end), start, periods.dates.end)
    period = group_codes([start.astype(np.int64), end.astype(np.int64)], len(table))
    schema, codes = _find_schema(table, periods, counted, period, options, wanted)

    faults = Faults(table, codes.unit)
    counts = numeric.read_counts(table, counted, options, faults)
    measures, sources = numeric.read_measures(table, options, counts.values, faults)
    measures |= numeric.read_companions(table, schema.companions, options, counts.values if counted else None, faults)
    for column in schema.units:
        faults.of_cells(column, column.cells == FORMULA, "")
    rows = _RowFilter(table, counts.columns or [_row_marker(table)])
    _set_others_aside(table, periods, schema, rows.audited)

    rows.drop(~roles.rows_where(table, wanted), roles.NOT_WANTED)
    names = [column for column in table.columns if column in schema.units or roles.names_places(column)]
    rows.drop(roles.rows_named(names, options.leave_out, len(table)), roles.PASSED_OVER, schema.units[:1])
    if not counted:
        is_no_case, results = meanings.non_cases(table, options)
        rows.drop(is_no_case, _NO_CASE, results)
        sources += [f"positive by {listed(one.name for one in results)}"] * bool(results)
    has_all_rows = bool(rows.kept.all())
    _drop_undated(table, periods, counts, rows, faults)
    in_span = is_dated = ~np.isnat(start)
    total_kind = np.zeros(len(table), dtype=int)
    if counted:
        _check_repeats(table, periods, schema, codes, counts.values, faults)
        cases = _drop_stratum_totals(schema, codes, counts.values, is_dated, rows)
        found = totals.total_places(table, schema.units, codes.unit, period, cases)
        if schema.units and not any(map(roles.is_location, options.where)) and not faults.is_faulty.any():
            totals.check_levels(table, schema.units, found, period, cases, rows.kept, has_all_rows)
        in_span = _drop_padding(schema, codes, counts, start, end, rows, faults)
        total_kind = found.why
        _drop_totals_within_places(schema, codes, total_kind, rows)

    frame = pd.DataFrame(
        {"place": codes.place, "start": start, "end": end, "cases": counts.values, "total": total_kind, **measures}
    )
    frame["row"] = periods.label.rows
    frame["fault"] = pd.Series(faults.errors, dtype=object)
    weights = np.nan_to_num(counts.values) * rows.kept
    frame["disease"] = "" if options.cases_only else meanings.diseases(table, counts.columns, codes.place, weights)
    frame = _aggregate(table, frame, schema, codes, counts, rows, account)

    places = locations.places_of(schema.places, codes.place, table.title, total_kind > 0)
    has_no_name = np.array([one.name == locations.UNNAMED for one in places])[codes.place]
    is_unnamed = has_no_name & rows.kept & (total_kind == 0)
    if is_unnamed.any():
        table.note(f"Row {schema.places[0].rows[is_unnamed.argmax()]} names no place: it is under {locations.UNNAMED}.")
    return Records(
        table,
        frame,
        places,
        has_names=bool(schema.places),
        is_line_list=not counted,
        span=(start[in_span].min(), end[in_span].max()),
        period_name=periods.columns[0].name,
        origins=_origins(schema, periods, sources),
        companions={name: listed((one.name for one in own), 4) for name, own in schema.companions.items()},
    )


def _find_schema(
    table: Table,
    periods: Periods,
    counted: list[Column],
    period: Int[np.ndarray, " row"],
    options: ReadOptions,
    wanted: roles.Conditions,
) -> tuple[_Schema, _Codes]:
    length = len(table)
    summed = table.named(options.sum_over, "--sum-over")
    companions = numeric.companion_columns(table, counted, options)
    claimed = [*periods.columns, *counted, *table.named(options.location, "--location")]
    claimed += [column for columns in companions.values() for column in columns if not counted or column.is_numeric]

    strata = [column for column in summed if not roles.is_place(column)]
    if counted:
        strata = [one for one in table.columns if one not in claimed + summed and _is_additive(one)] + strata
        period_and_stratum = group_codes([period, label_codes(strata, length)], length)
    else:
        period_and_stratum = np.arange(length)

    units = locations.place_columns(table, options.location, [*claimed, *strata], period_and_stratum)
    units += [column for name in wanted if (column := table.column(name, "--where")) not in units + strata]
    places = locations.reported_columns(
        units, summed, length, is_named=bool(options.location), is_line_list=not counted
    )
    return (
        _Schema(counted, companions, strata, units, places, claimed, summed),
        _Codes(period, period_and_stratum, label_codes(units, length), label_codes(places, length)),
    )


def _is_additive(column: Column) -> bool:
    """Whether a column holds disjoint strata, such as ages or sexes. Pregnancy, tests and diagnoses may overlap."""
    overlapping = words.PREGNANT | words.NOT_CASES | words.DIAGNOSIS
    return roles.is_stratum(column) and not any(words.mentions(str(cell), overlapping) for cell in column.distinct)


def _row_marker(table: Table) -> Column:
    """Choose the column whose cells stand for the rows in the audit of a line list."""
    column = next(column for column in table.columns if column.ids is not None)
    assert column.ids is not None
    table.audit.count_rows(column.ids)
    return column


def _set_others_aside(table: Table, periods: Periods, schema: _Schema, audited: list[Column]) -> None:
    """Give the audit the use of each column that is not counted. A column's first use stands."""
    counted = [*schema.cases, *audited]
    rest = [column for column in table.columns if column not in counted]
    uses = {
        "periods": periods.columns,
        "places": schema.units,
        "groups": schema.strata,
        **schema.companions,
        UNUSED: [column for column in rest if roles.could_be_counts(column)],
        "other labels and measures": rest,
    }
    for use, columns in uses.items():
        table.set_aside((column for column in columns if column not in counted), use)


def _drop_undated(table: Table, periods: Periods, counts: CaseCounts, rows: _RowFilter, faults: Faults) -> None:
    """Drop undated rows that are totals, have no cases or say that the date is unknown. Others are faults."""
    is_dated = ~np.isnat(periods.dates.start)
    cases = counts.values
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
    is_void |= np.any([one.each(lambda cell: words.mentions(cell, words.UNSTATED)) for one in periods.columns], axis=0)
    rows.drop(~is_dated & is_total, _TOTAL_ROWS)
    rows.drop(~is_dated & is_void, _UNDATED)
    faults.errors[~is_dated & (is_total | is_void)] = None
    faults.add(~is_dated & ~is_total & ~is_void, lambda at: date_fault(table, periods.label, periods.dates, at))


def _drop_stratum_totals(
    schema: _Schema, codes: _Codes, cases: np.ndarray, is_dated: np.ndarray, rows: _RowFilter
) -> np.ndarray:
    """Drop either "All ages" or its parts where both are given. Returns the cases, zero where dropped or undated."""
    unit_and_period = group_codes([codes.unit, codes.period], len(cases))
    is_duplicate = is_dated & totals.total_strata(schema.strata, unit_and_period, cases)
    strata = listed(column.name for column in schema.strata)
    rows.drop(is_duplicate, Reason(f"so as not to count both totals and parts of {strata}"))
    return np.where(is_dated & ~is_duplicate, cases, 0)


def _drop_padding(
    schema: _Schema,
    codes: _Codes,
    counts: CaseCounts,
    start: np.ndarray,
    end: np.ndarray,
    rows: _RowFilter,
    faults: Faults,
) -> np.ndarray:
    """Drop blank rows that only fill out the layout. Returns a mask of the rows within the table's span of dates."""
    has_count = np.isfinite(counts.values)
    in_span = ~np.isnat(start)
    is_reported = in_span & (has_count | counts.is_unknown)
    if schema.cases[0].headers is not None and is_reported.any():
        # In a wide table, the periods before the first report and after the last are not part of the series.
        in_span &= (end >= start[is_reported].min()) & (start <= start[is_reported].max())
        rows.kept &= in_span | faults.is_faulty
    if schema.units:
        rows.kept &= np.isin(codes.unit, codes.unit[has_count]) | (schema.units[0].cells != "") | faults.is_faulty
    return in_span if in_span.any() else ~np.isnat(start)


def _drop_totals_within_places(schema: _Schema, codes: _Codes, total_kind: np.ndarray, rows: _RowFilter) -> None:
    """Where a reported place has both a total and its parts, keep the parts."""
    for kind, reason in totals.REASONS.items():
        has_parts = np.isin(codes.place, codes.place[rows.kept & (total_kind == 0)])
        rows.drop((total_kind == kind) & has_parts, Reason(reason.text), schema.units[:1])


def _check_repeats(
    table: Table, periods: Periods, schema: _Schema, codes: _Codes, cases: np.ndarray, faults: Faults
) -> None:
    cells = group_codes([codes.unit, codes.period_and_stratum], len(table))
    first = first_of_each(cells)[cells]
    is_repeat = ~np.isnat(periods.dates.start) & (first != np.arange(len(table)))
    if not is_repeat.any():
        return
    used = [*schema.claimed, *schema.units, *roles.value_columns(table.columns)]
    others = [one for one in table.columns if one.name and one not in used]
    label = periods.label
    if any(one in schema.units for one in schema.summed):
        # Two small places may share a name, but a row that is the same throughout is a copy.
        is_repeat &= (cases == cases[first]) | np.any([one.codes != one.codes[first] for one in others], axis=0)

    def error(at: int) -> Refusal:
        advice = "Remove or correct one, add them up with --sum-over row, or use --location or --line-list."
        remedies: list[Remedy] = [{"sum_over": ["row"]}] if cases[at] != cases[first[at]] else []
        if differing := [one for one in others if one.cells[at] != one.cells[first[at]]]:
            name = differing[0].name
            value = differing[0].cells[first[at]]
            advice = (
                f"They differ in {listed(column.name for column in differing)}: keep some with --where "
                f"'{name}={value}', add them up with --sum-over '{name}', or use --location '{name}'."
            )
            remedies = [] if roles.names_places(differing[0]) else [{"where": [f"{name}={value}"]}]
            remedies += [{"sum_over": [name]}, {"location": [name]}]
        rows = f"rows {label.rows[first[at]]} and {label.rows[at]}"
        return Refusal(f"{table.name}, {rows}: the period {str(label.cells[at])!r} is repeated. {advice}", remedies)

    faults.add(is_repeat, error)


def _aggregate(
    table: Table,
    frame: pd.DataFrame,
    schema: _Schema,
    codes: _Codes,
    counts: CaseCounts,
    rows: _RowFilter,
    account: Account,
) -> pd.DataFrame:
    """Sum the kept rows of `frame` by place and period, and tell the account which cells went into each record."""
    record = group_codes([codes.place, codes.period], len(table))
    # With one part unknown, the sum of the rest would be an undercount, so the period is unobserved.
    is_unknown = np.isin(record, record[counts.is_unknown & rows.kept])
    if is_unknown.any():
        table.leave_out(rows.audited, _BESIDE_UNKNOWN, (), is_unknown & rows.kept)
        frame["cases"] = np.where(is_unknown, np.nan, frame["cases"])
        frame[COMPLETENESS] = np.where(is_unknown, 0, frame.get(COMPLETENESS, 1))
    frame = frame[rows.kept]
    record = pd.factorize(record[rows.kept])[0]

    summed = [one for one in [*schema.strata, *schema.units] if one not in schema.places and len(one.distinct) > 1]
    # A line list with companions is summed later, by whole periods, where the share of unstated values is known.
    should_sum = bool(summed or schema.summed) if schema.cases else not schema.companions
    if should_sum and record.max(initial=-1) + 1 < len(frame):
        frame = _add_up(table, frame, record, is_line_list=not schema.cases)
        if schema.cases:
            names = listed(column.name for column in summed or schema.summed)
            table.note(f"Rows are added up over {names} (--where picks some).")
    else:
        record = np.arange(len(frame))

    is_known = ~is_unknown[rows.kept]
    ids = np.concatenate([column.ids[rows.kept][is_known] for column in rows.audited if column.ids is not None])
    record_of_cell = np.tile(record[is_known], len(rows.audited))
    return frame.assign(record=account.open(table.audit, ids, record_of_cell, len(frame)))


def _add_up(table: Table, frame: pd.DataFrame, record: np.ndarray, *, is_line_list: bool) -> pd.DataFrame:
    groups = frame.groupby(record)
    added = groups.first()
    added["cases"] = groups["cases"].sum(min_count=1)
    for name in frame.columns:
        if name.startswith(POPULATION):
            if not is_line_list and groups[name].nunique().max() > 1:
                # With a part absent, the sum would be too low: that period's is interpolated instead.
                parts = groups[name].count()
                most = parts.groupby(added["place"]).transform("max").clip(lower=1)
                added[name] = groups[name].sum().where(parts == most)
                table.note("Their populations are added up too.")
            elif not is_line_list:
                table.note("The population that such rows share is taken once.")
        elif name.startswith((COMPLETENESS, COVARIATE)):
            added[name] = groups[name].mean()
        elif name in COMPANION_COUNTS:
            added[name] = add_companion(record, len(added), frame[name].to_numpy(), frame["cases"].to_numpy())
    if (groups["cases"].count() < groups.size())[added["cases"].notna()].any():
        table.note("Where only some of the summed counts are blank, they add nothing.")
    return added


def _origins(schema: _Schema, periods: Periods, sources: list[str]) -> str:
    """Say which columns gave the cases, periods and places, apart from those that reshaping made."""
    names = [column.name for column in schema.cases]
    if not names:
        parts = ["a row for each case"]
    elif names == ["value"] and schema.cases[0].headers is not None:
        parts = []
    else:
        parts = [f"cases from {'the sum of ' if len(names) > 1 else ''}{listed(names, 4)}"]
    for what, columns in (("periods", periods.columns), ("places", schema.places[:1])):
        if given := [column.name for column in columns if column.headers is None and column.name]:
            parts.append(f"{what} from {listed(given)}")
    return ", ".join(parts + sources)
