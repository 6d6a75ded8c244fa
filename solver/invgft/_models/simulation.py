"""Paths of the model on from a given day, and the forecasts that are their means."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from invgft._calculus.likelihood import loglik
from invgft._core.arrays import Floats
from invgft._core.errors import Error
from invgft._inverse.inverse import inverse
from invgft._kernels.recursion.steps import PARTS
from invgft._models.model import Model
from invgft._models.returns import labels_of
from invgft._models.target import as_correlation

ENTRIES_AT_ONCE = 2**21  # in the matrices of all paths that are drawn together, to bound memory


class State(NamedTuple):
    """What is known of a day before its returns."""

    z: Floats
    sigma: Floats


class Draw(NamedTuple):
    """One day of some paths. On the first day they share one C and one sigma."""

    day: int
    paths: slice
    C: Floats
    sigma: Floats
    returns: Floats


def draws(model: Model, state: State, horizon: int, paths: int, seed: Any) -> Iterator[Draw]:
    """Every day of every path."""
    rng, size = np.random.default_rng(seed), max(1, ENTRIES_AT_ONCE // len(model.assets) ** 2)
    for first in range(0, paths, size):
        yield from _draws_together(
            model, state, horizon, slice(first, min(first + size, paths)), rng
        )


def _draws_together(
    model: Model, state: State, horizon: int, paths: slice, rng: np.random.Generator
) -> Iterator[Draw]:
    count, margins, df = paths.stop - paths.start, model.margins, model.df
    z, sigma, one = state.z[None], state.sigma[None], model.recursion(1)
    # The step takes a last axis for the paths as it stands.
    recursion = one._replace(
        mu=one.mu[..., None],
        sizes=one.sizes[:, None],
        means=np.empty((1, len(one.sizes), count)),
        parts=np.empty((PARTS, len(model.mu), count)),
    )
    by_label = np.argsort(labels_of(model.assets))  # so that the order of assets changes no draw
    for day in range(horizon):
        if not (np.isfinite(z).all() and np.all((solution := inverse(z)).converged)):
            raise Error(f"The path of z broke down before day {day + 1} of the simulation.")
        root = np.linalg.cholesky(solution.C[:, by_label[:, None], by_label])
        y = np.empty((count, len(by_label)))
        y[:, by_label] = np.matvec(root, rng.standard_normal(y.shape))
        if np.isfinite(df):
            y *= np.sqrt((df - 2) / rng.chisquare(df, (count, 1)))
        yield Draw(day, paths, solution.C, sigma, margins.mean + sigma * y)
        if day + 1 < horizon:
            score = np.asarray(loglik(solution, y, df=df).grad)
            following = np.empty(score.T.shape)
            recursion.step(0, z.T, score.T, following)
            z, sigma = following.T, np.sqrt(margins.news(sigma * y) + margins.beta * sigma**2)


def mean_matrices(
    model: Model, state: State, horizon: int, paths: int, seed: Any
) -> tuple[Floats, Floats]:
    """The means of the correlation and of the covariance on each day ahead."""
    correlation, covariance = np.zeros((2, horizon, len(model.assets), len(model.assets)))
    for day, own, C, sigma, _ in draws(model, state, horizon, paths, seed):
        share = (own.stop - own.start) / paths
        correlation[day] += share * C.mean(axis=0)
        covariance[day] += share * np.einsum("pij,pi,pj->ij", C, sigma, sigma) / len(C)

    # The mean variances are known exactly, and heavy tails make their simulated means noisy.
    variances = [state.sigma**2]
    while len(variances) < horizon:
        variances.append(model.margins.expected(variances[-1]))
    return as_correlation(correlation), as_covariance(
        as_correlation(covariance), np.sqrt(variances)
    )


def as_covariance(C: Floats, sigma: Floats) -> Floats:
    return C * (sigma[..., :, None] * sigma[..., None, :])
