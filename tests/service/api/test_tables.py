"""Arrow IPC streams as bodies and replies give what `invgft.arrow` gives."""

import io
import pickle

import numpy as np
import polars
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import invgft
from invgft import arrow
from invgft_service.formats import codec
from invgft_service.operations import INVERSE, ipc, tables

ARROW, JSON, NPZ = "application/vnd.apache.arrow.stream", "application/json", "application/x-npz"
MIXED = [[0.5], None, [0.1, 0.2, 0.3], [1.0, 2.0], [None], []]

pytestmark = pytest.mark.filterwarnings("ignore::invgft.ConvergenceWarning")


def fixed(array):
    return pa.FixedSizeListArray.from_arrays(array.ravel(), array[0].size)


def dump(table, rows=None, **options):
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue()


def post(service, path, body, **headers):
    return service.http.post(path, content=body, headers={"Content-Type": ARROW} | headers)


def load(reply):
    assert reply.headers["Content-Type"] == ARROW, reply.text
    assert int(reply.headers["Content-Length"]) == len(reply.content)
    return pa.ipc.open_stream(reply.content).read_all()


def assert_same(table, expected):
    assert table.schema.equals(expected.schema, check_metadata=True)
    assert repr(table.to_pydict()) == repr(expected.to_pydict())  # in which NaN equals itself


@pytest.mark.parametrize("compression", [None, "zstd", "lz4"])
def test_rows_come_back_in_order_with_their_other_columns(service, compression):
    z = np.random.default_rng(0).normal(0, 0.3, (6000, 45))
    names = pa.array(["a", "b", None] * 2000).dictionary_encode()
    table = pa.table({"name": names, "z": fixed(z), "i": range(6000)}, metadata={"from": "here"})
    calls = service.metric("invgft_worker_calls_total")
    items = service.metric("invgft_items_total", operation="inverse", status="converged")
    reply = load(post(service, "/inverse", dump(table, 2500, compression=compression)))
    assert reply.equals(arrow.inverse(table), check_metadata=True)
    assert service.metric("invgft_worker_calls_total") > calls + 1
    assert service.metric("invgft_items_total", operation="inverse", status="converged") == (
        items + 6000
    )


@pytest.mark.parametrize("rows", [MIXED, MIXED[1:2], []])
def test_sizes_may_differ_and_a_bad_row_fails_alone(service, rows):
    table = pa.table({"g": pa.array(rows, pa.list_(pa.float32()))})
    reply = post(service, "/inverse?column=g&outputs=C&order=row&history=true", dump(table))
    expected = arrow.inverse(table, "g", ["C"], order="row", history=True)
    assert_same(load(reply), expected)
    assert int(reply.headers["Invgft-Failed"]) == expected["converged"].to_pylist().count(False)


def test_forward_and_loglik_take_the_tables_of_polars(service):
    frame = polars.DataFrame(
        {"name": ["a long name of a row"] * 2, "C": [[[1.0, 0.5], [0.5, 1.0]]] * 2}
    )
    body = frame.write_ipc_stream(None).getvalue()
    reply = service.http.post("/forward", content=body)
    assert polars.read_ipc_stream(reply.content).equals(polars.DataFrame(arrow.forward(frame)))
    table = pa.table({"z": [[0.5], [0.1]], "returns": [[1.0, 2.0], [1.0]]})
    reply = post(service, "/loglik?y=returns&df=5", dump(table))
    assert_same(load(reply), arrow.loglik(table, y="returns", df=5))


def test_any_body_may_be_answered_with_a_table(service):
    def ask(body, kind):
        return load(
            post(service, "/inverse?history=1", body, **{"Content-Type": kind}, Accept=ARROW)
        )

    z = np.linspace(-1, 1, 18).reshape(2, 3, 3)
    expected = arrow.inverse(pa.table({"z": fixed(z.reshape(6, 3))}), history=True)
    assert_same(ask(codec.dump_npy(z), "application/x-npy"), expected)
    mixed = [[0.5], [0.1, 0.2, 0.3]]
    expected = arrow.inverse(pa.table({"z": mixed}), history=True)
    assert_same(ask(codec.dump_json({"z": mixed}), JSON), expected)
    reply = ask("date,a:b\n2026-01-02,0.5\n2026-01-05,oops\n", "text/csv")
    assert reply["date"].to_pylist() == ["2026-01-02", "2026-01-05"]
    assert "oops" in reply["reason"][1].as_py()
    assert reply.schema.metadata[b"labels"] == b'["a","b"]'


def test_a_table_may_be_answered_in_json_or_npz(service):
    z = np.linspace(-1, 1, 12).reshape(4, 3)
    reply = post(service, "/inverse", dump(pa.table({"z": [[0.0] * 4, *z.tolist()]})), Accept=NPZ)
    C = np.load(io.BytesIO(reply.content))["C"]
    assert_array_equal(C, [np.full((3, 3), np.nan), *invgft.inverse(z).C])
    for rows in (z.tolist(), [[0.5], [0.1, 0.2, 0.3]]):
        reply = post(service, "/inverse?history=1", dump(pa.table({"z": rows})), Accept=JSON)
        assert reply.json() == service.http.post("/inverse?history=1", json={"z": rows}).json()
    assert post(service, "/inverse", dump(pa.table({"z": MIXED})), Accept=NPZ).status_code == 406


def nothings(rows, length):
    """Lists of nulls, which take no bytes."""
    nulls = pa.Array.from_buffers(pa.null(), rows * length, [None])
    return pa.Array.from_buffers(pa.list_(pa.null(), length), rows, [None], children=[nulls])


def growing_dictionary():
    words = pa.array([str(i) * 1000 for i in range(1000)])
    chunks = [pa.DictionaryArray.from_arrays([0], words[: i + 1]) for i in range(1000)]
    return dump(pa.table({"word": pa.chunked_array(chunks)}), emit_dictionary_deltas=True)


def repeated_zeros():
    batch = pa.record_batch({"z": fixed(np.zeros((1 << 17, 1)))})
    return dump(pa.Table.from_batches([batch] * 257), compression="zstd")


def one(z, **more):
    return lambda: dump(pa.table({"z": z, **more}))


@pytest.mark.parametrize(
    "path, body, status, words",
    [
        ("/inverse", lambda: b"", 422, "Arrow"),
        ("/inverse", lambda: b"ARROW1\0\0" + one([[0.5]])(), 422, "not the file format"),
        ("/inverse", lambda: one([[0.5] * 45])()[:-100], 422, "Arrow"),
        (
            "/inverse",
            lambda: one([[0.5]], a=["é"])().replace("é".encode(), b"\xff\xff"),
            422,
            "UTF",
        ),
        ("/inverse", one([0.5]), 422, "list of numbers"),
        ("/inverse", one([[0.5]], status=[1]), 422, "'status'"),
        ("/inverse?column=Z", one([[0.5]]), 422, "'z'"),
        ("/inverse?colum=z", one([[0.5]]), 422, "'column'"),
        ("/filter", one([[0.5]]), 415, "no Arrow"),
        ("/inverse", repeated_zeros, 413, "268,435,456"),
        ("/inverse", growing_dictionary, 413, "268,435,456"),
        ("/inverse", one(nothings(10**6, 45)), 413, "268,435,456"),
        ("/inverse", one(nothings(10**7, 1)), 413, "max_reply_bytes"),
        ("/inverse", one(nothings(1, 4097 * 2048)), 413, "max_n"),
        ("/inverse?method=newton", one(nothings(1, 500 * 999)), 413, "max_work_seconds"),
    ],
)
def test_a_bad_or_excessive_table_is_refused(service, path, body, status, words):
    problem = post(service, path, body()).json()
    assert (problem["status"], words in problem["detail"]) == (status, True), problem
    assert service.metric("invgft_buffered_bytes") == 0


def test_damage_anywhere_in_a_stream_is_refused_or_harmless():
    table = pa.table({"z": [[0.5], [0.1]], "name": pa.array(["a", "b"]).dictionary_encode()})
    body, refused = dump(table, compression="lz4"), 0
    for place in range(len(body)):
        damaged = bytearray(body)
        damaged[place] ^= 0x81
        try:
            ipc.check_size(ipc.expanded_bytes(damaged), 1 << 20)
            assert len(tables.decode_table(INVERSE, damaged, {}, 1 << 20).inputs) <= 2
        except invgft.InvalidInput:
            refused += 1
    assert refused > len(body) / 4


def test_a_chunk_travels_without_the_rest_and_a_lost_row_says_why():
    work = tables.decode_table(INVERSE, one(fixed(np.zeros((10_000, 3))))(), {}, 1 << 20)
    row = ipc.TableRows(work.inputs)[7:8]
    assert len(pickle.dumps(row)) < 1000
    result = tables.Solver(work.transform).lost({"rows": row})["rows"].table
    assert result.schema == work.schema
    assert (result["converged"][0].as_py(), "died" in result["reason"][0].as_py()) == (False, True)
