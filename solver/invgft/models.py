"""A model of daily returns whose correlations change: fit it, forecast with it, and judge it."""

import invgft._models.extra  # noqa: F401  (first, to name the extra if it is missing)
from invgft._models.backtest import Backtest, backtest
from invgft._models.fit import Fit, Forecast, fit, load

__all__ = ["Backtest", "Fit", "Forecast", "backtest", "fit", "load"]
