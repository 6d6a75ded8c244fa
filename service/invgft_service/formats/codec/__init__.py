"""NPY, NPZ and JSON at the level of bytes and arrays, with guards against oversized content.

Whatever a header claims is judged before memory is spent on it, and nothing is unpickled.
"""

from invgft_service.formats.codec._guards import Buffer, TooLarge
from invgft_service.formats.codec._json import (
    Ragged,
    dump_json,
    json_floats,
    load_json,
    stream_json,
    unbox,
)
from invgft_service.formats.codec._mat import stream_mat_variable
from invgft_service.formats.codec._npy import (
    Header,
    bytes_as,
    dump_npy,
    header_for,
    load_npy,
    npy_options,
    read_header,
)
from invgft_service.formats.codec._npz import (
    Pieces,
    dump_npz,
    load_npz,
    npz_length,
    npz_pieces,
    stream_members,
    whole,
)
from invgft_service.formats.codec._stored import ZipRecords, stored_content

__all__ = [
    "Buffer",
    "Header",
    "Pieces",
    "Ragged",
    "TooLarge",
    "ZipRecords",
    "bytes_as",
    "dump_json",
    "dump_npy",
    "dump_npz",
    "header_for",
    "json_floats",
    "load_json",
    "load_npy",
    "load_npz",
    "npy_options",
    "npz_length",
    "npz_pieces",
    "read_header",
    "stored_content",
    "stream_json",
    "stream_mat_variable",
    "stream_members",
    "unbox",
    "whole",
]
