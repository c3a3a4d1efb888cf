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
from jaxmal.reader.evidence import with_age_and_test
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables.sources import Source

MAX_PERIODS = 7500

#: One place's counts, and its people as a number or a table.
Data: TypeAlias = CaseSeries | Sequence[CaseSeries] | Source
Population: TypeAlias = float | PathLike | pd.DataFrame | None


def one_series(
    data: Data, population: Population = None, covariates: Sequence[str] = (), **columns: str | None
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


def is_age_specific(surveys: pd.DataFrame | Mapping[str, Any]) -> pd.Series | bool:
    """Whether a survey, or each of a table's, left some ages out."""
    return (surveys["age_from"] > 0) | (surveys["age_to"] < MAX_AGE)


def first_stage_surveys(evidence: pd.DataFrame | None, settings: Settings) -> pd.DataFrame | None:
    """Return the surveys for the first stage. Those of an age group go to the second, if any, which models ages."""
    if evidence is None or not settings.has_immunity:
        return evidence
    return evidence[~is_age_specific(with_age_and_test(evidence))]
