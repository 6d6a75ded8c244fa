"""`estimate`: its covariance against differences, and its intervals in simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import invgft
from invgft import estimate

IRIS = load_iris(as_frame=True).data
TRUTH = np.array([0.61, 0.12, -0.23, 0.34, 0.15, -0.36])


def coverage(df, **options):
    """The share of 95% intervals that hold the truth, for each element, in 2000 samples."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2000, 500, 4)) @ np.linalg.cholesky(invgft.inverse(TRUTH).C).T
    if df:
        y /= np.sqrt(rng.chisquare(df, (2000, 500, 1)) / df)
    found = estimate(y * [1, 10, 0.1, 3] + 5, **options)
    errors = np.sqrt(found.covariance.diagonal(0, 1, 2))
    return (np.abs(found.z - TRUTH) < 1.96 * errors).mean(axis=0)


@pytest.mark.parametrize(("df", "robust"), [(None, False), (None, True), (10, True)])
def test_the_intervals_cover(df, robust):
    assert_allclose(coverage(df, robust=robust), 0.95, rtol=0, atol=0.02)


def test_the_default_holds_for_the_tails_of_returns():
    assert coverage(5).min() > 0.92
    assert coverage(5, robust=False).max() < 0.85


def test_two_variables_give_fishers_transformation():
    found = estimate(IRIS.iloc[:, 2:], robust=False)
    assert_allclose(found.z, [np.arctanh(IRIS.corr().iloc[2, 3])], rtol=1e-12)
    assert_allclose(found.covariance, [[1 / 150]], rtol=1e-12)


@pytest.mark.parametrize("order", ["column", "row"])
def test_the_robust_covariance_is_that_of_each_observations_influence(order):
    y, step = IRIS.to_numpy(), 1e-4

    def z_with(change):
        return invgft.forward(np.cov(y.T, aweights=1 + change), standardize=True, order=order)

    influence = np.array([z_with(row) - z_with(-row) for row in step * np.eye(150)]) / (2 * step)
    found = estimate(y, robust=True, order=order)
    assert_allclose(found.z, z_with(np.zeros(150)), atol=1e-12)
    assert_allclose(found.covariance, influence.T @ influence, atol=1e-9)


def test_uncorrelated_variables_have_independent_elements():
    y = np.linalg.qr(np.vander(np.linspace(-1, 1, 50), 5, increasing=True)).Q[:, 1:]
    assert_allclose(estimate(1e200 * y, robust=False).covariance, np.eye(6) / 50, atol=1e-14)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (IRIS[:4], "more observations"),
        (IRIS.iloc[:, 0], r"shape \(150,\)"),
        (IRIS.assign(flat=0.1), "'flat' of y is constant"),
        (
            IRIS.assign(gap=IRIS.iloc[:, 0].where(IRIS.index != 7) ** 2),
            "'gap' is NaN or infinite in row 7",
        ),
        (IRIS.assign(twin=2 * IRIS.iloc[:, 0]), "singular"),
    ],
)
def test_data_without_an_estimate_is_refused(y, words):
    with pytest.raises(invgft.InvalidInput, match=words):
        estimate(y)
