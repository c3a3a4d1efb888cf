"""An estimate, its prior draws and its data, put together as a Fit."""

import datetime
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxmal import __version__
from jaxmal._errors import JaxmalWarning
from jaxmal._files import Json
from jaxmal.inference.results import storage
from jaxmal.inference.results.result import Fit
from jaxmal.posterior.diagnostics import HEADLINE, Verdict
from jaxmal.posterior.draws import Estimate
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.identifiability import INFORMED, identifiability
from jaxmal.posterior.observation import draw_counts
from jaxmal.posterior.priors import Prior, unbounded, unbounded_moments
from jaxmal.posterior.problem import Problem
from jaxmal.reader.checks import check_series
from jaxmal.reader.series import CaseSeries

PRIOR_DRAWS, POOLED_PRIOR_DRAWS = 2000, 1000
_SAMPLE = ("chain", "draw")


def prior_draws(priors: Mapping[str, Prior], rng: np.random.Generator, count: int = PRIOR_DRAWS) -> Arrays:
    """Of every parameter. Each is stratified, which steadies the variances that contraction is measured against."""
    levels = (np.arange(count) + 0.5) / count
    return {name: prior.quantile(rng.permutation(levels)) for name, prior in priors.items()}


def unanswered(series: CaseSeries, reporting_change: datetime.date | str | None) -> list[str]:
    """The warnings about a series, but for that of a jump if the fit allows for one."""
    return [text for text in check_series(series) if not (reporting_change and "--reporting-change" in text)]


def interval(draws: np.ndarray) -> dict[str, float]:
    return dict(zip(("median", "q05", "q95"), np.quantile(draws, [0.5, 0.05, 0.95]).tolist(), strict=True))


def _parameter(name: str, prior: Prior | None, posterior: Arrays, before: Arrays, verdict: Verdict) -> dict[str, Json]:
    """R0 has no prior of its own: its prior draws follow from the others'."""
    contraction = None
    if prior is None:
        draws, at_prior = posterior[name], interval(before[name])
        if (variance := np.var(np.log(before[name][before[name] > 0]))) > 1e-20:
            contraction = 1 - np.var(np.log(draws)) / variance
    else:
        draws = np.array(prior.arguments) if prior.is_fixed else posterior[name]
        at_prior = dict(zip(("median", "q05", "q95"), prior.quantile([0.5, 0.05, 0.95]).tolist(), strict=True))
        if not prior.is_fixed:
            contraction = 1 - np.var(unbounded(prior, draws)) / unbounded_moments(prior)[1] ** 2
    return {
        **interval(draws),
        "rhat": verdict.rhat.get(name),
        "ess_bulk": verdict.ess_bulk.get(name),
        **{f"prior_{key}": value for key, value in at_prior.items()},
        "contraction": contraction,
        "informed": bool(contraction is not None and contraction > INFORMED),
        "fixed": contraction is None,
        "prior": str(prior or "follows from the other priors"),
        "source": prior.source if prior else "",
    }


def _as_json(content: Json) -> str:
    def finite(value: Json) -> Json:
        if isinstance(value, Mapping):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(content), allow_nan=False)


def _group(arrays: Arrays, axes: Mapping[str, str], coordinates: Mapping[str, ArrayLike]) -> xr.Dataset:
    variables = {name: (_SAMPLE + ((axes[name],) if name in axes else ()), values) for name, values in arrays.items()}
    used = {axis: coordinates[axis] for name, axis in axes.items() if name in arrays and axis in coordinates}
    sizes = next(iter(arrays.values())).shape
    return xr.Dataset(variables, used | {"chain": np.arange(sizes[0]), "draw": np.arange(sizes[1])})


def assemble(
    problem: Problem,
    found: Estimate,
    before: Arrays,
    series: CaseSeries,
    evidence: pd.DataFrame | None,
    *,
    model: str,
    settings: Mapping[str, Any],
    axes: Mapping[str, str],
    coordinates: Mapping[str, ArrayLike],
    extra: Mapping[str, Json],
    rng: np.random.Generator,
    cautions: Sequence[str] = (),
    derived: Mapping[str, Prior | None] | None = None,
) -> Fit:
    """`before` holds prior draws. `settings` is plain data with at least `priors`, `method` and `seed`.

    `axes` names the last axis of each quantity that has one, `coordinates` labels those axes, and `extra` goes into
    the summary. `derived` quantities, which were not sampled, join its parameters with any priors of their own.
    """
    priors = {name: Prior(**table) for name, table in settings["priors"].items()}
    posterior, verdict = found.draws, found.verdict
    names = dict.fromkeys([*(name for name in HEADLINE if name in priors or name in posterior), *priors])
    described = {name: priors.get(name) for name in names} | dict(derived or {})
    chains, draws = posterior["expected"].shape[:2]
    summary = {
        "format_version": storage.FORMAT_VERSION,
        "jaxmal_version": __version__,
        "location": series.location,
        **({"region": series.region} if series.region else {}),
        "model": model,
        "method": settings["method"],
        "seed": settings["seed"],
        "data": {
            "start": str(series.start[0]),
            "end": str(series.end[-1]),
            "frequency": series.frequency,
            "periods": len(series),
            "observed": int(np.isfinite(series.cases).sum()),
            "cases": float(np.nansum(series.cases)),
            "surveys": 0 if evidence is None else len(evidence),
            "warnings": [str(text) for text in (*unanswered(series, settings.get("reporting_change")), *cautions)],
        },
        "parameters": {name: _parameter(name, one, posterior, before, verdict) for name, one in described.items()},
        **extra,
        "diagnostics": {
            "converged": not verdict.problems,
            "divergences": int(np.sum(found.statistics.get("diverging", 0))),
            "draws": chains * draws,
            "chains": chains,
            "problems": verdict.problems,
            **found.account,
        },
        "identifiability": identifiability(problem, found.calibration, priors),
    }
    for caution in cautions:
        warnings.warn(caution, JaxmalWarning, stacklevel=4)
    if verdict.problems:
        remedy = "Use --method nuts" if settings["method"] == "fast" else "Raise max_draws or narrow the priors"
        message = f"The fit of {series.location} did not converge: {'; '.join(verdict.problems[:3])}. {remedy}."
        warnings.warn(message, JaxmalWarning, stacklevel=4)

    periods, seen = series.start.astype("datetime64[s]"), np.isfinite(series.cases)
    by_period = {"cases": "period"}
    noise = posterior.get("noise", priors["noise"].arguments[0])
    free = {name: values[None] for name, values in before.items() if name in posterior}
    groups = {
        "posterior": _group(posterior, {"expected": "period", **axes}, {"period": periods, **coordinates}),
        "prior": _group(free, {}, {}) if free else None,
        "posterior_predictive": _group(
            {"cases": draw_counts(rng, posterior["expected"], noise)}, by_period, {"period": periods}
        ),
        # An unobserved period has no likelihood, and a zero there would distort leave-one-out scores.
        "log_likelihood": _group(
            {"cases": found.log_likelihood[..., np.flatnonzero(seen)]}, by_period, {"period": periods[seen]}
        ),
        "sample_stats": _group(found.statistics, {}, {}) if found.statistics else None,
        "observed_data": xr.Dataset({"cases": ("period", series.cases)}, {"period": periods}),
        "constant_data": storage.data_group(series, evidence),
    }
    tree = xr.DataTree.from_dict({name: group for name, group in groups.items() if group is not None})
    tree.attrs = {
        "format_version": storage.FORMAT_VERSION,
        "model": model,
        "settings": _as_json(settings),
        "summary": _as_json(summary),
    }
    return Fit(tree)
