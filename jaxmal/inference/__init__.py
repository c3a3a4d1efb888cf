"""From case counts to a posterior, and on to forecasts."""

from jaxmal.inference.backtesting import Backtest, backtest
from jaxmal.inference.fitting import fit
from jaxmal.inference.forecasting import Forecast, forecast
from jaxmal.inference.priors import Prior
from jaxmal.inference.result import Fit, load_fit

__all__ = ["Backtest", "Fit", "Forecast", "Prior", "backtest", "fit", "forecast", "load_fit"]
