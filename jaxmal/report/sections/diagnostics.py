"""Whether the sampler did its work."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.posterior.diagnostics import HEADLINE, STRICT
from jaxmal.report import markup
from jaxmal.report.charts import BLUE, GREY, INK, ORANGE, Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.draws import bounds, estimated, is_surveillance, middles, thinned

_CHAIN_COLOURS = (BLUE, ORANGE, "#2e8b6b", "#8459a8")
_TRACE_LENGTH = 400


def diagnostics_section(fit: Fit) -> Section:
    summary = fit.summary()
    rows: list[dict[str, Any]] = []
    for name, row in estimated(fit).items():
        most, least = STRICT.of(name)
        if summary["method"] == "nuts":
            agrees, suffices = (row["rhat"] or np.inf) <= most, (row["ess_bulk"] or 0) >= least
            rows.append(row | {"name": name, "agrees": agrees, "suffices": suffices})
    values = dict.fromkeys(("effective_draws", "pareto_k", "carried_draws")) | summary["diagnostics"]
    values |= {
        "method": summary["method"],
        "rows": rows,
        "trace": _trace(fit, rows[0]["name"], summary["diagnostics"]["chains"]) if rows else None,
        "headline": [row["name"] for row in rows if row["name"] in HEADLINE],
        "limits": STRICT,
    }
    return Section("diagnostics", "Diagnostics", values)


def _trace(fit: Fit, name: str, chains: int) -> Chart:
    draws = fit.draws(name).reshape(chains, -1)
    shown = thinned(np.arange(draws.shape[1]), _TRACE_LENGTH)
    margin = np.ptp(draws) / 20 or 1.0
    limits = (draws.min() - margin, draws.max() + margin)
    chart = Chart(f"{name.replace('R0', 'R₀')} along each chain", xlabel="draw", ylim=limits)
    for at, chain in enumerate(draws):
        chart.line(shown, chain[shown], colour=_CHAIN_COLOURS[at % len(_CHAIN_COLOURS)], width=0.7)
    return chart


_DRAWS = 25
_FARTHEST = 5.0
_OUTLYING = 3.5
_LEAST_CORRELATION = 0.3  # that is worth a reader's attention, however long the series


def quantile_residuals(cases: np.ndarray, expected: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """By draw and period, of negative binomial counts (Dunn and Smyth 1996). NaN where unobserved.

    Those of one posterior draw are independent and standard normal if the model is right. Those of the predictive
    distribution would not be, since flexible transmission bends towards every count.
    """
    size = noise[:, None] ** -2.0
    share = size / (size + expected)
    at_most = special.betainc(size, cases + 1, share)
    below = np.where(cases > 0, special.betainc(size, np.maximum(cases, 1), share), 0.0)
    level = below + np.random.default_rng(0).uniform(size=expected.shape) * (at_most - below)
    return np.clip(special.ndtri(level), -_FARTHEST, _FARTHEST)


class Residuals(NamedTuple):
    by_draw: np.ndarray
    observed: int
    covered: int  # by the 90% predictive intervals

    @classmethod
    def of(cls, fit: Fit) -> "Residuals":
        cases, predicted = fit.series.cases, fit.draws("cases", "posterior_predictive")
        below, at_most = (predicted < cases).mean(axis=0), (predicted <= cases).mean(axis=0)
        by_draw = quantile_residuals(cases, *(thinned(fit.draws(name), _DRAWS) for name in ("expected", "noise")))
        return cls(by_draw, int(np.isfinite(cases).sum()), int(np.sum((at_most >= 0.05) & (below < 0.95))))

    @property
    def typical(self) -> np.ndarray:
        """Those of the draw that fits neither best nor worst."""
        return self.by_draw[np.argsort(np.nansum(self.by_draw**2, axis=1))[len(self.by_draw) // 2]]

    def correlation(self, lag: int) -> float:
        centred = np.nan_to_num(self.by_draw - np.nanmean(self.by_draw, axis=1, keepdims=True))
        return float(np.sum(centred[:, lag:] * centred[:, :-lag]) / max(np.sum(centred**2), 1e-12))

    @property
    def chance_correlation(self) -> float:
        return 1.96 / np.sqrt(self.observed)

    @property
    def faults(self) -> list[str]:
        found = []
        if special.bdtr(self.covered, self.observed, 0.9) < 0.01:
            found.append(f"only {self.covered / self.observed:.0%} of the counts lie within their 90% intervals")
        if self.correlation(1) > max(self.chance_correlation, _LEAST_CORRELATION):
            found.append("the counts stay above or below the fit for long runs")
        return found


def residuals_section(fit: Fit, residuals: Residuals) -> Section:
    series, noun, typical = fit.series, markup.period_noun(fit.series), residuals.typical
    reach = max(3.2, 1.05 * np.nanmax(np.abs(typical)))
    course = Chart("Residuals through time", xlim=bounds(series), ylim=(-reach, reach))
    course.band(bounds(series), -1.645, 1.645, "where 90% should lie", GREY, 0.18)
    course.level(0)
    course.dots(middles(series.start, series.end), typical, colour=BLUE)

    ordered = np.sort(typical)[: residuals.observed]
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    shape = Chart("Residuals in order of size", xlabel="expected of a model that is right")
    shape.line(normal[[0, -1]], normal[[0, -1]], colour=INK, width=1, dashed=True)
    shape.dots(normal, ordered, colour=BLUE)

    lags = range(1, min(12, max(len(series) // 3, 1)) + 1)
    marks = {float(lag): str(lag) for lag in lags}
    memory = Chart("Correlation between residuals", xlabel=f"{noun}s apart", ylim=(-1, 1), xticks=marks)
    by_chance = min(residuals.chance_correlation, 1)
    memory.band([0.5, lags[-1] + 0.5], -by_chance, by_chance, colour=GREY, opacity=0.18)
    memory.ranges(lags, 0, [residuals.correlation(lag) for lag in lags], width=8, opacity=1)

    settings = settings_of(fit) if is_surveillance(fit) else None
    outlying = series.start[np.abs(residuals.by_draw.mean(axis=0)) > _OUTLYING]
    values = {
        "residuals": residuals,
        "charts": (course, shape, memory),
        "noun": noun,
        "outliers": [markup.date(day, series.frequency) for day in outlying],
        "is_flexible": settings and settings.transmission == "flexible",
        "can_loosen": settings and settings.transmission != "flexible" and not settings.outbreak,
    }
    return Section("residuals", "Residual checks", values)
