"""Turning an ensemble's grid, sample and plans into members, in groups that can share one compiled program."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._labelled import indexes_of
from jaxmal._types import Array
from jaxmal.drivers.coefficients import Driver, as_array
from jaxmal.latencies.base import Latency, checked
from jaxmal.models.base import Model, Values, state_layout
from jaxmal.models.dimensions import check_order
from jaxmal.models.naming import INITIAL, locate
from jaxmal.solving.delays.grid import as_arrays

Initial = Values | Callable[[Model], Values]
#: What a parameter or an initial state may be changed to, and several of them.
Change: TypeAlias = Driver | Latency
Variants: TypeAlias = Array | pd.Series | Sequence[Change]
PlanChanges = Mapping[str, Change] | Callable[[Model], Model]

_PLAN = ""  # the key, among the changes, of a plan that is a function; no parameter has this name


class Stack(NamedTuple):
    """Changes with one PyTree structure: the leaves that differ, stacked along a first axis, and the `shared` ones."""

    differing: Mapping[str, Change | list[Change] | None]
    shared: Mapping[str, Change | list[Change] | None]


class Axis(NamedTuple):
    """One dimension of the result, with its coordinates, and each stack with its indices along the dimension."""

    name: str
    size: int
    coordinates: dict[str, np.ndarray | list[str]]
    stacks: list[tuple[np.ndarray, Stack]]


class MemberGroup(eqx.Module):
    """Members of one PyTree structure: every combination of one entry from each of `stacks`."""

    model: Model
    initial: Any
    stacks: tuple[Stack, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def changes(self, index: int | Array) -> dict[str, Any]:
        """Return what the member at `index` changes, by name."""
        found: dict[str, Any] = {}
        for stack, size in zip(self.stacks[::-1], self.sizes[::-1], strict=True):
            index, place = divmod(index, size)
            found |= eqx.combine(jax.tree.map(lambda leaf, place=place: leaf[place], stack.differing), stack.shared)
        return found

    def member(self, index: int | Array) -> tuple[Model, Values]:
        changes = self.changes(index)
        plan = changes.pop(_PLAN, lambda model: model)
        states = {name.removeprefix(INITIAL): changes.pop(name) for name in list(changes) if name.startswith(INITIAL)}
        model = plan(self.model.replace(**changes))
        if not isinstance(model, Model):
            raise InputError(f"A plan that is a function must return a model, not {model!r:.80}.")
        initial = self.initial(model) if callable(self.initial) else self.initial
        return model, {**initial, **states} if isinstance(initial, Mapping) else initial

    def check_combinations(self) -> None:
        """Refuse numbers that are allowed alone but not together. In an array, they fail as their member runs."""
        changes = {k: v for k, v in self.changes(0).items() if k != _PLAN and not k.startswith(INITIAL)}
        numbers = [
            name
            for name, value in changes.items()
            if eqx.is_array(value) and np.ndim(value) == 0 and "[" not in name and not self.model.describe(name).dims
        ]
        stacks = tuple(Stack(*({k: v for k, v in part.items() if k in numbers} for part in s)) for s in self.stacks)
        changes |= MemberGroup(self.model, None, stacks, self.sizes).changes(np.arange(math.prod(self.sizes)))
        self.model.replace(**changes)


def axes_of(
    model: Model,
    grid: Mapping[str, Variants | Mapping[str, Change]] | None,
    sample: Mapping[str, Variants] | pd.DataFrame | None,
    plans: Mapping[str, PlanChanges] | None,
) -> list[Axis]:
    """Validate the plans, grid and sample, and return the dimensions that they make, in that order."""
    axes = [] if plans is None else [_plan_axis(model, plans)]
    for name, values in _table("grid", grid).items():
        column = _column(model, name, list(values.values()) if isinstance(values, Mapping) else values)
        labels = list(values) if isinstance(values, Mapping) else _labels(column)
        axes.append(Axis(name, len(column), {name: labels}, _stacks({name: column})))
    columns = {name: _column(model, name, values) for name, values in _table("sample", sample).items()}
    if columns:
        sizes = {len(column) for column in columns.values()}
        if len(sizes) > 1:
            found = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
            raise InputError(f"sample needs as many values of each parameter, but {found}. To cross them use grid.")
        numbers = {name: c for name, c in columns.items() if isinstance(c, np.ndarray) and c.ndim == 1}
        size = sizes.pop()
        axes.append(Axis("member", size, {"member": np.arange(size), **numbers}, _stacks(columns)))
    if not axes:
        raise InputError("An ensemble needs a grid, a sample or plans, as in grid={'a': [0.2, 0.3]}.")
    _check_disjoint(model, axes)
    return axes


def _check_disjoint(model: Model, axes: Sequence[Axis]) -> None:
    """Refuse two settings of one parameter, under any of its names, since one would silently win."""
    for chosen in itertools.product(*({tuple(stack.shared) for _, stack in axis.stacks} for axis in axes)):
        seen = set()
        for name in itertools.chain(*chosen):
            target = name if name == _PLAN or name.startswith(INITIAL) else locate(model, name)
            if target in seen:
                raise InputError(
                    f"{name} is set by more than one entry of grid, sample and plans. "
                    "A plan that should act on a varied value must be a function from model to model."
                )
            seen.add(target)


def first_model(model: Model, axes: Sequence[Axis]) -> Model:
    """Return the model of the first member, without listing the members."""
    stacks = tuple(axis.stacks[0][1] for axis in axes)
    return MemberGroup(model, None, stacks, (1,) * len(axes)).member(0)[0]


def groups_of(model: Model, initial: Initial, axes: Sequence[Axis]) -> Iterator[tuple[np.ndarray, MemberGroup]]:
    """Yield each group, after its members' indices in the flattened result."""
    for chosen in itertools.product(*(axis.stacks for axis in axes)):
        places, stacks = zip(*chosen, strict=True)
        flat = np.ravel_multi_index(np.ix_(*places), [axis.size for axis in axes]).ravel()
        yield flat, MemberGroup(model, initial, stacks, tuple(map(len, places)))


def _table(what: str, table: Any) -> dict[str, Any]:
    if table is not None and not (hasattr(table, "items") and all(isinstance(k, str) and k for k in table)):
        raise InputError(f"{what} must be a dictionary whose keys are names, not {table!r:.80}.")
    return {} if table is None else dict(table.items())


def _check(model: Model, name: str, value: Any) -> None:
    if not name.startswith(INITIAL):
        model.replace(**{name: value})
    else:
        part = state_layout(model).parts([name.removeprefix(INITIAL)])
        check_order(name, value, part.dims[part.names[0]], dict(part.coords))
        checked(name, as_array(value))


def _column(model: Model, name: str, values: Any) -> np.ndarray | list[Change]:
    """Return the checked `values`: an array if they are numbers, and otherwise a list."""
    if isinstance(values, str | Mapping) or not np.iterable(values) or not isinstance(values, Sized) or not len(values):
        raise InputError(f"{name} needs a list of values, not {values!r:.80}.")
    if len(indexes_of(values)) > 1:  # a table or a DataArray, whose rows keep their labels
        rows: Any = getattr(values, "iloc", values)
        values = [rows[row] for row in range(len(values))]
    numeric = values.dtype.kind in "iuf" if hasattr(values, "dtype") else all(map(_is_number, values))
    column = np.asarray(values, dtype=float) if numeric else list(values)
    if isinstance(column, np.ndarray) and column.ndim == 1 and not name.startswith(INITIAL):
        model.describe(name).check(name, column)
        return column
    for value in [column] if numeric and name.startswith(INITIAL) else column:
        _check(model, name, value)
    return column


def _is_number(value: Change) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _labels(column: np.ndarray | list[Change]) -> np.ndarray:
    return column if isinstance(column, np.ndarray) and column.ndim == 1 else np.arange(len(column))


def _plan_axis(model: Model, plans: Mapping[str, PlanChanges]) -> Axis:
    rows = []
    for label, plan in _table("plans", plans).items():
        rows.append({_PLAN: plan} if callable(plan) else _table(f"The plan {label!r}", plan))
        for name, value in () if callable(plan) else rows[-1].items():
            _check(model, name, value)
    if not rows:
        raise InputError("plans is empty. Name at least one, as in plans={'as now': {}}.")
    return Axis("plan", len(rows), {"plan": list(plans)}, _stacked_rows(rows))


def _stacks(columns: dict[str, np.ndarray | list[Change]]) -> list[tuple[np.ndarray, Stack]]:
    if all(isinstance(column, np.ndarray) for column in columns.values()):
        return [(np.arange(len(next(iter(columns.values())))), Stack(columns, dict.fromkeys(columns)))]
    return _stacked_rows([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])


def _stacked_rows(rows: Sequence[dict[str, Any]]) -> list[tuple[np.ndarray, Stack]]:
    """Sort rows of changes by PyTree structure, and return each structure's indices and stack."""
    rows = [as_arrays({name: as_array(v) for name, v in row.items()}) for row in rows]
    alike = collections.defaultdict(list)
    for place, row in enumerate(rows):
        leaves, structure = jax.tree.flatten(row)
        alike[structure, *(jnp.shape(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)].append(place)

    def stacked(*leaves: np.ndarray) -> np.ndarray | None:
        same = not eqx.is_array(leaves[0]) or all(np.array_equal(leaf, leaves[0]) for leaf in leaves)
        return None if same else np.stack(leaves)

    stacks = []
    for places in alike.values():
        first = rows[places[0]]
        differing = jax.tree.map(stacked, *(rows[place] for place in places))
        shared = jax.tree.map(lambda leaf, stack: leaf if stack is None else None, first, differing)
        stacks.append((np.array(places), Stack(differing, shared)))
    return stacks
