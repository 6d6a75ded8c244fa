import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import invgft
from invgft._calculus import products
from invgft._kernels import eigenbasis
from tests.solver.calculus.cases import every_family, exact_loglik, size, slope

both_densities = pytest.mark.parametrize("df", [None, 4.5])


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def draw(z, rng):
    """An observation whose covariance is the C of `z`."""
    lam, Q = np.linalg.eigh(invgft.unvecl(z) + np.diag(invgft.inverse(z).x))
    return Q @ (np.exp(lam / 2) * rng.normal(size=len(lam)))


@both_densities
@every_family(2, 5, 10, 40)
def test_the_value_agrees_with_scipy(z, df, rng):
    C, y = invgft.inverse(z).C, np.array([draw(z, rng), rng.normal(size=size(z))])
    model = stats.multivariate_t(shape=C * (df - 2) / df, df=df) if df else None
    expected = (model or stats.multivariate_normal(cov=C)).logpdf(y)
    # SciPy starts from C, whose rounding error grows by the condition number.
    rtol = 1e-13 * np.linalg.cond(C)
    assert_allclose(invgft.loglik(z, y, df=df).value, expected, rtol=rtol)
    assert_allclose(invgft.loglik([z, z], y, df=df, grad=False).value, expected, rtol=rtol)
    assert invgft.loglik(z, y[0], df=df).value == pytest.approx(expected[0], rel=rtol)


@both_densities
@every_family(2, 5, 10, 40)
def test_the_gradient_agrees_with_differences(z, df, rng):
    y, dz = draw(z, rng), rng.normal(size=z.shape)
    grad = invgft.loglik(z, y, df=df).grad
    expected = slope(lambda z: invgft.loglik(z, y, df=df, grad=False).value, z, dz)
    assert grad @ dz == pytest.approx(expected, abs=1e-8 * np.linalg.norm(dz) * len(y))


@every_family(4, 12, 40)
def test_the_gradient_is_the_chain_rule_through_c(z, rng):
    y, solution = rng.normal(size=size(z)), invgft.inverse(z)
    precision = np.linalg.inv(solution.C)
    expected = invgft.vjp(solution, (np.outer(precision @ y, precision @ y) - precision) / 2)
    atol = 1e-13 * np.linalg.cond(solution.C) * max(1, np.abs(expected).max())
    assert_allclose(invgft.loglik(solution, y).grad, expected, atol=atol)
    assert_allclose(invgft.loglik([z], [y]).grad, [expected], atol=atol)


@both_densities
@pytest.mark.parametrize("scale", [1, 4, 12, 20, 30, 50])
@pytest.mark.parametrize("typical", [True, False])
@pytest.mark.slow
def test_near_singular_is_accurate_or_says_that_it_is_not(scale, typical, df, rng):
    z = scale * np.array([0.9, -0.2, 0.5])
    y = draw(z, rng) if typical else rng.normal(size=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = invgft.loglik(z, y, df=df)
    if typical and scale >= 20:
        assert result.status == "ill_conditioned"
        assert not result.converged
        assert "six correct digits" in str(caught[0].message)
    else:
        value, grad = exact_loglik(z, y, df)
        tolerance = 1e-6 if typical and scale > 4 else 1e-11
        assert result.converged
        assert not caught
        assert result.value == pytest.approx(value, rel=tolerance)
        assert_allclose(result.grad, grad, atol=tolerance * np.abs(grad).max())


def test_a_gaussian_overflows_where_a_t_does_not():
    with pytest.warns(invgft.ConvergenceWarning, match="beyond the range"):
        result = invgft.loglik([500.0], [1.0, -1.0])
    assert (result.value, result.status) == (-np.inf, "overflow")
    # Here log det C = 2 log 2 - 1000, and q = exp(1000).
    result = invgft.loglik([500.0], [1.0, -1.0], df=4)
    assert result.value == pytest.approx(500 - np.log(2 * np.pi) - 3 * (1000 - np.log(2)))
    assert result.grad == pytest.approx([-5])


def test_a_denormal_observation_still_counts():
    """Here q = 1e-620 exp(1800), and the t density falls like q^-3."""
    near, far = (invgft.loglik([900.0], [y, -y], df=4).value for y in (1e-310, 1e-300))
    assert near - far == pytest.approx(60 * np.log(10))


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
@pytest.mark.parametrize("n", [3, 20])
def test_observations_of_any_scale(scale, n, rng):
    z, y = rng.normal(scale=0.2, size=(1, n * (n - 1) // 2)), rng.normal(size=n)
    limit = invgft.loglik(z, y * (1e30 if scale > 1 else 1e-30), df=5)
    assert_allclose(invgft.loglik(z, y * scale, df=5).grad, limit.grad, atol=1e-12)


@pytest.mark.parametrize("df", [2 + 1e-9, 99.9, 100.1, 1e7, 1e15])
def test_every_df_keeps_its_digits(df):
    z, y = np.array([0.4]), np.array([0.3, -1.1])
    assert invgft.loglik(z, y, df=df).value == pytest.approx(exact_loglik(z, y, df)[0], rel=1e-13)


def test_infinite_df_is_the_gaussian():
    assert invgft.loglik(0.4, [1, 2], df=np.inf).value == invgft.loglik(0.4, [1, 2]).value


@pytest.mark.parametrize("n", [4, 18])
@pytest.mark.parametrize(
    ("z_batch", "y_batch"), [((), (9,)), ((9,), ()), ((9,), (9,)), ((2, 3), (2, 1)), ((3,), (2, 1))]
)
def test_broadcasting(z_batch, y_batch, n, rng):
    z, y = rng.normal(scale=0.3, size=(*z_batch, n * (n - 1) // 2)), rng.normal(size=(*y_batch, n))

    @np.vectorize(signature="(d),(n)->(),(d)")
    def one_by_one(z, y):
        result = invgft.loglik(z, y, df=6)
        return result.value, result.grad

    result, (value, grad) = invgft.loglik(z, y, df=6), one_by_one(z, y)
    assert_allclose(result.value, value, rtol=1e-12)
    assert_allclose(result.grad, grad, atol=1e-11)
    assert result.status.shape == result.residual.shape == value.shape


@pytest.mark.parametrize("n", [5, 20])
def test_an_item_does_not_depend_on_its_batch(n, rng):
    z = rng.normal(size=(40, n * (n - 1) // 2)) * rng.uniform(0, 8 / n, size=(40, 1))
    y = rng.normal(size=(40, n))
    whole, part = invgft.loglik(z, y), invgft.loglik(z[35:38], y[35:38])
    assert_array_equal(whole.value[35:38], part.value)
    assert_array_equal(whole.grad[35:38], part.grad)


@pytest.mark.parametrize("n", [5, 20])
def test_row_order(n, rng):
    z, y = rng.normal(scale=0.3, size=(2, n * (n - 1) // 2)), rng.normal(size=n)
    result = invgft.loglik(invgft.vecl(invgft.unvecl(z), order="row"), y, order="row")
    expected = invgft.unvecl(invgft.loglik(z, y).grad)
    assert_allclose(invgft.unvecl(result.grad, order="row"), expected, atol=1e-10)


def test_one_item_gives_scalars():
    result = invgft.loglik([], [2.0], grad=False)
    assert result.value == pytest.approx(stats.norm.logpdf(2))
    assert (type(result.value), result.grad, result.converged) == (float, None, True)
    assert (result.status, result.reason) == ("converged", "")


def test_an_empty_batch():
    result = invgft.loglik(np.empty((0, 3)), np.ones(3))
    assert (result.value.shape, result.grad.shape, result.status.shape) == ((0,), (0, 3), (0,))


@pytest.mark.parametrize("n", [3, 20])
def test_bad_items_leave_the_others_alone(n, rng):
    z, y = rng.normal(scale=0.2, size=(4, n * (n - 1) // 2)), rng.normal(size=(4, n))
    z[0, 1], y[2, 0] = 2000, np.inf
    with pytest.warns(invgft.ConvergenceWarning, match="2 of 4"):
        result = invgft.loglik(z, y)
    assert result.status.tolist() == ["invalid_input", "converged"] * 2
    assert "y holds NaN" in result.reason[2]
    assert np.isnan(result.value[::2]).all()
    assert np.isnan(result.grad[::2]).all()
    assert_array_equal(result.grad[1::2], invgft.loglik(z[1::2], y[1::2]).grad)


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        ([1, 2], {}, r"y has shape \(2,\), but z has n = 3"),
        ([1, 2, np.nan], {}, "y holds NaN"),
        ([1, 2, 3], {"df": 2}, "above 2"),
        ([1, 2, 3], {"df": np.nan}, "above 2"),
        ([1, 2, 3], {"df": "5"}, "above 2"),
        ([1, 2, 3], {"grad": "no"}, "true or false"),
        ([1, 2, 3], {"df": np.array([5.0, 6.0])}, "one number above 2"),
        ([1, 2, 3], {"reduce": "mean"}, "Choose from sum"),
        ([[1, 2, 3], [1, np.nan, 3]], {"reduce": "sum"}, "Item 1: y holds NaN"),
        ([1, 2, 3], {"dof": 5}, "Did you mean 'df'"),
    ],
)
def test_refusals(y, keywords, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.loglik([0.1, 0.2, 0.3], y, **keywords)


@pytest.mark.kernels
@pytest.mark.parametrize("n", [2, 33, 45])
@pytest.mark.parametrize(("df", "order"), [(None, "column"), (5, "row")])
def test_matrix_products_agree_with_the_eigendecomposition(n, df, order, monkeypatch):
    """A large z with one y goes to the products, under every rule here, and with two does not."""
    monkeypatch.setattr(products, "FROM_SIZE", 2)
    rng, options = np.random.default_rng(n), {"df": df, "order": order}
    z = np.linspace(0, 3, 50)[:, None] * rng.normal(0, n**-0.5, (50, n * (n - 1) // 2))
    y = rng.normal(size=(50, n))
    found = invgft.loglik(z, y, **options)
    expected = invgft.loglik(z, [y, y], **options)
    np.testing.assert_allclose(found.value, expected.value[0], rtol=1e-12)
    assert (5e-11 * np.abs(found.grad).max(1) >= np.abs(found.grad - expected.grad[0]).T).all()
    assert (found.grad != expected.grad[0]).any()
    backwards = invgft.loglik(z[::-1], y[::-1], **options)
    np.testing.assert_array_equal(backwards.grad[::-1], found.grad)
    np.testing.assert_array_equal(invgft.loglik(z, y, grad=False, **options).value, found.value)


def test_a_gap_in_y_is_not_called_a_failure_to_converge():
    with pytest.warns(invgft.ConvergenceWarning, match="Item 1: y holds NaN") as caught:
        invgft.loglik([0.5], [[1, 1], [np.nan, 1]])
    assert "did not converge" not in str(caught[0].message)


def test_a_block_solution_is_sent_to_its_own_function():
    with pytest.raises(invgft.InvalidInput, match=r"BlockSolution.*loglik_blocks"):
        invgft.loglik(invgft.inverse_blocks([[0.1]], [3]), [1, 2, 3])


def test_df_may_be_an_array_without_axes():
    values = [invgft.loglik([0.5], [1, 2], df=df).value for df in (5, np.array(5.0), np.int8(5))]
    assert len(set(values)) == 1


@both_densities
@every_family(5)
def test_the_gradients_in_y_and_df(z, df, rng):
    y, C = draw(z, rng), invgft.inverse(z).C
    found, p = invgft.loglik(z, y, df=df, grad="all"), np.linalg.solve(C, y)
    weight = (df + 5) / (df - 2 + y @ p) if df else 1
    assert_allclose(found.grad_y, -weight * p, rtol=1e-10)
    assert_array_equal(found.grad, invgft.loglik(z, y, df=df).grad)

    def by_scipy(df):
        return stats.multivariate_t(shape=C * (df[0] - 2) / df[0], df=df[0]).logpdf(y)

    expected = slope(by_scipy, np.array([df]), np.ones(1)) if df else 0
    assert found.grad_df == pytest.approx(expected, abs=1e-8)
    assert (invgft.loglik(z, y).grad_y, invgft.loglik(z, y).grad_df) == (None, None)


@both_densities
@pytest.mark.parametrize(("n", "scale"), [(4, 0.4), (4, 4), (35, 0.1)])
@pytest.mark.parametrize(
    ("z_batch", "y_batch"),
    [((), ()), ((), (50,)), ((5,), ()), ((5,), (5,)), ((3, 1), (4,)), ((3,), (4, 1)), ((), (0,))],
)
def test_a_sum_is_the_sum_of_its_terms(z_batch, y_batch, n, scale, df, rng):
    z = rng.normal(scale=scale, size=(*z_batch, n * (n - 1) // 2))
    y = rng.normal(size=(*y_batch, n))
    terms, whole = (invgft.loglik(z, y, df=df, grad="all", reduce=how) for how in (None, "sum"))
    assert (whole.status, whole.converged, whole.reason) == ("converged", True, "")
    assert whole.value == pytest.approx(np.sum(terms.value), rel=1e-14)
    assert whole.grad_df == pytest.approx(np.sum(terms.grad_df), rel=1e-12)
    for argument, total, each in ((z, whole.grad, terms.grad), (y, whole.grad_y, terms.grad_y)):
        weights = rng.normal(size=argument.shape)
        assert total.shape == argument.shape
        assert np.sum(total * weights) == pytest.approx(np.sum(each * weights), rel=1e-11)
    assert invgft.loglik(z, y, df=df, grad=False, reduce="sum").value == whole.value


@pytest.mark.parametrize("scale", [1, 1e90, 1e200])
def test_a_long_sum_with_an_outlier(scale, rng):
    z, y = [0.1, 0.2, 0.3], rng.normal(size=(2500, 3))
    y[7] *= scale
    expected = invgft.loglik(z, y, df=5).grad.sum(axis=0)
    assert_allclose(invgft.loglik(z, y, df=5, reduce="sum").grad, expected, rtol=1e-11)


def test_a_sum_takes_one_derivative_for_many_observations(rng, monkeypatch):
    done, derive = [], eigenbasis.derive

    def counted(formula, given, results, status, *settings):
        done.append((formula.name, len(status)))
        return derive(formula, given, results, status, *settings)

    monkeypatch.setattr(eigenbasis, "derive", counted)
    invgft.loglik([0.1, 0.2, 0.3], rng.normal(size=(500, 3)), df=5, reduce="sum")
    assert done == [("LOGLIK_TERM", 500), ("SUMMED_GRADIENT", 1)]


@pytest.mark.parametrize(
    ("z", "y", "status", "reason"),
    [
        (30.0, [[1, -1], [1, 1]], "ill_conditioned", "Item 1: C is so near singular"),
        (0.0, [[1e154, 0]] * 5, "overflow", "beyond the range"),
    ],
)
def test_a_sum_fails_with_any_of_its_terms(z, y, status, reason):
    with pytest.warns(invgft.ConvergenceWarning, match=reason):
        assert invgft.loglik([z], y, reduce="sum").status == status
