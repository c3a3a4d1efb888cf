"""Each parameter's prior against its posterior, and what the data could tell."""

from typing import Any

import numpy as np

from jaxmal.inference.results.result import Fit, tree_of
from jaxmal.posterior.diagnostics import HEADLINE
from jaxmal.report.charts import BLUE, GREY, Chart, linear_ticks, log_ticks
from jaxmal.report.markup import Section
from jaxmal.report.sections.draws import estimated, is_surveillance, meaning, topic

MOSTLY_DATA = "mostly data"

_SOME_CONTRACTION = 0.3
_LEANING = 0.45  # rank correlation with R0
_WORTH_MEASURING = 0.05  # narrowing of the interval of log R0
_BINS = 80


def verdicts(fit: Fit) -> dict[str, str]:
    """Where each estimate comes from, in a few words."""
    summary = fit.summary()
    confounded = {name for group in summary["identifiability"]["confounded"] for name in group["powers"]}
    return {name: _verdict(row, name in confounded) for name, row in summary["parameters"].items()}


def _verdict(row: dict[str, Any], is_confounded: bool) -> str:
    if row["fixed"]:
        return "fixed"
    # One factor of a product narrows only as far as the priors hold the others.
    if row["informed"] and not is_confounded:
        return MOSTLY_DATA
    # Data can move a parameter far without narrowing it.
    is_moved = abs(row["median"] - row["prior_median"]) > (row["prior_q95"] - row["prior_q05"]) / 3
    return "data and prior" if row["contraction"] > _SOME_CONTRACTION or is_moved else "mostly prior"


def r0_leans_on(fit: Fit) -> list[str]:
    """The parameters that R0 moves with although the data do not fix them, the strongest first."""
    rows = estimated(fit)
    if "R0" not in rows:
        return []
    # Density only passes on to R0 what the counts say of transmission.
    loose = [name for name, row in rows.items() if not row["informed"] and name not in ("R0", "m", "relapse_share")]
    ranks = {name: fit.draws(name).argsort().argsort() for name in ("R0", *loose)}
    strength = {name: abs(np.corrcoef(ranks["R0"], ranks[name])[0, 1]) for name in loose}
    return sorted((name for name in loose if strength[name] > _LEANING), key=lambda name: -strength[name])


def useful_measurements(fit: Fit) -> list[dict[str, Any]]:
    ranked = fit.summary()["identifiability"].get("measurements", [])
    return [one for one in ranked if (one["narrowing"] or 0) >= _WORTH_MEASURING]


def identifiability_section(fit: Fit) -> Section | None:
    rows, account = estimated(fit), fit.summary()["identifiability"]
    if not rows:
        return None
    products = [one for one in account["determined"] if len(one["powers"]) > 1]
    groups = [set(one["powers"]) for one in account["confounded"]]
    values = {
        "verdicts": verdicts(fit),
        "topics": {name: topic(fit, name) for name in rows},
        "signed": [name for name, prior in fit.priors.items() if prior.support[0] < 0],
        "determined": [one for one in products if not any(set(one["powers"]) <= group for group in groups)],
        "confounded": account["confounded"],
        "leans_on": r0_leans_on(fit),
        "measurements": account.get("measurements", []),
        "any_useful": bool(useful_measurements(fit)),
    }
    return Section("identifiability", "What the data can tell", values)


def parameters_section(fit: Fit) -> Section | None:
    labels = verdicts(fit)
    cards = [
        row
        | {"name": name, "meaning": meaning(fit, name), "verdict": labels[name], "chart": _densities(fit, name)}
        | {"is_surprising": not row["prior_q05"] <= row["median"] <= row["prior_q95"]}
        for name, row in estimated(fit).items()
    ]
    if is_surveillance(fit):
        cards.sort(key=lambda card: card["name"] not in (*HEADLINE, "m"))
    return Section("parameters", "Parameters", {"cards": cards}) if cards else None


def _densities(fit: Fit, name: str) -> Chart:
    after, prior = fit.draws(name), fit.priors.get(name)
    before = prior.quantile(np.linspace(0.0005, 0.9995, 1000)) if prior else tree_of(fit)["prior"][name].to_numpy()
    ends = np.quantile(before, [0.005, 0.995]), np.quantile(after, [0.005, 0.995])
    low, high = float(np.min(ends)), float(np.max(ends))
    is_bounded = prior is not None and np.isfinite(prior.support[1])
    is_log = low > 0 and (np.median(after) < high / 20 if is_bounded else high > 10 * low)
    if is_log:
        before, after = (np.log10(np.maximum(draws, 1e-300)) for draws in (before, after))
        low, high = np.log10(low), np.log10(high)
    ticks = log_ticks(low, high, 4) if is_log else linear_ticks(low, high, 4)
    chart = Chart(f"Prior and posterior of {name}", size="small", xlim=(low, high), xticks=ticks)
    chart.band(*_outline(before, low, high), colour=GREY, opacity=0.3)
    x, _, height = _outline(after, low, high)
    chart.band(x, 0, height, colour=BLUE, opacity=0.25)
    chart.line(x, height, width=1.4)
    return chart


def _outline(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, float, np.ndarray]:
    """A smoothed histogram of height 1, on a grid of its own so that a narrow posterior keeps its shape."""
    first, lower, upper, last = np.quantile(draws, [0, 0.25, 0.75, 1])
    width = max(0.7 * (upper - lower) * draws.size**-0.2, (high - low) / 400)
    counts, edges = np.histogram(draws, _BINS, (max(first - 2 * width, low), min(last + 2 * width, high)))
    x = (edges[:-1] + edges[1:]) / 2
    kernel = np.exp(-0.5 * ((x[:, None] - x) / width) ** 2)
    height = kernel @ counts / kernel.sum(axis=1)
    return x, 0.0, height / height.max()
