"""Global sensitivity indices: the share of a result's variance that each uncertain input accounts for.

SciPy's `sobol_indices` assumes independent inputs. These also take correlated draws, such as a posterior's.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special, stats

from jaxmal._batching import Chunking, map_draws
from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._runtime import in_float64
from jaxmal._types import Array, Number
from jaxmal.models.dimensions import Labels, Layout

T = TypeVar("T")

Quantile = Callable[[np.ndarray], ArrayLike]
Function = Callable[[dict[str, jax.Array]], Number]
_ERROR_BATCHES = 8  # from whose spread the standard errors come


class _SciPyDistribution(Protocol):
    def ppf(self, probability: np.ndarray, /) -> ArrayLike: ...


class _NumPyroDistribution(Protocol):
    def icdf(self, probability: np.ndarray, /) -> ArrayLike: ...


#: A distribution, a uniform range (low, high), or draws.
Uncertain = _SciPyDistribution | _NumPyroDistribution | Sequence[float] | Array

_CHUNKING = Chunking(512)
_MIN_SAMPLES = 64


@dataclasses.dataclass(frozen=True)
class _InputDistribution:
    """The joint distribution of the inputs: marginal quantile functions, and a Gaussian copula fitted to any draws."""

    layout: Layout  # each element of an array is an input
    quantiles: tuple[Quantile, ...]
    correlation: Float[np.ndarray, "input input"]  # of the normal scores
    draws: Float[np.ndarray, "draw input"] | None  # if all inputs were given as draws

    @classmethod
    def of(cls, inputs: Mapping[str, Uncertain]) -> "_InputDistribution":
        if not hasattr(inputs, "keys") or not len(inputs.keys()):
            raise InputError("Give the inputs by name, as in {'a': (0.2, 0.4), 'm': scipy.stats.lognorm(0.5)}.")
        split = {name: _elements(name, inputs[name]) for name in inputs.keys()}  # noqa: SIM118  it may be a table
        dims = {name: tuple(f"{name} {axis}" for axis in range(len(axes))) for name, (axes, _) in split.items()}
        coords = {dim: labels for name in dims for dim, labels in zip(dims[name], split[name][0], strict=True)}
        layout = Layout(dims, coords)
        names = layout.elements
        parts = (part for _, elements in split.values() for part in elements)
        marginals = list(map(_quantile_function, names, parts))
        drawn = [index for index, (_, draws) in enumerate(marginals) if draws.size]
        if len({marginals[index][1].size for index in drawn}) > 1:
            raise InputError("Draws are taken as joint, so each input needs the same number of them.")
        correlation = np.eye(len(names))
        columns = np.array([marginals[index][1] for index in drawn])
        varying = [index for index in drawn if np.ptp(marginals[index][1]) > 0]
        if len(varying) > 1:
            ranks = stats.rankdata([marginals[index][1] for index in varying], axis=1)
            measured = np.corrcoef(special.ndtri((ranks - 0.5) / ranks.shape[1]))
            # The ridge keeps the matrix regular where one input determines another.
            correlation[np.ix_(varying, varying)] = (1 - 1e-9) * measured + 1e-9 * np.eye(len(varying))
        draws = columns.T if len(drawn) == len(names) else None
        return cls(layout, tuple(quantile for quantile, _ in marginals), correlation, draws)

    @property
    def names(self) -> list[str]:
        return self.layout.elements

    def scores(self, samples: int, seed: int, sets: int) -> list[np.ndarray]:
        """Return independent sets of quasi-random normal scores, with `samples` rounded up to a power of two."""
        if not isinstance(samples, int | np.integer) or not _MIN_SAMPLES <= samples <= 2**24:
            raise InputError(f"samples must be a whole number from {_MIN_SAMPLES} to {2**24}, not {samples!r}.")
        points = stats.qmc.Sobol(sets * len(self.names), seed=seed).random_base2(int(samples - 1).bit_length())
        normal = special.ndtri(points.clip(1e-12, 1 - 1e-12))
        factor = np.linalg.cholesky(self.correlation)
        return [part @ factor.T for part in np.split(normal, sets, axis=1)]

    def values(self, scores: Float[np.ndarray, "sample input"]) -> Float[np.ndarray, "sample input"]:
        probabilities = special.ndtr(scores).clip(1e-12, 1 - 1e-12).T
        return np.stack(
            [np.asarray(f(column), float) for f, column in zip(self.quantiles, probabilities, strict=True)], 1
        )

    def by_name(self, rows: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.names, rows, strict=True))

    def evaluator(self, function: Callable[[jax.Array], T]) -> Callable[[np.ndarray], T]:
        """Vectorise `function` over rows, in batches that share one compilation. A result that is not finite raises."""

        def evaluate(rows: np.ndarray) -> T:
            results: Any = map_draws(function, draws=rows, chunking=_CHUNKING)
            for result in jax.tree.leaves(results):
                failed = ~np.isfinite(result).reshape(len(rows), -1).all(1)
                if failed.any():
                    example = ", ".join(f"{k} = {v:.4g}" for k, v in self.by_name(rows[failed.argmax()]).items())
                    raise InputError(
                        f"The function has no finite result at {failed.mean():.2%} of the points, such as {example}. "
                        "Narrow the inputs, or give it a value there with jax.numpy.nan_to_num."
                    )
            return results

        return evaluate


def _elements(name: str, given: Any) -> tuple[list[Labels], list[Any]]:
    """Return the labels along each axis of an input, and the quantile function, range or draws of each element."""
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        try:
            like = np.asarray(quantile(np.array(0.5)))
        except (NotImplementedError, ImportError):
            raise InputError(f"The distribution of {name} has no quantiles. Give draws of it.") from None

        def element(index: int) -> Quantile:
            return lambda levels: np.reshape(quantile(levels.reshape(-1, *[1] * like.ndim)), (-1, like.size))[:, index]

        shape, parts = like.shape, list(map(element, range(like.size)))
    else:
        is_range = isinstance(given, tuple | list) and len(given) == 2
        like = max(given, key=np.ndim) if is_range else given
        try:
            values = np.atleast_1d(np.array(np.broadcast_arrays(*given) if is_range else given, float))
        except (TypeError, ValueError):
            return [], [()]
        # The first axes are of draws, such as chains and their draws, until they hold enough.
        pooled = 1 if is_range else 1 + np.searchsorted(np.cumprod(values.shape), _MIN_SAMPLES)
        shape = values.shape[pooled:]
        parts = list(values.reshape(-1, math.prod(shape)).T)
    axes = [like[dim].values for dim in like.dims] if hasattr(like, "dims") else getattr(like, "axes", None)
    labels = map(range, shape) if axes is None else axes[len(axes) - len(shape) :]
    return [tuple(axis) for axis in labels] if len(parts) > 1 else [], parts


def _quantile_function(name: str, given: Quantile | ArrayLike) -> tuple[Quantile, np.ndarray]:
    """Return an input's quantile function, and its draws, which are empty unless it was given as draws."""
    no_draws = np.zeros(0)
    if callable(given):
        return given, no_draws
    values = np.asarray(given, float)
    if np.isfinite(values).all():
        if values.size == 2 and values[0] < values[1]:
            return lambda probability: values[0] + probability * (values[1] - values[0]), no_draws
        if values.size >= _MIN_SAMPLES:
            levels = (np.arange(values.size) + 0.5) / values.size
            ordered = np.sort(values)
            return lambda probability: np.interp(probability, levels, ordered), values
    raise InputError(
        f"{name} must be a SciPy or NumPyro distribution, a range (low, high), or at least {_MIN_SAMPLES} finite draws."
    )


class SobolIndices(NamedTuple):
    """Shares of the variance, by input. Each has the shape of the function's result.

    Attributes:
        first: The share that knowing this input would remove.
        total: The share that would remain if every other input were known.
        first_error: The standard error of `first`, from batches of the sample.
        total_error: Likewise of `total`.
    """

    first: dict[str, Array]
    total: dict[str, Array]
    first_error: dict[str, Array]
    total_error: dict[str, Array]


class DerivativeIndices(NamedTuple):
    """Averages of the derivative, by input. Each has the shape of the function's result.

    Attributes:
        index: `mean_square` times the input's variance, over the result's. For a linear function it is the Sobol index.
        mean_square: The mean of the squared derivative.
        mean: The mean derivative, whose sign says which way the input acts.
    """

    index: dict[str, np.ndarray]  # type: ignore[assignment]
    mean_square: dict[str, np.ndarray]
    mean: dict[str, np.ndarray]


def _of_row(function: Function, inputs: _InputDistribution) -> Callable[[jax.Array], Array]:
    def result(row: jax.Array) -> jax.Array:
        value = function({name: jnp.asarray(part) for name, part in inputs.layout.unflatten(row).items()})
        if value is None or isinstance(value, Mapping) or jnp.iscomplexobj(jnp.asarray(value)):
            raise InputError("The function must return a real number or an array of them. Pick one from its result.")
        return jnp.asarray(value, float)

    return result


def _variance(results: Array) -> np.ndarray:
    """Return the variance over samples, or NaN for a constant result, whose indices are undefined."""
    variance = results.var(0)
    return np.where(variance > 1e-28 * results.mean(0) ** 2, variance, np.nan)


@in_float64
def sobol_indices(
    function: Function, inputs: Mapping[str, Uncertain], *, samples: int = 4096, seed: int = 0
) -> SobolIndices:
    """First-order and total Sobol indices: the share of a result's variance that each input accounts for.

    Distributions are independent. Draws are joint, as from a posterior: their dependence is kept as a Gaussian copula
    (Kucherenko, Tarantola and Annoni 2012), and an input's first-order index can then exceed its total one.

    Args:
        function: Takes a dictionary of the inputs and returns a number or an array. It must work under `jax.vmap`.
        inputs: By name, a SciPy or NumPyro distribution, a uniform range (low, high), or an array of draws. Each may
            be of an array, whose elements then have an index each, such as "m[Pemba]".
        samples: How many points to use. It is rounded up to a power of two.
        seed: The same one gives the same result.

    Returns:
        The indices and their standard errors, by input.
    """
    distribution = _InputDistribution.of(inputs)
    evaluate = distribution.evaluator(_of_row(function, distribution))
    A, B = distribution.scores(samples, seed, sets=2)
    at_A = evaluate(distribution.values(A))
    at_B = evaluate(distribution.values(B))
    both = np.concatenate([at_A, at_B])
    precision = np.linalg.inv(distribution.correlation)
    variance = _variance(both)
    if distribution.draws is not None:
        _check_copula(variance, _variance(evaluate(distribution.draws)))
    indices = SobolIndices({}, {}, {}, {})
    for i, name in enumerate(distribution.names):
        # One set shares only this input with B; the other shares all but this input with A.
        with_B = A + np.outer(B[:, i] - A[:, i], distribution.correlation[i])
        with_A = A + np.outer((B - A) @ precision[i] / precision[i, i], np.eye(len(precision))[i])
        at_with_B = evaluate(distribution.values(with_B))
        at_with_A = at_with_B if np.allclose(with_A, with_B) else evaluate(distribution.values(with_A))
        for terms, estimate, error in (
            ((at_B - both.mean(0)) * (at_with_B - at_A), indices.first, indices.first_error),
            ((at_A - at_with_A) ** 2 / 2, indices.total, indices.total_error),
        ):
            batches = terms.reshape(_ERROR_BATCHES, -1, *terms.shape[1:]).mean(1) / variance
            estimate[name] = batches.mean(0)
            error[name] = batches.std(0, ddof=1) / _ERROR_BATCHES**0.5
    return indices


def _check_copula(modelled: np.ndarray, actual: np.ndarray) -> None:
    ratio = np.atleast_1d(modelled / actual)
    if np.any(np.abs(np.log(ratio)) > np.log(1.5)):
        warnings.warn(
            "A Gaussian copula describes these draws poorly: it gives the result "
            f"{ratio.flat[np.nanargmax(np.abs(np.log(ratio)))]:.2g} times its variance, so the Sobol indices are "
            "rough. Derivative-based indices use the draws as they are.",
            JaxmalWarning,
            stacklevel=4,
        )


@in_float64
def derivative_indices(
    function: Function, inputs: Mapping[str, Uncertain], *, samples: int = 1024, seed: int = 0
) -> DerivativeIndices:
    """Derivative-based global indices (Sobol and Kucherenko 2009).

    Where all inputs are draws, at most `samples` of the draws themselves are used. For independent inputs, `index`
    bounds the total Sobol index of a normal input from above, and 1.22 times `index` that of a uniform one.

    Args:
        function: Takes a dictionary of the inputs and returns a number or an array. It must work under `jax.vmap`.
        inputs: By name, a SciPy or NumPyro distribution, a uniform range (low, high), or an array of draws. Each may
            be of an array, whose elements then have an index each, such as "m[Pemba]".
        samples: How many points to use. It is rounded up to a power of two.
        seed: The same one gives the same result.

    Returns:
        The indices and the averages behind them, by input.
    """
    distribution = _InputDistribution.of(inputs)
    (scores,) = distribution.scores(samples, seed, sets=1)
    rows = (
        distribution.values(scores)
        if distribution.draws is None
        else np.random.default_rng(seed).permutation(distribution.draws)
    )
    rows = rows[: len(scores)]
    result = _of_row(function, distribution)
    gradients, results = distribution.evaluator(jax.jacfwd(lambda row: (result(row),) * 2, has_aux=True))(rows)
    gradients = np.moveaxis(gradients, -1, 0)
    squares = (gradients**2).mean(1)
    variance = _variance(results)
    shares = [square * spread / variance for square, spread in zip(squares, rows.var(0), strict=True)]
    return DerivativeIndices(
        distribution.by_name(shares), distribution.by_name(squares), distribution.by_name(gradients.mean(1))
    )
