"""`backtest`, and the tests of what it finds."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import chdtrc, xlogy

from invgft._core.errors import ConvergenceWarning
from invgft._models.options import BacktestOptions, Distribution
from invgft._models.progress import progress_bar
from invgft._models.standard_errors import error_of_sum
from invgft._models.windows import MODELS, score_window, split


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns. The table that a command or a job wrote makes one too."""

    days: Any
    """A DataFrame with a row for each held-out day. `assets` counts those that were scored,
    `converged` tells of the day's fits, and `portfolio` is its return. Each of `model`, `dcc` and
    `constant` has four columns: `_loglik`, `_value_at_risk` at `level`, `_hit` where the loss was
    larger, and `_min_variance`, the return of its minimum-variance portfolio."""

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return bool(self.days["converged"].all())

    def summary(self) -> Any:
        """A DataFrame with a row for each of model, dcc and constant.

        Its columns are `loglik`, the mean for a day; `gap`, that less the model's, with its
        `gap_std_err`; `hit_rate`; the p-values of Kupiec's test that this is the level, and of
        Christoffersen's that hits are independent; `min_variance`, the variance of the
        minimum-variance portfolio; and `unconverged_days`.
        """
        return pd.DataFrame([self._judge(name) for name in MODELS], MODELS)

    def __repr__(self) -> str:
        table = self.summary().to_string(
            float_format="{:.4g}".format, formatters={"loglik": "{:.3f}".format}
        )
        return f"Backtest of {len(self.days):,} held-out days\n{table}"

    def _judge(self, name: str) -> dict[str, Any]:
        days = self.days
        gap = (days[f"{name}_loglik"] - days["model_loglik"]).dropna()
        hits = days[f"{name}_hit"][days[f"{name}_value_at_risk"].notna()].to_numpy(bool)
        coverage, independence = coverage_tests(hits, days["level"].iloc[0])
        return {
            "loglik": days[f"{name}_loglik"].mean(),
            "gap": gap.mean(),
            "gap_std_err": error_of_sum(gap.to_numpy()) / len(gap) if len(gap) > 1 else np.nan,
            "hit_rate": hits.mean() if len(hits) else np.nan,
            "kupiec_p": coverage,
            "christoffersen_p": independence,
            "min_variance": days[f"{name}_min_variance"].var(),
            "unconverged_days": int((~days["converged"]).sum()),
        }


def coverage_tests(hits: Any, level: float) -> tuple[float, float]:
    """p-values of likelihood ratios: that hits come at the rate `level`, and independently."""
    if len(hits) < 2:
        return np.nan, np.nan

    def loglik(own: Any, rate: float | None = None) -> float:
        """At `rate`, or else at the best one."""
        rate = own.sum() / max(len(own), 1) if rate is None else rate
        return float(xlogy(own.sum(), rate) + xlogy((~own).sum(), 1 - rate))

    before, after = hits[:-1], hits[1:]
    coverage = loglik(hits) - loglik(hits, level)
    independence = loglik(after[before]) + loglik(after[~before]) - loglik(after)
    return float(chdtrc(1, 2 * max(coverage, 0))), float(chdtrc(1, 2 * max(independence, 0)))


def backtest(
    returns: Any,
    window: int = BacktestOptions.window,
    refit_every: int = BacktestOptions.refit_every,
    weights: Any = None,
    *,
    level: float = BacktestOptions.level,
    groups: Any = None,
    dist: Distribution = "t",
    volatility: Literal["garch", "gjr"] | None = "garch",
    progress: bool = True,
) -> Backtest:
    """Refit on a rolling window, and score each later day beside DCC and a constant correlation.

    The rivals get the model's volatilities and target. An asset with too few days in a window is
    left out of it, and no portfolio holds an asset on a day without its return.

    Args:
        returns: As for `fit`.
        window: The days that each fit sees.
        refit_every: The held-out days that each fit is scored on.
        weights: The portfolio, as for `Fit.value_at_risk`. None gives the assets equal shares.
        level: The probability of a loss beyond the value at risk.
        groups: As for `fit`.
        dist: Likewise.
        volatility: Likewise.
        progress: Likewise.

    Returns:
        A Backtest. If a fit did not converge, its days say so, and a ConvergenceWarning is issued.

    Raises:
        InvalidInput: As for `fit`, and if no day is left after the first window.
    """
    options = BacktestOptions(
        window=window,
        refit_every=refit_every,
        level=level,
        dist=dist,
        volatility="none" if volatility is None else volatility,
    )
    windows, scored = split(returns, options, groups, weights), []
    with progress_bar(progress, "Backtesting", len(windows)) as report:
        for each in windows:
            scored.append(score_window(each))
            report("")
    result = Backtest(pd.concat(scored))
    if not result.converged:
        warnings.warn(
            f"{(~result.days['converged']).sum()} of {len(result.days)} days come from a fit that "
            "did not converge. See the column `converged` of `days`.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
