"""A destination that outlives one run: new, changed and lost files, and what `status` says."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft._operations.tables import TableTransform
from invgft_service import datasets
from tests.service.datasets import samples
from tests.service.datasets.samples import parts_of, put


def part_times():
    return {path: path.stat().st_mtime_ns for path in parts_of("out")}


def status(command):
    code, said = command("status out/ --json")
    return code, json.loads(said)


def rewrite(path, ids):
    """With the same size and time, and the same footer."""
    then = os.stat(path)  # noqa: PTH116
    put(path, ids)
    os.utime(path, ns=(then.st_atime_ns, then.st_mtime_ns))
    assert Path(path).stat().st_size == then.st_size


@pytest.mark.parametrize("files", [3, pytest.param(1000, marks=pytest.mark.slow)])
def test_only_a_new_file_is_solved(command, monkeypatch, files):
    samples.write(Path("in"), files, rows=1)
    command("inverse in -o out/")
    before, solved, apply = part_times(), [], TableTransform.apply
    put("in/year=2019/new.parquet", [files, files + 1])

    def counting(transform, batch, *more):
        solved.extend(batch["id"].to_pylist())
        return apply(transform, batch, *more)

    monkeypatch.setattr(TableTransform, "apply", counting)
    assert command("inverse in -o out/")[0] == 0
    assert solved == [files, files + 1]
    assert before.items() < part_times().items()
    samples.check("out", files + 2)


def test_other_partitions_stay_readable_while_one_is_added(command, source):
    command("inverse in -o out/")
    put("in/year=2019/new.parquet", [200])
    command("inverse in -o out/ --shard 1/2")
    assert len(pq.read_table("out/year=2021")) == 100
    with pytest.raises(pa.ArrowInvalid, match="UNFINISHED"):
        pq.read_table("out")


def test_a_run_with_nothing_to_do_touches_nothing(command, source):
    command("inverse in -o out/")
    before = samples.snapshot(Path("out"))
    assert "200 of them from an earlier run" in command("inverse in -o out/ --sync")[1]
    assert samples.snapshot(Path("out")) == before


def test_a_file_is_judged_by_its_content(command, short_tasks):
    put("in/a.parquet", range(300))
    command("inverse in -o out/ --kernel eigen")
    before = part_times()
    assert len(before) > 1
    Path("in").rename("old")
    shutil.copytree("old", "in", copy_function=shutil.copy)
    assert command("inverse in -o out/ --kernel eigen")[0] == 0
    assert part_times() == before

    rewrite("in/a.parquet", [*range(150), 777, *range(151, 300)])
    code, said = command("inverse in -o out/ --kernel eigen")
    assert code == 2 and "a.parquet has changed" in said and "--sync" in said
    assert command("inverse in -o out/ --kernel eigen --sync")[0] == 0
    assert samples.ids_in("out")[-1] == 777


def test_sync_removes_only_what_we_wrote(command, source):
    command("inverse in -o out/")
    shutil.rmtree("in/year=2021")
    for name in (".nfs0001", "_notes.txt"):
        Path("out", name).write_text("mine")
    shutil.copy("in/year=2020/f0.parquet", "out/year=2021/f1-00000.parquet")
    code, said = command("inverse in -o out/ --sync")
    assert code == 2 and "f1-00000.parquet, which is not from this run" in said
    Path("out/year=2021/f1-00000.parquet").write_text("a damaged part")
    assert command("inverse in -o out/ --sync")[0] == 0
    assert sorted(os.listdir("out")) == [".nfs0001", "_SUCCESS", "_notes.txt", "year=2020"]  # noqa: PTH208
    assert samples.ids_in("out") == [*range(50), *range(100, 150)]


def test_a_part_of_another_destination_is_not_ours_to_remove(command, source):
    command("inverse in/*/f0* -o out/")
    command("inverse in -o other/")
    shutil.copy("other/year=2020/f2-00000.parquet", "out/year=2020")
    assert "not from this run" in command("inverse in/*/f0* -o out/ --sync")[1]


def overwrite_the_middle(path):
    with path.open("r+b") as file:
        file.seek(2000)
        file.write(b"damage")


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: os.truncate(path, 900), overwrite_the_middle]
)
def test_a_lost_or_damaged_part_is_found_and_redone(command, source, harm):
    command("inverse in -o out/")
    harm(parts_of("out")[0])
    code, facts = status(command)
    assert (code, facts["missing"], facts["rows"]) == (1, ["year=2020/f0-00000.parquet"], 150)
    assert "150 of them from an earlier run" in command("inverse in -o out/")[1]
    assert status(command)[0] == 0
    samples.check("out", 200)


def test_a_destination_that_has_lost_its_manifest_keeps_its_parts(command, source):
    command("inverse in -o out/")
    for folder in ("in", "out"):
        shutil.rmtree(f"{folder}/year=2021")
    assert "lost its manifest" in command("inverse in -o out/")[1]
    assert "100 of them from an earlier run" in command("inverse in -o out/ --sync")[1]


def test_until_the_last_shard_every_reader_fails(command, source):
    assert command("status out/")[0] == 2
    for shard in range(3):
        code, said = command(f"inverse in -o out/ --shard {shard}/4")
        assert code == 0 and f"that are left: {3 - shard}" in said
    code, said = command("status out/")
    assert code == 1 and "3 done, 1 missing" in said and "year=2021/f3-00000.parquet" in said
    assert not Path("out/_SUCCESS").exists()
    for read in samples.READERS.values():
        for folder in ("out", "out/year=2021"):
            with pytest.raises(samples.READ_ERRORS):
                read(folder)
    assert "not finished" in command("forward out -o z/")[1]
    command("inverse in -o out/ --shard 3/4")
    code, facts = status(command)
    assert (code, facts["whole"], facts["parts_done"], facts["rows"]) == (0, True, 4, 200)


def test_a_failed_row_keeps_its_place_when_files_come_before_it(command):
    Path("in").mkdir()
    pq.write_table(pa.table({"z": [[0.5], None]}), "in/b.parquet")
    assert command("inverse in -o out/")[0] == 3
    pq.write_table(pa.table({"z": [[0.5]] * 3}), "in/a.parquet")
    assert command("inverse in -o out/")[0] == 3
    code, facts = status(command)
    assert (code, facts["failed"]) == (0, 1)
    assert [(each["index"], each["key"]) for each in facts["failures"]] == [(4, "b.parquet, row 1")]


def test_a_file_that_changes_while_it_is_read_gives_no_part(tmp_path):
    put(path := tmp_path / "in/a.parquet", range(4))
    request = samples.request(path.parent, tmp_path / "out")
    with pytest.raises(invgft.Error, match="has changed since the run began"):
        datasets.run_here(request, update=lambda *_: rewrite(path, range(4, 8)))
    assert not parts_of(tmp_path / "out")


def test_a_destination_is_the_source_of_the_next_operation(command):
    z = samples.vectors(range(3))
    Path("in/y=1").mkdir(parents=True)
    pq.write_table(pa.table({"id": range(4), "z": [*z.tolist(), [1.0, 2.0]]}), "in/y=1/a.parquet")
    assert [command(line)[0] for line in ("inverse in -o C/", "forward C -o z/")] == [3, 3]
    assert command("inverse z -o out/")[0] == 3
    back, again, first = (pq.read_table(name) for name in ("z", "out", "C"))
    assert_allclose(back["z"].to_pylist()[:3], z, atol=1e-12)
    assert_allclose(again["C"].to_pylist()[:3], first["C"].to_pylist()[:3], atol=1e-12)
    assert again["reason"] == first["reason"]
    assert "2 elements" in again["reason"][3].as_py()


def test_a_row_that_did_not_converge_is_nan(command):
    put("in.parquet", range(3))
    assert command("inverse in.parquet -o out/ --max-iter 1")[0] == 3
    assert np.isnan(pq.read_table("out")["C"].to_pylist()).all()


@pytest.mark.parametrize(
    ("array", "shards"),
    [
        ((0, 0, 99, 1, 100), "0/100"),
        ((5, 1, 9, 4, 3), "1/3"),
        ((3, 3, 3, 1, 1), "0/1"),
        ((7, 3, 7, 1, 2), None),
    ],
)
def test_the_slurm_recipe_takes_its_shards_from_the_array(tmp_path, array, shards):
    (tmp_path / "invgft").write_text('#!/bin/sh\necho "$@"')
    (tmp_path / "invgft").chmod(0o755)
    names = (f"SLURM_ARRAY_TASK_{name}" for name in ("ID", "MIN", "MAX", "STEP", "COUNT"))
    variables = dict(zip(names, map(str, array), strict=True))
    variables |= {"SLURM_CPUS_PER_TASK": "1", "PATH": f"{tmp_path}:{os.defpath}"}
    recipe = Path(__file__).parents[3] / "deploy/dataset.sbatch"
    done = subprocess.run(
        ["bash", recipe, "inverse"], env=variables, capture_output=True, text=True
    )
    assert f"--shard {shards} " in done.stdout if shards else "has gaps" in done.stderr
