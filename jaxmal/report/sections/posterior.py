"""The report's checks of the posterior: identifiability, priors against posteriors, convergence and residuals."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmal._charting import BLUE, GREY, INK, ORANGE
from jaxmal.inference.endemicity.estimation import LEAST_EFFECTIVE
from jaxmal.inference.results.assembly import convergence_remedy, has_second_stage_burden
from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.posterior.diagnostics import HEADLINE, STRICT
from jaxmal.report import markup
from jaxmal.report.charts import Chart, linear_ticks, log_ticks
from jaxmal.report.markup import Section
from jaxmal.report.sections.common import (
    date_limits,
    estimated,
    is_from_data,
    is_method_only,
    is_surveillance,
    meaning,
    midpoints,
    thinned,
    topic,
)

MOSTLY_DATA = "mostly data"
OF_BURDEN = ("EIR", "fever_reporting")  # the second stage's parameters among the findings

_SOME_CONTRACTION = 0.3
_MIN_RANK_CORRELATION = 0.45  # with R0, for a parameter to be named
_WORTH_MEASURING = 0.05  # narrowing of the interval of log R0
_BINS = 80
_CHAIN_COLOURS = (BLUE, ORANGE, "#2e8b6b", "#8459a8")
_TRACE_LENGTH = 400
_RESIDUAL_DRAWS = 25
_MAX_RESIDUAL = 5.0
_OUTLIER_RESIDUAL = 3.5
_MIN_AUTOCORRELATION = 0.3  # that is worth a reader's attention, however long the series


def verdicts(fit: Fit) -> dict[str, str]:
    """Label each parameter by whether the data or the prior determine it."""
    summary = fit.summary()
    confounded = {name for group in summary["identifiability"]["confounded"] for name in group["powers"]}
    return {name: _verdict(row, name in confounded) for name, row in summary["parameters"].items()}


def _verdict(row: dict[str, Any], is_confounded: bool) -> str:
    if row["fixed"]:
        return "fixed"
    # One factor of a product narrows only as far as the priors hold the others.
    if is_from_data(row) and not is_confounded:
        return MOSTLY_DATA
    # Data can move a parameter far without narrowing it.
    is_moved = abs(row["median"] - row["prior_median"]) > (row["prior_q95"] - row["prior_q05"]) / 3
    return "data and prior" if row["contraction"] > _SOME_CONTRACTION or is_moved else "mostly prior"


def r0_depends_on(fit: Fit) -> list[str]:
    """Return the parameters that correlate with R0 but that the data do not inform, the strongest first."""
    rows = estimated(fit)
    if "R0" not in rows:
        return []
    # Density only passes on to R0 what the counts say of transmission.
    names = [name for name, row in rows.items() if not is_from_data(row) and name not in ("R0", "m", "relapse_share")]
    ranks = {name: fit.draws(name).argsort().argsort() for name in ("R0", *names)}
    strength = {name: abs(np.corrcoef(ranks["R0"], ranks[name])[0, 1]) for name in names}
    return sorted((name for name in names if strength[name] > _MIN_RANK_CORRELATION), key=lambda name: -strength[name])


def useful_measurements(fit: Fit) -> list[dict[str, Any]]:
    ranked = fit.summary()["identifiability"].get("measurements", [])
    return [one for one in ranked if (one["narrowing"] or 0) >= _WORTH_MEASURING]


def identifiability_section(fit: Fit) -> Section | None:
    rows = estimated(fit)
    identifiability = fit.summary()["identifiability"]
    if not rows:
        return None
    products = [one for one in identifiability["determined"] if len(one["powers"]) > 1]
    groups = [set(one["powers"]) for one in identifiability["confounded"]]
    values = {
        "verdicts": verdicts(fit),
        "topics": {name: topic(fit, name) for name in fit.summary()["parameters"]},
        "signed": [name for name, prior in fit.priors.items() if prior.support[0] < 0],
        "determined": [one for one in products if not any(set(one["powers"]) <= group for group in groups)],
        "confounded": identifiability["confounded"],
        "depends_on": r0_depends_on(fit),
        "measurements": identifiability.get("measurements", []),
        "any_useful": bool(useful_measurements(fit)),
    }
    return Section("identifiability", "What the data can tell", values)


def parameters_section(fit: Fit) -> Section | None:
    labels = verdicts(fit)
    labels |= {name: "of the method" for name in labels if is_method_only(fit, name)}
    summary = fit.summary()
    rows = estimated(fit)
    if has_second_stage_burden(summary):
        rows |= {name: summary["parameters"][name] for name in OF_BURDEN if labels[name] != "fixed"}
    cards = [
        row
        | {"name": name, "meaning": meaning(fit, name), "verdict": labels[name], "chart": _density_chart(fit, name)}
        | {"is_surprising": not row["prior_q05"] <= row["median"] <= row["prior_q95"]}
        for name, row in rows.items()
    ]
    if is_surveillance(fit):
        cards.sort(
            key=lambda card: card["name"] not in (*HEADLINE, *OF_BURDEN, "m") or is_method_only(fit, card["name"])
        )
    return Section("parameters", "Parameters", {"cards": cards}) if cards else None


def _density_chart(fit: Fit, name: str) -> Chart:
    posterior_draws = fit.draws(name)
    prior = fit.priors.get(name)
    prior_draws = prior.quantile(np.linspace(0.0005, 0.9995, 1000)) if prior else tree_of(fit)["prior"][name].to_numpy()
    ends = np.quantile(prior_draws, [0.005, 0.995]), np.quantile(posterior_draws, [0.005, 0.995])
    low, high = float(np.min(ends)), float(np.max(ends))
    is_bounded = prior is not None and np.isfinite(prior.support[1])
    is_log = low > 0 and (np.median(posterior_draws) < high / 20 if is_bounded else high > 10 * low)
    if is_log:
        prior_draws, posterior_draws = (np.log10(np.maximum(draws, 1e-300)) for draws in (prior_draws, posterior_draws))
        low, high = np.log10(low), np.log10(high)
    ticks = log_ticks(low, high, 4) if is_log else linear_ticks(low, high, 4)
    chart = Chart(f"Prior and posterior of {name}", size="small", xlim=(low, high), xticks=ticks)
    chart.band(*_kernel_density(prior_draws, low, high), colour=GREY, opacity=0.3)
    x, _, height = _kernel_density(posterior_draws, low, high)
    chart.band(x, 0, height, colour=BLUE, opacity=0.25)
    chart.line(x, height, width=1.4)
    return chart


def _kernel_density(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Return x, a baseline and a binned density of height 1. Its own grid keeps a narrow posterior in shape."""
    first, lower, upper, last = np.quantile(draws, [0, 0.25, 0.75, 1])
    width = max(0.7 * (upper - lower) * draws.size**-0.2, (high - low) / 400)
    counts, edges = np.histogram(draws, _BINS, (max(first - 2 * width, low), min(last + 2 * width, high)))
    x = (edges[:-1] + edges[1:]) / 2
    kernel = np.exp(-0.5 * ((x[:, None] - x) / width) ** 2)
    height = kernel @ counts / kernel.sum(axis=1)
    return x, 0.0, height / height.max()


def diagnostics_section(fit: Fit) -> Section:
    summary = fit.summary()
    rows: list[dict[str, Any]] = []
    for name, row in estimated(fit).items():
        max_rhat, min_ess = STRICT.of(name)
        if summary["method"] == "nuts":
            rhat_ok = (row["rhat"] or np.inf) <= max_rhat
            ess_ok = (row["ess_bulk"] or 0) >= min_ess
            rows.append(row | {"name": name, "rhat_ok": rhat_ok, "ess_ok": ess_ok})
    values = dict.fromkeys(("effective_draws", "pareto_k", "carried_draws", "nuts_took_over")) | summary["diagnostics"]
    values |= {
        "method": summary["method"],
        "rows": rows,
        "trace": _trace_plot(fit, rows[0]["name"], summary["diagnostics"]["chains"]) if rows else None,
        "headline": [row["name"] for row in rows if row["name"] in HEADLINE],
        "limits": STRICT,
        "second_stage_draws": summary.get("endemicity", {}).get("effective_draws"),
        "least_effective": LEAST_EFFECTIVE,
        "remedy": convergence_remedy(summary["method"], summary["diagnostics"]),
    }
    return Section("diagnostics", "Diagnostics", values)


def _trace_plot(fit: Fit, name: str, chains: int) -> Chart:
    draws = fit.draws(name).reshape(chains, -1)
    shown = thinned(np.arange(draws.shape[1]), _TRACE_LENGTH)
    margin = np.ptp(draws) / 20 or 1.0
    limits = (draws.min() - margin, draws.max() + margin)
    chart = Chart(f"{name.replace('R0', 'R₀')} along each chain", xlabel="draw", ylim=limits)
    for at, chain in enumerate(draws):
        chart.line(shown, chain[shown], colour=_CHAIN_COLOURS[at % len(_CHAIN_COLOURS)], width=0.7)
    return chart


def quantile_residuals(
    cases: Float[np.ndarray, " period"], expected: Float[np.ndarray, "draw period"], noise: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, "draw period"]:
    """Return randomised quantile residuals of negative binomial counts (Dunn and Smyth 1996), NaN where unobserved.

    Those of one posterior draw are independent and standard normal if the model is right. Those of the predictive
    distribution would not be, since flexible transmission bends towards every count.
    """
    size = noise[:, None] ** -2.0
    probability = size / (size + expected)
    at_most = special.betainc(size, cases + 1, probability)
    below = np.where(cases > 0, special.betainc(size, np.maximum(cases, 1), probability), 0.0)
    level = below + np.random.default_rng(0).uniform(size=expected.shape) * (at_most - below)
    return np.clip(special.ndtri(level), -_MAX_RESIDUAL, _MAX_RESIDUAL)


class Residuals(NamedTuple):
    """A fit's quantile residuals, and how many of its counts lie within their predictive intervals."""

    by_draw: Float[np.ndarray, "draw period"]
    observed: int
    covered: int  # by the 90% predictive intervals

    @classmethod
    def of(cls, fit: Fit) -> "Residuals":
        cases = fit.series.cases
        predicted = fit.draws("cases", "posterior_predictive")
        below = (predicted < cases).mean(axis=0)
        at_most = (predicted <= cases).mean(axis=0)
        by_draw = quantile_residuals(
            cases, *(thinned(fit.draws(name), _RESIDUAL_DRAWS) for name in ("expected", "noise"))
        )
        return cls(by_draw, int(np.isfinite(cases).sum()), int(np.sum((at_most >= 0.05) & (below < 0.95))))

    @property
    def typical(self) -> np.ndarray:
        """The residuals of the draw with the median sum of squares."""
        return self.by_draw[np.argsort(np.nansum(self.by_draw**2, axis=1))[len(self.by_draw) // 2]]

    def autocorrelation(self, lag: int) -> float:
        centred = np.nan_to_num(self.by_draw - np.nanmean(self.by_draw, axis=1, keepdims=True))
        return float(np.sum(centred[:, lag:] * centred[:, :-lag]) / max(np.sum(centred**2), 1e-12))

    @property
    def autocorrelation_bound(self) -> float:
        """The 95% bound on the autocorrelation of white noise."""
        return 1.96 / np.sqrt(self.observed)

    @property
    def misfits(self) -> list[str]:
        found = []
        if special.bdtr(self.covered, self.observed, 0.9) < 0.01:
            found.append(f"only {self.covered / self.observed:.0%} of the counts lie within their 90% intervals")
        if self.autocorrelation(1) > max(self.autocorrelation_bound, _MIN_AUTOCORRELATION):
            found.append("the counts stay above or below the fit for long runs")
        return found


def residuals_section(fit: Fit, residuals: Residuals) -> Section:
    series = fit.series
    noun = markup.period_noun(fit.series)
    typical = residuals.typical
    limit = max(3.2, 1.05 * np.nanmax(np.abs(typical)))
    over_time = Chart("Residuals through time", xlim=date_limits(series), ylim=(-limit, limit))
    over_time.band(date_limits(series), -1.645, 1.645, "where 90% should lie", GREY, 0.18)
    over_time.level(0)
    over_time.dots(midpoints(series), typical, colour=BLUE)

    ordered = np.sort(typical)[: residuals.observed]
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    qq_plot = Chart("Residuals in order of size", xlabel="expected of a model that is right")
    qq_plot.line(normal[[0, -1]], normal[[0, -1]], colour=INK, width=1, dashed=True)
    qq_plot.dots(normal, ordered, colour=BLUE)

    lags = range(1, min(12, max(len(series) // 3, 1)) + 1)
    marks = {float(lag): str(lag) for lag in lags}
    correlogram = Chart("Correlation between residuals", xlabel=f"{noun}s apart", ylim=(-1, 1), xticks=marks)
    bound = min(residuals.autocorrelation_bound, 1)
    correlogram.band([0.5, lags[-1] + 0.5], -bound, bound, colour=GREY, opacity=0.18)
    correlogram.ranges(lags, 0, [residuals.autocorrelation(lag) for lag in lags], width=8, opacity=1)

    settings = settings_of(fit) if is_surveillance(fit) else None
    outlying = series.start[np.abs(residuals.by_draw.mean(axis=0)) > _OUTLIER_RESIDUAL]
    values = {
        "residuals": residuals,
        "charts": (over_time, qq_plot, correlogram),
        "noun": noun,
        "outliers": [markup.date(day, series.frequency) for day in outlying],
        "is_flexible": settings and settings.transmission == "flexible",
        "can_loosen": settings and settings.transmission != "flexible" and not settings.outbreak,
    }
    return Section("residuals", "Residual checks", values)
