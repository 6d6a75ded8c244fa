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


def put(path, ids, n=4):
    """One file, whose size follows from the number of its rows alone."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(table(ids, n), path, **plain)


def ids_in(result, n=4):
    """The sorted ids of a result, once each of its rows is seen to be right."""
    result = (result if isinstance(result, pa.Table) else pq.read_table(result)).sort_by("id")
    ids = result["id"].to_pylist()
    C = result["C"].combine_chunks().flatten().to_numpy().reshape(len(ids), n, n)
    assert_allclose(invgft.forward(C), vectors(ids, n), atol=1e-10)
    return ids


def check(result, rows, n=4):
    assert ids_in(result, n) == list(range(rows))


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
