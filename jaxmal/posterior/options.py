"""The sampler's options, and validation by pydantic of any table of options, with errors in plain words."""

from collections.abc import Mapping
from typing import Any, TypeVar

import pydantic

from jaxmal._errors import InputError, unknown_name
from jaxmal._files import require_shallow

Kind = TypeVar("Kind", bound="Strict")


class Strict(pydantic.BaseModel):
    """Options that are immutable, and refuse an unknown name."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


class SamplerOptions(Strict):
    """The options of NUTS, per chain. Sampling goes on past `draws` until it converges or reaches `max_draws`."""

    chains: int = pydantic.Field(default=4, ge=2, le=64)
    warmup: int | None = pydantic.Field(default=None, ge=20, le=100_000)
    draws: int = pydantic.Field(default=250, ge=20, le=100_000)
    max_draws: int = pydantic.Field(default=2500, ge=20, le=100_000)
    target_accept: float = pydantic.Field(default=0.8, gt=0, lt=1)


def validated(kind: type[Kind], given: Mapping[str, Any], origin: str = "") -> Kind:
    """Return `given` as a `kind`, or raise an InputError for its first fault. `origin` names the file, if any."""
    require_shallow(given, origin or "The dictionary of settings")
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
    name = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        known = SamplerOptions.model_fields if name.startswith("sampler.") else kind.model_fields
        message = str(unknown_name("setting", str(error["loc"][-1]), known))
    elif error["type"] == "value_error":
        message = str(error["ctx"]["error"])
    elif name == "format_version":
        message = f"format_version is {error['input']!r}, and this jaxmal reads 1. Upgrade jaxmal."
    else:
        message = f"{name} is {error['input']!r}. {error['msg']}."
    raise InputError(f"{origin}: {message}" if origin else message)
