"""Reading and writing vectors and matrices, for the command line, the routes and the jobs.

A file is recognized by its content. It opens as a grid of cells (text, XLSX, Parquet, JSON records)
or as named arrays (NPY, NPZ, MAT, JSON). What the names in a grid mean is left to the solver's
labelled model. Either gives Batches of float64 with their labels and keys.
"""

from invgft._operations.labels import Batch
from invgft_service.formats._arrays import KEY_PREFIX
from invgft_service.formats._model import MEDIA_TYPES, READING_NAMES, Part, Reading
from invgft_service.formats._reading import (
    open_table,
    read_groups,
    read_matrices,
    read_vectors,
    stream_matrices,
    stream_vectors,
)
from invgft_service.formats._writing import TABLE_FORMATS, encode, encode_table, replacing

__all__ = [
    "KEY_PREFIX",
    "MEDIA_TYPES",
    "READING_NAMES",
    "TABLE_FORMATS",
    "Batch",
    "Part",
    "Reading",
    "encode",
    "encode_table",
    "open_table",
    "read_groups",
    "read_matrices",
    "read_vectors",
    "replacing",
    "stream_matrices",
    "stream_vectors",
]
