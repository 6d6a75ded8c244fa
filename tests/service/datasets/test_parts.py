"""One part at a time, as an upload uses the engine."""

import io

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft._operations import OPERATIONS
from invgft._operations.tables import TableTransform, to_numpy
from invgft_service import datasets
from invgft_service.datasets import DatasetRun, Location, Part
from tests.service.datasets import samples


def run_in(folder, keys=(), **more):
    operation = OPERATIONS["inverse"]
    options = operation.options()
    transform = TableTransform(operation, {"z": "z"}, options, operation.select(options), **more)
    here = Location.parse(str(folder))
    return DatasetRun(transform, here, here, keys)


def make(run, part):
    counts = datasets.make_part(run, part)
    return datasets.read_arrow((run.destination / part.name).read()), counts


@pytest.mark.parametrize("rows", [0, 5])
def test_a_part_is_a_range_of_an_npy_file(tmp_path, rows):
    z = samples.vectors(range(12)).astype(">f4")
    np.save(tmp_path / "z.npy", z.reshape(3, 4, 6))
    batch, counts = make(run_in(tmp_path), Part("0.arrow", "z.npy", 4, rows, 4))
    assert counts.rows == rows
    assert_allclose(to_numpy(batch["C"], (4, 4)), invgft.inverse(z).C[4 : 4 + rows], atol=1e-13)


def test_a_fault_of_the_reader_is_the_reason_of_its_row(tmp_path):
    given = pa.record_batch({"day": ["a", "b", "c"], "z": [[0.5]] * 3, "bad": [None, "Typo.", ""]})
    with (tmp_path / "in").open("wb") as file:
        datasets.write_arrow(given, file)
    batch, counts = make(run_in(tmp_path, ("day",), faults="bad"), Part("0.arrow", "in", 0, 3, 10))
    assert batch["reason"].to_pylist() == ["", "Typo.", ""]
    assert "bad" not in batch.schema.names
    assert counts.failures == [
        {"index": 11, "key": "b", "status": "invalid_input", "reason": "Typo."}
    ]


def test_any_damage_to_an_arrow_file_is_found():
    datasets.write_arrow(batch := samples.table(range(2)).to_batches()[0], file := io.BytesIO())
    content = file.getvalue()
    assert datasets.read_arrow(content) == batch
    for place in range(len(content)):
        flipped = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
        for damaged in (flipped, content[:place]):
            with pytest.raises(pa.ArrowInvalid):
                datasets.read_arrow(damaged)


def test_a_deleted_folder_does_not_come_back(tmp_path):
    np.save(tmp_path / "z.npy", samples.vectors([0]))
    with pytest.raises(datasets.StorageError):
        datasets.make_part(run_in(tmp_path), Part("gone/0.arrow", "z.npy", 0, 1, 0))
    assert not (tmp_path / "gone").exists()
