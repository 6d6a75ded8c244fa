"""Derivatives of the inverse map.

In an orthonormal basis the Jacobian is symmetric, so one operator serves both directions.
"""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft._calculus.outcome import Outcome
from invgft._calculus.solved import Indices, Solved, SolveKeywords
from invgft._calculus.spectrum import Spectrum
from invgft._core.arrays import Floats
from invgft._core.solution import Solution
from invgft._core.vecl import unvecl, vecl
from invgft._inverse.inverse import announce_failures


def jvp(z: ArrayLike | Solution, dz: ArrayLike, **options: Unpack[SolveKeywords]) -> Floats:
    """The derivative of C in the direction `dz`: symmetric, with a zero diagonal.

    `z`, of shape (..., d), and `dz`, of shape (..., d), broadcast. The result is (..., n, n).
    `z` may be its Solution. Otherwise the options are those of `inverse`. An item without an
    answer is NaN, and is announced as by `inverse`.
    """
    outcome = push_forward(Solved.parse(z, options), dz)
    announce_failures(outcome)
    return outcome.arrays["dC"]


def vjp(z: ArrayLike | Solution, dC: ArrayLike, **options: Unpack[SolveKeywords]) -> Floats:
    """The gradient in z of sum(dC * C). `dC` need not be symmetric.

    `z`, of shape (..., d), and `dC`, of shape (..., n, n), broadcast. The result is (..., d).
    See `jvp` for Solutions, options and failures.
    """
    outcome = pull_back(Solved.parse(z, options), dC)
    announce_failures(outcome)
    return outcome.arrays["dz"]


def jacobian(z: ArrayLike | Solution, **options: Unpack[SolveKeywords]) -> Floats:
    """d vecl(C) / dz', of shape (..., d, d). It is symmetric and positive definite.

    See `jvp` for Solutions, options and failures.
    """
    solved = Solved.parse(z, options)
    announce_failures(solved.solution)
    d, order = solved.d, solved.order
    J = np.full((len(solved.rows[0]), d, d), np.nan)

    def work(spectrum: Spectrum, rows: Indices, columns: slice) -> None:
        directions = np.arange(d)[columns, None] == np.arange(d)
        dC = spectrum.derivative(unvecl(directions.astype(float), order=order))
        J[rows, columns] = vecl(dC, order=order)

    solved.each_spectrum(work, d)
    return np.reshape((J + J.mT) / 2, (*solved.batch, d, d))


def log_det_jacobian(z: ArrayLike | Solution, **options: Unpack[SolveKeywords]) -> Any:
    """log det `jacobian(z)`, in O(n^3) operations and without forming that matrix.

    Add it to a log-density of vecl(C) to get the log-density of z. It is a float for one item.
    See `jvp` for Solutions, options and failures.
    """
    solved = Solved.parse(z, options)
    announce_failures(solved.solution)
    values = np.full(len(solved.rows[0]), np.nan)

    def work(spectrum: Spectrum, rows: Indices, _: slice) -> None:
        values[rows] = spectrum.log_det_derivative()[:, 0]

    solved.each_spectrum(work)
    return values.reshape(solved.batch) if solved.batch else values.item()


def push_forward(solved: Solved, dz: ArrayLike) -> Outcome:
    """`jvp`, as the array `dC`. A failed item only gets its status."""
    n, order = solved.n, solved.order
    pairing = solved.pair(dz, "dz", (solved.d,))
    dC = np.full((pairing.targets.size, n, n), np.nan)

    def work(spectrum: Spectrum, rows: Indices, columns: slice) -> None:
        E = unvecl(pairing.operands[pairing.sources[rows, columns]], order=order)
        dC[pairing.targets[rows, columns]] = _hollow(spectrum.derivative(E)) / 2

    solved.each_spectrum(work, pairing.targets.shape[1])
    outcome = Outcome.of(solved, pairing.batch, dC=dC)
    outcome.check_finite(pairing, "dz")
    return outcome


def pull_back(solved: Solved, dC: ArrayLike) -> Outcome:
    """`vjp`, as the array `dz`. A failed item only gets its status."""
    pairing = solved.pair(dC, "dC", (solved.n, solved.n))
    dz = np.full((pairing.targets.size, solved.d), np.nan)

    def work(spectrum: Spectrum, rows: Indices, columns: slice) -> None:
        E = _hollow(pairing.operands[pairing.sources[rows, columns]])
        dz[pairing.targets[rows, columns]] = vecl(spectrum.derivative(E), order=solved.order)

    solved.each_spectrum(work, pairing.targets.shape[1])
    outcome = Outcome.of(solved, pairing.batch, dz=dz)
    outcome.check_finite(pairing, "dC")
    return outcome


def _hollow(M: Floats) -> Floats:
    """M + M' with a zero diagonal."""
    return np.where(np.eye(M.shape[-1], dtype=bool), 0, M + M.mT)
