"""`fit`, the main job: sample the surveillance model's posterior for one series, and build the `Fit`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._files import PathLike
from jaxmal._runtime import in_float64
from jaxmal.inference.derived import derive
from jaxmal.inference.endemicity.history import past_of, with_past
from jaxmal.inference.inputs import Data, Population, counts_to_fit, first_stage_surveys, observed_span, one_series
from jaxmal.inference.results.assembly import assemble, interval
from jaxmal.inference.results.result import Fit, attach_model, load_fit, settings_of
from jaxmal.inference.results.storage import SURVEILLANCE
from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.imports import import_basis
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points, year_edges
from jaxmal.inference.surveillance.settings import (
    Config,
    Settings,
    complete_settings,
    covariates_named,
    gather_settings,
)
from jaxmal.inference.surveillance.timeline import YEAR, Timeline, period_edges, standard_length
from jaxmal.inference.surveillance.updating import carried_over, earlier_draws, require_same_model, resized, start_from
from jaxmal.models.flows import FlowModel
from jaxmal.models.plan import Plan
from jaxmal.models.targeting import part_in
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.draws import Estimate
from jaxmal.posterior.estimation import estimate
from jaxmal.posterior.priors import PriorLike
from jaxmal.reader.evidence import read_evidence, surveys_of
from jaxmal.reader.place_names import may_be_part
from jaxmal.reader.series import CaseSeries

_STALLED_DEVELOPMENT = 0.2  # of its speed at 25 degrees
_FURTHEST_WALL = -4.0  # in prior standard deviations; a wall at -3 can still hold a tenth of the posterior
_SINGLE_PRECISION = ("anchor", "prevalence", "R_effective")  # large, and only plotted or used to start an update

# The last axis of each quantity that has one.
_AXES = {
    "campaign_normals": "campaign_quantity",
    "expected": "period",
    "prevalence": "period",
    "R_effective": "period",
    "R0_by_year": "year",
    "density": "block",
    "anomaly": "block",
    "anchor": "block",
    "coefficients": "term",
    "habits": "wave",
    "expected_imported": "period",
    "import_coefficients": "import_term",
}


def fit(
    data: Data,
    *,
    population: Population = None,
    disease: str | None = None,
    region: str | None = None,
    imported: str | None = None,
    imported_share: float | None = None,
    tested: str | None = None,
    suspected: str | None = None,
    reporting_change: str | datetime.date | None = None,
    transmission: str | None = None,
    covariates: Sequence[str] | Mapping[str, Sequence[int]] | None = None,
    temperature: str | None = None,
    evidence: PathLike | pd.DataFrame | None = None,
    priors: Mapping[str, PriorLike] | None = None,
    method: str | None = None,
    seed: int | None = None,
    config: Config = None,
    progress: bool = True,
    model: type[FlowModel] | None = None,
    past: Plan | PathLike | pd.DataFrame | None = None,
    under_five: str | None = None,
    earlier: Fit | PathLike | None = None,
    keep_counts: bool = False,
    deaths: str | None = None,
) -> Fit:
    """Estimate R0 and the transmission parameters of one place from its case counts.

    Args:
        data: A DataFrame, a file, or a CaseSeries from `read_cases`, which has more options for reading.
        population: A number or a column, unless the data have a column that is plainly it.
        disease: "falciparum", "vivax", "dengue" or "zika". It sets the priors and the structure. By default it is the
            one that the data name, or else falciparum.
        region: Whose strains of vivax relapse here: "temperate", "tropical", "south-east-asia", "melanesia",
            "south-america", "south-asia" or "africa".
        imported: The column of imported cases, which are part of the cases.
        imported_share: In place of that column, the share of the cases that you believe to be imported.
        tested: The column of people tested. The share reported then follows the testing rate.
        suspected: The column of people suspected of malaria, which goes with `tested`.
        reporting_change: The date of a step in the share reported, which is estimated.
        transmission: "constant", "seasonal" or "flexible" (the default, except for a short outbreak of dengue or Zika).
        covariates: Columns that drive mosquito density; or each with its lags in days, by default 0, 30 and 60.
        temperature: A column in degrees C that drives biting, mosquito survival and the incubation period.
        evidence: Surveys to fit with the counts, in any form that `read_evidence` takes. Of a table
            with places, it takes this one's.
        priors: By parameter, a `Prior`, or a number that fixes it.
        method: "nuts" (the default), or "fast" for a shorter and rougher run. NUTS takes over where that fails.
        seed: The same one gives the same result.
        config: A TOML file or a dictionary of settings. The other arguments override it.
        progress: Whether to show a progress bar.
        model: Your own subclass of `FlowModel`, in place of the built-in one. Give its new parameters `priors`.
        past: Dated earlier campaigns, as a `Plan`, a plan file or a table of rounds, of which it takes this place's.
            The fit says what they averted, and plans can stop them.
        under_five: A column of the cases in children under five, which narrows the EIR.
        earlier: A fit of this place with fewer months, or its folder, to start from. Its method, options, columns,
            priors and surveys hold unless you give others.
        keep_counts: Fit every count as it stands. Otherwise those that the series cannot have produced, such as final
            zeros or 9999, are taken as unobserved, and more cases than the population can have had are refused.
        deaths: A column of malaria deaths, whose ratio to the cases gives the deaths that plans avert.

    Returns:
        The draws, with the data and settings that gave them. Check its `converged` before you use it.

    Examples:
        >>> fit = jaxmal.fit("cases.csv", method="fast", progress=False)
        >>> fit.converged
        True
        >>> r0 = fit.table().loc["R0", ["median", "q05", "q95"]]
        >>> figure = fit.plot()
    """
    settings = gather_settings(
        config,
        disease=disease,
        region=region,
        imported_share=imported_share,
        reporting_change=reporting_change,
        transmission=transmission,
        covariates=covariates,
        temperature=temperature,
        priors=priors,
        method=method,
        seed=seed,
        model=model,
        past=past,
        keep_counts=keep_counts or None,
    )
    given = {"imported": imported, "tested": tested, "suspected": suspected, "under_five": under_five, "deaths": deaths}
    columns: dict[str, Any] = {name: column for name, column in given.items() if column is not None}
    if earlier is not None:
        earlier = earlier if isinstance(earlier, Fit) else load_fit(earlier)
        before = settings_of(earlier, "An update")
        settings = carried_over(settings, before)
        if not isinstance(data, CaseSeries):
            columns = {name: before.reading[name] for name in given if name in before.reading} | columns
    series = one_series(data, population, covariates_named(settings), **columns)
    settings = gather_settings(settings, reading=columns or None)
    surveys = None if evidence is None else read_evidence(evidence)
    return fit_series(series, settings, surveys, progress=progress, earlier=earlier)


@in_float64
def fit_series(
    series: CaseSeries,
    settings: Settings,
    evidence: pd.DataFrame | None = None,
    *,
    periods: int = 0,
    progress: bool = False,
    earlier: Fit | None = None,
    only_forecasts: bool = False,
) -> Fit:
    """Fit a series that is already read. It is padded to at least `periods`, so that fits share compiled programs."""
    settings = with_past(settings, lambda past: part_in(past, series.location, series.region))
    if evidence is not None:
        evidence = surveys_of(evidence, series.location, bool(series.region) or may_be_part(settings.reading))
    settings = complete_settings(settings, observed_span(series))
    series, set_aside = counts_to_fit(series, settings)
    past_of(settings, series)  # so that bad dates of campaigns are refused before sampling
    took_over = ""
    if earlier is not None:
        require_same_model(earlier, series, settings)
        evidence = earlier.evidence if evidence is None else evidence
        if took_over := earlier.summary()["diagnostics"].get("nuts_took_over", "") if settings.method == "fast" else "":
            settings = settings.model_copy(update={"method": "nuts"})  # which can carry the earlier draws on
    evidence = None if evidence is None or evidence.empty else evidence
    periods = standard_length(series, settings, periods)
    problem = SurveillanceProblem.of(series, settings, first_stage_surveys(evidence, series, settings), periods)
    rng = np.random.default_rng(settings.seed)
    starts = starting_points(problem, series, settings)
    reused = None if earlier is None else earlier_draws(earlier, problem, series, settings, rng)
    if reused is not None:
        starts = [start_from(reused, starts[0])]
    found = estimate(
        problem,
        starts,
        settings.method,
        settings.sampler,
        rng,
        progress,
        reused,
        falls_back=True,
        doubt=_near_saturation,
    )
    settings = settings.model_copy(update={"method": found.method})
    if earlier is not None:
        found.account.setdefault("carried_draws", 0)
    if took_over:
        found.account["nuts_took_over"] = took_over

    timeline = Timeline.of(series, settings)
    years = year_edges(series)[0]
    blocks = timeline.blocks_until(period_edges(series)[-1])
    lengths = {
        "period": len(series),
        "year": len(years),
        "block": blocks,
        "term": DensityPrior.of(series, settings, timeline, blocks).size,
        "import_term": import_basis(timeline, blocks).shape[1],
    }
    found = _without_padding(problem, _by_period(problem, found), lengths, rng)
    if settings.shared:  # anchors are for a later update, which pooled fits cannot have
        found.draws.pop("anchor", None)
    derived = derive(problem, series, settings, evidence, found.draws, only_forecasts)
    found.draws.update(derived.draws)

    extra = derived.summary | ({"own_model": settings.own_model.name} if settings.own_model else {})
    by_year = {str(year): interval(found.draws["R0_by_year"][..., at]) for at, year in enumerate(years)}
    first, last = period_edges(series)[[0, -1]]
    spans = [timeline.overlap(blocks, np.array([since, last]))[0] for since in (first, max(first, last - YEAR))]
    overall, lately = (np.average(found.draws["density"], axis=-1, weights=days) for days in spans)
    extra["R0_last_year"] = interval(found.draws["R0"] * lately / overall)  # R0 is proportional to the mean density
    block_starts = np.round(timeline.block_edges(blocks)[:-1] * 86400).astype("datetime64[s]")
    fitted = assemble(
        problem,
        found,
        derived.prior_sample,
        series,
        evidence,
        model=SURVEILLANCE,
        settings=settings.model_dump(mode="json"),
        axes=_AXES,
        coordinates={"year": years, "block": block_starts},
        extra=extra | {"disease": settings.disease, "transmission": settings.transmission, "R0_by_year": by_year},
        rng=rng,
        cautions=set_aside + _winter_cautions(problem, blocks) + derived.cautions,
        derived=derived.priors,
        second_stage_problems=derived.problems,
    )
    if settings.model is not None:
        attach_model(fitted, settings.model)
    return fitted


def _by_period(problem: SurveillanceProblem, found: Estimate) -> Estimate:
    """Add up each period's local and imported cases, and their log likelihoods, where they were fitted apart."""
    if problem.reporting.is_split is None:
        return found
    expected = np.asarray(problem.reporting.totals(found.draws["expected"]))
    local, imported = np.split(found.log_likelihood, 2, axis=-1)
    return found._replace(draws=found.draws | {"expected": expected}, log_likelihood=local + imported)


def _without_padding(
    problem: SurveillanceProblem, found: Estimate, lengths: Mapping[str, int], rng: np.random.Generator
) -> Estimate:
    """Cut the draws to the series' own `lengths` by axis, take the padding's share out of `lp`, and drop empty ones."""
    draws = found.draws | {"anchor": found.positions[..., problem.latent_slice("anchor")]}
    sizes = {name: lengths[_AXES[name]] for name in draws if _AXES.get(name) in lengths}
    latent, lp_change = resized(draws, {name: sizes[name] for name in problem.latent_sizes if name in sizes}, rng)
    draws |= {name: draws[name][..., :size] for name, size in sizes.items()} | latent
    draws |= {name: draws[name].astype(np.float32) for name in _SINGLE_PRECISION}
    statistics = found.statistics and found.statistics | {"lp": found.statistics["lp"] + lp_change}
    return found._replace(draws={name: rows for name, rows in draws.items() if rows.size}, statistics=statistics)


def _near_saturation(calibration: Calibration) -> str:
    """Say why the fast method could pass its checks and still give an upper limit of R0 that is far too low."""
    if calibration.linearisation.probes.get("probe_wall", -np.inf) <= _FURTHEST_WALL:
        return ""
    return "cases are so common that R0 may be high with few of them reported, a reading that the fast method can miss"


def _winter_cautions(problem: SurveillanceProblem, blocks: int) -> list[str]:
    traits = problem.place.traits
    if traits is None:
        return []
    development = np.asarray(traits.development)[: blocks * problem.dynamics.steps_per_block]
    stalled = np.mean(development < _STALLED_DEVELOPMENT)
    caution = (
        f"Temperature all but stops the parasite's development for {stalled:.0%} of the time. R0 is taken at "
        "average conditions, so it understates transmission in the season, perhaps by far. Read R0_periodic, "
        "which follows the seasons."
    )
    return [caution] if stalled > 0.05 else []
