"""The log-density of an observation y under C, with its first and second derivatives.

It depends on z through tr A and q = y' exp(-A) y. So its gradient in A is (w K - I) / 2, where K is
the Frechet derivative of exp at -A along y y', and w is the density's weight. C is never inverted
or factorized: the logarithm resolves eigenvalues that C itself has lost to rounding.

y is scaled to entries of at most 1, and -A is shifted so that its largest eigenvalue is 0. Both
factors stay logarithms until they have met w, which for a t cancels them.
"""

import math
from typing import NamedTuple

from invgft._core.report import Status
from invgft._core.rules import EPS, SAFE_EIGENVALUE
from invgft._kernels.spectral.algebra import (
    any_item,
    column_maxima,
    down,
    exp,
    log,
    mark,
    maximum,
    number,
    on_diagonal,
    sqrt,
    total,
    vector_times,
    where,
)
from invgft._kernels.spectral.calculus import (
    add_transpose,
    balance,
    clear,
    correction,
    diagonal,
    divided_differences,
    exponentials,
    inner,
    log_sinhc,
    second_frechet,
    times,
)
from invgft._kernels.spectral.density import Density, DensityAt, density_at, in_df, softplus
from invgft._kernels.spectral.nodes import node, node_pairs
from invgft._kernels.spectral.state import (
    LOG_DET_C,
    LOWEST,
    SPREAD,
    Matrix,
    Number,
    Spectrum,
)

TRUSTED_ERROR = 1e-6  # beyond this estimated relative error an item is ill_conditioned
SMALLEST, LARGEST = 1e-300, 1e300  # the scales of y whose reciprocals are normal numbers

# The spare vectors and matrices that are taken here.
Y, ROTATED_Y, SHIFTED, DECAY, DY, GRAD_Y = range(6)
GRADIENT, DIRECTION, DIFFERENCES, MOMENT, SPARE = range(5)


class Observation(NamedTuple):
    """What is known of y, besides its vectors."""

    log_scale: Number
    log_q: Number
    at: DensityAt


def shift_spectrum(s: Spectrum) -> None:
    """Set the eigenvalues of -A, less the largest, and their exponentials."""
    for q in range(s.columns):
        s.v[SHIFTED][q] = s.facts[LOWEST] - s.lam[q]
    exponentials(s, s.v[DECAY], s.v[SHIFTED], number(s, 1.0))


def observe(s: Spectrum, density: Density) -> Observation:
    """Scale and rotate y, and find its log-density."""
    y, u, work = s.v[Y], s.v[ROTATED_Y], s.r[0]
    for q in range(s.columns):
        work[q] = abs(y[q])
    size = maximum(s, work)
    scale = where(size < SMALLEST, SMALLEST, where(size > LARGEST, LARGEST, size))
    shrink, log_scale = 1.0 / scale, where(size <= 0.0, -math.inf, log(scale))
    for q in range(s.columns):
        y[q] = y[q] * shrink
    vector_times(s, u, y, s.Q)
    for q in range(s.columns):
        work[q] = u[q] * u[q] * s.v[DECAY][q]
    log_q = 2.0 * log_scale - s.facts[LOWEST] + log(total(s, work))
    return Observation(log_scale, log_q, density_at(density, log_q, s.facts[LOG_DET_C]))


def _weight(s: Spectrum, seen: Observation, power: int) -> Number:
    """w with the factors that were taken out of exp(-A), and of y to the given power."""
    log_factor = seen.at.log_w - s.facts[LOWEST]
    return exp(log_factor + power * seen.log_scale if power else log_factor)


def gradient_in_a(s: Spectrum, G: Matrix, seen: Observation) -> None:
    """G = w K - I, rotated. It leaves w K as the moment, and the divided differences at -A."""
    u, differences, moment, w = s.v[ROTATED_Y], s.M[DIFFERENCES], s.M[MOMENT], _weight(s, seen, 2)
    divided_differences(s, differences, s.v[SHIFTED], number(s, 1.0))
    for i in range(s.rows):
        own = w * down(s, u, i)
        for q in range(s.columns):
            moment[i, q] = wK = own * u[q] * differences[i, q]
            G[i, q] = where(on_diagonal(s, i, q), wK - 1.0, wK)


def gradient_in_y(s: Spectrum, seen: Observation) -> None:
    """-w C^-1 y."""
    w = _weight(s, seen, 1)
    for q in range(s.columns):
        s.r[0][q] = -w * (s.v[DECAY][q] * s.v[ROTATED_Y][q])
    vector_times(s, s.v[GRAD_Y], s.r[0], s.Qt)


def _moment_change(s: Spectrum, out: Matrix, U: Matrix) -> None:
    """`second_frechet` at the shifted -A along U and y y', whose rank of one saves the products."""
    u, shifted, F_t, image, late = s.v[ROTATED_Y], s.v[SHIFTED], s.S[1], s.r[1], s.r[2]
    clear(s, out)
    for k in range(2 * node_pairs(s)):
        t, weight = node(s, k)
        divided_differences(s, F_t, shifted, t)
        times(s, F_t, F_t, U)
        vector_times(s, image, u, F_t)
        exponentials(s, late, shifted, 1.0 - t)
        for i in range(s.rows):
            own = weight * down(s, late, i) * down(s, u, i)
            for q in range(s.columns):
                out[i, q] += own * image[q]
    add_transpose(s, out)


def hessian_product(s: Spectrum, density: Density, seen: Observation, ddf: Number) -> Number:
    """Set the changes of the gradients in z and y, and give that of the gradient in df.

    A moves along the lifted direction, y along its own, and df by `ddf`.
    """
    G, U, differences, moment = s.M[GRADIENT], s.M[DIRECTION], s.M[DIFFERENCES], s.M[MOMENT]
    u, du, decay, work = s.v[ROTATED_Y], s.v[Y], s.v[DECAY], s.r[1]
    w0, w1, w2 = _weight(s, seen, 0), _weight(s, seen, 1), _weight(s, seen, 2)
    gradient_in_a(s, G, seen)

    vector_times(s, du, s.v[DY], s.Q)
    for q in range(s.columns):
        work[q] = du[q] * decay[q] * u[q]
    w_dq = 2.0 * w1 * total(s, work) - inner(s, moment, U)
    log_w_in_df = density.share * (1.0 - exp(seen.at.log_w))
    dlog_w = log_w_in_df * ddf - density.share * w_dq

    times(s, s.S[0], differences, U)
    vector_times(s, work, u, s.S[0])
    for q in range(s.columns):
        work[q] = w1 * (work[q] - dlog_w * decay[q] * u[q]) - w0 * (decay[q] * du[q])
    vector_times(s, s.v[GRAD_Y], work, s.Qt)

    # The gradient is G - F(D) for the correction D, and F changes with A too.
    change = s.M[SPARE]
    correction(s, change, G)
    second_frechet(s, G, U, change)
    _moment_change(s, change, U)
    for i in range(s.rows):
        own, moved = w1 * down(s, u, i), w1 * down(s, du, i)
        for q in range(s.columns):
            through_y = (own * du[q] + moved * u[q]) * differences[i, q]
            G[i, q] = dlog_w * moment[i, q] + through_y - w2 * change[i, q] - G[i, q]
    balance(s, G)
    return in_df(density, seen.log_q, seen.at)[1] * ddf - 0.5 * log_w_in_df * w_dq


def information_in_a(s: Spectrum, G: Matrix, density: Density, U: Matrix) -> None:
    """Twice Fisher's information in A, applied to the lifted U.

    C^-1 dC C^-1 is taken back through F, which in all multiplies by (sinh(h) / h)^2 for a gap 2h.
    """
    phi = 1.0 / (1.0 + 2.0 * density.share)
    diagonal(s, s.r[0], U)
    along_identity = 0.5 * (phi - 1.0) * total(s, s.r[0])
    for i in range(s.rows):
        for q in range(s.columns):
            G[i, q] = phi * U[i, q] * s.M[DIFFERENCES][i, q]
            G[i, q] += where(on_diagonal(s, i, q), along_identity, 0.0)


def information_factors(s: Spectrum) -> None:
    """Set the differences that `information_in_a` multiplies by."""
    for i in range(s.rows):
        for q in range(s.columns):
            s.M[DIFFERENCES][i, q] = exp(2.0 * log_sinhc(0.5 * (down(s, s.lam, i) - s.lam[q])))


# Rounding and the residual turn the eigenvectors a little. That moves a share, the blur, of y or of
# a direction to where C^-1 stretches most. The functions below estimate the logarithm of the error.


def near_singular(s: Spectrum) -> bool:
    return any_item(s.facts[LOWEST] < SAFE_EIGENVALUE)


def largest_entry(s: Spectrum, M: Matrix) -> Number:
    column_maxima(s, s.r[0], M)
    return maximum(s, s.r[0])


def _log_norm(s: Spectrum, seen: Observation) -> Number:
    for q in range(s.columns):
        s.r[0][q] = s.v[ROTATED_Y][q] * s.v[ROTATED_Y][q]
    return seen.log_scale + 0.5 * log(total(s, s.r[0]))


def log_blur(s: Spectrum, residual: Number) -> Number:
    return log(s.n * EPS + residual)


def value_error(s: Spectrum, seen: Observation, residual: Number) -> Number:
    in_root = log_blur(s, residual) + _log_norm(s, seen) - 0.5 * s.facts[LOWEST]
    return seen.at.log_w + 2.0 * in_root + softplus(0.5 * seen.log_q - in_root)


def gradient_error(s: Spectrum, seen: Observation, residual: Number) -> Number:
    stretch = -s.facts[LOWEST]
    moment = seen.at.log_w + 2.0 * _log_norm(s, seen)
    return log_blur(s, residual) + moment + stretch - log(stretch)


def information_error(s: Spectrum, residual: Number, blurs: int) -> Number:
    """For a direction of size 1 that enters the result `blurs` times."""
    return blurs * log_blur(s, residual) + 2.0 * log_sinhc(0.5 * s.facts[SPREAD])


def judge(s: Spectrum, log_error: Number, size: Number, residual: Number) -> None:
    """Mark the items whose error is over TRUSTED_ERROR, and over half the digits of a loose `tol`.

    An error counts against 1 where the `size` of the result is smaller.
    """
    error = exp(log_error - log(where(size < 1.0, 1.0, size)))
    doubtful = (error > TRUSTED_ERROR) & (error > sqrt(residual))
    mark(s, doubtful & (s.facts[LOWEST] < SAFE_EIGENVALUE), Status.ILL_CONDITIONED.value)
