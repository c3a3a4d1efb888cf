"""The observed series of `fit_model`: what each measures in the model, and their data as one table."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmal._errors import InputError, unknown_name, within
from jaxmal._types import Number
from jaxmal.inference.inputs import Data, observed_span, one_series
from jaxmal.models.base import Model, Values, channel_layout, generic_arguments, state_layout
from jaxmal.models.dimensions import Layout
from jaxmal.reader.checks import screened, series_warnings
from jaxmal.reader.joint import JointSeries, labels_in, read_counts, read_shares, refuse_labels
from jaxmal.reader.series import STEPS, CaseSeries, frequency_of, middle

Quantity: TypeAlias = str | Callable[[Model, Number, Values, Values], Number]

_UNITS = ("fractions", "counts")
_STORED_COLUMNS = ["series", "label", "start", "end", "cases", "tested"]
_LARGE_SURVEY = 1e6  # people tested, so many that a forecast of a share has no sampling error


@dataclasses.dataclass(frozen=True)
class Share:
    """Tells `fit_model` that a series holds people who are positive among those tested.

    Args:
        of: The chance of a positive: the name of a state that is a fraction, or a function (model, t, y, outflow).
    """

    of: Quantity


class Observable(eqx.Module):
    """What one series measures: a flow per day, or a share. Its own parameters have names that end in `suffix`."""

    name: str = eqx.field(static=True)
    suffix: str = eqx.field(static=True)
    quantity: Quantity = eqx.field(static=True)
    is_share: bool = eqx.field(static=True)
    dims: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def state(self) -> str:
        """The name of the state that integrates it."""
        return f"observed {self.name}"

    @property
    def parameters(self) -> list[str]:
        return [name + self.suffix for name in (("noise",) if self.is_share else ("reporting", "noise"))]

    def layout(self, model: Model) -> Layout:
        """Return all that it could name."""
        if self.is_share:
            return state_layout(model)
        channels = channel_layout(model).dims.items()
        dims = {f"{side}.{name}": own for name, own in channels for side in ("inflow", "outflow")}
        return Layout(dims, model.coords, "observed flow")

    def value(self, model: Model, t: Number, y: Values, outflow: Values) -> Number:
        if callable(self.quantity):
            return self.quantity(model.at(t), t, y, outflow)
        whole, index = self.layout(model).select(self.quantity)
        side, _, channel = whole.partition(".")
        value = y[whole] if self.is_share else (outflow if side == "outflow" else model.inflow(t, y))[channel]
        return jnp.asarray(value)[index] if np.ndim(value) else value


class Observations(NamedTuple):
    """All the data of a fit.

    `rows` has the columns of a `JointSeries`, with each row's `element` in its observable and the `people` by whom
    its flow is multiplied. `counts` holds the series of counts by name and label, each with those people.
    """

    observables: tuple[Observable, ...]
    rows: pd.DataFrame
    counts: dict[tuple[str, str], CaseSeries]
    stored: CaseSeries | JointSeries
    cautions: list[str]

    def ahead(self, horizon: int) -> pd.DataFrame:
        """Return rows for `horizon` further periods of the first series of counts, or else of the shares."""
        start, end = self._future_periods(horizon)
        parts = []
        for name, label, element in self.rows[["series", "label", "element"]].drop_duplicates().to_numpy():
            part = pd.DataFrame({"series": name, "label": label, "element": element, "start": start, "end": end})
            if (series := self.counts.get((name, label))) is None:
                parts.append(part.assign(cases=np.nan, tested=_LARGE_SURVEY, people=np.nan))
            else:
                known = len(series.growth) + 1
                times = middle(*series.future_periods(known))
                people = np.interp(middle(start, end), times, series.future_population(known))
                parts.append(part.assign(cases=np.nan, tested=np.nan, people=people))
        return pd.concat(parts, ignore_index=True)

    def _future_periods(self, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        if self.counts:
            return next(iter(self.counts.values())).future_periods(horizon)
        starts, ends = (self.rows[side].to_numpy("datetime64[D]") for side in ("start", "end"))
        frequency = frequency_of(starts, ends)
        step = STEPS["monthly" if frequency in (None, "daily") else str(frequency)]  # samples on single days
        return step.periods(step.first_days(step.ticks(ends.max()) + 1), horizon)


def read_observations(
    model: Model, data: Any, observed: Any, units: str | None, population: Any, keep_counts: bool
) -> Observations:
    """Read the `data` of each series, and match its labels with those of what is `observed` in the model."""
    observables, parts = [], []
    cautions: list[str] = []
    read, counts = {}, {}
    for one, source in _paired(data, observed):
        with within(f"The series {one.name!r}"):
            one = dataclasses.replace(one, dims=_dims(model, one, source))
            layout = Layout({one.name: one.dims}, model.coords)
            refuse_labels(source, [dim for dim in model.coords if dim not in one.dims])
            if one.is_share:
                rows = read_shares(source, one.dims)
            else:
                found = _counts(model, layout, source, population)
                for label, series in found.items():
                    read[one.name, label], set_aside = screened(series, keep_counts)
                    counts[one.name, label] = _with_people(read[one.name, label], units)
                    cautions += set_aside
                rows = pd.concat(_rows(counts[one.name, label]).assign(label=label) for label in found)
                if not rows["cases"].sum():
                    raise InputError("It has no cases: every count is zero or blank. Check the column of counts.")
            elements = {label: _element(layout, label) for label in rows["label"].unique()}
        observables.append(one)
        rows = rows.assign(series=one.name, element=rows["label"].map(elements))
        parts.append(rows.sort_values(["element", "start"]))
    rows = pd.concat(parts, ignore_index=True).reindex(columns=[*_STORED_COLUMNS, "element", "people"])
    if not isinstance(data, Mapping) and (key := ("cases", "")) in counts:
        observed_span(counts[key])  # for its checks alone: dropping blank periods would move day 0
        return Observations(tuple(observables), rows, counts, read[key], cautions)
    cautions += [caution for series in read.values() for caution in series_warnings(series, False)]
    stored = JointSeries(" and ".join(one.name for one in observables), rows[_STORED_COLUMNS])
    return Observations(tuple(observables), rows, counts, stored, cautions)


def _paired(data: Any, observed: Any) -> Iterator[tuple[Observable, Data]]:
    """Yield each observable, as yet without its dimensions, and its data."""
    is_named = isinstance(data, Mapping)
    if is_named != isinstance(observed, Mapping) or (is_named and (set(data) != set(observed) or not data)):
        raise InputError(
            "For several series, data and observed must be dictionaries with the same names. "
            f"Here data has {_names(data)}, and observed has {_names(observed)}."
        )
    if not is_named:
        name = "share" if isinstance(observed, Share) else "cases"
        data, observed = {name: data}, {name: observed}
    for name, source in data.items():
        if not (isinstance(name, str) and re.fullmatch(r"[\w -]+", name)):
            raise InputError(f"The name of a series must be made of letters, digits and spaces, unlike {name!r}.")
        is_share = isinstance(given := observed[name], Share)
        yield Observable(name, f".{name}" if is_named else "", given.of if is_share else given, is_share), source


def _names(given: Any) -> str:
    return ", ".join(map(repr, given)) if isinstance(given, Mapping) and given else "no names"


def _dims(model: Model, observable: Observable, source: Data) -> tuple[str, ...]:
    """Return the dimensions of what is observed. Where several fit a function's shape, the data's labels decide."""
    if not callable(observable.quantity):
        name = str(observable.quantity)
        try:
            return observable.layout(model).parts([name]).dims[name]
        except InputError as error:
            raise InputError(f"{error} Any function (model, t, y, outflow) can be observed too.") from None
    coords = model.coords
    shape = np.shape(jax.eval_shape(lambda t: observable.value(model, *generic_arguments(model, t)), 0.0))
    possible = [*state_layout(model).dims.values(), *itertools.permutations(coords, len(shape))]
    fitting = [dims for dims in possible if tuple(len(coords[dim]) for dim in dims) == shape]
    if not fitting:
        sizes = ", ".join(f"{dim} of {len(labels)}" for dim, labels in coords.items()) or "none"
        raise InputError(f"What is observed has the shape {shape}, which fits no dimension of the model: {sizes}.")
    words = labels_in(source) if shape else set()
    return max(fitting, key=lambda dims: sum(str(word) in words for dim in dims for word in (dim, *coords[dim])))


def _element(layout: Layout, label: str) -> int:
    [(name, dims)] = layout.dims.items()
    numbers = {f"{own:g}": str(own) for dim in dims for own in layout.coords[dim] if isinstance(own, float)}
    label = ",".join(numbers.get(part, part) for part in label.split(","))  # a table has 5 for 5.0
    try:
        return int(layout.indices([f"{name}[{label}]" if dims else name])[0])
    except InputError as error:
        by = " and ".join(dims)
        raise InputError(
            f"{error} What is observed is by {by}, so the data need the model's labels in a column named {by}. "
            "For a total, observe a function that sums."
        ) from None


def _counts(model: Model, layout: Layout, source: Data, population: Any) -> dict[str, CaseSeries]:
    """Return the series by label. Their people are those of `population`, or else the data's, or else the model's."""
    [(name, dims)] = layout.dims.items()
    is_listed = not isinstance(population, pd.DataFrame) and np.ndim(population) > 0
    if not dims:
        return {"": one_series(source, None if is_listed and model.coords else population)}
    found = read_counts(source, dims, None if is_listed else population)
    if not is_listed:
        is_own = "population" in model.parameters() and model.describe("population").dims == dims
        if not is_own or not all(np.isnan(series.population).all() for series in found.values()):
            return found
        population = model.value("population")
    people = np.asarray(layout.flatten({name: population}, "population"))
    return {label: one_series(series, people[_element(layout, label)]) for label, series in found.items()}


def _with_people(series: CaseSeries, units: str | None) -> CaseSeries:
    """Return the series with what the flow is multiplied by as its population."""
    if units not in _UNITS:
        raise unknown_name("units", str(units), _UNITS)
    if units == "counts":
        return dataclasses.replace(series, population=np.array(1.0), growth=np.empty(0))
    if np.isnan(series.population).any():
        raise InputError(f"{series.location} has no population. Give `population`, or a column of that name.")
    return series


def _rows(series: CaseSeries) -> pd.DataFrame:
    return series.to_frame()[["start", "end", "cases"]].assign(people=series.population * series.completeness)
