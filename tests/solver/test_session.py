"""Warm starts along a sequence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import designs

both_kernels = pytest.mark.parametrize("kernel", ["auto", "eigen"])


@pytest.fixture(scope="module")
def walk():
    return designs.random_walk(100, 0)


def test_the_published_counts_on_the_random_walk(walk):
    def mean(predictor):
        path = invgft.inverse_path(walk, kernel="eigen", predictor=predictor)
        return path.eigendecompositions.mean()

    assert mean(True) <= 3.2
    assert 4.3 <= mean(False) <= 5.2


@both_kernels
@pytest.mark.kernels
def test_each_kind_of_start_is_cheaper_than_the_one_before(walk, kernel):
    if kernel == "auto":  # its cold start is all but exact for one factor, so take a harder z
        walk = walk - walk[0] + designs.gaussian(100, 0, 0.5)
    cold = invgft.inverse(walk[:8], kernel=kernel)
    plain = invgft.inverse_path(walk[:8], kernel=kernel, predictor=False)
    predicted = invgft.inverse_path(walk[:8], kernel=kernel)
    assert plain.warm_start.tolist() == ["cold"] + 7 * ["previous"]
    assert predicted.warm_start.tolist() == ["cold"] + 7 * ["predictor"]
    work = "eigendecompositions" if kernel == "eigen" else "matrix_products"
    assert getattr(cold, work).sum() > getattr(plain, work).sum() >= getattr(predicted, work).sum()
    assert_allclose([plain.C, predicted.C], [cold.C] * 2, rtol=0, atol=3e-13)


def test_the_predictor_is_no_dearer_than_a_cold_start_that_is_nearly_exact(walk):
    cold, predicted = invgft.inverse(walk), invgft.inverse_path(walk)
    assert (predicted.matrix_products <= cold.matrix_products).all()


STARTS = [
    designs.wishart(10, 0),
    designs.wishart(60, 0),
    designs.toeplitz(60, 0.99),
    designs.one_factor(60, 0),
    designs.gaussian(30, 0, 2),
]


@pytest.mark.kernels
@pytest.mark.parametrize("z", STARTS)
def test_the_solution_as_a_start_costs_one_evaluation(z):
    cold = invgft.inverse(z)
    warm = invgft.inverse(z, x0=cold.x)
    assert warm.evaluations == 1
    assert_allclose(warm.C, cold.C, rtol=0, atol=2e-14)


@pytest.mark.kernels
@pytest.mark.parametrize("z", STARTS)
def test_a_bad_start_costs_at_most_one_more_evaluation(z):
    cold = invgft.inverse(z)
    noise = np.random.default_rng(0).normal(size=len(cold.x))
    for x0 in (0 * noise, *(cold.x + size * noise for size in (1e-10, 1e-5, 1e-2, 1, 100))):
        warm = invgft.inverse(z, x0=x0)
        assert warm.evaluations <= cold.evaluations + 1
        assert_allclose(warm.C, cold.C, rtol=0, atol=2e-13)


@pytest.mark.kernels
@pytest.mark.parametrize("z", STARTS[:4])
def test_a_short_step_goes_straight_to_float64(z):
    zs = z + np.random.default_rng(0).normal(0, 1e-6, (5, len(z))).cumsum(axis=0)
    warm, cold = invgft.Session().step(zs), np.array([invgft.inverse(z).C for z in zs])
    assert (warm.evaluations[1:] <= 3).all()
    assert_allclose(warm.C, cold, rtol=0, atol=1e-13)


def test_a_step_that_does_not_converge_is_forgotten():
    session, z = invgft.Session(max_iter=4), designs.wishart(20, 0)
    first = session.step(z)
    with pytest.warns(invgft.ConvergenceWarning):
        session.step(designs.gaussian(20, 0, 10))
    after = session.step(z + 1e-7)
    assert after.converged
    assert_allclose(after.C, first.C, rtol=0, atol=1e-5)


@both_kernels
def test_steps_one_by_one_are_the_path(walk, kernel):
    session = invgft.Session(kernel=kernel)
    steps = [session.step(z).C for z in walk[:3]] + list(session.step(walk[3:5]).C)
    assert_array_equal(steps, invgft.inverse_path(walk[:5], kernel=kernel).C)


@both_kernels
@pytest.mark.parametrize("n", [3, 40])
def test_a_repeated_z_costs_one_evaluation(kernel, n):
    session, z = invgft.Session(kernel=kernel), designs.wishart(n, 0)
    once, again = session.step(z), session.step(z)
    assert again.evaluations == 1
    assert_allclose(again.C, once.C, rtol=0, atol=1e-14)


@both_kernels
@pytest.mark.parametrize("seed", range(4))
def test_a_jump_costs_little_more_than_a_cold_start(kernel, seed):
    zs = [designs.one_factor(40, seed), designs.gaussian(40, seed, 2), designs.wishart(40, seed)]
    path, cold = invgft.inverse_path(zs, kernel=kernel), invgft.inverse(zs, kernel=kernel)
    assert (path.evaluations <= cold.evaluations + 2).all()
    assert_allclose(path.C, cold.C, rtol=0, atol=1e-12)


@both_kernels
@pytest.mark.parametrize("bad", [np.full(4950, np.nan), np.full(4950, 2000), np.zeros(3)])
def test_a_bad_step_leaves_the_state_as_it_was(walk, kernel, bad):
    session = invgft.Session(kernel=kernel)
    session.step(walk[0])
    with pytest.raises(invgft.InvalidInput):
        session.step(bad)
    assert_array_equal(session.step(walk[1]).C, invgft.inverse_path(walk[:2], kernel=kernel).C[1])


def test_the_caller_may_reuse_its_arrays(walk):
    session, z = invgft.Session(), walk[0].copy()
    session.step(z).x[:] = np.nan
    z[:] = walk[1]
    assert_array_equal(session.step(z).C, invgft.inverse_path(walk[:2]).C[1])


def test_a_path_of_small_matrices_is_a_batch():
    zs = designs.random_walk(6, 0)
    assert_array_equal(invgft.inverse_path(zs).C, invgft.inverse(zs).C)


def test_further_axes_hold_separate_paths():
    zs = np.array([designs.random_walk(35, seed, steps=4) for seed in range(3)])
    paths = invgft.inverse_path(zs)
    assert (paths.warm_start[:, 0] == "cold").all()
    assert_array_equal(paths.C[2], invgft.inverse_path(zs[2]).C)


@both_kernels
def test_x0_starts_the_first_step_of_each_path(kernel):
    zs = np.stack([designs.random_walk(6, seed, steps=3) for seed in (0, 1)])
    cold = invgft.inverse(zs)
    warm = invgft.inverse_path(zs, x0=cold.x[:, 0], kernel=kernel)
    assert warm.warm_start.tolist() == [["given", "predictor", "predictor"]] * 2
    assert (warm.evaluations[:, 0] < cold.evaluations[:, 0]).all()
    assert_allclose(warm.C, cold.C, atol=1e-12)
    for x0 in ([np.nan] * 6, np.zeros((2, 6))):
        with pytest.raises(invgft.InvalidInput, match="x0"):
            invgft.Session(x0=x0)
