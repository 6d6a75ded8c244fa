"""The options of a fit and of a backtest, for routes and flags. They need no extra."""

from invgft._models.options import BacktestOptions, FitOptions

__all__ = ["BacktestOptions", "FitOptions"]
