"""What `inverse` takes, what it reports, and what a result may not depend on."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import invgft
from invgft._core.solution import FIELDS

Z = np.array([0.6, 0.2, -0.3, 0.1, 0.0, 0.4])
every_kernel = pytest.mark.parametrize("kernel", ["auto", "squaring", "array", "eigen"])


def mixed_batch(n, count):
    """Easy and hard items side by side."""
    rng = np.random.default_rng(n)
    scales = rng.choice([0, 0.1, 1, 3, 30], (count, 1)) / np.sqrt(n)
    return scales * rng.normal(size=(count, n * (n - 1) // 2))


def assert_same(a, b, rows=slice(None)):
    for name in FIELDS.keys() - {"history"}:
        assert_array_equal(getattr(a, name), getattr(b, name)[rows], err_msg=name)


@pytest.mark.parametrize("n", [*range(2, 35), 47, 48, 49, 65])
def test_a_batch_agrees_with_single_calls_and_with_the_eigen_kernel(n):
    z = mixed_batch(n, 19)
    batch = invgft.inverse(z)
    assert_allclose(batch.C, [invgft.inverse(row).C for row in z], rtol=0, atol=1e-12)
    assert_allclose(batch.C, invgft.inverse(z, kernel="eigen").C, rtol=0, atol=1e-12)


@pytest.mark.parametrize("n", [3, 10, 32, 35])
def test_the_bits_depend_neither_on_neighbours_nor_on_threads(n):
    z, order = mixed_batch(n, 2000), np.random.default_rng(0).permutation(2000)
    whole = invgft.inverse(z, threads=1)
    assert_same(invgft.inverse(z[order], threads=3), whole, order)
    assert_same(invgft.inverse(z[5:6]), whole, slice(5, 6))


@pytest.mark.slow
def test_threads_may_call_at_once_and_blas_keeps_its_setting():
    calls = [(mixed_batch(n, 40), kernel) for n in (4, 12, 30) for kernel in ("auto", "eigen")] * 3

    def call(arguments):
        return invgft.inverse(arguments[0], kernel=arguments[1])

    expected = [call(each) for each in calls]
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(6) as pool:
        before = threadpool_info()
        for found, alone in zip(pool.map(call, calls), expected, strict=True):
            assert_same(found, alone)
        assert threadpool_info() == before


@every_kernel
@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3), (2, 0)])
@pytest.mark.parametrize("n", [1, 2, 4, 34])
def test_leading_axes_are_batch_axes(kernel, batch, n):
    found = invgft.inverse(np.zeros((*batch, n * (n - 1) // 2)), kernel=kernel)
    assert_allclose(found.C, np.broadcast_to(np.eye(n), (*batch, n, n)), atol=1e-15, strict=True)
    assert found.x.shape == (*batch, n)
    assert np.shape(found.status) == batch
    assert isinstance(found.iterations, np.ndarray if batch else int)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda z: z.astype(int),
        lambda z: z.astype(np.float32),
        lambda z: z.astype(">f8"),
        np.asfortranarray,
        lambda z: np.repeat(z, 2, axis=1)[:, ::2],
        lambda z: np.frombuffer(z.tobytes()).reshape(z.shape),
        pd.DataFrame,
        np.ndarray.tolist,
    ],
)
def test_any_real_array_is_taken_and_left_alone(spelling):
    z = np.array([[1.0, 0, -1], [2, 1, 0]])
    given = spelling(z)
    assert_array_equal(invgft.inverse(given).C, invgft.inverse(z).C)
    assert_array_equal(given, z)


@pytest.mark.parametrize(
    ("z", "options", "words"),
    [
        (np.zeros(4), {}, r"3 \(n = 3\).*6 \(n = 4\)"),
        ([0.1, np.nan, 0], {}, r"z\[1\] is NaN"),
        ([0.1, 0, 1001], {}, r"z\[2\] is beyond the limit"),
        ([1j], {}, "complex"),
        ([True], {}, "booleans"),
        (["0.5"], {}, "text"),
        ([None], {}, "object"),
        ([[0.1], [0.1, 0.2, 0.3]], {}, "different lengths"),
        (Z, {"x0": [0, 0]}, r"needs \(4,\)"),
        (Z, {"x0": [0, np.inf, 0, 0]}, r"x0\[1\]"),
        (Z, {"toll": 1e-9}, "Did you mean 'tol'"),
        (Z, {"tol": 0}, "positive"),
        (Z, {"threads": 0}, "threads"),
        (Z, {"kernel": "squaring", "method": "broyden"}, r"fp\+n only"),
    ],
)
def test_a_fault_is_named(z, options, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        invgft.inverse(z, **options)


@every_kernel
@pytest.mark.parametrize("n", [4, 34])
def test_a_bad_item_fails_alone(kernel, n):
    z = mixed_batch(n, 20)
    good = invgft.inverse(z, kernel=kernel)
    z[3, 1], z[17, 0] = np.nan, -1e9
    with pytest.warns(invgft.ConvergenceWarning, match=r"2 of 20 .* Item 3: z\[1\]"):
        found = invgft.inverse(z, kernel=kernel)
    assert_array_equal(np.flatnonzero(found.status == "invalid_input"), [3, 17])
    assert np.isnan(found.C[[3, 17]]).all()
    assert_array_equal(found.C[found.converged], good.C[found.converged])


@every_kernel
@pytest.mark.parametrize("z", [4 * Z, [4 * Z]])
def test_running_out_of_iterations_is_announced_with_a_true_residual(kernel, z):
    with pytest.warns(invgft.ConvergenceWarning, match="Raise max_iter"):
        found = invgft.inverse(z, kernel=kernel, max_iter=1)
    lam, Q = np.linalg.eigh(invgft.unvecl(4 * Z) + np.diag(found.x.ravel()))
    assert np.all(found.status == "max_iterations")
    assert_allclose(found.residual, np.abs(Q**2 @ np.exp(lam) - 1).max(), rtol=1e-6)


@every_kernel
@pytest.mark.kernels
def test_the_history_and_the_counts_tell_the_work(kernel):
    found = invgft.inverse(Z, kernel=kernel, history=True)
    assert len(found.history) == found.iterations + 1 <= found.evaluations
    assert found.history[0].step == "start"
    assert found.history[-1] == (found.residual, "newton")
    assert found.kernel == ("squaring" if kernel == "auto" else kernel)
    assert found.eigendecompositions == (found.evaluations if kernel == "eigen" else 0)


@pytest.mark.parametrize("z", [Z, [Z]])
@pytest.mark.parametrize("offset", [0, 1e-3, 5, 3000])
def test_any_start_leads_to_the_same_matrix(z, offset):
    cold = invgft.inverse(z)
    warm = invgft.inverse(z, x0=cold.x + offset * np.array([1, -1, 0.5, 0]))
    assert np.all(warm.warm_start == "given")
    assert_allclose(warm.C, cold.C, rtol=0, atol=2e-13)


@pytest.mark.kernels
def test_a_batch_allocates_little_besides_its_result():
    z = np.random.default_rng(0).normal(0, 0.3, (50_000, 10))
    invgft.inverse(z[:100])
    tracemalloc.start()
    found = invgft.inverse(z)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.3 * (found.C.nbytes + found.x.nbytes)
