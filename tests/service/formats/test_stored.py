"""NPZ without a copy, against other readers."""

import io
import shutil
import subprocess
import zipfile
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from invgft import InvalidInput
from invgft_service.formats import codec
from invgft_service.formats.codec._stored import records_for, with_checksum

ARRAYS = {"C": np.arange(24.0).reshape(2, 3, 4).T, "größe": np.array("é"), "no": np.empty((0, 3))}
JAVA = """
class List {
    public static void main(String[] arguments) throws Exception {
        var zip = new java.util.zip.ZipInputStream(System.in);
        while (zip.getNextEntry() != null) System.out.println(zip.readAllBytes().length);
    }
}
"""


def test_numpy_reads_what_we_write_and_the_length_is_known():
    data = codec.dump_npz(ARRAYS)
    assert len(data) == codec.npz_length([(name, codec.whole(a)) for name, a in ARRAYS.items()])
    for name, array in ARRAYS.items():
        assert_array_equal(np.load(io.BytesIO(data))[name], array, strict=True)
    assert np.shares_memory(codec.load_npz(data)["C"], np.frombuffer(data, np.uint8))


@pytest.mark.skipif(not shutil.which("java"), reason="Java is not installed")
def test_java_reads_what_we_write_as_a_stream(tmp_path):
    (tmp_path / "List.java").write_text(JAVA)
    listed = subprocess.check_output(["java", tmp_path / "List.java"], input=codec.dump_npz(ARRAYS))
    assert list(map(int, listed.split())) == [len(codec.dump_npy(a)) for a in ARRAYS.values()]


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
    (hole, after), (first, second), end = records_for((("hole", size), ("after", 3)))
    after, second = (with_checksum(each, zlib.crc32(b"abc")) for each in (after, second))
    with (tmp_path / "sparse.zip").open("w+b") as file:
        file.write(hole)
        file.seek(size, io.SEEK_CUR)
        file.write(after + b"abc" + first + second + end)
        with zipfile.ZipFile(file) as archive:
            assert (archive.getinfo("hole").file_size, archive.read("after")) == (size, b"abc")
