"""The second stage's observation model: cases and other outcomes from a model's states, in a run or at steady state.

Cases are true episodes and, in the model with immunity, non-malarial fevers in parasite carriers.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.models import flow_analysis, flows
from jaxmal.models.base import Values
from jaxmal.models.compartments import Amounts
from jaxmal.models.flows import FlowModel
from jaxmal.models.immunity import AGES_BY_BITING, ImmunityModel, age_band_mean, detectable, force_at_eir
from jaxmal.posterior.priors import Prior
from jaxmal.solving.positive.stepping import RELAPSES, DiscreteModel, Levels, PositiveState

HIGHEST_EIR = 700.0  # of the sites below
PRIORS = {
    "EIR": Prior(
        "lognormal", median=5, sd=3, source="assumed median; the spread of 130 African sites (Hay et al. 2005)"
    ),
    "fever_reporting": Prior(
        "logitnormal", median=0.34, sd=1, source="passive against active case finding (Griffin et al. 2014)"
    ),
    "fever_treated": Prior("logitnormal", median=0.6, sd=0.7, source="assumption"),
    "other_fevers": Prior("lognormal", median=2, sd=0.5, source="assumption, after Dalrymple et al. 2019"),
    "child_fevers": Prior("lognormal", median=2.5, sd=0.6, source="assumption, after Dalrymple et al. 2019"),
}
IS_CHILD = AGES_BY_BITING.by_age(np.array(AGES_BY_BITING.ages) < 5)


class Outcomes(NamedTuple):
    """What a programme would count, per person of all ages. A model without ages has only the first two, equal."""

    cases: Any  # positive tests, if all fevers were tested
    episodes: Any
    cases_under_five: Any = None
    episodes_under_five: Any = None
    prevalence_2_10: Any = None


def fevers_by_class(values: Values) -> Number:
    """Return the fevers a day that malaria does not cause."""
    relative = 1 + (values["child_fevers"] - 1) * IS_CHILD
    return values["other_fevers"] / YEAR * relative / (1 + (values["child_fevers"] - 1) * AGES_BY_BITING.age_shares[0])


def other_positives(model: FlowModel, values: Values, state: PositiveState) -> Number:
    """Return the cases per person per day that no local bite causes: other fevers, or else relapses and imports."""
    if "other_fevers" in values:
        return flows.population_mean(model, fevers_by_class(values) * detectable(model, state.levels.pools))  # type: ignore[arg-type]
    return jnp.sum(jnp.atleast_1d(flows.population_mean(model, state.episode_rate))[RELAPSES:])


def count_outcomes(kinetics: DiscreteModel, values: Values, levels: Levels, fever_season: Number = 1.0) -> Outcomes:
    """Count each step's outcomes from the `levels` at the steps' edges. `fever_season` scales other fevers by step."""
    model = kinetics.model
    episodes = jnp.diff(levels.episodes, axis=0)
    if "other_fevers" not in values:
        return Outcomes(flows.population_mean(model, episodes), flows.population_mean(model, episodes))
    assert isinstance(model, ImmunityModel)
    positive = jnp.asarray(detectable(model, levels.pools))
    positive = (positive[:-1] + positive[1:]) / 2
    cases = episodes + kinetics.step * jnp.expand_dims(fever_season, -1) * fevers_by_class(values) * positive
    return Outcomes(
        cases=flows.population_mean(model, cases),
        episodes=flows.population_mean(model, episodes),
        cases_under_five=flows.population_mean(model, cases * IS_CHILD),
        episodes_under_five=flows.population_mean(model, episodes * IS_CHILD),
        prevalence_2_10=age_band_mean(model, positive, 2, 10),
    )


def by_period(dynamics: Dynamics, values: Values, steps: Outcomes, edges: np.ndarray) -> Outcomes:
    """Apply the reporting delay, and total between `edges`. `steps` begin the delay's reach before step 0.

    Prevalence is a mean, and has no delay.
    """

    def cumulative(rows: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.concatenate([0 * rows[:1], rows]), axis=0)

    def reported(rows: jax.Array) -> jax.Array:
        return dynamics.reported({**values, "reporting": 1.0}, cumulative(rows), edges)[0]

    totals = jax.tree.map(reported, steps._replace(prevalence_2_10=None))
    if steps.prevalence_2_10 is None:
        return totals
    integral = cumulative(steps.prevalence_2_10)
    at_edges = jnp.interp(edges + dynamics.reporting_lags, jnp.arange(len(integral)), integral)
    return totals._replace(prevalence_2_10=jnp.diff(at_edges) / jnp.diff(edges))


class Steady(NamedTuple):
    """The model with immunity at a constant EIR, with a row for each draw. It is all NumPy, so nothing compiles."""

    model: ImmunityModel
    force: Any
    y: Amounts

    @classmethod
    def of(cls, treated: np.ndarray, eir: np.ndarray, remembered: np.ndarray | None = None) -> "Steady":
        """With `remembered`, people have the immunity of that EIR. Both EIRs may have a further, first axis."""
        model = flows.unchecked(ImmunityModel, {"treated": treated[:, None]})
        force = force_at_eir(model, eir[..., None])
        held = None if remembered is None else {"immunity": cls.of(treated, remembered).y["immunity"]}
        return cls(model, force, flows.human_steady_state(model, force, _survival(model), held=held))

    @property
    def episodes(self) -> Any:
        """Per person per day, by class."""
        return self.model.episodes(self.y, self.force)

    def positives(self, values: Mapping[str, np.ndarray]) -> Any:
        """Return the positive tests per person per day, by class, if all fevers were tested."""
        columns = {name: values[name][:, None] for name in ("other_fevers", "child_fevers")}
        return self.episodes + fevers_by_class(columns) * detectable(self.model, self.y)

    def r0_without_immunity(self, values: Values) -> np.ndarray:
        """Return the R0, among people without immunity, of the mosquitoes that keep this state steady."""
        model = self.model
        infectiousness = flows.infectiousness(model, self.y)
        uninfected = 1 / (1 + values["a"] * model.e2 * infectiousness / values["d2"])
        among_naive = (
            flow_analysis.infectious_days(model, _survival(model)) * self.force[..., 0] / AGES_BY_BITING.bitten[0]
        )
        return among_naive / (infectiousness * uninfected)


def _survival(model: ImmunityModel) -> Amounts:
    return {"L1": np.exp(-flows.turnover(model) * model.kernel1.mean)}
