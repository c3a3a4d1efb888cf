"""The Laplace approximation to one place's posterior, from which pooling learns at a fraction of a fit's cost."""

import jax.numpy as jnp
import numpy as np

from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import standard_length
from jaxmal.posterior.calibration import calibrate
from jaxmal.reader.series import CaseSeries


@in_float64
def sketch(series: CaseSeries, settings: Settings, periods: int) -> dict[str, np.ndarray]:
    """Return the mean, the variance and the prior's variance as three rows, by name. Empty if the optimiser failed.

    `settings` are complete. Each free parameter has a column, on the scale where its prior is standard. "season" has
    one for each harmonic and "shocks" one for each block, on the scale of log density.
    """
    problem = SurveillanceProblem.of(series, settings, None, standard_length(series, settings, periods))
    found = calibrate(problem, starting_points(problem, series, settings))
    if not found.converged:
        return {}
    at = found.linearisation.prediction
    jacobian = found.linearisation.jacobian
    basis = np.asarray(found.rescaling.basis)

    def moments(mean: Array, root: Array, prior_variance: float = 1.0) -> np.ndarray:
        return np.array([mean, np.sum(np.asarray(root) ** 2, axis=1), np.full(len(mean), prior_variance)])

    standard = moments(at.standard, jacobian.standard @ basis)
    scales = moments(found.scales, found.scale_spread)
    estimates = {name: standard[:, [index]] for index, name in enumerate(problem.parameters.names)}
    estimates |= {name: scales[:, [index]] for index, name in enumerate(problem.scales.names)}
    values = problem.parameters.values(at.standard[: len(problem.parameters)])
    values |= problem.scales.values(jnp.asarray(found.scales))
    if harmonics := problem.density_prior.waves.shape[1]:
        size = float(values["season_sd"]) ** np.array([[1], [2], [2]])
        estimates["season"] = size * standard[:, problem.latent_slice("import_coefficients").stop :][:, :harmonics]
    if problem.active.size:
        stationary = float(values["anomaly_sd"] ** 2 / (1 - values["anomaly_ar"] ** 2))
        shocks = moments(at.anomalies, jacobian.anomalies @ basis, stationary)
        estimates["shocks"] = shocks[:, problem.active]
    return estimates
