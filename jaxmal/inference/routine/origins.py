"""Where a fit's cases came from: a local bite, a relapse, or elsewhere."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import program
from jaxmal._types import Number
from jaxmal.inference.routine.dynamics import Dynamics
from jaxmal.inference.routine.problem import SurveillanceProblem
from jaxmal.posterior.draws import Estimate
from jaxmal.solving.positive.stepping import RELAPSES, steady_episode_rates

_RARE = 1e-12  # a force of infection, per day


def with_origins_joined(problem: SurveillanceProblem, found: Estimate) -> Estimate:
    """With an entry for each period, where the likelihood has one for its local and one for its imported cases."""
    periods = len(problem.exposure)
    if len(problem.counts.cases) == periods:
        return found
    total, pointwise = np.asarray(problem.origins_joined(found.draws["expected"])), found.log_likelihood
    joined = pointwise[..., :periods] + pointwise[..., periods:]
    return found._replace(draws=found.draws | {"expected": total}, log_likelihood=joined)


@program
def prior_relapse_share(dynamics: Dynamics, draws: Mapping[str, np.ndarray]) -> jax.Array:
    """By draw, where infection is rare and steady."""

    def one(values: Mapping[str, Number]) -> jax.Array:
        rates = steady_episode_rates(dynamics.model(values), _RARE)
        return rates[RELAPSES] / jnp.sum(rates)

    return jax.lax.map(one, draws)
