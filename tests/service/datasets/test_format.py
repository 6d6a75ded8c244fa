"""Destinations that releases have written are taken over, and no row is solved again."""

import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import invgft
from invgft_service import datasets
from invgft_service.datasets import parquet
from tests.service.datasets import samples


def unpack(folder, format):
    """Three files of four rows, in a run that lacks one part."""
    with tarfile.open(Path(__file__).with_name(f"format-{format}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return samples.request(folder / "in", folder / "out", outputs="C", tol=1e-12)


@pytest.mark.parametrize("format", [1, 2])
def test_an_unfinished_destination_is_finished(tmp_path, format):
    request = unpack(tmp_path, format)
    before = {path: path.stat().st_mtime_ns for path in samples.parts_of(tmp_path / "out")}
    assert len(datasets.status(request.destination).missing) == 1
    counts, found = datasets.run_here(request)
    assert (counts.rows, counts.reused, found.whole) == (12, 8, True)
    assert before.items() < samples.snapshot(tmp_path / "out").items()
    for read in samples.READERS.values():
        samples.check(read(tmp_path / "out"), 12)


def test_format_1_goes_on_like_any_destination(tmp_path):
    request = unpack(tmp_path, 1)
    datasets.run_here(request)
    pq.write_table(samples.table(range(12, 15)), tmp_path / "in/year=2021/new.parquet")
    assert datasets.run_here(request)[0].reused == 12
    samples.check(tmp_path / "out", 15)
    pq.write_table(samples.table(range(4)[::-1]), tmp_path / "in/year=2020/f0.parquet")
    with pytest.raises(invgft.InvalidInput, match=r"f0\.parquet has changed"):
        datasets.run_here(request)


def test_a_later_format_is_refused(tmp_path):
    request = unpack(tmp_path, 1)
    with pq.ParquetWriter(tmp_path / "out/_invgft-9-0.parquet", samples.table([0]).schema) as file:
        parquet.write_footer(file, {"format": 3})
    with pytest.raises(invgft.InvalidInput, match="Upgrade invgft"):
        datasets.run_here(request)
