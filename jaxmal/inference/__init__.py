"""From case counts to a posterior, and on to forecasts."""

from jaxmal.inference.backtesting import Backtest, backtest
from jaxmal.inference.comparison import Comparison, compare
from jaxmal.inference.fitting import fit
from jaxmal.inference.forecasting import Forecast, forecast
from jaxmal.inference.model_fitting import fit_model
from jaxmal.inference.priors import Prior
from jaxmal.inference.result import Fit, load_fit

__all__ = [
    "Backtest",
    "Comparison",
    "Fit",
    "Forecast",
    "Prior",
    "backtest",
    "compare",
    "fit",
    "fit_model",
    "forecast",
    "load_fit",
]
