"""The nearest correlation matrix in the Frobenius norm, with a floor under its eigenvalues.

This is Higham's (2002) problem, solved by Qi and Sun's (2006) Newton method on its dual. With
G = C - floor I, the answer is (G + diag y)_+ + floor I, where _+ sets negative eigenvalues to zero
and y minimizes the convex theta(y) = |(G + diag y)_+|^2 / 2 - (1 - floor) sum(y). As in the
inversion, the unknown is a diagonal, and the gradient is the error in the diagonal of the answer.
"""

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.rules import ARMIJO, EPS, SHORTEST_STEP
from invgft._core.threads import check_interrupt

_MAX_STEPS = 200  # convergence is quadratic, and takes about 6 steps for entries within [-1, 1]
_SHIFT = 1e-10  # keeps the Newton system definite away from the solution


class _Point:
    """theta and its gradient at one y."""

    def __init__(self, G: Floats, y: Floats, diagonal: float) -> None:
        check_interrupt()
        self.y = y
        self.values, self.Q = np.linalg.eigh(G + np.diag(y))
        self.kept = np.maximum(self.values, 0)
        self.gradient = self.Q**2 @ self.kept - diagonal
        self.theta = self.kept @ self.kept / 2 - diagonal * y.sum()
        self.error = float(np.linalg.norm(self.gradient))
        self.rounding = 8 * EPS * len(y) * np.abs(self.values).max()


def nearest_correlation(C: Floats, floor: float) -> Floats | None:
    """The correlation matrix nearest to the symmetric `C` with no eigenvalue below `floor`.

    None if the iteration does not reach it.
    """
    identity = np.eye(len(C))
    G = C - floor * identity
    point = _Point(G, 1 - C.diagonal(), 1 - floor)
    for _ in range(_MAX_STEPS):
        if point.error <= point.rounding:
            X = (point.Q * point.kept) @ point.Q.T
            # Scaling removes the last error in the diagonal, and keeps X semidefinite.
            scale = np.sqrt((1 - floor) / X.diagonal())
            X = (X + X.T) / 2 * np.outer(scale, scale)
            np.fill_diagonal(X, 1)
            return np.asarray(X)
        point = _search(G, point, _newton_step(point), 1 - floor)
    return None


def _newton_step(point: _Point) -> Floats:
    """Solve with the generalized Hessian, by conjugate gradients with its diagonal as guide."""
    from scipy.sparse.linalg import LinearOperator, cg

    Q, n = point.Q, len(point.y)
    # The divided differences of max(., 0) at the eigenvalues, in a form that has no 0 / 0 at ties.
    size = np.abs(point.values) + np.finfo(np.float64).tiny
    Omega = np.add.outer(point.kept, point.kept) / np.add.outer(size, size)
    diagonal = ((Q**2 @ Omega) * Q**2).sum(axis=1) + _SHIFT

    def times(h: Floats) -> Floats:
        product: Floats = ((Q @ (Omega * ((Q.T * h) @ Q))) * Q).sum(axis=1) + _SHIFT * h
        return product

    step, _ = cg(
        LinearOperator((n, n), times, dtype=np.float64),
        -point.gradient,
        rtol=min(0.01, max(point.error, 1e-8)),
        M=LinearOperator((n, n), lambda r: r / diagonal, dtype=np.float64),
    )
    return np.asarray(step, np.float64)


def _search(G: Floats, point: _Point, step: Floats, diagonal: float) -> _Point:
    """Armijo backtracking, and failing that a gradient step, which always descends."""
    slope = point.gradient @ step
    noise = point.rounding * np.abs(point.values).max()  # theta cannot certify less than this
    t = 1.0
    while t >= SHORTEST_STEP:
        trial = _Point(G, point.y + t * step, diagonal)
        if trial.theta <= point.theta + ARMIJO * t * slope + noise:
            return trial
        t /= 2
    return _Point(G, point.y - point.gradient, diagonal)
