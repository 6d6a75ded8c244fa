"""The formulas in the eigenbasis, one by one, in each of the three ways in which they run."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft._core.report import Status
from invgft._kernels import eigenbasis
from invgft._kernels.eigenbasis import UNUSED, Formula
from invgft._kernels.spectral import nodes
from tests.solver.calculus.cases import exact_change, exact_correlations, families, slope


@pytest.fixture(params=["single", "lanes", "numpy"])
def layout(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(eigenbasis, "LARGEST_COMPILED", 0)
        monkeypatch.setattr(eigenbasis, "LARGEST_LOGARITHM", 0)
    return request.param


@pytest.fixture
def derive(layout):
    """Apply a formula to rows of z, and give its results side by side."""

    def run(formula, z, operands, widths, df=np.inf, marks=0):
        solution, status = invgft.inverse(z), np.zeros(len(z), np.uint8)
        given = z, solution.x, solution.residual[:, None], np.reshape(df, (-1, 1)), *operands
        results = [np.empty((len(z), width)) for width in (*widths, 0, 0, 0)[:4]]
        given = (*map(np.ascontiguousarray, given), *[UNUSED] * 4)[:8]
        eigenbasis.derive(formula, given, tuple(results), status, False, layout == "single")
        assert_array_equal(status, marks)
        return np.hstack(results)

    return run


def draws(n, *widths):
    """Every family as a batch, and random operands for it."""
    z, rng = np.array(list(families(n).values())), np.random.default_rng(n)
    return z, *(rng.normal(size=(len(z), width)) / np.sqrt(width) for width in widths)


sizes = pytest.mark.parametrize("n", [2, 5, 13, 26])


@sizes
def test_the_jacobian_and_its_inverse(n, derive):
    d = n * (n - 1) // 2
    z, v = draws(n, d)
    Jv = derive(Formula.JACOBIAN, z, [v], [d])
    assert_allclose(Jv, slope(lambda z: invgft.vecl(invgft.inverse(z).C), z, v), atol=1e-10)
    assert_allclose(derive(Formula.JACOBIAN_INVERSE, z, [Jv], [d]), v, atol=1e-10)


@sizes
def test_the_second_derivative_agrees_with_differences_and_is_symmetric(n, derive):
    d = n * (n - 1) // 2
    z, u, v, w = draws(n, d, d, d)
    T = derive(Formula.SECOND, z, [u, v], [d])
    assert_allclose(T, slope(lambda z: invgft.vecl(invgft.jvp(z, u)), z, v), atol=1e-10)
    turned = derive(Formula.SECOND, z, [w, u], [d])
    assert_allclose(np.vecdot(T, w), np.vecdot(turned, v), atol=1e-14)


@pytest.mark.parametrize("scale", [0, 1e-7, 1, 30, 400])
@pytest.mark.slow
def test_the_second_derivative_in_many_digits(scale, derive):
    z, u = scale * np.array([[0.9, -0.2, 0.5]]), np.array([[0.3, 1.0, -0.6]])
    expected = exact_change(exact_correlations, z[0], u[0], u[0])
    assert_allclose(derive(Formula.SECOND, z, [u, u], [3])[0], expected, atol=3e-15)


@sizes
def test_the_gradient_of_the_log_determinant(n, derive):
    d = n * (n - 1) // 2
    z, v = draws(n, d)
    found = derive(Formula.LOG_DET, z, [], [1, d])
    assert_allclose(found[:, 0], invgft.log_det_jacobian(z), atol=1e-10)
    assert_allclose(np.vecdot(found[:, 1:], v), slope(invgft.log_det_jacobian, z, v), atol=1e-8)


def test_two_variables_give_fishers_derivatives(derive):
    z, one = np.array([[0.0], [1e-9], [0.249], [0.251], [-3.0], [40.0], [1000.0]]), np.ones((1, 1))
    r = np.tanh(z)
    assert_allclose(derive(Formula.LOG_DET, z, [], [1, 1])[:, 1:], -2 * r, rtol=1e-12, atol=1e-14)
    assert_allclose(derive(Formula.SECOND, z, [one, one], [1]), -2 * r * (1 - r * r), atol=3e-15)


@sizes
@pytest.mark.parametrize("heavy", [False, True])
def test_the_likelihood_to_second_order_in_all_arguments(n, heavy, derive):
    d = n * (n - 1) // 2
    z, y, direction = draws(n, n, d + n + 1)
    y = np.matvec(np.linalg.cholesky(invgft.inverse(z).C), y * np.sqrt(n))
    df, widths = np.linspace(2.5, 40, len(z)) * (1 if heavy else np.inf), [1, d, n, 1]

    def first_order(point):
        z, y, df = np.hsplit(point, [d, d + n])
        return derive(Formula.LOGLIK, z.copy(), [y], widths, df)

    point = np.column_stack([z, y, df])
    change = slope(first_order, point, direction)
    assert_allclose(np.vecdot(first_order(point)[:, 1:], direction), change[:, 0], atol=1e-8)
    second = derive(Formula.LOGLIK_HVP, z, [y, *np.hsplit(direction, [d, d + n])], widths, df)
    assert_allclose(second[:, 1:], change[:, 1:], rtol=1e-7, atol=1e-8)


def test_each_kind_of_failure_marks_its_own_item(derive):
    z = np.array([[0.3], [0.3], [0.3], [500.0], [30.0], [0.3]])
    y = np.array([[1, 1], [np.nan, 1], [1, 1], [1, -1], [1, 1], [0, 0]], float)
    df = np.array([5, 5, 2, np.inf, np.inf, 5])
    bad = Status.INVALID_INPUT, Status.INVALID_INPUT, Status.OVERFLOW, Status.ILL_CONDITIONED
    found = derive(Formula.LOGLIK, z, [y], [1, 1], df, marks=[0, *bad, 0])
    assert_allclose(found[::5, 0], invgft.loglik(z[::5], y[::5], df=5).value, rtol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 24, 33, 70])
def test_the_eigensolver_on_hard_spectra(n, layout):
    """Blocks, repeated eigenvalues and tiny couplings split the tridiagonal matrix."""
    rng = np.random.default_rng(n)
    blocks = np.equal.outer(*[np.arange(n) // 3] * 2)
    path = np.eye(n, k=1) * 10.0 ** -rng.integers(0, 40, n)
    star = np.eye(n)[:, :1] * np.ones(n) / np.sqrt(n)
    patterns = [blocks * 0.7, blocks * rng.normal(size=(n, n)) / 2, path, star, np.eye(n, k=n // 2)]
    z = np.array([invgft.vecl(np.transpose(each)) for each in patterns])
    z = np.vstack([z, 1e-200 * z, *families(n).values()]) if n > 1 else z
    solution = invgft.inverse(z)
    found, x, (least, largest, defect) = eigenbasis.logarithms(
        solution.C, False, layout == "single"
    )
    lam = np.linalg.eigvalsh(solution.C)
    assert (np.abs(found - z).max(axis=1, initial=0) < 1e-13 * lam[:, -1] / lam[:, 0]).all()
    assert_allclose(x, solution.x, atol=1e-10)
    assert_allclose([least, largest], lam[:, [0, -1]].T, atol=2e-15 * n)
    assert not defect.any()


def test_each_rule_is_exact_up_to_its_reach():
    for reach, first, last in zip(nodes.REACH, nodes.START, nodes.START[1:], strict=False):
        t, weights = nodes.TABLE[:, first:last]
        for gap in np.geomspace(1e-6, reach, 40):
            error = weights @ (np.exp(-t * gap) + np.exp((t - 1) * gap)) + np.expm1(-gap) / gap
            assert abs(error) < 2 * len(t) * np.finfo(float).eps


@pytest.mark.parametrize("df", [2 + 1e-9, 2.5, 30.0, 1e4, 1e15])
@pytest.mark.parametrize("n", [1, 4, 40])
@pytest.mark.slow
def test_the_density_in_many_digits(df, n, derive):
    y = np.linspace(-1, 2, n)[None]

    def exact(df):
        gammas = mpmath.loggamma((df + n) / 2) - mpmath.loggamma(df / 2)
        fall = (df + n) / 2 * mpmath.log1p(float(np.sum(y * y)) / (df - 2))
        return gammas - n * mpmath.log((df - 2) * mpmath.pi) / 2 - fall

    with mpmath.workdps(60):
        value, first, second = map(float, mpmath.diffs(exact, mpmath.mpf(df), 2))
    z = np.zeros((1, n * (n - 1) // 2))
    found = derive(Formula.LOGLIK, z, [y], [1, 0, 0, 1], df)[0]
    change = derive(Formula.LOGLIK_HVP, z, [y, z, UNUSED, np.ones((1, 1))], [0, 0, 0, 1], df)
    assert found[0] == pytest.approx(value, rel=1e-13)
    assert found[1] == pytest.approx(first, rel=1e-12, abs=1e-13 * n / df)
    assert change.item() == pytest.approx(second, rel=1e-12, abs=1e-15 * n / df)
