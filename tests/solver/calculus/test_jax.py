import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from tests.solver.calculus.cases import every_family

jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads

Z = np.random.default_rng(3).normal(scale=0.5, size=(2, 3, 6))

compiled = jax.jit(invgft.jax.inverse)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def loss(z):
    return (invgft.jax.inverse(z) ** 2).sum()


def loss_gradient(z):
    solution = invgft.inverse(z)
    return invgft.vjp(solution, 2 * solution.C)


@every_family(4)
def test_check_grads(z):
    check_grads(compiled, (z,), order=1)


def test_check_grads_with_batch_axes_and_row_order():
    check_grads(lambda z: invgft.jax.inverse(z, order="row"), (Z,), order=1)
    assert_allclose(invgft.jax.inverse(Z, order="row"), invgft.inverse(Z, order="row").C)


@pytest.mark.parametrize(
    ("x64", "dtype", "atol"),
    [(True, "float64", 1e-13), (True, "float32", 1e-6), (False, "float32", 1e-6)],
)
def test_the_dtype_goes_through_jit_vmap_and_grad(x64, dtype, atol):
    with jax.enable_x64(x64):
        z = Z.astype(dtype)
        C, grad = compiled(z), jax.jit(jax.vmap(jax.grad(loss), 1, 1))(z)
    assert C.dtype == grad.dtype == dtype
    assert_allclose(C, invgft.inverse(Z).C, atol=atol)
    assert_allclose(grad, loss_gradient(Z), atol=10 * atol)


@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd])
def test_jacobians(transform):
    J = jax.jit(jax.vmap(transform(invgft.jax.inverse)))(Z[0])
    assert_allclose(invgft.vecl(np.moveaxis(J, -1, 1)), invgft.jacobian(Z[0]), atol=1e-13)


def test_inside_a_scan():
    def total(z):
        return jax.lax.scan(lambda sum_, row: (sum_ + loss(row), None), 0.0, z)[0]

    assert_allclose(jax.grad(total)(Z[0]), loss_gradient(Z[0]), atol=1e-12)


def test_a_bad_item_is_nan_and_warns():
    with pytest.warns(invgft.ConvergenceWarning, match="Item 1"):
        grad = np.asarray(jax.jit(jax.grad(loss))(np.array([[0.5], [np.nan]])))
    assert np.isnan(grad[:, 0]).tolist() == [False, True]


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(loss)(Z[0, 0])


@pytest.mark.parametrize(
    ("z", "message"), [(np.ones(4), "nearest lengths"), (np.ones(3) * 1j, "real numbers")]
)
def test_refusals(z, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        compiled(z)
