"""Derives the coefficients in invgft._kernels.compiled.polynomials. Run it to print them."""

import mpmath as mp
import numpy as np
from numpy.polynomial import chebyshev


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


# The equations of degree 18 have several real solutions. For each reach, these coefficients of Y
# and V are near the one whose terms are smallest, and so cancel least.
GUESSES = {
    2.125: (
        [0.1, 0.096, 0.041, 2.5e-3, 2.2e-4, 1e-6, 1e-6, 1.1e-7, 1.3e-8],
        [-18.7, 1.68, 0.028, -0.012, 3.3e-5],
    ),
    4.4: (
        [-1.92, -0.296, 0.0194, 2.5e-3, 2.19e-4, -8.5e-6, 1.03e-6, 1.29e-7, 1.42e-8],
        [74.7, 6.96, 0.628, 0.0557, 4.98e-5],
    ),
}


@mp.workdps(50)
def degree_18(reach):
    """P, Q, R, V and W in I, B, B^2, B^3 and B^6, with Y = P Q + R."""
    known, (y_guess, v_guess) = [0, 1, 2, 3, 6], GUESSES[reach]
    Y, V, W = factor(chebyshev_exp(18, reach), range(1, 10), known, y_guess + v_guess)
    P = polynomial(9, (1, 2, 3), Y[7:])
    q2 = Y[5] / P[3]
    Q = polynomial(9, (1, 2, 6), ((Y[4] - P[2] * q2) / P[3], q2, 1))
    R = Y - np.convolve(P, Q)[:10]
    return tuple(rounded(part[known]) for part in (P, Q, R, V, W))


if __name__ == "__main__":
    from invgft._kernels.compiled.polynomials import F32_REACH

    print(degree_8(F32_REACH), *map(degree_18, GUESSES), sep="\n")
