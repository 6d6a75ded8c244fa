"""The counts that the paper publishes. docs/reproduction.md has them on many more draws."""

import numpy as np
import pytest

import invgft
from invgft import designs

TOEPLITZ = {rho: designs.toeplitz(100, rho) for rho in (0.5, 0.9, 0.99)}
FIRST_DRAFT = "gradient,sqrt-forcing,unnormalized,phase,full-start"


def draws(design, count):
    rng = np.random.default_rng(0)
    return np.array([design(rng) for _ in range(count)])


@pytest.fixture(scope="module")
def sigma_2():
    return draws(lambda rng: designs.gaussian(50, rng, 2), 11)


@pytest.mark.parametrize(
    ("rho", "preconditioner", "eigendecompositions", "products"),
    [
        (0.5, "diagonal", 5, 15),
        (0.9, "diagonal", 6, 30),
        (0.99, "diagonal", 6, 29),
        (0.5, "quadrature", 5, 15),
        (0.9, "auto", 5, 8),
        (0.99, "auto", 6, 20),
    ],
)
def test_toeplitz_by_fpn(rho, preconditioner, eigendecompositions, products):
    solution = invgft.inverse(TOEPLITZ[rho], kernel="eigen", preconditioner=preconditioner)
    assert solution.status == "converged"
    assert solution.eigendecompositions == solution.evaluations == eigendecompositions
    assert solution.hessian_products == pytest.approx(products, abs=1)


@pytest.mark.parametrize(
    ("options", "published"),
    [
        ({"method": "fixed-point"}, [15, 41, 89]),
        ({"method": "broyden"}, [5, 8, 8]),
        ({"method": "newton"}, [4, 5, 5]),
        ({"variant": FIRST_DRAFT}, [7, 8, 9]),
    ],
    ids=["fixed-point", "broyden", "newton", "first-draft"],
)
def test_toeplitz_by_the_comparators(options, published):
    solution = invgft.inverse(np.array([*TOEPLITZ.values()]), **options)
    assert solution.eigendecompositions.tolist() == pytest.approx(published, abs=1)


@pytest.mark.parametrize(
    ("design", "published"),
    [
        (lambda rng: designs.wishart(100, rng), 5),
        (lambda rng: designs.one_factor(100, rng), 7),
        (lambda rng: designs.gaussian(50, rng, 2), 10),
        (lambda rng: designs.gaussian(50, rng, 4), 14),
    ],
    ids=["wishart", "one-factor", "sigma=2", "sigma=4"],
)
def test_random_designs_by_fpn(design, published):
    solution = invgft.inverse(draws(design, 21), kernel="eigen")
    assert np.median(solution.eigendecompositions) == pytest.approx(published, abs=1)


@pytest.mark.parametrize(
    ("method", "variant", "published"),
    [
        ("fixed-point", "", 473),
        ("newton", "", 9),
        ("broyden", "globalized", 29),
        ("anderson", "", 92),
        ("anderson", "memory=20,guarded", 63),
        ("lbfgs", "", 88),
        ("lbfgs", "globalized", 59),
        ("fp+n", FIRST_DRAFT, 17),
        ("fp+n", "unnormalized,phase,full-start", 13),
        ("fp+n", "gradient,full-start", 17),
        ("fp+n", "sqrt-forcing", 13),
    ],
)
@pytest.mark.slow
def test_medians_at_sigma_2(sigma_2, method, variant, published):
    solution = invgft.inverse(sigma_2, method=method, variant=variant)
    assert np.median(solution.eigendecompositions) == pytest.approx(published, rel=0.1, abs=1)


def test_broyden_diverges_at_sigma_4_and_says_so():
    z = draws(lambda rng: designs.gaussian(50, rng, 4), 8)
    with pytest.warns(invgft.ConvergenceWarning, match="broke down"):
        solution = invgft.inverse(z, method="broyden")
    assert np.count_nonzero(solution.status == "diverged") >= 7
    assert np.all(np.abs(solution.C) <= 1)
