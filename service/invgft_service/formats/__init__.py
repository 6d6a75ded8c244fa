"""Reading and writing files, for the command line, the routes and the jobs.

Each format is one module with a reader and a writer, and `_registry` lists them. A file is
recognized by its content, and opens as a table or as named arrays. What the names in a table mean
is left to the solver's `_tables`. Either way it gives Batches of float64, with labels and keys.
"""

from invgft._operations.labels import Batch
from invgft_service.formats._arrays import KEY_PREFIX
from invgft_service.formats._format import READING_NAMES, Reading
from invgft_service.formats._reading import (
    read_groups,
    read_matrices,
    read_observations,
    read_vectors,
    stream_matrices,
    stream_vectors,
)
from invgft_service.formats._registry import MEDIA_TYPES, TABLE_FORMATS
from invgft_service.formats._results import ResultPart
from invgft_service.formats._writing import encode, replacing

__all__ = [
    "KEY_PREFIX",
    "MEDIA_TYPES",
    "READING_NAMES",
    "TABLE_FORMATS",
    "Batch",
    "Reading",
    "ResultPart",
    "encode",
    "read_groups",
    "read_matrices",
    "read_observations",
    "read_vectors",
    "replacing",
    "stream_matrices",
    "stream_vectors",
]
