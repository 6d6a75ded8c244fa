"""From the records of a study to its result."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable

from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

from invgft import __version__
from invgft_service.study import published
from invgft_service.study.measure import Record
from invgft_service.study.names import DEFAULT, parse_design
from invgft_service.study.plan import Study


class Row(TypedDict):
    """One method on one design.

    Counts and times are medians over the draws that converged, or null if none did. A random walk
    has means per step, and a Toeplitz matrix the least of five times. `paper_` marks what
    Archakov and Hansen (2026) publish.
    """

    design: str
    method: str
    draws: int
    failures: int
    at_rounding_floor: int
    evaluations: float | None
    max_evaluations: float | None
    eigendecompositions: float | None
    hessian_products: float | None
    matrix_products: float | None
    milliseconds: float | None
    log10_condition: float | None
    local_factor: float | None
    paper_label: str | None
    paper_draws: int | None
    paper_failures: float | None
    paper_evaluations: float | None
    paper_max_evaluations: float | None
    paper_hessian_products: float | None
    paper_milliseconds: float | None
    paper_log10_condition: float | None
    paper_local_factor: float | None


class History(TypedDict):
    """The residual at each iteration of one method, on the first draw of one design."""

    design: str
    method: str
    converged: bool
    residuals: list[float]


class Rate(TypedDict):
    """For each draw of one design: 1 - lambda_min(H*), and the fixed point's iterations."""

    design: str
    local_factors: list[float]
    iterations: list[float]


class Summary(TypedDict):
    """The result of a benchmark study."""

    version: str
    preset: str | None
    seed: int
    rows: list[Row]
    histories: list[History]
    rates: list[Rate]


def summarize(study: Study, records: Iterable[Record]) -> Summary:
    """The result of `study`, from all its records in any order."""
    runs: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for record in sorted(records, key=lambda record: record["replication"]):
        runs[record["design"], record["method"]].append(record)

    rows, histories, rates = [], [], []
    for design, method, *_ in study.cells():
        own, solutions = runs[design, method], runs[design, DEFAULT]
        rows.append(_row(own, solutions, study.preset))
        if residuals := own[0].get("history"):
            converged = own[0]["converged"]
            histories.append(
                History(design=design, method=method, converged=converged, residuals=residuals)
            )
        if method == "fixed-point" and not parse_design(design).is_path:
            rates.append(_rate(own[: rows[-1]["draws"]], solutions))
    return Summary(
        version=__version__,
        preset=study.preset,
        seed=study.seed,
        rows=rows,
        histories=histories,
        rates=rates,
    )


def _row(runs: list[Record], solutions: list[Record], preset: str | None) -> Row:
    design, method = parse_design(runs[0]["design"]), runs[0]["method"]
    draws = runs if design.is_random else runs[:1]
    typical = statistics.fmean if design.is_path else statistics.median
    seconds = _over(runs, "seconds", typical if design.is_random else min)
    paper = published.find(design.name, method, preset)
    paper_condition, paper_factor = published.conditioning(design.name)
    return Row(
        design=design.name,
        method=method,
        draws=len(draws),
        failures=sum(not run["converged"] for run in draws),
        at_rounding_floor=sum(run["at_floor"] for run in draws),
        evaluations=_over(runs, "evaluations", typical),
        max_evaluations=_over(runs, "evaluations", max),
        eigendecompositions=_over(runs, "eigendecompositions", typical),
        hessian_products=_over(runs, "hessian_products", typical),
        matrix_products=_over(runs, "matrix_products", typical),
        milliseconds=None if seconds is None else 1e3 * seconds,
        log10_condition=_over(solutions, "log10_condition", statistics.median),
        local_factor=_over(solutions, "local_factor", statistics.median),
        paper_label=(paper.label or None) if paper else None,
        paper_draws=paper.draws if paper else None,
        paper_failures=paper.failures if paper else None,
        paper_evaluations=paper.evaluations if paper else None,
        paper_max_evaluations=paper.max_evaluations if paper else None,
        paper_hessian_products=paper.hessian_products if paper else None,
        paper_milliseconds=paper.milliseconds if paper else None,
        paper_log10_condition=paper_condition,
        paper_local_factor=paper_factor,
    )


def _over(runs: list[Record], key: str, statistic: Callable[[list[float]], float]) -> float | None:
    values = [run[key] for run in runs if run["converged"] and key in run]
    return statistic(values) if values else None


def _rate(runs: list[Record], solutions: list[Record]) -> Rate:
    pairs = [
        (solution["local_factor"], run["iterations"])
        for run, solution in zip(runs, solutions, strict=False)
        if run["converged"] and "local_factor" in solution
    ]
    return Rate(
        design=runs[0]["design"],
        local_factors=[factor for factor, _ in pairs],
        iterations=[iterations for _, iterations in pairs],
    )
