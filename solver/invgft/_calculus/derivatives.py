"""Derivatives of the inverse map.

In an orthonormal basis the Jacobian is symmetric, so one operator serves both directions.
"""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft._calculus.pairing import Shape
from invgft._calculus.solved import Operand, Solved, SolveKeywords
from invgft._core.arrays import Floats
from invgft._core.report import Status
from invgft._core.result import Result, plain, warn_failed
from invgft._core.solution import Solution
from invgft._kernels.eigenbasis import Formula
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import with_labels

MOST_ENTRIES = 2**22  # in the unit vectors that are worked on at once


class Derivative(Result):
    """An array over the batch axes, with the status of each item."""

    array: Floats


def jvp(z: ArrayLike | Solution, dz: ArrayLike, **options: Unpack[SolveKeywords]) -> Floats:
    """The derivative of C in the direction `dz`.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        dz: Shape (..., d). Its batch axes broadcast with those of `z`.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        Shape (..., n, n): symmetric, with a zero diagonal.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single item. In a batch
            an item without an answer is NaN, and a ConvergenceWarning says why.
    """
    solved = Solved.parse(z, options)
    dz, names = unlabel(dz, "dz", "d", solved.names, solved.order)
    return with_labels(array_of(push_forward(solved, dz)), "nn", names)


def vjp(z: ArrayLike | Solution, dC: ArrayLike, **options: Unpack[SolveKeywords]) -> Floats:
    """The gradient in z of sum(dC * C).

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        dC: Shape (..., n, n), symmetric or not. Its batch axes broadcast with those of `z`.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        Shape (..., d).

    Raises:
        InvalidInput: As for `jvp`, which also warns in the same way.
    """
    solved = Solved.parse(z, options)
    dC, names = unlabel(dC, "dC", "nn", solved.names)
    return with_labels(array_of(pull_back(solved, dC)), "d", names, solved.order)


def jacobian(z: ArrayLike | Solution, **options: Unpack[SolveKeywords]) -> Floats:
    """d vecl(C) / dz', which is symmetric and positive definite.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        Shape (..., d, d).

    Raises:
        InvalidInput: As for `jvp`, which also warns in the same way.
    """
    solved = Solved.parse(z, options)
    J = array_of(along_each_axis(solved, Formula.JACOBIAN, {"array": (solved.d,)}))
    return with_labels(J, "dd", solved.names, solved.order)


def log_det_jacobian(z: ArrayLike | Solution, **options: Unpack[SolveKeywords]) -> Any:
    """log det `jacobian(z)`, in O(n^3) operations and without forming that matrix.

    Add it to a log-density of vecl(C) to get the log-density of z.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        A float for one item, and otherwise an array over the batch axes.

    Raises:
        InvalidInput: As for `jvp`, which also warns in the same way.
    """
    solved = Solved.parse(z, options)
    value = plain(array_of(solved.derive(Derivative, Formula.LOG_DET, (), {"array": ()})))
    return with_labels(value, "", solved.names)


def array_of(derivative: Derivative) -> Floats:
    """The array, after the error or the warning for any item that failed."""
    warn_failed(derivative, stacklevel=4)
    return derivative.array


def push_forward(solved: Solved, dz: ArrayLike) -> Derivative:
    """`jvp`. A failed item only gets its status."""
    n, direction = solved.n, solved.directions(dz, "dz")
    return solved.derive(Derivative, Formula.JVP, (direction,), {"array": (n, n)})


def pull_back(solved: Solved, dC: ArrayLike) -> Derivative:
    """`vjp`. A failed item only gets its status."""
    gradient = solved.matrices(dC, "dC")
    return solved.derive(Derivative, Formula.VJP, (gradient,), {"array": (solved.d,)})


def along_each_axis(
    solved: Solved, formula: Formula, shapes: Mapping[str, Shape | None], df: float | None = None
) -> Derivative:
    """`formula` for each unit vector of z: d numbers, or the d rows of a symmetric matrix."""
    batch, d, each = solved.batch, solved.d, shapes["array"] or ()
    array = np.empty((*batch, d, *each))
    whole, step = Derivative._after(solved.solution, batch), max(1, MOST_ENTRIES // max(d, 1))
    for first in range(0, d, step):
        units = np.eye(min(step, d - first), d, first)
        directions = Operand("dz", (len(units), *(1 for _ in batch)), units)
        part = solved.derive(Derivative, formula, (directions,), shapes, df)
        np.moveaxis(array, len(batch), 0)[first : first + step] = part.array
        for status in () if part._surely_converged else (Status.OVERFLOW, Status.ILL_CONDITIONED):
            whole._fail(np.asarray((part._report["status"] == status).any(axis=0)), status)
    whole.array = 0.5 * array + 0.5 * array.mT if each else array
    return whole
