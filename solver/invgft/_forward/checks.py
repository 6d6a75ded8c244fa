"""What `forward` forgives in a matrix, and how it words what it refuses.

The tests run on whole batches and are cheap. A sentence is made only for a matrix that failed.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.rules import EPS

Flags: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = Sequence[str] | None

DIAGONAL_TOLERANCE = 1e-4
SYMMETRY_TOLERANCE = 1e-5  # a last digit of five, in the units of a correlation
MAX_REPAIRABLE = 100.0  # an entry beyond this is no damaged correlation

_FLOAT32_NOISE = 2.0**-21  # four ulps of a float32 correlation
# A variable that is a sum of others keeps this much variance of its own if the data were float32.
FLOAT32_DATA_NOISE = _FLOAT32_NOISE**2
_FEWEST_DIGITS = 4  # shorter numbers were typed, and are taken as exact
_MOST_DIGITS = 13  # rounding to more cannot be told from float64's own
CLEARLY_DEFINITE = 10.0**-_FEWEST_DIGITS  # no rounding of the entries explains this eigenvalue
_FACTOR_TOLERANCE = 1e-2  # on the length of a row of a Cholesky factor that was printed


def completed(C: Floats) -> Floats:
    """`C`, with a triangle that is wholly missing mirrored from the other, if that one is whole."""
    missing = np.isnan(C)
    if not missing.any():
        return C
    upper = ~np.tri(C.shape[-1], dtype=bool)
    halved: Any = (missing[:, upper].all(axis=1) & ~missing[:, upper.T].any(axis=1)) | (
        missing[:, upper.T].all(axis=1) & ~missing[:, upper].any(axis=1)
    )
    C = np.where(missing & halved[:, None, None], C.swapaxes(1, 2), C)
    # Tables that print one triangle often leave the ones out as well.
    _diagonals(C)[halved & _diagonals(missing).all(axis=1)] = 1
    return C


def normalized(C: Floats, standardize: bool) -> tuple[Floats, Flags]:
    """The symmetric part of each matrix, scaled to a unit diagonal, and whether that is fair.

    An unfit matrix is replaced by the identity, so that all of them can go on together.
    """
    m, n, _ = C.shape
    with np.errstate(all="ignore"):
        deviations = np.sqrt(_diagonals(C))
        R = C / (deviations[:, :, None] * deviations[:, None, :])
        mirror = R.swapaxes(1, 2).copy()
        sound = np.abs(R - mirror) <= SYMMETRY_TOLERANCE
        R += mirror
        R /= 2
        sound &= np.abs(R) <= MAX_REPAIRABLE
    if not standardize:
        _diagonals(sound)[...] &= np.abs(_diagonals(C) - 1) <= DIAGONAL_TOLERANCE
    fit = np.ones(m, bool) if sound.all() else sound.reshape(m, n * n).all(axis=1)
    R[~fit] = 0
    _diagonals(R)[...] = 1
    return R, fit


def shrunk(R: Floats, shrinkage: float) -> Floats:
    """(1 - shrinkage) R + shrinkage I, for matrices with a unit diagonal."""
    R = R * (1 - shrinkage)
    _diagonals(R)[...] = 1
    return R


def within_one(R: Floats) -> Flags:
    """Which matrices have entries that could be correlations."""
    return np.asarray(np.abs(R).max(axis=(1, 2)) <= 1 + SYMMETRY_TOLERANCE)


def float64_noise(n: int, largest: Floats) -> Floats:
    """The size up to which a computed eigenvalue could be zero, given the largest one."""
    return (n + 4) * EPS * largest


def noise(C: Floats, smallest: Floats, largest: Floats) -> Floats:
    """`float64_noise`, or more for a matrix whose entries were rounded more coarsely."""
    level = float64_noise(C.shape[-1], largest)
    suspects = np.flatnonzero(smallest < CLEARLY_DEFINITE)
    if len(suspects):
        level[suspects] = np.maximum(level[suspects], _resolution(C[suspects]))
    return level


def _resolution(C: Floats) -> Floats:
    """How finely each matrix was stored, if its entries show float32 or a few decimal digits."""
    entries = np.abs(C.reshape(len(C), -1))
    with np.errstate(all="ignore"):
        single = (entries == entries.astype(np.float32)).all(axis=1)
        mantissas = np.nan_to_num(entries / 10 ** np.floor(np.log10(entries)), posinf=0)
    resolution = np.where(single, _FLOAT32_NOISE, 0)
    short = np.arange(len(C))
    for digits in range(_MOST_DIGITS, _FEWEST_DIGITS - 2, -1):
        shifted = mantissas[short] * 10.0 ** (digits - 1)
        short = short[(np.abs(shifted - shifted.round()) <= 8 * EPS * shifted).all(axis=1)]
        if not len(short):
            break
        # Just under the last digit, so that a correlation of 0.9999 is still told from 1.
        resolution[short] = 0.9 * 10.0**-digits if digits >= _FEWEST_DIGITS else 0
    return resolution


def _diagonals(C: NDArray[Any]) -> NDArray[Any]:
    """The diagonals of a batch, as a view that can be written if the batch can."""
    diagonals: NDArray[Any] = np.einsum("mii->mi", C)
    return diagonals


def explain_refusal(C: Floats, standardize: bool, shrinkage: float, labels: Labels) -> str:
    """The first fault of one completed matrix that was refused, and the remedy."""
    names = _Names(labels)
    if fault := _gap(C, names):
        return fault
    R, fit = normalized(C[None], standardize)
    if fit[0]:
        return _spectral_fault(C, R, shrinkage, names)
    return _factor_fault(C) or _diagonal_fault(C, standardize, names) or _entry_fault(C, names)


class _Names:
    def __init__(self, labels: Labels) -> None:
        self._labels = labels

    def variable(self, i: int) -> str:
        return f"{self._labels[i]!r:.60}" if self._labels else f"{i} (counting from 0)"

    def cell(self, i: int, j: int) -> str:
        return f"C[{self.variable(i)}, {self.variable(j)}]" if self._labels else f"C[{i}, {j}]"


def _worst(scores: Floats | Flags) -> tuple[int, int]:
    return divmod(int(scores.argmax()), len(scores))


def _gap(C: Floats, names: _Names) -> str | None:
    missing = ~np.isfinite(C)
    if not missing.any():
        return None
    if missing.all():
        return "The matrix holds no numbers. Leave it out, or compute it from more observations."
    absent = ((missing & missing.T) | np.eye(len(C), dtype=bool)).all(axis=1)
    if absent.any():
        return (
            f"Variable {names.variable(int(absent.argmax()))} has no correlations: its row and "
            "column are missing. Drop it; it may be constant or have no observations."
        )
    both = missing & missing.T
    i, j = _worst(both if both.any() else missing)
    state = "missing" if np.isnan(C[i, j]) else "infinite"
    return f"{names.cell(i, j)} is {state}. Fill it in, or drop one of its variables."


def _factor_fault(C: Floats) -> str | None:
    """Recognize a Cholesky factor, whose other triangle is zero or was completed by symmetry."""
    diagonal = C.diagonal()
    if len(C) < 2 or diagonal.min() <= 0 or np.abs(diagonal - 1).max() <= DIAGONAL_TOLERANCE:
        return None
    for L, product in ((np.tril(C), "L @ L.T"), (np.triu(C).T, "L.T @ L")):
        if not np.tril(L, -1).any():
            continue
        if np.abs(np.hypot.reduce(L, axis=1) - 1).max() <= _FACTOR_TOLERANCE:
            return f"This looks like a Cholesky factor L of a correlation matrix. Pass {product}."
        if np.count_nonzero(L) == np.count_nonzero(C):
            return (
                f"One triangle is all zeros. If this is a Cholesky factor L, pass {product}. To "
                "give one triangle of a matrix, leave the other blank or NaN, not zero."
            )
    return None


def _diagonal_fault(C: Floats, standardize: bool, names: _Names) -> str | None:
    diagonal = C.diagonal()
    if not diagonal.any():
        return "The diagonal is all zeros. If these are correlations, put ones on it."
    if diagonal.min() <= 0:
        i = int(diagonal.argmin())
        return f"{names.cell(i, i)} is {diagonal[i]:.6g}, but must be positive. Drop that variable."
    i = int(np.abs(diagonal - 1).argmax())
    if not standardize and abs(diagonal[i] - 1) > DIAGONAL_TOLERANCE:
        fault = (
            f"{names.cell(i, i)} is {diagonal[i]:.6g}, not 1, so this looks like a covariance "
            "matrix. Set the option standardize to scale it to correlations."
        )
        if 0 < np.abs(C - np.diag(diagonal)).max() <= 1:
            fault += (
                " But if it holds correlations, with standard deviations on the diagonal, put "
                "ones there instead."
            )
        return fault
    return None


def _entry_fault(C: Floats, names: _Names) -> str:
    deviations = np.sqrt(C.diagonal())
    with np.errstate(all="ignore"):
        R = C / np.outer(deviations, deviations)
    if not np.abs(R).max() <= MAX_REPAIRABLE:
        return f"{_beyond_one(R, names)} Correct that cell."
    i, j = _worst(np.abs(R - R.T))
    remedy = "Correct one of them."
    if not (np.triu(C, 1).any() and np.tril(C, -1).any()):
        remedy = "To give one triangle only, leave the other blank or NaN, not zero."
    return (
        f"The matrix is not symmetric: {names.cell(i, j)} is {C[i, j]:.8g}, "
        f"but {names.cell(j, i)} is {C[j, i]:.8g}. {remedy}"
    )


def _beyond_one(R: Floats, names: _Names) -> str:
    i, j = _worst(np.abs(R))
    return f"{names.cell(i, j)} is a correlation of {R[i, j]:.6g}, outside [-1, 1]."


def _spectral_fault(C: Floats, batch: Floats, shrinkage: float, names: _Names) -> str:
    """`batch` holds the normalized `C` alone."""
    R, n = batch[0], len(C)
    values = np.linalg.eigvalsh(R).astype(np.float64)
    level = noise(C[None], values[:1], values[-1:])[0]
    repair = "set the option repair to 'nearest'."
    shrink = "raise shrinkage" if shrinkage else "set the option shrinkage, such as to 0.1"
    # Rounding spreads many zero eigenvalues further than it moves a single one.
    indefinite = values[0] < -level * (1 + np.sqrt(n))
    if (indefinite or shrinkage) and not within_one(batch)[0]:
        return f"{_beyond_one(R, names)} Correct that cell, or {repair}"
    if indefinite:
        return (
            f"The matrix is not positive definite: its smallest eigenvalue is {values[0]:.3g}, "
            "as rounding or pairwise deletion can make it. "
            + ("Raise shrinkage, or " if shrinkage else "For the nearest valid one, ")
            + repair
        )
    rank = min(n - 1, int(np.count_nonzero(values > max(level, -4 * values[0]))))
    i, j = _worst(np.abs(np.triu(R, 1)))
    if abs(R[i, j]) >= 1 - level:
        remedy = f"{names.cell(i, j)} is {R[i, j]:.0f}, so drop one of these two variables"
    else:
        remedy = "Use more observations or fewer variables"
    return (
        f"The matrix is singular to the precision of its entries: its rank is {rank} of {n}, and "
        f"its smallest eigenvalue {values[0]:.1e}. {remedy}, or {shrink}."
    )
