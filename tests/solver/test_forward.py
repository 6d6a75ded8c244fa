import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from sklearn.datasets import load_breast_cancer, load_wine

import invgft
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import transform

WINE = load_wine().data
GOOD = np.corrcoef(WINE[:, :4].T)


def of_three(a, b, c):
    return np.array([[1, a, b], [a, 1, c], [b, c, 1.0]])


def with_cell(i, j, value, C=GOOD):
    C = C.copy()
    C[i, j] = value
    return C


@pytest.mark.parametrize("data", [WINE, load_breast_cancer().data])
def test_real_matrices_agree_with_scipy(data):
    C = np.corrcoef(data.T)
    log = scipy.linalg.logm(C)
    np.testing.assert_allclose(invgft.forward(C), log[np.triu_indices(len(C), 1)], atol=1e-10)
    by_row = log[np.tril_indices(len(C), -1)]
    np.testing.assert_allclose(invgft.forward(C, order="row"), by_row, atol=1e-10)


def test_leading_axes_are_batch_axes():
    assert invgft.forward(np.broadcast_to(GOOD, (2, 3, 4, 4))).shape == (2, 3, 6)
    assert invgft.forward(np.zeros((0, 4, 4))).shape == (0, 6)
    assert invgft.forward([[1]]).shape == (0,)


@pytest.mark.parametrize("diagonal", [1, np.nan])
@pytest.mark.parametrize("flip", [False, True])
def test_one_triangle_is_completed_and_the_input_is_left_alone(diagonal, flip):
    half = np.where(np.tri(4) > 0, GOOD, np.nan)
    np.fill_diagonal(half, diagonal)
    half = half.T if flip else half
    half.flags.writeable = False
    np.testing.assert_allclose(invgft.forward(half), invgft.forward(GOOD), atol=1e-14)


def test_standardize_takes_any_scale():
    scale = np.array([1e-150, 1, 1e150, 3])
    z = invgft.forward(GOOD * np.outer(scale, scale), standardize=True)
    np.testing.assert_allclose(z, invgft.forward(GOOD), atol=1e-14)


@pytest.mark.parametrize(
    ("C", "words"),
    [
        (with_cell(2, 1, 0.5), r"not symmetric: C\[1, 2\] is 0.164\d+, but C\[2, 1\] is 0.5"),
        (np.linalg.cholesky(GOOD), r"looks like a Cholesky factor.*L @ L.T"),
        (np.linalg.cholesky(GOOD).T.round(3), r"looks like a Cholesky factor.*L.T @ L"),
        (np.where(np.tri(4), np.linalg.cholesky(GOOD), np.nan), "looks like a Cholesky factor"),
        (np.linalg.cholesky(4 * GOOD), "If this is a Cholesky factor"),
        (GOOD + np.diag([1.1, 0.6, 0.9, -0.1]), "covariance.*standard deviations on the diagonal"),
        (np.corrcoef(WINE[:8].T), "rank is 7 of 13.*set the option shrinkage"),
        (np.tril(GOOD), "blank or NaN, not zero"),
        (with_cell(1, 1, 1.001), r"C\[1, 1\] is 1.001, not 1, so this looks like a covariance"),
        (with_cell(1, 1, -1), r"C\[1, 1\] is -1, but must be positive"),
        (GOOD - np.diag(GOOD.diagonal()), "diagonal is all zeros"),
        (with_cell(0, 3, np.nan), r"C\[0, 3\] is missing"),
        (with_cell(0, 3, np.inf), r"C\[0, 3\] is infinite"),
        (np.full((3, 3), np.nan), "holds no numbers"),
        (of_three(0.1, 1.5, 0.2), r"C\[0, 2\] is a correlation of 1.5"),
        (of_three(0.1, 1e308, 0.2), r"C\[0, 2\] is a correlation of 1e\+308"),
        (of_three(0.3, -1, -0.3), r"rank is 2 of 3.*C\[0, 2\] is -1"),
        (np.stack([GOOD, GOOD, 2 * GOOD]), "^Matrix 2 of the batch: .*covariance"),
        (np.ones((4, 4, 7)), r"shape \(7, 4, 4\) is expected"),
        (np.ones(3), "Pass square matrices"),
        (np.eye(2, dtype=complex), "complex"),
    ],
)
def test_a_fault_is_named(C, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        invgft.forward(C)


STORED = {
    "float64": lambda C: C,
    "float32": lambda C: C.astype(np.float32),
    "six decimals": lambda C: C.round(6),
    "five digits": lambda C: np.char.mod("%.5g", C).astype(float),
}


@pytest.mark.parametrize("stored", STORED.values(), ids=STORED)
@pytest.mark.parametrize(("n", "observations"), [(3, 3), (10, 5), (10, 10), (40, 20)])
def test_rounding_does_not_hide_that_a_matrix_is_singular(stored, n, observations):
    draws = np.random.default_rng(n).standard_normal((50, n, observations))
    C = np.array([stored(np.corrcoef(draw)) for draw in draws], float)
    result = transform(C, ForwardOptions())
    # Rounding lifts a single zero eigenvalue past the last digit about once in a hundred times.
    lone = n == observations and stored is not STORED["float64"]
    assert np.sum(result.status == "invalid_input") >= (48 if lone else 50)
    right = np.char.find(result.reason, f"rank is {observations - 1} of {n}") >= 0
    assert right.sum() >= 48


@pytest.mark.parametrize("rho", [0.99, 0.9999, 0.999999, 1 - 1e-10, 1 - 2.0**-20])
def test_a_correlation_near_one_is_still_valid(rho):
    z = invgft.forward([[1, rho], [rho, 1]])
    assert z[0] == pytest.approx(np.arctanh(rho), rel=1e-6)


def test_a_dataframe_is_aligned_and_named_by_its_labels():
    frame = pd.DataFrame(GOOD, index=list("abcd"), columns=list("abcd"))
    np.testing.assert_array_equal(invgft.forward(frame.loc[list("dbac")]), invgft.forward(GOOD))
    frame.loc["c", :] = frame.loc[:, "c"] = np.nan
    with pytest.raises(invgft.InvalidInput, match="Variable 'c' has no correlations"):
        invgft.forward(frame)


def test_a_refused_item_leaves_the_others_as_they_are_alone():
    C = np.stack([of_three(0.1, 0.2, 0.3), 4 * np.eye(3), of_three(0.9, 0.9, -0.9)])
    result = transform(C, ForwardOptions(repair="nearest"))
    assert result.status.tolist() == ["ok", "invalid_input", "repaired"]
    assert [bool(reason) for reason in result.reason] == [False, True, False]
    assert np.sum(result.status == "invalid_input") == 1 and np.isnan(result.z[1]).all()
    np.testing.assert_array_equal(result.z[:1], invgft.forward(C[:1]))
    assert result.logdet[0] == pytest.approx(np.linalg.slogdet(C[0])[1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"standardise": True}, "Did you mean 'standardize'"),
        ({"repair": "near"}, "Did you mean 'nearest'"),
        ({"repair": "nearest", "floor": 0}, "between 0 and 1"),
        ({"shrinkage": 1.5}, "from 0 to 1"),
        ({"shrinkage": True}, "from 0 to 1"),
        ({"errors": "ignore"}, "Unknown errors"),
        ({"floor": 1e-4}, "applies only to a repair"),
    ],
)
def test_options_are_checked(options, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        invgft.forward(GOOD, **options)


@pytest.mark.parametrize("shrinkage", [1e-3, 0.3, 1])
@pytest.mark.parametrize("n", [13, 40])
def test_shrinkage_maps_a_window_shorter_than_n(n, shrinkage):
    covariance = np.cov(np.random.default_rng(n).normal(size=(n, 6)))
    deviations = np.sqrt(covariance.diagonal())
    C = covariance / np.outer(deviations, deviations)
    expected = invgft.vecl(scipy.linalg.logm((1 - shrinkage) * C + shrinkage * np.eye(n)))
    np.testing.assert_allclose(invgft.forward(C, shrinkage=shrinkage), expected, atol=1e-11)
    z = invgft.forward([covariance], standardize=True, shrinkage=shrinkage)
    np.testing.assert_allclose(z[0], expected, atol=1e-11)


@pytest.mark.parametrize(
    ("C", "shrinkage", "words"),
    [
        (of_three(0.1, 1.5, 0.2), 0.5, "correlation of 1.5"),
        (with_cell(2, 1, 0.5), 1, "not symmetric"),
        (of_three(0.9, 0.9, -0.9), 0.01, "not positive definite.*Raise shrinkage"),
        (np.corrcoef(WINE[:8].T).round(5), 1e-9, "singular.*raise shrinkage"),
    ],
)
def test_shrinkage_covers_up_no_fault(C, shrinkage, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        invgft.forward(C, shrinkage=shrinkage)


def test_a_bad_matrix_may_become_a_row_of_nan():
    dead = with_cell(slice(None), 2, np.nan, with_cell(2, slice(None), np.nan))
    with pytest.warns(invgft.ConvergenceWarning, match="1 of 4.*Matrix 1, 0.*Variable 2") as caught:
        z = invgft.forward([[GOOD, GOOD], [dead, GOOD]], errors="nan")
    assert caught[0].filename == __file__
    assert np.isnan(z).all(axis=-1).tolist() == [[False, False], [True, False]]
    np.testing.assert_array_equal(z[0], invgft.forward([GOOD, GOOD]))
    with pytest.warns(invgft.ConvergenceWarning, match="The matrix got a z of NaN"):
        assert np.isnan(invgft.forward(dead, errors="nan")).all()


@pytest.mark.parametrize("seed", range(5))
def test_float32_data_does_not_hide_that_a_variable_is_a_sum_of_others(seed):
    data = np.random.default_rng(seed).normal(4, 1, (500, 3))
    data = np.column_stack([data, data.sum(axis=1)]).astype(np.float32)
    with pytest.warns(invgft.ConvergenceWarning, match="rounding noise"):
        invgft.forward(np.corrcoef(data.T))


@pytest.mark.parametrize("order", ["column", "row"])
@pytest.mark.parametrize("n", [201, 513])
@pytest.mark.slow
def test_a_large_matrix_has_the_same_bits_on_any_number_of_threads(n, order):
    sample = np.corrcoef(np.random.default_rng(n).normal(size=(n, 2 * n)))
    batch = np.stack([sample, np.eye(n), 0.3 + 0.7 * np.eye(n)])
    kept, found = batch.copy(), transform(batch, ForwardOptions(order=order), threads=2)
    lam, Q = np.linalg.eigh(batch)
    log = (Q * np.log(lam)[:, None]) @ Q.mT
    np.testing.assert_allclose(found.z, invgft.vecl(log, order=order), rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.x, log.diagonal(0, 1, 2), rtol=0, atol=1e-12)
    for threads in (1, 2, 5):
        z = invgft.forward(sample, order=order, threads=threads)
        np.testing.assert_array_equal(z, found.z[0])
    np.testing.assert_array_equal(batch, kept)


def test_a_large_matrix_is_checked_like_a_small_one():
    C = np.corrcoef(np.random.default_rng(0).normal(size=(210, 150)))
    with pytest.raises(invgft.InvalidInput, match="rank is 149 of 210"):
        invgft.forward(C)
    half = np.where(np.tri(210), 0.9 * C + 0.1 * np.eye(210), np.nan)
    np.testing.assert_allclose(invgft.forward(half), invgft.forward(C, shrinkage=0.1), atol=1e-13)
