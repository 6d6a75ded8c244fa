import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft

SIZES = [[1], [6], [1, 1, 1, 1], [3, 1, 4], [2, 2], [30, 1, 12, 2, 5]]


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def draw(sizes, rng, scale=1.0, batch=()):
    """Log values for which the K x K part has entries of about `scale`."""
    M = rng.normal(scale=scale, size=(*batch, len(sizes), len(sizes)))
    return (M + M.mT) / 2 / np.sqrt(np.outer(sizes, sizes)) * ~np.diag(np.equal(sizes, 1))


def expand(values, sizes):
    return np.repeat(np.repeat(values, sizes, axis=-1), sizes, axis=-2)


@pytest.mark.parametrize("scale", [0, 1e-9, 1, 5, 40])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_blocks_agree_with_the_dense_solver(sizes, scale, rng):
    values = draw(sizes, rng, scale, batch=(2, 3))
    blocks = invgft.inverse_blocks(values, sizes)
    dense = invgft.inverse(invgft.vecl(expand(values, sizes)))
    assert_allclose(blocks.dense(), dense.C, rtol=0, atol=1e-11)
    assert_allclose(np.repeat(blocks.x, sizes, axis=-1), dense.x, rtol=1e-11, atol=1e-11)
    assert_allclose(blocks.logdet, dense.logdet, rtol=1e-11, atol=1e-11)
    assert_array_equal(blocks.values, blocks.values.mT)
    np.linalg.cholesky(blocks.dense()[blocks.positive_definite])
    assert blocks.positive_definite.all() or scale >= 5


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_forward_agrees_with_the_dense_map(sizes, rng):
    values = draw(sizes, rng, batch=(3,))
    blocks = invgft.inverse_blocks(values, sizes)
    logs = invgft.forward_blocks(blocks.values, sizes)
    assert_allclose(invgft.vecl(expand(logs, sizes)), invgft.forward(blocks.dense()), atol=1e-12)
    assert_allclose(logs, values, atol=1e-12)


@pytest.mark.parametrize("sizes", [[5000] * 20, [1, 2, 99_997], [10**9, 10**6, 1]], ids=len)
def test_a_round_trip_at_a_size_that_no_dense_matrix_fits(sizes, rng):
    loadings = rng.uniform(0.3, 0.7, len(sizes))
    rho = np.outer(loadings, loadings) + np.diag(rng.uniform(0.05, 0.3, len(sizes)))
    blocks = invgft.inverse_blocks(invgft.forward_blocks(rho, sizes), sizes)
    assert_allclose(blocks.values, np.where(np.diag(np.equal(sizes, 1)), 1, rho), atol=1e-11)
    assert blocks.evaluations < 20


def test_one_group_is_the_equicorrelation_formula():
    n, rho = 100_000, 0.3
    value = np.log1p(n * rho / (1 - rho)) / n
    blocks = invgft.inverse_blocks([[value]], [n])
    assert blocks.values.item() == pytest.approx(rho, abs=1e-14)
    assert blocks.logdet == pytest.approx((n - 1) * np.log1p(-rho) + np.log1p((n - 1) * rho))
    assert (blocks.status, blocks.positive_definite, blocks.reason) == ("converged", True, "")
    assert repr(blocks) == "BlockSolution(groups=1, n=100000, status='converged')"


@pytest.mark.parametrize("scale", [1e2, 1e3, 1e4])
def test_values_far_beyond_any_data_still_converge(scale, rng):
    sizes = [5000, 40, 700, 3000, 100]
    blocks = invgft.inverse_blocks(draw(sizes, rng, scale, batch=(20,)), sizes)
    assert blocks.residual.max() < 1e-13 * scale
    assert np.abs(blocks.values).max() <= 1
    assert not blocks.positive_definite.any()


def true_residual(values, sizes, x):
    with mpmath.workdps(50):
        c, x, K = mpmath.matrix(values), mpmath.matrix(x.tolist()), len(sizes)
        B = mpmath.matrix(
            [[c[k, j] * mpmath.sqrt(sizes[k] * sizes[j]) for j in range(K)] for k in range(K)]
        )
        for k in range(K):
            B[k, k] = x[k] + (sizes[k] - 1) * c[k, k]
        lam, Q = mpmath.eigsy(B)
        within = [(sizes[k] - 1) * mpmath.exp(x[k] - c[k, k]) for k in range(K)]
        between = [sum(Q[k, j] ** 2 * mpmath.exp(lam[j]) for j in range(K)) for k in range(K)]
        return float(max(abs((within[k] + between[k]) / sizes[k] - 1) for k in range(K)))


@pytest.mark.parametrize(
    ("values", "sizes"),
    [
        ([[13.27]], [10**6]),
        ([[0.731]], [10**9]),
        ([[911.3]], [3]),
        ([[13.27, 0], [0, 5.1]], [10**6, 10**5]),
        ([[0.3, 0.2], [0.2, 0.3]], [10**4, 10**4]),
    ],
    ids=str,
)
def test_the_residual_is_that_of_the_returned_x(values, sizes):
    blocks = invgft.inverse_blocks(values, sizes)
    # The elements of B between groups are rounded, and so is any residual computed from them.
    noise = 2**-52 * (16 + 4 * np.abs(np.tril(values, -1) * sizes).max())
    assert blocks.residual == pytest.approx(true_residual(values, sizes, blocks.x), abs=noise)
    assert blocks.status == ("converged" if blocks.residual < 1e-13 else "rounding_floor")


def test_a_small_step_refines_the_eigenvectors_unless_eigenvalues_are_tied(rng):
    sizes = [50] * 6
    apart, tied = draw(sizes, rng), np.full((6, 6), 0.01)
    tied[0, 0] = 0.03
    for values in (apart, tied):
        blocks = invgft.inverse_blocks(values, sizes)
        assert true_residual(values.tolist(), sizes, blocks.x) < 1e-13
        assert blocks.eigendecompositions < blocks.evaluations or values is tied


def test_more_groups_than_the_compiled_algebra_takes(rng):
    sizes = rng.integers(1, 3, 103)
    values = draw(sizes, rng, 0.2)
    dense = invgft.inverse(invgft.vecl(expand(values, sizes)))
    assert_allclose(invgft.inverse_blocks(values, sizes).dense(), dense.C, rtol=0, atol=1e-12)


def test_the_value_within_a_group_of_one_is_ignored():
    values = np.array([[np.nan, 0.2], [0.2, 0.1]])
    blocks = invgft.inverse_blocks(values, [1, 3])
    assert_array_equal(blocks.values, invgft.inverse_blocks(np.nan_to_num(values), [1, 3]).values)
    assert blocks.values[0, 0] == 1
    assert np.isnan(values[0, 0])


def test_options_and_diagnostics(rng):
    sizes = [4, 9, 2]
    values = draw(sizes, rng, 3)
    blocks = pickle.loads(pickle.dumps(invgft.inverse_blocks(values, sizes, history=True)))
    assert len(blocks.history) == blocks.iterations + 1
    assert (blocks.history[0].step, blocks.history[-1]) == ("start", (blocks.residual, "newton"))

    warm = invgft.inverse_blocks(values, sizes, x0=blocks.x, tol=1e-12)
    assert (warm.warm_start, warm.iterations) == ("given", 0)
    far = invgft.inverse_blocks(values, sizes, x0=[-9000, 9000, 0])
    assert_allclose(far.values, blocks.values, atol=1e-12)

    floor = invgft.inverse_blocks(values, sizes, tol=1e-30)
    assert (floor.status, floor.converged) == ("rounding_floor", True)
    assert floor.evaluations < 30
    with pytest.warns(invgft.ConvergenceWarning, match="Raise max_iter"):
        assert invgft.inverse_blocks(values, sizes, max_iter=1).status == "max_iterations"


def test_bad_items_leave_the_others_alone(rng):
    values = draw([2, 3], rng, batch=(4,))
    values[1, 0, 0], values[2, 0, 1] = np.inf, 5
    with pytest.warns(invgft.ConvergenceWarning, match=r"2 of 4.*Item 1: values\[0, 0\] is inf"):
        blocks = invgft.inverse_blocks(values, [2, 3], history=True)
    assert blocks.status[1:3].tolist() == ["invalid_input"] * 2
    assert "symmetric" in blocks.reason[2]
    assert blocks.history[1] == []
    assert np.isnan(blocks.dense()[1:3]).all()
    assert_array_equal(blocks.values[::3], invgft.inverse_blocks(values[::3], [2, 3]).values)


def test_an_empty_batch():
    assert invgft.inverse_blocks(np.empty((0, 2, 2)), [2, 3]).dense().shape == (0, 5, 5)
    assert invgft.forward_blocks(np.empty((0, 2, 2)), [2, 3]).shape == (0, 2, 2)


@pytest.mark.parametrize("function", [invgft.inverse_blocks, invgft.forward_blocks])
@pytest.mark.parametrize(
    ("values", "sizes", "message"),
    [
        (np.zeros((2, 2)), [2, 3, 4], "sizes lists 3 groups"),
        (np.zeros((2, 2)), [2, 0], r"sizes\[1\] is 0"),
        (np.zeros((2, 2)), [2.5, 3], "whole numbers"),
        (np.zeros((2, 2)), [np.nan, 3], "whole numbers"),
        (np.zeros((2, 2)), [[2, 3]], "one number for each group"),
        (np.zeros((0, 0)), [], "one number for each group"),
        ([[0.1, 0.2], [0.3, 0.1]], [2, 3], r"values\[0, 1\] is 0.2, but values\[1, 0\] is 0.3"),
        ([[0.1, 0.2], [0.2, 1001]], [2, 3], r"values\[1, 1\] is 1001"),
    ],
)
def test_refusals(function, values, sizes, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        function(values, sizes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "newton"}, "Unknown option"),
        ({"x0": [0]}, "x0 has"),
        ({"x0": [0, np.nan]}, "x0"),
    ],
)
def test_refused_options(keywords, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.inverse_blocks(np.zeros((2, 2)), [2, 3], **keywords)


@pytest.mark.parametrize(
    ("table", "eigenvalue"), [([[0.1, 0.9], [0.9, 0.1]], "-1.5"), ([[1, 0], [0, 0.5]], "0")]
)
def test_forward_names_the_item_that_is_not_definite(table, eigenvalue):
    with pytest.raises(invgft.InvalidInput, match=f"Item 1: .* eigenvalue is {eigenvalue},"):
        invgft.forward_blocks([np.zeros((2, 2)), table], [3, 3])
