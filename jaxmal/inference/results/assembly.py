"""Building a `Fit` from the sampler's output: the summary, the warnings, and ArviZ's groups of draws."""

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
from jaxmal._errors import ConvergenceWarning, JaxmalWarning
from jaxmal._files import Json
from jaxmal.inference.results import storage
from jaxmal.inference.results.result import Fit
from jaxmal.models.dimensions import Dims, as_dims, whole_name
from jaxmal.posterior.diagnostics import HEADLINE
from jaxmal.posterior.draws import Estimate
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.identifiability import identifiability, is_informed
from jaxmal.posterior.priors import Prior, unbounded, unbounded_moments
from jaxmal.posterior.problem import Problem, draw_counts
from jaxmal.reader.checks import series_warnings
from jaxmal.reader.joint import JointSeries
from jaxmal.reader.series import CaseSeries

PRIOR_DRAWS = 2000
_SAMPLE = ("chain", "draw")
_QUANTILES = {"median": 0.5, "q05": 0.05, "q95": 0.95}


def prior_draws(priors: Mapping[str, Prior], rng: np.random.Generator, count: int = PRIOR_DRAWS) -> Arrays:
    """Draw a Latin hypercube from the priors, which steadies the variances that contraction is measured against."""
    levels = (np.arange(count) + 0.5) / count
    return {name: prior.quantile(rng.permutation(levels)) for name, prior in priors.items()}


def interval(draws: np.ndarray) -> dict[str, float]:
    """Return the median and the 90% interval."""
    return dict(zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values())).tolist(), strict=True))


def has_second_stage_burden(summary: Mapping[str, Any]) -> bool:
    """Whether the model with immunity gives the burden. The first stage's versions then only serve the method."""
    return "prevalence_2_10" in summary.get("endemicity", {})


def burden(summary: Mapping[str, Any], series: CaseSeries, prevalence: np.ndarray | None) -> dict[str, Any]:
    """Return the one `prevalence`, `share_reported` and `EIR` of a surveillance fit. One that it lacks is None.

    `prevalence` holds the first stage's draws by period, or is None for an outbreak.
    """

    def parameter(name: str) -> dict[str, Json]:
        return {key: summary["parameters"][name][key] for key in _QUANTILES} | {"name": name}

    if has_second_stage_burden(summary):
        endemicity = summary["endemicity"]
        in_children = endemicity["prevalence_2_10"] | {"name": "prevalence_2_10", "start": endemicity["start"]}
        return {"prevalence": in_children, "share_reported": parameter("fever_reporting"), "EIR": parameter("EIR")}
    in_all = None
    if prevalence is not None:
        last_year = series.end > series.end[-1] - np.timedelta64(365, "D")
        start = str(series.start[last_year][0])
        in_all = interval(prevalence[..., last_year].mean(axis=-1)) | {"name": "prevalence", "start": start}
    return {"prevalence": in_all, "share_reported": parameter("reporting"), "EIR": None}


def convergence_remedy(method: str, diagnostics: Mapping[str, Any]) -> str:
    """Say what to try for a fit that did not converge. No option of the first stage's sampler helps the second."""
    second = diagnostics.get("second_stage_problems", [])
    remedies = ["Check the population, any surveys, and the dates and coverages of any past campaigns."] * bool(second)
    if len(diagnostics["problems"]) > len(second):
        remedies.append("Use --method nuts." if method == "fast" else "Raise max_draws or narrow the priors.")
    return " ".join(remedies)


def assemble(
    problem: Problem,
    estimate: Estimate,
    prior_sample: Arrays,
    series: CaseSeries | JointSeries,
    evidence: pd.DataFrame | None,
    *,
    model: str,
    settings: Mapping[str, Any],
    axes: Mapping[str, Dims],
    coordinates: Mapping[str, ArrayLike],
    extra: Mapping[str, Json],
    rng: np.random.Generator,
    cautions: Sequence[str] = (),
    derived: Mapping[str, Prior | None] | None = None,
    second_stage_problems: Sequence[str] = (),
    predictive: np.ndarray | None = None,
) -> Fit:
    """Build the `Fit`, and issue the `cautions` and any failure to converge as warnings.

    `settings` is plain data with at least `priors`, `method` and `seed`. `axes` names the last axes of each quantity
    that has any, `coordinates` labels those axes, and `extra` goes into the summary. `derived` quantities, which were
    not sampled, are summarised like parameters, with any priors of their own. The posterior `predictive` draws are
    by default negative binomial.
    """
    priors = {name: Prior(**table) for name, table in settings["priors"].items()}
    headline = [name for name in HEADLINE if name in priors or np.ndim(estimate.draws.get(name, 0)) == len(_SAMPLE)]
    single = series if isinstance(series, CaseSeries) else None
    checks = (
        series_warnings(single, bool(settings.get("reporting_change")), bool(settings.get("past"))) if single else []
    )
    summarised = {name: priors.get(name) for name in (*headline, *priors)} | dict(derived or {})
    summary: dict[str, Any] = {
        "format_version": storage.FORMAT_VERSION,
        "jaxmal_version": __version__,
        "location": series.location,
        **({"region": single.region} if single and single.region else {}),
        "model": model,
        "method": settings["method"],
        "seed": settings["seed"],
        "data": _data_summary(series, evidence, [*checks, *cautions]),
        "parameters": {name: _parameter_summary(name, one, estimate, prior_sample) for name, one in summarised.items()},
        **extra,
        "diagnostics": _diagnostics(estimate, second_stage_problems),
        "identifiability": identifiability(problem, estimate.calibration, priors),
    }
    if single and model == storage.SURVEILLANCE:
        summary["burden"] = burden(summary, single, None if settings["outbreak"] else estimate.draws["prevalence"])
        summary["method_only"] = ["reporting", "prevalence"] if has_second_stage_burden(summary) else []
    for caution in cautions:
        warnings.warn(caution, JaxmalWarning, stacklevel=4)
    if problems := summary["diagnostics"]["problems"]:
        remedy = convergence_remedy(settings["method"], summary["diagnostics"])
        message = f"The fit of {series.location} did not converge: {'; '.join(problems[:3])}. {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

    if predictive is None:
        noise = estimate.draws.get("noise", priors["noise"].arguments[0])
        predictive = draw_counts(rng, estimate.draws["expected"], noise)
    groups = _arviz_groups(estimate, prior_sample, predictive, storage.rows_of(series), axes, coordinates)
    tree = xr.DataTree.from_dict(groups | {"constant_data": storage.data_group(series, evidence)})
    tree.attrs = {
        "format_version": storage.FORMAT_VERSION,
        "model": model,
        "settings": json.dumps(_without_nan(settings), allow_nan=False),
        "summary": json.dumps(_without_nan(summary), allow_nan=False),
    }
    return Fit(tree)


def _data_summary(
    series: CaseSeries | JointSeries, evidence: pd.DataFrame | None, cautions: Sequence[str]
) -> dict[str, Json]:
    rows = storage.rows_of(series)
    return {
        "start": str(rows["start"].min().date()),
        "end": str(rows["end"].max().date()),
        "frequency": series.frequency if isinstance(series, CaseSeries) else None,
        "periods": len(rows),
        "observed": int(rows["cases"].count()),
        "cases": float(rows["cases"][rows["tested"].isna()].sum() if "tested" in rows else rows["cases"].sum()),
        "surveys": 0 if evidence is None else len(evidence),
        "warnings": [str(text) for text in cautions],
    }


def _parameter_summary(name: str, prior: Prior | None, estimate: Estimate, prior_sample: Arrays) -> dict[str, Json]:
    """Summarise one parameter. A derived one such as R0 has no `prior`, and is compared with its prior draws."""
    contraction = None
    if prior is None:
        draws = estimate.draws[name]
        from_prior = prior_sample[name]
        prior_interval = interval(from_prior)
        if (variance := np.var(np.log(from_prior[from_prior > 0]))) > 1e-20:
            contraction = 1 - np.var(np.log(draws)) / variance
    else:
        draws = np.array(prior.arguments) if prior.is_fixed else estimate.draws[name]
        prior_interval = dict(zip(_QUANTILES, prior.quantile(list(_QUANTILES.values())).tolist(), strict=True))
        if not prior.is_fixed:
            contraction = 1 - np.var(unbounded(prior, draws)) / unbounded_moments(prior)[1] ** 2
    found = interval(draws)
    return {
        **found,
        "rhat": estimate.verdict.rhat.get(name),
        "ess_bulk": estimate.verdict.ess_bulk.get(name),
        **{f"prior_{key}": value for key, value in prior_interval.items()},
        "contraction": contraction,
        "informed": is_informed(contraction, found["q05"], found["q95"]),
        "fixed": contraction is None,
        "prior": str(prior or "follows from the other priors"),
        "source": prior.source if prior else "",
    }


def _diagnostics(estimate: Estimate, second_stage_problems: Sequence[str]) -> dict[str, Json]:
    chains, draws = estimate.draws["expected"].shape[:2]
    problems = [*second_stage_problems, *estimate.verdict.problems]
    return {
        "converged": not problems,
        "divergences": int(np.sum(estimate.statistics.get("diverging", 0))),
        "draws": chains * draws,
        "chains": chains,
        "problems": problems,
        **({"second_stage_problems": list(second_stage_problems)} if second_stage_problems else {}),
        **estimate.account,
    }


def _without_nan(value: Json) -> Json:
    """Replace each NaN and infinity by None, since JSON has neither."""
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _arviz_groups(
    estimate: Estimate,
    prior_sample: Arrays,
    predictive: np.ndarray,
    rows: pd.DataFrame,
    axes: Mapping[str, Dims],
    coordinates: Mapping[str, ArrayLike],
) -> dict[str, xr.Dataset]:
    periods = rows["start"].to_numpy("datetime64[s]")
    cases = rows["cases"].to_numpy()
    by_period = {"cases": "period"}
    # An unobserved period has no likelihood, and a zero there would distort leave-one-out scores.
    seen = np.flatnonzero(np.isfinite(cases))
    groups = {"posterior": _group(estimate.draws, {"expected": "period", **axes}, {"period": periods, **coordinates})}
    if free := {name: values[None] for name, values in prior_sample.items() if name in estimate.draws}:
        groups["prior"] = _group(free, axes, coordinates)
    groups["posterior_predictive"] = _group({"cases": predictive}, by_period, {"period": periods})
    groups["log_likelihood"] = _group(
        {"cases": estimate.log_likelihood[..., seen]}, by_period, {"period": periods[seen]}
    )
    if estimate.statistics:
        groups["sample_stats"] = _group(estimate.statistics, {}, {})
    groups["observed_data"] = xr.Dataset({"cases": ("period", cases)}, {"period": periods})
    return groups


def _group(arrays: Arrays, axes: Mapping[str, Dims], coordinates: Mapping[str, ArrayLike]) -> xr.Dataset:
    """Label `arrays` by chain and draw, and by the last axes that `axes` names. An element is kept in its array."""
    dims = {name: _SAMPLE + as_dims(axes.get(name, ())) for name in arrays if name == whole_name(name)}
    variables = {name: (own, arrays[name]) for name, own in dims.items()}
    used = {axis: coordinates[axis] for own in dims.values() for axis in own if axis in coordinates}
    chains, draws = next(iter(arrays.values())).shape[:2]
    return xr.Dataset(variables, used | {"chain": np.arange(chains), "draw": np.arange(draws)})
