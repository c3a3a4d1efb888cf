"""The steady state and R0 of a declaration. With NumPy's numbers in the model, nothing here touches JAX."""

from collections.abc import Mapping
from typing import NoReturn

import jax
import numpy as np

from jaxmal._errors import InputError, within
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.drivers.effects import Effects
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts, Host, is_nothing
from jaxmal.models.flows import FlowModel

NO_EFFECTS = Effects()
_FAINT = 1e-30  # a force of infection to which everything is linear, to rounding
_PASSES = 40  # where rates depend on the pools


class Watched(dict[str, Number]):
    """Pools that remember being read, which shows whether a declaration's rates depend on them."""

    was_read = False

    def __getitem__(self, name: str) -> Number:
        self.was_read = True
        return super().__getitem__(name)

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"A rate reads y[{name!r}], but can read only pools without a wait: {', '.join(self)}.")


def settled(host: Host, survival: Mapping[str, Number] | None = None) -> Amounts:
    """Each plain pool after a long time at constant rates, and the rate at which each wait is left."""
    survival = survival or {name: wait.laplace(host.death) for name, wait in host.waits.items()}
    gains = {name: survival[name] if name in host.waits else 1 / host.loss(name) for name in host.pools}
    entering = host.balanced({name: (0.0, gain) for name, gain in gains.items()}, {})
    return {name: gain * entering[name] for name, gain in gains.items()}


def steady_people(
    model: FlowModel,
    force: Number,
    survival: Mapping[str, Number] | None = None,
    *,
    effects: Effects = NO_EFFECTS,
    held: Mapping[str, Number] | None = None,
) -> Amounts:
    """`settled` people under a constant `force` by class. Rates see any `held` pools at those levels."""
    pools = list(model.pools())
    plain, blank = [pool.name for pool in pools if pool.wait is None], np.zeros(np.shape(flows.turnover(model)))
    if is_nothing(force) and is_nothing(flows.turnover(model)):  # with no births the balance has no one solution
        return {pool.name: float(pool is pools[0]) for pool in pools}

    def improved(y: Amounts) -> Amounts:
        seen = Watched({name: y[name] for name in plain} | dict(held or {}))
        return settled(flows.people(model, seen, force, effects), survival) | dict(held or {})

    first = Watched({name: blank + (name == plain[0]) for name in plain} | dict(held or {}))
    y = settled(flows.people(model, first, force, effects), survival)
    if not first.was_read:
        return y
    y = improved(y)
    if is_traced(y):
        return jax.lax.scan(lambda y, _: (improved(y), None), improved(y), length=_PASSES)[0]
    for _ in range(_PASSES):
        y, before = improved(y), y
        if all(np.array_equal(y[name], before[name]) for name in y):
            break
    return y


def infectious_days(model: FlowModel, survival: Mapping[str, Number] | None = None) -> Number:
    """That follow from one bite that takes hold, among people of whom nobody is infected or immune."""
    force = _FAINT * (1.0 if model._classes is None else model._classes.bitten)
    return flows.infectiousness(model, steady_people(model, force, survival)) / _FAINT


def infectious_mosquitoes(model: FlowModel, infectiousness: Number, survival: Number) -> Number:
    """Their steady share, where the share `survival` live through the incubation."""
    return settled(flows.mosquitoes(model, infectiousness, NO_EFFECTS), {"L2": survival})["I2"]


def r0_per_mosquito(model: FlowModel, days: Number, survival: Number) -> Number:
    """Human to human with one mosquito per human, from the `infectious_days`."""
    return model.a * model.e1 * infectious_mosquitoes(model, _FAINT * days, survival) / _FAINT


def check_declaration(declaration: type[FlowModel], values: Mapping[str, float]) -> None:
    """Try it at these `values` of its parameters."""
    model = flows.unchecked(declaration, values)
    with within(f"The model {declaration.__name__}"):
        names = [pool.name for pool in model.pools()]
        if clashes := [name for name in names if names.count(name) > 1 or name in ("S2", "L2", "I2")]:
            raise InputError(f"Two pools are named {clashes[0]}, counting the mosquitoes' S2, L2 and I2. Rename one.")
        force = 1e-3 + 0 * flows.turnover(model)
        host = flows.people(model, steady_people(model, force), force, NO_EFFECTS)
        for flow in host.flows:
            shares = list(flow._shares.values())
            if any(np.any(value < 0) for value in (flows.given(flow.rate), *shares)):
                raise InputError(f"A flow from {flow.source} has a rate or a share below 0. Check it and its priors.")
            if shares and not np.allclose(sum(shares), 1):
                raise InputError(f"The shares of a flow from {flow.source} must add up to 1. Send the rest somewhere.")
        for name in host.waits:
            if sum(flow.source == name for flow in host.flows) != 1:
                raise InputError(f"{name} has a wait, so it needs exactly one flow out, such as Flow({name!r}, 'I1').")
            if len({flow.infects for flow in host.flows if name in flow._shares}) > 1:
                raise InputError(f"Both bites and other flows enter {name}. Give each a pool with a wait of its own.")
        if not flows.infected_pools(model):
            raise InputError(
                "No bite leads to an infectious pool. Mark a Flow with infects=True, and a Pool as infectious."
            )
        if np.any(flows.infectiousness(model, steady_people(model, 0.0)) > 0):
            raise InputError(
                "People become infectious without a bite, so there is no R0. Use the prior of importation."
            )
        if not np.all(flows.average(model, model.episodes(steady_people(model, 0.0), force)) > 0):
            raise InputError("Bites cause no episodes among the uninfected, so there are no cases to fit.")
