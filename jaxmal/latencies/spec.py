"""Latencies as they are written in a settings file."""

from collections.abc import Mapping
from typing import Any

from jaxmal._errors import InputError, unknown_name
from jaxmal.latencies.base import Latency
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Erlang, Exponential, Gamma
from jaxmal.latencies.mixture import Mixture
from jaxmal.latencies.skewed import LogNormal, Weibull

# Each type's class, its own fields, and the fields that `from_mean` takes in their place.
KINDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "fixed": (Fixed, ("tau",), ("mean",)),
    "exponential": (Exponential, ("rate",), ("mean",)),
    "erlang": (Erlang, ("shape", "rate"), ("mean", "sd")),
    "gamma": (Gamma, ("shape", "rate"), ("mean", "sd")),
    "lognormal": (LogNormal, ("mu", "sigma"), ("mean", "sd")),
    "weibull": (Weibull, ("shape", "scale"), ("mean", "sd")),
    "uniform": (Uniform, ("lo", "hi"), ("mean", "sd")),
    "mixture": (Mixture, ("components", "weights"), ()),
}


def latency_from_spec(spec: Mapping[str, Any]) -> Latency:
    """The latency described by, say, {"type": "gamma", "shape": 4, "rate": 0.3}, or by its type, mean and sd."""
    if not isinstance(spec, Mapping) or not isinstance(spec.get("type"), str):
        raise InputError(f'A latency is written like {{type = "fixed", tau = 12}}, not {spec!r}.')
    name = spec["type"].lower()
    if name not in KINDS:
        raise unknown_name("latency type", spec["type"], KINDS)
    kind, own, moments = KINDS[name]
    fields = {key: value for key, value in spec.items() if key not in ("type", "reach")}
    if set(fields) not in (set(own), set(moments or own)):
        wanted = ", or ".join(" and ".join(keys) for keys in (own, moments) if keys)
        raise InputError(f"A latency of type {name} takes {wanted}; found {', '.join(map(str, fields)) or 'nothing'}.")
    for key, value in fields.items():
        if isinstance(value, list | tuple) != (kind is Mixture):
            raise InputError(f"{key} of a {name} latency must be {'a list' if kind is Mixture else 'one number'}.")
    if kind is Mixture:
        fields["components"] = [latency_from_spec(part) for part in fields["components"]]
    build = kind if set(fields) == set(own) else kind.from_mean
    return build(**fields, reach=spec.get("reach"))
