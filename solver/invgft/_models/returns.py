"""What a user passes to a model: returns, groups and weights, each checked and matched by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._models.options import LEAST_DAYS, FitOptions
from invgft._tables.arguments import places_of
from invgft._tables.frames import text_of
from invgft._tables.observations import Observations, read_observations

DAYS_PER_ASSET = 2  # so that four of five folds still determine a correlation matrix
ENOUGH_TO_JUDGE = 30  # returns of an asset, from which chance no longer explains the signs below
LEVEL_AUTOCORRELATION = 0.9  # prices have more, and returns next to none
COLLINEAR = 1e-6  # the share of a variance that is left to rounding when other assets explain it
STANDARD_RANGE = 0.5, 2  # of the root mean square of returns that are said to be standardized
OTHER_UNIT = 20  # no change of volatility is that large, but percent against fractions is


def read_returns(returns: Any, assets: Any = None) -> Any:
    """A DataFrame of floats, oldest day first. With `assets`, it has exactly those columns."""
    known = () if assets is None else labels_of(assets)
    is_read = isinstance(returns, Observations)
    table = (returns if is_read else read_observations(returns, "returns", known)).oldest_first()
    if table.values.ndim != 2 or table.values.shape[1] < 2 or not len(table.values):
        raise InvalidInput(
            f"returns has shape {table.values.shape}. "
            "Pass a row for each day, and a column for each of at least two assets."
        )
    values, columns = table.values, None if table.columns is None else pd.Index(table.columns)
    if columns is not None and isinstance(returns, pd.DataFrame):
        columns.names = returns.columns.names
    if assets is not None:
        if table.labels and (places := places_of(known, table.labels, "returns")) is not None:
            values = values[:, places]
        if table.values.shape[1] != len(assets):
            raise InvalidInput(
                f"returns has {table.values.shape[1]} assets, but the model has {len(assets)}."
            )
        columns = assets
    frame = pd.DataFrame(values, table.rows, columns, copy=True)
    for asset in frame.columns[frame.columns.duplicated()]:
        raise InvalidInput(f"returns has two columns named {named(asset)}. Drop or rename one.")
    for asset, own in frame.items():
        _check_are_returns(asset, own.dropna())
    return frame


def labels_of(assets: Any) -> tuple[str, ...]:
    return tuple(map(text_of, assets))


def named(label: Any) -> str:
    """An asset or a day, for a message."""
    return f"{text_of(label)!r:.60}"


def _check_are_returns(asset: Any, own: Any) -> None:
    values = own.to_numpy()
    for day in own.index[np.isinf(values)]:
        raise InvalidInput(
            f"The return of {named(asset)} on day {named(day)} is infinite. "
            "Mark a missing return as NaN."
        )
    if len(values) < ENOUGH_TO_JUDGE or is_stale(values):
        return
    e = values - values.mean()
    if values.min() >= 0 or np.diff(e) @ np.diff(e) < 2 * (1 - LEVEL_AUTOCORRELATION) * (e @ e):
        sign = "is never negative" if values.min() >= 0 else "stays near its last value"
        raise InvalidInput(
            f"The column {named(asset)} {sign}, as prices do and returns do not. Pass returns, "
            "such as np.log(prices).diff() or prices.pct_change(), and drop any other column."
        )


def is_stale(values: Floats) -> bool:
    """Whether one value fills most days, or a long run of them. Its variance would fall to zero."""
    changes = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
    commonest = np.unique(values, return_counts=True)[1].max()
    return bool(2 * commonest > len(values) or np.diff(changes).max() >= LEAST_DAYS)


def least_days(assets: int) -> int:
    """The returns that each of so many assets needs."""
    return max(LEAST_DAYS, DAYS_PER_ASSET * assets)


def check_can_be_fitted(returns: Any, options: FitOptions) -> None:
    """Refuse what has no estimate, naming the asset."""
    (days, n), needed = returns.shape, least_days(returns.shape[1])
    if days < needed:
        raise InvalidInput(
            f"returns has too few days: {days} for {n} assets, which need at least {needed}. "
            "Pass more days or fewer assets, with a row for each day."
        )
    for asset, own in returns.items():
        if len(values := own.dropna().to_numpy()) < needed:
            raise InvalidInput(
                f"{named(asset)} has too few days: {len(values)} returns, where each of {n} assets "
                f"needs {needed}. Drop it, or pass more days."
            )
        if is_stale(values):
            raise InvalidInput(
                f"{named(asset)} is constant, on most days or on {LEAST_DAYS} in a row. "
                "Drop it, or mark the days on which it was not traded as NaN."
            )
        size = np.sqrt(np.mean(values**2))
        if options.volatility == "none" and not STANDARD_RANGE[0] < size < STANDARD_RANGE[1]:
            raise InvalidInput(
                f"Without a volatility model, returns must be standardized, but {named(asset)} has "
                f"a root mean square of {size:.3g}. Standardize it, or leave volatility out."
            )
    check_not_collinear(returns)


def check_not_collinear(returns: Any) -> None:
    C = returns.corr(min_periods=ENOUGH_TO_JUDGE).to_numpy()
    for i, j in np.argwhere(np.triu(1 - C**2 < COLLINEAR, 1)):
        first, second = map(named, returns.columns[[i, j]])
        raise InvalidInput(
            f"{second} is a duplicate of {first}: their correlation is {C[i, j]:.0f}. Drop one."
        )
    if len(whole := returns.dropna()) < least_days(returns.shape[1]):
        return
    lam, Q = np.linalg.eigh(np.nan_to_num(whole.corr().to_numpy()))
    if lam[0] < COLLINEAR:
        chief, *others = returns.columns[np.argsort(-abs(Q[:, 0]))[: (abs(Q[:, 0]) > 1e-3).sum()]]
        raise InvalidInput(
            f"{named(chief)} is a combination of other assets, as a portfolio of them is: "
            f"{', '.join(map(named, others[:5]))}{' and more' * (len(others) > 5)}. Drop one."
        )


def check_same_unit(returns: Any, variances: Floats) -> None:
    """Refuse new returns in another unit than those of the fit, which had these variances."""
    sizes = (abs(returns) / np.sqrt(variances)).to_numpy()
    if len(sizes := sizes[sizes > 0]) < ENOUGH_TO_JUDGE:
        return
    ratio = np.median(sizes) / 0.6  # about the median of |y|
    if not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
        raise InvalidInput(
            f"These returns are about {ratio:.2g} times as large as those that were fitted. "
            "Pass them in the same unit."
        )


def read_groups(groups: Any, assets: Any) -> tuple[str, ...] | None:
    """The name of each asset's group."""
    if groups is None:
        return None
    given = _by_label(groups, assets, "groups")
    for label in labels_of(assets):
        if pd.isna(given.get(label)) is True:
            raise InvalidInput(f"groups has no group for {named(label)}. Give every asset one.")
    return tuple(text_of(given[label]) for label in labels_of(assets))


def read_weights(weights: Any, assets: Any) -> Floats:
    """The holding of each asset. One that `weights` does not name has none."""
    given, labels = _by_label(weights, assets, "weights"), labels_of(assets)
    for label in sorted(given.keys() - labels):
        raise InvalidInput(f"weights names {named(label)}, which is not among the assets.")
    found = as_floats([given.get(label, 0.0) for label in labels], "weights")
    if found.ndim != 1 or not np.isfinite(found).all() or not found.any():
        raise InvalidInput("weights must have a finite number for each asset, and not only zeros.")
    return found


def _by_label(values: Any, assets: Any, name: str) -> dict[str, Any]:
    """A mapping or a Series by its labels, and a list by position."""
    if isinstance(values, Mapping | pd.Series):
        if len(given := {text_of(key): each for key, each in values.items()}) < len(values):
            raise InvalidInput(f"{name} names an asset twice.")
        return given
    if not isinstance(values, list | tuple | np.ndarray | pd.Index) or len(values) != len(assets):
        raise InvalidInput(
            f"{name} must be a dict or a Series by asset, or a list of {len(assets)}, "
            "one for each asset."
        )
    return dict(zip(labels_of(assets), values, strict=True))
