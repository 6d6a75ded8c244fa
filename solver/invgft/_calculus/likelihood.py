"""The log-density of an observation under C, and its gradient in z.

With A = log C, the density depends on z through tr A and q = y' exp(-A) y. So its gradient in A is
(w K - I) / 2, where K is the Frechet derivative of exp at -A in the direction y y', and w is
`Density.log_weight`'s. C is never inverted or factorized: the logarithm resolves eigenvalues
that C itself has lost to rounding.

The compiled kernels take what they can, in matrix products. An eigendecomposition takes the rest:
a C that is near singular, and a z that is shared by many observations.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._calculus.density import Density, check_df
from invgft._calculus.outcome import Outcome, Record
from invgft._calculus.solved import Indices, Pairing, Solved, SolveKeywords
from invgft._calculus.spectrum import Spectrum
from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.options import check_flag
from invgft._core.rules import EPS, SAFE_EIGENVALUE
from invgft._core.solution import Solution
from invgft._core.threads import over_rows
from invgft._core.vecl import vecl
from invgft._inverse.inverse import announce_failures
from invgft._kernels.lazy import squaring

TRUSTED_ERROR = 1e-6  # beyond this estimated relative error an item is ill_conditioned


@dataclass(frozen=True)
class Likelihood(Record):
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


def loglik(
    z: ArrayLike | Solution,
    y: ArrayLike,
    *,
    df: float | None = None,
    grad: bool = True,
    **options: Unpack[SolveKeywords],
) -> Likelihood:
    """The log-density of the standardized observation `y`, and its gradient in z.

    The distribution has mean 0 and covariance C. It is Gaussian, or with `df` > 2 a Student t.
    `z`, of shape (..., d), and `y`, of shape (..., n), broadcast, and nothing is summed.
    `z` may be its Solution. Otherwise the options are those of `inverse`.

    An item that may have fewer than six correct digits is `ill_conditioned`, and is announced
    like one that did not converge. That takes an eigenvalue of C below about 1e-14.
    """
    check_df(df)
    check_flag("grad", grad)
    solved = Solved.parse(z, options, also=("df", "grad"))
    result = Likelihood._from_fields(evaluate(solved, y, df, grad).fields)
    announce_failures(result)
    return result


class Terms(NamedTuple):
    """What the linear algebra yields, with one row for each item of the flattened batch."""

    log_q: Floats
    lowest: Floats  # the smallest eigenvalue of A, or 0 where that is known to be safe
    grad: Floats | None


def evaluate(
    solved: Solved, y: ArrayLike, df: float | None, grad: bool, shared: bool = False
) -> Outcome:
    """`loglik`, as the arrays `value` and `grad`. A failed item only gets its status.

    `shared` says that z meets more y than these, so that each chunk of them is treated alike.
    """
    density, pairing = Density.parse(solved.n, df), solved.pair(y, "y", (solved.n,))
    items = pairing.targets.size
    terms = Terms(
        np.full(items, np.nan), np.zeros(items), np.empty((items, solved.d)) if grad else None
    )
    with np.errstate(all="ignore"):
        if pairing.targets.shape[1] == 1 and not shared:
            _by_products(solved, pairing, density, terms)
            left = ~(terms.log_q < np.inf)
        else:
            left = np.ones(len(pairing.targets), bool)
        if np.count_nonzero(left):
            _by_spectrum(solved, pairing, density, terms, left)

        value = density.value(terms.log_q.reshape(pairing.batch), solved.solution.logdet)
        arrays = {"value": np.ravel(value)}
        if terms.grad is not None:
            arrays["grad"] = terms.grad
        outcome = Outcome.of(solved, pairing.batch, **arrays)
        outcome.check_finite(pairing, "y")
        outcome.fail(
            _is_unreliable(outcome, pairing, density, terms),
            "ill_conditioned",
            "C is so near singular that the result may have fewer than six correct digits. "
            "Use a z nearer to zero, or lower tol.",
        )
    return outcome


def _by_products(solved: Solved, pairing: Pairing, density: Density, terms: Terms) -> None:
    """Fill in what it can of `terms`, when each solution meets one y. The rest stays NaN."""
    (z, x), q = solved.rows, terms.log_q
    wanted, sources = np.ravel(solved.solution.converged), pairing.sources.ravel()
    grad = np.empty((len(z), 0)) if terms.grad is None else terms.grad

    def work(rows: slice) -> None:
        given = z[rows], x[rows], wanted[rows], pairing.operands, sources[rows]
        settings = *density.inverse_weight, solved.order == "row"
        squaring.score(solved.n, not solved.batch, *given, q[rows], grad[rows], *settings)

    over_rows(work, len(z), cost.by_products(solved.n), solved.threads)
    np.log(q, out=q)


def _by_spectrum(
    solved: Solved, pairing: Pairing, density: Density, terms: Terms, only: NDArray[np.bool_]
) -> None:
    """Fill in `terms` for some solutions. Every factor that could overflow stays a logarithm."""
    terms.log_q[pairing.targets[only]] = np.nan
    if terms.grad is not None:
        terms.grad[pairing.targets[only]] = np.nan

    def work(spectrum: Spectrum, rows: Indices, columns: slice) -> None:
        y, targets = (
            pairing.operands[pairing.sources[rows, columns]],
            pairing.targets[rows, columns],
        )
        lam, u = spectrum.lam, np.vecmat(y, spectrum.Q)
        log_u = np.log(np.abs(u))
        log_q = np.logaddexp.reduce(2 * log_u - lam, axis=-1)
        terms.log_q[targets], terms.lowest[targets] = log_q, lam[..., 0]
        if terms.grad is None:
            return
        half, sign = log_u + density.log_weight(log_q)[..., None] / 2, np.sign(u)
        lower = np.minimum(lam[..., :, None], lam[..., None, :])
        wK = np.exp(half[..., :, None] + half[..., None, :] - lower) * spectrum.mean_decay
        wK *= sign[..., :, None] * sign[..., None, :]
        terms.grad[targets] = vecl(spectrum.balance(wK - np.eye(solved.n)), order=solved.order)

    solved.each_spectrum(work, pairing.targets.shape[1], only)


def _is_unreliable(
    outcome: Outcome, pairing: Pairing, density: Density, terms: Terms
) -> NDArray[np.bool_]:
    """Where the error may be more than TRUSTED_ERROR, or than half the digits of a loose `tol`.

    Rounding and the residual turn the eigenvectors a little, which moves a share `blur` of y
    into the direction that C^-1 stretches most. Errors count against 1 where results are smaller.
    """
    unreliable = terms.lowest < SAFE_EIGENVALUE
    if not np.count_nonzero(unreliable):
        return unreliable
    suspects = np.flatnonzero(unreliable)
    sources = np.empty(len(unreliable), np.intp)
    sources[pairing.targets] = pairing.sources
    log_y = np.log(np.hypot.reduce(pairing.operands[sources[suspects]], axis=-1))
    log_q, lowest = terms.log_q[suspects], terms.lowest[suspects]
    residual = outcome.residual.ravel()[suspects]
    log_w, log_blur = density.log_weight(log_q), np.log(density.n * EPS + residual)

    shift = log_blur + log_y - lowest / 2  # the logarithm of the error in sqrt(q)
    log_error = log_w + shift + np.logaddexp(log_q / 2, shift)
    excess = log_error - np.log(np.abs(outcome.arrays["value"].ravel()[suspects]).clip(min=1))
    if terms.grad is not None:
        log_error = log_w + log_blur + 2 * log_y - lowest - np.log(-lowest)
        size = np.abs(terms.grad[suspects]).max(axis=-1, initial=1)
        excess = np.maximum(excess, log_error - np.log(size))
    unreliable[suspects] = np.exp(excess) > np.maximum(TRUSTED_ERROR, np.sqrt(residual))
    return unreliable
