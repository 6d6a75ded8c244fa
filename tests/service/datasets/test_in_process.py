"""The dataset commands, with no service."""

import asyncio
import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft_service import datasets, disk
from tests.service.datasets import samples
from tests.service.datasets.samples import parts_of


def test_partitions_are_kept_and_four_readers_take_the_folder_as_it_is(command, source):
    (source / "_SUCCESS").touch()
    (source / "year=2020/.f0.parquet.crc").write_text("x")
    (source / "year=2020_$folder$").touch()
    assert command("inverse in -o out/")[0] == 0
    assert [path.as_posix() for path in parts_of("out")] == [
        f"out/year={2020 + file % 2}/f{file}-00000.parquet" for file in (0, 2, 1, 3)
    ]
    assert Path("out/_SUCCESS").read_bytes() == b""
    for result in (read("out") for read in samples.READERS.values()):
        samples.check(result, 200)
        assert result.sort_by("id")["year"].to_pylist() == ([2020] * 50 + [2021] * 50) * 2


@pytest.mark.parametrize("kind", ["groups", "one group", "ipc", "compressed ipc", "stream"])
@pytest.mark.slow
def test_one_file_is_cut_into_parts_that_keep_its_order(command, short_tasks, kind):
    table = samples.table(range(120), n=12)
    if "group" in kind:
        pq.write_table(table, "data", row_group_size=7 if kind == "groups" else None)
    else:
        new = pa.ipc.new_stream if kind == "stream" else pa.ipc.new_file
        options = pa.ipc.IpcWriteOptions(compression="lz4" if "compressed" in kind else None)
        with new("data", table.schema, options=options) as writer:
            writer.write_table(table, max_chunksize=50)
    assert command("inverse data -o out/ --kernel eigen")[0] == 0
    assert len(parts_of("out")) > 5
    assert pq.read_table("out")["id"].to_pylist() == list(range(120))
    samples.check("out", 120, n=12)


def test_tiny_files_share_a_task(tmp_path):
    samples.write(tmp_path / "in", files=60, rows=1)
    given = {"operation": "inverse", "source": f"{tmp_path}/in", "destination": f"{tmp_path}/out"}

    async def call(function, *args):
        return function(*args)

    tasks = asyncio.run(datasets.plan(datasets.DatasetRequest.parse(given), call)).tasks
    assert sum(len(task.parts) for task in tasks) == 60
    assert len(tasks) <= 3


@pytest.mark.parametrize(
    ("glob", "ids"),
    [
        ("in/*/f[01].parquet", 100),
        ("in/**/f?.parquet", 200),
        ("in/year=*", 200),
        ("in/year=2020/f0.parquet", 50),
    ],
)
def test_a_glob_picks_files(command, source, glob, ids):
    (source / "notes.txt").write_text("not data")
    assert command(f"inverse {glob} -o out/")[0] == 0
    samples.check("out", ids)


def test_forward_and_loglik_with_their_options(command):
    z, y = samples.vectors(range(9)), np.random.default_rng(0).normal(size=(9, 4))
    pq.write_table(pa.table({"R": invgft.inverse(z).C.tolist(), "u": y.tolist()}), "in.parquet")
    assert command("forward in.parquet -o z/ --column R --outputs z")[0] == 0
    result = pq.read_table("z")
    assert "x" not in result.column_names
    pq.write_table(result.select(["z", "u"]), "zu.parquet")
    assert command("loglik zu.parquet -o l/ --y u --df 5")[0] == 0
    assert_allclose(pq.read_table("l")["value"], invgft.loglik(z, y, df=5).value, atol=1e-10)


def test_bad_rows_are_named_and_a_second_run_does_not_forget_them(command, short_tasks):
    os.mkdir("in")  # noqa: PTH102
    pq.write_table(pa.table({"z": [[0.5]] * 300 + [None, [1.0, 2.0]]}), "in/b.parquet", 100)
    pq.write_table(pa.table({"z": pa.array([], pa.list_(pa.float64()))}), "in/a.parquet")
    for _ in range(2):
        code, said = command("inverse in -o out/")
        assert code == 3
        assert "2 rows have no reliable answer" in said
        assert "b.parquet, row 300: z is null" in said
    assert "302 of them from an earlier run" in said
    assert pq.read_table("out")["converged"].to_pylist() == [True] * 300 + [False] * 2


def test_shards_share_a_destination(command, source, short_tasks):
    seen = 0
    for shard in (2, 0, 1):
        assert command(f"inverse in -o out/ --shard {shard}/3")[0] == 0
        assert len(parts_of("out")) > seen
        seen = len(parts_of("out"))
    samples.check("out", 200)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda: None, "--order row", "it had order = the default"),
        (lambda: None, "--outputs x", "it had outputs = ['C', 'x']"),
        (lambda: samples.write(Path("in"), 1, 9), "", "year=2020/f0.parquet has changed"),
        (lambda: Path("in/year=2021/f1.parquet").unlink(), "", "f1.parquet is gone"),
        (lambda: Path("out/mine.txt").touch(), "", "holds mine.txt"),
        (lambda: shutil.copy("in/year=2021/f1.parquet", parts_of("out")[0]), "", "not from this"),
    ],
)
def test_a_destination_with_anything_else_is_left_alone(command, source, change, flags, message):
    command("inverse in -o out/")
    change()
    before = samples.snapshot(Path("out"))
    code, said = command(f"inverse in -o out/ {flags}")
    assert code == 2 and message in said
    assert samples.snapshot(Path("out")) == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id,z\n", "neither Parquet nor Arrow"),
        (b"PAR1 and no more", "Cannot read"),
        (pa.table({"zed": [[0.5]]}), "no column 'z'"),
        (pa.table({"z": [[0.5]], "x": [1]}), "already has 'x'"),
    ],
)
def test_a_bad_file_is_named_before_any_work(command, source, content, message):
    bad = source / "year=2021/last.parquet"
    bad.write_bytes(content) if isinstance(content, bytes) else pq.write_table(content, bad)
    code, said = command("inverse in -o out/")
    assert code == 2 and message in said and "year=2021/last.parquet" in said
    assert not Path("out").exists()


def test_damage_that_only_reading_shows_is_named_and_leaves_no_part(command):
    pq.write_table(samples.table(range(500)), "in.parquet", write_page_checksum=True)
    with Path("in.parquet").open("r+b") as file:
        file.seek(9000)
        file.write(b"damage")
    code, said = command("inverse in.parquet -o out/")
    assert code == 1 and "in.parquet" in said
    assert not parts_of("out")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("inverse in -o out.csv", "ends in /"),
        ("inverse nowhere -o out/", "no files at"),
        ("inverse in -o ./", "holds the source"),
        ("inverse in -o out/ --shard 3/3", "from 0 to N - 1"),
        ("inverse in -o out/ --delimiter ;", "--delimiter does not apply"),
        ("inverse ftp://host/in -o out/", "URI with s3://"),
        ("inverse -o out/", "cannot come from a pipe"),
        ("loglik in -o out/", "no column 'y'"),
    ],
)
def test_a_mistaken_command_says_what_to_do(command, source, line, message):
    code, said = command(line)
    assert code == 2 and message in said


def test_a_destination_inside_the_source_is_no_part_of_it(command, source):
    assert [command("inverse in -o in/out/")[0] for _ in range(2)] == [0, 0]
    samples.check("in/out", 200)


@pytest.mark.parametrize(
    ("number", "failures", "tries", "code"),
    [(errno.EIO, 2, 3, 0), (errno.EIO, 9, 4, 1), (errno.ENOSPC, 9, 1, 1)],
)
def test_only_errors_that_may_pass_are_retried(command, monkeypatch, number, failures, tries, code):
    pq.write_table(samples.table(range(5)), "in.parquet")
    calls, sync = [], disk.sync_file

    def failing(file):
        if not parts_of("out") and any(Path("out").glob("_invgft*")):
            calls.append(file)
            if len(calls) <= failures:
                raise OSError(number, os.strerror(number))
        sync(file)

    monkeypatch.setattr(disk, "sync_file", failing)
    assert (command("inverse in.parquet -o out/")[0], len(calls)) == (code, tries)
    assert len(parts_of("out")) == 1 - code
