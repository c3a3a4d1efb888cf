"""The colour classes of choropleth maps. Each quantity has a palette of its own, so that a colour means one class."""

import bisect
import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

UNKNOWN = "#d5d9de"
BLUE_TO_RED = ("#2166ac", "#92c5de", "#ece7e1", "#f4a5a0", "#c51b3a")
GREEN_TO_PURPLE = ("#1b7837", "#a6dba0", "#eadcee", "#b08cc2", "#622a83")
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


def ranges(cuts: Sequence[float]) -> list[str]:
    """Name the classes that rising cuts part."""
    between = (f"{low:g} to {high:g}" for low, high in itertools.pairwise(cuts))
    return [f"under {cuts[0]:g}", *between, f"{cuts[-1]:g} or more"]


def classes(
    values: Mapping[str, float], cuts: Sequence[float], labels: Sequence[str], colours: Sequence[str]
) -> list[ColourClass]:
    """Return a class for each label. A class holds its lower cut."""
    shades = [ColourClass(label, colour, []) for label, colour in zip(labels, colours, strict=True)]
    for name, value in values.items():
        shades[bisect.bisect_right(cuts, value)].places.append(name)
    return shades


def sequential_classes(values: Mapping[str, float], cuts: Sequence[float], labels: Sequence[str]) -> list[ColourClass]:
    """Return the range of classes in use, each in the colour that it has whatever the values. Zero has its own."""
    colours = [to_hex(one) for one in colormaps["YlOrBr"](np.linspace(0.12, 1, len(labels)))]
    shades = classes({name: value for name, value in values.items() if value > 0}, cuts, labels, colours)
    used = [at for at, shade in enumerate(shades) if shade.places]
    shades = shades[used[0] : used[-1] + 1] if used else []
    none = [name for name, value in values.items() if value == 0]
    return [ColourClass("none", _EMPTY, none), *shades] if none else shades


def categorical_classes(kinds: Mapping[str, str], nothing: str, others: str) -> list[ColourClass]:
    """Return a class for each of the commonest categories. The rest are `others`, and an empty one is `nothing`."""
    common = [kind for kind, _ in collections.Counter(filter(None, kinds.values())).most_common(len(_CATEGORY_COLOURS))]
    colours = dict(zip(common, _CATEGORY_COLOURS, strict=False)) | {others: "#444b54", nothing: "#ffffff"}
    labels = {name: kind if kind in common else others if kind else nothing for name, kind in kinds.items()}
    shades = [
        ColourClass(label, one, [name for name in labels if labels[name] == label]) for label, one in colours.items()
    ]
    return [shade for shade in shades if shade.places]
