"""The Jinja environment of the reports, and the functions that format their numbers, dates and lists."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup

from jaxmal import __version__
from jaxmal.forecasting.alerts import periods_in
from jaxmal.reader.series import CaseSeries, place_name

_PERIOD_NOUNS = {"daily": "day", "weekly": "week", "monthly": "month", "quarterly": "quarter", "yearly": "year"}


def number(value: float | None) -> str:
    """Format an estimate to two or three significant figures, which is all that a posterior's quantiles support."""
    if value is None or not math.isfinite(value):
        return "n/a"
    size = abs(value)
    if size >= 1e12 or 0 < size < 1e-4:
        return f"{value:.1e}".replace("e-0", "e-")
    if size >= 99.95 or size == 0:
        return f"{value + 0.0:,.0f}"
    return f"{value:.{1 if size >= 9.995 else max(2, 1 - math.floor(math.log10(size)))}f}"


def plain(value: float) -> str:
    """Format as `number` does but without trailing zeros, for a value that is given rather than estimated."""
    text = number(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def count(value: float) -> str:
    return f"{value:,.0f}"


def rounded(value: float) -> str:
    """Format a forecast count to two significant figures."""
    return count(float(f"{value:.2g}"))


def change(ratio: float) -> str:
    """Format a ratio as a signed percentage change."""
    return "from none" if math.isinf(ratio) else f"{ratio - 1:+,.0%}".replace("-", "\u2212")


def compared(ratio: float) -> str:
    """Format a ratio for a sentence that goes on with "the year before"."""
    if math.isinf(ratio):
        return "after none in"
    more = "more" if ratio > 1 else "fewer"
    return "about as many as in" if abs(ratio - 1) < 0.02 else f"{percent(abs(ratio - 1))} {more} than in"


def percent(share: float) -> str:
    value = 100 * share
    return f"{value:,.0f}%" if abs(value) >= 9.95 else f"{plain(float(f'{value:.2g}'))}%"


def chance(share: float) -> str:
    """Format a probability. It is never 0% or 100%, which draws cannot show."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def span(estimate: Mapping[str, float]) -> str:
    """Format the 90% interval of a summary row."""
    return f"{number(estimate['q05'])} to {number(estimate['q95'])}"


def listed(names: Iterable[str], most: int = 12) -> str:
    """Join names as "a, b and c". Those beyond `most` are only counted."""
    items = list(names)
    if len(items) > most:
        items[most:] = [f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def latest_span(series: CaseSeries) -> str:
    """The periods on which an alert is judged, such as "13 weeks"."""
    periods = periods_in(series, 3)
    return f"{periods} {period_noun(series)}s" if periods > 1 else period_noun(series)


def period_noun(series: CaseSeries) -> str:
    return _PERIOD_NOUNS.get(series.frequency, "period")


def date(day: np.datetime64 | str, frequency: str = "daily") -> str:
    moment = np.asarray(day, "datetime64[D]").item()
    return f"{moment:%b %Y}" if frequency == "monthly" else f"{moment.day} {moment:%b %Y}"


def dates(series: CaseSeries) -> str:
    return f"{date(series.start[0], series.frequency)} to {date(series.end[-1], series.frequency)}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxmal.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals["version"] = __version__
_TEMPLATES.tests["known"] = lambda value: isinstance(value, int | float | np.number) and not math.isnan(value)
_TEMPLATES.filters |= {
    "chance": chance,
    "change": change,
    "compared": compared,
    "count": count,
    "date": date,
    "listed": listed,
    "number": number,
    "percent": percent,
    "place_name": place_name,
    "plain": plain,
    "rounded": rounded,
    "sentence": sentence,
    "span": span,
}


def render(template: str, **values: Any) -> Markup:
    """Fill in templates/TEMPLATE.html."""
    return Markup(_TEMPLATES.get_template(f"{template}.html").render(values))


class Section(NamedTuple):
    """One section of a page: templates/NAME.html filled with `values`, under the heading `title`."""

    name: str
    title: str
    values: Mapping[str, Any]

    def __html__(self) -> Markup:
        return render(self.name, **self.values)
