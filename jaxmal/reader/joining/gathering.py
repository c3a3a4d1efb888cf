"""The records of all the case files, sorted into named places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader.columns import layouts, locations, roles, selection, totals
from jaxmal.reader.columns.indicators import spread_indicators
from jaxmal.reader.columns.locations import Place
from jaxmal.reader.columns.options import Options
from jaxmal.reader.joining.account import Account
from jaxmal.reader.joining.assembly import Rows, kinds_of_period
from jaxmal.reader.joining.records import Records, read_records
from jaxmal.reader.series import flag_of
from jaxmal.reader.tables.table import Column, Table, group_codes
from jaxmal.reader.tables.words import is_total, listed, shared_length, squeezed
from jaxmal.reader.times.periods import require_periods


@dataclass(frozen=True)
class Gathered:
    """`names` and `places` are those of the whole source; `frame` has the rows of the wanted ones."""

    records: list[Records]
    names: list[str]
    places: list[Place]
    frame: pd.DataFrame

    def by_place(self) -> Iterator[tuple[str, Place, Rows]]:
        frame = self.frame.sort_values("place", kind="stable")
        rows = {key: frame[key].to_numpy() for key in frame.columns}
        rows["start"], rows["end"] = (rows[key].astype("datetime64[D]") for key in ("start", "end"))
        rows["kind"] = kinds_of_period(rows["start"], rows["end"], rows["place"])
        codes, first = np.unique(rows["place"], return_index=True)
        for code, since, until in zip(codes, first, [*first[1:], len(frame)], strict=True):
            yield self.names[code], self.places[code], {key: values[since:until] for key, values in rows.items()}


def gather(tables: Sequence[Table], options: Options, account: Account) -> Gathered:
    records = _records(tables, options, account)
    source = records[0].table
    if len({one.has_names for one in records}) > 1 and any(len(one.places) > 1 for one in records):
        bare = next(one.table.name for one in records if not one.has_names)
        raise InputError(f"{bare} has no column of places, as the other files do. Add one, or name it with --location.")
    if len({one.is_line_list for one in records}) > 1:
        raise InputError("Some of the files list single cases and others give counts. Read the two kinds apart.")
    lists = [one.places for one in records]
    if not all(one.has_names for one in records):
        named = [one.places for one in records if one.has_names]
        lists = [named[0] if named else [Place(_shared_title(tables), {}, "")]] * len(records)
    places, indices = locations.merge_places(lists)
    names = locations.distinct_names(places)
    if alike := locations.spelt_alike(names):
        source.note(f"These are kept apart; if they are one place, spell them alike: {listed(alike, 4)}.")
    frames = [
        one.frame.assign(place=index[one.frame["place"].to_numpy()], source=number)
        for number, (one, index) in enumerate(zip(records, indices, strict=True))
    ]
    frame = pd.concat(frames, ignore_index=True)
    if len(records) > 1 and len(places) > 1:
        frame["total"] = _totals_across_tables(source, frame, places)
    for patterns in (values for key, values in options.where.items() if selection.is_location(key)):
        picked = selection.pick(source.name, "location", patterns, dict.fromkeys([*names, *(p.name for p in places)]))
        is_picked = np.array(
            [name in picked or place.name in picked for name, place in zip(names, places, strict=True)]
        )
        account.leave_out(frame["record"].to_numpy()[~is_picked[frame["place"]]], selection.NOT_WANTED)
        frame = frame[is_picked[frame["place"]]]
    if frame.empty:
        raise InputError(f"{source.name}: no row meets all the --where conditions at once. Drop one of them.")
    if not frame["total"].all():
        for why, reason in totals.REASONS.items():
            rows = frame[frame["total"] == why]
            account.leave_out(rows["record"].to_numpy(), reason, (names[code] for code in rows["place"].unique()))
        frame = frame[frame["total"] == 0]
    return Gathered(records, names, places, frame)


def _totals_across_tables(source: Table, frame: pd.DataFrame, places: list[Place]) -> np.ndarray:
    """A sheet or file may be the total of the others."""
    place, why = frame["place"].to_numpy(), frame["total"].to_numpy()
    names = [one.name for one in places]
    why = np.where((why == 0) & np.array([is_total(name) for name in names])[place], totals.BY_NAME, why)
    when = group_codes([frame[key].to_numpy().astype(np.int64) for key in ("start", "end")], len(frame))
    counts = totals.by_period(place, when, frame["cases"].to_numpy() * (why == 0))
    return np.where(
        totals.totals_by_counts(source, counts, names[: len(counts)]).is_total[place], totals.BY_COUNTS, why
    )


def _records(tables: Sequence[Table], options: Options, account: Account) -> list[Records]:
    stacked = [_stacked(table, options) for table in tables]
    selection.require_known_values([table for table, _ in stacked], options.where)
    prepared, labels = [], [*(name for table in tables for name in table.names), ""]
    for table, own in stacked:
        late = selection.about_places(table, own.where)
        early = {key: values for key, values in own.where.items() if key not in late and not selection.is_location(key)}
        table = table.without(~selection.rows_where(table, early), selection.NOT_WANTED)
        if not len(table):
            continue
        table = spread_indicators(table, own.cases, own.companion_patterns)
        periods = require_periods(table, own.period, own.spelling)
        if own.leave_out:
            # Places go later, since a total shows only among all its parts.
            texts = [
                periods.label,
                *(one for one in table.columns if not roles.holds_numbers(one) or roles.is_place(one)),
            ]
            labels += [str(cell) for column in texts for cell in column.distinct]
            others = [periods.label, *(one for one in texts[1:] if not selection.names_places(one))]
            is_named = selection.rows_named(others, list(filter(None, own.leave_out)), len(table))
            is_named |= (periods.label.cells == "") & ("" in own.leave_out)
            if not len(table := table.without(is_named, selection.PASSED_OVER, own.leave_out)):
                continue
            periods = require_periods(table, own.period, own.spelling)
        prepared.append((table, periods, own, late))
    if not prepared:
        raise InputError(f"{tables[0].name}: no row meets all the --where conditions at once. Drop one of them.")
    unmatched = [one for one in options.leave_out if not any(table.matches(one) for table in tables)]
    selection.pick(tables[0].name, "--leave-out label", unmatched, dict.fromkeys(labels))
    dates = np.unique(np.concatenate([periods.dates.start for _, periods, _, _ in prepared]))
    return [read_records(*arguments, dates, account) for arguments in prepared]


def _stacked(table: Table, options: Options) -> tuple[Table, Options]:
    """The table with periods and places down the side, and the options that are still to be applied to it."""
    table = layouts.with_context(selection.without_deleted(table))
    if options.companions and options.places_across:
        raise InputError(f"{flag_of(next(iter(options.companions)))} needs a column of places, not --places-across.")
    table = selection.without_columns(table, options.leave_out)
    if not options.line_list:
        table = layouts.stack_periods(table)
    if not options.line_list and not options.companions:
        wants_one = any(map(selection.is_location, options.where))
        is_named = any(table.matches(pattern) for pattern in options.cases)
        long = layouts.stack_places(
            table, options.cases, options.covariates, is_asked=options.places_across, wants_one=wants_one
        )
        if long is not table and is_named:
            options = replace(options, cases=())
        table = long
    for name in options.location:
        origin = {"file": table.title, "sheet": table.sheet}.get(squeezed(name))
        if origin and not table.matches(name):
            cells = np.full(len(table), origin, dtype=object)
            table = table.with_columns([*table.columns, Column(name, cells, table.columns[0].rows)])
    return table, options


def _shared_title(tables: Sequence[Table]) -> str:
    """north_2019 and north_2020 are the series "north"."""
    titles = list(dict.fromkeys(table.title for table in tables))
    shared = titles[0][: shared_length(titles)].rstrip("0123456789").strip(" _-.")
    return shared if len(titles) > 1 and len(shared) > 2 else titles[0]
