"""A run is failed, cancelled or killed at each of its calls of storage in turn."""

import itertools
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import invgft
from invgft_service import datasets
from invgft_service.datasets import status
from tests.service.datasets import s3, samples
from tests.service.datasets.watching import Fault, Killed, watched

pytestmark = pytest.mark.slow

# What befalls successive calls. Only on disk does a kill leave more behind than the others do.
KINDS = {"disk": [["kill", "fail"], ["kill", "cancel"]], "s3": [["kill"], ["fail"], ["cancel"]]}
BEFORE = {"p=1/changed": [0], "p=1/same": [1], "p=2/gone": [2]}
AFTER = {"p=1/changed": [10], "p=1/same": [1], "p=3/new": [3]}


def fill(folder, files):
    for name, ids in files.items():
        samples.put(folder / f"{name}.parquet", ids)


def ids_of(files, partition=""):
    return sorted(i for name, ids in files.items() if name.startswith(partition) for i in ids)


def seen(folder, reader):
    """The rows that a reader gets, or None if it fails. pyarrow finds none in an empty folder."""
    if not Path(folder).exists():
        return None
    with suppress(*samples.READ_ERRORS):
        result = samples.READERS[reader](folder)
        return samples.ids_in(result) if result.num_columns else None
    return None


@pytest.mark.parametrize("where", ["disk", "s3"])
@pytest.mark.parametrize("before", [{}, BEFORE], ids=["first run", "sync"])
def test_the_destination_is_as_before_unreadable_or_whole(request, tmp_path, where, before):
    source, saved, copy = tmp_path / "in", tmp_path / "saved", tmp_path / "copy"
    out = tmp_path / "out" if where == "disk" else request.getfixturevalue("prefix")
    if before:
        fill(source, before)
        datasets.run_here(samples.request(source, saved))
        shutil.rmtree(source / "p=2")
    fill(source, {name: ids for name, ids in AFTER.items() if before.get(name) != ids})
    asked = samples.request(source, out, sync=bool(before))

    def folder():
        if where == "s3":
            s3.copy(out, copy)
        return out if where == "disk" else copy

    kinds = itertools.cycle(KINDS[where])
    readers, outcomes = itertools.cycle(samples.READERS), set()
    for call in itertools.count():
        for kind in next(kinds):
            s3.copy(saved, out)
            fault = Fault(kind, call)
            with ExitStack() as abandoned:
                with suppress(invgft.Error, KeyboardInterrupt, Killed):
                    datasets.run_here(watched(asked, fault, abandoned), threads=1)
                now, reader = folder(), next(readers)
                for part in ("p=1", "p=2", "p=3", ""):
                    ids = seen(Path(now, part), reader)
                    assert ids in (None, ids_of(before, part), ids_of(AFTER, part)), (call, kind)
                outcomes.add(str(ids))
                if Path(now, "_SUCCESS").exists():
                    assert seen(now, "pyarrow"), (call, kind)

                assert datasets.run_here(asked)[1].whole
                assert seen(folder(), reader) == ids_of(AFTER), (call, kind)
        if not fault.happened:
            break
    assert call > 20
    assert outcomes == {"None", str(ids_of(AFTER)), str(ids_of(before) or None)}
    assert status(asked.destination).whole
