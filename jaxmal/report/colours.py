"""The colour classes of choropleth maps."""

import bisect
import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

UNKNOWN = "#d5d9de"
_EMPTY = "#fbfbf8"
_CATEGORY_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")  # Okabe-Ito


class ColourClass(NamedTuple):
    """One class of a map's legend, and the places in it."""

    label: str
    colour: str
    places: list[str]


class Choropleth(NamedTuple):
    title: str
    note: str
    shades: list[ColourClass]
    readings: Mapping[str, str]  # what each place's tooltip says


def sequential_classes(values: Mapping[str, float], edges: Sequence[float], palette: str) -> list[ColourClass]:
    """Return sequential classes, which darken over the range in use. Zero has a class of its own."""
    labels = [f"under {edges[0]:g}", *(f"{a:g} to {b:g}" for a, b in zip(edges, edges[1:], strict=False))]
    labels.append(f"{edges[-1]:g} or more")
    members = _bin_places({name: value for name, value in values.items() if value > 0}, edges)
    used = range(min(members), max(members) + 1) if members else range(0)
    colours = colormaps[palette](np.linspace(0.95, 0.2, len(used))[::-1])
    shades = [ColourClass(labels[at], to_hex(colour), members[at]) for at, colour in zip(used, colours, strict=True)]
    none = [name for name, value in values.items() if value == 0]
    return [ColourClass("none", _EMPTY, none), *shades] if none else shades


def diverging_classes(values: Mapping[str, float], edges: Sequence[float], labels: Sequence[str]) -> list[ColourClass]:
    """Return five diverging classes, from blue through a neutral colour to red."""
    members = _bin_places(values, edges)
    colours = ("#2166ac", "#92c5de", "#f7f3e8", "#f4a582", "#b2182b")
    return [ColourClass(label, colours[at], members[at]) for at, label in enumerate(labels)]


def categorical_classes(kinds: Mapping[str, str], nothing: str, others: str) -> list[ColourClass]:
    """Return a class for each of the commonest categories. The rest are `others`, and an empty one is `nothing`."""
    common = [kind for kind, _ in collections.Counter(filter(None, kinds.values())).most_common(len(_CATEGORY_COLOURS))]
    colours = dict(zip(common, _CATEGORY_COLOURS, strict=False)) | {others: "#444b54", nothing: _EMPTY}
    labels = {name: kind if kind in common else others if kind else nothing for name, kind in kinds.items()}
    shades = [
        ColourClass(label, one, [name for name in labels if labels[name] == label]) for label, one in colours.items()
    ]
    return [shade for shade in shades if shade.places]


def _bin_places(values: Mapping[str, float], edges: Sequence[float]) -> dict[int, list[str]]:
    members = collections.defaultdict(list)
    for name, value in values.items():
        if np.isfinite(value):
            members[bisect.bisect_right(edges, value)].append(name)
    return members
