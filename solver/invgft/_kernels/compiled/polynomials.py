"""Polynomials for exp(B) that take few matrix products, in both layouts.

Each is the Chebyshev series of exp on [-reach, reach], written as (Y + V) Y + W, a form due to
Sastre and to Bader, Blanes and Casas. V, W and the factors of Y are sums of the few powers of B at
hand. tests/solver/compiled/derivation.py derives the coefficients.

The matrices are the first slots of a block T, each seen as one row of vectors. The caller does the
products, and adds the multiples of the identity.
"""

from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Block, Vector

# Degree 8, good to float32, with Y = P B^2. The coefficients are of I, B and B^2.
ROUGH_REACH = 1.125
P8 = (0.12067882819652356, 0.02036189301788416, 0.005068278352551349)
V8 = (3.022026610053978, 0.8711981578099353, -0.04932084440476922)
W8 = (1.000000001794459, 0.9999997443395773, 0.1353052991020976)

# Degree 18, good to float64, with Y = P Q + R. The coefficients are of I, B, B^2, B^3 and B^6.
FINE_REACH = 2.125
P18 = (0.0, 1.3278316785316226e-06, 1.162470475778351e-07, 1.2873968532080286e-08, 0.0)
Q18 = (0.0, 37726.320302934255, 16910.696479954004, 0.0, 1.0)
R18 = (0.0, 0.10756176868894443, 0.04690451634913414, 0.013864259085452555, 1.5546161535828387e-06)
V18 = (
    -18.89615822013722,
    1.6835600215288749,
    0.027236622557521146,
    -0.01250179373673017,
    3.218264128346515e-05,
)
W18 = (1.0, 3.0325041995840962, 2.140246924297373, 0.7487237845484377, -0.0006854191807181857)

# The slots. Each term takes the place of a power, and the result ends in W.
B1, B2, B3, B6 = range(4)
W, Q, P, V, Y = range(5)


@inline
def rough_terms(T: Block, start: int, stop: int, scale: Vector) -> None:
    """From B and B^2 to the terms of degree 8 for the matrix `scale` B. Q is its square."""
    scale2 = scale * scale
    for e in range(start, stop):
        b1, b2 = T[B1, e] * scale, T[B2, e] * scale2
        T[Q, e] = b2
        T[P, e] = P8[1] * b1 + P8[2] * b2
        T[V, e] = V8[1] * b1 + V8[2] * b2
        T[W, e] = W8[1] * b1 + W8[2] * b2


@inline
def fine_terms(T: Block, start: int, stop: int, scale: Vector) -> None:
    """From the powers of B to the terms of degree 18 for the matrix `scale` B. Y starts as R."""
    scale2 = scale * scale
    scale3 = scale2 * scale
    scale6 = scale3 * scale3
    for e in range(start, stop):
        b1, b2, b3, b6 = T[B1, e] * scale, T[B2, e] * scale2, T[B3, e] * scale3, T[B6, e] * scale6
        T[P, e] = P18[3] * b3 + P18[2] * b2 + P18[1] * b1
        T[Q, e] = b6 + Q18[2] * b2 + Q18[1] * b1
        T[Y, e] = R18[4] * b6 + R18[3] * b3 + R18[2] * b2 + R18[1] * b1
        T[V, e] = V18[4] * b6 + V18[3] * b3 + V18[2] * b2 + V18[1] * b1
        T[W, e] = W18[4] * b6 + W18[3] * b3 + W18[2] * b2 + W18[1] * b1


@inline
def add_y_to_v(T: Block, start: int, stop: int) -> None:
    for e in range(start, stop):
        T[V, e] += T[Y, e]
