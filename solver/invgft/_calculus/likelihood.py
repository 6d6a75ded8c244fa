"""The log-density of an observation under C, its derivatives, and Fisher's information.

`_kernels.spectral.likelihood` has the mathematics.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft._calculus import products
from invgft._calculus.density import check_df, check_scale
from invgft._calculus.derivatives import Derivative, along_each_axis, array_of
from invgft._calculus.pairing import Shape, shared_last, summed_to
from invgft._calculus.solved import Operand, Solved, SolveKeywords
from invgft._core.arrays import Floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import check_choice, check_flag
from invgft._core.report import REPORT, Status
from invgft._core.result import Result, plain, warn_failed
from invgft._core.solution import Solution
from invgft._core.threads import one_blas_thread
from invgft._kernels.eigenbasis import Formula
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import label_fields, with_labels

Grad: TypeAlias = bool | Literal["all"]

TERMS_AT_ONCE = 1024  # of a sum, so that their temporaries stay in the cache
LEAST_WEIGHT = 1e-200  # a smaller weight of a term may have underflowed


@dataclass(frozen=True)
class Likelihood(Result):
    """Log-densities with their gradients. One item has Python scalars, and a batch has arrays."""

    value: Any
    """The log-density, constants included."""
    grad: Floats | None
    """Its gradient in z, of shape (..., d), if that was asked for."""
    status: Any
    """That of the inversion, or else invalid_input, ill_conditioned or overflow."""
    converged: Any
    """Whether the status is converged or rounding_floor."""
    reason: Any
    """Why the item has no reliable answer, with a remedy. Empty if it has one."""
    residual: Any
    """The residual of the inversion."""
    grad_y: Floats | None = None
    """With grad="all", the gradient in y, of shape (..., n)."""
    grad_df: Any = None
    """With grad="all", the derivative in df. It is 0 for the Gaussian."""


def loglik(
    z: ArrayLike | Solution,
    y: ArrayLike,
    *,
    df: float | None = None,
    grad: Grad = True,
    reduce: Literal["sum"] | None = None,
    **options: Unpack[SolveKeywords],
) -> Likelihood:
    """The log-density of the standardized observation `y`, and its gradient.

    The distribution has mean 0 and covariance C.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        y: Shape (..., n). Its batch axes broadcast with those of `z`. The columns of a DataFrame
            are matched to the labels of `z`, and the results keep the labels and the dates.
        df: The degrees of freedom of a Student t, above 2. None is the Gaussian.
        grad: True for the gradient in z, "all" for those in y and df too, or False for none.
        reduce: "sum" adds all items up. There is then one value and one status, and each gradient
            has the shape of its argument. Many y that share a z cost one derivative together.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        A Likelihood. An item that may have fewer than six correct digits is `ill_conditioned`,
        which takes an eigenvalue of C below about 1e-14.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single item or in a sum.
            A sum also refuses 100 y or more that are far from standardized, as `score_filter` does.
            Any other item without a reliable answer gets its status, and a ConvergenceWarning.
    """
    degrees = check_df(df)
    check_grad(grad)
    if reduce is not None:
        check_choice("reduce", reduce, ("sum",))
    solved = Solved.parse(z, options, also=("df", "grad", "reduce"))
    y, names = unlabel(y, "y", "n", solved.names, move=grad != "all")  # grad_y must lie as y does
    if reduce:
        check_scale(y := as_vectors(y, "y"), names and names.variables)
    result = (_summed if reduce else evaluate)(solved, y, degrees, grad)
    if names:
        label_fields(result, names, solved.order, value="", grad="d", grad_y="n", grad_df="")
    warn_failed(result)
    return result


def loglik_hvp(
    z: ArrayLike | Solution,
    y: ArrayLike,
    dz: ArrayLike,
    *,
    df: float | None = None,
    **options: Unpack[SolveKeywords],
) -> Floats:
    """The exact change of `loglik(z, y).grad` along `dz`: the Hessian in z times `dz`.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        y: Shape (..., n).
        dz: Shape (..., d). The batch axes of all three broadcast.
        df: The degrees of freedom of a Student t, above 2. None is the Gaussian.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        Shape (..., d). With the identity for `dz`, that is the whole Hessian.

    Raises:
        InvalidInput: As for `loglik`, which also warns in the same way.
    """
    degrees, solved = check_df(df), Solved.parse(z, options, also=("df",))
    y, names = unlabel(y, "y", "n", solved.names)
    dz, names = unlabel(dz, "dz", "d", names, solved.order)
    operands = solved.vectors(y, "y"), solved.directions(dz, "dz")
    shapes = {"value": None, "array": (solved.d,)}
    product = array_of(solved.derive(Derivative, Formula.LOGLIK_HVP, operands, shapes, degrees))
    return with_labels(product, "d", names, solved.order)


def information(
    z: ArrayLike | Solution,
    *,
    df: float | None = None,
    diagonal: bool = False,
    **options: Unpack[SolveKeywords],
) -> Floats:
    """Fisher's information about z in one observation: the covariance of `loglik(z, y).grad`.

    It takes O(n^3) operations for each of the d elements of z, for the diagonal too.

    Args:
        z: Shape (..., d), or the Solution that `inverse` gave for it.
        df: The known degrees of freedom of a Student t, above 2. None is the Gaussian.
        diagonal: Give only the diagonal.
        **options: Those of `inverse`. With a Solution, only `order` and `threads`.

    Returns:
        Shape (..., d, d), or (..., d) for the diagonal.

    Raises:
        InvalidInput: As for `loglik`, which also warns in the same way.
    """
    degrees = check_df(df)
    check_flag("diagonal", diagonal)
    solved = Solved.parse(z, options, also=("df", "diagonal"))
    shapes: dict[str, Shape | None] = {"column": None, "array": ()}
    if not diagonal:
        shapes = {"array": (solved.d,)}
    found = array_of(along_each_axis(solved, Formula.INFORMATION, shapes, degrees))
    return with_labels(found, "d" if diagonal else "dd", solved.names, solved.order)


def check_grad(grad: object) -> None:
    if not (isinstance(grad, (bool, np.bool_)) or (isinstance(grad, str) and grad == "all")):
        raise InvalidInput(f"grad must be true or false, or 'all', not {grad!r:.60}.")


def evaluate(
    solved: Solved, y: ArrayLike, df: float, grad: Grad, shared: bool = False
) -> Likelihood:
    """`loglik` of each item. A failed item only gets its status.

    `shared` says that z meets more y than these, so that each chunk of them is treated alike.
    """
    n = solved.n
    by_products = n >= products.FROM_SIZE and grad != "all" and not shared
    shortcut = products.score if by_products else None
    operands, shapes = (solved.vectors(y, "y"),), _shapes(n, grad, (solved.d,))
    result = solved.derive(Likelihood, Formula.LOGLIK, operands, shapes, df, shortcut)
    fields = vars(result)
    fields.update(value=plain(result.value), grad_df=plain(result.grad_df))
    fields.setdefault("grad", None)
    return result


def _shapes(n: int, grad: Grad, of_grad: Shape) -> dict[str, Shape | None]:
    if grad == "all":
        return {"value": (), "grad": of_grad, "grad_y": (n,), "grad_df": ()}
    return {"value": (), "grad": of_grad if grad else None}


def _summed(solved: Solved, y: ArrayLike, df: float, grad: Grad) -> Likelihood:
    """`loglik` of all items together."""
    operand, terms, gradient = solved.vectors(y, "y"), None, None
    observations = operand.rows.reshape(*operand.batch, solved.n)
    if grad and len(operand.rows) > 1 and operand.batch != solved.batch:
        shapes = _shapes(solved.n, grad, ())
        terms = solved.derive(Likelihood, Formula.LOGLIK_TERM, (operand,), shapes, df)
        gradient = _gradient_of_terms(solved, observations, terms, df)
    if terms is None or gradient is None:
        terms = evaluate(solved, observations, df, grad)
    return add_up(terms, solved.z.shape, observations.shape, gradient)


def add_up(terms: Likelihood, z: Shape, y: Shape, gradient: Floats | None = None) -> Likelihood:
    """The sum of `terms`, for z and y of these shapes. Its `gradient` in z may be known already."""
    with np.errstate(all="ignore"):
        if gradient is None and terms.grad is not None:
            gradient = summed_to(terms.grad, z)
        sums: dict[str, Any] = {"value": float(np.sum(terms.value)), "grad": gradient}
        if terms.grad_y is not None:
            sums |= {"grad_y": summed_to(terms.grad_y, y), "grad_df": float(np.sum(terms.grad_df))}
    return _as_one(terms, sums)


def _gradient_of_terms(solved: Solved, y: Floats, terms: Likelihood, df: float) -> Floats | None:
    """One derivative for each z, from the sum of w y y' over its terms. None if any is doubtful."""
    w, n = terms.grad, solved.n
    if w is None or not w.size or not (terms._surely_converged or terms.converged.all()):
        return None
    if w.min() < LEAST_WEIGHT:
        return None
    axes, m = shared_last(w.shape, solved.batch), math.prod(solved.batch)
    y = np.broadcast_to(y, (*w.shape, n)).transpose(*axes, -1).reshape(m, -1, n)
    w, moments = w.transpose(axes).reshape(m, -1, 1), np.zeros((m, n, n))
    with one_blas_thread(), np.errstate(all="ignore"):
        for first in range(0, w.shape[1], TERMS_AT_ONCE):
            part = slice(first, first + TERMS_AT_ONCE)
            moments += (w[:, part] * y[:, part]).mT @ y[:, part]
    operands = (
        Operand("y", solved.batch, moments.reshape(-1, n * n)),
        Operand("y", (), np.array([[w.shape[1]]], float)),
    )
    found = solved.derive(Derivative, Formula.SUMMED_GRADIENT, operands, {"array": (solved.d,)}, df)
    return found.array if np.all(found.converged) else None


def _as_one(terms: Likelihood, sums: dict[str, Any]) -> Likelihood:
    """The sums, with the largest residual and with the status of the first term that failed."""
    statuses, report = terms._report["status"], np.zeros((), REPORT)
    report["residual"] = terms._report["residual"].max(initial=0)
    whole, worst = Likelihood._of(report, **sums), statuses.max(initial=0)
    if worst > Status.ROUNDING_FLOOR:
        first = tuple(np.argwhere(statuses > Status.ROUNDING_FLOOR)[0].tolist())
        reason = np.asarray(terms.reason)[first]
        named = f"Item {first[0] if len(first) == 1 else first}: {reason}" if first else str(reason)
        whole._fail(np.array(True), Status(statuses[first]), named)
    else:
        report["status"] = worst
        finite = all(np.isfinite(total).all() for total in sums.values() if total is not None)
        whole._fail(np.array(not finite), Status.OVERFLOW)
    return whole
