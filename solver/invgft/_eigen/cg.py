"""Preconditioned conjugate gradients for systems in the Hessian."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from invgft._arrays import Floats
from invgft._eigen import quadrature
from invgft._eigen.point import Point
from invgft._eigen.run import Run


def solve_hessian(run: Run, point: Point, rhs: Floats, forcing: float) -> Floats:
    """Solve H v = rhs until the residual, divided by d, has shrunk by the factor `forcing`."""
    d = np.exp(point.ell)
    precondition = _preconditioner(run, point, d)
    goal = forcing * np.linalg.norm(rhs / d)
    v, r = np.zeros_like(rhs), rhs
    p = precondition(r)
    rho = r @ p
    for _ in range(2 * len(rhs)):
        Hp = run.hessian_times(point, p)
        curvature = p @ Hp
        if not curvature > 0:
            break
        v, r = v + rho / curvature * p, r - rho / curvature * Hp
        if np.linalg.norm(r / d) <= goal:
            break
        s = precondition(r)
        rho, previous = r @ s, rho
        p = s + rho / previous * p
    return v


def _preconditioner(run: Run, point: Point, d: Floats) -> Callable[[Floats], Floats]:
    nodes = quadrature.select_nodes(run.options.preconditioner, point.spread)
    if nodes:
        run.matrix_products += nodes
        try:
            factor = cho_factor(quadrature.model(point, nodes), check_finite=False)
            return lambda r: cho_solve(factor, r, check_finite=False)
        except np.linalg.LinAlgError:
            pass
    return lambda r: r / d
