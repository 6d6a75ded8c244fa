"""What a backtest sets beside the model: Engle's DCC, and a constant correlation.

    Q[t + 1] = (1 - alpha - beta) S + alpha y[t] y[t]' + beta Q[t]

C[t] is Q[t] scaled to a unit diagonal. Both rivals get the model's volatilities and its target S,
cross-fitted likewise, so that only the dynamics differ. Each has a df of its own.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._models.density import Patterns, distances, log_density
from invgft._models.model import correlations
from invgft._models.search import DEGREES_OF_FREEDOM, PERSISTENCE, WEIGHT, maximize
from invgft._models.target import Target, as_correlation


class Prediction(NamedTuple):
    C: Floats  # of each day
    df: float
    converged: bool


def predict(y: Floats, target: Target, heavy_tails: bool, dynamic: bool) -> Prediction:
    """Fit DCC, or else a constant, to the days of `target`. Gives C for the later days of y."""
    fold, (S, *by_fold) = target.fold[:-1], correlations(np.vstack([target.mu, target.fold_mu]), 1)
    fitted, news = y[: len(fold)], _outer_products(y, S)
    levels, counts = [by_fold[k] for k in fold], (~np.isnan(fitted)).sum(axis=1)
    unknowns = [WEIGHT._replace(start=0.1 / len(S)), PERSISTENCE] * dynamic + [
        DEGREES_OF_FREEDOM
    ] * heavy_tails

    def unpack(estimates: Floats) -> tuple[float, float, float]:
        """alpha, beta and df. The second estimate is beta as a share of its limit, 1 - alpha."""
        alpha, share = estimates[:2] if dynamic else (0.0, 0.0)
        return alpha, share * (1 - alpha), estimates[-1] if heavy_tails else np.inf

    @lru_cache(maxsize=4)  # a change of df leaves them as they are
    def distances_at(alpha: float, beta: float) -> tuple[Floats, Floats]:
        return distances(_path(alpha, beta, levels, news), fitted)

    def values(estimates: Floats) -> Floats | None:
        alpha, beta, df = unpack(estimates)
        found = log_density(*distances_at(alpha, beta), counts, df)
        return found if np.isfinite(found).all() else None

    found = maximize(unknowns, values) if unknowns else None
    alpha, beta, df = unpack(found.estimates if found else np.empty(0))
    C = _path(alpha, beta, [S] * len(y), news)[len(fold) :]
    return Prediction(C, df, not found or found.converged)


def _outer_products(y: Floats, S: Floats) -> Floats:
    """y y' of each day, or its mean under the covariance S given the observed part."""
    products = np.tile(S, (len(y), 1, 1))
    for days, part, observed in Patterns(y):
        seen = part[0].ravel()
        regression = np.linalg.solve(S[part], S[seen])
        expected = observed @ regression
        products[days] += expected[:, :, None] * expected[:, None, :] - S[:, seen] @ regression
    return products


def _path(alpha: float, beta: float, levels: list[Floats], news: Floats) -> Floats:
    """C for as many days as there are `levels`, each as if its level had always been the target.

    An earlier fold's target has seen this fold. To remember it would reward a large beta.
    """
    Q = np.empty((len(levels), *levels[0].shape))
    share, remembered = 1.0, np.zeros(levels[0].shape)
    for t, level in enumerate(levels):
        Q[t] = share * level + remembered
        share, remembered = 1 - alpha - beta + beta * share, alpha * news[t] + beta * remembered
    return as_correlation(Q)
