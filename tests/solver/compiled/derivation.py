"""Derives the coefficients in `polynomials` and `panels.update`. Run it to print them."""

import mpmath as mp
import numpy as np
from numpy.polynomial import Polynomial, chebyshev
from scipy.optimize import least_squares, root


def chebyshev_exp(degree, reach):
    """The Chebyshev series of exp on [-reach, reach], cut at `degree`, in plain powers."""
    series = [mp.besseli(k, reach) * (2 if k else 1) for k in range(degree + 1)]
    powers = chebyshev.cheb2poly(np.array(series, dtype=object))
    return np.array([c / mp.mpf(reach) ** k for k, c in enumerate(powers)])


def polynomial(degree, powers, values):
    coefficients = np.array([mp.mpf(0)] * (degree + 1))
    coefficients[list(powers)] = list(values)
    return coefficients


def factor(p, y_powers, known_powers, guess):
    """Y, V and W with (Y + V) Y + W = p, where V and W hold only the `known_powers`."""
    half = len(p) // 2

    def parts(unknowns):
        Y = polynomial(half, y_powers, unknowns[: len(y_powers)])
        V = polynomial(half, known_powers, unknowns[len(y_powers) :])
        return Y, V, p - np.convolve(Y + V, Y)

    def mismatch(*unknowns):
        return [w / p[k] for k, w in enumerate(parts(unknowns)[2]) if k not in known_powers]

    return parts(list(mp.findroot(mismatch, guess, maxsteps=100)))


def rounded(values):
    return tuple(float(value) for value in values)


@mp.workdps(50)
def degree_8(reach):
    """P, V and W in I, B and B^2, with Y = P B^2."""
    guess = [0.12, 0.02, 0.005, 2.9, 0.9, -0.05]
    Y, V, W = factor(chebyshev_exp(8, reach), (2, 3, 4), (0, 1, 2), guess)
    return rounded(Y[2:]), rounded(V[:3]), rounded(W[:3])


# The equations of degree 18 have several real solutions. These coefficients of Y and V are near the
# one whose terms are smallest, and so cancel least.
Y_GUESS = [0.1, 0.096, 0.041, 2.5e-3, 2.2e-4, 1e-6, 1e-6, 1.1e-7, 1.3e-8]
V_GUESS = [-18.7, 1.68, 0.028, -0.012, 3.3e-5]


@mp.workdps(50)
def degree_18(reach):
    """P, Q, R, V and W in I, B, B^2, B^3 and B^6, with Y = P Q + R."""
    known = [0, 1, 2, 3, 6]
    Y, V, W = factor(chebyshev_exp(18, reach), range(1, 10), known, Y_GUESS + V_GUESS)
    P = polynomial(9, (1, 2, 3), Y[7:])
    q2 = Y[5] / P[3]
    Q = polynomial(9, (1, 2, 6), ((Y[4] - P[2] * q2) / P[3], q2, 1))
    R = Y - np.convolve(P, Q)[:10]
    return tuple(rounded(part[known]) for part in (P, Q, R, V, W))


def evaluate_stages(stages, b):
    """The polynomial at `b`, which may be numbers or a Polynomial."""
    known = [b**0, b, b * b]
    for stage in stages:
        V, Y, *W = (sum(c * term for c, term in zip(row, known, strict=True)) for row in stage)
        known.append(V * Y)
    return known[-1] + W[0]


def degree_16(reach):
    """The stages that match the series to degree 15, and leave a multiple of the next T_k."""

    def stages(c):
        return (
            ((0.0, c[0], c[1]), (0.0, 0.0, 1.0)),
            ((0.0, c[2], c[3], 1.0), (0.0, 0.0, c[4], 1.0)),
            ((0.0, *c[5:8], 1.0), (0.0, *c[8:11], 1.0), tuple(c[11:])),
        )

    with mp.workdps(50):
        series = chebyshev_exp(15, reach).astype(float)
    last = chebyshev.cheb2poly([0] * 16 + [1]) / reach ** np.arange(17)
    guess = np.array([3.1e-3, 4.2e-4, 0.38, -0.014, 0.031, 2.5, 0.27, 6.2, -0.14, 0.03, 0.2])
    guess = np.append(guess, [1, 1, 0.8, -3.4, 12])

    def mismatch(ratios):
        p = evaluate_stages(stages(ratios * guess), Polynomial([0, 1])).coef
        return (p - p[-1] / last[-1] * last)[:16] / series - 1

    return stages((root(mismatch, np.ones(16), tol=1e-14).x * guess).tolist())


def divided_differences(b):
    """(e^a - e^b) / (a - b) for each pair."""
    return np.exp((b[:, None] + b) / 2) * np.sinc(0.5j / np.pi * (b[:, None] - b)).real


def update_error(terms, b, exact):
    """The relative error of a rule of `panels.update`, for each pair of the eigenvalues `b`."""
    f, *factors = np.asarray(terms) @ update_basis(b, exact)
    model = f[:, None] + f + sum((-1) ** k * np.outer(g, g) for k, g in enumerate(factors))
    return model / divided_differences(b) - 1


def update_basis(b, exact):
    """I, B, B^2, Y, P, Q and exp B."""
    P, Q, R = np.array([exact.P, exact.Q, exact.R]) @ [b**k for k in (0, 1, 2, 3, 6)]
    return np.array([b**0, b, b * b, P * Q + R, P, Q, np.exp(b)])


def update_rule(products, exact):
    """The terms with about the least worst error, by Lawson's reweighted least squares."""
    b = exact.reach * np.cos(np.linspace(0, np.pi, 41))
    basis, triangle = np.linalg.qr(update_basis(b, exact).T)
    to_terms = np.linalg.inv(triangle).T
    K = basis.T @ divided_differences(b) @ basis
    values, vectors = np.linalg.eigh(K[1:, 1:])
    largest = np.argsort(-abs(values))[:products]
    f = basis[0, 0] * np.append(K[0, 0] / 2, K[0, 1:])
    unknowns = np.append(f, (vectors * abs(values) ** 0.5)[:, largest].T)

    def terms(unknowns):
        factors = np.pad(unknowns[7:].reshape(products, 6), ((0, 0), (1, 0)))
        return np.vstack([unknowns[:7], factors]) @ to_terms

    def errors(unknowns, weights=1):
        return update_error(terms(unknowns), b, exact).ravel() * weights**0.5

    weights = np.ones(len(b) ** 2)
    for _ in range(25):
        unknowns = least_squares(errors, unknowns, method="lm", max_nfev=500, args=(weights,)).x
        weights *= abs(errors(unknowns))
        weights = weights / weights.mean() + 1e-4
    return terms(unknowns)


if __name__ == "__main__":
    from invgft._kernels.compiled.polynomials import EXACT, F32_REACH, WIDE_REACH

    print(degree_8(F32_REACH), degree_16(WIDE_REACH), degree_18(EXACT.reach), sep="\n")
    print(update_rule(2, EXACT).tolist(), update_rule(3, EXACT).tolist(), sep="\n")
