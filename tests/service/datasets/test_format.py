"""A destination of format 1, interrupted before its second part, can be finished."""

import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import invgft
from invgft_service import datasets
from invgft_service.datasets import footers
from invgft_service.datasets.storage import Place
from tests.service.datasets import samples


def unpack(folder, **changes):
    """The fixture, whose manifest is told where its source now is."""
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    path = folder / "out/year=2020/_invgft.parquet"
    manifest = footers.read(Place.parse(str(path))) | {"source": f"{folder}/in", **changes}
    with pq.ParquetWriter(path, footers.without_ours(pq.read_schema(path))) as writer:
        footers.write(writer, manifest)
    places = {"source": f"{folder}/in", "destination": f"{folder}/out"}
    return datasets.DatasetRequest.parse(
        {"operation": "inverse", "outputs": "C", "tol": 1e-12, **places}
    )


def test_format_1_is_resumed(tmp_path):
    tally = datasets.run_here(unpack(tmp_path))
    assert (tally.rows, tally.reused) == (12, 8)
    samples.check(tmp_path / "out", 12)


def test_a_later_format_is_refused(tmp_path):
    with pytest.raises(invgft.InvalidInput, match="Upgrade invgft"):
        datasets.run_here(unpack(tmp_path, format=2))
