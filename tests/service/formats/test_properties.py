"""Seeded properties of the parsers and writers that are our own."""

import gzip
import io
import json
import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal
from scipy.io import savemat

from invgft import InvalidInput, inverse
from invgft_service import formats, wire
from invgft_service.formats import Reading, ResultPart, codec
from invgft_service.formats.codec._json import MAX_DEPTH


@pytest.fixture(scope="module", autouse=True)
def pyarrow_for_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(formats._text, "_WORTH_PYARROW", 0)
        yield


seeded = settings(derandomize=True, database=None, deadline=None)
finite = st.floats(allow_nan=False, allow_infinity=False)
shapes = arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)
any_array = arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), shapes)
documents = st.recursive(
    st.none() | finite | st.text('[]{}",:\\ a'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('[]{}"\\'), inner),
    max_leaves=20,
)


def depth(value):
    members = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(depth, members), default=0) if isinstance(members, list) else 0


@seeded
@given(documents, st.integers(MAX_DEPTH - 4, MAX_DEPTH + 1))
def test_json_is_refused_exactly_when_it_is_too_deep(document, wrappings):
    for _ in range(wrappings):
        document = [document]
    if depth(document) > MAX_DEPTH:
        with pytest.raises(InvalidInput, match="deep"):
            codec.load_json(json.dumps(document))
    else:
        assert codec.load_json(json.dumps(document)) == document


@seeded
@given(arrays.arrays(float, shapes.filter(len), elements=finite), st.integers(1, 5))
def test_json_in_pieces_is_the_json_of_the_whole(array, size):
    pieces = np.split(array.ravel(), range(size, array.size, size))
    assert json.loads(b"".join(codec.stream_json(pieces, array.shape))) == array.tolist()


@seeded
@given(st.dictionaries(st.text("abé", min_size=1), any_array, min_size=1, max_size=3))
def test_numpy_and_our_npz_read_each_other(members):
    np.savez(stream := io.BytesIO(), **members)
    for found in codec.load_npz(stream.getvalue()), np.load(io.BytesIO(codec.dump_npz(members))):
        assert set(found) == set(members)
        for name, array in members.items():
            assert_array_equal(found[name], array, strict=True)


@seeded
@given(st.dictionaries(st.text(min_size=1), st.text()))
def test_a_query_string_comes_back(options):
    assert wire.parse_query(wire.query(options)) == options


@settings(seeded, max_examples=30)
@given(
    arrays.arrays(float, (4, 3), elements=finite),
    st.sampled_from([",.", ";,", "\t.", " .", "|."]),
    st.sampled_from(["%r", "%.17e", "%+.17g"]),
)
def test_a_long_table_keeps_every_bit(rows, dialect, spelling):
    """Its head is read cell by cell, and the rest by the quick way if it is clean."""
    delimiter, decimal = dialect
    z = np.tile(np.vstack([[0.5, 0.25, 0.125], rows]), (300, 1))
    lines = [["date", "a", "b", "c"]]
    lines += [["2024-01-02", *(spelling % value for value in row)] for row in z.tolist()]
    text = "\n".join(map(delimiter.join, lines)).replace(".", decimal)
    assert_array_equal(formats.read_vectors(text.encode(), Reading()).values, z)


@seeded
@given(st.text("aé,'\"#=1 \u00a0", max_size=5), st.booleans())
@pytest.mark.slow
def test_a_key_is_read_alike_near_the_top_and_far_down(key, quoted):
    def read(rows_above):
        cell = '"{}"'.format(key.replace('"', '""')) if quoted else re.sub('[",]', "", key)
        row = "x,0.5,0.25,0.125\n"
        text = f"name,a,b,c\n{row * rows_above}{cell},0.1,0.2,0.3\n{row}"
        batch = formats.read_vectors(text.encode(), Reading(delimiter=",", index_columns=1))
        return batch.keys["name"][rows_above:].tolist(), batch.values[rows_above:].tolist()

    assert read(2000) == read(3)


@pytest.mark.parametrize("file_format", [name for name in formats.MEDIA_TYPES if name != "mat"])
@pytest.mark.parametrize("field", ["z", "C"])
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_but_never_crashes(field, file_format):
    rng = np.random.default_rng(0)
    z = rng.normal(0, 0.3, (3, 3))
    part = ResultPart({field: z if field == "z" else inverse(z).C}, {"day": np.array([*"xyz"])})
    whole = b"".join(formats.encode([part], file_format, shape=(3,), labels=("a", "b", "c")))
    read = formats.read_vectors if field == "z" else formats.read_matrices
    for _ in range(150):
        content, at = bytearray(whole), rng.integers(len(whole))
        content[at : at + rng.choice([0, 1, 1, 8, len(whole)])] = rng.bytes(rng.integers(2))
        with suppress(InvalidInput), codec.memory_limited(1 << 24):
            batch = read(bytes(content), Reading(), max_bytes=1 << 24)
            assert (batch.values.dtype, len(batch.values)) == (np.float64, math.prod(batch.shape))


def mat_file(**options):
    savemat(stream := io.BytesIO(), {"C": np.eye(2)}, **options)
    return bytearray(stream.getvalue())


@pytest.mark.slow
def test_a_mat_file_cannot_crash_its_caller_or_exhaust_its_memory():
    assert_array_equal(formats.read_matrices(bytes(mat_file()), Reading()).values, [np.eye(2)])
    unknown_type, vast_cell = mat_file(), mat_file()
    unknown_type[176:178] = 0xFF, 0x7F
    vast_cell[144], vast_cell[160:168] = 1, np.array([40_000, 40_000], "<i4").tobytes()
    for content, refusal in (unknown_type, InvalidInput), (vast_cell, codec.TooLarge):
        with pytest.raises(refusal):
            formats.read_matrices(bytes(content), Reading(), max_bytes=1 << 20)


@pytest.mark.parametrize("file_format", ["parquet", "mat"])
def test_a_front_end_never_opens_a_format_that_it_cannot_bound(file_format):
    content = b"".join(
        formats.encode([ResultPart({"z": np.ones((1, 3))}, {})], file_format, shape=())
    )
    for body in content, gzip.compress(content):
        with pytest.raises(InvalidInput, match="as a job"):
            formats.read_vectors(body, Reading(), only_bounded=True)


def test_a_code_page_may_show_only_far_down():
    text = "name,a,b,c\n" + "x,0.5,0.25,0.125\n" * 5000 + "Zürich,0.1,0.2,0.3\n"
    for encoding in "cp1252", "utf-8", "utf-16-le":
        file = io.BytesIO(text.encode(encoding))
        assert formats.read_vectors(file, Reading()).keys["name"][-1] == "Zürich"
        assert not file.closed
