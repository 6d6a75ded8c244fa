"""Running one unit of a study, on a worker."""

import dataclasses
import math
import time
from typing import Any, TypeAlias

import numpy as np

from invgft import InvalidInput, Session, Solution, unvecl
from invgft._door import COUNTS, Floats, one_blas_thread, solve
from invgft_service.study.names import DEFAULT, Method, parse_design, parse_method
from invgft_service.study.plan import Unit

Record: TypeAlias = dict[str, Any]

HESSIAN_ERROR = 1e-4  # the relative error allowed in lambda_min(H*)
LARGEST_RESIDUAL = 1e300  # stands for overflow in a history, since JSON has no infinity


def run_unit(unit: Unit) -> list[Record]:
    """One JSON-able record for each replication. The counts of a path are means per step."""
    with one_blas_thread():
        return [_record(unit, index) for index in range(unit.first, unit.first + unit.count)]


def _record(unit: Unit, replication: int) -> Record:
    design, method = parse_design(unit.design), parse_method(unit.method)
    record: Record = {"design": unit.design, "method": unit.method, "replication": replication}
    try:
        z = design.draw(unit.seed, replication)
    except InvalidInput:  # the draw is singular to float64
        return record | {"converged": False, "at_floor": False}

    traced = replication == 0 and not design.is_path
    solution, seconds = _timed(z, method, traced)
    record |= {
        "converged": bool(np.all(solution.converged)),
        "at_floor": bool(np.any(solution.status == "rounding_floor")),
        "seconds": seconds / design.steps,
        **{count: float(np.mean(getattr(solution, count))) for count in COUNTS},
    }
    if solution.history:
        record["history"] = [min(LARGEST_RESIDUAL, point.residual) for point in solution.history]
    if unit.method == DEFAULT and record["converged"]:
        record |= _conditioning(np.atleast_2d(z)[-1], np.atleast_2d(solution.x)[-1])
    return record


def _timed(z: Floats, method: Method, traced: bool) -> tuple[Solution, float]:
    options = dataclasses.replace(method.options, history=traced)
    session = Session(predictor=method.predictor, **dataclasses.asdict(options))
    start = time.perf_counter()
    solution = solve(z, None, options) if z.ndim == 1 else session._advance(z)
    return solution, time.perf_counter() - start


def _conditioning(z: Floats, x: Floats) -> Record:
    """log10 cond(C) and 1 - lambda_min(H*). Certified quadrature gives H* in O(n^3)."""
    from invgft._kernels.eigen import Point, quadrature  # loads SciPy, which only a worker needs

    point = Point.at(unvecl(z), x)
    figures = {"log10_condition": point.spread / math.log(10)}
    if nodes := quadrature.fewest_nodes(point.spread, 1 + HESSIAN_ERROR):
        smallest = np.linalg.eigvalsh(quadrature.model(point, nodes))[0] * point.unit
        figures["local_factor"] = max(0.0, 1 - float(smallest))
    return figures
