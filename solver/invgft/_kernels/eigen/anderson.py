"""Anderson acceleration of the fixed point (Walker and Ni, 2011), plain and guarded."""

from collections import deque

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._kernels.eigen.point import Point
from invgft._kernels.eigen.run import Iterates, Run
from invgft._kernels.eigen.search import uncertifiable

MEMORY = 5
THETA = 0.25  # the share of the fixed point's sure decrease that the guard asks of a proposal
SERIES_BELOW = 1e-3  # exp(t) - 1 - t cancels for smaller |t|


def anderson(run: Run, x0: Floats) -> Iterates:
    """Step to the mixture of the last fixed-point images whose residuals cancel best."""
    point, move = run.evaluate(x0), Move.START
    past: deque[tuple[Floats, Floats]] = deque(maxlen=(run.variant.memory or MEMORY) + 1)
    while True:
        yield point, move
        image = point.x - point.ell
        past.append((image, point.ell))
        if len(past) > 1:
            images, ells = np.diff(np.array(past), axis=0).transpose(1, 2, 0)
            proposal = run.evaluate(image - images @ np.linalg.lstsq(ells, point.ell)[0])
            if not run.variant.guarded or _passes_guard(point, proposal):
                point, move = proposal, Move.QUASI_NEWTON
                continue
            past.clear()
        point, move = run.evaluate(image), Move.FIXED_POINT


def sure_decrease(ell: Floats) -> float:
    """V(x), the least by which a fixed-point step lowers f (the paper's Proposition 1)."""
    series = ell**2 / 2 * (1 + ell / 3 * (1 + ell / 4 * (1 + ell / 5)))
    return float(np.where(np.abs(ell) < SERIES_BELOW, series, np.expm1(ell) - ell).sum())


def _passes_guard(point: Point, proposal: Point) -> bool:
    wanted = THETA * sure_decrease(point.ell)
    return uncertifiable(point, wanted) or proposal.f <= point.f - wanted
