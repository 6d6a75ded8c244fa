import numpy as np
import pytest
from scipy.linalg import toeplitz

import invgft
from invgft import designs


def test_toeplitz_inverts_to_powers_of_rho():
    C = invgft.inverse(designs.toeplitz(6, -0.7)).C
    np.testing.assert_allclose(C, toeplitz((-0.7) ** np.arange(6)), atol=1e-12)


def test_wishart_correlations_have_the_variance_of_2n_observations():
    C = invgft.inverse(designs.wishart(60, 0)).C
    assert invgft.vecl(C).var() == pytest.approx(1 / 120, rel=0.1)


def test_one_factor_has_one_factor_with_loadings_in_range():
    C = invgft.inverse(designs.one_factor(20, 0, low=0.3, high=0.4)).C
    loadings = C[0] / np.sqrt(C[0, 1] * C[0, 2] / C[1, 2])
    rest = loadings[1:]
    assert np.all((rest > 0.3) & (rest < 0.4))
    np.testing.assert_allclose(
        invgft.vecl(C[1:, 1:]), invgft.vecl(np.outer(rest, rest)), atol=1e-11
    )


def test_gaussian_has_standard_deviation_sigma():
    z = designs.gaussian(50, 0, sigma=4)
    assert z.shape == (1225,)
    assert z.std() == pytest.approx(4, rel=0.1)


def test_random_walk_starts_at_a_one_factor_draw():
    path = designs.random_walk(10, 3, steps=40, sd=0.01)
    assert path.shape == (40, 45)
    np.testing.assert_array_equal(path[0], designs.one_factor(10, 3))
    assert np.diff(path, axis=0).std() == pytest.approx(0.01, rel=0.1)


def test_a_generator_advances_and_a_seed_repeats():
    rng = np.random.default_rng(1)
    first, second = designs.wishart(4, rng), designs.wishart(4, rng)
    np.testing.assert_array_equal(first, designs.wishart(4, 1))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: designs.toeplitz(0, 0.5), "n"),
        (lambda: designs.toeplitz(2.5, 0.5), "n"),
        (lambda: designs.toeplitz(3, 1), "rho"),
        (lambda: designs.one_factor(3, 0, high=1.2), "high"),
        (lambda: designs.one_factor(3, 0, low=0.5, high=0.4), "low"),
        (lambda: designs.gaussian(3, 0, sigma=float("nan")), "sigma"),
        (lambda: designs.random_walk(3, 0, steps=0), "steps"),
        (lambda: designs.random_walk(3, 0, sd=-1), "sd"),
    ],
)
def test_a_bad_parameter_is_named(call, name):
    with pytest.raises(invgft.InvalidInput, match=f"^{name} must"):
        call()
