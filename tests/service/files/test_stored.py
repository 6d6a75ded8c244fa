"""Our ZIP writer and reader, against the standard library's."""

import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from invgft import InvalidInput
from invgft_service.files import codec
from invgft_service.files.codec._stored import Member, stream_zip

ARRAYS = {"C": np.arange(24.0).reshape(2, 3, 4).T, "größe": np.array("é"), "no": np.empty((0, 3))}


def test_numpy_reads_what_we_write_and_the_length_is_known():
    data = codec.dump_npz(ARRAYS)
    assert len(data) == codec.npz_length((name, codec.whole(a)) for name, a in ARRAYS.items())
    for name, array in ARRAYS.items():
        assert_array_equal(np.load(io.BytesIO(data))[name], array, strict=True)
    assert np.shares_memory(codec.load_npz(data)["C"], np.frombuffer(data, np.uint8))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_damage_to_any_byte_is_refused_or_harmless(save):
    save(buffer := io.BytesIO(), z=[0.5, 0.25])
    assert_array_equal(codec.load_npz(buffer.getvalue())["z"], [0.5, 0.25])
    for place in range(buffer.tell()):
        damaged = bytearray(buffer.getvalue())
        damaged[place] ^= 0xFF
        try:
            arrays = codec.load_npz(damaged)
        except InvalidInput:
            continue
        assert_array_equal(arrays.get("z", [0.5, 0.25]), [0.5, 0.25])


def test_an_archive_may_pass_four_gigabytes(tmp_path):
    size = 5 << 30
    members = [Member("hole", size, [b""]), Member("after", 3, [b"abc"])]
    with (tmp_path / "sparse.zip").open("w+b") as file:
        for piece in stream_zip(members):
            file.write(piece) if piece else file.seek(size, io.SEEK_CUR)
        with zipfile.ZipFile(file) as archive:
            assert (archive.getinfo("hole").file_size, archive.read("after")) == (size, b"abc")
