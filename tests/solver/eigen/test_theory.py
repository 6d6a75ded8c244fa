"""The paper's theorems and examples, checked on the code that evaluates a point."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import eigh, expm, expm_frechet

import invgft
from invgft import designs
from invgft._core.options import Options
from invgft._core.variant import Variant
from invgft._kernels.eigen import Point, Run, quadrature
from invgft._kernels.eigen.anderson import sure_decrease
from invgft._kernels.eigen.fpn import newton_system
from invgft._kernels.eigen.linear import exactly

N = 7


@pytest.fixture(params=[0.0, 0.1, 1.0, 2.0], ids="sigma={}".format)
def A(request):
    """A[x] at an arbitrary x. With sigma = 0 all eigenvalues coincide."""
    rng = np.random.default_rng(0)
    off = invgft.unvecl(designs.gaussian(N, rng, request.param))
    return off + np.diag(rng.normal(0.5, request.param, N))


def point_of(A):
    x = np.diag(A)
    return Point.at(A - np.diag(x), x)


def true_hessian(A):
    return np.array([np.diag(expm_frechet(A, np.diag(e))[1]) for e in np.eye(len(A))])


def assert_ordered(*matrices):
    scale = np.linalg.norm(matrices[-1], 2)
    for lower, upper in itertools.pairwise(matrices):
        assert np.linalg.eigvalsh(upper - lower)[0] >= -1e-13 * scale


def test_a_point_agrees_with_pade_exponentials(A):
    point, E, H = point_of(A), expm(A), true_hessian(A)
    v = np.arange(N) - 2.0
    np.testing.assert_allclose(point.ell, np.log(np.diag(E)), atol=1e-12)
    assert point.f == pytest.approx(np.trace(E) - np.trace(A), rel=1e-12)
    np.testing.assert_allclose(point.hessian(), H / point.unit, atol=1e-12)
    product = point.diagonal_derivative(v[:, None] * point.Q)
    np.testing.assert_allclose(product, H @ v / point.unit, atol=1e-12)


def test_theorem_2_bounds_the_hessian_everywhere(A):
    point, E = point_of(A), expm(A)
    H, d, spectrum = point.hessian() * point.unit, np.diag(E), np.linalg.eigvalsh(E)
    np.testing.assert_allclose(H.sum(axis=1), d, rtol=1e-12)
    assert_ordered(spectrum[0] * np.eye(N), H, np.diag(d), spectrum[-1] * np.eye(N))
    scaled = eigh(H, np.diag(d), eigvals_only=True)
    assert scaled[-1] == pytest.approx(1, abs=1e-12)
    assert max(np.linalg.cond(H), 1 / scaled[0]) <= np.linalg.cond(E) * (1 + 1e-12)


@pytest.mark.parametrize("kernel", ["eigen", "auto"])
def test_theorem_2_at_the_solution(kernel):
    z = designs.one_factor(N, 0)
    solution = invgft.inverse(z, kernel=kernel)
    H = true_hessian(invgft.unvecl(z) + np.diag(solution.x))
    np.testing.assert_allclose(H.sum(axis=1), 1, atol=1e-12)
    assert_ordered(np.linalg.eigvalsh(solution.C)[0] * np.eye(N), H, np.eye(N))


def test_normalization_lowers_f_by_the_stated_amount(A):
    point = point_of(A)
    normalized = point.normalized()
    s = point.x[0] - normalized.x[0]
    np.testing.assert_allclose(normalized.ell, point_of(A - s * np.eye(N)).ell, atol=1e-12)
    assert np.exp(normalized.lam).sum() == pytest.approx(N)
    assert point.f - normalized.f == pytest.approx(N * (math.exp(s) - 1 - s))


def test_proposition_1_a_fixed_point_step_lowers_f(A):
    point = point_of(A)
    after = point_of(A - np.diag(point.ell))
    assert 0 < sure_decrease(point.ell) <= point.f - after.f + 1e-12


@pytest.mark.parametrize("t", [1e-12, -9e-4, 9e-4, 2e-3, -3.0])
def test_the_sure_decrease_does_not_cancel(t):
    exact = math.fsum(t**k / math.factorial(k) for k in range(2, 40))
    assert sure_decrease(np.array([t])) == pytest.approx(exact, rel=1e-12, abs=0)


def test_a_wide_spectrum_neither_overflows_nor_underflows():
    point = Point.at(np.zeros((3, 3)), np.array([2000.0, 0.0, -2000.0]))
    np.testing.assert_array_equal(point.ell, point.x)
    assert np.isfinite(point.L).all()
    np.testing.assert_array_equal(point.correlation(), np.eye(3))


@pytest.mark.parametrize("nodes", [1, 2, 3, 4, 8])
def test_the_quadrature_certificate(A, nodes):
    point = point_of(A)
    M = quadrature.model(point, nodes) * point.unit
    assert_ordered(M, true_hessian(A), quadrature.certificate(nodes, point.spread) * M)


@pytest.mark.parametrize(("nodes", "spread"), [(2, 11.6), (3, 22.4), (4, 36.7)])
def test_the_published_reach_of_each_order(nodes, spread):
    assert quadrature.select_nodes("auto", spread - 0.1) == nodes
    assert quadrature.select_nodes("auto", spread + 0.1) == nodes + 1


@pytest.mark.parametrize(
    ("spread", "by_rule", "always"), [(0, 0, 1), (3, 0, 1), (120, 8, 8), (150, 0, 9), (1e5, 0, 0)]
)
def test_the_rule_keeps_the_diagonal_outside_two_to_eight_nodes(spread, by_rule, always):
    assert quadrature.select_nodes("diagonal", spread) == 0
    assert quadrature.select_nodes("auto", spread) == by_rule
    assert quadrature.select_nodes("quadrature", spread) == always


def test_the_example_of_a_newton_direction_that_ascends():
    z, x = np.array([4.5, 11.5, -12]), np.array([-3.9, -16.1, -25.5])
    run = Run(invgft.unvecl(z), Options())
    point = run.evaluate(x)
    delta = exactly(run, point, newton_system(point, Variant()))
    np.testing.assert_allclose(point.ell, [0.916, -4.758, -0.644], atol=5e-4)
    assert point.g @ delta == pytest.approx(9.46, abs=0.005)
    assert np.linalg.cond(point.hessian()) == pytest.approx(2.0e3, rel=0.025)

    solution = invgft.inverse(z, x0=x, method="newton", history=True)
    assert solution.history[1].step == "fixed_point"
    assert solution.status == "converged"
    for kernel in ("eigen", "auto"):
        np.testing.assert_allclose(invgft.inverse(z, x0=x, kernel=kernel).x, solution.x, atol=1e-10)
