"""Two ways to solve H v = rhs: by conjugate gradients, and with H formed in full."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from invgft._core.arrays import Floats
from invgft._kernels.eigen import quadrature
from invgft._kernels.eigen.point import Point
from invgft._kernels.eigen.run import Run


class System(NamedTuple):
    """H v = rhs, solved well enough once |residual / scale| <= forcing |rhs / scale|."""

    rhs: Floats
    forcing: float
    scale: Floats | float = 1.0


def conjugate_gradients(run: Run, point: Point, system: System) -> Floats:
    """Iterate from v = 0, for at most 2n products."""
    r, forcing, scale = system
    v = np.zeros_like(r)
    if not r.any():
        return v
    goal = forcing * np.linalg.norm(r / scale)
    precondition = _preconditioner(run, point)
    p = precondition(r)
    rho = r @ p
    for _ in range(2 * len(r)):
        Hp = run.hessian_times(point, p)
        curvature = p @ Hp
        if not curvature > 0:
            break
        v, r = v + rho / curvature * p, r - rho / curvature * Hp
        if np.linalg.norm(r / scale) <= goal:
            break
        s = precondition(r)
        rho, previous = r @ s, rho
        p = s + rho / previous * p
    return v


def exactly(run: Run, point: Point, system: System) -> Floats:
    """Solve by a Cholesky factorization of H. The result is NaN if that fails."""
    solve = _inverse_of(run.hessian(point))
    return np.full_like(system.rhs, np.nan) if solve is None else solve(system.rhs)


def _preconditioner(run: Run, point: Point) -> Callable[[Floats], Floats]:
    nodes = quadrature.select_nodes(run.options.preconditioner, point.spread)
    run.matrix_products += nodes
    solve = _inverse_of(quadrature.model(point, nodes)) if nodes else None
    return solve or (lambda r: r / point.d)


def _inverse_of(M: Floats) -> Callable[[Floats], Floats] | None:
    try:
        factor = cho_factor(M, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return lambda r: cho_solve(factor, r, check_finite=False)
