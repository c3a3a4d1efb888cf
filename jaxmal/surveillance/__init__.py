"""Surveillance files, as programmes keep them, read into one tidy series type."""

from jaxmal.surveillance.checks import check_series
from jaxmal.surveillance.evidence import read_evidence
from jaxmal.surveillance.reader import read_cases
from jaxmal.surveillance.series import CaseSeries

__all__ = ["CaseSeries", "check_series", "read_cases", "read_evidence"]
