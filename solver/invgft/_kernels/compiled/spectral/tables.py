"""The loads and stores of `_kernels.spectral.algebra`, which documents them, for SIMD vectors."""

import math

from numba import types

from invgft._core.report import Status
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.simd import Block, any_lane, lane, scalars, view, where
from invgft._kernels.compiled.spectral.algebra import WIDTH, number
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


@inline
def _mark_lane(s: Spectrum, k: int, status: int) -> None:
    if not s.status[s.places[TARGET, k]]:
        s.status[s.places[TARGET, k]] = status


@kernel
def mark(s: Spectrum, mask: Number, status: int) -> None:
    if any_lane(mask):
        flags = where(mask, number(s, 1.0), 0.0)
        for k in range(s.lanes):
            if lane(flags, k):
                _mark_lane(s, k, status)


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


@kernel
def _load_rows(s: Spectrum, flat: Block, rows: int, table: Table, place: int) -> None:
    down, across = _strides(s)
    for k in range(s.lanes):
        row, finite = _row(s, table, place, k), True
        for i in range(rows):
            for j in range(s.n):
                flat[i * down + j * across + k] = value = row[i * s.n + j]
                finite &= abs(value) < math.inf
        if not finite:
            _mark_lane(s, k, Status.INVALID_INPUT.value)


@kernel
def load_vector(s: Spectrum, out: Vector, table: Table, place: int) -> None:
    if table.shape[1]:
        _load_rows(s, scalars(out), 1, table, place)
    else:
        for q in range(s.columns):
            out[q] = 0.0


@inline
def load_matrix(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    _load_rows(s, scalars(out), s.n, table, place)


@kernel
def load_vecl(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    (down, across), flat = _strides(s), scalars(out)
    for k in range(s.lanes):
        row, finite, e = _row(s, table, place, k), True, 0
        for i in range(s.n):
            flat[i * (down + across) + k] = 0.0
            for j in range(0 if s.by_row else i + 1, i if s.by_row else s.n):
                flat[i * down + j * across + k] = flat[j * down + i * across + k] = value = row[e]
                finite &= abs(value) < math.inf
                e += 1
        if not finite:
            _mark_lane(s, k, Status.INVALID_INPUT.value)


@kernel
def store_number(s: Spectrum, table: Table, value: Number) -> None:
    if table.shape[1]:
        for k in range(s.lanes):
            _row(s, table, TARGET, k)[0] = lane(value, k)
        mark(s, ~(abs(value) < math.inf), Status.OVERFLOW.value)


@kernel
def store_vector(s: Spectrum, table: Table, v: Vector) -> None:
    across, flat = _strides(s)[1], scalars(v)
    for k in range(s.lanes):
        row, finite = _row(s, table, TARGET, k), True
        for j in range(table.shape[1]):
            row[j] = value = flat[j * across + k]
            finite &= abs(value) < math.inf
        if not finite:
            _mark_lane(s, k, Status.OVERFLOW.value)


@kernel
def _store_lower(s: Spectrum, table: Table, M: Matrix, hollow: bool) -> None:
    (down, across), flat, n = _strides(s), scalars(M), s.n
    step, along = (down, across) if s.by_row else (across, down)
    for k in range(s.lanes if table.shape[1] else 0):
        row, finite, e = _row(s, table, TARGET, k), True, 0
        for i in range(n):
            if hollow:
                row[i * n + i] = 0.0
            for j in range(0 if s.by_row else i + 1, i if s.by_row else n):
                value = flat[i * step + j * along + k]
                if hollow:
                    row[i * n + j] = row[j * n + i] = value
                else:
                    row[e] = value
                finite &= abs(value) < math.inf
                e += 1
        if not finite:
            _mark_lane(s, k, Status.OVERFLOW.value)


@inline
def store_vecl(s: Spectrum, table: Table, M: Matrix) -> None:
    _store_lower(s, table, M, False)


@inline
def store_hollow(s: Spectrum, table: Table, M: Matrix) -> None:
    _store_lower(s, table, M, True)
