"""NPY, NPZ and JSON at the level of bytes and arrays, with guards against oversized content.

Whatever a header claims is judged before memory is spent on it, and nothing is unpickled.
"""

from invgft_service.files.codec._guards import Buffer, TooLarge
from invgft_service.files.codec._json import (
    Ragged,
    dump_json,
    json_floats,
    load_json,
    stream_json,
    unbox,
)
from invgft_service.files.codec._npy import dump_npy, load_npy
from invgft_service.files.codec._npz import (
    Pieces,
    dump_npz,
    load_npz,
    npz_length,
    npz_pieces,
    stream_members,
    stream_npz,
    whole,
)

__all__ = [
    "Buffer",
    "Pieces",
    "Ragged",
    "TooLarge",
    "dump_json",
    "dump_npy",
    "dump_npz",
    "json_floats",
    "load_json",
    "load_npy",
    "load_npz",
    "npz_length",
    "npz_pieces",
    "stream_json",
    "stream_members",
    "stream_npz",
    "unbox",
    "whole",
]
