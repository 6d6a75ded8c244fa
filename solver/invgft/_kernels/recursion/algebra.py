"""What recursions are made of, in NumPy. `compiled.recursion` has a twin of each function."""

from typing import Annotated, Any, TypeAlias

import numpy as np

from invgft._kernels import eigenbasis
from invgft._kernels.spectral.formulas import Formula

# The kinds of field that compiled code takes: C-ordered arrays, by type, axes and writability.
Vector: TypeAlias = Annotated[Any, np.float64, 1, False]
Table: TypeAlias = Annotated[Any, np.float64, 2, False]
Indices: TypeAlias = Annotated[Any, np.intp, 1, False]
Output: TypeAlias = Annotated[Any, np.float64, 2, True]
Codes: TypeAlias = Annotated[Any, np.uint8, 1, True]


def elements(count: int) -> Any:
    """Indices that cover a vector: one slice in NumPy, and each position in compiled code."""
    return (slice(None),)


def is_finite(v: Vector) -> bool:
    return bool(np.isfinite(v).all())


def count_missing(y: Vector) -> int:
    return int(np.isnan(y).sum())


def mean(v: Vector) -> Any:
    return v.mean(axis=0)


def dot(u: Vector, v: Vector) -> float:
    return float(u @ v)


def multiply(out: Output, A: Table, B: Table) -> None:
    np.matmul(A, B, out=out)


def block_means(out: Vector, v: Vector, block: Indices, sizes: Vector) -> None:
    """The mean of the elements of v in each block. No block is empty."""
    order = np.argsort(block, kind="stable")
    starts = np.searchsorted(block[order], np.arange(len(sizes)))
    out[:] = np.add.reduceat(v[order], starts) / sizes


def observed_precision(P: Output, filled: Vector, C: Table, y: Vector) -> float:
    """Invert the part of C that belongs to the numbers in y, and give its log-determinant.

    `P` gets that inverse and `filled` gets y, both with zeros where y is NaN.
    """
    seen = ~np.isnan(y)
    part = np.ix_(seen, seen)
    P[:], filled[:] = 0, np.where(seen, y, 0)
    try:
        root = np.linalg.cholesky(C[part])
    except np.linalg.LinAlgError:
        return np.nan
    inverse_root = np.linalg.inv(root)
    P[part] = inverse_root.T @ inverse_root
    return float(2 * np.log(root.diagonal()).sum())


def invert(z: Vector, C: Output, x: Vector, residual: Vector, work: Any) -> int:
    """Set C, x and the residual, and give the status. In Python, `work` is a function for that."""
    return int(work(z, C, x, residual))


def derive(formula: int, given: Any, results: Any, status: Codes, work: Any) -> bool:
    """Apply `formula` for one day, and tell whether that failed."""
    return eigenbasis.derive(Formula(formula), given, results, status, False, True)
