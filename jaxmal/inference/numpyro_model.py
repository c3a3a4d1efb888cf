"""The surveillance model as a NumPyro model function, for `Fit.numpyro_model`."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.inference.inputs import first_stage_surveys
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points, year_edges
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import standard_length
from jaxmal.posterior.calibration import calibrate
from jaxmal.posterior.transport import Transport
from jaxmal.reader.series import CaseSeries


class _NoPriorDrawsError(InputError, NotImplementedError):
    """NumPyro's initialisation takes a NotImplementedError to mean that it should choose a start itself."""


class _Coordinates(dist.ImproperUniform):
    """The flat base measure of the sampler's coordinates. They are centred on the posterior, so no prior is at hand."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise _NoPriorDrawsError(
            "This model's coordinates are centred on the posterior, so its prior cannot be sampled. Use "
            'fit.draws("R0", "prior") or fit.idata.prior, or give Predictive the posterior samples.'
        )


def numpyro_model(
    series: CaseSeries, settings: Settings, evidence: pd.DataFrame | None
) -> Callable[[], dict[str, jax.Array]]:
    """Return the model in the sampler's own coordinates, where its posterior is close to a standard normal."""
    if not jax.enable_x64.value:
        raise InputError("The model needs double precision. Call numpyro.enable_x64() at the start of your program.")
    periods = standard_length(series, settings)
    problem = SurveillanceProblem.of(series, settings, first_stage_surveys(evidence, series, settings), periods)
    calibration = calibrate(problem, starting_points(problem, series, settings))
    transport = Transport.about(problem, calibration.linearisation, calibration.scales, calibration.scale_spread)
    flat = _Coordinates(dist.constraints.real_vector, (), (len(transport.offset),))
    seen = np.flatnonzero(problem.counts.seen)

    def model() -> dict[str, jax.Array]:
        coordinates = jnp.asarray(numpyro.sample("coordinates", flat))
        position, scales, log_jacobian = transport(problem, coordinates)
        prediction, is_valid, quantities = problem.at(position)
        named = problem.scales.values(scales)
        log_prior = problem.log_prior(prediction, scales) + log_jacobian
        numpyro.factor("prior", jnp.where(is_valid, log_prior, -jnp.inf))
        numpyro.factor("surveys", problem.evidence.log_likelihood(prediction.evidence).sum())
        # Without checks, since counts that were scaled or shared out need not be whole.
        counts = dist.NegativeBinomial2(quantities["expected"][seen], named["noise"] ** -2, validate_args=False)
        with numpyro.plate("count", len(seen)):
            numpyro.sample("cases", counts, obs=problem.counts.cases[seen])

        quantities["expected"] = jnp.asarray(problem.reporting.totals(quantities["expected"]))
        recorded = {
            name: (quantities | named)[name] for name in (*problem.parameters.names, *problem.scales.names, "R0")
        }
        recorded |= {name: quantities[name][: len(series)] for name in ("expected", "prevalence", "R_effective")}
        recorded["R0_by_year"] = quantities["R0_by_year"][: len(year_edges(series)[0])]
        return {name: jnp.asarray(numpyro.deterministic(name, value)) for name, value in recorded.items()}

    return model
