"""Linear algebra on one symmetric matrix, stored as panels.

A panel is as many adjacent columns as fill a vector, so M[q, k] is the part of row k in panel q.
Both operands of a product are then read in memory order, and nothing is ever repacked. The rows
and columns past n are padding: they may hold anything, and never reach a result.

A function that takes a `team` shares its work among that team's threads.
"""

import math
from typing import NamedTuple

from numba import types

from invgft._kernels.compiled.cpu import CACHED_BYTES, REGISTER_BITS, TILE_PANELS, TILE_ROWS
from invgft._kernels.compiled.jit import arithmetic, inline, kernel
from invgft._kernels.compiled.panels.tiles import (
    Tile,
    add_outer,
    add_tile,
    mirror_tile,
    prefetch_tile,
    scale_tile,
    store_tile,
    zero_tile,
    zero_tile_like,
)
from invgft._kernels.compiled.simd import (
    Block,
    Vector,
    VectorType,
    lane_numbers,
    lane_sum,
    like,
    scalars,
    where,
    width,
)
from invgft._kernels.compiled.team import share_out, task

SINGLES, DOUBLES = REGISTER_BITS // 32, REGISTER_BITS // 64  # the columns of a panel
SINGLE, DOUBLE = VectorType(types.float32, SINGLES), VectorType(types.float64, DOUBLES)

CACHED_VECTORS = CACHED_BYTES // (REGISTER_BITS // 8)
HALF_ROWS = TILE_ROWS // 2
BANDS = 32  # about how many bands of rows a product is cut into, for the threads to claim
CHOLESKY_BAND = 96  # rows; one thread factorizes a band's diagonal block, and all share the rest


@arithmetic
def panels_for(n: int, lanes: int) -> int:
    return (n + lanes - 1) // lanes


@inline
def entry_at(M: Block, i: int, j: int) -> float:
    value: float = M[j // width(M), i, j % width(M)]
    return value


@inline
def add_to_diagonal(M: Block, n: int, value: float) -> None:
    for i in range(n):
        M[i // width(M), i, i % width(M)] += value


@inline
def unpadded(v: Vector, q: int, n: int) -> Vector:
    """The part `v` of a row, in panel `q`, with zeros for padding."""
    return where(lane_numbers(v) < n - q * width(v), v, 0.0)


@inline
def dot(u: Block, v: Block) -> float:
    """For rows of vectors whose padding is zero."""
    total = like(u, 0.0)
    for q in range(u.shape[0]):
        total += u[q] * v[q]
    return float(lane_sum(total))


class Product(NamedTuple):
    """out = scale A' B over the first `depth` rows of A and B, or with `add`, out += that."""

    out: Block
    A: Block
    B: Block
    depth: int
    scale: float
    add: bool


@inline
def _tile(tile: Tile, product: Product, i: int, q: int) -> None:
    out, A, B, depth, scale, add = product
    if out.shape[0] * depth > CACHED_VECTORS // 4:
        prefetch_tile(tile, out, i, q)
    for k in range(depth):
        tile = add_outer(tile, A, B, k, i, q)
    tile = scale_tile(tile, scale)
    if add:
        tile = add_tile(tile, out, i, q)
    store_tile(tile, out, i, q)
    mirror_tile(tile, out, i, q)


@kernel
def _tiles(model: Tile, product: Product, i: int, q: int, stop: int) -> None:
    """As many rows of a product as `model` has, from row `i`, in the panels from `q` to `stop`."""
    while q < stop:
        left = stop - q
        if TILE_PANELS >= 3 and left >= 3 and left != 4:  # one panel alone leaves the core idle
            _tile(zero_tile_like(model, 3), product, i, q)
            q += 3
        elif TILE_PANELS >= 2 and left >= 2:
            _tile(zero_tile_like(model, 2), product, i, q)
            q += 2
        else:
            _tile(model, product, i, q)
            q += 1


@inline
def _row_of_tiles(product: Product, n: int, i: int, q: int, stop: int) -> None:
    if n - i > HALF_ROWS:
        _tiles(zero_tile(product.out, TILE_ROWS, 1), product, i, q, stop)
    else:
        _tiles(zero_tile(product.out, HALF_ROWS, 1), product, i, q, stop)


@kernel
def _multiply(start: int, stop: int, product: Product, group: int, bands: int) -> None:
    """A part is a band of rows in a group of panels. The lower bands are longer, so go first."""
    n, lanes = product.depth, width(product.out)
    band_rows = panels_for(product.out.shape[0], bands) * lanes
    column, band = divmod(start, bands)
    for _ in range(start, stop):
        first, top = column * group, (bands - 1 - band) * band_rows
        last = (min(top + band_rows, n) - 1) // TILE_ROWS * TILE_ROWS
        for i in range(last, max(top, first * lanes) - 1, -TILE_ROWS):
            _row_of_tiles(product, n, i, first, min(first + group, i // lanes + 1))
        column, band = (column, band + 1) if band + 1 < bands else (column + 1, 0)


@kernel
def multiply(out: Block, A: Block, B: Block, n: int, scale: float, add: bool, team: Block) -> None:
    """out = scale A B, or with `add`, out += that. A and B commute, so one triangle is enough."""
    panels, groups = out.shape[0], 1
    group, bands = panels, min(panels, BANDS) if team.shape[0] else 1
    if panels * n > CACHED_VECTORS:
        group = max(1, CACHED_VECTORS // (n * TILE_PANELS)) * TILE_PANELS
        groups = panels_for(panels, group)
    product = Product(out, A, B, n, scale, add)
    share_out(team, groups * bands, task(_multiply, product, group, bands))


@kernel
def _times_vector(start: int, stop: int, out: Block, M: Block, weights: Block, n: int) -> None:
    for q in range(start, stop):
        a = b = c = d = like(M, 0.0)  # four sums hide the latency of one
        for k in range(0, n - 3, 4):
            a += M[q, k] * weights[k]
            b += M[q, k + 1] * weights[k + 1]
            c += M[q, k + 2] * weights[k + 2]
            d += M[q, k + 3] * weights[k + 3]
        for k in range(n - n % 4, n):
            a += M[q, k] * weights[k]
        out[q] = unpadded((a + b) + (c + d), q, n)


@inline
def times_vector(out: Block, M: Block, v: Block, n: int, team: Block) -> None:
    """out = M v, for rows of vectors `out` and `v`. The padding of `out` is zero."""
    share_out(team, M.shape[0], task(_times_vector, out, M, scalars(v), n))


@kernel
def _diagonal_of_product(start: int, stop: int, out: Block, A: Block, B: Block, n: int) -> None:
    for q in range(start, stop):
        a = b = like(A, 0.0)
        for k in range(0, n - 1, 2):
            a += A[q, k] * B[q, k]
            b += A[q, k + 1] * B[q, k + 1]
        if n % 2:
            a += A[q, n - 1] * B[q, n - 1]
        out[q] = unpadded(a + b, q, n)


@kernel
def diagonal_of_product(out: Block, A: Block, B: Block, n: int, team: Block) -> float:
    """out = diag(A B), with zero padding. Returns its sum."""
    share_out(team, A.shape[0], task(_diagonal_of_product, out, A, B, n))
    total = like(A, 0.0)
    for q in range(A.shape[0]):
        total += out[q]
    return float(lane_sum(total))


@kernel
def _copy(start: int, stop: int, out: Block, M: Block, n: int) -> None:
    for q in range(start, stop):
        for k in range(n):
            out[q, k] = M[q, k]


@inline
def copy_matrix(out: Block, M: Block, n: int, team: Block) -> None:
    share_out(team, M.shape[0], task(_copy, out, M, n))


@kernel
def _factor_band(U: Block, n: int, band: int, start: int, stop: int) -> bool:
    """A band of the factor, in the panels from `start` to `stop`. False means a bad pivot."""
    lanes, reciprocals = width(U), scalars(U[U.shape[0] - 1])
    for top in range(band, min(band + CHOLESKY_BAND, n), TILE_ROWS):
        own, bottom = top // lanes, min(top + TILE_ROWS, n)
        _row_of_tiles(Product(U, U, U, top, -1.0, True), n, top, max(start, own), stop)
        for i in range(top, bottom):
            if start <= own:
                pivot = U[own, i, i % lanes]
                if not pivot > 0:
                    return False
                reciprocals[i] = 1 / math.sqrt(pivot)
            for q in range(max(start, own), stop):
                column = lane_numbers(U) + q * lanes
                row = where((column > i) & (column < n), U[q, i] * reciprocals[i], 0.0)
                U[q, i] = row
                for below in range(i + 1, bottom):
                    U[q, below] -= row * U[own, i, below % lanes]
    return True


@kernel
def _factor_beside(start: int, stop: int, U: Block, n: int, band: int, first: int) -> None:
    """A part is a tile's width of the panels from `first` on, beside the band's diagonal block."""
    for q in range(first + start * TILE_PANELS, first + stop * TILE_PANELS, TILE_PANELS):
        _factor_band(U, n, band, q, min(q + TILE_PANELS, U.shape[0] - 1))


@kernel
def cholesky(U: Block, n: int, team: Block) -> bool:
    """Factorize U'U in place from the upper triangle, and tell whether that succeeded.

    U has one panel more than the matrix. The reciprocals of the factor's diagonal go there, and
    zeros in their place, so that the solves can work on whole vectors.
    """
    panels, lanes = U.shape[0] - 1, width(U)
    for band in range(0, n, CHOLESKY_BAND):
        beside = min((band + CHOLESKY_BAND) // lanes, panels)
        if not _factor_band(U, n, band, band // lanes, beside):
            return False
        parts = panels_for(panels - beside, TILE_PANELS)
        share_out(team, parts, task(_factor_beside, U, n, band, beside))
    return True


@kernel
def cholesky_solve(U: Block, v: Block, n: int) -> None:
    """Replace the row of vectors `v`, whose padding is zero, by (U'U)^-1 v."""
    panels, lanes = U.shape[0] - 1, width(U)
    reciprocals, values = scalars(U[panels]), scalars(v)
    for i in range(n):
        y = values[i] * reciprocals[i]
        for q in range(i // lanes, panels):
            v[q] -= U[q, i] * y
    for i in range(n - 1, -1, -1):
        own, known = i // lanes, like(U, 0.0)
        for q in range(panels - 1, own - 1, -1):
            known += U[q, i] * v[q]
        solved = (values[i] * reciprocals[i] - lane_sum(known)) * reciprocals[i]
        v[own] = where(abs(lane_numbers(U) - i % lanes) < 0.5, solved, v[own])
