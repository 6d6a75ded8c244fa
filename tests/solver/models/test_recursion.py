"""The driver, under the model's step and under one that is written here."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import invgft
from invgft._kernels import eigenbasis
from invgft._kernels.recursion.algebra import Output, Vector, dot, elements
from invgft._kernels.recursion.days import new_days
from invgft._kernels.recursion.steps import Components
from invgft._models.passes import run_pass
from tests.solver.calculus.cases import slope

N, D, DAYS = 5, 10, 9
BLOCK = np.array([0, 1, 1, 1, 1, 1, 1, 2, 2, 2])  # of the groups (0, 0, 1, 1, 1)
FOLD = np.arange(DAYS + 1) // 5


@pytest.fixture(params=["compiled", "numpy"])
def path(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(eigenbasis, "LARGEST_COMPILED", 0)


def observations():
    y = np.random.default_rng(0).normal(size=(DAYS, N))
    y[1, 2] = y[2] = y[5, [0, 3]] = y[6, 1:] = np.nan
    return y


def filtered(mu, a, b, df, y):
    scratch = np.zeros((2, D)), np.zeros((2, 3)), np.zeros((1, 3)), np.zeros((3, D))
    recursion = Components(mu, FOLD, a, b, BLOCK, np.bincount(BLOCK).astype(float), *scratch)
    days = new_days(y, np.tile(mu[0], (DAYS + 1, 1)), df, grad_y=True)
    assert run_pass(recursion, days) is None
    return recursion, days


def parameters():
    mu = np.random.default_rng(1).normal(0.2, 0.1, (2, D))
    return mu, np.array([0.2, 0.1, 0.05]), np.array([0.7, 0.9, 0.8])


def by_scipy(z, y, df):
    if not (seen := ~np.isnan(y)).any():
        return 0.0
    C = invgft.inverse(z).C[np.ix_(seen, seen)]
    return stats.multivariate_t(shape=C * (1 - 2 / df), df=df).logpdf(y[seen])


@pytest.mark.parametrize("df", [5.0, np.inf])
def test_the_observed_part_of_a_day_has_scipys_density_and_moves_z_by_its_score(df, path):
    (mu, a, b), y = parameters(), observations()
    _, days = filtered(mu, a, b, df, y)
    market, same = np.full((D, D), 1 / D), BLOCK[:, None] == BLOCK
    parts = np.array(
        [market, same / same.sum(axis=0) - market, np.eye(D) - same / same.sum(axis=0)]
    )
    direction = np.random.default_rng(2).normal(size=D)
    for t, (z, score) in enumerate(zip(days.z, days.scores, strict=False)):
        assert days.values[t, 0] == pytest.approx(by_scipy(z, y[t], df), abs=1e-12)
        expected = slope(lambda z, t=t: by_scipy(z, y[t], df), z, direction)
        assert score @ direction == pytest.approx(expected, abs=1e-9)
        following = mu[FOLD[t + 1]] + b @ (parts @ (z - mu[FOLD[t]])) + a @ (parts @ score)
        assert_allclose(days.z[t + 1], following, atol=1e-14)


@pytest.mark.parametrize("df", [5.0, np.inf])
def test_every_gradient_agrees_with_differences(df, path):
    arguments, rng = [*parameters(), np.array(df), observations()], np.random.default_rng(3)
    recursion, days = filtered(*arguments)
    assert run_pass(recursion, days, backward=True) is None
    recursion.grad_mu[0] += days.later[0]
    gradients = recursion.grad_mu, *recursion.gradients, days.slopes.sum(), days.grad_y
    for k, gradient in enumerate(gradients):

        def value(moved, k=k):
            return filtered(*arguments[:k], moved, *arguments[k + 1 :])[1].values.sum()

        direction = rng.normal(size=np.shape(gradient))
        expected = slope(value, arguments[k], direction, 2e-4)
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-7, abs=1e-10)


class RandomWalk(NamedTuple):
    """z[t + 1] = z[t] + a s[t]. Nothing compiles it, so it runs as it stands."""

    a: Vector
    grad_a: Output

    def step(self, t, z, score, following):
        for k in elements(len(z)):
            following[k] = z[k] + self.a[0] * score[k]

    def adjoint(self, t, z, score, later, direction):
        self.grad_a[0, 0] += dot(later, score)
        for k in elements(len(z)):
            direction[k] = self.a[0] * later[k]


def test_a_new_recursion_needs_only_a_step_and_its_adjoint():
    y, mu = np.nan_to_num(observations()), parameters()[0][0]
    recursion = RandomWalk(np.array([0.05]), np.zeros((1, 1)))
    days = new_days(y, np.tile(mu, (DAYS + 1, 1)), 6.0)
    assert (run_pass(recursion, days), run_pass(recursion, days, backward=True)) == (None, None)
    expected = invgft.score_filter(y, mu, 0.05, 1, df=6)
    assert_allclose(days.z, expected.z, atol=1e-12)
    assert recursion.grad_a[0, 0] == pytest.approx(expected.grad_a, rel=1e-9)
