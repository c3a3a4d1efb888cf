"""Groups the records of all the case files by place, and lays each place's records on consecutive periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader import refusal
from jaxmal.reader.columns import layouts, locations, meanings, roles, totals
from jaxmal.reader.columns.counts import COMPLETENESS, COVARIATE, POPULATION, add_companion
from jaxmal.reader.columns.locations import Location
from jaxmal.reader.columns.periods import require_periods
from jaxmal.reader.options import ReadOptions
from jaxmal.reader.records import Records, read_records
from jaxmal.reader.refusal import Refusal, as_flags
from jaxmal.reader.series import COMPANION_COUNTS, DAY, STEPS, CaseSeries, flag_of, mid_year, middle, with_population
from jaxmal.reader.tables.audit import Account, Reason
from jaxmal.reader.tables.table import Column, Table, group_codes
from jaxmal.reader.tables.words import is_total, listed, match_key, shared_length

Rows = dict[str, np.ndarray]  # One place's records, by column.
Span = tuple[np.datetime64, np.datetime64]
_FREQUENCIES = list(STEPS)
_A_MONDAY = 4  # 5 January 1970.
_NO_ROWS = "no row meets all the --where conditions at once. Drop one of them"
_OUTSIDE = Reason("by --since or --until")
_GIVEN_TWICE = Reason("as periods that are given twice alike")


@dataclass(frozen=True)
class RecordsByPlace:
    """The records of all the files. `names` and `places` cover every place, and `frame` the wanted ones."""

    records: list[Records]
    names: list[str]
    places: list[Location]
    frame: pd.DataFrame

    def by_place(self) -> Iterator[tuple[str, Location, Rows]]:
        frame = self.frame.sort_values("place", kind="stable")
        rows = {key: frame[key].to_numpy() for key in frame.columns}
        rows["start"], rows["end"] = (rows[key].astype("datetime64[D]") for key in ("start", "end"))
        rows["kind"] = kinds_of_period(rows["start"], rows["end"], rows["place"])
        codes, first = np.unique(rows["place"], return_index=True)
        for code, since, until in zip(codes, first, [*first[1:], len(frame)], strict=True):
            yield self.names[code], self.places[code], {key: values[since:until] for key, values in rows.items()}


def gather(tables: Sequence[Table], options: ReadOptions, account: Account) -> RecordsByPlace:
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
        lists = [named[0] if named else [Location(_shared_title(tables), {}, "")]] * len(records)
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
    frame = _wanted_places(source, frame, names, places, options, account)
    return RecordsByPlace(records, names, places, frame)


def _wanted_places(
    source: Table, frame: pd.DataFrame, names: list[str], places: list[Location], options: ReadOptions, account: Account
) -> pd.DataFrame:
    """Keep the places that `--where location=...` picks, and drop totals unless nothing else is left."""
    for patterns in (values for key, values in options.where.items() if roles.is_location(key)):
        picked = roles.pick(source.name, "location", patterns, dict.fromkeys([*names, *(p.name for p in places)]))
        is_picked = np.array([bool({name, place.name} & picked) for name, place in zip(names, places, strict=True)])
        account.leave_out(frame["record"].to_numpy()[~is_picked[frame["place"]]], roles.NOT_WANTED)
        frame = frame[is_picked[frame["place"]]]
    if frame.empty:
        raise InputError(f"{source.name}: {_NO_ROWS}.")
    if not frame["total"].all():
        for why, reason in totals.REASONS.items():
            rows = frame[frame["total"] == why]
            account.leave_out(rows["record"].to_numpy(), reason, (names[code] for code in rows["place"].unique()))
        frame = frame[frame["total"] == 0]
    return frame


def _totals_across_tables(source: Table, frame: pd.DataFrame, places: list[Location]) -> np.ndarray:
    """Return the column `total`, also marking places whose sheet or file totals the others."""
    place, why = frame["place"].to_numpy(), frame["total"].to_numpy()
    names = [one.name for one in places]
    why = np.where((why == 0) & np.array([is_total(name) for name in names])[place], totals.BY_NAME, why)
    when = group_codes([frame[key].to_numpy().astype(np.int64) for key in ("start", "end")], len(frame))
    counts = totals.by_period(place, when, frame["cases"].to_numpy() * (why == 0))
    is_sum = totals.totals_by_counts(source, counts, names[: len(counts)]).is_total
    return np.where(is_sum[place], totals.BY_COUNTS, why)


def _records(tables: Sequence[Table], options: ReadOptions, account: Account) -> list[Records]:
    stacked = [_stacked(table, options) for table in tables]
    roles.require_known_values([table for table, _ in stacked], options.where)
    prepared = []
    labels = [*(name for table in tables for name in table.names), ""]  # All that --leave-out could name.
    for table, own in stacked:
        on_places = roles.about_places(table, own.where)
        others = {key: one for key, one in own.where.items() if key not in on_places and not roles.is_location(key)}
        table = table.without(~roles.rows_where(table, others), roles.NOT_WANTED)
        if not len(table):
            continue
        table = layouts.spread_indicators(table, own.cases, own.companion_patterns)
        periods = require_periods(table, own.period, own.notation)
        if own.leave_out:
            texts = [one for one in table.columns if not roles.holds_numbers(one) or roles.is_place(one)]
            labels += [str(cell) for column in (periods.label, *texts) for cell in column.distinct]
            table = _without_labelled_rows(table, periods.label, texts, own.leave_out)
            if not len(table):
                continue
            periods = require_periods(table, own.period, own.notation)
        prepared.append((table, periods, own, on_places))
    if not prepared:
        raise InputError(f"{tables[0].name}: {_NO_ROWS}.")
    unmatched = [one for one in options.leave_out if not any(table.matches(one) for table in tables)]
    roles.pick(tables[0].name, "--leave-out label", unmatched, dict.fromkeys(labels))
    dates = np.unique(np.concatenate([periods.dates.start for _, periods, _, _ in prepared]))
    return [read_records(*arguments, dates, account) for arguments in prepared]


def _without_labelled_rows(table: Table, period: Column, texts: list[Column], patterns: Sequence[str]) -> Table:
    """Apply --leave-out to periods and other labels. Places wait, since a total is found only beside all its parts."""
    columns = [period, *(one for one in texts if not roles.names_places(one))]
    is_named = roles.rows_named(columns, list(filter(None, patterns)), len(table))
    if "" in patterns:
        is_named |= period.cells == ""
    return table.without(is_named, roles.PASSED_OVER, patterns)


def _stacked(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    table = layouts.with_context(roles.without_deleted(table), options.period, options.frequency)
    if options.companions and options.places_across:
        raise InputError(f"{flag_of(next(iter(options.companions)))} needs a column of places, not --places-across.")
    table = roles.without_columns(table, options.leave_out)
    if not options.line_list:
        table = layouts.stack_periods(table)
    # A column that a flag names must not be lost to the guess that columns are places.
    flagged = [one for name in (*options.sum_over, *options.where) for one in table.matches(name)]
    is_long = any(map(table.matches, options.location)) or roles.value_columns(tuple(flagged))
    if not options.line_list and not options.companions and (options.places_across or not is_long):
        wants_one = any(map(roles.is_location, options.where))
        is_named = any(table.matches(pattern) for pattern in options.cases)
        long = layouts.stack_places(
            table, options.cases, options.covariates, is_asked=options.places_across, wants_one=wants_one
        )
        if long is not table and is_named:
            options = replace(options, cases=())
        table = long
    rows = table.columns[0].rows
    for name in (*options.location, *options.sum_over):
        origin = {"file": table.title, "sheet": table.sheet, "row": "row {}"}.get(match_key(name))
        if origin and not table.matches(name):
            cells = [origin.format(row) for row in rows] if match_key(name) == "row" else [origin] * len(rows)
            table = table.with_columns([*table.columns, Column(name, np.array(cells, dtype=object), rows)])
    return table, options


def _shared_title(tables: Sequence[Table]) -> str:
    """Name a series after its files: north_2019 and north_2020 give "north"."""
    titles = list(dict.fromkeys(table.title for table in tables))
    shared = titles[0][: shared_length(titles)].rstrip("0123456789").strip(" _-.")
    return shared if len(titles) > 1 and len(shared) > 2 else titles[0]


def kinds_of_period(start: np.ndarray, end: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return each period's index in STEPS, or -1 if it fits none.

    A February of 28 days counts as four weeks if most of its place's periods do.
    """
    kinds = np.full(len(start), -1)
    dated = np.flatnonzero(~np.isnat(start))
    start, end = start[dated], end[dated]
    for kind, step in enumerate(STEPS.values()):
        kinds[dated[(step.last_days(start) == end) & (step.first_days(step.ticks(start)) == start)]] = kind
    is_four_weeks = end - start == 27 * DAY
    places = places[dated]
    fits_both = is_four_weeks & (kinds[dated] == _FREQUENCIES.index("monthly"))
    votes = np.bincount(places, np.where(is_four_weeks, ~fits_both, -1))
    kinds[dated[fits_both & (votes[places] > 0)]] = _FREQUENCIES.index("four-weekly")
    return kinds


class Assembler:
    """Builds each place's series from its records, and enters in `account` those that it leaves out."""

    def __init__(self, options: ReadOptions, records: Sequence[Records], account: Account) -> None:
        self._options = options
        self._records = records
        self._account = account
        self._note = records[0].table.note
        self._is_line_list = records[0].is_line_list
        self._spans = [one.span for one in records]
        self._first = min(first for first, _ in self._spans)
        self._last = max(last for _, last in self._spans)
        self._daily = pd.concat([one.frame.groupby("start")["cases"].sum() for one in records])
        self._omits_zeros = self._is_line_list or options.blanks_as_zeros
        if self._is_line_list and (options.since is None or options.until is None):
            self._note("The list is taken to run from its first case to its last (--since and --until change that).")

    def series(self, name: str, rows: Rows) -> tuple[CaseSeries, np.ndarray] | None:
        """Return the series and the records counted in it, or None if all are outside --since and --until."""
        if fault := next(filter(None, rows["fault"]), None):
            raise fault
        rows = _take(rows, np.lexsort((np.isnan(rows["cases"]), rows["kind"], rows["start"])))
        # DHIS2 lists yearly populations among monthly counts.
        is_census = (rows["kind"] > rows["kind"].min()) & np.isnan(rows["cases"])
        people = population_points(rows)
        rows = self._once_each(self._of_one_kind(_take(rows, ~is_census)))
        own = _FREQUENCIES[rows["kind"].min()] if rows["kind"].min() >= 0 else ""
        first, last = self._extent(rows, own)
        if last < first:
            self._account.leave_out(rows["record"], _OUTSIDE, [name])
            return None
        target = self._options.frequency or own
        if self._is_line_list and not self._options.frequency and own == "daily":
            target = "monthly" if last - first >= 730 * DAY else "weekly"
            self._note(f"Cases are counted {target} (--frequency changes that).")
        start, end = self._grid(rows, own, target, first, last)
        rows = self._without(rows, (rows["start"] < first) | (rows["end"] > last), _OUTSIDE)
        at = np.searchsorted(start, rows["start"], side="right") - 1
        if np.any(rows["end"] > end[at]):
            raise Refusal(
                f"{name}: {own or 'uneven'} counts cannot be added up to {target} ones, as some fall in two. Change "
                "--frequency, or leave it out.",
                ({"frequency": one} for one in ([own] if own else ["weekly", "monthly"])),
            )
        cases, completeness = self._counts(rows, at, start, end, first, last)
        covariates = {
            key.removeprefix(COVARIATE): self._covariate(name, key.removeprefix(COVARIATE), at, values, len(start))
            for key, values in rows.items()
            if key.startswith(COVARIATE)
        }
        companions = {key: self._companion(rows, key, at, cases) for key in COMPANION_COUNTS if key in rows}
        sound: dict[str, Any] = meanings.informative(self._records[0].table, companions, cases, self._options)
        disease = rows["disease"][0] if len(set(rows["disease"])) == 1 else ""
        sound["disease"] = disease or None
        series = CaseSeries(name, start, end, cases, np.array(np.nan), completeness, covariates, **sound)
        return with_population(series, [people]) if len(people[0]) else series, rows["record"]

    def _companion(self, rows: Rows, name: str, at: np.ndarray, cases: np.ndarray) -> np.ndarray:
        reported = np.nan_to_num(rows["cases"]) if self._options.blanks_as_zeros else rows["cases"]
        counts = add_companion(at, len(cases), rows[name], reported, is_line_list=self._is_line_list)
        is_absent = np.bincount(at, minlength=len(cases)) == 0
        return np.where(is_absent, cases, counts)  # A period with no row has none of either, or is unobserved.

    def _where(self, rows: Rows, at: int) -> str:
        return f"{self._records[rows['source'][at]].table.name}, row {rows['row'][at]}"

    def _without(self, rows: Rows, is_dropped: np.ndarray, reason: Reason) -> Rows:
        self._account.leave_out(rows["record"][is_dropped], reason)
        return _take(rows, ~is_dropped) if is_dropped.any() else rows

    def _of_one_kind(self, rows: Rows) -> Rows:
        """Keep periods of one length, dropping others that cover the same days, such as quarters among months."""
        kinds = rows["kind"]
        asked = self._options.frequency
        if kinds.min() < 0:
            return self._uneven(rows)
        if kinds.min() == kinds.max():
            return rows
        kind = int(np.bincount(kinds).argmax())
        is_covered = _overlaps(rows, kinds == kind)
        asks_for_shorter = asked is not None and _FREQUENCIES.index(asked) in kinds[kinds < kind]
        if is_covered.all() and not asks_for_shorter:
            is_kept = kinds == kind
        elif not asked or _FREQUENCIES.index(asked) < kinds.min():
            raise self._mixed_frequencies(rows, int(np.argmax(~is_covered)), int(np.argmax(kinds == kind)))
        else:
            kind = int(kinds[kinds <= _FREQUENCIES.index(asked)].max())
            is_kept = kinds == kind
            # Shorter periods fill the gaps, if they can be summed to the frequency asked for.
            for shorter in np.unique(kinds[kinds < kind])[::-1]:
                if shorter == 0 or STEPS[_FREQUENCIES[shorter]].unit == STEPS[asked].unit:
                    is_kept |= (kinds == shorter) & ~_overlaps(rows, is_kept)
        for other in np.unique(kinds[~is_kept]):
            reason = Reason(f"as {_FREQUENCIES[other]} counts among {_FREQUENCIES[kind]} ones", "--frequency chooses")
            self._account.leave_out(rows["record"][~is_kept & (kinds == other)], reason)
        return _take(rows, is_kept)

    def _mixed_frequencies(self, rows: Rows, odd: int, usual: int) -> Refusal:
        kinds = rows["kind"]
        names = [_FREQUENCIES[one] for one in np.unique(kinds)]
        return Refusal(
            f"{self._where(rows, odd)}: the period from {rows['start'][odd]} is {_FREQUENCIES[kinds[odd]]}, but "
            f"that in {self._where(rows, usual)} is {_FREQUENCIES[kinds[usual]]}. Keep periods of one kind: "
            f"--frequency {' or '.join(names)} leaves out longer ones, and adds up shorter ones.",
            [{"frequency": names[-1]}] if len({STEPS[one].unit for one in names if one != "daily"}) == 1 else [],
        )

    def _uneven(self, rows: Rows) -> Rows:
        """Accept periods of odd lengths, such as thirds of months, only if --frequency sums them."""
        again = (rows["start"][1:] == rows["start"][:-1]) & (rows["end"][1:] == rows["end"][:-1])
        if self._options.frequency and np.all((rows["start"][1:] > rows["end"][:-1]) | again):
            return rows
        at = int(rows["kind"].argmin())
        column = self._records[rows["source"][at]].period_name
        raise Refusal(
            f"{self._where(rows, at)}: {rows['start'][at]} to {rows['end'][at]} is not a day, week, month, quarter or "
            "year. Correct the dates; both are part of the period. Or add uneven periods up with --frequency, or go "
            f"by the first days alone with {as_flags({'period': column})}.",
            [{"period": [column]}, {"frequency": "weekly"}, {"frequency": "monthly"}],
        )

    def _once_each(self, rows: Rows) -> Rows:
        """Drop periods that overlapping files repeat, and refuse any whose counts disagree."""
        is_again = np.append(False, rows["start"][1:] == rows["start"][:-1])
        if not is_again.any() or self._is_line_list:
            return rows
        cases = rows["cases"]
        clashes = is_again & np.isfinite(cases) & (cases != np.roll(cases, 1))
        if clashes.any():
            at = int(clashes.argmax())
            raise Refusal(
                f"The period from {rows['start'][at]} is repeated: {self._where(rows, at - 1)} has {cases[at - 1]:.0f} "
                f"cases and {self._where(rows, at)} has {cases[at]:.0f}. Keep one, or if each file or sheet is a "
                "place, use --location file or --location sheet.",
                [{"location": ["sheet"]}, {"location": ["file"]}],
            )
        return self._without(rows, is_again, _GIVEN_TWICE)

    def _extent(self, rows: Rows, own: str) -> Span:
        """Return the first and last day of the series, rounded inwards to periods of the file's frequency."""
        options = self._options
        step = STEPS[own or "daily"]
        ticks = step.ticks(rows["start"])
        if np.any((phase := ticks % step.size) != phase[0]):
            at = int(np.argmax(phase != np.bincount(phase).argmax()))
            raise InputError(
                f"{self._where(rows, at)}: the period from {rows['start'][at]} is out of step with the others, which "
                "it overlaps or leaves a gap between. Correct its dates."
            )

        def period_of(day: np.datetime64) -> Span:
            start = step.first_days(step.ticks(day) - (step.ticks(day) - phase[0]) % step.size)
            return np.min(start), np.min(step.last_days(start))

        first, last = (self._first, self._last) if self._omits_zeros else (rows["start"][0], rows["end"].max())
        first = first if options.since is None else period_of(options.since - DAY)[1] + DAY
        last = last if options.until is None else period_of(options.until + DAY)[0] - DAY
        return first, last

    def _grid(
        self, rows: Rows, own: str, target: str, first: np.datetime64, last: np.datetime64
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and last days of consecutive `target` periods that cover `first` to `last`."""
        step = STEPS[target]
        anchor = int(step.ticks(rows["start"][0]))
        is_of_target = rows["kind"] == _FREQUENCIES.index(target)
        weeks = _A_MONDAY - (self._options.notation.weeks == "mmwr")
        if own and is_of_target.any():
            anchor = int(step.ticks(rows["start"][is_of_target][0]))
        elif step.unit == "M":
            # The quarters of a year from November make up years from November.
            anchor = anchor % STEPS[own].size if own and STEPS[own].unit == "M" else 0
        elif own == "daily":
            anchor = weeks
        elif not own:
            anchor = weeks + int(((step.ticks(rows["start"]) - weeks) % 7).min())
        low = int(step.ticks(first))
        low -= (low - anchor) % step.size
        count = (int(step.ticks(last)) - low) // step.size + 1
        if count > refusal.MAX_PERIODS:
            raise Refusal(
                f"{self._records[0].table.name}: {first} to {last} is over the limit of {refusal.MAX_PERIODS:,} "
                f"{target} periods. Look for a mistyped date, or add the counts up with --frequency.",
                [{"frequency": "monthly"}],
            )
        return step.periods(step.first_days(np.array(low)), count)

    def _counts(
        self, rows: Rows, at: np.ndarray, start: np.ndarray, end: np.ndarray, first: np.datetime64, last: np.datetime64
    ) -> tuple[np.ndarray, np.ndarray]:
        share = np.nan_to_num(rows.get(COMPLETENESS, np.ones(len(at))), nan=1.0)
        days = (rows["end"] - rows["start"]).astype(int) + 1
        length = (end - start).astype(int) + 1
        cases = np.bincount(at, np.nan_to_num(rows["cases"]), len(start))
        if self._is_line_list:
            first = self._edge(first, start[0]) if self._options.since is None else first
            last = self._edge(last, end[-1]) if self._options.until is None else last
        covered = (np.minimum(end, last) - np.maximum(start, first)).astype(int) + 1
        if self._is_line_list:
            reported = covered
        elif self._options.blanks_as_zeros:
            # The time between two files is in neither, and stays unobserved.
            in_span = np.any([(start <= until) & (end >= since) for since, until in self._spans], axis=0)
            in_span |= (start < self._first) | (end > self._last)
            reported = in_span * covered - np.bincount(at, days * (1 - share), len(start))
        else:
            reported = np.bincount(at, days * share * np.isfinite(rows["cases"]), len(start))
        completeness = np.round(reported / length, 12)
        is_observed = completeness > 0
        if np.any(days < length[at]) and np.any(completeness[is_observed] < 1):
            self._note("A period that is only partly covered has a completeness below 1.")
        return np.where(is_observed, cases, np.nan), np.where(is_observed, completeness, 1.0)

    def _edge(self, day: np.datetime64, limit: np.datetime64) -> np.datetime64:
        """Return a list's first or last `day`, or its period's `limit` if chance explains the silence between them."""
        near = self._daily[np.abs(self._daily.index - day) < 28 * DAY]
        days = min(28, (self._last - self._first) / DAY + 1)
        return day if near.sum() > 5 and near.sum() / days * abs((limit - day) / DAY) > 3 else limit

    def _covariate(self, place: str, name: str, at: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        known, means = _means(at, values, count)
        if not len(known):
            raise InputError(f"{self._records[0].table.name} has no {name} for {place}. Fill it in.")
        if len(known) < count:
            self._note(f"Where a period has neither a count nor {name}, {name} is interpolated.")
        return np.interp(np.arange(count), known, means)


def _take(rows: Rows, index: np.ndarray) -> Rows:
    return {key: values[index] for key, values in rows.items()}


def _overlaps(rows: Rows, is_chosen: np.ndarray) -> np.ndarray:
    """Mark the periods that share a day with one of the chosen ones, which are in order."""
    start, end = rows["start"][is_chosen], rows["end"][is_chosen]
    return np.searchsorted(start, rows["end"], side="right") > np.searchsorted(end, rows["start"])


def _means(at: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    is_known = np.isfinite(values)
    sizes = np.bincount(at[is_known], minlength=count)
    known = np.flatnonzero(sizes)
    return known, np.bincount(at[is_known], values[is_known], count)[known] / sizes[known]


def population_points(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which the population is known, in order, and its size at each."""
    times, sizes = [np.empty(0)], [np.empty(0)]
    for key in (key for key in rows if key.startswith(POPULATION)):
        year = key.removeprefix(POPULATION)
        times.append(np.full(len(rows[key]), mid_year(year)) if year else middle(rows["start"], rows["end"]))
        sizes.append(rows[key])
    distinct, at = np.unique(np.concatenate(times), return_inverse=True)
    known, means = _means(at, np.concatenate(sizes), len(distinct))
    return distinct[known], means
