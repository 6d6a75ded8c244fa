"""The transformation on Arrow tables: one row in, one row out.

A table is anything with `__arrow_c_stream__`, such as a pyarrow Table, a polars or pandas
DataFrame, or a DuckDB relation. The result is a `pyarrow.Table` with the other columns as they
were, then the outputs as flat lists, then the diagnostics. Its schema depends only on that of the
input and on the options. A row that is bad or does not converge gets a status and a reason, and has
NaN in its outputs. One warning counts such rows.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

try:
    import pyarrow as pa
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "invgft.arrow needs pyarrow. Install it with pip.", name="pyarrow"
    ) from error

from invgft._core.errors import ConvergenceWarning, InvalidInput
from invgft._core.options import check_count
from invgft._operations import OPERATIONS
from invgft._operations.tables import TableTransform

__all__ = ["forward", "inverse", "loglik"]


def inverse(
    table: Any,
    column: str = "z",
    outputs: Sequence[str] = ("C", "x"),
    *,
    x0: str | None = None,
    n: int | None = None,
    threads: int | None = None,
    **options: Any,
) -> pa.Table:
    """The correlation matrix for the z in each row.

    Args:
        table: The rows, which may differ in n.
        column: Holds z, as a list of n(n-1)/2 numbers.
        outputs: Which of C (n^2 numbers) and x (n numbers) to add.
        x0: A column that holds a start for each row.
        n: The size of all rows. It insists on rows that look like correlation matrices.
        threads: The most cores to use. None means all that are useful.
        options: Those of `invgft.inverse`.

    Raises:
        InvalidInput: For a bad option, a missing or mistyped column, a clash of column names, or
            a column of correlation matrices.
    """
    columns = {"z": column} if x0 is None else {"z": column, "x0": x0}
    return _run("inverse", table, columns, outputs, threads, options, n)


def forward(
    table: Any,
    column: str = "C",
    outputs: Sequence[str] = ("z", "x"),
    *,
    threads: int | None = None,
    **options: Any,
) -> pa.Table:
    """The z of the correlation matrix in each row.

    Args:
        table: The rows, which may differ in n.
        column: Holds C, as a list of its n^2 elements or as a list of its rows.
        outputs: Which of z and x, the diagonal of log C, to add.
        threads: The most cores to use. None means all that are useful.
        options: Those of `invgft.forward`.

    Raises:
        InvalidInput: For a bad option, a missing or mistyped column, or a clash of column names.
    """
    return _run("forward", table, {"C": column}, outputs, threads, options)


def loglik(
    table: Any, column: str = "z", y: str = "y", *, threads: int | None = None, **options: Any
) -> pa.Table:
    """The log-density of the observation in each row as `value`, with its gradient as `grad`.

    Args:
        table: The rows, which may differ in n.
        column: Holds z, as a list of n(n-1)/2 numbers.
        y: Holds the standardized observation, as a list of n numbers.
        threads: The most cores to use. None means all that are useful.
        options: `df`, `grad` and the solver's options, as in `invgft.loglik`.

    Raises:
        InvalidInput: For a bad option, a missing or mistyped column, or a clash of column names.
    """
    return _run("loglik", table, {"z": column, "y": y}, None, threads, options)


def _run(
    name: str,
    table: Any,
    columns: Mapping[str, str],
    outputs: Sequence[str] | None,
    threads: int | None,
    given: Mapping[str, Any],
    n: int | None = None,
) -> pa.Table:
    operation = OPERATIONS[name]
    check_count("threads", threads, least=1)
    check_count("n", n, least=1)
    options = operation.options.parse(given, also=("column", "threads"))
    transform = TableTransform(operation, columns, options, operation.select(options, outputs), n=n)
    if not hasattr(table, "__arrow_c_stream__"):
        raise InvalidInput(
            f"A {type(table).__name__} is not an Arrow table. Pass a table of pyarrow, polars, "
            "pandas or DuckDB, or give arrays to the plain function."
        )
    reader = pa.RecordBatchReader.from_stream(table)
    schema = transform.schema(reader.schema)
    batches: list[pa.RecordBatch] = []
    for batch in reader:
        if not batches:
            transform.check_not_matrices(batch)
        batches += transform.apply(batch, threads, schema)
    result = pa.Table.from_batches(batches, schema)
    if len(failed := transform.failed_rows(result)):
        warnings.warn(
            f"{len(failed):,} of {len(result):,} rows have no reliable answer. "
            f"Row {failed[0]}: {result['reason'][failed[0]]}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return result
