"""The array kernel in each library, against the eigen kernel and the formulas in the eigenbasis."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import designs
from invgft._core import rules
from invgft._core.options import Options
from invgft._core.vecl import matrix_size
from invgft._frameworks import device, host
from invgft._frameworks.primitives import INVERSE, LOGLIK_GRADIENT, PRIMITIVES, STATUS, CallOptions
from invgft._kernels.array import stopping
from invgft._kernels.array.arrays import LEAST_GRADE, Arrays
from invgft._kernels.quadrature import halving_nodes, relative_integrals
from tests.solver.calculus.cases import families
from tests.solver.test_kernels import GRAPHS, on_graph

PARTS = {"status", "loglik", "log_det_jacobian"}  # of what other primitives compute
EIGEN = CallOptions(Options(kernel="eigen"), 1)


def in_numpy(primitive, options, operands):
    own = Arrays(matrix_size(operands[0].shape[-1]), options.order, operands[0].dtype)
    with np.errstate(all="ignore"):
        return device.compute(own, primitive, options, operands)


def in_torch(primitive, options, operands):
    torch = pytest.importorskip("torch")
    from invgft._frameworks.torch_arrays import compute

    tensors = list(map(torch.tensor, operands))
    with torch.device("meta"):  # a tensor that did not follow the operands would land there
        return compute(primitive, options, tensors)


def in_jax(primitive, options, operands):
    with pytest.importorskip("jax").enable_x64(operands[0].dtype == "float64"):
        return jitted(primitive, options)(*operands)


@cache
def jitted(primitive, options):
    import jax

    from invgft._frameworks.jax_arrays import compute

    quickly = {"xla_backend_optimization_level": 0}
    return jax.jit(partial(compute, primitive, options), compiler_options=quickly)


@pytest.fixture(params=[in_numpy, in_torch, pytest.param(in_jax, marks=pytest.mark.slow)])
def compute(request):
    def call(primitive, *operands, dtype="float64", **options):
        operands = [np.asarray(each, dtype) for each in operands]
        results = list(map(np.asarray, request.param(primitive, Options(**options), operands)))
        assert {each.dtype.name for each in results} == {dtype}
        return results

    return call


def operands_at(z, order="column"):
    """A value for every name that a primitive can take."""
    rng, found = np.random.default_rng(0), invgft.inverse(z, kernel="eigen", order=order)
    m, n = found.x.shape
    values = {name: rng.normal(size=z.shape) for name in ("u", "v", "dz")}
    values |= {"z": z, "x": found.x, "residual": found.residual[:, None]}
    values |= {"c": invgft.vecl(found.C, order=order), "C": found.C.reshape(m, -1)}
    values |= {"y": rng.normal(size=(m, n)), "dy": rng.normal(size=(m, n))}
    return values | {"df": np.resize([np.inf, 4.5, 1e4], (m, 1)), "ddf": rng.normal(size=(m, 1))}


def assert_close(found, expected, tolerance):
    """Each item to within `tolerance` of its largest entry, or of 1."""
    for result, truth in zip(found, expected, strict=True):
        size = np.abs(truth).max(axis=-1, keepdims=True, initial=1)
        assert_allclose(result / size, truth / size, rtol=0, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 3e-4)])
@pytest.mark.parametrize("name", sorted(PRIMITIVES.keys() - PARTS))
def test_every_primitive_on_every_family(compute, name, dtype, tolerance):
    primitive, values = PRIMITIVES[name], operands_at(np.array(list(families(6).values())))
    operands = [values[name] for name in primitive.operands]
    expected = host.compute(primitive, EIGEN, operands)
    assert_close(compute(primitive, *operands, dtype=dtype), expected, tolerance)


@pytest.mark.parametrize(
    ("n", "order", "dtype", "tolerance"),
    [
        (6, "column", "float64", 2e-13),
        (6, "column", "float32", 1e-5),
        (31, "row", "float64", 2e-13),
        (100, "column", "float32", 1e-5),
    ],
)
def test_the_accuracy_of_c(compute, n, order, dtype, tolerance):
    z = np.array(list(families(n).values()))
    c = compute(INVERSE, z, dtype=dtype, order=order)[0]
    assert_close([c], [invgft.vecl(invgft.inverse(z, order=order).C, order=order)], tolerance)


def hard_items(n):
    return np.array(
        [on_graph(edges, n, value) for edges in GRAPHS.values() for value in (-3, 10, 100, 1000)]
        + [designs.gaussian(n, seed, sigma) for seed in range(4) for sigma in (1, 4, 30, 200)]
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.slow
def test_a_hard_item_is_right_or_else_nan(compute, dtype, tolerance):
    z = hard_items(12).astype(dtype).astype(float)
    truth, c = invgft.inverse(z), compute(INVERSE, z, dtype=dtype)[0]
    failed = np.isnan(c).all(axis=1)
    assert_close([c[~failed]], [invgft.vecl(truth.C)[~failed]], tolerance)
    assert not failed[np.abs(z).max(axis=1) < (np.inf if dtype == "float64" else 20)].any()


def test_each_failure_has_its_status(compute):
    z = np.array([[0, 0, 0], [0.6, 0.2, -0.3], [900, 900, -900], [np.nan, 0, 0], [0, 2000, 0]])
    settings = {"dtype": "float32", "max_iter": 0}
    assert compute(STATUS, z, **settings)[0][:, 0].tolist() == [0, 2, 3, 4, 4]
    for result in in_numpy(INVERSE, Options(max_iter=0), [z.astype("float32")]):
        assert_array_equal(np.isnan(result).T, [[False, True, True, True, True]] * len(result.T))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-2)])
def test_a_likelihood_near_singularity_is_right_or_else_nan(dtype, tolerance):
    rng = np.random.default_rng(1)
    z = np.array([designs.gaussian(5, rng, sigma) for sigma in np.geomspace(0.3, 8, 100)])
    values = operands_at(z.astype(dtype).astype(float))
    lam, Q = np.linalg.eigh(invgft.unvecl(z) + values["x"][:, None] * np.eye(5))
    values["y"] = np.matvec(Q, np.exp(lam / 2) * values["y"]).astype(dtype).astype(float)
    operands = [values[name] for name in LOGLIK_GRADIENT.operands]
    own = [each.astype(dtype) for each in operands]
    own[1:3] = in_numpy(INVERSE, Options(), own[:1])[1:]
    found = in_numpy(LOGLIK_GRADIENT, Options(), own)
    kept = ~np.isnan(found[0][:, 0])
    assert kept[lam[:, 0] > -5].all() and not kept.all()
    expected = host.compute(LOGLIK_GRADIENT, EIGEN, [each[kept] for each in operands])
    assert_close([each[kept] for each in found], expected, tolerance)


@pytest.mark.parametrize("shape", [(0, 3), (2, 1, 0)])
def test_any_shape(compute, shape):
    z = np.full(shape, 0.3)
    assert_allclose(compute(INVERSE, z)[0], invgft.vecl(invgft.inverse(z).C))


def test_what_is_no_correlation_matrix_has_no_logarithm(compute):
    good = [1, 0.5, 0.5, 1]
    C = [good, [2, 0.5, 0.5, 2], [1, 2, 2, 1], [1, 1, 1, 1], [1, 0.5, 0.4, 1], [np.nan] * 4]
    z = compute(PRIMITIVES["forward"], np.zeros((6, 1)), C)[0]
    assert_allclose(z[:, 0], [np.arctanh(0.5)] + [np.nan] * 5)


def test_the_stopping_rule_is_that_of_the_other_kernels():
    rng, own = np.random.default_rng(0), Arrays(1, "column", np.dtype(float))
    residuals = 1e-7 * np.exp(rng.normal(-0.5, 1, (40, 50)).cumsum(axis=0))
    floor, tol, cap = np.full(50, 1e-12), 1e-17, 38
    together, apart, seen = stopping.no_progress(0 * floor), [rules.NO_PROGRESS] * 50, set()
    for k, row in enumerate(residuals):
        together = stopping.record(own, together, row, floor)
        apart = [rules.record(old, new, floor[0]) for old, new in zip(apart, row, strict=True)]
        assert_array_equal(np.transpose(together), apart)
        found = stopping.verdict(own, together, row, floor, tol, 0 * row + k, cap).tolist()
        pairs = zip(apart, row, strict=True)
        assert found == [rules.verdict(*pair, floor[0], tol, k, cap) for pair in pairs]
        seen |= set(found)
    assert len(seen) == 4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_refinements_take_the_model_of_the_hessian_to_near_rounding(dtype):
    own = Arrays(1, "column", np.dtype(dtype))
    for grade in range(LEAST_GRADE, len(own.weights)):
        gaps = np.geomspace(1e-3, own.precision.widest_gap(grade), 300)
        nodes = halving_nodes((grade + 1) // 2)
        ratios = relative_integrals(nodes, gaps) @ own.weights[grade, : len(nodes)]
        assert np.abs(ratios - 1).max() ** own.precision.refinements < 50 * own.precision.eps
