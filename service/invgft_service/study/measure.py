"""Running one unit of a study, on a worker."""

import dataclasses
import time
import warnings
from typing import Any, TypeAlias

import numpy as np

from invgft import ConvergenceWarning, InvalidInput, Session, Solution, inverse
from invgft._operations import COUNTS, Floats, conditioning, one_blas_thread
from invgft_service.study.names import DEFAULT, Method, parse_design, parse_method
from invgft_service.study.plan import Unit

Record: TypeAlias = dict[str, Any]

LARGEST_RESIDUAL = 1e300  # stands for overflow in a history, since JSON has no infinity


def run_unit(unit: Unit) -> list[Record]:
    """One JSON-able record for each replication. The counts of a path are means per step."""
    with one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the records count the failures
        return [_record(unit, index) for index in range(unit.first, unit.first + unit.count)]


def _record(unit: Unit, replication: int) -> Record:
    design, method = parse_design(unit.design), parse_method(unit.method)
    record: Record = {"design": unit.design, "method": unit.method, "replication": replication}
    traced = replication == 0 and not design.is_path
    try:
        z = design.draw(unit.seed, replication)
        if unit.method == DEFAULT:  # wait for the compiled kernel, or NumPy's would be timed
            inverse(np.zeros(z.shape[-1]), kernel="squaring", threads=1)
        solution, seconds = _timed(z, method, traced)
    except InvalidInput:  # the draw is singular to float64, or beyond the limit on z
        return record | {"converged": False, "at_floor": False}

    record |= {
        "converged": bool(np.all(solution.converged)),
        "at_floor": bool(np.any(solution.status == "rounding_floor")),
        "seconds": seconds / design.steps,
        **{count: float(np.mean(getattr(solution, count))) for count in COUNTS},
    }
    if solution.history:
        record["history"] = [min(LARGEST_RESIDUAL, point.residual) for point in solution.history]
    if unit.method == DEFAULT and record["converged"]:
        record |= conditioning(np.atleast_2d(z)[-1], np.atleast_2d(solution.x)[-1])
    return record


def _timed(z: Floats, method: Method, traced: bool) -> tuple[Solution, float]:
    options: dict[str, Any] = dataclasses.asdict(method.options) | {"history": traced}
    session = Session(predictor=method.predictor, **options)
    start = time.perf_counter()
    solution = inverse(z, threads=1, **options) if z.ndim == 1 else session.step(z)
    return solution, time.perf_counter() - start
