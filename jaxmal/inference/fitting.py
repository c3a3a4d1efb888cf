"""The main job: the surveillance model fitted to one series."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmal._files import PathLike
from jaxmal._runtime import in_float64
from jaxmal.inference.derived import derive, from_the_prior, with_origins_joined
from jaxmal.inference.endemicity.past import past_of
from jaxmal.inference.inputs import Data, Population, observed_span, of_all_ages, one_series
from jaxmal.inference.results.assembly import assemble, interval
from jaxmal.inference.results.result import Fit, attach_model, load_fit
from jaxmal.inference.results.storage import SURVEILLANCE
from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.imports import import_basis
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points, year_edges
from jaxmal.inference.surveillance.settings import Config, Settings, completed, covariates_named, gather_settings
from jaxmal.inference.surveillance.timeline import Timeline, period_edges, standard_length
from jaxmal.inference.surveillance.updating import earlier_of, of_padding, require_same_model, start_from
from jaxmal.models.flows import FlowModel
from jaxmal.models.plan import Plan
from jaxmal.posterior.draws import Estimate
from jaxmal.posterior.estimation import estimate
from jaxmal.posterior.priors import PriorLike
from jaxmal.reader.evidence import read_evidence
from jaxmal.reader.series import CaseSeries

_STALLED_DEVELOPMENT = 0.2  # of its speed at 25 degrees
_FURTHEST_WALL = -4.0  # in prior standard deviations; a wall at -3 can still hold a tenth of the posterior

_AXES = {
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
    past: Plan | PathLike | None = None,
    under_five: str | None = None,
    earlier: Fit | PathLike | None = None,
) -> Fit:
    """Estimate R0 and the transmission parameters of one place from its case counts.

    Args:
        data: A DataFrame, a file, or a CaseSeries from `read_cases`, which has more options for reading.
        population: A number or a column, unless the data have a column that is plainly it.
        disease: "falciparum" (the default), "vivax", "dengue" or "zika". It sets the priors and the structure.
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
        evidence: Surveys to fit with the counts, in any form that `read_evidence` takes.
        priors: By parameter, a `Prior`, or a number that fixes it.
        method: "nuts" (the default), or "fast" for a shorter and rougher run.
        seed: The same one gives the same result.
        config: A TOML file or a dictionary of settings. The other arguments override it.
        progress: Whether to show a progress bar.
        model: Your own subclass of `FlowModel`, in place of the built-in one. Give its new parameters `priors`.
        past: Dated earlier campaigns, as a `Plan` or a plan file. The fit says what they averted, and plans can stop
            them.
        under_five: A column of the cases in children under five, which narrows the EIR.
        earlier: A fit of this place with the same options and fewer months, or its folder, to start from.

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
    )
    series = one_series(
        data,
        population,
        covariates_named(settings),
        imported=imported,
        tested=tested,
        suspected=suspected,
        under_five=under_five,
    )
    surveys = None if evidence is None else read_evidence(evidence)
    earlier = earlier if earlier is None or isinstance(earlier, Fit) else load_fit(earlier)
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
) -> Fit:
    """`fit` once its inputs are read. Series are padded to at least `periods`, so as to share what is compiled."""
    series = observed_span(series)
    settings = completed(settings, series)
    past_of(settings, series)  # refused now, if at all
    if earlier is not None:
        require_same_model(earlier, series, settings)
    problem = SurveillanceProblem.of(
        series, settings, of_all_ages(evidence, settings), standard_length(series, settings, periods)
    )
    rng = np.random.default_rng(settings.seed)
    starts = starting_points(problem, series, settings)
    carried = None if earlier is None else earlier_of(earlier, problem, series, settings, rng)
    starts = starts if carried is None else [start_from(carried, starts[0])]
    found = estimate(problem, starts, settings.method, settings.sampler, rng, progress, carried)
    found = with_origins_joined(problem, found)
    if earlier is not None:
        found.account.setdefault("carried_draws", 0)
    found.draws["anchor"] = found.positions[..., problem.anchors].astype(np.float32)

    timeline, years = Timeline.of(series, settings), year_edges(series)[0]
    blocks = timeline.blocks_until(period_edges(series)[-1])
    terms = DensityPrior.of(series, settings, timeline, blocks).size
    sizes = {"period": len(series), "year": len(years), "block": blocks, "term": terms}
    sizes["wave"] = problem.habit_waves.shape[1]
    sizes["import_term"] = import_basis(timeline, blocks).shape[1]
    if found.statistics:
        found.statistics["lp"] += of_padding(found.draws, {name: sizes[_AXES[name]] for name in problem.latent_sizes})
    if settings.shared:  # anchors are for a later update, which pooled fits cannot have
        del found.draws["anchor"]
    for name in _AXES.keys() & found.draws.keys():
        found.draws[name] = found.draws[name][..., : sizes[_AXES[name]]]
        if not found.draws[name].size:
            del found.draws[name]
    for name in ("prevalence", "R_effective"):  # only ever drawn, and large
        found.draws[name] = found.draws[name].astype(np.float32)
    derived = derive(problem, series, settings, evidence, found.draws, from_the_prior(problem, settings))
    found.draws.update(derived.draws)
    extra = derived.summary | ({"own_model": settings.own_model.name} if settings.own_model else {})
    block_starts = np.round(timeline.block_edges(blocks)[:-1] * 86400).astype("datetime64[s]")
    by_year = {str(year): interval(found.draws["R0_by_year"][..., at]) for at, year in enumerate(years)}
    fitted = assemble(
        problem,
        found,
        derived.before,
        series,
        evidence,
        model=SURVEILLANCE,
        settings=settings.model_dump(mode="json"),
        axes=_AXES,
        coordinates={"year": years, "block": block_starts},
        extra=extra | {"disease": settings.disease, "transmission": settings.transmission, "R0_by_year": by_year},
        rng=rng,
        cautions=_of_winter(problem, blocks) + _of_saturation(found, settings) + derived.cautions,
        derived=derived.priors,
    )
    if settings.model is not None:
        attach_model(fitted, settings.model)
    return fitted


def _of_saturation(found: Estimate, settings: Settings) -> list[str]:
    caution = (
        "Cases are so common that a low share reported would leave few people uninfected, and R0 would then be high. "
        "The fast method can miss that reading, and give an upper limit of R0 that is far too low. Use --method nuts."
    )
    wall = found.calibration.linearisation.probes.get("probe_wall", -np.inf)
    return [caution] if settings.method == "fast" and wall > _FURTHEST_WALL else []


def _of_winter(problem: SurveillanceProblem, blocks: int) -> list[str]:
    traits = problem.setting.traits
    if traits is None:
        return []
    stalled = np.mean(
        np.asarray(traits.development)[: blocks * problem.dynamics.steps_per_block] < _STALLED_DEVELOPMENT
    )
    caution = (
        f"Temperature all but stops the parasite's development for {stalled:.0%} of the time. R0 is taken at "
        "average conditions, so it understates transmission in the season, perhaps by far. Read R0_periodic, "
        "which follows the seasons."
    )
    return [caution] if stalled > 0.05 else []
