"""The national page's maps: what each shows, and its classes."""

import pandas as pd

from jaxmal.inference.surveillance.settings import Settings
from jaxmal.places.overview import CONVERGED
from jaxmal.places.strata import BY_INCIDENCE, incidence_strata
from jaxmal.report import colours, markup
from jaxmal.report.colours import Choropleth

_FINER = (0.1, 1, 10)  # cases per 1,000, which part WHO's lowest stratum for countries near elimination
_CHANGES = ("more than halved", "down over 20%", "little change", "up 25% or more", "doubled or more")
_R0_CUTS = (0.7, 0.9, 1.1, 1.5)


def _per_1000(value: float) -> str:
    return f"{markup.plain(value)} per 1,000"


def choropleths(places: pd.DataFrame, settings: Settings, year: str, ahead: str) -> list[Choropleth]:
    """The maps of the page's table of places. `year` and `ahead` name the dates of its figures."""
    cuts = settings.strata or (*_FINER, *BY_INCIDENCE.cuts)
    labels = colours.ranges(cuts)
    if incidence_strata(settings) is BY_INCIDENCE:
        named = zip(labels[len(_FINER) :], BY_INCIDENCE.names, strict=True)
        labels[len(_FINER) :] = [f"{span}: {name}" for span, name in named]
    incidence = places["last_year_per_1000"].dropna()
    ratio = places["ratio"].dropna()
    r0 = places.loc[places["status"] == CONVERGED, "R0_last_year"].dropna()
    drawn = [
        Choropleth(
            "Cases per 1,000 people",
            f"Reported in {year}.",
            colours.sequential_classes(incidence.to_dict(), cuts, labels),
            incidence.map(_per_1000).to_dict(),
        ),
        Choropleth(
            "Change from the year before",
            "Grey where there are too few cases or months to tell.",
            colours.classes(ratio.to_dict(), (0.5, 0.8, 1.25, 2), _CHANGES, colours.BLUE_TO_RED),
            ratio.map(markup.change).to_dict(),
        ),
        Choropleth(
            "Reproduction number, R₀",
            "In the last year, under the control in place.",
            colours.classes(r0.to_dict(), _R0_CUTS, colours.ranges(_R0_CUTS), colours.GREEN_TO_PURPLE),
            r0.map(lambda value: f"R₀ {markup.number(value)}").to_dict(),
        ),
    ]
    if "forecast" in places:
        known = places.dropna(subset="forecast_per_1000")
        note = f"In a year: the middle forecast for {ahead}, with any months before as reported."
        shades = colours.sequential_classes(known["forecast_per_1000"].to_dict(), cuts, labels)
        readings = known["forecast_per_1000"].map(_per_1000).to_dict()
        drawn.append(Choropleth("Forecast cases per 1,000 people", note, shades, readings))
    if "mix" in places:
        mixes = places["mix"].dropna().to_dict()
        shades = colours.categorical_classes(mixes, "nothing new", "other mixes")
        drawn.append(Choropleth("The chosen mix", "The measures that the budget buys in each place.", shades, mixes))
    return [one for one in drawn if one.readings]
