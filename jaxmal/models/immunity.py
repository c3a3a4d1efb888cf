"""A falciparum model with age structure, heterogeneous biting and acquired immunity, which scenarios run on.

Its defaults were fitted jointly to the output of Imperial College's model (Griffin et al. 2010, 2014, 2016). They
have no biological meaning one by one, and case counts cannot identify them.
"""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import in_float64
from jaxmal._types import Number
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.ages import rank_of
from jaxmal.interventions.base import YEAR
from jaxmal.latencies.base import Latency, checked
from jaxmal.latencies.bounded import Fixed
from jaxmal.models import flows
from jaxmal.models.base import Values
from jaxmal.models.compartments import Amounts, Classes, Flow, Pool, host_steady_state
from jaxmal.models.flows import NO_EFFECTS, FlowModel, human_steady_state
from jaxmal.models.parameters import latency_parameter, parameter

AGES_BY_BITING = Classes(
    ages=(0, 5, 15),
    age_shares=(0.2119, 0.2986, 0.4895),
    age_biting=(0.3602, 0.7277, 0.9640),
    turnover=(0.2248 / YEAR, 0.1257 / YEAR, 0.0476 / YEAR),
    levels=("low", "high"),
    level_shares=(0.791, 0.209),
    level_biting=(0.385, 3.321),
)
# Clinical immunity is a Hill function of the immunity level, scaled by age group.
_PROTECTION_BY_AGE = np.array([1.0, 1.81, 3.59])
_HILL_EXPONENT = 1.64
# The shares of infections that are detected: by microscopy, and by PCR at the highest immunity.
_MICROSCOPY = 0.879
_LEAST_BY_PCR = 0.758


class ImmunityModel(FlowModel):
    """Three ages (from 0, 5 and 15 years) by two levels of biting, where bites build clinical immunity.

    Each class has the susceptible S1, the latent L1, the untreated I1, the treated T1 and its `immunity`, with names
    such as "I1_age5_high". Start from `ImmunityModel.at_eir`. With `classes=None` everyone is alike and dies at `d1`.

    Args:
        control: What a `Plan` supplies.
        temperature: Degrees C, which drive biting, mosquito deaths and the incubation in the mosquito.
        imported_force: Infections from elsewhere, per person per day. In a plan, only import control lowers it.
        vector: "anopheles" or "aedes", which chooses those curves.
        classes: The groups of age and of biting, or None for none.
    """

    a: Coefficient = parameter("bites on humans per mosquito", "1/day", default=0.3)
    e1: Coefficient = parameter("chance that an infectious bite infects a human", high=1.0, default=0.59)
    e2: Coefficient = parameter("chance that a bite on an infected, never immune human infects", high=1.0, default=0.14)
    d1: Coefficient = parameter("deaths per human, where there are no ages", "1/day", default=1 / (21 * YEAR))
    d2: Coefficient = parameter("deaths per mosquito", "1/day", positive=True, default=0.132)
    kernel1: Latency = latency_parameter("latency in humans", Fixed(22.0))
    kernel2: Latency = latency_parameter("latency in mosquitoes", Fixed(10.0))
    gamma1: Coefficient = parameter("clearance of untreated infections", "1/day", default=1 / 229)
    gamma_treated: Coefficient = parameter("clearance of treated infections", "1/day", default=0.1)
    treated: Coefficient = parameter("share of clinical episodes that are treated", high=1.0, default=0.4)
    clears_old: Coefficient = parameter("chance that treatment clears an older infection too", high=1.0, default=1.0)
    illness: Coefficient = parameter("chance of illness without immunity", positive=True, high=1.0, default=0.767)
    halves_illness: Coefficient = parameter("immunity that halves a child's illness", positive=True, default=30.1)
    least_infectious: Coefficient = parameter("infectiousness that immunity leaves", high=1.0, default=0.222)
    halves_infectious: Coefficient = parameter("immunity that halves the rest of it", positive=True, default=0.61)
    refractory: Coefficient = parameter("time after a bite in which another adds no immunity", "days", default=1.59)
    memory: Coefficient = parameter("time for which immunity lasts", "days", positive=True, default=6.21 * YEAR)
    classes: Classes | None = eqx.field(default=AGES_BY_BITING, static=True, kw_only=True)

    @property
    def _classes(self) -> Classes | None:
        return self.classes

    def pools(self) -> Iterator[Pool]:
        yield from (Pool("S1"), Pool("L1", wait=self.kernel1))
        yield from (Pool("I1", infectious=1.0, ages=True), Pool("T1", infectious=1.0))
        yield Pool("immunity", people=False, ages=True)

    def flows(self, y: Values, force: Number, effects: Effects) -> Iterator[Flow]:
        treated = (1 - (1 - self.treated) * effects.untreated) * self._clinical_probability(y)
        yield Flow("S1", "L1", force, infects=True)
        yield Flow("L1", {"I1": 1 - treated, "T1": treated})
        yield Flow("I1", "T1", self.clears_old * treated * force)
        yield Flow("I1", "S1", self.gamma1 + effects.clearance)
        yield Flow("T1", "S1", self.gamma_treated + effects.clearance)
        yield Flow(None, "immunity", force / (self.e1 + self.refractory * force))
        yield Flow("immunity", None, 1 / self.memory)

    def episodes(self, y: Values, force: Number) -> Number:
        return force * self._clinical_probability(y)

    def infectiousness(self, y: Values) -> Number:
        fading = (1 - self.least_infectious) / (1 + y["immunity"] / self.halves_infectious)
        return (self.least_infectious + fading) * (y["I1"] + y["T1"])

    def _clinical_probability(self, y: Values) -> Number:
        """The probability that an infection causes a clinical episode, by class (phi in Griffin et al.)."""
        protection = 1.0 if self.classes is None else self.classes.by_age(_PROTECTION_BY_AGE)
        # A solver's trial step may take immunity a little below 0.
        return self.illness / (1 + _power(abs(protection * y["immunity"] / self.halves_illness), _HILL_EXPONENT))

    @classmethod
    @in_float64
    def at_eir(cls, eir: float, **parameters: Coefficient) -> tuple[Self, dict[str, float]]:
        """The model whose mosquito density sustains a given EIR.

        Args:
            eir: Infectious bites per adult per year, above 0.
            **parameters: Any of the model's others, as constants. Simulate from that state with history="constant".

        Returns:
            The model, and its steady state by name.
        """
        if "m" in parameters:
            raise InputError("at_eir works out m from the EIR. Give one of the two.")
        model = cls(m=1.0, **parameters)
        bites = daily_bites(model, checked("eir", eir, above=0))
        y = steady_state_at_eir(model, eir)
        density = bites / (model.a * (y["I2"] + flows.or_zero(model.epsilon)))
        return model.replace(m=float(density)), {name: float(x) for name, x in flows.by_state(model, y).items()}

    @in_float64
    def indicators(self, t: Number, y: Values) -> Amounts:
        """The EIR, clinical incidence and parasite prevalence.

        Args:
            t: The time, in days.
            y: The value of each state, by name.

        Returns:
            By name: EIR per adult per year, episodes and episodes_under_five per person of those ages per year, and
            prevalence_2_10 by microscopy.
        """
        p = self.at(t)
        sizes = flows.by_pool(self, y)
        episodes = YEAR * p.episodes(sizes, self.force_of_infection(t, y))
        effects = p.effects(t)
        return {
            "EIR": p.m * p.a * effects.biting * (y["I2"] + flows.or_zero(p.epsilon)) / daily_bites(p, 1.0),
            "episodes": flows.population_mean(p, episodes),
            "episodes_under_five": age_band_mean(p, episodes, 0, 5),
            "prevalence_2_10": age_band_mean(p, detectable(p, sizes), 2, 10),
        }

    def endemic_guess(self) -> Amounts:
        return flows.by_state(self, steady_state_at_eir(self, 10.0))


def _power(base: Number, exponent: float) -> Number:
    """Return `base ** exponent`, from a logarithm in single precision that a series makes exact.

    XLA vectorises neither a power nor a logarithm in double precision, and they would be half of a step.
    """
    if not isinstance(base, jax.Array):
        return base**exponent
    base = base + 1e-30
    rough = jnp.log(jax.lax.stop_gradient(base).astype(np.float32)).astype(base.dtype)
    rest = base * jnp.exp(-rough) - 1
    return jnp.exp(exponent * (rough + rest * (1 - rest / 2)))


def daily_bites(model: ImmunityModel, eir: Number) -> Number:
    """Convert an annual EIR in adults to infectious bites on the average person per day."""
    return eir / YEAR * (1.0 if model.classes is None else np.dot(model.classes.age_shares, model.classes.age_biting))


def force_at_eir(model: ImmunityModel, eir: Number) -> Number:
    """Return the force of infection by class, at an annual EIR in adults."""
    return model.e1 * daily_bites(model, eir) * (1.0 if model.classes is None else model.classes.bitten)


def steady_state_at_eir(model: ImmunityModel, eir: Number) -> Amounts:
    """Return the steady size of every pool, including those with a wait, at an annual EIR in adults."""
    force = force_at_eir(model, eir)
    y = human_steady_state(model, force)
    vectors = flows.mosquito_host(model, flows.infectiousness(model, y), NO_EFFECTS)
    y |= host_steady_state(vectors)
    hosts = {"L1": flows.human_host(model, y, force, NO_EFFECTS), "L2": vectors}
    return y | {name: (host.inflow(name, y) - y[name]) / host.death for name, host in hosts.items()}


def detectable(model: ImmunityModel, y: Values, test: str = "microscopy") -> Number:
    """Return the share who test positive, by class. A rapid test is assumed to detect what microscopy does."""
    sensitivity: Number = _MICROSCOPY
    if test == "pcr":
        sensitivity = _LEAST_BY_PCR + (1 - _LEAST_BY_PCR) * model._clinical_probability(y) / model.illness
    return sensitivity * (y["I1"] + y["T1"])


def age_band_mean(model: ImmunityModel, values: Number, youngest: float, oldest: float) -> Any:
    """Return the mean of a quantity by class, among people between two ages in years."""
    if model.classes is None:
        return values
    edges = np.clip([*map(rank_of, model.classes.ages), 1.0], rank_of(youngest), rank_of(oldest))
    weights = np.outer(np.diff(edges), model.classes.level_shares).ravel()
    return (values * (weights / weights.sum())).sum(axis=-1)
