"""Cutting a backtest into windows, and scoring one of them. Each needs nothing of the others."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.threads import one_blas_thread
from invgft._models import density, rivals
from invgft._models.model import correlations, estimate
from invgft._models.options import BacktestOptions
from invgft._models.returns import (
    check_can_be_fitted,
    check_not_collinear,
    is_stale,
    least_days,
    named,
    read_groups,
    read_returns,
    read_weights,
)
from invgft._models.rivals import Prediction

MODELS = "model", "dcc", "constant"

# The columns of the result, with what they hold on a day that cannot be scored.
_SCORES = {"loglik": np.nan, "value_at_risk": np.nan, "hit": False, "min_variance": np.nan}
_BLANK = {"assets": 0, "converged": True, "level": np.nan, "portfolio": np.nan}
_BLANK |= {f"{name}_{score}": blank for name in MODELS for score, blank in _SCORES.items()}
COLUMNS = tuple(_BLANK)


class Window(NamedTuple):
    """The days of one fit, followed by those that it is scored on."""

    returns: Any
    options: BacktestOptions
    groups: tuple[str, ...] | None
    weights: Floats | None

    @property
    def held_out(self) -> int:
        return len(self.returns) - self.options.window


def split(
    returns: Any, options: BacktestOptions, groups: Any = None, weights: Any = None
) -> list[Window]:
    """Check the arguments of a backtest, and give its windows in the order of time."""
    frame = read_returns(returns)
    (days, n), size = frame.shape, options.window
    if days <= size:
        raise InvalidInput(
            f"returns has too few days: {days}, which leaves none after a window of {size}. "
            "Pass more days, or a shorter window."
        )
    if size < least_days(n):
        raise InvalidInput(
            f"{n} assets need a window of at least {least_days(n)} days, not {size}."
        )
    check_can_be_fitted(frame, options)
    frame.index = frame.index.to_flat_index().rename(frame.index.name or "day")
    names = read_groups(groups, frame.columns)
    holdings = None if weights is None else read_weights(weights, frame.columns)
    return [
        Window(frame.iloc[first : first + size + options.refit_every], options, names, holdings)
        for first in range(0, days - size, options.refit_every)
    ]


def score_window(window: Window) -> Any:
    """A DataFrame with a row for each held-out day, as `Backtest.days` has them.

    An asset that cannot be fitted in this window, for too few days or a constant, is left out.
    """
    returns, options, groups, weights = window
    needed, size = least_days(returns.shape[1]), options.window
    own = (column.dropna().to_numpy() for _, column in returns.iloc[:size].items())
    kept = np.array([len(values) >= needed and not is_stale(values) for values in own])
    columns = _BLANK | {"level": options.level}
    if kept.sum() > 1:
        groups = groups and tuple(compress(groups, kept))
        weights = None if weights is None else weights[kept]
        with one_blas_thread():
            columns |= _score(Window(returns.loc[:, kept], options, groups, weights))
    return pd.DataFrame(columns, returns.index[size:])


def _score(window: Window) -> dict[str, Any]:
    returns, options, groups, weights = window
    size, values = options.window, returns.to_numpy()
    try:
        check_not_collinear(returns.iloc[:size])
    except InvalidInput as error:
        last = named(returns.index[size - 1])
        raise InvalidInput(f"In the window that ends on day {last}, {error}") from None
    model, target = estimate(returns.iloc[:size], groups, options, with_errors=False)
    path, mean = model.filter(values), model.margins.mean
    y = (values - mean) / path.sigma[:-1]
    whole = not model.problems and path.broken is None
    predictions = (
        Prediction(correlations(path.z[size:-1], 1), model.df, whole),
        rivals.predict(y, target, options.dist == "t", dynamic=True),
        rivals.predict(y, target, options.dist == "t", dynamic=False),
    )

    y, sigma, seen = y[size:], path.sigma[size:-1], ~np.isnan(y[size:])
    counts, earned = seen.sum(axis=1), np.nan_to_num(values[size:])
    held = seen / np.maximum(counts, 1)[:, None] if weights is None else seen * weights
    portfolio = np.where(held.any(axis=1), np.vecdot(held, earned), np.nan)
    converged = all(each.converged for each in predictions)
    columns = {"assets": counts, "converged": converged, "portfolio": portfolio}
    for name, (C, df, _) in zip(MODELS, predictions, strict=True):
        loglik = density.log_density(*density.distances(C, y), counts, df)
        loglik -= np.log(sigma).sum(axis=1, where=seen)
        spread = np.sqrt(np.einsum("ti,tij,tj->t", held * sigma, C, held * sigma))
        risk = -(held @ mean + spread * density.quantile(options.level, df))
        calmest = (
            np.linalg.solve(density.observed_part(C, y), (seen / sigma)[..., None])[..., 0] / sigma
        )
        calmest /= np.where(counts, calmest.sum(axis=1), np.nan)[:, None]
        columns |= {
            f"{name}_loglik": np.where(counts, loglik, np.nan),
            f"{name}_value_at_risk": np.where(held.any(axis=1), risk, np.nan),
            f"{name}_hit": -portfolio > risk,
            f"{name}_min_variance": np.vecdot(calmest, earned),
        }
    return columns
