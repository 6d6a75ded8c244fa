"""The cold start, in O(n^2): from a two-by-two model of each row, in float32.

Row i of exp A sums exp over the spectrum, weighted by the squares of row i of the eigenvectors. The
model matches the first three moments of those weights, which Z and Z^2 give. It is poor when one
eigenvalue stands far from the rest, as a market factor does. That one is then taken out of the
moments and counted exactly.
"""

import math
from typing import NamedTuple

from invgft._kernels.compiled.elementary import larger
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import diagonal_of_product, dot, times_vector, unpadded
from invgft._kernels.compiled.panels.work import Work
from invgft._kernels.compiled.policy import START_SWEEPS, start_for
from invgft._kernels.compiled.simd import Block, lane_sum, like, scalars, where
from invgft._kernels.compiled.team import spread, task

# The leading eigenvalue is taken out if it has this share of the trace of exp A, the spread of the
# rest is within the model's reach, and n is large enough for products to be the main cost.
LEADING_SHARE, WIDEST_SPREAD, LEAST_N = 0.2, 14.0, 24
LEADING_SWEEPS = 4  # enough to bring a one-factor matrix within reach of float64 at once
TINY_WEIGHT = 1e-6


class Moments(NamedTuple):
    """Rows of vectors with zero padding. The third moment of row i is about `cubes` + `mixed`."""

    x: Block
    coupling: Block  # diag Z^2
    cubes: Block  # diag Z^3
    mixed: Block  # (Z o Z) x


@inline
def _moments(work: Work) -> Moments:
    rows, first = work.rows, spectrum.ROWS_NEEDED
    return Moments(rows[first], rows[first + 1], rows[first + 2], rows[first + 3])


@kernel
def _square_entries(start: int, stop: int, out: Block, Z: Block, n: int) -> None:
    for q in range(start, stop):
        for k in range(n):
            out[q, k] = Z[q, k] * Z[q, k]


@kernel
def start_cold(work: Work, x: Block) -> None:
    """Set x from the model of each row."""
    n, Z, squares, team, m = work.n, work.Z, work.M[0], work.team, _moments(work)
    diagonal_of_product(m.coupling, Z, Z, n, team)
    diagonal_of_product(m.cubes, Z, work.Z2, n, team)
    spread(team, Z.shape[0], task(_square_entries, squares, Z, n))
    for q in range(Z.shape[0]):
        m.x[q] = m.mixed[q] = 0.0
    for sweep in range(START_SWEEPS):
        if sweep:
            times_vector(m.mixed, squares, m.x, n, team)
        for q in range(Z.shape[0]):
            m.x[q] = start_for(m.x[q], m.coupling[q], m.cubes[q] + m.mixed[q])
    for i in range(n):
        x[i] = scalars(m.x)[i]


@inline
def has_leading_eigenvalue(n: int, found: spectrum.Interval) -> bool:
    narrow = found.high - found.low < WIDEST_SPREAD
    return n >= LEAST_N and narrow and found.high > math.log(LEADING_SHARE * n)


@kernel
def refine_start(work: Work, x: Block, found: spectrum.Interval, T: Block) -> float:
    """Improve x, right after `start_cold` and the `interval` at its x. Estimates its max |ell|."""
    n, m, rows = work.n, _moments(work), work.rows
    v, Zv = rows[spectrum.STEPS], rows[spectrum.STEPS + 1]
    value, low, error = spectrum.leading_pair(v, found, rows, T), found.low, math.inf
    times_vector(Zv, work.Z, v, n, work.team)
    for sweep in range(LEADING_SWEEPS):
        if sweep:
            value = _follow_leading_pair(work, m.x, v, Zv)
        times_vector(m.mixed, work.M[0], m.x, n, work.team)
        shift, error = _sweep(m, v, value, low, n, rows[0], rows[1])
        low -= shift
    if not math.isfinite(dot(m.x, m.x)):
        return math.inf
    for i in range(n):
        x[i] = scalars(m.x)[i]
    return error


@kernel
def _sweep(
    m: Moments, v: Block, value: float, low: float, n: int, d: Block, slope: Block
) -> tuple[float, float]:
    """Normalize x and step towards a unit diagonal, by the model with the leading pair taken out.

    Gives the shift of the normalization, and an estimate of the model's error in ell.
    """
    trace = worst = like(v, 0.0)
    for q in range(v.shape[0]):
        x, share = m.x[q], v[q] * v[q]
        second = m.coupling[q] + x * x
        third = m.cubes[q] + m.mixed[q] + x * (m.coupling[q] + second)
        weight = larger(1.0 - share, like(v, TINY_WEIGHT))
        mean = (x - value * share) / weight
        variance = (second - value**2 * share) / weight - mean * mean
        variance = larger(variance, like(v, TINY_WEIGHT))
        skew = (third - value**3 * share) / weight - mean * (3.0 * variance + mean * mean)
        other = mean + skew / variance  # the model's second diagonal element
        other = where(other < low, low, where(other > value, value, other))

        leading = share * math.exp(value)
        rest = weight * math.exp(mean - start_for(mean, variance, variance * other))
        d[q] = leading + rest
        slope[q] = (2.0 * leading / larger(value - x, like(v, 2.0)) + rest) / d[q]  # of ell, in x
        trace += unpadded(d[q], q, n)
        worst = larger(unpadded(rest / d[q] * variance * variance, q, n), worst)
    shift = math.log(lane_sum(trace) / n)
    for q in range(v.shape[0]):
        m.x[q] = unpadded(m.x[q] - shift - (math.log(d[q]) - shift) / slope[q], q, n)
    return shift, lane_sum(worst) / 24  # the term of exp in the fourth moment


@kernel
def _follow_leading_pair(work: Work, x: Block, v: Block, Zv: Block) -> float:
    """Bring v and Z v up to date after x has moved, by (value - x) v = Z v. Gives the value."""
    for _ in range(2):
        value = _rayleigh(x, v, Zv)
        for q in range(v.shape[0]):
            v[q] = Zv[q] / larger(value - x[q], like(v, 0.01))
        scale = 1 / math.sqrt(dot(v, v))
        for q in range(v.shape[0]):
            v[q] *= scale
        times_vector(Zv, work.Z, v, work.n, work.team)
    return _rayleigh(x, v, Zv)


@inline
def _rayleigh(x: Block, v: Block, Zv: Block) -> float:
    total = like(v, 0.0)
    for q in range(v.shape[0]):
        total += v[q] * (Zv[q] + x[q] * v[q])
    return float(lane_sum(total))
