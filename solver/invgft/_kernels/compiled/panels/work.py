"""The memory of one problem in one precision, and loading z into it."""

from typing import Any, NamedTuple

from numba import types

from invgft._core.rules import MAX_Z
from invgft._kernels.compiled.equispaced import MOST_PARTS
from invgft._kernels.compiled.jit import arithmetic, inline, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import DOUBLES, multiply, panels_for
from invgft._kernels.compiled.quadrature import MOST_LEVELS
from invgft._kernels.compiled.simd import Block, nbytes, split, view
from invgft._kernels.compiled.team import share_out, task

# Z and Z^2, then the levels with three terms among them, or else the powers of a likelihood. Then
# two for the Hessian's products.
MATRICES = 2 + max(MOST_LEVELS + 3, MOST_PARTS) + 2
ROWS = spectrum.ROWS_NEEDED + 4  # the cold start keeps four through the Lanczos steps


class Work(NamedTuple):
    """Only the pages that a problem reaches are ever touched."""

    n: int
    Z: Block
    Z2: Block
    M: Block  # scratch matrices; an evaluation leaves the squares of its polynomial among them
    flat: Block  # the same, each matrix as one row of vectors
    U: Block  # the factor of the Hessian
    rows: Block  # scratch vectors of length n
    powers: Block  # the true kth square is 2^powers[k] times the one that is kept
    team: Block


@arithmetic
def vector_bytes(n: int) -> int:
    return 8 * (MOST_LEVELS + ROWS * DOUBLES * panels_for(n, DOUBLES))


@inline
def work_in(
    vectors: Any, memory: Any, factor: Any, element: Any, lanes: int, n: int, team: Block
) -> Work:
    """Lay out a Work over three arrays of bytes: for its vectors, its matrices and its factor."""
    panels = panels_for(n, lanes)
    padded = panels * lanes
    powers = view(vectors, types.int64, (MOST_LEVELS,))
    rows = view(vectors[nbytes(powers) :], element, (ROWS, panels))
    given = view(memory, element, (2, panels, padded))
    memory = memory[nbytes(given) :]
    M = view(memory, element, (MATRICES - 2, panels, padded))
    flat = view(memory, element, (MATRICES - 2, panels * padded))
    U = view(factor, element, (panels + 1, padded))
    return Work(n, given[0], given[1], M, flat, U, rows, powers, team)


@kernel
def _unpack(start: int, stop: int, Z: Block, z: Block, n: int, by_row: bool) -> None:
    """Element (i, j) with i > j is z[i (i - 1) / 2 + j], or else z[j (2n - j - 3) / 2 + i - 1]."""
    for j in range(start * DOUBLES, min(stop * DOUBLES, n)):
        panel, lane = Z[j // DOUBLES], j % DOUBLES
        place = j * (j - 1) // 2 if by_row else j - 1
        for k in range(j):
            panel[k, lane] = z[place]
            place += 1 if by_row else n - k - 2
        panel[j, lane] = 0.0
        place += j if by_row else 1
        for k in range(j + 1, n):
            panel[k, lane] = z[place]
            place += k if by_row else 1


@kernel
def load(work: Work, z: Any, by_row: bool) -> bool:
    """Form Z and its square in float64, unless a value is not finite or is beyond the limit."""
    n, Z, values, faults = work.n, work.Z, view(z, types.float64, (len(z),)), 0
    for k in range(len(z)):
        faults += not abs(values[k]) <= MAX_Z
    if not faults:
        share_out(work.team, Z.shape[0], task(_unpack, Z, values, n, by_row))
        multiply(work.Z2, Z, Z, n, 1.0, False, work.team)
    return not faults


@kernel
def _round(start: int, stop: int, halves: Block, M: Block, n: int) -> None:
    for q in range(start, stop):
        left, right = M[2 * q], M[min(2 * q + 1, M.shape[0] - 1)]
        for k in range(n):
            halves[q, k, 0], halves[q, k, 1] = left[k], right[k]


@kernel
def load_rounded(f32: Work, f64: Work) -> None:
    """Z and its square in float32, whose panels are twice as wide."""
    for out, M in (f32.Z, f64.Z), (f32.Z2, f64.Z2):
        share_out(f32.team, out.shape[0], task(_round, split(out, DOUBLES), M, f32.n))
