import itertools
import re
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft._frameworks import host
from invgft._frameworks.primitives import PRIMITIVES
from tests.solver.calculus.cases import every_family

torch = pytest.importorskip("torch")
pytest.importorskip("invgft.torch")  # which registers the operators

# PyTorch's forward mode loads its own rules through an interface that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")

Z = np.random.default_rng(3).normal(scale=0.5, size=(2, 3, 6))
Y = np.random.default_rng(4).normal(size=(3, 4))


def leaves(*arrays):
    return tuple(torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in arrays)


def check_two_orders(function, inputs):
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


class Model(torch.nn.Module):
    """Uses all four functions."""

    def forward(self, z, y, df):
        back = invgft.torch.forward(invgft.torch.inverse(z, order="row"))
        return invgft.torch.loglik(back, y, df) + invgft.torch.log_det_jacobian(z, threads=1)


@every_family(4)
@pytest.mark.slow
def test_gradcheck(z):
    assert torch.autograd.gradcheck(invgft.torch.inverse, leaves(z), check_forward_ad=True)
    assert torch.autograd.gradcheck(invgft.torch.log_det_jacobian, leaves(z), check_forward_ad=True)
    check_two_orders(invgft.torch.inverse, leaves(z))
    check_two_orders(invgft.torch.loglik, leaves(z, Y[0], 6.0))


def test_gradcheck_with_batch_axes_and_row_order():
    z = torch.tensor(Z, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: invgft.torch.inverse(z, order="row"), z)
    assert_allclose(invgft.torch.inverse(z, order="row").detach(), invgft.inverse(Z, order="row").C)


@pytest.mark.slow
def test_gradcheck_of_the_array_kernel():
    def own(function):
        return partial(function, kernel="array")

    check_two_orders(own(invgft.torch.inverse), leaves(Z[0]))
    check_two_orders(own(invgft.torch.loglik), leaves(Z[0, 0], Y, 6.0))
    check_two_orders(own(invgft.torch.forward), leaves(invgft.inverse(Z[0]).C))
    assert torch.autograd.gradcheck(own(invgft.torch.log_det_jacobian), leaves(Z[0, 0]))


@pytest.mark.parametrize("kernel", ["auto", "array"])
@pytest.mark.parametrize(
    ("dtype", "atol"), [(torch.float16, 2e-3), (torch.float32, 1e-6), (torch.float64, 1e-13)]
)
def test_the_dtype_goes_through(dtype, atol, kernel):
    z = torch.tensor(Z, dtype=dtype, requires_grad=True)
    C = invgft.torch.inverse(z, kernel=kernel)
    C.square().sum().backward()
    expected = invgft.inverse(Z)
    assert C.dtype == z.grad.dtype == dtype
    assert_allclose(C.detach(), expected.C, atol=atol)
    assert_allclose(z.grad, invgft.vjp(expected, 2 * expected.C), atol=10 * atol)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("kernel", ["auto", "array"])
def test_function_transforms(transform, kernel):
    inverse = partial(invgft.torch.inverse, kernel=kernel)
    J = torch.func.vmap(transform(inverse), in_dims=1)(torch.tensor(Z[0].T))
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


def test_the_values_are_the_library_s():
    z, C = torch.tensor(Z), invgft.inverse(Z).C
    assert_allclose(invgft.torch.forward(torch.tensor(C)), Z)
    assert_allclose(invgft.torch.log_det_jacobian(z), invgft.log_det_jacobian(Z))
    for df in (None, 4.1):
        assert_allclose(invgft.torch.loglik(z, Y, df), invgft.loglik(Z, Y, df=df).value, rtol=1e-12)


def test_forward_and_a_broadcast_loglik_have_two_orders():
    assert torch.autograd.gradcheck(invgft.torch.forward, leaves(invgft.inverse(Z[0, 0]).C))
    check_two_orders(invgft.torch.forward, leaves(invgft.inverse(Z[0]).C))
    check_two_orders(invgft.torch.loglik, leaves(Z[0, 0], Y, [[4.0], [9.0]]))
    check_two_orders(invgft.torch.loglik, leaves(Z, Y))


def test_the_hessian_in_every_mode():
    z, y = torch.tensor(Z[0, 0]), torch.tensor(Y[0])
    expected = invgft.loglik_hvp(Z[0, 0], Y[0], np.eye(6))

    def by_the_matrix(z):
        C = invgft.torch.inverse(z)
        return -(2 * torch.linalg.cholesky(C).diagonal().log().sum() + y @ C.inverse() @ y) / 2

    for function in (lambda z: invgft.torch.loglik(z, y), by_the_matrix):
        assert_allclose(torch.autograd.functional.hessian(function, z), expected, atol=1e-11)
        assert_allclose(torch.autograd.functional.hvp(function, z, z)[1], expected @ Z[0, 0])
        for outer, inner in itertools.product((torch.func.jacfwd, torch.func.jacrev), repeat=2):
            assert_allclose(outer(inner(function))(z), expected, atol=1e-11)


@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("inner", [torch.func.jacfwd, torch.func.jacrev])
def test_missing_derivatives_are_refused(outer, inner):
    for last in (
        inner(inner(invgft.torch.inverse)),
        inner(inner(lambda z: invgft.torch.loglik(z, Y[0]))),
        inner(invgft.torch.log_det_jacobian),
    ):
        with pytest.raises(NotImplementedError, match="derivatives only"):
            outer(last)(torch.tensor(Z[0, 0]))


def test_a_third_backward_is_refused():
    (z,) = leaves(Z[0, 0])
    result = invgft.torch.inverse(z)
    for _ in range(2):
        (result,) = torch.autograd.grad(result.square().sum(), z, create_graph=True)
    with pytest.raises(NotImplementedError, match="derivatives only"):
        result.sum().backward()


# From PyTorch 2.14, opcheck itself reads the gradients of its copies of the operands.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("primitive", PRIMITIVES.values(), ids=PRIMITIVES)
@pytest.mark.slow
def test_opcheck(primitive):
    solution, column = invgft.inverse(Z[0]), np.ones((3, 1))
    values = {"z": Z[0], "x": solution.x, "residual": 0 * column, "y": Y, "df": 5 * column}
    values |= {"c": invgft.vecl(solution.C), "C": solution.C.reshape(3, 16)}
    values |= {"u": Z[1], "v": Z[0], "dz": Z[1], "dy": Y, "ddf": column}
    # The last operand is one in which each has a derivative, but for these.
    last = {"forward": "c", "log_det_jacobian": "z", "log_det_jacobian_gradient": None}
    last["status"] = None
    varied = last.get(primitive.name, primitive.operands[-1])
    operands = [
        torch.tensor(values[name], requires_grad=name == varied) for name in primitive.operands
    ]
    torch.library.opcheck(getattr(torch.ops.invgft, primitive.name), (*operands, "{}"))


@pytest.mark.slow
def test_compile_and_export():
    inputs = leaves(Z[0], Y, 5.0)

    def results(model):
        values = model(*inputs)
        return values, torch.autograd.grad(values.sum(), inputs)

    compiled = torch.compile(Model(), fullgraph=True, dynamic=True, backend="aot_eager")
    for model in (compiled, torch.export.export(Model(), inputs).module()):
        torch.testing.assert_close(results(model), results(Model()))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"kernel": "array"}], ids=["auto", "array"])
def test_each_function_compiles_by_itself(options):
    z, y, C = leaves(Z[0], Y, invgft.inverse(Z[0]).C)
    given = {"inverse": [z], "forward": [C], "loglik": [z, y], "log_det_jacobian": [z]}
    for name, inputs in (given | {"status": [z]}).items():
        function = getattr(invgft.torch, name)
        compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
        found, expected = compiled(*inputs, **options), function(*inputs, **options)
        torch.testing.assert_close(found, expected)
        if name in given:
            grads = (torch.autograd.grad(each.square().sum(), inputs) for each in (found, expected))
            torch.testing.assert_close(*grads)


@pytest.mark.slow
def test_a_compiled_function_follows_options_that_change():
    torch.compiler.reset()
    z, y = leaves(Z[0], Y)
    compiled = torch.compile(invgft.torch.loglik, fullgraph=True, backend="aot_eager")
    for options in ({}, {"order": "row"}, {"tol": 0.1}, {"tol": 1e-3}, {"df": 5.0}, {"df": 7.0}):
        found, expected = (
            f(z, y, kernel="array", **options) for f in (compiled, invgft.torch.loglik)
        )
        assert torch.equal(found, expected)


@pytest.mark.parametrize(("place", "options"), [("meta", {}), ("cpu", {"kernel": "array"})])
def test_on_a_device_nothing_leaves_it_or_changes_its_type(place, options, monkeypatch):
    seen = set()

    class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            results = operator(*args, **kwargs or {})
            for each in results if isinstance(results, tuple) else [results]:
                if isinstance(each, torch.Tensor) and each.is_floating_point():
                    seen.add((each.device.type, each.dtype))
            return results

    monkeypatch.delattr(host, "compute")
    z, y = (torch.tensor(each, device=place).float().requires_grad_() for each in (Z, Y))
    with Recorder():
        back = invgft.torch.forward(invgft.torch.inverse(z, **options), **options)
        value = invgft.torch.loglik(back, y, 5.0, **options)
        (value + invgft.torch.log_det_jacobian(z, **options)).sum().backward()
    assert seen == {(place, torch.float32)}


def test_mixed_precision_does_not_reach_the_array_kernel():
    z = torch.tensor(invgft.designs.wishart(40, 0), dtype=torch.float32).expand(8, -1)
    expected = invgft.torch.inverse(z, kernel="array")
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert torch.equal(invgft.torch.inverse(z, kernel="array"), expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("kernel", ["auto", "array"])
def test_the_status_can_be_asked_for(kernel):
    z = torch.tensor([[0, 0, 0], [0.6, 0.2, -0.3], [np.nan, 0, 0]], requires_grad=True)
    found = invgft.torch.status(z, kernel=kernel, max_iter=0)
    assert (found.dtype, found.tolist()) == (torch.int32, [0, 2, 4])


@pytest.mark.slow
def test_the_example_trains_its_layer(capsys):
    runpy.run_path(Path(__file__).parents[3] / "examples" / "torch_layer.py", run_name="__main__")
    before, after = map(float, re.findall(r"\d\.\d+", capsys.readouterr().out))
    assert after < 0.03 and before > 0.15


def test_meta_tensors():
    z, y = (torch.empty(each.shape, device="meta", requires_grad=True) for each in (Z, Y))
    result = Model()(z, y, 5.0)
    result.sum().backward()
    assert (result.shape, result.dtype, result.is_meta) == ((2, 3), torch.float32, True)
    assert z.grad.shape == Z.shape


def test_a_distribution_of_correlation_matrices():
    transform, z = invgft.torch.GFTTransform(), torch.tensor(Z[0])
    normal = torch.distributions.Normal(torch.zeros(6, dtype=torch.float64), 0.5)
    matrices = torch.distributions.TransformedDistribution(normal, transform, validate_args=True)
    assert matrices.event_shape == (4, 4) and matrices.support.check(matrices.rsample((5,))).all()
    assert not matrices.support.check(2 * torch.eye(4))
    expected = (
        normal.log_prob(z).sum(-1).numpy() - np.linalg.slogdet(invgft.jacobian(Z[0])).logabsdet
    )
    assert_allclose(matrices.log_prob(transform(z)), expected)
    assert transform.inv.forward_shape((2, 4, 4)) == (2, 6)


@pytest.mark.parametrize(
    ("z", "message"), [(torch.ones(4), "nearest lengths"), (torch.ones(3) * 1j, "real numbers")]
)
def test_refusals(z, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.torch.inverse(z)
