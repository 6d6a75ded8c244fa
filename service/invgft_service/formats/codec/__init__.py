"""NPY, NPZ and JSON at the level of bytes and arrays, with guards against oversized content.

Whatever a header claims is judged before memory is spent on it, and nothing is unpickled.
"""

from invgft_service.formats.codec._guards import (
    Buffer,
    TooLarge,
    check_size,
    damage_reported,
    memory_limited,
)
from invgft_service.formats.codec._json import (
    Ragged,
    dump_json,
    json_floats,
    load_json,
    stream_json,
    unbox,
)
from invgft_service.formats.codec._npy import (
    PIECE,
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
    open_zip,
    whole,
)
from invgft_service.formats.codec._stored import Outbox

__all__ = [
    "PIECE",
    "Buffer",
    "Header",
    "Outbox",
    "Pieces",
    "Ragged",
    "TooLarge",
    "bytes_as",
    "check_size",
    "damage_reported",
    "dump_json",
    "dump_npy",
    "dump_npz",
    "header_for",
    "json_floats",
    "load_json",
    "load_npy",
    "load_npz",
    "memory_limited",
    "npy_options",
    "npz_length",
    "npz_pieces",
    "open_zip",
    "read_header",
    "stream_json",
    "unbox",
    "whole",
]
