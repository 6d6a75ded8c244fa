"""Every method and variant, crossed with easy, hard and hopeless input."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm

import invgft
from invgft import designs
from invgft._core.rules import rounding_floor

SAFEGUARDED = [
    {"kernel": "eigen"},
    {"kernel": "eigen", "preconditioner": "quadrature"},
    {"method": "newton"},
]
CHOICES = [
    *SAFEGUARDED,
    {"method": "fixed-point"},
    {"method": "broyden"},
    {"method": "broyden", "variant": "globalized"},
    {"method": "newton-armijo"},
    {"method": "anderson"},
    {"method": "anderson", "variant": "memory=50, guarded"},
    {"method": "lbfgs"},
    {"method": "lbfgs", "variant": "globalized,memory=3"},
    *({"variant": v} for v in ("gradient", "sqrt-forcing", "unnormalized", "phase", "full-start")),
]


def over(choices):
    return pytest.mark.parametrize("options", choices, ids=lambda o: " ".join(o.values()))


def quietly(z, **options):
    with warnings.catch_warnings(action="ignore", category=invgft.ConvergenceWarning):
        return invgft.inverse(z, **options)


@over(CHOICES)
@pytest.mark.parametrize("z", [np.zeros(0), np.array([0.7]), np.zeros(6), designs.wishart(8, 0)])
def test_each_method_finds_the_matrix(options, z):
    solution = invgft.inverse(z, tol=1e-7, history=True, **options)
    E = expm(invgft.unvecl(z) + np.diag(solution.x))
    np.testing.assert_allclose(solution.C, E, atol=1e-7)
    assert solution.residual == pytest.approx(np.abs(np.diag(E) - 1).max(), abs=1e-14)
    assert (solution.status, solution.kernel) == ("converged", "eigen")
    assert solution.history[0].step == "start"
    assert solution.history[-1].residual == solution.residual
    assert len(solution.history) == solution.iterations + 1 <= solution.evaluations


@over(CHOICES)
def test_a_start_at_the_solution_costs_one_evaluation(options):
    z = designs.one_factor(8, 0)
    solution = invgft.inverse(z, x0=invgft.inverse(z).x, tol=1e-12, **options)
    assert (solution.evaluations, solution.iterations) == (1, 0)


@over(CHOICES)
@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_the_cap_on_iterations_holds_in_every_phase(options, max_iter):
    with pytest.warns(invgft.ConvergenceWarning):
        solution = invgft.inverse(designs.gaussian(10, 0, 3), max_iter=max_iter, **options)
    assert (solution.status, solution.iterations) == ("max_iterations", max_iter)


@over(CHOICES)
@pytest.mark.parametrize("x0", [None, 6000 * np.cos(np.arange(6))], ids=["cold", "wild"])
def test_the_edge_of_the_domain_gives_an_honest_status_and_a_finite_matrix(options, x0):
    z = np.clip([designs.gaussian(6, 0, 30), designs.gaussian(6, 1, 600)], -1000, 1000)
    solution = quietly(z, x0=x0, max_iter=60, **options)
    assert np.all(np.abs(solution.C) <= 1)
    np.testing.assert_array_equal(solution.C, solution.C.swapaxes(1, 2))
    assert np.all(solution.residual[solution.converged] < 1e-10)


@over(SAFEGUARDED)
def test_fixed_point_steps_are_taken_while_the_diagonal_underflows(options):
    z = designs.wishart(4, 0)
    solution = invgft.inverse(z, x0=[0, 0, 0, -3000], history=True, **options)
    assert solution.status == "converged"
    apart = invgft.inverse(np.zeros(6), x0=[0, 0, 0, -3000], history=True, **options)
    assert [point.step for point in apart.history] == ["start", "fixed_point"]


@over(SAFEGUARDED)
def test_the_rounding_floor_is_seen_within_a_few_evaluations(options):
    z = designs.one_factor(40, 0)
    needed = invgft.inverse(z, **options).evaluations
    solution = invgft.inverse(z, tol=1e-30, history=True, **options)
    assert solution.status == "rounding_floor"
    assert solution.evaluations <= needed + 15
    assert solution.residual == min(point.residual for point in solution.history)
    assert solution.residual <= rounding_floor(40, 0)
    assert solution.history[-1].step == "fixed_point"  # the paper's terminal mode


@pytest.mark.parametrize("method", ["fixed-point", "anderson", "lbfgs"])
def test_a_slow_method_is_not_mistaken_for_one_at_the_floor(method):
    z = designs.gaussian(20, 0, 3)
    assert invgft.inverse(z, method=method).status == "converged"
    assert invgft.inverse(z, method=method, tol=1e-30).status == "rounding_floor"


def test_a_long_normalization_does_not_hide_its_rounding_error():
    z = np.array([0.3])
    solution = invgft.inverse(z, x0=[1999.1, 1999.1], kernel="eigen", tol=1e-15)
    np.testing.assert_allclose(solution.x, -np.log(np.cosh(0.3)), rtol=0, atol=2e-15)


def test_the_guard_turns_a_bad_proposal_into_a_fixed_point_step():
    z = designs.gaussian(10, 0, 20)
    solution = invgft.inverse(z, method="anderson", variant="guarded", history=True)
    rejected = solution.evaluations - len(solution.history)
    assert rejected > 0
    assert sum(point.step == "fixed_point" for point in solution.history) == 2 * rejected + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "guarded"}, r"Unknown variant 'guarded' of fp\+n. Choose from gradient"),
        ({"method": "fixed-point", "variant": "phase"}, "no switches"),
        ({"method": "anderson", "variant": "memory"}, "memory=M"),
        ({"method": "anderson", "variant": "memory=0"}, "from 1 to 1000"),
        ({"method": "anderson", "variant": "guarded=1"}, "Unknown variant"),
        ({"variant": ["phase"]}, "must be text"),
        ({"variant": "phase", "kernel": "squaring"}, "Leave kernel out"),
    ],
)
def test_a_bad_variant_is_refused(options, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.inverse([0.5], **options)
