"""From case counts to a posterior, and on to forecasts."""

from jaxmal.inference.fitting import fit
from jaxmal.inference.priors import Prior
from jaxmal.inference.result import Fit, load_fit

__all__ = ["Fit", "Prior", "fit", "load_fit"]
