"""Simulated tables with nested levels, totals and slips: each is read with the true counts, or refused with a cause."""

import csv
import gzip
import io
import re
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases

SYLLABLES = ["ba", "cu", "dé", "fo", "gi", "ka", "lo", "mi", "ña", "pu", "ri", "sã", "te", "vo", "za"]
MISSPELT = {
    1: ["Janaury", "Jnuary"],
    2: ["Febuary", "Fbe"],
    3: ["Mrach", "Mch"],
    4: ["Apirl", "Apl"],
    6: ["Jne", "Junne"],
    7: ["Jly", "Jully"],
    8: ["Agust", "Auguest"],
    9: ["Spt", "Setember"],
    10: ["Octber", "Otc"],
    11: ["Novmber", "Nvo"],
    12: ["Decmber", "Dcr"],
}
SPELLINGS = ["%Y-%m", "%Y%m", "%B %Y", "%b-%Y", "%Y/%b", "%Y-%m-%d", "%d/%m/%Y", "%d %B %Y"]
CAUSES = (
    "is not a date or period|stands among the|so some of them hold others|could be one more|is unclear|--date-order"
)


@dataclass
class Area:
    path: tuple[str, ...]
    counts: np.ndarray
    is_place: bool


class Report:
    """A country of regions and districts, and one way to lay it out."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.first_month = self.pick([1, 1, 4, 7])
        self.months = pd.period_range(f"2019-{self.first_month:02}", periods=self.pick([12, 24, 36]), freq="M")
        self.names = iter(rng.permutation([(a + b + c).title() for a in SYLLABLES for b in SYLLABLES for c in "nlx"]))
        self.scale, self.season = self.pick([3, 30, 3000]), 1.3 + np.sin(np.arange(len(self.months)) / 1.9)
        self.depth = self.pick([1, 2, 2, 3])
        self.style = self.pick(["columns", "columns", "indented", "outline", "outline", "shuffled"])
        self.totals_lead = self.style == "indented" or self.pick([False, True])
        self.has_totals = [self.pick([False, True, True]), *[self.pick([False, True, True])] * self.depth]
        self.areas = self.grow(())
        self.places = [area for area in self.areas if area.is_place]
        totals = [area for area in self.areas if not area.is_place]
        if totals and self.pick([False, True]):
            slip = self.pick(totals).counts
            at = rng.integers(len(slip))
            slip[at] = self.pick([slip[at] * 10, slip[at] // 10, slip[at] + 9, slip[at] + 100])
        if self.style == "shuffled":
            self.areas.sort(key=lambda area: area.path[-1:])
        self.country = self.pick(["Total", "TOTAL", "Totl", str(next(self.names))])
        self.no_name = self.pick(["", "NA", "Total"])
        self.odd_month = self.pick([None, *rng.choice(list(MISSPELT), 2)])
        self.odd_word = self.odd_month and self.pick([*MISSPELT[self.odd_month] * 3, "Xyz"])
        self.layout = self.pick(["long", "long", "parts", "across", "across", "two rows", "places across"])
        self.is_shuffled = self.style == "columns" and self.no_name and self.pick([False, True])

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def grow(self, path):
        if len(path) == self.depth:
            counts = self.rng.poisson(
                self.scale * self.rng.lognormal(0, 0.7) * self.season * self.rng.gamma(5, 0.2, len(self.months))
            )
            return [Area(path, counts, is_place=True)]
        parts = self.rng.integers(1, 5) if path else self.rng.integers(3, 6)
        below = [area for _ in range(parts) for area in self.grow((*path, str(next(self.names))))]
        total = [Area(path, sum(area.counts for area in below if area.is_place), False)] * self.has_totals[len(path)]
        return total + below if self.totals_lead else below + total

    def labels(self):
        """The headers of the places, and each area's cells under them."""
        if self.style == "columns" and self.layout != "places across":
            cells = [[*area.path, *[self.no_name] * (self.depth - len(area.path))] for area in self.areas]
            return ["Region", "District", "Village"][: self.depth], cells
        dots = self.style == "indented" and self.layout != "places across" and self.has_totals[1]
        return ["Area"], [
            [".." * (len(area.path) - 1) * dots + " " + area.path[-1] if area.path else self.country]
            for area in self.areas
        ]

    def period(self, month, spelling):
        text = month.start_time.strftime(spelling)
        if month.month == self.odd_month:
            text = text.replace(month.strftime("%B" if "%B" in spelling else "%b"), self.odd_word)
        return text

    def rows(self, spelling):
        headers, labels = self.labels()
        areas = list(zip(labels, self.areas, strict=True))
        periods = [self.period(month, spelling) for month in self.months]
        names = [self.period(month, "%B" if "%B" in spelling else "%b") for month in self.months]
        if self.layout == "places across":
            columns = zip(periods, *(area.counts for area in self.areas), strict=True)
            return [["Month", *(label[0] for label in labels)], *map(list, columns)]
        if self.layout in ("across", "two rows"):
            body = [[*label, *area.counts, area.counts.sum()] for label, area in areas]
            if self.layout == "across":
                return [[*headers, *periods, "Total"], *body]
            years = [f"{one.year}{f'-{one.year - 1999}' * (self.first_month > 1)}" for one in self.months[::12]]
            above = [cell for year in years for cell in (year, *[""] * 11)]
            return [[*[""] * len(headers), *above, ""], [*headers, *names, "Total"], *body]
        when = [[month.year, name] for month, name in zip(self.months, names, strict=True)]
        when = when if self.layout == "parts" else [[period] for period in periods]
        body = [[*label, *time, area.counts[at]] for at, time in enumerate(when) for label, area in areas]
        body = [body[at] for at in np.random.default_rng(0).permutation(len(body))] if self.is_shuffled else body
        return [[*headers, *(["Year", "Month"] if self.layout == "parts" else ["Month"]), "Cases"], *body]

    def save(self, path):
        """A copy with a spelling of dates, a separator and an encoding of its own."""
        rows, kind = self.rows(self.pick(SPELLINGS)), self.pick(["csv", "csv", "csv", "csv.gz", "xlsx"])
        path = path.with_suffix(f".{kind}")
        if kind == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
            return path
        text = io.StringIO()
        csv.writer(text, delimiter=self.pick(",;\t|")).writerows(rows)
        raw = text.getvalue().encode(self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        path.write_bytes(gzip.compress(raw) if kind == "csv.gz" else raw)
        return path


def outcome(report, path):
    """Whether the table is read or refused. Anything else fails."""
    try:
        found = read_cases(path)
    except InputError as error:
        assert re.search(CAUSES, str(error)), error
        return "refused"
    assert sorted(one.cases.tolist() for one in found) == sorted(area.counts.tolist() for area in report.places)
    assert {(one.label(0), one.frequency) for one in found} == {(str(report.months[0]), "monthly")}
    return "read"


@pytest.mark.parametrize("batch", range(4))
def test_no_table_is_misread_and_few_are_refused(batch, tmp_path):
    outcomes = []
    for seed in range(20 * batch, 20 * batch + 20):
        report = Report(seed)
        outcomes += [outcome(report, report.save(tmp_path / f"seed_{seed}_{copy}")) for copy in "ab"]
    assert outcomes.count("read") >= 0.7 * len(outcomes)
