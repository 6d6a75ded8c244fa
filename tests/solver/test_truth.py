"""Every kernel against answers that were found without it."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

import invgft
from invgft import designs
from invgft._core.rules import rounding_floor
from tests.solver.calculus.cases import every_family

# A batch of small matrices goes into SIMD lanes, and a single one into panels.
SOLVERS = {
    "eigen": lambda z, **options: invgft.inverse(z, kernel="eigen", **options),
    "array": lambda z, **options: invgft.inverse(z, kernel="array", **options),
    "panels": lambda z, **options: invgft.inverse(z, kernel="squaring", **options),
    "lanes": lambda z, **options: first(invgft.inverse([z], kernel="squaring", **options)),
}
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def first(batch):
    fields = {name: getattr(batch, name) for name in ("C", "x", "logdet", "status", "residual")}
    return invgft.Solution._from_fields({name: value[0] for name, value in fields.items()})


@pytest.fixture(params=SOLVERS.values(), ids=SOLVERS, scope="module")
def solve(request):
    return request.param


@st.composite
def vectors(draw):
    n, rng = draw(st.integers(2, 24)), np.random.default_rng(draw(st.integers(0, 2**32)))
    return designs.gaussian(n, rng, draw(st.floats(0, 1.5)) / np.sqrt(n))


@every_family(4, 7)
@pytest.mark.slow
def test_fifty_digits(solve, z):
    found = solve(z)
    with mpmath.workdps(50):
        Z = mpmath.matrix(invgft.unvecl(z))

        def excess(*x):
            C = mpmath.expm(Z + mpmath.diag(x))
            return [C[i, i] - 1 for i in range(len(x))]

        # Newton's method with a fixed Jacobian gains a dozen digits a step.
        x, h = mpmath.matrix(found.x), 1e-20
        here = mpmath.matrix(excess(*x))
        columns = [mpmath.matrix(excess(*(x + h * mpmath.matrix(e)))) for e in np.eye(len(x))]
        H = mpmath.matrix([list((column - here) / h) for column in columns]).T
        assert float(mpmath.norm(here, mpmath.inf)) < found.residual + 2e-14  # it may be a bound
        for _ in range(3):
            x -= mpmath.lu_solve(H, excess(*x))
        assert mpmath.norm(mpmath.matrix(excess(*x))) < 1e-45
        C = np.array(mpmath.expm(Z + mpmath.diag(x)).tolist(), float)
    assert_allclose(found.x, np.array(list(x), float), rtol=0, atol=5e-13)
    assert_allclose(found.C, C, rtol=0, atol=2e-13)


@pytest.mark.parametrize("z", [0, 1e-300, 1e-8, -0.3, 0.8675, 3, -12, 19, 400])
def test_two_variables_give_fishers_transformation(solve, z):
    found = solve([z])
    assert_allclose(found.C[0, 1], np.tanh(z), rtol=1e-13, atol=1e-15)
    assert_allclose(found.x, np.log(2) - np.logaddexp(z, -z), rtol=1e-14, atol=2e-13)


@pytest.mark.parametrize("n", [3, 8, 17, 32, 33, 64, 130])
@pytest.mark.parametrize("nz", [-4, -0.5, 0.1, 3, 12])
def test_equicorrelation(solve, n, nz):
    found = solve(np.full(n * (n - 1) // 2, nz / n))
    assert_allclose(invgft.vecl(found.C), np.expm1(nz) / (np.exp(nz) + n - 1), rtol=0, atol=2e-13)


@every_family(3, 9, 16, 31, 50)
def test_the_result_is_the_exponential_that_it_claims_to_be(solve, z):
    found = solve(z)
    E = scipy.linalg.expm(invgft.unvecl(z) + np.diag(found.x))
    assert found.status == "converged"
    assert found.residual < 1e-13
    assert_allclose(found.C, E, rtol=0, atol=2e-13)
    assert_array_equal(found.C, found.C.T)
    assert_array_equal(found.C.diagonal(), 1)
    assert_allclose(found.logdet, np.linalg.slogdet(E).logabsdet, atol=1e-10)


@pytest.mark.parametrize("name", ["iris", "wine", "diabetes", "breast_cancer"])
def test_real_correlations_come_back(solve, name):
    C = np.corrcoef(getattr(datasets, f"load_{name}")().data.T)
    assert_allclose(solve(invgft.forward(C)).C, C, rtol=0, atol=1e-12)


@seeded
@given(vectors())
def test_round_trip(solve, z):
    assert_allclose(invgft.forward(solve(z).C), z, rtol=0, atol=1e-11)


@seeded
@given(vectors(), st.integers(0, 2**32))
def test_renaming_and_negating_variables_commutes(solve, z, seed):
    rng, Z = np.random.default_rng(seed), invgft.unvecl(z)
    P = rng.permutation(np.diag(rng.choice([-1.0, 1.0], len(Z))))
    assert_allclose(solve(invgft.vecl(P @ Z @ P.T)).C, P @ solve(z).C @ P.T, rtol=0, atol=3e-13)


@seeded
@given(vectors())
def test_both_orders_give_one_matrix(solve, z):
    Z = invgft.unvecl(z)
    assert_array_equal(Z[np.triu_indices(len(Z), 1)], z)
    assert_array_equal(solve(Z[np.tril_indices(len(Z), -1)], order="row").C, solve(z).C)


@pytest.mark.parametrize("n", [3, 10, 40])
def test_an_unreachable_tolerance_ends_at_the_rounding_floor(solve, n):
    z = designs.gaussian(n, 1, 2)
    found = solve(z, tol=1e-300)
    norm = np.linalg.norm(invgft.unvecl(z) + np.diag(found.x), 2)
    assert found.status == "rounding_floor" or found.residual == 0
    assert found.residual <= rounding_floor(n, norm)


@pytest.mark.parametrize(
    "design",
    [
        lambda rng: designs.wishart(100, rng),
        lambda rng: designs.one_factor(100, rng),
        lambda rng: designs.gaussian(50, rng, 2),
        lambda rng: designs.gaussian(50, rng, 4),
        lambda rng: designs.gaussian(50, rng, 100),
        lambda rng: designs.gaussian(10, rng, 200),
    ],
    ids=["wishart", "one-factor", "sigma-2", "sigma-4", "sigma-100", "sigma-200"],
)
@pytest.mark.kernels
def test_the_default_kernel_converges_on_the_random_designs(design):
    found = invgft.inverse([design(seed) for seed in range(30)])
    assert found.converged.all()
    assert found.evaluations.max() < 200
    for C in found.C[found.positive_definite]:
        np.linalg.cholesky(C)
