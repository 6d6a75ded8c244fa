"""q = y' C^-1 y and the gradient of a likelihood, one item at a time.

`equispaced` has the mathematics. After the polynomial, P_j is in work.M[j - 1].
"""

import math
from typing import Any, NamedTuple

from numba import types

from invgft._core.rules import SAFE_EIGENVALUE
from invgft._kernels.compiled.equispaced import MOST_PARTS, PAIR_WEIGHTS, PARTS, REACH, SIGNATURE
from invgft._kernels.compiled.jit import entry, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import (
    DOUBLE,
    DOUBLES,
    add_to_diagonal,
    cholesky,
    cholesky_solve,
    copy_matrix,
    entry_at,
    multiply,
    panels_for,
)
from invgft._kernels.compiled.panels.exponential import (
    exact_factors,
    first_powers,
    higher_powers,
    multiply_out,
)
from invgft._kernels.compiled.panels.problem import factor_bytes
from invgft._kernels.compiled.panels.work import Work, load, vector_bytes, work_in
from invgft._kernels.compiled.simd import Block, like, nbytes, scalars, view, width
from invgft._kernels.compiled.team import BOARD, share_out, task, team_at

SPREAD = 2 ** (11 / 12)  # two eigenvalues differ by at most this many times the 12-norm of all


class Item(NamedTuple):
    work: Work
    u: Block  # u[j] = P_j^-1 y, as a row of vectors with zero padding
    x: Block
    lanczos: Block


@kernel
def _item_in(memory: Any, n: int, team: Block) -> Item:
    """Lay out an Item in the scratch of a `problem.Problem`."""
    u = view(memory, DOUBLE, (MOST_PARTS + 2, panels_for(n, DOUBLES)))
    memory = memory[nbytes(u) :]
    lanczos = view(memory, types.float64, (2, spectrum.STEPS))
    memory = memory[nbytes(lanczos) :]
    vectors = memory[2 * factor_bytes(n) :]
    work = work_in(vectors, vectors[vector_bytes(n) :], memory, DOUBLE, DOUBLES, n, team)
    return Item(work, u, scalars(u[MOST_PARTS + 1]), lanczos)


@kernel
def _whiten(item: Item, m: int, last: int) -> float:
    """Set u up to `last`, and give y' exp(-B) y."""
    work, u, n = item.work, item.u, item.work.n
    exact_factors(work, 1 / m)
    multiply_out(work)
    copy_matrix(work.U, work.M[0], n, work.team)
    cholesky(work.U, n, work.team)
    for j in range(1, last + 1):
        for q in range(u.shape[1]):
            u[j, q] = u[j - 1, q]
        cholesky_solve(work.U, u[j], n)
    total = 0.0
    for i in range(n):
        total += scalars(u[m // 2])[i] ** 2
    return total


@kernel
def _sums(start: int, stop: int, item: Item, rule: int, scale: float) -> None:
    """Some panels of the upper triangle of H, and of the lower triangle of w K."""
    n, u, P, H = item.work.n, item.u, item.work.M, item.work.U
    m, W, lanes = PARTS[rule], PAIR_WEIGHTS[rule], width(P)
    for q in range(start, stop):
        for k in range(min(n, (q + 1) * lanes)):
            curvature = like(u, 0.0)
            for j in range(1, m // 2 + 1):
                curvature += W[j] * P[j - 1, q, k] * P[m - j - 1, q, k]
            H[q, k] = curvature
        for k in range(q * lanes, n):
            moment = like(u, 0.0)
            for j in range(m // 2 + 1):
                moment += W[j] * (u[j, q] * scalars(u[m - j])[k] + u[m - j, q] * scalars(u[j])[k])
            P[m, q, k] = 0.5 * scale * moment


@kernel
def _weigh(start: int, stop: int, S: Block, P: Block, v: Block, n: int, weight: float) -> None:
    """Some panels of S = weight V o P."""
    for q in range(start, stop):
        for k in range(n):
            S[q, k] = weight * (v[q] + scalars(v)[k]) * P[q, k]


@kernel
def _gradient(item: Item, rule: int, scale: float) -> Block:
    """M - F(v), where `scale` is w exp(-centre). Only the lower triangle is right."""
    work, n, P, team = item.work, item.work.n, item.work.M, item.work.team
    m, W, panels = PARTS[rule], PAIR_WEIGHTS[rule], P.shape[1]
    whole, G, S, H, v = P[m - 1], P[m], P[m + 1], work.U, work.rows[0]
    for j in range(2, m + 1):
        multiply(P[j - 1], P[j // 2 - 1], P[j - j // 2 - 1], n, 1.0, False, team)

    share_out(team, panels, task(_sums, item, rule, scale))
    add_to_diagonal(H, n, W[0] * entry_at(whole, 0, 0))  # C has a constant diagonal
    v[panels - 1] = 0.0
    for i in range(n):
        scalars(v)[i] = entry_at(G, i, i) - 1
    cholesky(H, n, team)
    cholesky_solve(H, v, n)

    # The middle node is symmetric as it stands, and `multiply` transposes its first operand.
    half = m // 2
    for q in range(panels):
        for k in range(q * width(P), n):
            G[q, k] -= (W[0] + W[half] / 2 - 0.5) * (v[q] + scalars(v)[k]) * whole[q, k]
        for k in range(n):
            S[q, k] = -W[half] * scalars(v)[k] * P[half - 1, q, k]
    multiply(G, S, P[half - 1], n, 1.0, True, team)
    for j in range(1, half):
        share_out(team, panels, task(_weigh, S, P[j - 1], v, n, -0.5 * W[j]))
        multiply(G, S, P[m - j - 1], n, 1.0, True, team)
        multiply(G, P[m - j - 1], S, n, 1.0, True, team)
    return G


@kernel
def _write(G: Block, n: int, by_row: bool, grad: Any) -> None:
    e = 0
    for i in range(n):
        for j in range(0 if by_row else i + 1, i if by_row else n):
            grad[e] = entry_at(G, max(i, j), min(i, j))
            e += 1


@entry("likelihoods of large matrices", *SIGNATURE, BOARD)
def score_each(
    z: Any,
    x: Any,
    wanted: Any,
    y: Any,
    sources: Any,
    q: Any,
    grad: Any,
    a: float,
    b: float,
    by_row: bool,
    memory: Any,
    board: Any,
) -> None:
    n = x.shape[1]
    item = _item_in(memory, n, team_at(board))
    work, u = item.work, item.u
    for row in range(len(z)):
        if not (wanted[row] and load(work, z[row], by_row)):
            continue
        u[0, u.shape[1] - 1] = 0.0
        for i in range(n):
            item.x[i], scalars(u[0])[i] = x[row, i], y[sources[row], i]
        low, high, _ = spectrum.interval(work.Z, item.x, n, work.rows, item.lanczos, work.team)
        centre = (low + high) / 2
        first_powers(work, item.x, centre)
        radius, rule = higher_powers(work), 0
        if not (centre - radius > SAFE_EIGENVALUE and SPREAD * radius <= REACH[-1]):
            continue
        while SPREAD * radius > REACH[rule]:
            rule += 1
        m, unit = PARTS[rule], math.exp(-centre)
        q[row] = unit * _whiten(item, m, m if grad.shape[1] else m // 2)
        if grad.shape[1]:
            _write(_gradient(item, rule, unit / (a + b * q[row])), n, by_row, grad[row])
