"""The primitives on a framework's own arrays, by the array kernel.

An item without an answer is NaN. A warning would need its status on the host, so there is none.
"""

import math
from collections.abc import Sequence

from invgft._core.options import Options
from invgft._core.report import Status
from invgft._forward import checks
from invgft._frameworks.primitives import Array, Primitive, Values
from invgft._kernels.array import calculus, iteration, spectrum
from invgft._kernels.array.arrays import Arrays
from invgft._kernels.array.likelihood import ArrayLikelihood

RESOLVED = 100  # an eigenvalue of so many rounding errors has a logarithm that is good to 1e-2


def compute(
    arrays: Arrays, primitive: Primitive, options: Options, operands: Sequence[Array]
) -> list[Array]:
    """The results of `primitive`, in the type and on the device of `arrays`."""
    xp, shapes = arrays.xp, primitive.result_shapes(operands[0].shape)
    m = math.prod(shapes[0][:-1])
    if not m:
        return [xp.zeros(shape, dtype=arrays.dtype, device=arrays.device) for shape in shapes]
    rows = (each.reshape(m, each.shape[-1]) for each in operands)
    at = dict(zip(primitive.operands, rows, strict=True))
    results = _results(arrays, primitive.name, options, at)
    finite = xp.isfinite(xp.concatenate(list(results), axis=-1)).all(-1)[:, None]
    pairs = zip(results, shapes, strict=True)
    return [xp.where(finite, result, math.nan).reshape(shape) for result, shape in pairs]


def _results(arrays: Arrays, name: str, options: Options, at: Values) -> Sequence[Array]:
    match name:
        case "inverse":
            ended = _solve(arrays, at["z"], options)
            solved = ended.status <= Status.ROUNDING_FLOOR.value
            residual = arrays.xp.where(solved, ended.progress.best, math.nan)
            return iteration.correlations(arrays, ended), ended.x, residual[:, None]
        case "status":
            return [_solve(arrays, at["z"], options).status[:, None]]
        case "forward":
            return _transform(arrays, at["C"].reshape(-1, arrays.n, arrays.n))
        case "jacobian_product":
            return [calculus.jacobian_product(arrays, at["z"], at["x"], at["u"])]
        case "second_derivative":
            return [calculus.second_derivative(arrays, at["z"], at["x"], at["u"], at["v"])]
        case "jacobian_solve":
            return [spectrum.jacobian_solve(arrays, at["z"], at["x"], at["u"])]
        case "log_det_jacobian" | "log_det_jacobian_gradient":
            return spectrum.log_det_jacobian(arrays, at["z"], at["x"], name.endswith("gradient"))
    density = ArrayLikelihood(
        arrays, at["z"], at["x"], at["residual"][:, 0], at["y"], at["df"][:, 0]
    )
    if name == "loglik_hessian_product":
        return density.changes(at["dz"], at["dy"], at["ddf"][:, 0])
    return density.value(), *(density.gradients() if name == "loglik_gradient" else ())


def _solve(arrays: Arrays, z: Array, options: Options) -> iteration.Iteration:
    tol = arrays.precision.tol if options.tol == Options.tol else float(options.tol)
    return iteration.solve(arrays, z, None, tol, options.iteration_cap)


def _transform(arrays: Arrays, C: Array) -> Sequence[Array]:
    """z, x and a residual, which is 0, or NaN for what is no correlation matrix."""
    xp, variances = arrays.xp, arrays.diagonal(C)
    R = C / xp.sqrt(variances[:, :, None] * variances[:, None])
    found = spectrum.Eigenbasis(arrays, (R + R.mT) / 2)
    smallest, largest = found.lam[:, 0], found.lam[:, -1]
    noise = RESOLVED * arrays.precision.eps * largest
    fit = (
        (arrays.largest(variances - 1) <= checks.DIAGONAL_TOLERANCE)
        & (arrays.largest(arrays.largest(R - R.mT)) <= checks.SYMMETRY_TOLERANCE)
        & (smallest > arrays.at_least(noise, checks.FLOAT32_DATA_NOISE))
    )
    A = found.with_eigenvalues(xp.log(found.lam))
    return arrays.vecl(A), arrays.diagonal(A), xp.where(fit, 0 * smallest, math.nan)[:, None]
