"""Arrays from pandas and xarray, whose labels must not be lost unchecked when they become plain arrays."""

from typing import Any

from jaxmal._errors import InputError


def indexes_of(value: Any) -> list[Any]:
    """Return the pandas index along each axis of a Series, a DataFrame or a DataArray. Other values have none."""
    if hasattr(value, "get_index"):
        return [value.get_index(dim) for dim in value.dims]
    return list(getattr(value, "axes", ()))


def has_names(axis: Any) -> bool:
    return any(isinstance(label, str) for label in axis)


def refuse_names(what: str, value: Any, first_axis: int = 0) -> None:
    """Refuse an array with named elements, where no model is at hand to check their order against."""
    if any(map(has_names, indexes_of(value)[first_axis:])):
        raise InputError(
            f"{what} has labels, whose order cannot be checked here. Put them in the model's order and drop them, "
            "as in table[list(model.patch)].to_numpy()."
        )
