import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from tests.solver.calculus.cases import every_family

torch = pytest.importorskip("torch")

# PyTorch's forward mode loads its own rules through an interface that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")

Z = np.random.default_rng(3).normal(scale=0.5, size=(2, 3, 6))


@every_family(4)
def test_gradcheck(z):
    z = torch.tensor(z, requires_grad=True)
    assert torch.autograd.gradcheck(invgft.torch.inverse, z, check_forward_ad=True)


def test_gradcheck_with_batch_axes_and_row_order():
    z = torch.tensor(Z, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: invgft.torch.inverse(z, order="row"), z)
    assert_allclose(invgft.torch.inverse(z, order="row").detach(), invgft.inverse(Z, order="row").C)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
def test_the_dtype_goes_through(dtype, atol):
    z = torch.tensor(Z, dtype=dtype, requires_grad=True)
    C = invgft.torch.inverse(z)
    C.square().sum().backward()
    expected = invgft.inverse(Z)
    assert C.dtype == z.grad.dtype == dtype
    assert_allclose(C.detach(), expected.C, atol=atol)
    assert_allclose(z.grad, invgft.vjp(expected, 2 * expected.C), atol=10 * atol)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_function_transforms(transform):
    J = torch.func.vmap(transform(invgft.torch.inverse), in_dims=1)(torch.tensor(Z[0].T))
    assert_allclose(invgft.vecl(J.movedim(-1, 1)), invgft.jacobian(Z[0]), atol=1e-13)


def test_integers_and_scalars():
    C = invgft.torch.inverse(torch.tensor(1))
    assert C.dtype == torch.get_default_dtype()
    assert C[0, 1].item() == pytest.approx(np.tanh(1))


def test_a_bad_item_is_nan_and_warns():
    z = torch.tensor([[0.5], [np.nan]], requires_grad=True)
    with pytest.warns(invgft.ConvergenceWarning, match="Item 1"):
        C = invgft.torch.inverse(z)
    C.sum().backward()
    assert C[:, 0, 1].isnan().tolist() == z.grad[:, 0].isnan().tolist() == [False, True]


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda z: invgft.torch.inverse(z).sum(), torch.ones(3))


@pytest.mark.parametrize(
    ("z", "message"), [(torch.ones(4), "nearest lengths"), (torch.ones(3) * 1j, "real numbers")]
)
def test_refusals(z, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.torch.inverse(z)
