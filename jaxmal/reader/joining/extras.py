"""What is added to each series from outside the case files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns.locations import Place, region_header
from jaxmal.reader.columns.options import Options
from jaxmal.reader.joining.second_files import CovariateFile, PopulationFile
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables.table import Table
from jaxmal.reader.tables.words import listed


class Extras:
    """A population given as a number or a table, and a table of covariates. `places` are all the source's."""

    def __init__(
        self,
        places: Sequence[Place],
        options: Options,
        population: float | Table | None,
        covariate_table: Table | None,
        covariates: Sequence[str],
    ) -> None:
        self._number = population if isinstance(population, float) else None
        self._populations = PopulationFile(population, options, places) if isinstance(population, Table) else None
        self._covariates = None
        self._order = list(covariates)
        self._count = 0
        self._region = region_header(places)
        self._unlisted: list[str] = []
        self.sources = [f"population {self._number:,.0f}"] if self._number else []
        if self._populations:
            self.sources.append(f"population from {Path(self._populations.table.name).name}")
        if covariate_table is not None:
            elsewhere = [name for name in covariates if name not in options.covariates]
            self._covariates = CovariateFile(covariate_table, options, elsewhere, places)
            if absent := [name for name in elsewhere if name not in self._covariates.columns]:
                raise self._covariates.table.unknown(absent[0], "--covariate")
            averaged = listed(self._covariates.columns)
            self.sources.append(f"each period's mean of {averaged} from {Path(covariate_table.name).name}")

    def added_to(self, series: CaseSeries, place: Place) -> CaseSeries:
        self._count += 1
        if self._region:
            series = replace(series, region=place.within[self._region])
        if self._number:
            series = replace(series, population=np.array(self._number), growth=np.empty(0))
        if self._populations:
            with_people = self._populations.over(series, place)
            if with_people is None:
                self._unlisted.append(series.location)
            else:
                series = with_people
        if self._covariates:
            values = series.covariates | self._covariates.over(series, place)
            series = replace(series, covariates={name: values[name] for name in [*self._order, *values]})
        return series

    def notes(self) -> list[str]:
        """What to say once every series has been through `added_to`."""
        notes = []
        if self._count > 1 and (self._number or (self._populations and self._populations.is_shared)):
            notes.append("Every place has that same population; a column or file can give each its own.")
        if self._populations and self._unlisted:
            missing = f"{self._populations.table.name} has no single population for {listed(self._unlisted, 3)}."
            if len(self._unlisted) == self._count:
                raise InputError(f"{missing} Spell the places as the cases do, or give --population a number.")
            notes.append(missing)
        if self._populations and self._populations.is_dated:
            notes.append("Populations are interpolated between their dates, and level beyond them.")
        for table in (file.table for file in (self._populations, self._covariates) if file):
            notes += [f"{Path(table.name).name}: {note}" for note in table.notes]
        return notes
