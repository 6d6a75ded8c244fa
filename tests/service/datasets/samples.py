"""Small datasets, and the check that a result has every row once and right."""

from pathlib import Path

import duckdb
import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.testing import assert_allclose

import invgft
from invgft_service import datasets


def vectors(ids, n=4):
    """A z that follows from its id, so that a row can be checked wherever it turns up."""
    return 0.3 * np.sin(np.outer(np.asarray(ids) + 1, np.arange(1, n * (n - 1) // 2 + 1)))


def table(ids, n=4):
    z = vectors(ids, n)
    lists = pa.FixedSizeListArray.from_arrays(z.ravel(), z.shape[1])
    return pa.table({"id": pa.array(ids, pa.int64()), "z": lists})


def write(folder, files=4, rows=50, n=4, **settings):
    """Files in two partitions. Returns the number of rows."""
    for file in range(files):
        path = folder / f"year={2020 + file % 2}" / f"f{file}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table(range(file * rows, (file + 1) * rows), n), path, **settings)
    return files * rows


def check(result, rows, n=4):
    result = (result if isinstance(result, pa.Table) else pq.read_table(result)).sort_by("id")
    assert result["id"].to_pylist() == list(range(rows))
    C = result["C"].combine_chunks().flatten().to_numpy().reshape(rows, n, n)
    assert_allclose(invgft.forward(C), vectors(range(rows), n), atol=1e-10)


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def parts_of(folder):
    return sorted(Path(folder).rglob("*-?????.parquet"))


def request(source, destination, **more):
    places = {"source": str(source), "destination": str(destination)}
    return datasets.DatasetRequest.parse({"operation": "inverse", **places, **more})


READERS = {
    "pyarrow": pq.read_table,
    "pandas": lambda folder: pa.table(pandas.read_parquet(folder)),
    "polars": lambda folder: polars.read_parquet(f"{folder}/").to_arrow(),
    "DuckDB": lambda folder: pa.table(duckdb.connect().sql(f"from '{folder}/**/*.parquet'")),
}
READ_ERRORS = (OSError, pa.ArrowException, polars.exceptions.PolarsError, duckdb.Error)
