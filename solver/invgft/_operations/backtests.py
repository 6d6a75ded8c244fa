"""A backtest in pieces, for a job: `split` it, `score_window` anywhere, and join the rows in order.

This module needs the extra `models`. The options alone are in `model_options`.
"""

import invgft._models.extra  # noqa: F401  (first, to name the extra if it is missing)
from invgft._models.options import BacktestOptions
from invgft._models.windows import COLUMNS, Window, score_window, split

__all__ = ["COLUMNS", "BacktestOptions", "Window", "score_window", "split"]
