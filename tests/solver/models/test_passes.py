"""NumPy's two ways to take a gradient back: day by day, and from whole Hessians."""

import numpy as np
from numpy.testing import assert_allclose

from invgft._kernels import eigenbasis
from invgft._kernels.recursion import driver
from invgft._models import passes
from tests.solver.models.test_recursion import DAYS, N, filtered, parameters


def test_whole_hessians_give_the_gradients_of_the_driver(monkeypatch):
    monkeypatch.setattr(eigenbasis, "LARGEST_COMPILED", 0)
    y = np.random.default_rng(0).normal(size=(DAYS, N))
    together, apart = (filtered(*parameters(), 6.0, y) for _ in range(2))
    assert driver.backward_pass(*apart, 0, DAYS, None) == -1
    monkeypatch.delattr(driver, "pull_back")
    assert passes.run_pass(*together, backward=True) is None
    for found, expected in zip(together[0], apart[0], strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
    for name in "later", "grad_y", "slopes":
        assert_allclose(getattr(together[1], name), getattr(apart[1], name), rtol=1e-10)
