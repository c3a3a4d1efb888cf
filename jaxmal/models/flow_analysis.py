"""The Ross-Macdonald R0 of a `FlowModel`, and the validation of its declaration, both from its steady state.

With NumPy parameters in the model, nothing here calls JAX.
"""

from collections.abc import Mapping

import numpy as np

from jaxmal._errors import InputError, within
from jaxmal._types import Number
from jaxmal.models import flows
from jaxmal.models.compartments import Host, TrackedPools, host_steady_state
from jaxmal.models.flows import NO_EFFECTS, FlowModel, human_steady_state

# A force of infection so small that the response to it is linear, to rounding.
_TINY_FORCE = 1e-30


def infectious_days(model: FlowModel, survival: Mapping[str, Number] | None = None) -> Number:
    """Return the days of full infectiousness that one infection causes in a susceptible, non-immune population.

    `survival` holds the probability of surviving each wait, if not that of the latencies themselves.
    """
    force = _TINY_FORCE * (1.0 if model._classes is None else model._classes.bitten)
    return flows.infectiousness(model, human_steady_state(model, force, survival)) / _TINY_FORCE


def sporozoite_rate(model: FlowModel, infectiousness: Number, survival: Number) -> Number:
    """Return the steady sporozoite rate, where the share `survival` live through the extrinsic incubation."""
    return host_steady_state(flows.mosquito_host(model, infectiousness, NO_EFFECTS), {"L2": survival})["I2"]


def r0_per_mosquito(model: FlowModel, days: Number, survival: Number) -> Number:
    """Return the human-to-human R0 with one mosquito per human, given the `infectious_days`."""
    return model.a * model.e1 * sporozoite_rate(model, _TINY_FORCE * days, survival) / _TINY_FORCE


def check_declaration(declaration: type[FlowModel], values: Mapping[str, float]) -> None:
    """Raise an InputError unless the pools and flows make a model that can be fitted, at these parameter `values`."""
    with within(f"The model {declaration.__name__}"):
        model = flows.unchecked(declaration, values)
        names = [pool.name for pool in model.pools()]
        if clashes := [name for name in names if names.count(name) > 1 or name in flows.MOSQUITO_POOLS]:
            raise InputError(f"Two pools are named {clashes[0]}, counting the mosquitoes' S2, L2 and I2. Rename one.")
        force = 1e-3 + 0 * flows.turnover(model)
        endemic = human_steady_state(model, force)
        readable = TrackedPools({pool.name: endemic[pool.name] for pool in model.pools() if pool.wait is None})
        _check_flows(flows.human_host(model, readable, force, NO_EFFECTS))
        _check_transmission(model, force)


def _check_flows(host: Host) -> None:
    for flow in host.flows:
        shares = list(flow._shares.values())
        if any(np.any(value < 0) for value in (flows.or_zero(flow.rate), *shares)):
            raise InputError(f"A flow from {flow.source} has a rate or a share below 0. Check it and its priors.")
        if shares and not np.allclose(sum(shares), 1):
            raise InputError(f"The shares of a flow from {flow.source} must add up to 1. Send the rest somewhere.")
    for name in host.waits:
        if sum(flow.source == name for flow in host.flows) != 1:
            raise InputError(f"{name} has a wait, so it needs exactly one flow out, such as Flow({name!r}, 'I1').")
        if len({flow.infects for flow in host.flows if name in flow._shares}) > 1:
            raise InputError(f"Both bites and other flows enter {name}. Give each a pool with a wait of its own.")


def _check_transmission(model: FlowModel, force: Number) -> None:
    if not flows.infected_pools(model):
        raise InputError(
            "No bite leads to an infectious pool. Mark a Flow with infects=True, and a Pool as infectious."
        )
    disease_free = human_steady_state(model, 0.0)
    if np.any(flows.infectiousness(model, disease_free) > 0):
        raise InputError("People become infectious without a bite, so there is no R0. Use the prior of importation.")
    if not np.all(flows.population_mean(model, model.episodes(disease_free, force)) > 0):
        raise InputError("Bites cause no episodes among the uninfected, so there are no cases to fit.")
