"""Limited-memory BFGS on f (Liu and Nocedal, 1989), from the start or globalized."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._kernels.eigen.fixed_point import PHASE_ENDS, opening
from invgft._kernels.eigen.run import Breakdown, Iterates, Run
from invgft._kernels.eigen.search import backtrack, descends, goes_untested

MEMORY = 10
LEAST_SCALING = 1e-12  # a pair with s'y / y'y below this would all but freeze the next step


def lbfgs(run: Run, x0: Floats) -> Iterates:
    """Backtrack along the quasi-Newton direction, untested where GFT-FP+N goes untested."""
    globalized = run.variant.globalized
    point = yield from opening(run, x0, lambda at, steps: globalized and at.ell.max() > PHASE_ENDS)
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=run.variant.memory or MEMORY)
    while True:
        previous, delta = point, _direction(point.g, pairs)
        if not descends(point, delta):
            raise Breakdown
        if goes_untested(point, delta):
            point = run.evaluate(point.x + delta)
        elif found := backtrack(run.evaluate, point, delta):
            point = found[0]
        else:
            raise Breakdown
        yield point, Move.QUASI_NEWTON
        s, y = point.x - previous.x, point.g - previous.g
        if s @ y > LEAST_SCALING * (y @ y):
            pairs.append((s, y))


def _direction(g: Floats, pairs: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The two-loop recursion. With no pairs yet, -g shortened to move no element by more than 1."""
    if not pairs:
        return -g / max(1.0, float(np.abs(g).max()))
    q, alphas = -g, []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    s, y = pairs[-1]
    q = q * (s @ y / (y @ y))
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q = q + (alpha - y @ q / (s @ y)) * s
    return q
