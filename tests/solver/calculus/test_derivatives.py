import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from tests.solver.calculus.cases import every_family, size, slope


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def correlations(z):
    return invgft.inverse(z).C


@every_family(2, 3, 6, 25)
def test_jvp_agrees_with_differences(z, rng):
    dz = rng.normal(size=z.shape)
    dC = invgft.jvp(z, dz)
    assert_allclose(dC, slope(correlations, z, dz), atol=1e-9 * np.linalg.norm(dz))
    assert_array_equal(dC, dC.T)
    assert not dC.diagonal().any()


@every_family(2, 3, 6, 25)
def test_vjp_is_the_adjoint_of_jvp(z, rng):
    dz, dC = rng.normal(size=z.shape), rng.normal(size=(size(z),) * 2)
    forward, reverse = np.sum(invgft.jvp(z, dz) * dC), invgft.vjp(z, dC) @ dz
    assert forward == pytest.approx(reverse, abs=1e-14 * len(dC) ** 2)


@every_family(2, 4, 9)
def test_the_jacobian_and_its_determinant(z, rng):
    J, dz = invgft.jacobian(z), rng.normal(size=z.shape)
    assert_allclose(J @ dz, invgft.vecl(invgft.jvp(z, dz)), atol=1e-13)
    assert invgft.log_det_jacobian(z) == pytest.approx(np.linalg.slogdet(J).logabsdet, abs=1e-10)


@pytest.mark.parametrize("sigma", [4, 30, 300])
def test_derivatives_where_c_is_singular_in_float64(sigma, rng):
    z = rng.normal(scale=sigma, size=45)
    solution, dz = invgft.inverse(z), rng.normal(size=45)
    assert_allclose(invgft.jvp(solution, dz), slope(correlations, z, dz, 1e-2), atol=1e-8)


@pytest.mark.parametrize("z", [0.0, 0.7, -5.0, 30.0, 1000.0])
def test_two_variables_give_fishers_derivative(z):
    log_sech_squared = 2 * (np.log(2) - np.logaddexp(z, -z))
    assert invgft.jvp(z, 1.0)[0, 1] == pytest.approx(np.exp(log_sech_squared), abs=1e-14)
    assert invgft.log_det_jacobian(z) == pytest.approx(log_sech_squared, rel=1e-13, abs=1e-14)


def test_the_jacobian_at_zero_is_the_identity():
    assert_allclose(invgft.jacobian(np.zeros(10)), np.eye(10), atol=1e-15)


@pytest.mark.parametrize(
    ("z_batch", "other_batch"),
    [((), (5,)), ((5,), ()), ((5,), (5,)), ((3, 1), (4,)), ((4,), (3, 1)), ((2, 1, 3), (4, 1))],
)
def test_batches_broadcast(z_batch, other_batch, rng):
    z, dC = rng.normal(size=(*z_batch, 6)), rng.normal(size=(*other_batch, 4, 4))
    pair = np.vectorize(invgft.vjp, signature="(d),(n,n)->(d)")
    assert_allclose(invgft.vjp(z, dC), pair(z, dC), atol=1e-12)
    pair = np.vectorize(invgft.jvp, signature="(d),(d)->(n,n)")
    assert_allclose(invgft.jvp(z, invgft.vecl(dC)), pair(z, invgft.vecl(dC)), atol=1e-12)


def test_an_item_does_not_depend_on_its_batch(rng):
    z = rng.normal(size=(3000, 10)) * rng.uniform(0, 3, size=(3000, 1))
    dC = rng.normal(size=(3000, 5, 5))
    assert_array_equal(invgft.vjp(z, dC, threads=2)[2990:], invgft.vjp(z[2990:], dC[2990:]))


def test_a_jacobian_larger_than_the_working_set(rng):
    z, dz = rng.normal(scale=0.2, size=(2, 435)), rng.normal(size=435)
    assert_allclose(invgft.jacobian(z) @ dz, invgft.vecl(invgft.jvp(z, dz)), atol=1e-12)
    assert invgft.log_det_jacobian(z).shape == (2,)


def test_empty_batches_and_one_variable():
    assert invgft.jvp(np.empty((0, 3)), np.ones(3)).shape == (0, 3, 3)
    assert invgft.vjp(np.ones(3), np.empty((0, 3, 3))).shape == (0, 3)
    assert invgft.jacobian(np.empty((0, 3))).shape == (0, 3, 3)
    assert invgft.jacobian([]).shape == (0, 0)
    assert_array_equal(invgft.jvp([], []), [[0.0]])
    assert invgft.log_det_jacobian([]) == pytest.approx(0, abs=1e-15)


def test_row_order(rng):
    z, dC = rng.normal(size=10), rng.normal(size=(5, 5))
    by_row = invgft.vecl(invgft.unvecl(np.arange(10)), order="row").astype(int)
    expected = invgft.vjp(z, dC)[by_row]
    for result in (
        invgft.vjp(z[by_row], dC, order="row"),
        invgft.vjp(invgft.inverse(z[by_row], order="row"), dC),
        invgft.vjp(invgft.inverse(z), dC, order="row"),
    ):
        assert_allclose(result, expected, atol=1e-12)
    J = invgft.jacobian(z[by_row], order="row")
    assert_allclose(J, invgft.jacobian(z)[np.ix_(by_row, by_row)], atol=1e-12)


@pytest.mark.parametrize("invert", [invgft.inverse, invgft.inverse_path, invgft.Session().step])
def test_a_solution_stands_for_its_z(invert, rng):
    z, dC = rng.normal(size=(4, 6)), rng.normal(size=(4, 4))
    assert_allclose(invgft.vjp(invert(z), dC), invgft.vjp(z, dC), atol=1e-12)


@pytest.mark.parametrize(("start", "factor"), [(0.5, -1), (0.5, 1 + 1e-6), (30.0, 1.01)])
def test_a_z_that_was_changed_in_place_is_noticed(start, factor):
    z = np.array([[0.1], [start]])
    solution = invgft.inverse(z)
    z[1] *= factor
    with pytest.raises(invgft.InvalidInput, match="changed in place"):
        invgft.jacobian(solution)


def test_a_solution_with_loose_and_failed_items(rng):
    z = rng.normal(size=(3, 10))
    z[0, 0] = np.nan
    with pytest.warns(invgft.ConvergenceWarning):
        solution = invgft.inverse(z, tol=1e-3)
    with pytest.warns(invgft.ConvergenceWarning, match="1 of 3"):
        assert_allclose(invgft.jacobian(solution)[1:], invgft.jacobian(z[1:]), atol=1e-2)


def test_bad_items_are_nan_and_announced(rng):
    z, dz = rng.normal(size=(2, 4, 3))
    z[1, 0], dz[2, 2] = np.nan, np.inf
    with pytest.warns(invgft.ConvergenceWarning, match=r"2 of 4 .* Item 1: z\[0\] is NaN"):
        dC = invgft.jvp(z, dz)
    assert np.isnan(dC[1:3]).all()
    assert_allclose(dC[::3], invgft.jvp(z[::3], dz[::3]))
    with pytest.warns(invgft.ConvergenceWarning, match="max_iter"):
        assert np.isnan(invgft.log_det_jacobian(z[0], max_iter=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: invgft.jvp(z, np.ones(6)), r"dz has shape \(6,\), but z has n = 3"),
        (lambda z: invgft.vjp(z, z), r"dC has shape \(3,\).*Pass shape \(3, 3\)"),
        (lambda z: invgft.jvp([z, z], [z, z, z]), "do not broadcast"),
        (lambda z: invgft.jvp(z, z * np.nan), "dz holds NaN"),
        (lambda z: invgft.jvp(z, z * 1j), "complex"),
        (lambda z: invgft.jacobian(z * np.inf), "NaN or infinite"),
        (lambda z: invgft.jacobian(z, toll=1e-8), "Did you mean 'tol'"),
        (lambda z: invgft.jacobian(z, history=True), "Only inverse records"),
        (lambda z: invgft.jacobian(invgft.inverse(z), tol=1e-8), "tol has no effect"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        call(np.array([0.1, 0.2, 0.3]))
