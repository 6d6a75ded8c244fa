"""Polynomials for exp(B) that take few matrix products.

Each is the Chebyshev series of exp on [-reach, reach], written as (Y + V) Y + W, a form due to
Sastre and to Bader, Blanes and Casas. V, W and the factors of Y are sums of the few powers of B at
hand. tests/solver/compiled/derivation.py derives the coefficients.
"""

from typing import NamedTuple, TypeAlias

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
