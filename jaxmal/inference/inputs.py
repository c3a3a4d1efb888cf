"""Turning the data that a user passes to a fit into one series, and choosing the surveys that go with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import PathLike
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.interventions.ages import MAX_AGE
from jaxmal.reader.cases import read_cases
from jaxmal.reader.checks import screened, stray_date, too_few_people
from jaxmal.reader.evidence import with_age_and_test
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables.sources import Source

MAX_PERIODS = 7500

#: One place's counts, and its people as a number or a table.
Data: TypeAlias = CaseSeries | Sequence[CaseSeries] | Source
Population: TypeAlias = float | PathLike | pd.DataFrame | None


def one_series(
    data: Data, population: Population = None, covariates: Sequence[str] = (), **columns: str | Sequence[str] | None
) -> CaseSeries:
    """Return the one place in `data`: a CaseSeries, a DataFrame or a file. `columns` name further counts in it."""
    named: dict[str, Any] = {name: column for name, column in columns.items() if column is not None}
    if isinstance(data, list | tuple) and data and all(isinstance(one, CaseSeries) for one in data):
        found = list(data)
    elif isinstance(data, CaseSeries):
        found = [data]
    else:
        found = read_cases(data, population=population, covariates=covariates, **named)
        population = None  # the series has it now
    if lacking := [name for name in named if getattr(found[0], name) is None]:
        raise InputError(f"This series was read without `{lacking[0]}`. Give that column to read_cases instead.")
    if len(found) > 1:
        raise InputError(
            f"The data hold {len(found)} places ({', '.join(one.location for one in found[:3])}...). Choose one with "
            "--where location=NAME, or in Python from what read_cases returns; fit_places fits them all."
        )
    return found[0] if population is None else dataclasses.replace(found[0], population=population, growth=np.empty(0))


def observed_span(series: CaseSeries) -> CaseSeries:
    """Return `series` without the unobserved periods at its two ends, or refuse it if it cannot be fitted."""
    series.require_fittable()
    seen = np.flatnonzero(np.isfinite(series.cases))
    span = slice(seen[0], seen[-1] + 1)
    if span.stop - span.start > MAX_PERIODS:
        raise InputError(
            f"{series.location} has {span.stop - span.start:,} periods, and a fit holds {MAX_PERIODS:,}. "
            "Add them up with --frequency weekly."
        )
    return series._sliced(span)


def counts_to_fit(series: CaseSeries, settings: Settings) -> tuple[CaseSeries, list[str]]:
    """Return the observed span without the counts that it cannot have produced, and any warning that names them.

    Such counts stay in the span, as unobserved, so that a forecast still starts after the last period reported.
    """
    kept, warnings = screened(observed_span(series), settings.keep_counts)
    if settings.keep_counts:
        return kept, warnings
    if not np.nansum(kept.cases):
        raise InputError(" ".join([f"{series.location} has no case that can be fitted.", *warnings]))
    if fault := too_few_people(kept, infects_once=not settings.is_malaria):
        raise InputError(f"{series.location}: {fault} If both are right, add --keep-counts.")
    if fault := stray_date(kept):
        raise InputError(f"{series.location}: {fault} If it is right, add --keep-counts.")
    return kept, warnings


def is_age_specific(surveys: pd.DataFrame | Mapping[str, Any]) -> pd.Series | bool:
    """Whether a survey, or each of a table's, left some ages out."""
    return (surveys["age_from"] > 0) | (surveys["age_to"] < MAX_AGE)


def first_stage_surveys(evidence: pd.DataFrame | None, series: CaseSeries, settings: Settings) -> pd.DataFrame | None:
    """Return the surveys for the first stage, which refuses any outside the counts.

    The model with immunity, if it applies, alone takes those of an age group, and a prevalence or EIR from before.
    """
    if evidence is None or not settings.has_immunity:
        return evidence
    is_earlier = (evidence["date"] < series.start[0]) & evidence["kind"].isin(["prevalence", "eir"])
    is_of_ages = is_age_specific(with_age_and_test(evidence)) & (evidence["date"] <= series.end[-1])
    return evidence[~(is_earlier | is_of_ages)]
