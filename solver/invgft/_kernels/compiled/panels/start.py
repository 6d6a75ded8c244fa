"""The cold start, in O(n^2) and in float32: from a small model of each row.

Element i of diag exp A is the mean of exp over the eigenvalues, weighted by the squares of row i of
the eigenvectors. The moments of those weights are the diagonals of the powers of A, and Z and Z^2
give the first four. A two-by-two matrix matches three of them, and the fourth corrects it.

That model is poor when one eigenvalue stands far from the rest, as a market factor does. Such an
eigenvalue is taken out of the moments and counted exactly.
"""

import math
from typing import NamedTuple

from invgft._kernels.compiled.elementary import clip, larger
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import dot, times_vector, unpadded
from invgft._kernels.compiled.panels.work import Work
from invgft._kernels.compiled.policy import START_SWEEPS, start_for
from invgft._kernels.compiled.simd import Block, Vector, lane_sum, like, scalars
from invgft._kernels.compiled.team import share_out, task

# The start is refined if n is large enough for products to be the main cost, and the spread of the
# eigenvalues is within the reach of four moments.
LEAST_N, WIDEST_SPREAD = 12, 14.0
LEADING_SHARE = 0.2  # of the trace of exp A: an eigenvalue with more is taken out
LEADING_SWEEPS = 4  # enough to bring a one-factor matrix within reach of float64 at once
LEFT_OVER = 0.06  # about the share of the fourth moment's correction that remains as error

# As measured at x*, a refined sweep moves x by less than the first times its estimated error, and
# any other by less than the second times a wide spread. Float32 and Lanczos add the third.
MARGIN, UNREFINED_SHARE, UNSEEN = 30.0, 0.4, 1e-3

SMALL = 1e-6  # the least weight or variance, which keeps the model finite


class Moments(NamedTuple):
    """For each row, x_i and the sums over k != i of A_ik^2, A_ik (A^2)_ik and (A^2)_ik^2."""

    x: Block
    second: Block
    third: Block
    fourth: Block


@kernel
def _sum_moments(start: int, stop: int, m: Moments, Z: Block, Z2: Block, n: int) -> None:
    for q in range(start, stop):
        second = third = fourth = like(Z, 0.0)
        columns = m.x[q]
        for k in range(n):
            z = Z[q, k]
            square = Z2[q, k] + (columns + scalars(m.x)[k]) * z
            second, third, fourth = second + z * z, third + z * square, fourth + square * square
        m.second[q], m.third[q] = unpadded(second, q, n), unpadded(third, q, n)
        m.fourth[q] = unpadded(fourth - second * second, q, n)


@inline
def _moments_in(work: Work) -> Moments:
    rows, first = work.rows, spectrum.ROWS_NEEDED
    return Moments(rows[first], rows[first + 1], rows[first + 2], rows[first + 3])


@kernel
def _update(work: Work, m: Moments) -> None:
    share_out(work.team, m.x.shape[0], task(_sum_moments, m, work.Z, work.Z2, work.n))


@kernel
def _sweep_cold(work: Work, m: Moments) -> None:
    _update(work, m)
    for q in range(m.x.shape[0]):
        m.x[q] = start_for(m.x[q], m.second[q], m.third[q] - m.x[q] * m.second[q])


@kernel
def start_cold(work: Work, x: Block) -> None:
    """Set x from the two-by-two model of each row, which holds at any spread."""
    m = _moments_in(work)
    for q in range(m.x.shape[0]):
        m.x[q] = 0.0
    for _ in range(START_SWEEPS):
        _sweep_cold(work, m)
    for i in range(work.n):
        x[i] = scalars(m.x)[i]


@inline
def is_worth_refining(n: int, found: spectrum.Interval) -> bool:
    return n >= LEAST_N and found.high - found.low < WIDEST_SPREAD


@kernel
def refine_start(work: Work, x: Block, found: spectrum.Interval, T: Block) -> None:
    """Improve x, right after `start_cold` and the `interval` at its x."""
    m = _moments_in(work)
    _refine(work, m, found, T, LEADING_SWEEPS)
    if math.isfinite(dot(m.x, m.x)):
        for i in range(work.n):
            x[i] = scalars(m.x)[i]


@kernel
def could_be_solution(work: Work, x: Block, found: spectrum.Interval, T: Block) -> bool:
    """Right after the `interval` at x: whether a sweep moves it no further than it may move x*."""
    m, extent = _moments_in(work), found.high - found.low
    if not found.high - 2 * spectrum.MARGIN * extent <= math.log(work.n) + UNSEEN:  # tr C = n
        return False
    m.x[m.x.shape[0] - 1] = 0.0
    for i in range(work.n):
        scalars(m.x)[i] = x[i]
    if is_worth_refining(work.n, found):
        limit = MARGIN * _refine(work, m, found, T, 1) + UNSEEN
    else:
        _sweep_cold(work, m)
        limit = UNREFINED_SHARE * extent * min(1.0, (extent / WIDEST_SPREAD) ** 2) + UNSEEN
    near = True
    for i in range(work.n):
        near &= abs(scalars(m.x)[i] - x[i]) <= limit
    return near


@kernel
def _refine(work: Work, m: Moments, found: spectrum.Interval, T: Block, most: int) -> float:
    """One sweep, or the `most` with a leading eigenvalue. Estimates the model's error in ell."""
    n, rows = work.n, work.rows
    v, Zv = rows[spectrum.STEPS], rows[spectrum.STEPS + 1]
    low, high, sweeps, error = found.low, found.high, 1, math.inf
    if high > math.log(LEADING_SHARE * n):
        high, sweeps = spectrum.leading_pair(v, found, rows, T), most
    else:
        for q in range(v.shape[0]):
            v[q] = 0.0
    for sweep in range(sweeps):
        if sweep == 1:
            times_vector(Zv, work.Z, v, n, work.team)
        if sweep:
            high = _follow_leading_pair(work, m.x, v, Zv)
        _update(work, m)
        shift, error = _sweep(m, v, low, high, n, rows[0], rows[1])
        low -= shift
    return error


@kernel
def _sweep(
    m: Moments, v: Block, low: float, high: float, n: int, d: Block, slope: Block
) -> tuple[float, float]:
    """Normalize x and step towards a unit diagonal, with the eigenpair (`high`, v) taken out.

    Gives the shift of the normalization, and an estimate of the model's error in ell.
    """
    trace = corrections = like(v, 0.0)
    for q in range(v.shape[0]):
        x, share = m.x[q], v[q] * v[q]
        weight = larger(1.0 - share, like(v, SMALL))
        second = m.second[q] + x * x
        rest, correction, variance = _mean_of_exp(
            (x - high * share) / weight,
            (second - high**2 * share) / weight,
            (m.third[q] + x * second - high**3 * share) / weight,
            (m.fourth[q] + second * second - high**4 * share) / weight,
            low,
            high,
        )
        leading, rest = share * math.exp(high), weight * rest
        d[q] = leading + rest
        # The derivative of ell_i in x_i. That of the rest is 1 - variance / 6 to first order.
        rest *= (24.0 + 3.0 * variance) / (24.0 + 7.0 * variance)
        slope[q] = (2.0 * leading / larger(high - x, like(v, 2.0)) + rest) / d[q]
        trace += unpadded(d[q], q, n)
        corrections += unpadded(weight * correction / d[q], q, n)
    shift = math.log(lane_sum(trace) / n)
    for q in range(v.shape[0]):
        m.x[q] = unpadded(m.x[q] - shift - (math.log(d[q]) - shift) / slope[q], q, n)
    return shift, LEFT_OVER * lane_sum(corrections) / n


@inline
def _mean_of_exp(
    mean: Vector, second: Vector, third: Vector, fourth: Vector, low: float, high: float
) -> tuple[Vector, Vector, Vector]:
    """For weights on [low, high] with these moments: the mean, its correction, and their variance.

    The two-by-two model is Gauss's rule with two nodes. The correction is that rule's error term:
    what it misses of the fourth moment, times a divided difference of exp.
    """
    square = mean * mean
    variance = larger(second - square, like(mean, SMALL))
    skew = third - mean * (3.0 * variance + square)
    kurtosis = fourth - mean * (4.0 * skew + mean * (6.0 * variance + square))
    other = clip(mean + skew / variance, low, high)  # the model's second diagonal element
    gauss = math.exp(mean - start_for(mean, variance, variance * other))

    missed = larger(kurtosis - variance * variance - skew * skew / variance, like(mean, 0.0))
    scatter = 4.0 * variance + (mean - other) * (mean - other) + 2.0 * missed / variance
    exponent = 0.4 * (mean + other) + 0.1 * (low + high) + scatter * (1 / 60)
    correction = missed * (1 / 24) * math.exp(clip(exponent, low, high))
    return gauss + correction, correction, variance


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
