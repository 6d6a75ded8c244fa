"""Moving an exact polynomial to a point very near by, for about a third of the cost of a new one.

When x moves by delta, E = exp B moves by the Frechet derivative along Delta = diag(delta). In the
eigenbasis that multiplies Delta, entry by entry, with (e^a - e^b) / (a - b) for the eigenvalues a
and b. A rule approximates this by f(a) + f(b) + g1(a) g1(b) - g2(a) g2(b) + ..., which gives

    E + f(B) Delta + Delta f(B) + g1(B) Delta g1(B) - g2(B) Delta g2(B) + ...

Each function is a sum of the matrices that the evaluation has left. Each g takes one product, for
which float32 is ample. tests/solver/compiled/derivation.py fits the rules.

If a rule's relative error is at most eta on the reach of the polynomial, then by the inequality of
Cauchy and Schwarz no entry of exp A is off by more than eta sqrt(delta' H delta). The terms of
higher order in delta are below n max |delta|^2.
"""

import math
from typing import Any

from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.jit import kernel
from invgft._kernels.compiled.panels.algebra import DOUBLES, SINGLES, multiply
from invgft._kernels.compiled.panels.exponential import (
    centred,
    combination,
    diagonal_part,
    low_powers,
    multiply_out,
    square_up,
)
from invgft._kernels.compiled.panels.problem import (
    Evaluation,
    Problem,
    Scaling,
    evaluate_exact,
    summary,
)
from invgft._kernels.compiled.panels.work import Work
from invgft._kernels.compiled.simd import Block, like, scalars, split
from invgft._kernels.compiled.team import share_out, task

# The rules with two and with three products, and their eta. The rows are f, g1, g2 and g3, and the
# columns are their coefficients of I, B, B^2, Y, P, Q and E.
SHORT_ERROR, LONG_ERROR = 6.4e-5, 2.2e-5
# fmt: off
SHORT = (
    (0.33557069, 2.94984532, 0.10809211, 1.24342643, -2215985.38, 8.7173065e-6, 0.13819817),
    (-0.2802882, 1.67665113, 0.06781183, 0.69578569, -1168830.99, 4.8035007e-6, 0.03156848),
    (0.13942706, -0.79522228, 0.00599299, -0.39810239, 832832.205, -4.4204396e-6, -0.04226845),
)
LONG = (
    (0.33588309, 2.86884337, 0.07388891, 1.243914, -2211663.33, 1.07191685e-5, 0.13787134),
    (-0.27920945, 1.55461428, 0.02182391, 0.69099433, -1150557.23, 7.4302957e-6, 0.03106374),
    (0.13974889, -0.74196139, -0.03072033, -0.3420929, 712396.873, -1.6561885e-6, -0.04419851),
    (-0.02898543, -0.28110269, -0.00764436, -0.16731109, 237215.444, -1.5898781e-6, 0.03392035),
)
# fmt: on

SLIGHT_ERROR = 1.5e-14  # the short rule is taken if its bound is below this
UNSEEN = 3  # times the noise: a generous measure of the rounding error in an exact ell

# An update is tried if its errors leave this share of tol, or of the second, for the residual.
RESIDUAL_SHARE, LOOSEST_TOL = 0.2, 1e-13


@kernel
def _form_terms(start: int, stop: int, work: Work, T: Block, scale: float, rule: Any) -> None:
    """Some panels of float32, each from two of float64."""
    n, M, y, delta, halves = work.n, work.M, work.rows[0], work.rows[1], split(T, DOUBLES)
    for q in range(2 * start, min(2 * stop, M.shape[1])):
        panel, half = q // 2, q % 2
        for k in range(n):
            b, b2 = low_powers(work.Z, work.Z2, y, q, k)
            known = b, b2, M[poly.Y, q, k], M[poly.P, q, k], M[poly.Q, q, k], M[poly.W, q, k]
            step = scalars(delta)[k]
            halves[0, panel, k, half] = combination(rule[0], scale, known) * (delta[q] + step)
            for j in range(1, len(rule)):
                halves[2 * j - 1, panel, k, half] = g = combination(rule[j], scale, known)
                halves[2 * j, panel, k, half] = g * step
    for i in range(start * SINGLES, min(stop * SINGLES, n)):
        own, step = scale * scalars(y)[i], scalars(delta)[i]
        panel, lane = i // SINGLES, i % SINGLES
        T[0, panel, i, lane] += 2 * step * diagonal_part(rule[0], own)
        for j in range(1, len(rule)):
            T[2 * j - 1, panel, i, lane] += diagonal_part(rule[j], own)
            T[2 * j, panel, i, lane] += step * diagonal_part(rule[j], own)


@kernel
def _add_change(start: int, stop: int, E: Block, halves: Block, n: int) -> None:
    for q in range(start, stop):
        for k in range(n):
            E[q, k] += like(E, halves[q // 2, k, q % 2])


@kernel
def _move_polynomial(work: Work, T: Block, scale: float, short: bool) -> int:
    """Move E = exp(`scale` B), in M[0], and give the number of products. `T` is scratch.

    The first two scratch rows hold the diagonal of B, and the change of that of `scale` B.
    """
    n, E, team = work.n, work.M[poly.W], work.team
    products = (len(SHORT) if short else len(LONG)) - 1
    if short:
        share_out(team, T.shape[1], task(_form_terms, work, T, scale, SHORT))
    else:
        share_out(team, T.shape[1], task(_form_terms, work, T, scale, LONG))
    for j in range(1, products + 1):
        multiply(T[0], T[2 * j - 1], T[2 * j], n, 1.0 if j % 2 else -1.0, True, team)
    for i in range(n):  # a product leaves its diagonal blocks symmetric only to rounding
        panel, lane = i // SINGLES, i % SINGLES
        for j in range(i - lane, i):
            T[0, panel, j, lane] = T[0, panel, i, j % SINGLES]
    share_out(team, E.shape[0], task(_add_change, E, split(T[0], DOUBLES), n))
    return products


@kernel
def evaluate_next(p: Problem, last: Evaluation, least_levels: int, tol: float) -> Evaluation:
    """`evaluate_exact` of p.trial, right after `last` of p.x. It is an update if that will do.

    An update has the rounding errors of `last`, so its diagonal cannot show them. They are added to
    its residual, as is the bound on the error of its rule.
    """
    work, n, was = p.f64, p.f64.n, last.scaling
    scale, delta, mean = 1 / (1 << was.levels), scalars(work.rows[1]), 0.0
    for i in range(n):
        mean += (p.trial[i] - p.x[i]) / n
    centre = was.centre + mean  # which moves exp A with no error
    energy = longest = 0.0  # delta' H delta, if the step takes ell to zero
    for i in range(n):
        p.root_d[i] = step = (p.trial[i] - p.x[i]) - (centre - was.centre)
        delta[i], energy, longest = scale * step, energy - step * p.ell[i], max(longest, abs(step))
    short = SHORT_ERROR * math.sqrt(abs(energy)) < SLIGHT_ERROR
    eta, rest = SHORT_ERROR if short else LONG_ERROR, UNSEEN * was.noise + n * longest**2
    errors = eta * math.sqrt(abs(energy)) + rest + 2 * was.noise  # the last of the new squarings
    if was.updated or not (was.exact and errors < (1 - RESIDUAL_SHARE) * min(tol, LOOSEST_TOL)):
        return evaluate_exact(p, p.trial, p.trial_ell, least_levels)

    if not was.levels:
        multiply_out(work)
    centred(work, p.x, was.centre)
    products = _move_polynomial(work, p.terms, scale, short) + max(was.levels - 1, 0)
    shift = square_up(work, was.levels, centre, False, p.trial_ell)
    for i in range(n):
        energy += p.root_d[i] * p.trial_ell[i]
    scaling = Scaling(
        centre, was.spread, was.radius + longest, was.levels, products, was.noise, True, True
    )
    residual, shift, error, lowest, f, _ = summary(n, p.trial, p.trial_ell, shift, scaling)
    residual += eta * math.sqrt(abs(energy)) + rest
    return Evaluation(residual, shift, error, lowest, f, scaling)
