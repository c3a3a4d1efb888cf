"""An earlier fit of a place, laid out as a start for the fit of its longer series."""

from collections.abc import Mapping

import numpy as np

from jaxmal._errors import InputError
from jaxmal.inference.inputs import of_all_ages
from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.saturation import entries_of
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.posterior.draws import STATISTICS
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.priors import Space, unbounded
from jaxmal.posterior.reweighting import Earlier
from jaxmal.reader.series import CaseSeries

_LATEST_BLOCKS = 16  # whose anchors follow the new counts, and any late reports among the last ones
_MUST_MATCH = ("disease", "region", "transmission", "latency1", "latency2", "temperature", "imported_share")


def require_same_model(fit: Fit, series: CaseSeries, settings: Settings) -> None:
    """A forgotten option must not pass for news. `settings` are complete."""
    before = settings_of(fit, "--from")
    # By the counts, since a place is often named after its file.
    _, then, now = np.intersect1d(fit.series.start, series.start, return_indices=True)
    is_same = np.isclose(fit.series.cases[then], series.cases[now], rtol=0.1, equal_nan=True)
    if fit.series.location != series.location and not is_same.sum() > len(is_same) / 2:
        raise InputError(
            f"The fit given by --from is of {fit.series.location}, whose counts are not those of {series.location}. "
            "Give an earlier fit of the same place, or drop --from."
        )
    for name in (*_MUST_MATCH, "covariates", "reporting_change", "imports"):
        if (old := getattr(before, name)) != (new := getattr(settings, name)):
            raise InputError(
                f"The fit given by --from has {name} {old or 'unset'}, and this one has {new or 'none'}. "
                "Repeat the options that it was made with, or drop --from."
            )


def _standard(space: Space, settings: Settings, fit: Fit) -> np.ndarray:
    lines = [unbounded(settings.priors[name], fit.draws(name)) for name in space.names]
    return (np.reshape(lines, (len(space), len(fit.draws("expected")))).T - space.centre) / space.spread


def of_padding(draws: Arrays, lengths: Mapping[str, int]) -> np.ndarray:
    """The part of the potential that is due to the entries beyond these `lengths`, which are not saved."""
    return np.sum([np.sum(draws[name][..., length:] ** 2, axis=-1) for name, length in lengths.items()], axis=0) / 2


def earlier_of(
    fit: Fit, problem: SurveillanceProblem, series: CaseSeries, settings: Settings, rng: np.random.Generator
) -> Earlier | None:
    """None where its draws cannot be points of the new `problem`."""
    old, before, held = fit.series, settings_of(fit), tree_of(fit)["posterior"]
    is_continued = old.frequency == series.frequency and old.start[0] == series.start[0] and len(old) <= len(series)
    is_alike = (before.method, before.sampler.chains, before.own_model) == (
        settings.method,
        settings.sampler.chains,
        settings.own_model,
    )
    if not (is_continued and is_alike and "anchor" in held and fit.converged and before.priors == settings.priors):
        return None
    past = SurveillanceProblem.of(old, settings, of_all_ages(fit.evidence, settings), len(problem.exposure))
    blocks, count = int(problem.active.sum()), len(fit.draws("expected"))
    if blocks - past.active.sum() > _LATEST_BLOCKS - 3:
        return None

    def padded(name: str, size: int) -> np.ndarray:
        """What the shorter series lacked is standard normal under it."""
        known = fit.draws(name)[:, :size] if name in held else np.zeros((count, 0))
        return np.hstack([known, rng.standard_normal((count, size - known.shape[1]))])

    standard = _standard(problem.parameters, settings, fit)
    if past.saturation is not None:
        standard = np.array(entries_of(past.saturation, past.parameters, past.dynamics, standard))
    if problem.parameters.is_logarithmic("m"):  # a position holds it relative to the mean departure
        at = problem.parameters.names.index("m")
        standard[:, at] = -fit.draws("anomaly").mean(axis=1) / problem.parameters.spread[at]
    latent = {name: padded(name, size) for name, size in problem.latent_sizes.items()}
    lengths = {name: held[name].shape[-1] if name in held else 0 for name in latent}
    draws = {
        "_position": np.hstack([standard, *latent.values()]),
        "_scales": _standard(problem.scales, settings, fit),
        "anomaly": fit.draws("anomaly"),
    }
    statistics = tree_of(fit).children.get("sample_stats", ())
    draws |= {name: fit.draws(name, "sample_stats") for name in STATISTICS if name in statistics}
    if "lp" in statistics:
        draws["_potential"] = of_padding(latent, lengths) - fit.draws("lp", "sample_stats")
    chains = settings.sampler.chains
    draws = {name: rows.reshape(chains, count // chains, *rows.shape[1:]) for name, rows in draws.items()}
    size = min(_LATEST_BLOCKS, problem.active.size)
    return Earlier(past, draws, problem.anchors.start + max(blocks - size, 0) + np.arange(size))


def start_from(earlier: Earlier, fresh: np.ndarray) -> np.ndarray:
    """The earlier fit's mean, with the latest entries of a `fresh` starting point."""
    start = earlier.draws["_position"].mean(axis=(0, 1))
    start[earlier.latest] = fresh[earlier.latest]
    return start
