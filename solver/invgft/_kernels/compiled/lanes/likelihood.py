"""q = y' C^-1 y and the gradient of a likelihood, for an item in each lane.

`equispaced` has the mathematics. The lanes of a group share a rule, so there is a pass over the
batch for each rule. An item always gets the first rule that reaches its spread.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from invgft._core.rules import SAFE_EIGENVALUE
from invgft._kernels.compiled.equispaced import MOST_PARTS, PAIR_WEIGHTS, PARTS, REACH, SIGNATURE
from invgft._kernels.compiled.jit import entry, inline, kernel
from invgft._kernels.compiled.lanes.algebra import (
    DOUBLE,
    LANES,
    add_to_diagonal,
    cholesky,
    cholesky_solve,
    multiply,
    place_table,
)
from invgft._kernels.compiled.lanes.exponential import (
    SPREAD,
    Work,
    fine_polynomial,
    first_powers,
    four_norm,
    higher_powers,
    work_bytes,
    work_in,
)
from invgft._kernels.compiled.simd import Block, Vector, any_lane, lane, like, nbytes, view, where

RULES = len(PARTS)


class Group(NamedTuple):
    """The items that are in the lanes."""

    work: Work
    P: Block  # P[j] = exp(j B / m), from j = 2 on; the polynomial leaves P_1 in work.M[0]
    u: Block  # u[j] = P_j^-1 y
    x: Block
    rows: Block  # the item in each lane


def scratch_bytes(n: int) -> int:
    vectors = (MOST_PARTS + 1) * (n * (n + 1) // 2 + n) + n + 1
    return work_bytes(n, 8) + 8 * LANES * vectors + 4 * (n + 2) ** 2


@kernel
def _group_in(memory: Any, n: int, by_row: bool) -> Group:
    at = place_table(memory[len(memory) - 4 * (n + 2) ** 2 :], n, by_row)
    work, memory = work_in(memory, DOUBLE, at)
    u = view(memory, DOUBLE, (MOST_PARTS + 2, n))
    rows = view(memory[nbytes(u) :], types.intp, (LANES,))
    P = view(memory[nbytes(u) + nbytes(rows) :], DOUBLE, (MOST_PARTS + 1, n * (n + 1) // 2))
    return Group(work, P, u, u[MOST_PARTS + 1], rows)


@kernel
def _load(group: Group, count: int, z: Any, x: Any, y: Any, sources: Any) -> None:
    work, n = group.work, group.work.n
    for i in range(n):
        work.Z[i] = 0.0
    for k in range(LANES):
        row = group.rows[min(k, count - 1)]
        source = sources[row]
        for i in range(n):
            group.x[i, k], group.u[0, i, k] = x[row, i], y[source, i]
        for e in range(z.shape[1]):
            work.Z[n + e, k] = z[row, e]
    multiply(work.Z2, work.Z, work.Z, work.at, False)


@kernel
def _whiten(group: Group, m: int, last: int) -> Vector:
    """Set u up to `last`, and give y' exp(-B) y."""
    work, u, n = group.work, group.u, group.work.n
    higher_powers(work)
    fine_polynomial(work, like(u, 1 / m))
    cholesky(work.L, work.M[0], work.at)
    for j in range(1, last + 1):
        for i in range(n):
            u[j, i] = u[j - 1, i]
        cholesky_solve(work.L, u[j], n)
    total = like(u, 0.0)
    for i in range(n):
        total += u[m // 2, i] * u[m // 2, i]
    return total


@inline
def _power(group: Group, j: int) -> Block:
    return group.work.M[0] if j == 1 else group.P[j]


@kernel
def _gradient(group: Group, rule: int, scale: Vector) -> Block:
    """M - F(v), where `scale` is w exp(-centre)."""
    work, u, n, at = group.work, group.u, group.work.n, group.work.at
    m, W = PARTS[rule], PAIR_WEIGHTS[rule]
    G, H, S, v = work.M[1], work.M[2], work.M[3], work.rows[0]
    for j in range(2, m + 1):
        multiply(group.P[j], _power(group, j // 2), _power(group, j - j // 2), at, False)
    whole = group.P[m]

    for i in range(n):
        for k in range(i + 1):
            e, moment, curvature = at[i, k], like(u, 0.0), like(u, 0.0)
            for j in range(m // 2 + 1):
                moment += W[j] * (u[j, i] * u[m - j, k] + u[m - j, i] * u[j, k])
            for j in range(1, m // 2 + 1):
                curvature += W[j] * _power(group, j)[e] * group.P[m - j, e]
            G[e], H[e] = 0.5 * scale * moment, curvature
        H[i] += W[0] * whole[i]
    add_to_diagonal(G, n, -1.0)
    for i in range(n):
        v[i] = G[i]
    cholesky(work.L, H, at)
    cholesky_solve(work.L, v, n)

    V = H
    for i in range(n):
        for k in range(i + 1):
            V[at[i, k]] = v[i] + v[k]
    for e in range(G.shape[0]):
        G[e] -= (W[0] - 0.5) * V[e] * whole[e]
    for j in range(1, m // 2 + 1):
        power = _power(group, j)
        for e in range(G.shape[0]):
            S[e] = -0.5 * W[j] * V[e] * power[e]
        multiply(G, S, group.P[m - j], at, True)
        multiply(G, group.P[m - j], S, at, True)
    return G


@kernel
def _score(group: Group, count: int, rule: int, q: Any, grad: Any, a: float, b: float) -> None:
    """Finish the items that `rule` reaches. The q of each other one becomes minus its spread."""
    work, n, m = group.work, group.work.n, PARTS[rule]
    centre = first_powers(work, group.x)
    radius = four_norm(work)
    spread = where(centre - radius > SAFE_EIGENVALUE, SPREAD * radius, math.inf)
    reached, found = spread <= REACH[rule], -spread
    if any_lane(reached):
        unit = math.exp(-centre)
        found = where(reached, unit * _whiten(group, m, m if grad.shape[1] else m // 2), found)
        if grad.shape[1]:
            G = _gradient(group, rule, unit / (a + b * found))
            for k in range(count):
                row = view(grad[group.rows[k]], types.float64, (grad.shape[1],))
                for e in range(grad.shape[1]):
                    row[e] = G[n + e, k]
    for k in range(count):
        q[group.rows[k]] = lane(found, k)


@entry("likelihoods of small matrices", *SIGNATURE)
def score_together(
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
) -> None:
    group = _group_in(memory, x.shape[1], by_row)
    for rule in range(RULES):
        count = 0
        for row in range(len(z)):
            if -REACH[rule] <= q[row] < 0 if rule else wanted[row]:
                group.rows[count] = row
                count += 1
            if count == LANES or (count and row == len(z) - 1):
                _load(group, count, z, x, y, sources)
                _score(group, count, rule, q, grad, a, b)
                count = 0
    for row in range(len(z)):
        if q[row] < 0:
            q[row] = np.nan
