"""The derivatives of z -> C at a solution.

F is the Frechet derivative of exp at A, and H v = diag F(diag v) is the paper's Hessian. When z
moves, x* moves with it so that diag C stays 1, which takes one linear solve with H. A matrix is
"rotated" when it is written in the eigenbasis, where F multiplies it entry by entry with L.

Eigenvalues enter only through functions that are smooth where they meet. And nothing here is
ill-conditioned, however near singular C is: with a spread 2h of the eigenvalues of A, those of H
lie between tanh(h) / h and 1.
"""

from invgft._kernels.spectral.algebra import (
    diagonalize,
    down,
    exp,
    invert,
    log,
    maximum,
    number,
    on_diagonal,
    product,
    sum_hessian,
    total,
    transpose,
    vector_times,
    where,
)
from invgft._kernels.spectral.nodes import node, node_pairs
from invgft._kernels.spectral.state import (
    LOG_DET_H,
    LOWEST,
    SPREAD,
    Matrix,
    Number,
    Spectrum,
    Vector,
)

LARGEST_SUMMED = 24  # up to this n, the n^4 / 4 terms of H cost less than its quadrature
NEAR = 0.25  # half a gap below which the series of sinh(h) / h takes over from a difference


def _sinhc(h: Number) -> Number:
    """sinh(h) / h, for |h| < NEAR."""
    x = h * h
    tail = 1 / 362880 + x * (1 / 39916800)
    return 1.0 + x * (1 / 6 + x * (1 / 120 + x * (1 / 5040 + x * tail)))


def log_sinhc(h: Number) -> Number:
    """log(sinh(h) / h), for any h."""
    h = abs(h)
    near = h < NEAR
    return where(near, 0.0, h) + log(where(near, _sinhc(h), (0.5 - 0.5 * exp(-2.0 * h)) / h))


def _langevin(h: Number) -> Number:
    """coth(h) - 1 / h, the derivative of `log_sinhc`."""
    x, decay = h * h, exp(-2.0 * abs(h))
    tail = 8 / 362880 + x * (10 / 39916800 + x * (12 / 6227020800))
    slope = h * (2 / 6 + x * (4 / 120 + x * (6 / 5040 + x * tail)))
    coth = (1.0 + decay) / (1.0 - decay)
    return where(abs(h) < NEAR, slope / _sinhc(h), where(h < 0.0, -coth, coth) - 1.0 / h)


def clear(s: Spectrum, out: Matrix) -> None:
    for i in range(s.rows):
        for q in range(s.columns):
            out[i, q] = 0.0


def times(s: Spectrum, out: Matrix, A: Matrix, B: Matrix) -> None:
    """out = A o B, entry by entry. It may be one of the two."""
    for i in range(s.rows):
        for q in range(s.columns):
            out[i, q] = A[i, q] * B[i, q]


def add_times(s: Spectrum, out: Matrix, weight: Number, A: Matrix, B: Matrix) -> None:
    """out += weight A o B."""
    for i in range(s.rows):
        for q in range(s.columns):
            out[i, q] += weight * A[i, q] * B[i, q]


def add_transpose(s: Spectrum, X: Matrix) -> None:
    """X += X'."""
    Xt = s.S[0]
    transpose(s, Xt, X)
    for i in range(s.rows):
        for q in range(s.columns):
            X[i, q] += Xt[i, q]


def inner(s: Spectrum, A: Matrix, B: Matrix) -> Number:
    """The sum of the entries of A o B."""
    times(s, s.S[0], A, B)
    vector_times(s, s.r[0], s.ones, s.S[0])
    return total(s, s.r[0])


def diagonal(s: Spectrum, out: Vector, A: Matrix) -> None:
    for i in range(s.rows):
        for q in range(s.columns):
            s.S[0][i, q] = where(on_diagonal(s, i, q), A[i, q], 0.0)
    vector_times(s, out, s.ones, s.S[0])


def weighted_gram(s: Spectrum, out: Matrix, B: Matrix, v: Vector) -> None:
    """out = B' diag(v) B. Of the scratch it uses only the first matrix."""
    scaled = s.S[0]
    for i in range(s.rows):
        factor = down(s, v, i)
        for q in range(s.columns):
            scaled[i, q] = factor * B[i, q]
    product(s, out, B, scaled, True)


def congruence(s: Spectrum, M: Matrix, B: Matrix) -> None:
    """Replace the symmetric M by B' M B. With Q that rotates it, and with Qt it rotates it back."""
    product(s, s.S[0], M, B, False)
    product(s, M, B, s.S[0], True)


def exponentials(s: Spectrum, out: Vector, lam: Vector, t: Number) -> None:
    for q in range(s.columns):
        out[q] = exp(t * lam[q])


def divided_differences(s: Spectrum, out: Matrix, lam: Vector, t: Number) -> None:
    """(exp(t lam_k) - exp(t lam_l)) / (lam_k - lam_l). Of the scratch it uses only one vector."""
    root = s.r[0]
    exponentials(s, root, lam, 0.5 * t)
    for i in range(s.rows):
        own, a = down(s, lam, i), down(s, root, i)
        for q in range(s.columns):
            gap, b = own - lam[q], root[q]
            h = 0.5 * t * gap
            out[i, q] = where(abs(h) < NEAR, t * a * b * _sinhc(h), (a - b) * (a + b) / gap)


def decompose(s: Spectrum, A: Matrix) -> None:
    """Set the eigenvalues, their range and the eigenvectors from A, which is lost."""
    diagonalize(s, A)
    for q in range(s.columns):
        s.r[0][q] = -s.lam[q]
    s.facts[LOWEST] = -maximum(s, s.r[0])
    s.facts[SPREAD] = maximum(s, s.lam) - s.facts[LOWEST]


def _power(s: Spectrum, out: Matrix, t: Number) -> None:
    exponentials(s, s.r[0], s.lam, t)
    weighted_gram(s, out, s.Qt, s.r[0])


def prepare(s: Spectrum) -> None:
    """Set L, and invert H, which is the integral of exp(tA) o exp((1 - t)A) over [0, 1]."""
    divided_differences(s, s.L, s.lam, number(s, 1.0))
    H, early, late = s.H_inverse, s.S[1], s.S[2]
    if s.n <= LARGEST_SUMMED:
        sum_hessian(s, H)
    else:
        clear(s, H)
        for pair in range(node_pairs(s)):
            t, weight = node(s, 2 * pair)
            _power(s, early, t)
            _power(s, late, 1.0 - t)
            add_times(s, H, 2.0 * weight, early, late)
    s.facts[LOG_DET_H] = invert(s, H)


def correction(s: Spectrum, out: Matrix, R: Matrix) -> None:
    """The diagonal D for which F(D) has the diagonal of the symmetric R. Both are rotated."""
    half, wanted, v = s.S[0], s.r[0], s.r[1]
    product(s, half, R, s.Qt, False)
    times(s, half, half, s.Qt)
    vector_times(s, wanted, s.ones, half)
    vector_times(s, v, wanted, s.H_inverse)
    weighted_gram(s, out, s.Q, v)


def lift(s: Spectrum, U: Matrix) -> None:
    """Turn a change of A off its diagonal into the whole change of A, rotated."""
    R, D = s.S[1], s.S[2]
    congruence(s, U, s.Q)
    times(s, R, s.L, U)
    correction(s, D, R)
    for i in range(s.rows):
        for q in range(s.columns):
            U[i, q] -= D[i, q]


def balance(s: Spectrum, R: Matrix) -> None:
    """Replace the rotated R by R - F(D), rotated back, with the D that clears its diagonal.

    This is the adjoint of `lift`. So if R / 2 is a gradient in A, it leaves the gradient in z below
    the diagonal.
    """
    correction(s, s.S[1], R)
    add_times(s, R, number(s, -1.0), s.L, s.S[1])
    congruence(s, R, s.Qt)


def derivative(s: Spectrum, E: Matrix) -> None:
    """Turn a symmetric change of A off its diagonal into the change of C."""
    congruence(s, E, s.Q)
    times(s, E, s.L, E)
    balance(s, E)


def second_frechet(s: Spectrum, out: Matrix, U: Matrix, V: Matrix) -> None:
    """The second derivative of exp at A along the symmetric U and V. All three are rotated.

    It is X + X', where X is the integral of F_t(V) U exp((1 - t)A), and F_t is the derivative of
    A -> exp(tA).
    """
    F_t, term, late = s.S[1], s.S[2], s.r[1]
    clear(s, out)
    for k in range(2 * node_pairs(s)):
        t, weight = node(s, k)
        divided_differences(s, F_t, s.lam, t)
        times(s, F_t, F_t, V)
        product(s, term, F_t, U, False)
        exponentials(s, late, s.lam, 1.0 - t)
        for i in range(s.rows):
            for q in range(s.columns):
                out[i, q] += weight * late[q] * term[i, q]
    add_transpose(s, out)


def log_det_derivative(s: Spectrum) -> Number:
    """log det(d vecl C / dz').

    That matrix is the Schur complement of H in F, whose eigenvalues are L_kl for k >= l. And
    log L_kl is the mean of the two eigenvalues plus `log_sinhc` of half their gap.
    """
    sums = s.r[0]
    for i in range(s.rows):
        for q in range(s.columns):
            s.S[0][i, q] = log_sinhc(0.5 * (down(s, s.lam, i) - s.lam[q]))
    vector_times(s, sums, s.ones, s.S[0])
    return 0.5 * (total(s, sums) + (s.n + 1) * total(s, s.lam)) - s.facts[LOG_DET_H]


def log_det_gradient(s: Spectrum, G: Matrix) -> None:
    """Put the gradient of `log_det_derivative` in z below the diagonal of G.

    The gradient of log det H in A is twice the integral of F_t(H^-1 o exp((1 - t)A)).
    """
    sums, F_t, term = s.r[1], s.S[1], s.S[2]
    for i in range(s.rows):
        for q in range(s.columns):
            term[i, q] = _langevin(0.5 * (s.lam[q] - down(s, s.lam, i)))
    vector_times(s, sums, s.ones, term)
    for i in range(s.rows):
        for q in range(s.columns):
            G[i, q] = where(on_diagonal(s, i, q), sums[q] + (s.n + 1.0), 0.0)
    for k in range(2 * node_pairs(s)):
        t, weight = node(s, k)
        _power(s, term, 1.0 - t)
        times(s, term, term, s.H_inverse)
        congruence(s, term, s.Q)
        divided_differences(s, F_t, s.lam, t)
        add_times(s, G, -4.0 * weight, F_t, term)
    balance(s, G)
