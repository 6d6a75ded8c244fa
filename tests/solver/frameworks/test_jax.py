import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from tests.solver.calculus.cases import every_family, slope

jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads
ffi = pytest.importorskip("invgft._frameworks.ffi")
host = pytest.importorskip("invgft._frameworks.host")

Z = np.random.default_rng(3).normal(scale=0.5, size=(2, 3, 6))
Y = np.random.default_rng(4).normal(size=(3, 4))

compiled = jax.jit(invgft.jax.inverse)


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=[pytest.param("kernels", marks=pytest.mark.kernels), "python", "callback"])
def route(request, monkeypatch):
    """Each way from XLA to a result. Gives a word by which to know it in a lowered program."""
    if request.param == "python":
        monkeypatch.setattr(ffi, "_compiled_target", lambda _: ffi._python_target())
    if request.param == "callback":
        monkeypatch.setattr(ffi, "version", lambda: None)
    return {"kernels": "invgft_inverse", "python": "invgft_host", "callback": "callback"}[
        request.param
    ]


def test_an_unknown_interface_of_xla_is_not_used_and_not_silent(monkeypatch):
    monkeypatch.setattr(ffi.xla, "MAJOR_VERSION", -1)
    with pytest.warns(RuntimeWarning, match="through a callback"):
        assert ffi.version.__wrapped__() is None


def everything(z):
    """A result of every primitive."""

    y = Y.astype(z.dtype)

    def likelihood(z):
        return invgft.jax.loglik(z, y, 5.0).sum()

    def round_trip(z):
        return (invgft.jax.forward(invgft.jax.inverse(z)) ** 2).sum()

    return {
        "C": invgft.jax.inverse(z),
        "loglik": invgft.jax.loglik(z, y),
        "log_det": invgft.jax.log_det_jacobian(z),
        "log_det_grad": jax.grad(lambda z: invgft.jax.log_det_jacobian(z).sum())(z),
        "hvp": jax.jvp(jax.grad(likelihood), (z,), (z,)),
        "round_trip": jax.jvp(jax.grad(round_trip), (z,), (z,)),
    }


def loss(z):
    return (invgft.jax.inverse(z) ** 2).sum()


def loss_gradient(z):
    solution = invgft.inverse(z)
    return invgft.vjp(solution, 2 * solution.C)


@every_family(4)
@pytest.mark.slow
def test_check_grads(z):
    check_grads(compiled, (z,), order=2)
    check_grads(invgft.jax.loglik, (z, Y[0], 6.0), order=2, eps=1e-6)
    check_grads(invgft.jax.log_det_jacobian, (z,), order=1)


def test_check_grads_with_batch_axes_and_row_order():
    check_grads(lambda z: invgft.jax.inverse(z, order="row"), (Z,), order=2)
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


def test_every_route_gives_the_library_s_results(route):
    z, lowered = Z[0], jax.jit(lambda z: everything(z)).lower(Z[0])
    assert route in lowered.as_text()
    found = lowered.compile()(z)
    assert_allclose(found["C"], invgft.inverse(z).C, atol=1e-13)
    assert_allclose(found["loglik"], invgft.loglik(z, Y).value)
    assert_allclose(found["log_det"], invgft.log_det_jacobian(z))
    assert_allclose(found["log_det_grad"][0] @ z[1], slope(invgft.log_det_jacobian, z[0], z[1]))
    assert_allclose(
        found["hvp"], (invgft.loglik(z, Y, df=5).grad, invgft.loglik_hvp(z, Y, z, df=5))
    )
    assert_allclose(found["round_trip"], (2 * z, 2 * z))


@pytest.mark.kernels
@pytest.mark.parametrize("z", [Z[0, 0], Z[0].astype("float32")], ids=["single", "batch"])
def test_xla_reaches_the_kernels_without_python(z, monkeypatch):
    monkeypatch.delattr(host, "compute")
    with jax.enable_x64(z.dtype == "float64"):
        found = jax.jit(everything)(z)
    assert_allclose(found["round_trip"], (2 * z, 2 * z), atol=1e-4)


@pytest.mark.kernels
def test_a_compiled_program_changes_over_when_the_kernels_are_ready(monkeypatch):
    ready, names = ffi._compiled_handler, []
    monkeypatch.setattr(ffi, "_compiled_handler", lambda _: None)
    monkeypatch.setattr(ffi, "_compiled_target", ffi._compiled_target.__wrapped__)
    ffi._python_target()
    register = ffi._register
    monkeypatch.setattr(ffi, "_register", lambda name, handler: register(f"{name}_cold", handler))
    program, z = jax.jit(lambda z: invgft.jax.inverse(z)), Z[:, :2]
    compute = host.compute
    monkeypatch.setattr(host, "compute", lambda *given: names.append("python") or compute(*given))
    first = program(z).block_until_ready()
    monkeypatch.setattr(ffi, "_compiled_handler", ready)
    assert_allclose(program(z), first, rtol=0, atol=1e-13)
    assert names == ["python"]


def training_step(z, **options):
    """The gradient through `inverse` and back through `forward`, which is 2 z."""
    C = partial(invgft.jax.inverse, **options)
    return jax.vmap(jax.grad(lambda z: (invgft.jax.forward(C(z), **options) ** 2).sum()))(z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "options"), [("cpu", {"kernel": "array"}), ("cuda", {}), ("tpu", {})]
)
def test_on_a_device_the_program_has_no_callback_and_keeps_its_type(platform, options, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    jax.clear_caches()
    z = (Z[0] / 2).astype("float32")  # rounding alone would pass 1e-5 at a condition number of 50
    traced = jax.jit(partial(training_step, **options)).trace(z)
    lowered = traced.lower(lowering_platforms=(platform,))
    jax.clear_caches()
    text = lowered.as_text()
    assert "while" in text and "x4x4xf64" not in text
    assert not re.search("custom_call @\\S*(invgft|callback)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
    if platform == "cpu":
        assert_allclose(lowered.compile()(z), 2 * z, atol=1e-5)


@pytest.mark.parametrize("kernel", ["auto", pytest.param("array", marks=pytest.mark.slow)])
def test_the_status_can_be_asked_for(kernel):
    z = np.array([[0, 0, 0], [0.6, 0.2, -0.3], [np.nan, 0, 0]])
    found = jax.vmap(partial(invgft.jax.status, kernel=kernel, max_iter=0))(z)
    assert (found.dtype, found.tolist()) == ("int32", [0, 2, 4])


def test_without_jit():
    with jax.disable_jit():
        assert_allclose(jax.grad(loss)(Z[0]), loss_gradient(Z[0]), atol=1e-12)


def test_a_bad_item_is_nan_and_warns(route):
    def both(z):
        return invgft.jax.inverse(z), jax.grad(loss)(z)

    with pytest.warns(invgft.ConvergenceWarning, match="Item 1: z.0. is NaN"):
        C, grad = map(np.asarray, jax.jit(both)(np.array([[0.5], [np.nan]])))
    assert np.isnan(grad[:, 0]).tolist() == [False, True]
    assert np.isfinite(C[0]).all() and np.isnan(C[1]).all()


def test_a_bad_observation_or_matrix_is_nan_and_warns():
    y, df = np.array([[1, 2], [np.inf, 2], [1, 2]]), np.array([5, 5, 2])
    with pytest.warns(invgft.ConvergenceWarning, match="2 of 3 items"):
        assert np.isnan(invgft.jax.loglik(0.5, y, df)).tolist() == [False, True, True]
    C = np.array([[[1, 0.5], [0.5, 1]], [[2, 0.5], [0.5, 2]], [[1, 2], [2, 1]]])
    with pytest.warns(invgft.ConvergenceWarning, match="2 of 3 items"):
        assert np.isnan(jax.jit(invgft.jax.forward)(C)[:, 0]).tolist() == [False, True, True]


def test_an_error_in_python_reaches_the_caller():
    with pytest.raises(Exception, match="ConvergenceWarning: 1 of 1 items"):
        np.asarray(compiled(np.array([np.nan])))  # the tests turn warnings into errors


@pytest.mark.parametrize("options", [{"kernel": "eigen"}, {"tol": 1e-3}, {"order": "row"}])
def test_the_options_reach_the_solver(options):
    C = jax.jit(lambda z: invgft.jax.inverse(z, **options))(Z)
    assert_allclose(C, invgft.inverse(Z, **options).C, atol=1e-15, rtol=0)


@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (780,)])
def test_empty_and_large_matrices(shape):
    z = np.random.default_rng(0).normal(0, 0.1, shape)
    assert_allclose(jax.jit(jax.grad(loss))(z), loss_gradient(z), atol=1e-12)


def test_the_hessian_in_every_mode():
    z, y = Z[0, 0], Y[0]
    expected = invgft.loglik_hvp(z, y, np.eye(6), df=5)
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert_allclose(outer(inner(invgft.jax.loglik))(z, y, 5), expected, atol=1e-12)


@pytest.mark.slow
def test_forward_is_differentiable_in_every_entry():
    C = invgft.inverse(Z[0]).C
    check_grads(lambda C: invgft.jax.forward(C, order="row"), (C,), order=2, eps=2e-7)
    assert_allclose(invgft.jax.forward(C, order="row"), invgft.forward(C, order="row"))


def test_a_filter_in_a_scan_has_the_gradient_of_score_filter():
    y = np.random.default_rng(5).normal(size=(30, 4))

    def total(mu, a, b, df):
        def day(z, y):
            value, score = jax.value_and_grad(invgft.jax.loglik)(z, y, df)
            return mu + b * (z - mu) + a * score, value

        return jax.lax.scan(day, mu, y)[1].sum()

    parameters = Z[0, 0], 0.05, 0.9, 7.0
    value, grads = jax.jit(jax.value_and_grad(total, range(4)))(*parameters)
    expected = invgft.score_filter(y, *parameters[:3], df=7.0)
    assert value == pytest.approx(expected.value, rel=1e-12)
    for grad, name in zip(grads, ("mu", "a", "b", "df"), strict=True):
        assert_allclose(grad, getattr(expected, f"grad_{name}"), rtol=1e-9)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_missing_derivatives_are_refused(outer):
    for last in (
        jax.hessian(loss),
        jax.hessian(lambda z: invgft.jax.loglik(z, Y[0])),
        jax.hessian(lambda z: invgft.jax.forward(invgft.jax.inverse(z))),
        jax.grad(invgft.jax.log_det_jacobian),
    ):
        with pytest.raises(NotImplementedError, match="derivatives only"):
            jax.eval_shape(outer(last), Z[0, 0])


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import invgft, jax, numpy as np
from invgft._frameworks import ffi

for known, threads in (ffi.version(), 1), (ffi.version(), 2), (None, 1):
    ffi.version = lambda: known
    loss = lambda z: (invgft.jax.inverse(z, threads=threads) ** 2).sum()
    z, gradient = np.random.default_rng(0).normal(0, 0.3, (3000, 10)), jax.jit(jax.grad(loss))
    for _ in range(5):
        z = z - 0.1 * gradient(z)
    print(f"{abs(np.asarray(z)).mean():.4f}")
"""


SHARDED = """
import invgft, jax, numpy as np, sys
from jax.sharding import PartitionSpec as P

jax.config.update("jax_num_cpu_devices", 2)
z, y = np.array([0.6, 0.2, -0.3]), np.arange(12).reshape(4, 3) / 10
with jax.set_mesh(jax.make_mesh((2,), ("days",), (jax.sharding.AxisType.Explicit,))):
    days = jax.device_put(y, P("days"))
    loglik = lambda z, y: invgft.jax.loglik(z, y, kernel=sys.argv[1])
    for spread in (
        jax.vmap(loglik, (None, 0)),
        jax.shard_map(loglik, in_specs=(P(), P("days")), out_specs=P("days")),
    ):
        grad = jax.jit(jax.grad(lambda z, y: spread(z, y).sum()))(z, days)
        np.testing.assert_allclose(grad, invgft.loglik(z, y).grad.sum(0), rtol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["auto", "array"])
def test_one_z_meets_observations_on_several_devices(kernel):
    subprocess.run([sys.executable, "-c", SHARDED, kernel], check=True)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
@pytest.mark.slow
def test_a_gradient_loop_finishes_on_one_core_by_every_route():
    first, *others = subprocess.check_output(
        [sys.executable, "-c", ON_ONE_CORE], timeout=400
    ).split()
    assert float(first) < 0.1 and others == [first, first]


@pytest.mark.parametrize(
    ("z", "message"), [(np.ones(4), "nearest lengths"), (np.ones(3) * 1j, "real numbers")]
)
def test_refusals(z, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        compiled(z)


@pytest.mark.parametrize(
    ("y", "df", "message"),
    [(Y[:, :3], None, "z has n = 4"), (Y[:2], None, "do not broadcast"), (Y, 2, "above 2")],
)
def test_refusals_of_loglik(y, df, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.jax.loglik(Z, y, df)
