"""Small tables of real returns."""

from functools import cache

import numpy as np
from skfolio.datasets import load_sp500_dataset

SECTORS = {"XOM": "energy", "JPM": "banks", "CVX": "energy", "BAC": "banks", "MSFT": "software"}


@cache
def _all_returns():
    return 100 * np.log(load_sp500_dataset()[list(SECTORS)]).diff()


def stocks(days=700):
    """In percent, up to the end of 2009."""
    return _all_returns().loc[:"2009"].iloc[-days:].copy()


def with_gaps(returns):
    """One asset enters late, one leaves early, some returns are missing, and so is a whole day."""
    returns = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.02)
    returns.iloc[:200, 1] = returns.iloc[-150:, 3] = returns.iloc[333] = np.nan
    return returns
