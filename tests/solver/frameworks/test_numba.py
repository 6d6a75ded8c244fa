import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft.numba import inverse, loglik, loglik_blocks, workspace
from tests.solver.calculus.cases import every_family, size

GROUPS = np.array([2, 0, 1, 0, 2, 2, 1], np.int8)
VALUES = np.array([[0.4, 0.1, -0.1], [0.1, 0.3, 0.2], [-0.1, 0.2, 0.1]])


def walk(n, days=12):
    rng = np.random.default_rng(n)
    steps = rng.normal(0, 0.02, (days, n * (n - 1) // 2))
    return rng.normal(0, n**-0.5, steps.shape[1]) + steps.cumsum(0), rng.normal(size=(days, n))


@numba.njit
def all_four(zs, ys, df):
    """Days are columns, so that no array is contiguous."""
    n, days = ys.shape
    work, blocks = workspace(n), workspace(3)
    C, x, grads = np.empty((n, n, days)), np.empty((n, days)), np.empty_like(zs)
    values, block_grad = np.empty((3, days)), np.empty((3, 3))
    for t in range(days):
        values[0, t] = inverse(zs[:, t], C[:, :, t], x[:, t], work)
        values[1, t] = loglik(zs[:, t], ys[:, t], df, grads[:, t], work)
        values[2, t] = loglik_blocks(VALUES, ys[:, t], GROUPS, df, block_grad, blocks)
    return C, x, grads, values, block_grad


@pytest.mark.parametrize("df", [np.inf, 5.0])
@pytest.mark.slow
def test_compiled_code_gets_the_library_s_results(df):
    zs, ys = walk(7)
    C, x, grads, values, block_grad = all_four(zs.T.copy(), ys.T.copy(), df)
    solution, dense = invgft.inverse(zs), invgft.loglik(zs, ys, df=df)
    blocks = invgft.loglik_blocks(VALUES, ys, GROUPS, df=df)
    assert_allclose(C.T, solution.C, atol=1e-12)
    assert_allclose(x.T, solution.x, atol=1e-12)
    assert_allclose(grads.T, dense.grad, atol=1e-10)
    assert_allclose(values, [np.zeros(len(zs)), dense.value, blocks.value], rtol=1e-11)
    assert_allclose(block_grad, blocks.grad[-1], atol=1e-10)


def test_a_bad_day_raises_nothing_and_harms_no_other():
    zs, ys = walk(7)
    clean = all_four(zs.T.copy(), ys.T.copy(), 5.0)[3]
    zs[2, 0], zs[5, 1], ys[8, 0] = np.nan, 1e4, np.inf
    C, x, grads, values, _ = all_four(zs.T.copy(), ys.T.copy(), 5.0)
    clean[0, [2, 5]], clean[1, [2, 5, 8]], clean[2, 8] = 4, np.nan, np.nan
    assert_allclose(values, clean, rtol=1e-11)
    assert np.isnan(C[..., 2]).all() and np.isnan(x[:, 2]).all() and np.isnan(grads[:, 8]).all()
    assert np.isnan(all_four(zs.T.copy(), ys.T.copy(), 2.0)[3][1:]).all()


def test_a_missing_day_is_skipped_as_the_filter_skips_it():
    zs, ys = walk(7)
    clean = all_four(zs.T.copy(), ys.T.copy(), 5.0)[3]
    ys[-1] = np.nan
    _, _, grads, values, block_grad = all_four(zs.T.copy(), ys.T.copy(), 5.0)
    clean[:, -1] = 0
    assert_allclose(values, clean, rtol=1e-11)
    assert not grads[:, -1].any() and not block_grad.any()

    ys[4] = np.nan
    z, score, work, total = zs[0], np.empty(21), workspace(7), 0
    for day in ys:
        total += loglik(z, day, 5.0, score, work)
        z = zs[0] + 0.9 * (z - zs[0]) + 0.01 * score
    assert total == pytest.approx(invgft.score_filter(ys, zs[0], 0.01, 0.9, df=5).value, rel=1e-11)


@pytest.mark.slow
def test_a_z_that_the_squaring_kernel_gives_up_is_handed_over():
    @numba.njit
    def invert(z, C, x):
        return inverse(z, C, x, workspace(len(x)))

    z, C, x = np.full(260 * 259 // 2, 1000.0), np.empty((260, 260)), np.empty(260)
    expected = invgft.inverse(z)
    assert expected.kernel == "eigen"
    assert invert(z, C, x) == 0
    assert_allclose(C, expected.C, atol=1e-12)


@every_family(2, 5, 35)
def test_any_z_may_follow_any_other(z):
    n = size(z)
    y, grad, work = np.linspace(-1, 2, n), np.empty_like(z), workspace(n)
    for each in (z, z, -z[::-1], 0 * z, z):
        expected = invgft.loglik(each, y)
        assert loglik(each, y, np.inf, grad, work) == pytest.approx(expected.value, rel=1e-9)
        assert_allclose(grad, expected.grad, atol=1e-9 * max(1, abs(expected.grad).max()))


@pytest.mark.kernels
def test_the_workspace_carries_the_warm_start():
    from invgft._core.report import REPORT

    work, C, x, evaluations = workspace(10), np.empty((10, 10)), np.empty(10), []
    for z in walk(10, days=1)[0] + [[0], [1e-5]]:
        assert inverse(z, C, x, work) == 0
        evaluations.append(work[: REPORT.itemsize].view(REPORT)["evaluations"][0])
    assert evaluations[1] < evaluations[0]


z, y, C = np.zeros(3), np.zeros(3), np.zeros((3, 3))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (inverse, (np.zeros(6), C, y), "must have the shapes"),
        (inverse, (z, C[:2], y), "must have the shapes"),
        (inverse, (np.zeros(1), C[:2, :2], y[:2]), "another size"),
        (inverse, (z, C.astype("f4"), y), "C has the type"),
        (inverse, (z, C, np.broadcast_to(0.0, 3)), "writable"),
        (inverse, (C, C, y), "real 1-D array"),
        (loglik, (z, y, 5, np.zeros(2)), "must have the lengths"),
        (loglik, (z, y, None, z), "infinity for the Gaussian"),
        (loglik_blocks, (C, y, np.arange(4), 5, C), "as long as y"),
        (loglik_blocks, (C, y, np.arange(1, 4), 5, C), "from 0 to K - 1"),
        (loglik_blocks, (C, y, np.arange(3.0), 5, C), "whole numbers"),
    ],
)
def test_refusals(function, arguments, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        function(*arguments, workspace(3))


def test_compiled_code_is_refused_alike():
    zs, ys = walk(7)
    with pytest.raises(invgft.InvalidInput, match="must have the shapes"):
        all_four(zs.T[1:].copy(), ys.T.copy(), 5.0)


CACHED = """
import invgft, numba, numpy as np

@numba.njit(cache=True)
def correlation(z, C, x):
    return invgft.numba.inverse(z, C, x, invgft.numba.workspace(2)), C[0, 1]

assert correlation(np.full(1, np.nan), np.empty((2, 2)), np.empty(2))[0] == 4  # from Python
print(*correlation(np.ones(1), np.empty((2, 2)), np.empty(2)), len(correlation.stats.cache_hits))
"""


@pytest.mark.kernels
@pytest.mark.slow
def test_numba_may_cache_the_caller(tmp_path):
    (tmp_path / "user.py").write_text(CACHED)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for hits in (0, 1):
        said = subprocess.check_output([sys.executable, tmp_path / "user.py"], env=variables)
        assert_allclose(np.array(said.split(), float), [0, np.tanh(1), hits])
