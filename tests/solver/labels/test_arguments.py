"""The functions that return arrays never go against a label."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import InvalidInput

TABLES = Path(__file__).parents[2] / "tables"
Z = pd.read_csv(TABLES / "z.csv", index_col=0)
SORTED = pd.read_csv(TABLES / "z-sorted-columns.csv", index_col=0)
MATRIX = pd.read_csv(TABLES / "matrix.csv", index_col=0)
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 4)), Z.index, MATRIX.columns)

OF_Z = {
    "inverse": lambda z: invgft.inverse(z).C,
    "inverse_path": lambda z: invgft.inverse_path(z).C,
    "step": lambda z: invgft.Session().step(z).C,
    "loglik": lambda z: invgft.loglik(z, np.ones(4)).grad,
    "jacobian": invgft.jacobian,
    "log_det_jacobian": invgft.log_det_jacobian,
    "information": lambda z: invgft.information(z),
    "jvp": lambda z: invgft.jvp(np.zeros(6), z),
    "unvecl": invgft.unvecl,
}


@pytest.mark.parametrize("function", OF_Z)
def test_z_is_read_in_place_or_refused(function):
    compute = OF_Z[function]
    expected = compute(Z.to_numpy())
    for z in (
        Z,
        Z.convert_dtypes(),
        Z.convert_dtypes(dtype_backend="pyarrow"),
        Z.reset_index().assign(a=0.1, b=0.2, c=0.3, d=0.4),
        pl.read_csv(TABLES / "z.csv", try_parse_dates=True),
        pa.Table.from_pandas(Z.reset_index()),
    ):
        assert_array_equal(compute(z), expected, strict=True)
    assert_array_equal(compute(Z.iloc[0]), compute(Z.to_numpy()[0]), strict=True)
    for z in SORTED, SORTED.iloc[0], Z.T, pd.read_csv(TABLES / "z-long-dated.csv"):
        with pytest.raises(InvalidInput, match=r"invgft\.pandas"):
            compute(z)


@pytest.mark.parametrize(
    "names",
    [range(6), [*"abcxyz"], [f"z{i}" for i in range(1, 7)], pd.date_range("2020", periods=6)],
)
def test_names_that_say_nothing_leave_position_to_decide(names):
    z = Z.set_axis(names, axis=1)
    assert_array_equal(invgft.unvecl(z), invgft.unvecl(Z.to_numpy()))
    assert_array_equal(invgft.unvecl(z.iloc[0]), invgft.unvecl(Z.to_numpy()[0]))


def test_names_must_agree_with_the_option_order():
    by_row = Z.iloc[:, [0, 1, 3, 2, 4, 5]]
    assert_array_equal(invgft.unvecl(by_row, order="row"), invgft.unvecl(Z))
    with pytest.raises(InvalidInput, match="row order"):
        invgft.inverse(Z, order="row")


def test_a_missing_element_is_named_by_its_pair():
    with pytest.raises(InvalidInput, match="oil:copper is missing"):
        invgft.inverse(Z.iloc[0].replace(0.61, np.nan))


@pytest.mark.parametrize("function", [invgft.forward, invgft.vecl])
def test_a_matrix_is_aligned_or_refused(function):
    for C in (
        MATRIX[::-1],
        MATRIX.convert_dtypes(),
        pd.concat([MATRIX, pd.DataFrame(50, ["N"], MATRIX.columns)]),
        MATRIX.reset_index(drop=True),
        pl.read_csv(TABLES / "matrix.csv")[::-1],
        pa.Table.from_pandas(MATRIX[::-1].reset_index()),
    ):
        assert_array_equal(function(C), function(MATRIX.to_numpy()), strict=True)
    for C in MATRIX.set_axis([*"abcd"]), MATRIX.rename(index={"gold": "gas"}):
        with pytest.raises(InvalidInput, match="same labels"):
            function(C)


@pytest.mark.parametrize("solve", [lambda z: z, invgft.inverse, invgft.inverse_path])
def test_y_is_aligned_with_z(solve):
    expected = invgft.loglik(Z.to_numpy(), Y.to_numpy()).value
    for y in Y.iloc[:, ::-1], pl.from_pandas(Y.iloc[:, ::-1].reset_index()):
        assert_allclose(invgft.loglik(solve(Z), y).value, expected, rtol=1e-12)
    with pytest.raises(InvalidInput, match="'gas'"):
        invgft.loglik(solve(Z), Y.rename(columns={"gold": "gas"}))


def test_what_cannot_be_aligned_is_refused():
    with pytest.raises(InvalidInput, match="another order"):
        invgft.loglik(Z, Y[::-1])
    with pytest.raises(InvalidInput, match="Reorder"):  # grad_y could not show its order
        invgft.loglik(Z, Y.iloc[:, ::-1], grad="all")
    reversed_z = invgft.pandas.forward(MATRIX.iloc[::-1, ::-1])
    with pytest.raises(InvalidInput, match="Reorder"):
        invgft.jvp(Z, reversed_z)
    (session := invgft.Session()).step(Z.iloc[0])
    with pytest.raises(InvalidInput, match="Reorder"):
        session.step(reversed_z)


def test_a_cotangent_and_a_start_are_aligned():
    z, dC = Z.iloc[0], Y.set_axis(MATRIX.index)
    assert_array_equal(invgft.vjp(z, dC.iloc[[2, 0, 1, 3], ::-1]), invgft.vjp(z.values, dC.values))
    x = pd.Series(invgft.inverse(z).x, MATRIX.columns)
    assert invgft.inverse(z, x0=x[::-1], kernel="eigen").iterations == 0


SECTORS = pd.Series([*["bank"] * 2, *["oil"] * 5, *["tech"] * 3], [*"abcdefghij"])
VALUES = pd.DataFrame(
    [[0.3, 0.05, 0.1], [0.05, 0.2, -0.02], [0.1, -0.02, 0.4]], *[["bank", "oil", "tech"]] * 2
)


@pytest.mark.parametrize(
    "function", [lambda *given: invgft.inverse_blocks(*given).dense(), invgft.forward_blocks]
)
def test_the_sizes_of_blocks_are_aligned(function):
    expected = function(VALUES.to_numpy(), [2, 5, 3])
    assert_array_equal(function(VALUES[::-1], SECTORS.value_counts()), expected)
    with pytest.raises(InvalidInput, match="'gas'"):
        function(VALUES, SECTORS.replace("oil", "gas").value_counts())


def test_the_groups_of_a_block_likelihood_are_aligned():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(3, 10)), columns=SECTORS.index)
    expected = invgft.loglik_blocks(VALUES.to_numpy(), y.to_numpy(), SECTORS.tolist()).value
    assert_array_equal(invgft.loglik_blocks(VALUES, y, SECTORS[::-1]).value, expected)
    found = invgft.loglik_blocks(VALUES.iloc[::-1, ::-1], y, SECTORS)
    assert_allclose(found.value, expected, rtol=1e-12)
    assert found.grad.labels == ("tech", "oil", "bank")


@pytest.mark.parametrize(
    "groups",
    [
        SECTORS[::-1].tolist(),
        SECTORS[::-1],
        SECTORS.astype(pd.CategoricalDtype(["tech", "bank", "oil"])),
        SECTORS.map({"bank": 40, "oil": 10, "tech": 45}).to_numpy(),
    ],
)
@pytest.mark.parametrize("values", [VALUES.to_numpy(), pd.DataFrame(VALUES.to_numpy())])
def test_values_without_labels_need_groups_with_one_order(values, groups):
    with pytest.raises(InvalidInput, match="could be meant in either"):
        invgft.loglik_blocks(values, pd.Series(1.0, SECTORS.index), groups)


@pytest.mark.parametrize("first", [0, 1])
def test_groups_may_be_the_rows_of_the_values(first):
    y, rows = np.linspace(-1, 2, 10), SECTORS[::-1].map({"bank": 0, "oil": 1, "tech": 2}) + first
    expected = invgft.loglik_blocks(VALUES, y, SECTORS[::-1]).value
    assert invgft.loglik_blocks(VALUES.to_numpy(), y, rows.tolist()).value == expected


@pytest.mark.parametrize("n", [3, 6, 10, 15])
def test_a_correlation_matrix_is_no_batch_of_z(n):
    C = np.corrcoef(np.random.default_rng(n).normal(size=(n, 40)))
    size = invgft.unvecl(C[0]).shape[-1]
    for compute in (
        invgft.inverse,
        invgft.inverse_path,
        invgft.Session().step,
        invgft.jacobian,
        lambda z: invgft.loglik(z, np.ones(size)),
        lambda z: invgft.score_filter(np.ones((2, size)), z, 0.01, 0.9),
    ):
        for given in C, C.tolist(), np.array([C, C]), pd.DataFrame(C):
            with pytest.raises(InvalidInput, match="forward"):
                compute(given)
    assert_allclose(invgft.inverse(C[..., None, :]).C[1, 0], invgft.inverse(C[1]).C, atol=1e-12)
    for batch in np.eye(n), np.ones((n, n)):
        assert invgft.inverse(batch).C.shape == (n, size, size)
