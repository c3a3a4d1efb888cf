"""Updating a fit with new counts: reusing its settings, checking that the model matches, and extending its draws."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal.inference.inputs import first_stage_surveys
from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.reparameterisation import entries_of
from jaxmal.inference.surveillance.settings import Settings, gather_settings
from jaxmal.posterior.draws import STATISTICS
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import USER_SOURCE, ParameterSpace, unbounded
from jaxmal.posterior.reweighting import EarlierFit
from jaxmal.reader.series import CaseSeries, flag_of

_LATEST_BLOCKS = 16  # whose anchors follow the new counts, and any late reports among the last ones
_MUST_MATCH = (
    *("disease", "region", "transmission", "latency1", "latency2", "temperature"),
    *("imported_share", "covariates", "reporting_change", "imports"),
)
_MAY_CHANGE = (
    *("method", "outbreak", "past", "area_surveys", "keep_counts"),
    *("statistical_weight", "model", "threshold", "strata"),
)


def carried_over(settings: Settings, before: Settings) -> Settings:
    """Fill the choices that `settings` leave open from those of an earlier fit. The sampler's are not among them."""
    names = {*_MUST_MATCH, *_MAY_CHANGE} - {"imports"} - settings.model_fields_set
    chosen = {name: getattr(before, name) for name in names & before.model_fields_set}
    priors = {name: prior for name, prior in before.priors.items() if prior.source == USER_SOURCE} | before.second_stage
    return gather_settings(settings, **chosen, priors=settings.priors or priors)


def require_same_model(fit: Fit, series: CaseSeries, settings: Settings) -> None:
    """Refuse an earlier fit of another place, or with other options than the completed `settings`.

    Otherwise the effect of a forgotten option would look like that of the new counts.
    """
    before = settings_of(fit, "--from")
    # By the counts, since a place is often named after its file.
    _, then, now = np.intersect1d(fit.series.start, series.start, return_indices=True)
    is_same = np.isclose(fit.series.cases[then], series.cases[now], rtol=0.1, equal_nan=True)
    if fit.series.location != series.location and not is_same.sum() > len(is_same) / 2:
        raise InputError(
            f"The fit given by --from is of {fit.series.location}, whose counts are not those of {series.location}. "
            "Give an earlier fit of the same place, or drop --from."
        )
    forgotten = [flag_of(name) for name in fit.series.companions_by_name() if getattr(series, name) is None]
    forgotten += ["--completeness"] * bool(fit.series.completeness.min() < 1 == series.completeness.min())
    forgotten += ["--past"] * bool(before.past and not settings.past)
    forgotten += [f"model={before.own_model.name}"] if before.own_model and not settings.own_model else []
    if forgotten:
        raise InputError(f"The fit given by --from used {' and '.join(forgotten)}. Give that again, or drop --from.")
    for name in _MUST_MATCH:
        if (old := getattr(before, name)) != (new := getattr(settings, name)):
            raise InputError(
                f"The fit given by --from has {name} {old or 'unset'}, and this one has {new or 'none'}. "
                "Repeat the options that it was made with, or drop --from."
            )


def resized(latent: Arrays, sizes: Mapping[str, int], rng: np.random.Generator) -> tuple[Arrays, np.ndarray | float]:
    """Cut or extend the last axis of `latent` draws to `sizes`, and return the change in their log density too.

    The entries that pad a series are standard normal and independent of the rest. They are not saved, so a saved `lp`
    leaves them out, and an update draws them anew.
    """
    draws = {}
    change: np.ndarray | float = 0.0
    for name, size in sizes.items():
        kept, dropped = np.split(latent[name], [size], axis=-1)
        added = rng.standard_normal((*kept.shape[:-1], size - kept.shape[-1]))
        draws[name] = np.concatenate([kept, added], axis=-1)
        change += (np.sum(dropped**2, axis=-1) - np.sum(added**2, axis=-1)) / 2
    return draws, change


def earlier_draws(
    fit: Fit, problem: SurveillanceProblem, series: CaseSeries, settings: Settings, rng: np.random.Generator
) -> EarlierFit | None:
    """Return the draws of `fit` as positions of the new `problem`, or None if the series must be fitted afresh."""
    if not _is_continued(fit, series, settings):
        return None
    periods = len(problem.reporting.exposure)
    surveys = first_stage_surveys(fit.evidence, fit.series, settings)
    old_problem = SurveillanceProblem.of(fit.series, settings, surveys, periods)
    blocks = int(problem.active.sum())
    if blocks - old_problem.active.sum() > _LATEST_BLOCKS - 3:
        return None

    standard = _standardised_draws(fit, problem.parameters, settings)
    if old_problem.saturation is not None:
        standard = np.array(entries_of(old_problem.saturation, old_problem.parameters, old_problem.dynamics, standard))
    if problem.parameters.is_logarithmic("m"):  # undoes `with_density_level`
        at = problem.parameters.names.index("m")
        standard[:, at] = -fit.draws("anomaly").mean(axis=1) / problem.parameters.spread[at]
    tree = tree_of(fit)
    saved = {
        name: fit.draws(name) if name in tree["posterior"] else np.zeros((len(standard), 0))
        for name in problem.latent_sizes
    }
    latent, lp_change = resized(saved, problem.latent_sizes, rng)
    draws = {
        "_position": np.hstack([standard, *latent.values()]),
        "_scales": _standardised_draws(fit, problem.scales, settings),
        "anomaly": fit.draws("anomaly"),
    }
    statistics = tree.children.get("sample_stats", ())
    draws |= {name: fit.draws(name, "sample_stats") for name in STATISTICS if name in statistics}
    if "lp" in statistics:
        draws["_potential"] = -(fit.draws("lp", "sample_stats") + lp_change)
    chains = settings.sampler.chains
    draws = {name: rows.reshape(chains, len(rows) // chains, *rows.shape[1:]) for name, rows in draws.items()}
    size = min(_LATEST_BLOCKS, problem.active.size)
    latest = problem.latent_slice("anchor").start + max(blocks - size, 0) + np.arange(size)
    return EarlierFit(old_problem, draws, latest)


def _is_continued(fit: Fit, series: CaseSeries, settings: Settings) -> bool:
    """Whether `series` extends that of a converged `fit` with anchors, under the same model, priors and method."""
    before = settings_of(fit)
    return (
        fit.converged
        and "anchor" in tree_of(fit)["posterior"]
        and fit.series.frequency == series.frequency
        and fit.series.start[0] == series.start[0]
        and len(fit.series) <= len(series)
        and before.method == settings.method
        and before.sampler.chains == settings.sampler.chains
        and before.own_model == settings.own_model
        and before.priors == settings.priors
    )


def _standardised_draws(fit: Fit, space: ParameterSpace, settings: Settings) -> Float[np.ndarray, "draw parameter"]:
    unconstrained = [unbounded(settings.priors[name], fit.draws(name)) for name in space.names]
    return (np.reshape(unconstrained, (len(space), len(fit.draws("expected")))).T - space.centre) / space.spread


def start_from(earlier: EarlierFit, fresh: np.ndarray) -> np.ndarray:
    """Return the earlier fit's mean position, with the latest entries of a `fresh` starting point."""
    start = earlier.draws["_position"].mean(axis=(0, 1))
    start[earlier.latest] = fresh[earlier.latest]
    return start
