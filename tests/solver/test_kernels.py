"""Which kernel solves an item, with how much work, and on how many threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import designs
from invgft._core.threads import granted_cores, over_rows
from invgft._kernels import availability, lazy, squaring
from tests.solver.test_inverse import assert_same, mixed_batch


def star(i, j, n):
    return j == 0


GRAPHS = {
    "star": star,
    "path": lambda i, j, n: i == j + 1,
    "bipartite": lambda i, j, n: (j <= n // 3) & (i > n // 3),
    "block-diagonal": lambda i, j, n: 3 * i // n == 3 * j // n,
    "one-element": lambda i, j, n: (i == n - 1) & (j == 0),
}


def on_graph(edges, n, values):
    """The z with `values` on the edges, which are given by a test of i > j, and zero elsewhere."""
    j, i = np.triu_indices(n, 1)
    return np.where(edges(i, j, n), values, 0.0)


def assert_solves(found, z):
    """C is exp A at the returned x, by an eigendecomposition. Only x* gives a unit diagonal."""
    lam, Q = np.linalg.eigh(invgft.unvecl(z) + np.diag(found.x))
    assert found.converged
    assert_allclose(found.C, (Q * np.exp(lam)) @ Q.T, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kernel", ["auto", "array"])
@pytest.mark.parametrize("edges", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize(
    ("n", "values"),
    [
        *((n, (1000, 10, 100, -3)) for n in (5, 20, 61)),
        (127, (1000, 10)),
        pytest.param(230, (100,), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_graphs_with_heavy_edges_are_solved(kernel, edges, n, values):
    rng = np.random.default_rng(n)
    for value in values:
        scatter = rng.uniform(0.5, 1, n * (n - 1) // 2) if n < 100 and value > 10 else 1
        z = on_graph(edges, n, value * scatter)
        assert_solves(invgft.inverse(z, kernel=kernel), z)


@pytest.mark.parametrize("kernel", ["squaring", "array"])
@pytest.mark.parametrize(("n", "value"), [(40, 10), (100, 100), (127, 1000), (300, 10)])
def test_the_squaring_kernels_solve_a_star_in_a_few_steps(kernel, n, value):
    found = invgft.inverse(on_graph(star, n, value), kernel=kernel)
    assert found.converged
    assert found.evaluations <= 25


def test_squaring_waits_for_its_kernels_and_auto_does_not(monkeypatch):
    def not_yet(call):
        def unless_waiting(*arguments):
            if not availability.must_wait():
                raise availability.NotCompiledYet
            return call(*arguments)

        return unless_waiting

    z = designs.wishart(5, 0)
    compiled, session = invgft.inverse([z, z]), invgft.Session()
    with monkeypatch.context() as cold:
        cold.setenv(availability.WAIT_FOR_KERNELS, "0")
        for name in "solve_in_lanes", "solve_in_panels":
            cold.setattr(lazy.squaring, name, not_yet(getattr(squaring, name)))
        assert_same(invgft.inverse([z, z], kernel="squaring"), compiled)
        assert_same(invgft.inverse([z, z]), invgft.inverse([z, z], kernel="array"))
        assert session.step([z, 1.01 * z]).kernel.tolist() == ["array", "array"]
    changed_over = session.step(z)
    assert changed_over.kernel == compiled.kernel[0]
    assert_allclose(changed_over.C, compiled.C[0], rtol=0, atol=1e-13)


@pytest.mark.kernels
def test_auto_hands_over_when_it_makes_no_progress(monkeypatch):
    z = designs.gaussian(20, 0, 100)
    patient = invgft.inverse(z)
    monkeypatch.setattr(squaring, "PATIENCE", 2)
    found = invgft.inverse(z)
    assert (patient.kernel, found.kernel) == ("squaring", "eigen")
    assert_allclose(found.C, patient.C, rtol=0, atol=1e-10)
    assert invgft.inverse(z, kernel="squaring").kernel == "squaring"


@pytest.mark.parametrize("n", [2, 3, 10, 21, 32])
@pytest.mark.kernels
def test_the_lanes_solve_ordinary_batches_by_themselves(n, monkeypatch):
    def forbidden(*_):
        pytest.fail("The lanes left an item to the panels.")

    z = [
        *(designs.wishart(n, seed) for seed in range(20)),
        *(designs.one_factor(n, seed) for seed in range(20)),
        *(designs.toeplitz(n, rho) for rho in (0, -0.5, 0.9, 0.99)),
    ]
    monkeypatch.setattr(squaring, "solve_in_panels", forbidden)
    assert (invgft.inverse(z).kernel == "squaring").all()


@pytest.mark.parametrize(("n", "kernel"), [(4, "auto"), (20, "auto"), (34, "auto"), (9, "array")])
def test_a_history_does_not_change_the_run(n, kernel):
    z = mixed_batch(n, 40)
    found = invgft.inverse(z, history=True, kernel=kernel)
    assert_same(found, invgft.inverse(z, kernel=kernel))
    for i, history in enumerate(found.history):
        assert len(history) == found.iterations[i] + 1
        assert (history[0].step, history[-1].residual) == ("start", found.residual[i])


@pytest.mark.parametrize(
    ("z", "evaluations", "products"),
    [
        (designs.toeplitz(100, 0.5), 4, 13),
        (designs.toeplitz(100, 0.99), 5, 26),
        (designs.one_factor(100, 0), 4, 21),
    ],
)
@pytest.mark.kernels
def test_a_cold_start_takes_few_products(z, evaluations, products):
    found = invgft.inverse(z)
    assert found.evaluations <= evaluations
    assert found.matrix_products <= products


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-9, 1e-11, 1e-13])
def test_the_last_evaluation_is_exact_at_any_tolerance(tol):
    z = designs.toeplitz(40, 0.99)
    found = invgft.inverse(z, tol=tol)
    lam, Q = np.linalg.eigh(invgft.unvecl(z) + np.diag(found.x))
    assert found.residual < tol
    assert abs(found.residual - np.abs(Q**2 @ np.exp(lam) - 1).max()) < 2e-14


def diagonal_of_exp(A):
    """By a Taylor series of exp - I in extended precision."""
    squarings, identity = 3 + int(np.log2(1 + np.linalg.norm(A, 2))), np.eye(len(A))
    A, E = A.astype(np.longdouble), 0 * identity
    for k in range(12, 0, -1):
        E = A / (k << squarings) @ (identity + E)
    for _ in range(squarings):
        E = E @ E + 2 * E
    return 1 + E.diagonal()


@pytest.mark.kernels
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize(
    "z",
    [
        designs.toeplitz(33, 0.5),
        designs.toeplitz(40, 0.99),
        designs.wishart(10, 0),
        designs.wishart(37, 0),
        designs.one_factor(45, 0),
        designs.gaussian(20, 0, 1),
    ],
)
def test_the_residual_after_an_update_bounds_the_true_one(z):
    found, again = invgft.inverse(z), invgft.inverse(z, tol=1e-15)
    true = np.abs(diagonal_of_exp(invgft.unvecl(z) + np.diag(found.x)) - 1).max()
    assert true <= found.residual < 1e-13
    assert_array_equal(found.C, found.C.T)
    assert_allclose(found.C, again.C, rtol=0, atol=6e-15)


@pytest.mark.parametrize("threads", [2, 3])
def test_large_items_agree_with_eigen_and_get_the_same_bits_on_any_threads(threads):
    zs, y = designs.random_walk(235, 0, steps=3), np.random.default_rng(0).normal(size=235)

    def results(threads):
        session = invgft.Session(threads=threads)
        likelihood = invgft.loglik(zs[0], y, df=5, threads=threads)
        return (
            invgft.inverse(zs[0], threads=threads).C,
            invgft.inverse(zs, threads=threads).C,
            [session.step(z).C for z in zs],
            likelihood.value,
            likelihood.grad,
        )

    alone = results(1)
    for shared, expected in zip(results(threads), alone, strict=True):
        assert_array_equal(shared, expected)
    assert_allclose(alone[0], invgft.inverse(zs[0], kernel="eigen").C, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("rows", "threads", "grants"),
    [(1, 1, [1]), (1, 4, [4]), (2, 4, [2, 2]), (3, 2, [1, 1, 2]), (4, 2, [1, 1, 1, 1])],
)
def test_long_items_share_the_cores_that_would_be_idle(rows, threads, grants):
    assert over_rows(lambda _: granted_cores(), rows, 1.0, threads) == grants
