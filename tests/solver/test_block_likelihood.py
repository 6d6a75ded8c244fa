"""`loglik_blocks` against the dense likelihood, compiled and as Python runs it."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import loglik_blocks
from invgft._blocks import run
from invgft._kernels.lazy import Unavailable
from tests.solver.test_blocks import SIZES, draw

VALUES, GROUPS = np.array([[0.3, 0.1], [0.1, 0.2]]), [0, 1, 0, 1, 1]


class NoCompiler:
    def __getattr__(self, name):
        raise Unavailable


@pytest.fixture(params=["compiled", "python"])
def either_way(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(run, "compiled", NoCompiler())


def dense(values, y, groups, df):
    """The value, and the dense gradient added up over the elements that each value stands for."""
    z = invgft.vecl(values[np.ix_(groups, groups)])
    found, member = invgft.loglik(z, y, df=df), np.eye(len(values))[groups]
    grad = member.T @ invgft.unvecl(found.grad) @ member
    return found.value, grad - np.diag(grad.diagonal()) / 2


@pytest.mark.parametrize("df", [None, 2.5, 1e9])
@pytest.mark.parametrize("scale", [0, 1e-9, 1, 3])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_it_agrees_with_the_dense_likelihood(sizes, scale, df, either_way):
    rng = np.random.default_rng(len(sizes))
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    values, y = draw(sizes, rng, scale), rng.normal(size=len(groups))
    found, (value, grad) = loglik_blocks(values, y, groups, df=df), dense(values, y, groups, df)
    assert (found.converged, found.reason, type(found.value)) == (True, "", float)
    assert found.value == pytest.approx(value, rel=1e-11)
    assert_allclose(found.grad, grad, rtol=0, atol=1e-10 * max(1, np.abs(grad).max()))


@pytest.mark.parametrize("scale", [1, 40, 1e3])
def test_the_inverse_is_the_same_without_a_compiler(scale, monkeypatch):
    sizes = [30, 1, 12, 2, 5]
    values = draw(sizes, np.random.default_rng(1), scale, batch=(3,)).clip(-1000, 1000)
    compiled = invgft.inverse_blocks(values, sizes)
    monkeypatch.setattr(run, "compiled", NoCompiler())
    assert_allclose(invgft.inverse_blocks(values, sizes).values, compiled.values, atol=1e-10)


def test_a_size_that_no_dense_matrix_fits_against_differences():
    rng, sizes = np.random.default_rng(2), [60_000, 1, 40_000, 7]
    groups, loadings = np.repeat(np.arange(4), sizes), np.array([0.3, 0.5, 0.6, 0.7])
    values = invgft.forward_blocks(np.outer(loadings, loadings) + 0.1 * np.eye(4), sizes)
    y, direction = rng.normal(size=len(groups)), draw(sizes, rng)
    steps = 1e-3 * np.array([-2, -1, 1, 2])[:, None, None] * direction
    near = loglik_blocks(values + steps, y, groups, df=7, grad=False)
    assert near.grad is None
    slope = np.tril(loglik_blocks(values, y, groups, df=7).grad * direction).sum()
    assert slope == pytest.approx(near.value @ [1, -8, 8, -1] / 12e-3, rel=1e-6)


def test_values_follow_the_sorted_labels():
    y, labels = np.array([-1, 0.3, 2, 0.5, 0.1]), ["bank", "oil", "oil", "bank", "bank"]
    C = invgft.inverse_blocks(VALUES, [3, 2]).dense()
    expected = scipy.stats.multivariate_normal(cov=C).logpdf(y[[0, 3, 4, 1, 2]])
    for groups in (labels, np.array(labels, object), [-3, 20.5, 20.5, -3, -3]):
        assert loglik_blocks(VALUES, y, groups).value == pytest.approx(expected, rel=1e-13)


def test_batches_broadcast_and_no_item_depends_on_the_others():
    rng = np.random.default_rng(3)
    values, y = draw([2, 3], rng, batch=(2, 1)), rng.normal(size=(700, 5))
    whole = loglik_blocks(values, y, GROUPS, df=5, threads=2)
    assert whole.grad.shape == (2, 700, 2, 2)
    alone = loglik_blocks(values[1, 0], y[699], GROUPS, df=5)
    assert whole.value[1, 699] == alone.value
    assert_array_equal(whole.grad[1, 699], alone.grad)
    assert loglik_blocks(VALUES, y[:0], GROUPS).grad.shape == (0, 2, 2)


def test_each_failure_is_named_and_spares_the_others(either_way):
    values, y = np.stack([VALUES] * 5), np.arange(25.0).reshape(5, 5)
    y[1, 2], values[2, 0, 1], y[3, 0], values[4] = np.nan, 0.5, 1e200, 12
    y[4] = 1
    with pytest.warns(invgft.ConvergenceWarning, match="4 of 5.*Item 1: y holds NaN"):
        found = loglik_blocks(values, y, GROUPS)
    failures = ["invalid_input", "invalid_input", "overflow", "ill_conditioned"]
    assert found.status.tolist() == ["converged", *failures]
    assert "symmetric" in found.reason[2]
    assert np.isnan(found.value[1:3]).all() and np.isnan(found.grad[1:3]).all()
    assert found.value[0] == loglik_blocks(VALUES, y[0], GROUPS).value
    with pytest.warns(invgft.ConvergenceWarning, match="after 1 iterations. Raise max_iter"):
        assert np.isnan(loglik_blocks(VALUES, y[[0, 0]], GROUPS, max_iter=1).value).all()


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"groups": [0, 1, 2, 1, 1]}, "3 different labels"),
        ({"groups": [0, 1, 1]}, "a label for 3 variables"),
        ({"groups": [0, 1, np.nan, 1, 1]}, r"groups\[2\] is missing"),
        ({"groups": ["a", "b", None, "a", "b"]}, "cannot be sorted"),
        ({"groups": [GROUPS]}, "one label for each variable"),
        ({"y": np.ones((3, 5)), "values": [VALUES] * 2}, "do not broadcast"),
        ({"y": [np.inf] * 5}, "y holds NaN or infinity"),
        ({"df": 2}, "above 2"),
        ({"kernel": "eigen"}, "Unknown option"),
    ],
)
def test_refusals(changed, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        loglik_blocks(**{"values": VALUES, "y": np.ones(5), "groups": GROUPS} | changed)
