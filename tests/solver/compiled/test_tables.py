"""The coefficients and the weights that the kernels are built on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from invgft._kernels.compiled import equispaced, quadrature
from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.panels import update
from invgft._kernels.quadrature import halving_nodes, relative_integrals
from tests.solver.compiled import derivation


def test_the_coefficients_are_what_their_derivation_gives():
    assert derivation.degree_8(poly.F32_REACH) == (poly.P8, poly.V8, poly.W8)
    reach, *coefficients = poly.EXACT
    assert_allclose(derivation.degree_18(reach), coefficients, rtol=1e-15, atol=1e-40)
    for derived, kept in zip(derivation.degree_16(poly.WIDE_REACH), poly.WIDE, strict=True):
        assert_allclose(derived, kept, rtol=1e-8)


def test_the_wide_polynomial_is_as_good_as_it_says():
    b = np.linspace(-poly.WIDE_REACH, poly.WIDE_REACH, 2000)
    assert_allclose(derivation.evaluate_stages(poly.WIDE, b), np.exp(b), 0, poly.WIDE_ERROR)
    b = np.linspace(-poly.WIDE_DEPTH, poly.WIDE_REACH, 2000)
    squared_twice, top = derivation.evaluate_stages(poly.WIDE, b) ** 4, np.exp(4 * b[-1])
    assert_allclose(squared_twice, np.exp(4 * b), 0, poly.WIDE_ERROR * top)


def test_the_roots_of_the_float32_polynomial_are_close():
    b = np.linspace(-poly.F32_REACH, poly.F32_REACH, 500)
    E = derivation.evaluate_stages(poly.F32, b)
    known = [b**0, b, b**2, b**2 * np.polyval(poly.P8[::-1], b), E, E * E]
    assert_allclose(np.dot(poly.ROOTS, known), np.exp([b / 2, b / 4]), rtol=2.5e-5)


@pytest.mark.parametrize(
    ("rule", "bound"), [(update.SHORT, update.SHORT_ERROR), (update.LONG, update.LONG_ERROR)]
)
def test_a_rule_of_the_update_keeps_to_its_bound(rule, bound):
    b = np.linspace(-poly.EXACT.reach, poly.EXACT.reach, 400)
    assert np.abs(derivation.update_error(rule, b, poly.EXACT)).max() <= bound


def worst_error(nodes, weights, spread):
    gaps = np.linspace(1e-6, spread, 5000)
    return np.abs(relative_integrals(nodes, gaps) @ weights[: len(nodes)] - 1).max()


@pytest.mark.parametrize("levels", range(2, 9))
def test_the_model_of_the_hessian_is_close(levels):
    rule = np.flatnonzero(quadrature.RATIOS == 1).item()
    weights = quadrature.WEIGHTS[levels, rule]
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert worst_error(halving_nodes(levels), weights, 2**levels) < 5e-4


@pytest.mark.parametrize("rule", range(len(equispaced.PARTS)))
def test_each_equispaced_rule_has_its_reach(rule):
    nodes = equispaced.even_nodes(equispaced.PARTS[rule])
    assert worst_error(nodes, equispaced.PAIR_WEIGHTS[rule], equispaced.REACH[rule]) < 1e-11
