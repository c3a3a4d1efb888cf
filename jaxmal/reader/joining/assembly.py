"""One place's records laid on consecutive periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.calendar import DAY, STEPS, mid_year, middle
from jaxmal.reader.columns.companion_counts import add_companion
from jaxmal.reader.columns.measures import COMPLETENESS, COVARIATE, POPULATION
from jaxmal.reader.columns.options import Options
from jaxmal.reader.joining.account import Account
from jaxmal.reader.joining.records import Records
from jaxmal.reader.refusal import Refusal, as_flags
from jaxmal.reader.series import COMPANION_COUNTS, CaseSeries, populated
from jaxmal.reader.tables import limits
from jaxmal.reader.tables.ledger import Reason

Rows = dict[str, np.ndarray]
Span = tuple[np.datetime64, np.datetime64]
_FREQUENCIES = list(STEPS)
_A_MONDAY = 4  # 5 January 1970.
_OUTSIDE = Reason("by --since or --until")
_GIVEN_TWICE = Reason("as periods that are given twice alike")


def kinds_of_period(start: np.ndarray, end: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each period's place in STEPS, or -1. A February of 28 days is four weeks if most of its place's periods are."""
    kinds, dated = np.full(len(start), -1), np.flatnonzero(~np.isnat(start))
    start, end = start[dated], end[dated]
    for kind, step in enumerate(STEPS.values()):
        kinds[dated[(step.last_days(start) == end) & (step.first_days(step.ticks(start)) == start)]] = kind
    is_four_weeks, places = end - start == 27 * DAY, places[dated]
    fits_both = is_four_weeks & (kinds[dated] == _FREQUENCIES.index("monthly"))
    votes = np.bincount(places, np.where(is_four_weeks, ~fits_both, -1))
    kinds[dated[fits_both & (votes[places] > 0)]] = _FREQUENCIES.index("four-weekly")
    return kinds


class Assembler:
    """Builds series from records, and enters in `account` those that it leaves out."""

    def __init__(self, options: Options, records: Sequence[Records], account: Account) -> None:
        self._options, self._records, self._account = options, records, account
        self._note = records[0].table.note
        self._is_line_list = records[0].is_line_list
        self._spans = [one.span for one in records]
        self._first, self._last = min(first for first, _ in self._spans), max(last for _, last in self._spans)
        self._omits_zeros = self._is_line_list or options.blanks_as_zeros
        if self._is_line_list and (options.since is None or options.until is None):
            self._note("The list is taken to run from its first case to its last (--since and --until change that).")

    def series(self, name: str, rows: Rows) -> tuple[CaseSeries, np.ndarray] | None:
        """The series and the records that are counted in it, or None if it is all outside the record's given ends."""
        if fault := next(filter(None, rows["fault"]), None):
            raise fault
        rows = _take(rows, np.lexsort((np.isnan(rows["cases"]), rows["kind"], rows["start"])))
        # DHIS2 lists yearly populations among monthly counts.
        is_census = (rows["kind"] > rows["kind"].min()) & np.isnan(rows["cases"])
        people = _population_points(rows)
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
        companions: dict[str, Any] = {
            key: self._companion(rows, key, at, cases) for key in COMPANION_COUNTS if key in rows
        }
        series = CaseSeries(name, start, end, cases, np.array(np.nan), completeness, covariates, **companions)
        return populated(series, [people]) if len(people[0]) else series, rows["record"]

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
        """Without the periods of another length that cover the same days, as quarters and years do among months."""
        kinds, asked = rows["kind"], self._options.frequency
        if kinds.min() < 0:
            return self._uneven(rows)
        if kinds.min() == kinds.max():
            return rows
        kind = int(np.bincount(kinds).argmax())
        if not np.all(_overlaps(rows, kinds == kind)) or (asked and _FREQUENCIES.index(asked) in kinds[kinds < kind]):
            if not asked or _FREQUENCIES.index(asked) < kinds.min():
                at, other = int(np.argmax(~_overlaps(rows, kinds == kind))), int(np.argmax(kinds == kind))
                names = [_FREQUENCIES[one] for one in np.unique(kinds)]
                raise Refusal(
                    f"{self._where(rows, at)}: the period from {rows['start'][at]} is {_FREQUENCIES[kinds[at]]}, but "
                    f"that in {self._where(rows, other)} is {_FREQUENCIES[kind]}. Keep periods of one kind: "
                    f"--frequency {' or '.join(names)} leaves out longer ones, and adds up shorter ones.",
                    ({"frequency": name} for name in names),
                )
            kind = int(kinds[kinds <= _FREQUENCIES.index(asked)].max())
            # Shorter periods fill in where there is none of the kind asked for, if they can be added up to it.
            is_kept = kinds == kind
            for shorter in np.unique(kinds[kinds < kind])[::-1]:
                if shorter == 0 or STEPS[_FREQUENCIES[shorter]].unit == STEPS[asked].unit:
                    is_kept |= (kinds == shorter) & ~_overlaps(rows, is_kept)
        else:
            is_kept = kinds == kind
        for other in np.unique(kinds[~is_kept]):
            reason = Reason(f"as {_FREQUENCIES[other]} counts among {_FREQUENCIES[kind]} ones", "--frequency chooses")
            self._account.leave_out(rows["record"][~is_kept & (kinds == other)], reason)
        return _take(rows, is_kept)

    def _uneven(self, rows: Rows) -> Rows:
        """Periods of odd lengths, such as thirds of months, can only be added up to longer ones."""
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
        """Files may overlap where they agree."""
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
        """The first and last day of the record. Its ends are drawn in to whole periods of the file's own kind."""
        options, step = self._options, STEPS[own or "daily"]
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
        step = STEPS[target]
        anchor, is_of_target = int(step.ticks(rows["start"][0])), rows["kind"] == _FREQUENCIES.index(target)
        weeks = _A_MONDAY - (self._options.spelling.weeks == "mmwr")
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
        if count > limits.MAX_PERIODS:
            raise Refusal(
                f"{self._records[0].table.name}: {first} to {last} is over the limit of {limits.MAX_PERIODS:,} "
                f"{target} periods. Look for a mistyped date, or add the counts up with --frequency.",
                [{"frequency": "monthly"}],
            )
        return step.periods(step.first_days(np.array(low)), count)

    def _counts(
        self, rows: Rows, at: np.ndarray, start: np.ndarray, end: np.ndarray, first: np.datetime64, last: np.datetime64
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each period's cases and completeness. Days without a report lower the completeness."""
        share = np.nan_to_num(rows.get(COMPLETENESS, np.ones(len(at))), nan=1.0)
        days, length = (rows["end"] - rows["start"]).astype(int) + 1, (end - start).astype(int) + 1
        cases = np.bincount(at, np.nan_to_num(rows["cases"]), len(start))
        if self._is_line_list:
            # A first or last case does not show when the list began or ended.
            first = start[0] if self._options.since is None else first
            last = end[-1] if self._options.until is None else last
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
    """Which periods share a day with one of the chosen, which are in order."""
    start, end = rows["start"][is_chosen], rows["end"][is_chosen]
    return np.searchsorted(start, rows["end"], side="right") > np.searchsorted(end, rows["start"])


def _means(at: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The periods that have a value, and the mean in each."""
    is_known = np.isfinite(values)
    sizes = np.bincount(at[is_known], minlength=count)
    known = np.flatnonzero(sizes)
    return known, np.bincount(at[is_known], values[is_known], count)[known] / sizes[known]


def _population_points(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the population is known, in order, and what it is then."""
    times, sizes = [np.empty(0)], [np.empty(0)]
    for key in (key for key in rows if key.startswith(POPULATION)):
        year = key.removeprefix(POPULATION)
        times.append(np.full(len(rows[key]), mid_year(year)) if year else middle(rows["start"], rows["end"]))
        sizes.append(rows[key])
    distinct, at = np.unique(np.concatenate(times), return_inverse=True)
    known, means = _means(at, np.concatenate(sizes), len(distinct))
    return distinct[known], means
