"""Named dimensions: the shapes and labels of a model's arrays, and the names and order of their elements.

An element is named by its labels, as in "I1[Pemba]" or "time_spent[Pemba,Unguja]". A scalar has no dimension.
"""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmal._errors import InputError, unknown_name, within
from jaxmal._labelled import has_names, indexes_of
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import as_array, is_numeric

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")
Labels: TypeAlias = tuple[str | float, ...]
#: The name of one dimension, or of several.
Dims: TypeAlias = str | Sequence[str]
Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int | slice, ...]


def as_dims(dims: Dims) -> tuple[str, ...]:
    return (dims,) if isinstance(dims, str) else tuple(dims)


def dimension(labels: Iterable[str | float] | None = None) -> Any:
    """Declare a field that holds the labels of the dimension of its name, such as `patch` or `strain`.

    Args:
        labels: Those used unless the model is given others. With none, the parameters set the size of the dimension,
            and its labels are 0, 1 and so on.

    Returns:
        The field, to be assigned in the class body.
    """
    default = _as_labels(labels)
    return eqx.field(converter=_as_labels, default=default, static=True, kw_only=True, metadata={"dimension": True})


def _as_labels(given: Iterable[str | float] | None) -> Labels | None:
    if given is None:
        return None
    listed = given if np.iterable(given) and not isinstance(given, str) else ()
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in listed)
    if not labels or not all(isinstance(label, str | int | float) for label in labels):
        raise InputError(f"The labels of a dimension must be a list of names or numbers, not {given!r:.80}.")
    texts = [str(label).strip() for label in labels]
    for text in texts:
        if "," in text or texts.count(text) > 1:
            raise InputError(f"The labels of a dimension must differ and have no comma. Rename {text!r}.")
    return labels


def whole_name(name: str) -> str:
    """Return the name of the array that an element belongs to."""
    return name.partition("[")[0]


def check_shape(what: str, shape: Shape, dims: Sequence[str], coords: Mapping[str, Labels]) -> None:
    """Raise `InputError` unless `shape` is that of one number, or of `dims`."""
    wanted = tuple(len(coords[dim]) for dim in dims)
    if shape in ((), wanted):
        return
    if dims:
        remedy = f"By {' and '.join(dims)}, it must have the shape {wanted}."
    else:
        remedy = "It must be one number, unless the model declares its `dims`. For many runs use ensemble or vmap."
    raise InputError(f"{what} has the shape {shape}. {remedy}")


def check_order(what: str, value: Any, dims: Sequence[str], coords: dict[str, Labels]) -> None:
    """Refuse a pandas or xarray `value` whose labels are not those of `dims`, in order.

    Where a dimension is unknown or merely numbered, the first names that are met enter `coords`.
    """
    for dim, axis in zip(dims, indexes_of(value), strict=False):
        if axis.name != dim and axis.name in (*dims, *coords):
            raise InputError(f"{what} has {axis.name} in the place of {dim}. It must be by {' and then '.join(dims)}.")
        labels = coords.get(dim, ())
        if labels == tuple(range(len(labels))):
            coords.update({dim: tuple(axis)} if has_names(axis) else {})
            continue
        own, known = ([str(label).strip().removesuffix(".0") for label in each] for each in (axis, labels))
        for prefix in (os.path.commonprefix(own).rpartition(gap)[0] + gap for gap in "_ "):  # as in time_in_Pemba
            if set(bare := [label.removeprefix(prefix) for label in own]) == set(known):
                own = bare
        if own != known and set(own) == set(known):
            raise InputError(f"{what} lists each {dim} in another order than {', '.join(known):.200}. Sort it.")
        # Other numbers may be mere row numbers.
        if has_names(axis) and (strange := [label for label in own if label not in known]):
            raise InputError(
                f"{what} has {strange[0]!r} where the labels of {dim} belong: {', '.join(known):.200}. "
                f"Give it those labels{', or transpose it' * (len(set(dims)) > 1)}."
            )


def with_element(array: Number, index: Index, value: Number) -> Array:
    """Return a copy of `array` with `value` at `index`. NumPy's arrays stay NumPy's."""
    if is_traced((array, value)):
        return jnp.asarray(array, float).at[index].set(value)
    changed = np.array(array, float)
    changed[index] = value
    return changed


def broadcast(tree: T, shape: Shape) -> T:
    """Broadcast every leaf to `shape`."""

    def spread(leaf: Number) -> Number:
        return leaf if np.shape(leaf) == shape else (jnp if is_traced(leaf) else np).broadcast_to(leaf, shape)

    return jax.tree.map(spread, tree)


def per_element(function: Callable[..., T], shape: Shape, in_axes: Any = -1, out_axes: Any = -1) -> Callable[..., T]:
    """Vectorise a function of one element over `shape`: the last axes of an array, or the first where its axis is 0."""
    for depth in range(1, len(shape) + 1):
        function = jax.vmap(function, *jax.tree.map(lambda axis, depth=depth: axis * depth, (in_axes, out_axes)))
    return function


@dataclasses.dataclass(frozen=True)
class Layout:
    """Some named arrays, such as a model's states: their dimensions, and the order of their elements in one vector.

    Attributes:
        dims: The dimensions of each array, by its name.
        coords: The labels of each dimension.
        kind: What errors call one of the arrays.
    """

    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Labels]
    kind: str = "state"

    def __hash__(self) -> int:
        return hash((frozenset(self.dims.items()), frozenset(self.coords.items())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.dims)

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: tuple(len(self.coords[dim]) for dim in dims) for name, dims in self.dims.items()}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def elements(self) -> list[str]:
        """The name of each element, in the order of the vector."""
        return [
            f"{name}[{','.join(map(str, labels))}]" if dims else name
            for name, dims in self.dims.items()
            for labels in itertools.product(*(self.coords[dim] for dim in dims))
        ]

    def select(self, name: str) -> tuple[str, Index]:
        """Return the array that `name` is part of, and its index there. A label left out, or ":", selects all."""
        whole = whole_name(str(name))
        if whole not in self.dims:
            raise unknown_name(self.kind, whole, self.dims)
        dims = self.dims[whole]
        given = [] if name == whole else name[len(whole) + 1 :].removesuffix("]").split(",")
        if len(given) > len(dims):
            raise InputError(f"There is no {name}, since {whole} has the dimensions: {', '.join(dims) or 'none'}.")
        with within(name):
            pairs = itertools.zip_longest(dims, given, fillvalue=":")
            return whole, tuple(self._position(dim, label.strip()) for dim, label in pairs)

    def _position(self, dim: str, label: str) -> int | slice:
        labels = [str(known).strip() for known in self.coords[dim]]
        if label in labels:
            return labels.index(label)
        if label == ":":
            return slice(None)
        raise unknown_name(dim, label, labels)

    def parts(self, names: Iterable[str]) -> "Layout":
        """Return the layout of some arrays or parts of them, each with the dimensions that its name leaves open."""
        dims = {}
        for name in names:
            whole, index = self.select(name)
            dims[name] = tuple(dim for dim, at in zip(self.dims[whole], index, strict=True) if isinstance(at, slice))
        return Layout(dims, self.coords, self.kind)

    def pick(self, values: Mapping[str, Any], name: str) -> Any:
        """Return the array or element `name` of `values`, which may have other axes before their own."""
        whole, index = self.select(name)
        return values[whole] if name == whole else values[whole][..., *index]

    def indices(self, names: Iterable[str]) -> Int[np.ndarray, " element"]:
        """Return the places in the vector of some arrays or elements."""
        places = self.unflatten(np.arange(self.size))
        chosen = [np.ravel(places[whole][index]) for whole, index in map(self.select, names)]
        return np.concatenate([np.zeros(0, int), *chosen])

    def checked(self, values: Mapping[str, Any], source: str, *, partial: bool = False) -> dict[str, Number]:
        """Return every array in its full shape, from the `values` that `source` gave for arrays or for elements.

        With `partial`, those left out are 0.
        """
        if not isinstance(values, Mapping):
            keys = ", ".join(self.dims) or "none"
            raise InputError(f"{source} must be a dictionary with the keys {keys}, not {type(values).__name__}.")
        shapes = self.shapes
        with within(source):
            elements = self.parts(name for name in values if name not in self.dims)
        missing = [name for name in self.dims if name not in values]
        if missing and not partial:
            raise InputError(f"{source} has no value for {', '.join(missing)}. Give one for each {self.kind}.")
        found: dict[str, Number] = {name: broadcast(0.0, shapes[name]) for name in missing}
        for name, dims in (self.dims | elements.dims).items():  # elements override their arrays
            if name in missing:
                continue
            what = f"{name} in {source}"
            check_order(what, values[name], dims, dict(self.coords))
            value = as_array(values[name])
            if not (is_numeric(value) or isinstance(value, Array)):
                raise InputError(f"{what} must be a finite number, not {value!r:.80}.")
            check_shape(what, np.shape(value), dims, self.coords)
            if name in self.dims:
                found[name] = broadcast(value, shapes[name])
            else:
                whole, index = self.select(name)
                found[whole] = with_element(found[whole], index, value)
        return {name: found[name] for name in self.dims}

    def flatten(self, values: Mapping[str, Any], source: str, *, partial: bool = False) -> Float[jax.Array, " element"]:
        """Return the `checked` values as one vector."""
        arrays = self.checked(values, source, partial=partial).values()
        return jnp.concatenate([jnp.asarray(array, float).ravel() for array in arrays] or [jnp.zeros(0)])

    def unflatten(self, vector: Array) -> dict[str, Array]:
        """Split the last axis of `vector` into the arrays."""
        found = {}
        begin = 0
        for name, shape in self.shapes.items():
            end = begin + math.prod(shape)
            found[name] = vector[..., begin:end].reshape(vector.shape[:-1] + shape)
            begin = end
        return found

    def axes(self, name: str) -> dict[str, Labels]:
        """Return the labels along each axis of an array. A dimension that repeats is "patch", and then "patch_2"."""
        dims = self.dims[name]
        counts = [dims[: axis + 1].count(dim) for axis, dim in enumerate(dims)]
        return {dim if n == 1 else f"{dim}_{n}": self.coords[dim] for dim, n in zip(dims, counts, strict=True)}

    def to_xarray(self, values: Mapping[str, Number], leading: Mapping[str, Any] | None = None) -> "xr.Dataset":
        """Label some of the arrays. `leading` has the labels of any dimensions that come before their own."""
        import xarray as xr

        leading = leading or {}
        data = {name: ([*leading, *self.axes(name)], np.asarray(value)) for name, value in values.items()}
        coords = {dim: list(labels) for name in values for dim, labels in self.axes(name).items()}
        return xr.Dataset(data, {**leading, **coords})
