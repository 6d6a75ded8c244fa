"""What the writers write, the readers take back exactly, with its labels and keys."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import invgft
from invgft_service import formats
from invgft_service.formats import Reading, ResultPart

FORMATS = list(formats.MEDIA_TYPES)
LABELLED = [name for name in FORMATS if name != "npy"]
LABELS = [
    ("stocks", "bonds", "gold", "oil"),
    ("S&P 500", 'the "Dow"', "Zürich; SMI", "a,b"),
    ("=1+1", "@sum", "-x", "+y"),
    ("NYSE:IBM", "NYSE:GE", "LSE:BP", "cash"),
    ("10107", "14593", "007", "7203"),
    ("NA", "inf", "x", "status"),
    ("year", "time", "id", "variable"),
    ("0.25", "0.5", "1", "2"),
    ("#1", "#2", "C", "z"),
]


def vectors(*shape):
    return np.random.default_rng(1).normal(scale=0.4, size=shape)


def written(name, values, file_format, batch, keys=None, **how):
    fields = values if isinstance(values, dict) else {name: values}
    count = len(fields[name])
    parts = [
        ResultPart(*({k: v[rows] for k, v in each.items()} for each in (fields, keys or {})))
        for rows in ([slice(0, 1), slice(1, None)] if count > 1 else [slice(None)])
    ]
    return b"".join(formats.encode(parts, file_format, shape=batch, **how))


def read(name, content, **how):
    reader = formats.read_vectors if name == "z" else formats.read_matrices
    return reader(content, Reading(), **how)


def items(name, count, n=4):
    z = vectors(count, n * (n - 1) // 2)
    return z if name == "z" else invgft.inverse(z, kernel="eigen").C


@pytest.mark.parametrize("name", ["z", "C"])
@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize(("batch", "n"), [((), 2), ((), 4), ((3,), 2), ((3,), 3), ((0,), 3)])
def test_numbers_come_back_exactly(name, file_format, batch, n):
    values = items(name, batch[0] if batch else 1, n)
    content = written(name, values, file_format, batch)
    if batch == (0,) and file_format == "json":
        with pytest.raises(invgft.InvalidInput, match="Set the option n"):
            read(name, content)
        return
    if (name, file_format, batch, n) == ("z", "mat", (3,), 2):
        assert "as one z" in read(name, content).notes[0]
        return
    back = read(name, content)
    assert back.shape == batch
    np.testing.assert_array_equal(back.values, values, strict=True)


@pytest.mark.parametrize("name", ["z", "C"])
@pytest.mark.parametrize("file_format", LABELLED)
@pytest.mark.parametrize("labels", LABELS, ids=[labels[0] for labels in LABELS])
@pytest.mark.slow
def test_labels_and_keys_come_back(name, file_format, labels):
    keys = {"date": np.array(["2024-01-31", "2024-02-29"]), "fund": np.array(["007", "12"])}
    for batch, keyed in (((), {}), ((2,), keys)):
        values = items(name, 2 if batch else 1)
        back = read(name, written(name, values, file_format, batch, keyed, labels=labels))
        assert (back.shape, back.labels, back.notes) == (batch, labels, ())
        np.testing.assert_equal(dict(back.keys), keyed)
        np.testing.assert_array_equal(back.values, values)


@pytest.mark.parametrize("name", ["z", "C"])
@pytest.mark.parametrize("file_format", FORMATS)
def test_a_long_result_with_diagnostics_and_a_failure_reads_back(name, file_format):
    count = 300 if file_format in ("xlsx", "mat") else 2000
    values = np.tile(items(name, 4), (count // 4, *[1] * (1 + (name == "C"))))
    status, reason = np.full(count, "converged", "U13"), np.full(count, "", "U300")
    for row in (1, count - 2):
        values[row], status[row], reason[row] = np.nan, "invalid_input", 'It is "bad", z[0]. ' * 15
    fields = {name: values, "x": vectors(count, 4), "logdet": vectors(count), "status": status}
    fields |= {"converged": reason == "", "reason": reason, "iterations": np.arange(count)}
    keys = {"day": np.arange(count).astype(str)}
    back = read(name, written(name, fields, file_format, (count,), keys))
    np.testing.assert_array_equal(back.values, values)
    np.testing.assert_equal(dict(back.keys), {} if file_format == "npy" else keys)
    assert not back.faults


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize("labels", [None, LABELS[0]])
def test_a_file_remembers_the_order_of_z(file_format, labels):
    z = vectors(1, 6)
    back = read("z", written("z", z, file_format, (), order="row", labels=labels))
    log = invgft.unvecl(back.values, order=back.options.get("order", "column"))
    np.testing.assert_array_equal(log, invgft.unvecl(z, order="row"))


@pytest.mark.parametrize("file_format", ["json", "npy", "npz", "mat"])
@pytest.mark.parametrize("batch", [(2, 3), (2, 1, 3), (3, 2, 1)])
def test_arrays_keep_several_batch_axes(file_format, batch):
    z = vectors(6, 3)
    back = read("z", written("z", z, file_format, batch))
    assert back.shape == batch
    np.testing.assert_array_equal(back.values, z)


def test_other_programs_read_what_we_write():
    C, labels = items("C", 1), LABELS[0]
    fields = {"C": C, "reason": np.array([""])}
    frame = pd.DataFrame(C[0], labels, labels).rename_axis("variable")

    def file(file_format, values=C):
        return io.BytesIO(written("C", values, file_format, (), labels=labels))

    assert pd.read_csv(file("csv"), index_col=0).sub(frame).abs().max(axis=None) < 1e-15
    assert pd.read_excel(file("xlsx"), index_col=0).equals(frame)
    assert pd.read_parquet(file("parquet")).set_index("variable").equals(frame)
    np.testing.assert_array_equal(np.load(file("npy")), C[0])
    np.testing.assert_array_equal(np.load(file("npz", fields))["C"], C[0])
    np.testing.assert_array_equal(scipy.io.loadmat(file("mat", fields))["C"], C[0])
    document = {"C": C[0].tolist(), "reason": "", "labels": list(labels), "order": "column"}
    assert json.load(file("json", fields)) == document | {"failed": 0}


def test_a_label_is_never_a_formula():
    C, labels = items("C", 1), LABELS[2]
    book = openpyxl.load_workbook(io.BytesIO(written("C", C, "xlsx", (), labels=labels)))
    assert [(cell.value, cell.data_type) for cell in book.active[1][1:]] == [
        (x, "s") for x in labels
    ]
    assert written("C", C, "csv", (), labels=labels).startswith(b"variable,'=1+1,'@sum,'-x,'+y\n")


def test_a_result_too_wide_for_a_sheet_is_refused():
    with pytest.raises(invgft.InvalidInput, match="16,384 columns"):
        written("z", vectors(1, 200 * 199 // 2), "xlsx", ())


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "C.csv"
    path.write_bytes(b"old")
    path.chmod(0o640)
    with pytest.raises(KeyboardInterrupt), formats.replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])
    with formats.replacing(path) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o640)
