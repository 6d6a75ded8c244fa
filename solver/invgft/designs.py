"""The test problems of Archakov and Hansen (2026), as vectors z ready for `invgft.inverse`.

The random designs take a NumPy generator, or a seed for one. Vectors are in column order, and
have n(n-1)/2 elements for the matrix size n. An argument out of its range raises InvalidInput.

>>> z = designs.one_factor(100, rng=0)
>>> invgft.inverse(z).converged
True
"""

import math
import numbers

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._forward.forward import forward

__all__ = ["gaussian", "one_factor", "random_walk", "toeplitz", "wishart"]


def toeplitz(n: int, rho: float) -> Floats:
    """The z of the matrix with C[i, j] = rho ** abs(i - j). The paper uses 0.5, 0.9 and 0.99."""
    _check_size("n", n)
    _check_correlation("rho", rho)
    places = np.arange(n)
    return forward(float(rho) ** np.abs(np.subtract.outer(places, places)))


def wishart(n: int, rng: np.random.Generator | int) -> Floats:
    """The z of X X' scaled to a unit diagonal, where X is n x 2n and standard Gaussian."""
    _check_size("n", n)
    X = np.random.default_rng(rng).standard_normal((n, 2 * n))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return forward(X @ X.T)


def one_factor(
    n: int, rng: np.random.Generator | int, *, low: float = 0.85, high: float = 0.999
) -> Floats:
    """The z of a matrix with C[i, j] = b[i] b[j] off the diagonal, for uniform loadings b.

    The defaults are the paper's range at n = 100. From n = 200 on it uses 0.8 to 0.995.
    """
    _check_size("n", n)
    _check_correlation("low", low)
    _check_correlation("high", high)
    if low > high:
        raise InvalidInput(f"low must not exceed high, but {low} > {high}.")
    loadings = np.random.default_rng(rng).uniform(low, high, n)
    return forward(np.outer(loadings, loadings) + np.diag(1 - loadings**2))


def gaussian(n: int, rng: np.random.Generator | int, sigma: float) -> Floats:
    """A z of independent N(0, sigma^2) elements.

    The paper uses sigma = 2 and 4 at n = 50, where C is too close to singular for float64 to
    keep it positive definite. They test the solver, and resemble no real data.
    """
    _check_size("n", n)
    _check_scale("sigma", sigma)
    return np.random.default_rng(rng).normal(0, sigma, n * (n - 1) // 2)


def random_walk(
    n: int, rng: np.random.Generator | int, *, steps: int = 50, sd: float = 0.002
) -> Floats:
    """A path of `steps` rows: a `one_factor` draw, and then N(0, sd^2) moves in each element."""
    _check_size("steps", steps)
    _check_scale("sd", sd)
    rng = np.random.default_rng(rng)
    start = one_factor(n, rng)
    moves = rng.normal(0, sd, (steps - 1, len(start)))
    return np.cumsum(np.vstack([start, moves]), axis=0)


def _check_size(name: str, value: object) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InvalidInput(f"{name} must be a positive whole number, not {value!r:.60}.")


def _check_correlation(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not -1 < float(value) < 1:
        raise InvalidInput(f"{name} must lie strictly between -1 and 1, not {value!r:.60}.")


def _check_scale(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InvalidInput(f"{name} must be a finite number of at least 0, not {value!r:.60}.")
