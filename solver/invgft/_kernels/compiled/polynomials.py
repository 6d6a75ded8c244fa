"""The polynomials of `_kernels.polynomials` for both layouts, and those of the panels only.

The matrices are the first slots of a block T, each seen as one row of vectors. The caller does the
products, and adds the multiples of the identity.
"""

import numpy as np

from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Block, Vector
from invgft._kernels.polynomials import EXACT as EXACT
from invgft._kernels.polynomials import F32_REACH as F32_REACH
from invgft._kernels.polynomials import P8 as P8
from invgft._kernels.polynomials import V8 as V8
from invgft._kernels.polynomials import W8 as W8

# Polynomials in stages, for the panels. A stage lists the coefficients of its factors V and Y, and
# the last also those of W. They are of I, B, B^2 and the products V Y of the stages before.
F32 = (P8, (0.0, 0.0, 1.0)), ((*V8, 1.0), (0.0, 0.0, 0.0, 1.0), (*W8, 0.0))


def _root(t: float) -> tuple[float, ...]:
    """exp(t B) to 2e-5, from I, B, B^2, the first product of F32, exp B and its square."""
    b = F32_REACH * np.cos(np.linspace(0, np.pi, 40))
    known = np.array([b**0, b, b**2, b**2 * np.polyval(P8[::-1], b), np.exp(b), np.exp(2 * b)])
    return tuple(np.linalg.lstsq((known / np.exp(t * b)).T, b**0)[0].tolist())


ROOTS = _root(1 / 2), _root(1 / 4)

# Degree 16, in a form due to Sastre, Ibanez and Defez, for a point that only steers the iteration.
# It takes one product less than EXACT, and often one squaring less.
WIDE_REACH, WIDE_ERROR = 3.2, 1.2e-10
WIDE_DEPTH = 5.8  # after two squarings it is as good down to minus this, where exp has died away
WIDE = (
    ((0.0, 0.0030722239934574125, 0.00041787894045731527), (0.0, 0.0, 1.0)),
    ((0.0, 0.38061358645324544, -0.014311246541443431, 1.0), (0.0, 0.0, 0.0311333378931685, 1.0)),
    (
        (0.0, 2.4682144455906334, 0.26964042362809026, 6.183742522445256, 1.0),
        (0.0, -0.14313833866166156, 0.029732139451847793, 0.20324102103098204, 1.0),
        (
            0.999999999909315,
            0.9999999998992456,
            0.8532961163305967,
            -3.3823714727838703,
            12.006025380955869,
        ),
    ),
)

# The slots. Each term takes the place of a power, and the result ends in W.
B1, B2, B3, B6 = range(4)
W, V, Y, P, Q = range(5)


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
def f64_terms(T: Block, start: int, stop: int, scale: Vector) -> None:
    """From the powers of B to the terms of degree 18 for the matrix `scale` B. Y starts as R."""
    c, scale2 = EXACT, scale * scale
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
