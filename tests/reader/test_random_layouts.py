"""Simulated series, written in random layouts and spellings, must read back exactly."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from jaxmal.reader.cases import read_cases

PLACES = ["São Tomé", "Ségou", "North Bay", "Cox's Bazar", "Kita, Upper", "Mayo", "All Saints", "Nacala-a-Velha"]
HEADERS = [
    {"place": "district", "period": "period", "cases": "cases", "year": "year", "month": "month", "week": "week"},
    {"place": "Région", "period": "Période", "cases": "Cas", "year": "Année", "month": "Mois", "week": "Semaine"},
    {"place": "Município", "period": "Data", "cases": "Casos", "year": "Ano", "month": "Mês", "week": "Semana"},
    {"place": "Provincia", "period": "Fecha", "cases": "Casos", "year": "Año", "month": "Mes", "week": "Semana"},
]
MONTHS = [
    "January February March April May June July August September October November December",
    "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "Jan Fev Mar Abr Mai Jun Jul Ago Set Out Nov Dez",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
]
RULES = {"daily": "D", "weekly": "W-SUN", "monthly": "M", "quarterly": "Q"}


def spellings(frequency, months):
    """Functions from a period's first day to its label."""
    dates = [
        lambda day: day.date(),
        lambda day: f"{day:%d/%m/%Y}",
        lambda day: f"{day.month}/{day.day}/{day.year}",
        lambda day: f"{day:%d.%m.%Y}",
        lambda day: f"{day:%Y-%m-%d} 00:00:00",
        lambda day: f"{day.day} {months[day.month - 1]} {day.year}",
        lambda day: (day - pd.Timestamp("1899-12-30")).days,
    ]
    own = {
        "daily": [lambda day: f"{day:%Y%m%d}"],
        "weekly": [
            lambda day: "{}W{}".format(*day.isocalendar()),
            lambda day: "{}-W{:02}".format(*day.isocalendar()),
            lambda day: f"Week {day.week} - {day.date()} - {day.date() + datetime.timedelta(6)}",
        ],
        "monthly": [
            lambda day: f"{day:%Y%m}",
            lambda day: f"{day.year}-{day.month}",
            lambda day: f"{months[day.month - 1]} {day.year}",
            lambda day: f"{day.year}/{months[day.month - 1]}",
            lambda day: round(day.year + (day.month - 1) / 12, 4),
        ],
        "quarterly": [lambda day: f"{day.year}Q{day.quarter}", lambda day: f"T{day.quarter} {day.year}"],
    }
    return dates + 2 * own[frequency]


class Export:
    """One random truth and one random way to save it."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.frequency = self.pick(["daily", "weekly", "weekly", "monthly", "monthly", "monthly", "quarterly"])
        first = pd.Timestamp("2012-01-01") + pd.Timedelta(days=int(rng.integers(3500)))
        self.periods = pd.period_range(first, periods=rng.integers(26, 60), freq=RULES[self.frequency])
        self.days = list(self.periods.start_time)
        self.places = [str(name) for name in rng.choice(PLACES, self.pick([1, 3, 4]), replace=False)]
        self.counts = rng.poisson(self.pick([2, 40, 2000]) * rng.gamma(3, 1 / 3, (len(self.places), len(self.days))))
        self.counts = self.counts.astype(float)
        self.counts[:, 1:-1][rng.random(self.counts[:, 1:-1].shape) < 0.05] = np.nan
        language = rng.integers(len(HEADERS))
        case = self.pick([str, str.upper, str.lower])
        self.header = {key: case(name) for key, name in HEADERS[language].items()}
        self.months = MONTHS[language].split()
        self.label = self.pick(spellings(self.frequency, self.months))
        self.mark = self.pick(["", "", ",", ".", "\u00a0"])
        self.blank = self.pick(["", "", "NA"])
        self.options = {}

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, value):
        if np.isnan(value):
            return self.blank
        return f"{value:,.0f}".replace(",", self.mark) if self.mark else int(value)

    def by_place(self):
        rows = list(zip(self.places, self.counts, strict=True))
        has_total = len(rows) > 1 and self.pick([False, True])
        return rows + [(self.pick(["Total", "TOTAL", "Grand Total"]), np.nansum(self.counts, axis=0))] * has_total

    def long(self):
        parts = {"weekly": "week", "monthly": "month"}.get(self.frequency) if self.pick([False, True]) else None

        def when(day):
            return {None: [self.label(day)], "week": day.isocalendar()[:2], "month": [day.year, day.month]}[parts]

        header = [self.header[key] for key in ("place", *(["year", parts] if parts else ["period"]), "cases")]
        rows = [
            [place, *when(day), self.number(count)]
            for place, counts in self.by_place()
            for day, count in zip(self.days, counts, strict=True)
            if not np.isnan(count) or self.pick([False, True])
        ]
        columns = self.rng.permutation(len(header))
        rows = [rows[at] for at in self.rng.permutation(len(rows))] if self.pick([False, True]) else rows
        return [[row[at] for at in columns] for row in [header, *rows]]

    def by_indicator(self):
        rows = [
            [indicator, self.label(day), place, self.number(factor * count)]
            for indicator, factor in (("Malaria tested", 3), ("Malaria confirmed", 1))
            for place, counts in self.by_place()
            for day, count in zip(self.days, counts, strict=True)
            if not np.isnan(count)
        ]
        return [["Data", "Period", "Organisation unit", "Value"], *rows]

    def by_age(self):
        rows = []
        for place, counts in self.by_place():
            for day, count in zip(self.days, counts, strict=True):
                ages = {"<5": count // 3, "5+": count - count // 3, "All ages": count}
                rows += [[place, self.label(day), age, self.number(part)] for age, part in ages.items()]
        return [[self.header["place"], self.header["period"], "Age", self.header["cases"]], *rows]

    def periods_across(self):
        rows = [[place, *map(self.number, counts), self.number(np.nansum(counts))] for place, counts in self.by_place()]
        return [[self.header["place"], *map(self.label, self.days), "Total"], *rows]

    def places_across(self):
        places, columns = zip(*self.by_place(), strict=True)
        self.options["places_across"] = len(places) == 1
        rows = [[self.label(day), *map(self.number, counts)] for day, *counts in zip(self.days, *columns, strict=True)]
        return [[self.header["period"], *places], *rows]

    def years_by_months(self):
        rows = {}
        for place, counts in self.by_place():
            for day, count in zip(self.days, counts, strict=True):
                rows.setdefault((place, day.year), [""] * 12)[day.month - 1] = self.number(count)
        header = [self.header["place"], self.header["year"], *self.pick([self.months, range(1, 13)])]
        return [header, *([*key, *cells] for key, cells in rows.items())]

    def save(self, folder):
        layouts = [self.long, self.long, self.by_indicator, self.by_age, self.periods_across, self.places_across]
        rows = self.pick(layouts + [self.years_by_months] * 2 * (self.frequency == "monthly"))()
        rows.insert(self.rng.integers(2, len(rows) + 1), [])
        above = self.pick([[], [["Malaria cases, 2012 to 2024"], []], [["Exported:", "2024-03-01"], ["Weekly report"]]])
        rows = [*above, *rows, *self.pick([[], [[], ["Source: simulated, 2024"]], [["Figures may yet be revised"]]])]
        path = folder / f"export.{self.pick(['csv', 'csv', 'csv', 'tsv', 'xlsx', 'xls'])}"
        {".xlsx": self.save_xlsx, ".xls": self.save_xls}.get(path.suffix, self.save_text)(path, rows)
        return path

    def save_text(self, path, rows):
        text, pad = io.StringIO(), self.pick(["", "", " "])
        separator = "\t" if path.suffix == ".tsv" else self.pick(",;|")
        writer = csv.writer(text, delimiter=separator, lineterminator=self.pick(["\n", "\r\n"]))
        writer.writerows([f"{pad}{cell}{pad}" for cell in row] for row in rows)
        path.write_bytes(text.getvalue().encode(self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))

    def save_xlsx(self, path, rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)

    def save_xls(self, path, rows):
        book, date_style = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
        sheet = book.add_sheet("Sheet1")
        for number, row in enumerate(rows):
            for at, cell in enumerate(row):
                sheet.write(number, at, cell, *[date_style] * isinstance(cell, datetime.date))
        book.save(path)


@pytest.mark.parametrize("seed", range(150))
def test_a_random_series_in_a_random_layout_reads_back(seed, tmp_path):
    export = Export(seed)
    path = export.save(tmp_path)
    found = {one.location: one for one in read_cases(path, **export.options)}
    assert sorted(found) == sorted(export.places)
    for place, counts in zip(export.places, export.counts, strict=True):
        np.testing.assert_array_equal(found[place].cases, counts)
        np.testing.assert_array_equal(found[place].start, export.periods.start_time.to_numpy("datetime64[D]"))
        np.testing.assert_array_equal(found[place].end, export.periods.end_time.to_numpy("datetime64[D]"))
