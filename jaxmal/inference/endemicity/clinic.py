"""The model with immunity as a clinic sees it: true episodes, and other fevers in people who carry parasites."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmal._types import Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.interventions.base import YEAR
from jaxmal.models import flows
from jaxmal.models.compartments import Amounts
from jaxmal.models.flow_analysis import infectious_days
from jaxmal.models.immunity import AGES_BY_BITING, ImmunityModel, detectable, force_at_eir
from jaxmal.posterior.priors import Prior

Values = Mapping[str, Number]

HIGHEST_EIR = 700.0  # of the sites below
PRIORS = {
    "EIR": Prior(
        "lognormal", median=5, sd=3, source="assumed median; the spread of 130 African sites (Hay et al. 2005)"
    ),
    "fever_reporting": Prior(
        "logitnormal", median=0.34, sd=1, source="passive against active case finding (Griffin et al. 2014)"
    ),
    "fever_treated": Prior("logitnormal", median=0.35, sd=0.7, source="assumption"),
    "other_fevers": Prior("lognormal", median=2, sd=0.5, source="assumption, after Dalrymple et al. 2019"),
    "child_fevers": Prior("lognormal", median=2.5, sd=0.6, source="assumption, after Dalrymple et al. 2019"),
}
#: What the first stage's draws bring. The rest of the model is fixed as a set.
_SHARED = (
    *("a", "d2", "tau1", "tau2", "tau1_cv", "tau2_cv", "long_share", "long_tau", "long_cv"),
    *("importation", "reporting_delay", "reporting_cv"),
)
IS_CHILD = AGES_BY_BITING.by_age(np.array(AGES_BY_BITING.ages) < 5)


def with_immunity(dynamics: Dynamics) -> Dynamics:
    """The same grid and latencies under the model with immunity."""
    waits = tuple((name, lags) for name, lags in dynamics.latency_lags if name in ("L1", "L2"))
    return dataclasses.replace(dynamics, declaration=ImmunityModel, options=(), latency_lags=waits, revision=2)


def values_with_immunity(values: Values) -> dict[str, Number]:
    """From the parameters of both stages, those that the model with immunity runs on."""
    kept = {name: values[name] for name in (*_SHARED, *PRIORS) if name in values}
    return kept | {"treated": values["fever_treated"]}


def fevers_by_class(values: Values) -> Number:
    """Fevers a day that malaria does not cause."""
    relative = 1 + (values["child_fevers"] - 1) * IS_CHILD
    return values["other_fevers"] / YEAR * relative / (1 + (values["child_fevers"] - 1) * AGES_BY_BITING.age_shares[0])


class Steady(NamedTuple):
    """Many candidates, a row each, at a constant EIR. It is all NumPy, so a fit compiles nothing for it."""

    model: ImmunityModel
    force: Any
    y: Amounts

    @classmethod
    def of(cls, treated: np.ndarray, eir: np.ndarray, remembered: np.ndarray | None = None) -> "Steady":
        """With `remembered`, people have the immunity of that EIR. Both EIRs may have a further, first axis."""
        model = flows.unchecked(ImmunityModel, {"treated": treated[:, None]})
        force, survival = force_at_eir(model, eir[..., None]), _survival(model)
        held = None if remembered is None else {"immunity": cls.of(treated, remembered).y["immunity"]}
        return cls(model, force, flows.human_steady_state(model, force, survival, held=held))

    @property
    def episodes(self) -> Any:
        """Per person per day, by class."""
        return self.model.episodes(self.y, self.force)

    def positives(self, values: Mapping[str, np.ndarray]) -> Any:
        """Positive tests per person per day, by class, if all fevers were tested."""
        columns = {name: values[name][:, None] for name in ("other_fevers", "child_fevers")}
        return self.episodes + fevers_by_class(columns) * detectable(self.model, self.y)

    def r0_without_immunity(self, values: Values) -> np.ndarray:
        """Of the mosquitoes that keep this state steady: what immunity and infection take away from it."""
        model, infectiousness = self.model, flows.infectiousness(self.model, self.y)
        uninfected = 1 / (1 + values["a"] * model.e2 * infectiousness / values["d2"])
        among_naive = infectious_days(model, _survival(model)) * self.force[..., 0] / AGES_BY_BITING.bitten[0]
        return among_naive / (infectiousness * uninfected)


def _survival(model: ImmunityModel) -> Amounts:
    return {"L1": np.exp(-flows.turnover(model) * model.kernel1.mean)}


def child_share(positives: Number) -> Any:
    """The share of a quantity by class that belongs to children under five."""
    weighted = AGES_BY_BITING.shares * positives
    return (weighted * IS_CHILD).sum(axis=-1) / weighted.sum(axis=-1)
