"""Sources as other programs write them: table formats, column types and schemas that differ."""

import base64
import datetime
import json
import struct
import sys
from pathlib import Path

import deltalake
import duckdb
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from invgft_service import datasets
from invgft_service.datasets import DatasetRun, Part, parquet
from tests.service.datasets import samples
from tests.service.datasets.samples import parts_of, put

Z = [[0.6, 0.2, -0.3]]


def write(path, settings=None, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"z": Z, **columns}), path, **settings or {})


def write_delta(ids, mode="append", **more):
    table = samples.table(ids).append_column("desk", [["a/b c" if i % 2 else None for i in ids]])
    deltalake.write_deltalake("in", table, mode=mode, **more)


def test_a_delta_table_is_read_as_its_current_version(command):
    write_delta(range(50, 60), partition_by=["desk"])
    write_delta(range(10), "overwrite")
    write_delta(range(10, 12))
    assert command("inverse in -o out/")[0] == 0
    for reader in ("polars", "DuckDB"):  # pyarrow cannot sort a partition that is null
        samples.check(result := samples.READERS[reader]("out"), 12)
        assert result.sort_by("id")["desk"].to_pylist() == [None, "a/b c"] * 6
    for number, some in enumerate(["in/**/*.parquet", "in/desk=__HIVE_DEFAULT_PARTITION__"]):
        assert command(f"inverse {some} -o {number}/")[0] == 0
        assert samples.ids_in(samples.READERS["polars"](number)) == list(range(0, 12, number + 1))

    deltalake.DeltaTable("in").delete("id >= 9")
    assert "is gone" in command("inverse in -o out/")[1]
    assert command("inverse in -o out/ --sync")[0] == 0
    samples.check(samples.READERS["polars"]("out"), 9)


def commit(*actions):
    log = Path("in/_delta_log")
    version = len(list(log.glob("*.json")))
    (log / f"{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": {**versions, "readerFeatures": features, "writerFeatures": features}}


def delete_rows(rows):
    """Give the table's one file a deletion vector, inline, as the Delta protocol describes it."""
    first = Path("in/_delta_log", "0" * 20 + ".json").read_text().splitlines()
    [add] = [action["add"] for action in map(json.loads, first) if "add" in action]
    header = (1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16)  # of one Roaring bitmap
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", *header, *rows)
    z85 = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    b85 = bytes(base64.b85encode(digit.to_bytes(4))[-1] for digit in range(85))
    text = base64.b85encode(bitmap, pad=True).translate(bytes.maketrans(b85, z85)).decode()
    vector = {
        "storageType": "i",
        "pathOrInlineDv": text,
        "sizeInBytes": len(bitmap),
        "cardinality": len(rows),
    }
    remove = {"path": add["path"], "dataChange": True}
    commit(
        protocol("deletionVectors"), {"remove": remove}, {"add": add | {"deletionVector": vector}}
    )


@pytest.mark.slow
def test_rows_that_a_deletion_vector_names_are_left_out(command, short_tasks):
    write_delta(range(200))
    command("inverse in -o out/ --kernel eigen")
    delete_rows(deleted := [0, 1, 77, 150])
    assert "has changed" in command("inverse in -o out/ --kernel eigen")[1]
    assert "196 rows" in command("inverse in -o out/ --kernel eigen --sync")[1]
    assert len(parts_of("out")) > 1
    assert samples.ids_in("out") == [i for i in range(200) if i not in deleted]


def test_a_delta_table_that_cannot_be_read_is_refused(command, monkeypatch):
    write_delta(range(2))
    Path("lake").mkdir()
    Path("lake/table").symlink_to("../in")
    assert "a source of its own" in command("inverse lake -o out/")[1]
    commit(protocol("somethingNew"))
    code, said = command("inverse in -o out/")
    assert code == 2 and "Export the table" in said
    monkeypatch.setitem(sys.modules, "deltalake", None)
    code, said = command("inverse in -o out/")
    assert code == 2 and "the extra `delta`" in said
    assert not Path("out").exists()


@pytest.mark.parametrize("source", ["lake/t", "lake/t/data", "lake", "lake/*/data/*.parquet"])
@pytest.mark.parametrize(
    ("log", "kind"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_iceberg_and_hudi_are_refused(command, source, log, kind):
    write("lake/t/data/a.parquet")
    Path("lake/t", log).parent.mkdir()
    Path("lake/t", log).write_text("{}")
    code, said = command(f"inverse {source} -o out/")
    assert code == 2 and kind in said and "Export the table" in said


def test_a_folder_that_is_only_called_metadata_is_data(command):
    put("in/metadata/a.parquet", range(2))
    assert command("inverse in -o out/")[0] == 0


def test_sparks_dates_stay_and_its_schema_does_not(command):
    last = datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC)
    notes = {"org.apache.spark.sql.parquet.row.metadata": '{"fields":[{"name":"z"}]}'}
    table = pa.table({"z": Z, "until": [last], "all": [[{"at": last}]]})
    with pq.ParquetWriter(
        "in.parquet", table.schema, use_deprecated_int96_timestamps=True, store_schema=False
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(notes)
    assert command("inverse in.parquet -o out/")[0] == 0
    result = pq.read_table("out")
    assert result.select(["until", "all"]).to_pylist() == table.drop_columns("z").to_pylist()
    assert not any(b"spark" in key for key in pq.read_metadata(parts_of("out")[0]).metadata)


def test_a_type_that_only_sparks_schema_tells_is_refused(command):
    spark = '{"fields":[{"name":"z","type":"array"},{"name":"wait","type":"interval day"}]}'
    notes = {"org.apache.spark.sql.parquet.row.metadata": spark}
    pq.write_table(pa.table({"z": Z, "wait": [3]}, metadata=notes), "in.parquet")
    code, said = command("inverse in.parquet -o out/")
    assert code == 2 and "interval day" in said and "--drop wait" in said


def test_int96_does_not_lose_its_nanoseconds_silently(command):
    write("in.parquet", {"flavor": "spark"}, at=pa.array([1234], pa.timestamp("ns")))
    code, said = command("inverse in.parquet -o out/")
    assert code and "--drop at" in said


@pytest.mark.parametrize(
    ("columns", "refused"),
    [
        ("'10:00:00+02'::timetz v", False),
        ("'10:00'::time v, uuid() u, '{}'::json j, 1.5 d, now() t, map{'a': [1]} m", False),
        ("interval 3 day v", True),
        ("[{'a': interval 3 day}] v", True),
        ("'10:00:00+02'::timetz v, '10:00'::time t", True),
        ("1::variant v", True),
    ],
)
def test_a_type_of_duckdb_stays_or_is_refused(command, columns, refused):
    def types(files):
        return {row[:2] for row in duckdb.sql(f"describe from '{files}'").fetchall()}

    duckdb.sql(f"copy (select [0.5::double] z, {columns}) to 'in.parquet'")
    code, said = command("inverse in.parquet -o out/")
    if refused:
        assert code == 2 and "--drop v" in said
        assert command("inverse in.parquet -o out/ --drop v")[0] == 0
    lost = types("in.parquet") - types("out/*.parquet")
    assert {name for name, _ in lost} == ({"z", "v"} if refused else {"z"})


def test_the_index_of_a_dataframe_comes_back(command):
    frame = pandas.DataFrame({"z": Z * 2}, pandas.Index(["a", "b"], name="day"))
    frame.to_parquet("in.parquet")
    command("inverse in.parquet -o out/")
    assert pandas.read_parquet("out").index.equals(frame.index)


def test_files_whose_schemas_differ_give_one_schema(command):
    write(
        "in/a.parquet",
        k=pa.array([1], pa.int32()),
        note=[None],
        s=pa.array(["u"]).dictionary_encode(),
    )
    write("in/b.parquet", s=["v"], note=["hi"], k=[2**40], more=[True])
    pq.write_table(samples.table([0]).drop_columns("id"), "in/c.parquet")
    assert command("inverse in -o out/")[0] == 0
    write("in/d.parquet", k=pa.array([4], pa.int8()))
    assert "3 of them from an earlier run" in command("inverse in -o out/")[1]
    for read in ("pyarrow", "polars", "DuckDB"):
        result = samples.READERS[read]("out").sort_by("k")
        assert result["k"].to_pylist() == [1, 4, 2**40, None]
        assert result["more"].to_pylist() == [None, None, True, None]
        assert [len(C) for C in result["C"]] == [9, 9, 9, 16]

    write("in/e.parquet", late=[1])
    code, said = command("inverse in -o out/")
    assert code == 2 and "e.parquet" in said and "'late'" in said
    assert command("inverse in -o out/ --sync")[0] == 0
    assert samples.READERS["polars"]("out")["late"].null_count == 4


def test_a_column_that_a_new_file_brings_can_be_dropped_from_then_on(command):
    write("in/a.parquet", k=[1])
    command("inverse in -o out/")
    write("in/b.parquet", k=[2], late=[1])
    assert "1 of them from an earlier run" in command("inverse in -o out/ --drop late")[1]
    for flags in ("", "--drop late,k"):
        assert "it had drop = ['late']" in command(f"inverse in -o out/ {flags}")[1]


def test_files_whose_schemas_cannot_be_united_are_refused(command):
    write("in/a.parquet", k=[1])
    write("in/b.parquet", k=["one"])
    code, said = command("inverse in -o out/")
    assert code == 2 and "a.parquet" in said and "b.parquet" in said and "--drop k" in said
    assert not Path("out").exists()
    assert command("inverse in -o out/ --drop k")[0] == 0


def test_no_reader_skips_a_partition_whose_key_starts_with_an_underscore(command):
    put("in/_y=1/_a=b.parquet", range(3))
    assert command("inverse in -o out/")[0] == 0
    for read in samples.READERS.values():
        samples.check(read("out"), 3)
    assert pq.read_table("out")["_y"].to_pylist() == [1] * 3


def test_correlation_matrices_are_not_taken_for_z(command):
    pq.write_table(pa.table({"z": [[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]] * 2}), "in.parquet")
    code, said = command("inverse in.parquet -o out/")
    assert code == 2 and "go to forward" in said
    assert not Path("out").exists()
    assert command("inverse in.parquet -o out/ --n 3")[0] == 0


def test_views_and_null_rows_are_read(command):
    views = pa.array([*Z, None], pa.list_view(pa.float64()))
    with pa.ipc.new_file("a", pa.schema({"z": views.type})) as writer:
        writer.write_table(pa.table({"z": views}))
    pq.write_table(pa.table({"z": pa.array([*Z, None], pa.list_(pa.float64(), 3))}), "b")
    assert command("inverse [ab] -o out/")[0] == 3
    assert pq.read_table("out")["converged"].to_pylist() == [True, False] * 2


@pytest.mark.parametrize(
    ("nested", "settings"),
    [
        (False, {}),
        (True, {}),
        (False, {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}}),
    ],
)
def test_a_repeated_text_is_expanded_a_little_at_a_time(tmp_path, monkeypatch, nested, settings):
    monkeypatch.setattr(parquet, "_TEXT_BYTES", 100_000)
    monkeypatch.setattr(datasets.cutting, "BATCH_BYTES", 100_000)
    texts = ["short"] * (1 if settings else 100) + ["long" * 2500] * 400
    table = pa.table({"z": Z * len(texts), "text": [[t] if nested else t for t in texts]})
    pq.write_table(table, tmp_path / "a", **settings)
    request = samples.request(tmp_path, tmp_path / "out")
    run = DatasetRun(request.transform, request.source, request.destination)
    batches = list(datasets.read_rows(run, Part("", "a", 0, len(texts), 0)))
    assert max(batch.nbytes for batch in batches) < 150_000
    assert pa.Table.from_batches(batches)["text"].to_pylist() == table["text"].to_pylist()
