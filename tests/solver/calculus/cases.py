"""The z that the derivatives are tested on, and references in high precision."""

import mpmath
import numpy as np
import pytest

import invgft
from invgft import designs


def _with_spectrum(eigenvalues, rng):
    Q = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2)).Q
    return invgft.vecl((Q * eigenvalues) @ Q.T)


def _families(n):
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
    cases = {f"{name}-{n}": z for n in sizes for name, z in _families(n).items()}
    return pytest.mark.parametrize("z", cases.values(), ids=cases)


def size(z):
    return invgft.unvecl(z).shape[-1]


def slope(function, z, dz, step=1e-3):
    """The derivative of `function` along `dz`, by central differences of the fourth order."""
    h = step / np.linalg.norm(dz)
    near, far = (function(z + k * h * dz) - function(z - k * h * dz) for k in (1, 2))
    return (8 * near - far) / (12 * h)


def exact_loglik(z, y, df=None, digits=120):
    """The log-density and its gradient, by root finding and differences in many digits."""
    n, start = len(y), invgft.inverse(z).x.tolist()

    def value(z):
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
        q = mpmath.norm(power(x, -0.5) * mpmath.matrix(y)) ** 2
        if df is None:
            return -(n * mpmath.log(2 * mpmath.pi) + sum(x) + q) / 2
        nu = mpmath.mpf(df)
        gammas = mpmath.loggamma((nu + n) / 2) - mpmath.loggamma(nu / 2)
        scale = n * mpmath.log((nu - 2) * mpmath.pi) + sum(x)
        return gammas - scale / 2 - (nu + n) / 2 * mpmath.log1p(q / (nu - 2))

    with mpmath.workdps(digits):
        point, h = mpmath.matrix(z), mpmath.mpf(10) ** (-digits // 2)
        here = value(point)
        grad = [(value(point + h * mpmath.matrix(e)) - here) / h for e in np.eye(len(z))]
        return float(here), np.array(grad, float)
