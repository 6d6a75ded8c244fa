from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft._calculus import derivatives
from tests.solver.calculus.cases import (
    every_family,
    exact_change,
    exact_density,
    families,
    size,
    slope,
)

both_densities = pytest.mark.parametrize("df", [None, 4.5])


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def observations(z, df, count, rng):
    y = rng.normal(size=(count, size(z))) @ np.linalg.cholesky(invgft.inverse(z).C).T
    return y * np.sqrt((df - 2) / rng.chisquare(df, (count, 1))) if df else y


@both_densities
@every_family(2, 6, 40)
def test_the_hessian_product_agrees_with_differences(z, df, rng):
    y, dz = observations(z, df, 1, rng)[0], rng.normal(size=z.shape)
    expected = slope(lambda z: invgft.loglik(z, y, df=df).grad, z, dz)
    assert_allclose(
        invgft.loglik_hvp(z, y, dz, df=df), expected, atol=1e-8 * np.abs(expected).max()
    )


@pytest.mark.parametrize(("scale", "df"), [(0, None), (1e-8, 5), (1, 5), (12, None), (300, 5)])
@pytest.mark.slow
def test_the_hessian_in_many_digits(scale, df, rng):
    z, (y, u, v) = scale * np.array([0.9, -0.2, 0.5]), rng.normal(size=(3, 3))
    hessian = invgft.loglik_hvp(z, y, np.eye(3), df=df)
    expected = exact_change(partial(exact_density, y, df), z, u, v)
    assert u @ hessian @ v == pytest.approx(expected, rel=1e-11, abs=2e-14 * (1 + scale))
    assert_allclose(hessian, hessian.T, rtol=1e-11, atol=1e-13)


def test_three_arguments_broadcast(rng):
    z, y, dz = rng.normal(size=(3, 1, 6)), rng.normal(size=(2, 1, 1, 4)), rng.normal(size=(5, 6))
    one_by_one = np.vectorize(invgft.loglik_hvp, signature="(d),(n),(d)->(d)")
    assert_allclose(invgft.loglik_hvp(z, y, dz), one_by_one(z, y, dz), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("n", [5, 34])
def test_an_item_does_not_depend_on_its_batch(n, rng):
    z = rng.normal(size=(20, n * (n - 1) // 2)) * np.geomspace(0.01, 200, 20)[:, None] / n
    y = rng.normal(size=(20, n))
    whole = invgft.loglik_hvp(z, y, z, df=5, threads=2)
    assert_array_equal(whole[::-3], invgft.loglik_hvp(z[::-3], y[::-3], z[::-3], df=5))


def test_a_bad_direction_is_named(rng):
    with pytest.warns(invgft.ConvergenceWarning, match="Item 1: dz holds NaN"):
        found = invgft.loglik_hvp([0.5], [1, 1], [[1], [np.nan]])
    assert np.isnan(found[:, 0]).tolist() == [False, True]


@both_densities
@every_family(2, 4, 9)
def test_the_information_is_the_trace_formula(z, df):
    n, solution = size(z), invgft.inverse(z)
    W = np.linalg.solve(solution.C, invgft.jvp(solution, np.eye(len(z))))
    phi, traces = (df + n) / (df + n + 2) if df else 1, np.trace(W, axis1=1, axis2=2)
    expected = phi * np.einsum("aij,bji->ab", W, W) / 2 + (phi - 1) * np.outer(traces, traces) / 4
    found, atol = invgft.information(solution, df=df), 1e-11 * np.abs(expected).max()
    assert_allclose(found, expected, atol=atol)
    assert_array_equal(found, found.T)
    assert_allclose(invgft.information(z, df=df, diagonal=True), expected.diagonal(), atol=atol)


@pytest.mark.parametrize("df", [None, 7])
def test_the_information_is_the_covariance_of_the_score_and_minus_the_mean_hessian(df, rng):
    z, count = families(4)["one-factor"], 100_000
    y, information = observations(z, df, count, rng), invgft.information(z, df=df)
    scores = invgft.loglik(z, y, df=df).grad
    curvatures = -invgft.loglik_hvp(z, y[:20_000], np.eye(6)[0], df=df)
    for terms, expected in (
        (scores[:, :, None] * scores[:, None, :], information),
        (curvatures, information[0]),
    ):
        errors = terms.std(axis=0) / np.sqrt(len(terms))
        assert (np.abs(terms.mean(axis=0) - expected) < 4 * errors).all()
        assert errors.max() < 0.02 * information.max()


@pytest.mark.parametrize("diagonal", [False, True])
def test_information_for_a_batch_in_several_parts(diagonal, rng, monkeypatch):
    z = rng.normal(size=(2, 3, 10))
    z[1, 2, 0], options = np.nan, {"df": 5, "diagonal": diagonal}
    expected = [invgft.information(each, **options) for each in z[0]]
    monkeypatch.setattr(derivatives, "MOST_ENTRIES", 40)
    with pytest.warns(invgft.ConvergenceWarning, match=r"1 of 6 .* Item \(1, 2\)"):
        found = invgft.information(z, **options)
    assert_allclose(found[0], expected, rtol=1e-10, atol=1e-12)
    assert np.isnan(found[1, 2]).all()


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("z", [0, 0.7, 9, 15, 25, 60, 900])
def test_near_singular_information_is_accurate_or_says_that_it_is_not(z, diagonal, recwarn):
    """For two variables it is 1 + r^2, while the terms that cancel in it grow like exp(2 z)."""
    found = invgft.information([z], diagonal=diagonal).item()
    if recwarn:
        assert z > 9
        assert recwarn[0].category is invgft.ConvergenceWarning
    else:
        assert found == pytest.approx(1 + np.tanh(z) ** 2, rel=1e-6)
