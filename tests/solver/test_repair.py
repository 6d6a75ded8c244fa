import numpy as np
import pytest

import invgft
from invgft._forward.nearest import nearest_correlation

HIGHAM = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1.0]])


def damaged(n, size, seed):
    """A symmetric matrix with a unit diagonal and entries up to `size`."""
    z = np.random.default_rng(seed).uniform(-size, size, n * (n - 1) // 2)
    return invgft.unvecl(z) + np.eye(n)


@pytest.mark.parametrize("floor", [1e-6, 1e-8, 1e-12])
def test_highams_example(floor):
    with pytest.warns(invgft.RepairWarning, match=f"below {floor:g}.*by 0.5278") as caught:
        z = invgft.forward(HIGHAM, repair="nearest", floor=floor)
    C = invgft.inverse(z).C
    np.testing.assert_allclose(invgft.vecl(C), [0.7607, 0.1573, 0.7607], atol=5e-5)
    assert caught[0].message.distance == pytest.approx(np.linalg.norm(C - HIGHAM))
    assert np.linalg.eigvalsh(C)[0] == pytest.approx(floor, rel=0.01)


@pytest.mark.parametrize("floor", [1e-8, 0.3])
@pytest.mark.parametrize(("n", "size"), [(2, 50), (5, 1), (12, 100), (30, 1), (80, 2)])
def test_the_repair_meets_the_conditions_of_optimality(n, size, floor):
    C = damaged(n, size, seed=n)
    X = nearest_correlation(C, floor)
    assert (X == X.T).all() and (X.diagonal() == 1).all()
    slack = X - floor * np.eye(n)
    # X is the optimum if X - C, up to its diagonal, is semidefinite and orthogonal to the slack.
    S = X - C
    S -= np.diag((S @ slack).diagonal() / (1 - floor))
    tolerance = 1e-11 * n * size**2
    assert np.linalg.eigvalsh(slack)[0] > -1e-13
    assert np.linalg.eigvalsh(S)[0] > -tolerance
    assert np.abs(S @ slack).max() < tolerance


@pytest.mark.parametrize("C", [np.ones((6, 6)), 2 * np.eye(6) - 1, np.kron(np.eye(3), HIGHAM)])
def test_repeated_eigenvalues_are_repaired(C):
    assert np.linalg.eigvalsh(nearest_correlation(C, 1e-8))[0] == pytest.approx(1e-8, rel=1e-4)


def test_only_the_matrices_that_need_it_are_moved():
    good = damaged(3, 0.3, seed=0)
    with pytest.warns(invgft.RepairWarning, match="1 of 2 matrices") as caught:
        z = invgft.forward([good, HIGHAM], repair="nearest")
    np.testing.assert_array_equal(z[:1], invgft.forward([good]))
    assert caught[0].message.distance.tolist() == [0, pytest.approx(0.5278, abs=1e-4)]


def test_a_repair_does_not_cover_up_other_faults():
    with pytest.raises(invgft.InvalidInput, match="covariance"):
        invgft.forward(4 * HIGHAM, repair="nearest")
    with pytest.raises(invgft.InvalidInput, match="Raise floor"):
        invgft.forward(HIGHAM, repair="nearest", floor=1e-20)


def test_the_warning_says_that_z_depends_on_the_floor():
    with pytest.warns(invgft.RepairWarning, match="depends strongly on floor.*shrinkage"):
        invgft.forward(np.ones((3, 3)), repair="nearest")
