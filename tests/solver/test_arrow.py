"""One row in, one row out, whatever the rows hold."""

import datetime
import decimal
import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import arrow
from invgft._operations.tables import lists, to_arrow, transform

Z = np.random.default_rng(0).normal(0, 0.4, (7, 6))
C = invgft.inverse(Z).C
F64 = pa.float64()
tensors = pa.FixedShapeTensorArray.from_numpy_ndarray


def numbers(column):
    return np.array(column.to_pylist())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pa.list_(F64), pa.list_(F64)),
        (pa.large_list(F64), pa.large_list(F64)),
        (pa.list_(F64, 6), pa.list_(F64, 16)),
        (pa.list_view(F64), pa.list_(F64)),
        (pa.large_list_view(F64), pa.large_list(F64)),
    ],
)
def test_results_follow_the_other_columns_which_keep_their_types(given, expected):
    keys = {
        "day": pa.array([datetime.date(2020, 1, 1 + i) for i in range(7)]),
        "id": pa.array(range(2**60, 2**60 + 7)),
        "desk": pa.array(list("abababa")).dictionary_encode(),
    }
    table = pa.table({"z": pa.array(Z.tolist(), given), **keys})
    result = arrow.inverse(pa.concat_tables([table[:3], table[3:3], table[3:]]))
    assert result.column_names[:7] == [*keys, "C", "x", "logdet", "status"]
    assert result.select(list(keys)) == pa.table(keys)
    assert result["C"].type == expected
    assert_array_equal(numbers(result["C"]), C.reshape(7, 16))
    assert result["status"].to_pylist() == ["converged"] * 7
    assert arrow.inverse(table[:0]).schema == result.schema


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[1, 0, 0]], pa.list_(pa.int8())),
        pa.array([[1, 0, 0]], pa.list_(pa.float32(), 3)),
        pa.array([[decimal.Decimal(digit) for digit in ("1.0", "0.0", "0.0")]]),
        tensors(np.array([[1.0, 0, 0]])),
    ],
)
def test_any_real_numbers_will_do(column):
    assert arrow.inverse(pa.table({"z": column}))["C"][0].as_py()[1] == pytest.approx(np.tanh(1))


def test_rows_may_differ_in_size_or_be_bad():
    rows = [[0.5], None, [*Z[0]], [1, 2], [0.1, None, 0.2], [-0.3], [*Z[1]], [0.6, 0.2, -0.3]]
    with pytest.warns(invgft.ConvergenceWarning, match="3 of 8 rows .* Row 1: z is null"):
        result = arrow.inverse(pa.table({"z": rows}), history=True).to_pylist()
    for row in (0, 2, 5, 6, 7):
        expected = invgft.inverse(rows[row])
        assert_allclose(result[row]["C"], expected.C.ravel(), atol=1e-13)
        assert result[row]["reason"] == ""
        assert result[row]["history"][-1]["residual"] == result[row]["residual"]
    assert {result[row]["status"] for row in (1, 3, 4)} == {"invalid_input"}
    assert result[1]["C"] is None
    assert "1 (n = 2) and 3 (n = 3)" in result[3]["reason"]
    assert "z[1] is NaN" in result[4]["reason"]


@pytest.mark.parametrize("rows", [[None, [0.5], None], [None]])
def test_the_fixed_size_output_of_a_null_row_is_nan_and_survives_parquet(rows):
    with pytest.warns(invgft.ConvergenceWarning):
        result = arrow.inverse(pa.table({"z": pa.array(rows, pa.list_(F64, 1))}))
    pq.write_table(result, file := io.BytesIO())
    missing = np.isnan(numbers(pq.read_table(file)["C"])).all(axis=1)
    assert missing.tolist() == [row is None for row in rows]


@pytest.mark.parametrize(
    "column",
    [
        pa.array(C.tolist()),
        pa.array(C.tolist(), pa.list_(pa.list_(F64, 4), 4)),
        pa.array(C.reshape(7, 16).tolist()),
        tensors(C),
    ],
)
def test_a_matrix_is_flat_or_a_list_of_its_rows(column):
    result = arrow.forward(pa.table({"C": column})[2:], order="row")
    assert_allclose(
        numbers(result["z"]), invgft.vecl(invgft.unvecl(Z[2:]), order="row"), atol=1e-13
    )


def test_matrices_that_are_ragged_or_invalid_get_a_reason():
    good = [[1, 0.5], [0.5, 1]]
    rows = [[[1, 0.5, 0.5], [1]], good, [[1, 0.5], None], [[1, 2], [2, 1]], [], good]
    with pytest.warns(invgft.ConvergenceWarning, match="4 of 6 rows"):
        result = arrow.forward(pa.table({"C": rows})).to_pylist()
    assert [row["status"] == "ok" for row in result] == [row is good for row in rows]
    assert "not square" in result[0]["reason"]
    assert result[5]["z"] == pytest.approx([np.arctanh(0.5)])


def test_loglik_pairs_each_z_with_its_y():
    y = np.random.default_rng(1).normal(size=(7, 4))
    table = pa.table({"path": Z.tolist(), "shock": [*y[:6].tolist(), [1.0]]})
    with pytest.warns(invgft.ConvergenceWarning, match="shock has 1 elements, but .* needs 4"):
        result = arrow.loglik(table, "path", "shock", df=5)
    expected = invgft.loglik(Z[:6], y[:6], df=5)
    assert_allclose(numbers(result["value"][:6]), expected.value, rtol=1e-13)
    assert_allclose(numbers(result["grad"][:6]), expected.grad, atol=1e-12)
    assert "grad" not in arrow.loglik(table[:6], "path", "shock", grad=False).column_names


def test_a_start_comes_from_a_column():
    solved = arrow.inverse(pa.table({"z": Z.tolist()}), outputs=["x"])
    again = arrow.inverse(pa.table({"z": Z.tolist(), "x": solved["x"]}), x0="x")
    assert "C" not in solved.column_names
    assert set(again["warm_start"].to_pylist()) == {"given"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pa.table({"zs": [[0.5]]}), {}, "no column 'z'. Did you mean 'zs'"),
        (pa.table({"z": [0.5]}), {}, "must be a list of numbers"),
        (pa.table({"z": [["a"]]}), {}, "must be a list of numbers"),
        (pa.table({"z": pa.array([[1, 2]], pa.list_(F64, 2))}), {}, "fits no n x n"),
        (pa.table({"z": [[0.5]], "status": ["new"]}), {}, "already has 'status'"),
        (pa.table([[[0.5]], [[0.5]]], ["z", "z"]), {}, "2 columns are named 'z'"),
        (pa.table({"z": [[0.5]]}), {"tool": 1}, "Did you mean 'tol'"),
        (pa.table({"z": tensors(np.zeros((2, 6, 6)))}), {}, "tensors of shape 6 x 6"),
        (pa.table({"z": C[:, :3, :3].reshape(-1, 3).tolist()}), {}, "go to forward.* n = 3"),
        (pa.table({"z": [(np.eye(6) / 2 + 0.5).ravel()]}), {}, "go to forward.* n = 9"),
        (pa.table({"z": pa.array([[0.5]], pa.list_(F64, 1))}), {"n": 3}, "given as 3"),
        (Z, {}, "not an Arrow table"),
    ],
)
def test_a_table_that_cannot_work_is_refused(table, options, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        arrow.inverse(table, **options)


def test_numbers_are_not_copied_in_or_out():
    column = pa.FixedSizeListArray.from_arrays(Z.ravel(), 6)[1:]
    assert np.shares_memory(lists.Items.of(column).take(np.arange(6), 6), Z)
    written = to_arrow(C)
    assert np.shares_memory(written.values.to_numpy(), C)


def test_a_batch_too_long_for_32_bit_offsets_is_cut(monkeypatch):
    monkeypatch.setattr(transform, "_MOST_NUMBERS", 12)
    result = arrow.inverse(pa.table({"z": Z.tolist()}))
    assert result["C"].num_chunks == 4
    assert_array_equal(numbers(result["C"]), C.reshape(7, 16))


def test_views_may_overlap_and_lie_in_any_order():
    mask = pa.array([False, False, True, False])
    views = pa.ListViewArray.from_arrays([6, 0, 0, 6], [6] * 4, Z[:2].ravel(), mask=mask)
    with pytest.warns(invgft.ConvergenceWarning, match="Row 2: z is null"):
        result = arrow.inverse(pa.table({"z": views}))["C"].drop_null()
    assert_allclose(numbers(result), C[[1, 0, 1]].reshape(3, 16), atol=1e-13)
    assert lists.count_numbers(views) >= 18


def test_n_insists_on_rows_that_look_like_a_matrix():
    rows = C[0, :3, :3]
    result = arrow.inverse(pa.table({"z": rows.tolist()}), n=3)
    assert_allclose(numbers(result["C"]), invgft.inverse(rows[:, None]).C.reshape(3, 9), atol=1e-13)


def test_a_tensor_for_forward_must_be_square():
    with pytest.raises(invgft.InvalidInput, match=r"2 x 8\. Each must be square"):
        arrow.forward(pa.table({"C": tensors(C.reshape(7, 2, 8))}))


def test_a_row_that_did_not_converge_has_no_matrix():
    table = pa.table({"z": [[0.0] * 6, [*5 * Z[0]]]})
    with pytest.warns(invgft.ConvergenceWarning, match="1 of 2 rows"):
        easy, hard = arrow.inverse(table, max_iter=1).to_pylist()
    assert easy["C"] == pytest.approx(np.eye(4).ravel())
    assert np.isnan(hard["C"] + hard["x"]).all()
    assert hard["status"] == "max_iterations" and hard["residual"] > 0


def test_metadata_that_describes_the_old_columns_is_left_behind():
    import pandas as pd

    frame = pd.DataFrame({"z": Z.tolist()}, pd.date_range("2020", periods=7, name="day"))
    table = pa.Table.from_pandas(frame)
    notes = {"owner": "zoe", "schema": '{"fields": [{"name": "z"}]}', **table.schema.metadata}
    result = arrow.inverse(table.replace_schema_metadata(notes))
    assert set(result.schema.metadata) == {b"owner", b"pandas"}
    assert list(result.to_pandas().index) == list(frame.index)
