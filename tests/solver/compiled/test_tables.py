"""The coefficients and the weights that the kernels are built on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from invgft._kernels.compiled import equispaced, quadrature
from invgft._kernels.compiled import polynomials as poly
from tests.solver.compiled import derivation


def test_the_coefficients_are_what_their_derivation_gives():
    assert derivation.degree_8(poly.F32_REACH) == (poly.P8, poly.V8, poly.W8)
    for reach, *coefficients in poly.EXACT, poly.WIDE:
        assert_allclose(derivation.degree_18(reach), coefficients, rtol=1e-15, atol=1e-40)


def test_the_wide_polynomial_is_as_good_as_it_says():
    b = np.linspace(-poly.WIDE.reach, poly.WIDE.reach, 2000)
    P, Q, R, V, W = np.array(poly.WIDE[1:]) @ [b**k for k in (0, 1, 2, 3, 6)]
    Y = P * Q + R
    assert_allclose((Y + V) * Y + W, np.exp(b), rtol=0, atol=poly.WIDE_ERROR)


def worst_error(nodes, weights, spread):
    gaps = np.linspace(1e-6, spread, 5000)
    return np.abs(quadrature.relative_integrals(nodes, gaps) @ weights[: len(nodes)] - 1).max()


@pytest.mark.parametrize("levels", range(2, 9))
def test_the_model_of_the_hessian_is_close(levels):
    rule = np.flatnonzero(quadrature.RATIOS == 1).item()
    weights = quadrature.WEIGHTS[levels, rule]
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert worst_error(quadrature.halving_nodes(levels), weights, 2**levels) < 5e-4


@pytest.mark.parametrize("rule", range(len(equispaced.PARTS)))
def test_each_equispaced_rule_has_its_reach(rule):
    nodes = equispaced.even_nodes(equispaced.PARTS[rule])
    assert worst_error(nodes, equispaced.PAIR_WEIGHTS[rule], equispaced.REACH[rule]) < 1e-11
