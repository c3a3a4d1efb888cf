"""Whether the model describes the counts, and whether the sampler did its work."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmal.inference.convergence import HEADLINE, HEADLINE_LIMITS, MOST_DIVERGENT, OTHER_LIMITS
from jaxmal.inference.result import Fit, settings_of
from jaxmal.report import wording
from jaxmal.report.charts import BLUE, GREY, INK, ORANGE, Chart
from jaxmal.report.draws import bounds, estimated, middles, thinned
from jaxmal.report.markup import Section

_OUTLYING = 3.0
_LEAST_CORRELATION = 0.3  # that is worth a reader's attention, however long the series
_CHAIN_COLOURS = (BLUE, ORANGE, "#2e8b6b", "#8459a8")
_TRACE_LENGTH = 250


class Residuals(NamedTuple):
    """Randomised quantile residuals (Dunn and Smyth 1996), which are standard normal for a model that is right."""

    values: np.ndarray  # NaN where unobserved
    observed: int
    covered: int  # by the 90% predictive intervals

    @classmethod
    def of(cls, cases: np.ndarray, predicted: np.ndarray) -> "Residuals":
        below, equal = (predicted < cases).sum(axis=0), (predicted == cases).sum(axis=0)
        level = (below + np.random.default_rng(0).uniform(size=len(cases)) * (equal + 1)) / (len(predicted) + 1)
        is_covered = (below + equal >= 0.05 * len(predicted)) & (below < 0.95 * len(predicted))
        seen = np.isfinite(cases)
        return cls(np.where(seen, special.ndtri(level), np.nan), int(seen.sum()), int(is_covered[seen].sum()))

    def correlation(self, lag: int) -> float:
        centred = np.nan_to_num(self.values - np.nanmean(self.values))
        return float(centred[lag:] @ centred[:-lag] / (centred @ centred))

    @property
    def chance_correlation(self) -> float:
        return 1.96 / np.sqrt(self.observed)

    @property
    def faults(self) -> list[str]:
        found = []
        if special.bdtr(self.covered, self.observed, 0.9) < 0.01:
            found.append(f"only {self.covered / self.observed:.0%} of the counts lie within their 90% intervals")
        if self.correlation(1) > max(self.chance_correlation, _LEAST_CORRELATION):
            found.append("the counts stay above or below the fit for runs of periods")
        return found


def residuals_of(fit: Fit) -> Residuals:
    return Residuals.of(fit.series.cases, fit.draws("cases", "posterior_predictive"))


def residuals_section(fit: Fit, residuals: Residuals) -> Section:
    series, noun = fit.series, wording.period_noun(fit.series)
    reach = max(3.2, 1.05 * np.nanmax(np.abs(residuals.values)))
    course = Chart("Residuals through time", xlim=bounds(series), ylim=(-reach, reach))
    course.band(bounds(series), -1.645, 1.645, "where 90% should lie", GREY, 0.18)
    course.level(0)
    course.dots(middles(series.start, series.end), residuals.values, colour=BLUE)

    ordered = np.sort(residuals.values)[: residuals.observed]
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    shape = Chart("Residuals in order of size", xlabel="expected of a model that is right")
    shape.line(normal[[0, -1]], normal[[0, -1]], colour=INK, width=1, dashed=True)
    shape.dots(thinned(normal), thinned(ordered), colour=BLUE)

    lags = np.arange(1, min(12, len(series) // 3) + 1)
    memory = Chart(
        "Correlation between residuals",
        xlabel=f"{noun}s apart",
        ylim=(-1, 1),
        xticks={float(lag): str(lag) for lag in lags},
    )
    by_chance = residuals.chance_correlation
    memory.band([0.5, lags[-1] + 0.5], -by_chance, by_chance, colour=GREY, opacity=0.18)
    memory.ranges(lags, 0, [residuals.correlation(lag) for lag in lags], width=8, opacity=1)

    values = {
        "residuals": residuals,
        "charts": (course, shape, memory),
        "noun": noun,
        "outliers": [wording.date(day, series.frequency) for day in series.start[abs(residuals.values) > _OUTLYING]],
        "is_flexible": fit.summary().get("transmission") == "flexible",
        "can_loosen": fit.summary().get("transmission") in ("constant", "seasonal") and not settings_of(fit).outbreak,
    }
    return Section("residuals", "Residual checks", values)


def diagnostics_section(fit: Fit) -> Section:
    summary = fit.summary()
    rows = []
    for name, row in estimated(fit).items():
        most, least = HEADLINE_LIMITS if name in HEADLINE else OTHER_LIMITS
        if summary["method"] == "nuts":
            agrees, suffices = (row["rhat"] or np.inf) <= most, (row["ess_bulk"] or 0) >= least
            rows.append(row | {"name": name, "agrees": agrees, "suffices": suffices})
    values = summary["diagnostics"] | {
        "method": summary["method"],
        "rows": rows,
        "trace": _trace(fit, rows[0]["name"], summary["diagnostics"]["chains"]) if rows else None,
        "headline": [row["name"] for row in rows if row["name"] in HEADLINE],
        "limits": (HEADLINE_LIMITS, OTHER_LIMITS, MOST_DIVERGENT),
    }
    return Section("diagnostics", "Diagnostics", values)


def _trace(fit: Fit, name: str, chains: int) -> Chart:
    draws = fit.draws(name).reshape(chains, -1)
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_LENGTH))
    margin = np.ptp(draws) / 20 or 1.0
    limits = (draws.min() - margin, draws.max() + margin)
    chart = Chart(f"{name.replace('R0', 'R₀')} along each chain", xlabel="draw", ylim=limits)
    for at, chain in enumerate(draws):
        chart.line(shown, chain[shown], colour=_CHAIN_COLOURS[at % len(_CHAIN_COLOURS)], width=0.7)
    return chart
