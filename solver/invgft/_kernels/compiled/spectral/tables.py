"""The loads and stores of `_kernels.spectral.algebra`, which documents them, for SIMD vectors."""

import math

from numba import types

from invgft._core.report import Status
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.simd import Block, any_lane, lane, scalars, view, where
from invgft._kernels.compiled.spectral.algebra import WIDTH, columns_of, number
from invgft._kernels.spectral.state import (
    PLACES,
    SOLUTION,
    TARGET,
    Matrix,
    Number,
    Spectrum,
    Table,
    Vector,
)


@kernel
def locate(s: Spectrum, index: Table, first: int, items: int, solutions: int) -> bool:
    fresh = first == 0
    for k in range(s.lanes):
        item, before = min(first + k, items - 1), s.places[SOLUTION, k]
        for place in range(PLACES):
            s.places[place, k] = index[item, place] if len(index) else item
        s.places[SOLUTION, k] = min(s.places[SOLUTION, k], solutions - 1)
        fresh |= s.places[SOLUTION, k] != before
    return fresh


@kernel
def mark(s: Spectrum, mask: Number, status: int) -> None:
    if any_lane(mask):
        flags = where(mask, number(s, 1.0), 0.0)
        for k in range(WIDTH):
            item = s.places[TARGET, min(k, s.lanes - 1)]
            if lane(flags, k) and not s.status[item]:
                s.status[item] = status


@inline
def _gaps(s: Spectrum, v: Vector) -> Number:
    """The lanes in which an entry of v is not finite."""
    last = s.columns - 1
    gaps = ~(abs(v[last]) < math.inf) & (columns_of(s, last) < s.n)
    for q in range(last):
        gaps |= ~(abs(v[q]) < math.inf)
    return gaps


@kernel
def _check(s: Spectrum, M: Matrix, status: int) -> None:
    gaps = _gaps(s, M[0])
    for i in range(1, s.n):
        gaps |= _gaps(s, M[i])
    mark(s, gaps, status)


@inline
def _strides(s: Spectrum) -> tuple[int, int]:
    """How many scalars lie between two rows of a matrix, and between two entries of a row."""
    return s.columns * WIDTH, s.lanes


@inline
def _row(s: Spectrum, table: Table, place: int, k: int) -> Block:
    """The row of the item in lane k. As a block it has no negative indices to allow for."""
    return view(table[min(s.places[place, k], len(table) - 1)], types.float64, (table.shape[1],))


@kernel
def load_number(s: Spectrum, table: Table, place: int) -> Number:
    if not table.shape[1]:
        return number(s, 0.0)
    if s.lanes == 1 or len(table) == 1:
        return number(s, _row(s, table, place, 0)[0])
    for k in range(s.lanes):
        s.r[0, 0, k] = _row(s, table, place, k)[0]
    return s.r[0, 0]


@inline
def _load_rows(s: Spectrum, flat: Block, rows: int, table: Table, place: int) -> None:
    down, across = _strides(s)
    for k in range(s.lanes):
        row = _row(s, table, place, k)
        for i in range(rows):
            for j in range(s.n):
                flat[i * down + j * across + k] = row[i * s.n + j]


@kernel
def load_vector(s: Spectrum, out: Vector, table: Table, place: int) -> None:
    if table.shape[1]:
        _load_rows(s, scalars(out), 1, table, place)
        mark(s, _gaps(s, out), Status.INVALID_INPUT.value)
    else:
        for q in range(s.columns):
            out[q] = 0.0


@kernel
def load_matrix(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    _load_rows(s, scalars(out), s.n, table, place)
    _check(s, out, Status.INVALID_INPUT.value)


@kernel
def load_vecl(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    (down, across), flat = _strides(s), scalars(out)
    for k in range(s.lanes):
        row, e = _row(s, table, place, k), 0
        for i in range(s.n):
            flat[i * (down + across) + k] = 0.0
            for j in range(0 if s.by_row else i + 1, i if s.by_row else s.n):
                flat[i * down + j * across + k] = flat[j * down + i * across + k] = row[e]
                e += 1
    _check(s, out, Status.INVALID_INPUT.value)


@kernel
def store_number(s: Spectrum, table: Table, value: Number) -> None:
    if table.shape[1]:
        for k in range(s.lanes):
            _row(s, table, TARGET, k)[0] = lane(value, k)
        mark(s, ~(abs(value) < math.inf), Status.OVERFLOW.value)


@kernel
def store_vector(s: Spectrum, table: Table, v: Vector) -> None:
    if table.shape[1]:
        across, flat = _strides(s)[1], scalars(v)
        for k in range(s.lanes):
            row = _row(s, table, TARGET, k)
            for j in range(s.n):
                row[j] = flat[j * across + k]
        mark(s, _gaps(s, v), Status.OVERFLOW.value)


@kernel
def store_vecl(s: Spectrum, table: Table, M: Matrix) -> None:
    if table.shape[1]:
        (down, across), flat = _strides(s), scalars(M)
        step, along = (down, across) if s.by_row else (across, down)
        for k in range(s.lanes):
            row, e = _row(s, table, TARGET, k), 0
            for i in range(s.n):
                for j in range(0 if s.by_row else i + 1, i if s.by_row else s.n):
                    row[e] = flat[i * step + j * along + k]
                    e += 1
        _check(s, M, Status.OVERFLOW.value)


@kernel
def store_hollow(s: Spectrum, table: Table, M: Matrix) -> None:
    (down, across), flat, n = _strides(s), scalars(M), s.n
    for k in range(s.lanes):
        row = _row(s, table, TARGET, k)
        for i in range(n):
            row[i * n + i] = 0.0
            for j in range(i):
                row[i * n + j] = row[j * n + i] = flat[i * down + j * across + k]
    _check(s, M, Status.OVERFLOW.value)
