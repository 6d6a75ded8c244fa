"""Polynomials for exp(B) that take few matrix products, in both layouts.

Each is the Chebyshev series of exp on [-reach, reach], written as (Y + V) Y + W, a form due to
Sastre and to Bader, Blanes and Casas. V, W and the factors of Y are sums of the few powers of B at
hand. tests/solver/compiled/derivation.py derives the coefficients.

The matrices are the first slots of a block T, each seen as one row of vectors. The caller does the
products, and adds the multiples of the identity.
"""

from typing import NamedTuple, TypeAlias

from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Block, Vector

# Degree 8, good to float32, with Y = P B^2. The coefficients are of I, B and B^2.
F32_REACH = 1.125
P8 = (0.12067882819652356, 0.02036189301788416, 0.005068278352551349)
V8 = (3.022026610053978, 0.8711981578099353, -0.04932084440476922)
W8 = (1.000000001794459, 0.9999997443395773, 0.1353052991020976)

Five: TypeAlias = tuple[float, float, float, float, float]


class Degree18(NamedTuple):
    """A polynomial with Y = P Q + R. The coefficients are of I, B, B^2, B^3 and B^6."""

    reach: float
    P: Five
    Q: Five
    R: Five
    V: Five
    W: Five


# Good to float64.
EXACT = Degree18(
    2.125,
    (0.0, 1.3278316785316226e-06, 1.162470475778351e-07, 1.2873968532080286e-08, 0.0),
    (0.0, 37726.320302934255, 16910.696479954004, 0.0, 1.0),
    (0.0, 0.10756176868894443, 0.04690451634913414, 0.013864259085452555, 1.5546161535828387e-06),
    (
        -18.89615822013722,
        1.6835600215288749,
        0.027236622557521146,
        -0.01250179373673017,
        3.218264128346515e-05,
    ),
    (1.0, 3.0325041995840962, 2.140246924297373, 0.7487237845484377, -0.0006854191807181857),
)

# Twice the reach saves a squaring, at a point that only steers the iteration.
WIDE_ERROR = 1e-10
WIDE = Degree18(
    4.4,
    (0.0, 1.026329795039165e-06, 1.2943996893641413e-07, 1.4183982809680047e-08, 0.0),
    (0.0, 35113.480976311665, 15470.86337240301, 0.0, 1.0),
    (
        0.0,
        -1.9242741683514304,
        -0.33232702496456973,
        -0.0010238554620876457,
        -8.508388546531623e-06,
    ),
    (
        74.66549504115669,
        6.955404281819315,
        0.6275796184757124,
        0.055686011310372825,
        4.975073658581635e-05,
    ),
    (
        0.9999999999927808,
        144.67688337515565,
        32.30383956318711,
        0.8463603710502123,
        -0.00020173229920758746,
    ),
)

# The slots. Each term takes the place of a power, and the result ends in W.
B1, B2, B3, B6 = range(4)
W, Q, P, V, Y = range(5)


@inline
def f32_terms(T: Block, start: int, stop: int, scale: Vector) -> None:
    """From B and B^2 to the terms of degree 8 for the matrix `scale` B. Q is its square."""
    scale2 = scale * scale
    for e in range(start, stop):
        b1, b2 = T[B1, e] * scale, T[B2, e] * scale2
        T[Q, e] = b2
        T[P, e] = P8[1] * b1 + P8[2] * b2
        T[V, e] = V8[1] * b1 + V8[2] * b2
        T[W, e] = W8[1] * b1 + W8[2] * b2


@inline
def f64_terms(T: Block, start: int, stop: int, scale: Vector, c: Degree18) -> None:
    """From the powers of B to the terms of degree 18 for the matrix `scale` B. Y starts as R."""
    scale2 = scale * scale
    scale3 = scale2 * scale
    scale6 = scale3 * scale3
    for e in range(start, stop):
        b1, b2, b3, b6 = T[B1, e] * scale, T[B2, e] * scale2, T[B3, e] * scale3, T[B6, e] * scale6
        T[P, e] = c.P[3] * b3 + c.P[2] * b2 + c.P[1] * b1
        T[Q, e] = b6 + c.Q[2] * b2 + c.Q[1] * b1
        T[Y, e] = c.R[4] * b6 + c.R[3] * b3 + c.R[2] * b2 + c.R[1] * b1
        T[V, e] = c.V[4] * b6 + c.V[3] * b3 + c.V[2] * b2 + c.V[1] * b1
        T[W, e] = c.W[4] * b6 + c.W[3] * b3 + c.W[2] * b2 + c.W[1] * b1


@inline
def add_y_to_v(T: Block, start: int, stop: int) -> None:
    for e in range(start, stop):
        T[V, e] += T[Y, e]
