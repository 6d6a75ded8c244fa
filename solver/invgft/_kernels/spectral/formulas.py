"""What can be computed at a solution, and the loop that does it for a batch."""

import math
from enum import IntEnum
from typing import Any

from invgft._core.report import Status
from invgft._core.rules import SAFE_EIGENVALUE
from invgft._kernels.spectral.algebra import (
    exp,
    load_matrix,
    load_number,
    load_vecl,
    load_vector,
    locate,
    mark,
    number,
    on_diagonal,
    store_hollow,
    store_number,
    store_vecl,
    store_vector,
    total,
    where,
)
from invgft._kernels.spectral.calculus import (
    add_transpose,
    balance,
    congruence,
    decompose,
    derivative,
    divided_differences,
    inner,
    lift,
    log_det_derivative,
    log_det_gradient,
    prepare,
    second_frechet,
)
from invgft._kernels.spectral.density import Density, density_for, in_df
from invgft._kernels.spectral.likelihood import (
    DIFFERENCES,
    DIRECTION,
    DY,
    GRAD_Y,
    GRADIENT,
    SHIFTED,
    Y,
    gradient_error,
    gradient_in_a,
    gradient_in_y,
    hessian_product,
    information_error,
    information_factors,
    information_in_a,
    judge,
    largest_entry,
    near_singular,
    observe,
    shift_spectrum,
    value_error,
)
from invgft._kernels.spectral.state import (
    FIRST,
    LOG_DET_C,
    LOWEST,
    SECOND,
    SOLUTION,
    TARGET,
    Number,
    Spectrum,
    Table,
)


class Formula(IntEnum):
    """Each with its operands and results. A result that has no columns is not computed."""

    JACOBIAN = 0  # v -> J v, for J = d vecl C / dz'
    JVP = 1  # dz -> dC
    VJP = 2  # dC -> dz
    JACOBIAN_INVERSE = 3  # v -> J^-1 v, the derivative of `forward`
    SECOND = 4  # u, v -> the second derivative of vecl C
    LOG_DET = 5  # -> log det J, its gradient
    INFORMATION = 6  # unit vector u -> I u, u' I u, for Fisher's information I; one of the two
    LOGLIK = 7  # y -> the value, and its gradients in z, y and df
    LOGLIK_HVP = 8  # y, dz, dy, ddf -> the value, and the changes of the three gradients
    LOGLIK_TERM = 9  # as LOGLIK, with the weight w in place of the gradient in z
    SUMMED_GRADIENT = 10  # the sum of w y y' over some terms, their count -> their gradient in z


def run(s: Spectrum, formula: int, given: Any, results: Any, index: Table, items: int) -> None:
    """Apply `formula` for so many items, whose places are in `index` if that has rows.

    `given` holds z, x, the residual, df and four operands. z is decomposed again only when it
    changes, so the items that share one should follow each other.
    """
    z, x, residuals, df, a, b, _, _ = given
    value_only = formula == Formula.LOGLIK.value and not results[1].shape[1]
    density = density_for(s.n, number(s, math.inf))
    for first in range(0, items, s.lanes):
        fresh = locate(s, index, first, items, len(z))
        if fresh:
            _decompose(s, z, x)
            if not (value_only or formula == Formula.LOGLIK_TERM.value):
                prepare(s)
        if formula < Formula.INFORMATION.value:
            _differentiate(s, formula, a, b, results[0], results[1])
            continue

        degrees, residual = load_number(s, df, TARGET), load_number(s, residuals, SOLUTION)
        mark(s, ~(degrees > 2.0), Status.INVALID_INPUT.value)
        if not first or len(df) > 1:
            density = density_for(s.n, degrees)
        if formula == Formula.INFORMATION.value:
            if fresh:
                information_factors(s)
            _information(s, density, residual, a, results[0], results[1])
            continue
        if fresh:
            shift_spectrum(s)
        if formula == Formula.SUMMED_GRADIENT.value:
            _summed_gradient(s, a, b, results[0])
        elif formula == Formula.LOGLIK_HVP.value:
            _loglik_hvp(s, density, residual, given, results)
        else:
            _loglik(s, density, residual, a, results, formula == Formula.LOGLIK_TERM.value)


def _decompose(s: Spectrum, z: Table, x: Table) -> None:
    A, diagonal = s.M[0], s.v[0]
    load_vecl(s, A, z, SOLUTION)
    load_vector(s, diagonal, x, SOLUTION)
    for i in range(s.rows):
        for q in range(s.columns):
            A[i, q] = where(on_diagonal(s, i, q), diagonal[q], A[i, q])
    s.facts[LOG_DET_C] = total(s, diagonal)
    decompose(s, A)


def _differentiate(
    s: Spectrum, formula: int, a: Table, b: Table, out: Table, gradient: Table
) -> None:
    E, U, V = s.M[0], s.M[1], s.M[2]
    if formula == Formula.LOG_DET.value:
        store_number(s, out, log_det_derivative(s))
        if gradient.shape[1]:
            log_det_gradient(s, E)
            store_vecl(s, gradient, E)
        return

    if formula == Formula.SECOND.value:
        load_vecl(s, U, a, FIRST)
        load_vecl(s, V, b, SECOND)
        lift(s, U)
        lift(s, V)
        second_frechet(s, E, U, V)
        balance(s, E)
    elif formula == Formula.JACOBIAN_INVERSE.value:
        load_vecl(s, E, a, FIRST)
        congruence(s, E, s.Q)
        for i in range(s.rows):
            for q in range(s.columns):
                E[i, q] /= s.L[i, q]
        congruence(s, E, s.Qt)
    elif formula == Formula.VJP.value:
        load_matrix(s, E, a, FIRST)
        add_transpose(s, E)
        for i in range(s.rows):
            for q in range(s.columns):
                E[i, q] = where(on_diagonal(s, i, q), 0.0, E[i, q])
        derivative(s, E)
    else:
        load_vecl(s, E, a, FIRST)
        derivative(s, E)

    if formula == Formula.JVP.value:
        store_hollow(s, out, E)
    else:
        store_vecl(s, out, E)


def _information(
    s: Spectrum, density: Density, residual: Number, u: Table, column: Table, entry: Table
) -> None:
    G, U = s.M[GRADIENT], s.M[DIRECTION]
    load_vecl(s, U, u, FIRST)
    lift(s, U)
    information_in_a(s, G, density, U)
    if entry.shape[1]:
        size = 0.5 * inner(s, G, U)
        store_number(s, entry, size)
    else:
        balance(s, G)
        store_vecl(s, column, G)
        size = largest_entry(s, G)
    if near_singular(s):
        judge(s, information_error(s, residual, 1 + entry.shape[1]), size, residual)


def _loglik(
    s: Spectrum, density: Density, residual: Number, y: Table, results: Any, term: bool
) -> None:
    value, grad, grad_y, grad_df = results
    load_vector(s, s.v[Y], y, FIRST)
    seen, G = observe(s, density), s.M[GRADIENT]
    store_number(s, value, seen.at.value)
    if term:
        store_number(s, grad, exp(seen.at.log_w))
    elif grad.shape[1]:
        gradient_in_a(s, G, seen)
        balance(s, G)
        store_vecl(s, grad, G)
    if grad_y.shape[1]:
        gradient_in_y(s, seen)
        store_vector(s, grad_y, s.v[GRAD_Y])
    if grad_df.shape[1]:
        store_number(s, grad_df, in_df(density, seen.log_q, seen.at)[0])

    if not near_singular(s):
        return
    if term:  # only the gradient of each term shows whether that can be trusted
        mark(s, s.facts[LOWEST] < SAFE_EIGENVALUE, Status.ILL_CONDITIONED.value)
        return
    judge(s, value_error(s, seen, residual), abs(seen.at.value), residual)
    if grad.shape[1]:
        judge(s, gradient_error(s, seen, residual), largest_entry(s, G), residual)


def _loglik_hvp(s: Spectrum, density: Density, residual: Number, given: Any, results: Any) -> None:
    _, _, _, _, y, dz, dy, ddf = given
    G, U, change_of_df = s.M[GRADIENT], s.M[DIRECTION], load_number(s, ddf, TARGET)
    load_vector(s, s.v[Y], y, FIRST)
    load_vecl(s, U, dz, SECOND)
    load_vector(s, s.v[DY], dy, TARGET)
    lift(s, U)
    seen = observe(s, density)
    store_number(s, results[0], seen.at.value)
    store_number(s, results[3], hessian_product(s, density, seen, change_of_df))
    store_vecl(s, results[1], G)
    store_vector(s, results[2], s.v[GRAD_Y])
    if near_singular(s):
        size = largest_entry(s, G) / largest_entry(s, U)
        judge(s, gradient_error(s, seen, residual), size, residual)


def _summed_gradient(s: Spectrum, moment: Table, count: Table, grad: Table) -> None:
    G, differences = s.M[GRADIENT], s.M[DIFFERENCES]
    load_matrix(s, G, moment, FIRST)
    congruence(s, G, s.Q)
    divided_differences(s, differences, s.v[SHIFTED], number(s, 1.0))
    stretch, terms = exp(-s.facts[LOWEST]), load_number(s, count, SECOND)
    for i in range(s.rows):
        for q in range(s.columns):
            wK = stretch * differences[i, q] * G[i, q]
            G[i, q] = where(on_diagonal(s, i, q), wK - terms, wK)
    balance(s, G)
    store_vecl(s, grad, G)
