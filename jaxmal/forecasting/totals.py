"""The totals that a table of many places has: the country's, and each region's."""

from collections.abc import Iterable
from typing import Any

TOTAL = "all"  # the location of the sum over places
REGION_SUFFIX = " (region)"  # since a region often has the name of one of its places


def totals_of(places: Iterable[Any]) -> dict[str, list[str]]:
    """The locations that each total adds up, by its label: "all", and then each region, as "North (region)".

    `places` are series, or rows, with a `location` and a `region`. A region that holds them all has no total.
    """
    regions = {series.location: series.region for series in places}
    totals = {TOTAL: list(regions)}
    for region in sorted(set(regions.values()) - {""}):
        if len(inside := [location for location in regions if regions[location] == region]) < len(regions):
            totals[region + REGION_SUFFIX] = inside
    return totals


def is_total(label: str) -> bool:
    """Whether a table's `location` is the country's or a region's, and not a place's."""
    return label == TOTAL or label.endswith(REGION_SUFFIX)


def label_of(location: str) -> str:
    """A place's name in a table that also has totals. One that reads as a total's gains a `_`, as in `all_`."""
    return f"{location}_" if is_total(location.casefold().rstrip("_")) else location
