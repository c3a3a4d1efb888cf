"""Generated quantities of the surveillance model: R0, effective R, prevalence, and what a survey would measure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._types import Array
from jaxmal.drivers.effects import Traits
from jaxmal.inference.surveillance.dynamics import Dynamics, Run
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.models.flows import FlowModel
from jaxmal.posterior.problem import EVIDENCE_KINDS, SHARE_KINDS, link
from jaxmal.solving.positive.stepping import Levels


def mean_r0(
    dynamics: Dynamics,
    traits: Traits | None,
    values: Values,
    log_density: Float[Array, " block"],
    spans: Float[np.ndarray, "span block"],
) -> Float[jax.Array, " span"]:
    """Return R0 at the mean density and thermal traits of each span, which is a row of weights on the blocks."""
    density = spans @ jnp.exp(log_density)
    if traits is None:
        return density * dynamics.r0_per_mosquito(values)
    means = Traits(*(spans @ jnp.reshape(by_step, (len(log_density), -1)).mean(axis=1) for by_step in traits))
    return density * jax.vmap(lambda mean: dynamics.r0_per_mosquito(values, mean))(means)


class SolvedDraw(NamedTuple):
    """One draw of the parameters with its trajectory. Times are in solver steps, and need not be whole."""

    dynamics: Dynamics
    traits: Traits | None  # by step, where temperature drives them
    model: FlowModel
    values: Values
    run: Run

    def prevalence_and_effective_r(self, steps: Float[Array, " time"]) -> dict[str, jax.Array]:
        (pools, _, _), density, traits = self._interpolated(steps)
        susceptible = flows.population_mean(self.model, pools[next(iter(self.model.pools())).name])
        if self.traits is None:
            per_mosquito = self.dynamics.r0_per_mosquito(self.values)
        else:  # the tracked population replaces the one at equilibrium with the death rate
            per_mosquito = jax.vmap(lambda now: self.dynamics.r0_per_mosquito(self.values, now) * now.death)(traits)
        return {
            "prevalence": jnp.asarray(flows.prevalence(self.model, pools)),
            "R_effective": per_mosquito * density * susceptible * pools["S2"],
        }

    def measurements(self, steps: Float[Array, " time"]) -> Float[jax.Array, "kind time"]:
        """Return what each kind of survey would measure, on the logit or log scale."""
        (pools, mosquitoes, _), density, traits = self._interpolated(steps)
        biting = self.values["a"] * traits.biting
        ones = jnp.ones_like(density)
        by_kind = {
            "prevalence": jnp.asarray(flows.prevalence(self.model, pools)),
            "sporozoite": pools["I2"] / mosquitoes,
            "mosquito_infection": 1 - pools["S2"] / mosquitoes,
            "parity": jnp.exp(-self.values["d2"] * traits.death * self.values["feeding_cycle"]) * ones,
            "biting_rate": biting * density * mosquitoes,
            "eir": YEAR * biting * density * pools["I2"],
            "density": density * mosquitoes,
            "blood_feeding": biting * ones,
        }
        is_share = np.array([[kind in SHARE_KINDS] for kind in EVIDENCE_KINDS])
        return link(jnp.stack([by_kind[kind] for kind in EVIDENCE_KINDS]), is_share)

    def _interpolated(self, steps: Float[Array, " time"]) -> tuple[Levels, Float[jax.Array, " time"], Traits]:
        """Return the state, the mosquito density and the thermal traits at `steps`."""
        below = jnp.minimum(jnp.floor(steps).astype(int), len(self.run.levels.mosquitoes) - 2)
        levels = jax.tree.map(lambda x: x[below] + ((steps - below) * (x[below + 1] - x[below]).T).T, self.run.levels)
        traits = Traits(1.0, 1.0, 1.0)
        if self.traits is not None:
            traits = Traits(*(jnp.asarray(by_step)[below] for by_step in self.traits))
        return levels, jnp.exp(self.run.log_density[below // self.dynamics.steps_per_block]), traits
