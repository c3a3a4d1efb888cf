"""Model comparison: ranking fits of the same counts by leave-one-out cross-validation (PSIS-LOO)."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import PathLike, csv_text
from jaxmal.inference.results.result import Fit, load_fit, tree_of
from jaxmal.posterior.diagnostics import MAX_PARETO_K, leave_one_out
from jaxmal.reader.joint import JointSeries

_MIN_RANGE = 0.1  # a count whose log likelihood varies less has even weights, with no tail to smooth
_MIN_DIFFERENCE = 4.0  # below it the standard error itself is not to be trusted (Sivula et al. 2020)
_MIN_STANDARD_ERRORS = 2.0
_BACKTEST = "`jaxmal backtest` scores real forecasts instead"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        table: A row for each fit, the best first. Its columns: `elpd`, the log predictive density of each count given
            the others, summed; its standard error `se`; the `difference` from the best, with `difference_se`; the
            effective number of parameters `p_loo`; `high_k`, the counts whose Pareto k is too high; and whether the
            score is `reliable`.
        warnings: Where the scores are unreliable, in words.
    """

    table: pd.DataFrame
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.1f}'.format)}\n\n{self.verdict()}"

    def verdict(self) -> str:
        """The outcome in plain words.

        Returns:
            A few sentences that say which fit predicts best, if the counts can tell.
        """
        best = self.table.index[0]
        rest = self.table.iloc[1:]
        is_worse = -rest["difference"] > np.maximum(_MIN_DIFFERENCE, _MIN_STANDARD_ERRORS * rest["difference_se"])
        worse = ", ".join(rest.index[is_worse])
        tied = ", ".join(rest.index[~is_worse])
        sentences = [f"{best} predicts the counts better than {worse}."] if worse else []
        sentences += [f"The counts do not tell {best} from {tied}."] if tied else []
        sentences += ["Not every score is reliable, so do not decide on this alone."] if self.warnings else []
        return " ".join(sentences)


class _Score(NamedTuple):
    pointwise: Float[np.ndarray, " period"]  # elpd
    p_loo: float
    high_k: int


def compare(fits: Mapping[str, Fit | PathLike] | Sequence[Fit | PathLike]) -> Comparison:
    """Rank fits of the same data by leave-one-out cross-validation (PSIS-LOO, Vehtari et al. 2017).

    Args:
        fits: Two or more, each a `Fit` or the folder of a saved one. A dictionary gives them names.

    Returns:
        The scores, the best first, and a verdict.
    """
    named = _load_by_name(fits)
    first, *others = named
    for name in others:
        if difference := _data_difference(named[first], named[name]):
            raise InputError(
                f"{first} and {name} were fitted to different data: {difference}. Scores compare only on the same "
                "data, so fit both to the same."
            )
    scores = {name: _score(fit) for name, fit in named.items()}
    caveats = {name: [f"{name}: {caveat}." for caveat in _caveats(named[name], scores[name])] for name in named}
    best = max(scores.values(), key=lambda score: score.pointwise.sum()).pointwise
    rows = {
        name: {
            "elpd": score.pointwise.sum(),
            "se": _standard_error(score.pointwise),
            "difference": (score.pointwise - best).sum(),
            "difference_se": _standard_error(score.pointwise - best),
            "p_loo": score.p_loo,
            "high_k": score.high_k,
            "reliable": not caveats[name],
        }
        for name, score in scores.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False, kind="stable")
    messages = tuple(message for name in table.index for message in caveats[name])
    for message in messages:
        warnings.warn(message, JaxmalWarning, stacklevel=2)
    return Comparison(table, messages)


def _load_by_name(fits: Mapping[str, Fit | PathLike] | Sequence[Fit | PathLike]) -> dict[str, Fit]:
    if isinstance(fits, str) or not isinstance(fits, Mapping | Sequence) or len(fits) < 2:
        raise InputError("A comparison needs two fits or more: a list or dictionary of fits, or of their folders.")
    given = list(fits.values() if isinstance(fits, Mapping) else fits)
    for one in given:
        if not isinstance(one, Fit | str | os.PathLike):
            raise InputError(f"Only a Fit or the folder of a saved one can be compared, not {type(one).__name__}.")
    numbered = (f"fit {at}" if isinstance(one, Fit) else one for at, one in enumerate(given, 1))
    names = [str(name) for name in (fits if isinstance(fits, Mapping) else numbered)]
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is given twice. Give each fit once.")
    return {name: one if isinstance(one, Fit) else load_fit(one) for name, one in zip(names, given, strict=True)}


def _observed_rows(fit: Fit) -> pd.DataFrame:
    rows = (
        fit.data.rows
        if isinstance(fit.data, JointSeries)
        else fit.data.to_frame().drop(columns="tested", errors="ignore")
    )
    return rows.dropna(subset="cases").reset_index(drop=True)


def _data_difference(one: Fit, other: Fit) -> str:
    """Describe the first way in which the data of two fits differ, or return an empty string."""
    left, right = (_observed_rows(fit) for fit in (one, other))
    if not np.array_equal(left[["start", "end"]], right[["start", "end"]]):
        spans = [
            f"{len(rows)} periods from {rows['start'].min():%Y-%m-%d} to {rows['end'].max():%Y-%m-%d}"
            for rows in (left, right)
        ]
        return " against ".join(spans) if spans[0] != spans[1] else "they leave different periods unobserved"
    if (unequal := np.flatnonzero(left["cases"].to_numpy() != right["cases"].to_numpy())).size:
        row = left.iloc[unequal[0]]
        count = right["cases"].iloc[unequal[0]]
        return f"{row['cases']:.10g} cases against {count:.10g} in the period from {row['start']:%Y-%m-%d}"
    if not left.filter(["imported"]).equals(right.filter(["imported"])):
        return "their counts of imported cases differ"
    if not left.filter(["label", "tested"]).equals(right.filter(["label", "tested"])):
        return "their labels or numbers tested differ"
    surveys = [[] if fit.evidence is None else sorted(csv_text(fit.evidence).splitlines()) for fit in (one, other)]
    return "" if surveys[0] == surveys[1] else "their surveys differ"


def _score(fit: Fit) -> _Score:
    by_chain = tree_of(fit)["log_likelihood"]["cases"].to_numpy()
    draws = by_chain.reshape(-1, by_chain.shape[-1])
    pointwise = -logsumexp(-draws, axis=0, b=1 / len(draws))  # by plain importance sampling
    pareto_k = np.zeros(draws.shape[1])
    if (varies := np.ptp(draws, axis=0) > _MIN_RANGE).any():
        pointwise[varies], pareto_k[varies] = leave_one_out(by_chain[..., varies])
    within_sample = logsumexp(draws, axis=0, b=1 / len(draws))
    limit = min(1 - 1 / np.log10(len(draws)), MAX_PARETO_K)  # Vehtari et al. 2024
    return _Score(pointwise, float(np.sum(within_sample - pointwise)), int(np.sum(~(pareto_k <= limit))))


def _standard_error(pointwise: np.ndarray) -> float:
    return float(np.sqrt(len(pointwise) * np.var(pointwise, ddof=1)))


def _caveats(fit: Fit, score: _Score) -> Iterator[str]:
    """Yield each reason not to trust the score."""
    summary = fit.summary()
    if not fit.converged:
        yield "the fit did not converge, so its score means little"
    if summary["method"] == "fast":
        yield "the score rests on the fast method's approximate draws. Fit again with --method nuts"
    if score.high_k:
        yield (
            f"{score.high_k} of {len(score.pointwise)} counts sway the fit too much to be left out by reweighting "
            f"(high Pareto k), so the score is likely too good. {_BACKTEST}"
        )
    if summary.get("transmission") == "flexible":
        yield (
            "flexible transmission has an anomaly of its own for every month, so the score measures how well it "
            f"fills a gap between known counts. {_BACKTEST}"
        )
