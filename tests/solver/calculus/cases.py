"""The z that the derivatives are tested on, and references in high precision."""

from functools import cache, partial

import mpmath
import numpy as np
import pytest

import invgft
from invgft import designs


def _with_spectrum(eigenvalues, rng):
    Q = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2)).Q
    return invgft.vecl((Q * eigenvalues) @ Q.T)


@cache
def families(n):
    rng, d = np.random.default_rng(n), n * (n - 1) // 2
    groups = np.arange(n) % 2
    return {
        "zero": np.zeros(d),
        "tiny": 1e-9 * rng.normal(size=d),
        "equicorrelated": np.full(d, 2 / n),
        "nearly-repeated": 2 / n + 1e-9 * rng.normal(size=d),
        "two-blocks": invgft.vecl(np.equal.outer(groups, groups) * 3 / n),
        "clustered": _with_spectrum(3.0 * groups + 1e-7 * rng.normal(size=n), rng),
        "toeplitz": designs.toeplitz(n, 0.99),
        "wishart": designs.wishart(n, rng),
        "one-factor": designs.one_factor(n, rng),
        "gaussian": designs.gaussian(n, rng, 2 / np.sqrt(n)),
    }


def every_family(*sizes):
    cases = {f"{name}-{n}": z for n in sizes for name, z in families(n).items()}
    return pytest.mark.parametrize("z", cases.values(), ids=cases)


def size(z):
    return invgft.unvecl(z).shape[-1]


def slope(function, z, dz, step=1e-3):
    """The derivative of `function` along `dz`, by central differences of the fourth order."""
    h = step / np.linalg.norm(dz)
    near, far = (function(z + k * h * dz) - function(z - k * h * dz) for k in (1, 2))
    return (8 * near - far) / (12 * h)


def _exact_power(z, start):
    """t -> C^t in the current precision of mpmath, and log det C. `start` is near to x."""
    n = len(start)
    Z = mpmath.zeros(n)
    for element, i, j in zip(z, *np.triu_indices(n, 1), strict=True):
        Z[int(i), int(j)] = Z[int(j), int(i)] = element

    def power(x, t):
        lam, Q = mpmath.eigsy(Z + mpmath.diag(x))
        return Q * mpmath.diag([mpmath.exp(t * each) for each in lam]) * Q.T

    def excess(*x):
        C = power(x, 1)
        return [C[i, i] - 1 for i in range(n)]

    x = start[:] = list(mpmath.findroot(excess, start))
    return partial(power, x), sum(x)


def exact_correlations(z, start):
    C = _exact_power(z, start)[0](1)
    return np.array([C[int(i), int(j)] for i, j in zip(*np.triu_indices(len(C), 1), strict=True)])


def exact_density(y, df, z, start):
    n, (power, logdet) = len(y), _exact_power(z, start)
    q = mpmath.norm(power(-0.5) * mpmath.matrix(y)) ** 2
    if df is None:
        return -(n * mpmath.log(2 * mpmath.pi) + logdet + q) / 2
    nu = mpmath.mpf(df)
    gammas = mpmath.loggamma((nu + n) / 2) - mpmath.loggamma(nu / 2)
    scale = n * mpmath.log((nu - 2) * mpmath.pi) + logdet
    return gammas - scale / 2 - (nu + n) / 2 * mpmath.log1p(q / (nu - 2))


def exact_change(function, z, *directions, digits=90):
    """The derivative of `function(z, start)` along each direction in turn, in many digits."""
    start, known = invgft.inverse(z).x.tolist(), {}

    def change(point, directions):
        if not directions:
            if tuple(point) not in known:
                known[tuple(point)] = function(point, start)
            return known[tuple(point)]
        ahead = change(point + h * mpmath.matrix(directions[0]), directions[1:])
        return (ahead - change(point, directions[1:])) / h

    with mpmath.workdps(digits):
        h = mpmath.mpf(10) ** (-digits // (1 + len(directions)))
        return np.array(change(mpmath.matrix(z), directions), float)


def exact_loglik(z, y, df=None):
    """The log-density and its gradient, by root finding and differences in many digits."""
    at = partial(exact_change, partial(exact_density, y, df), z, digits=120)
    return float(at()), np.array([at(e) for e in np.eye(len(z))])
