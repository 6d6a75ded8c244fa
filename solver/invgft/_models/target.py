"""The level mu to which z returns: the z of the sample, shrunk towards its mean in each block.

A block is a pair of groups. Contiguous folds of days choose how far to shrink. They also give each
day a mu that has not seen it, without which the estimates of persistence collapse.
"""

from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.vecl import pairs, unvecl, vecl
from invgft._inverse.inverse import inverse
from invgft._models.density import Patterns

FOLDS = 5
SHRINKAGES = np.linspace(0, 1, 21)

# The sample's days are weighted as a t with this df would. That is consistent for any df, and
# keeps a single wild day from setting the target.
WEIGHTING_DF = 8.0
TOLERANCE, MOST_ITERATIONS = 1e-4, 50  # of EM. The sampling error of an entry is far larger
LEAST_VARIANCE = 1e-8  # of an asset given the others, at EM's start
DAYS_PER_ASSET = 1.5  # with fewer returns than so many times n, an asset is left out of a sample


def blocks_of(groups: Any) -> Any:
    """The block of each element of z, numbered from 0, for the group number of each asset."""
    first, second = (groups[each] for each in pairs(len(groups), "column"))
    codes = np.maximum(first, second) * len(groups) + np.minimum(first, second)
    return np.unique(codes, return_inverse=True)[1]


def as_correlation(S: Floats) -> Floats:
    """Covariance matrices, scaled to a unit diagonal."""
    scale = S.diagonal(axis1=-2, axis2=-1) ** -0.5
    return np.asarray(S * scale[..., :, None] * scale[..., None, :])


class Sample(NamedTuple):
    """What some days say of the correlations."""

    scatter: Floats
    df: float
    weights: Floats  # of each day, under a t with that df
    counts: Floats  # for each element of z, the days on which its pair was observed

    def z(self) -> Floats:
        lam, Q = np.linalg.eigh(as_correlation(self.scatter))
        return vecl(Q * np.log(lam) @ Q.T)


def sample_of(y: Floats, df: float) -> Sample:
    """The scatter matrix of greatest likelihood for the observed part of y, by EM."""
    n = y.shape[1]
    used = ~np.isnan(y)
    used &= used.sum(axis=0) >= DAYS_PER_ASSET * n
    S, weights = _first_scatter(y, used), np.zeros(len(y))
    patterns = Patterns(np.where(used, y, np.nan))
    for _ in range(MOST_ITERATIONS * used.any()):
        slope, days_used = np.zeros((n, n)), used.any(axis=1).sum()
        for days, part, observed in patterns:
            P = np.linalg.inv(S[part])
            u = observed @ P
            q = (u * observed).sum(axis=1)
            weights[days] = w = (1 + len(P) / df) / (1 + (q - 2) / df)
            slope[part] += (w * u.T) @ u - len(days) * P
        # Dividing by the sum of the weights, and not by the days, finds the scale at once.
        before, S = S, (days_used * S + S @ slope @ S) / (weights.sum() * (1 - 2 / df))
        S = (S + S.T) / 2
        if abs(as_correlation(S) - as_correlation(before)).max() < TOLERANCE:
            break
    return Sample(S, df, weights, vecl(used.T @ used.astype(float)))


def _first_scatter(y: Floats, used: Any) -> Floats:
    """Where EM starts, which matters since it is slow for an asset with few days.

    Each asset is regressed, over its own days, on the residuals of those with more days. That is
    exact if assets only enter late. Two that never meet are independent given the others.
    """
    n = y.shape[1]
    order = np.argsort(-used.sum(axis=0), kind="stable")
    loadings, variances, residuals = np.eye(n), np.ones(n), np.zeros(y.shape)
    for k, asset in enumerate(order[: used.any(axis=0).sum()]):
        days, earlier = used[:, asset], order[:k]
        X, own = residuals[days][:, earlier], y[days, asset]
        absent = 1 - used[days][:, earlier].mean(axis=0)
        ridge = np.diag(n * absent * variances[earlier])  # for a pair that meets on a few days
        loadings[asset, earlier] = slopes = np.linalg.lstsq(X.T @ X + ridge, X.T @ own)[0]
        residuals[days, asset] = own - X @ slopes
        variances[asset] = max(np.mean(residuals[days, asset] ** 2), LEAST_VARIANCE)
    return loadings * variances @ loadings.T


class Shrinker(NamedTuple):
    """The linear map from a sample's z to mu. A pair that was seen on fewer days moves further."""

    block: Any
    counts: Floats
    kept: Floats  # the share of each element's distance from its block's mean that stays

    @classmethod
    def of(cls, block: Any, counts: Floats, shrinkage: float, days: int) -> "Shrinker":
        """`shrinkage` is the share by which a pair moves that was seen on so many `days`."""
        counts = counts + 1e-9  # for a pair that was never seen
        own = (1 - shrinkage) * counts
        return cls(block, counts, np.where(counts < 1, 0, own / (own + shrinkage * days)))

    def _block_totals(self, v: Floats) -> Floats:
        """Each element's block total of v, per day that the block's pairs were seen."""
        totals = np.bincount(self.block, v) / np.bincount(self.block, self.counts)
        return np.asarray(totals[self.block])

    def __call__(self, z: Floats) -> Floats:
        return self.kept * z + (1 - self.kept) * self._block_totals(self.counts * z)

    def transposed(self, gradient: Floats) -> Floats:
        return self.kept * gradient + self.counts * self._block_totals((1 - self.kept) * gradient)


class Target(NamedTuple):
    """mu, from all days and from all but each fold."""

    mu: Floats
    shrinkage: float
    fold: Any  # of each day, and of the day after the last
    fold_mu: Floats
    sample: Sample
    shrinker: Shrinker


def fit_target(y: Floats, block: Any, heavy_tails: bool) -> Target:
    """The target for standardized returns."""
    days, df = len(y), WEIGHTING_DF if heavy_tails else np.inf
    present = ~np.isnan(y).all(axis=1)
    fold = np.minimum(np.r_[0, present.cumsum()] * FOLDS // present.sum(), FOLDS - 1)
    others = [sample_of(y[fold[:days] != k], df) for k in range(FOLDS)]
    held_out = [Patterns(y[fold[:days] == k]) for k in range(FOLDS)]
    z = [each.z() for each in others]

    def fold_mu(shrinkage: float) -> Floats:
        shrinkers = (Shrinker.of(block, each.counts, shrinkage, present.sum()) for each in others)
        return np.array([shrink(own) for shrink, own in zip(shrinkers, z, strict=True)])

    def held_out_likelihood(shrinkage: float) -> float:
        matrices = inverse(fold_mu(shrinkage), threads=1).C
        return sum(own.log_likelihood(C, df) for own, C in zip(held_out, matrices, strict=True))

    has_rest = len(block) > block.max() + 1
    shrinkage = float(max(SHRINKAGES, key=held_out_likelihood)) if has_rest else 0.0
    sample = sample_of(y, df)
    shrinker = Shrinker.of(block, sample.counts, shrinkage, present.sum())
    return Target(shrinker(sample.z()), shrinkage, fold, fold_mu(shrinkage), sample, shrinker)


def target_influence(target: Target, y: Floats, slopes: Floats) -> Floats:
    """How much each day moves a statistic, through the mu of the other folds.

    `slopes` has the statistic's gradient in each fold's mu.
    """
    S, n, found = target.sample.scatter, y.shape[1], np.zeros(len(y))
    C, seen = as_correlation(S), ~np.isnan(y)
    scaled = np.where(seen, y, 0) * np.sqrt(target.sample.weights[:, None] / S.diagonal())
    lam, Q = np.linalg.eigh(C)
    gap = lam[:, None] / lam - 1
    log_slopes = np.divide(np.log1p(gap), gap, out=np.ones_like(gap), where=gap != 0) / lam
    counts = np.maximum(seen.T @ seen.astype(float), 1) * (1 - 1 / FOLDS)
    feedback = 1 + 2 / (target.sample.df + n)  # the weights depend on the estimate
    for k in range(FOLDS):
        in_z = target.shrinker.transposed(slopes.sum(axis=0) - slopes[k])
        G = Q @ (log_slopes * (Q.T @ unvecl(in_z / 2) @ Q)) @ Q.T
        G = (G - np.diag((G * C).sum(axis=1))) * feedback / counts  # through the unit diagonal
        own = target.fold[:-1] == k
        found[own] = (scaled[own] @ G * scaled[own] - seen[own] @ (G * C) * seen[own]).sum(axis=1)
    return found
