"""`invgft.pandas`: labels and dates, both ways."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.datasets import load_iris

import invgft
from invgft import ConvergenceWarning, InvalidInput
from invgft.pandas import forward, inverse

TABLES = Path(__file__).parents[2] / "tables"
Z = pd.read_csv(TABLES / "z.csv", index_col=0)
MATRIX = pd.read_csv(TABLES / "matrix.csv", index_col=0)
LABELS = list(MATRIX)
DAYS = pd.date_range("2024-03-25", periods=14, tz="Europe/Zurich", name="day")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(size=(14, 4)), DAYS, LABELS)


def read(name, **how):
    return pd.read_csv(TABLES / name, **how)


@pytest.mark.parametrize("order", ["column", "row"])
@pytest.mark.parametrize(
    "frame",
    [
        load_iris(as_frame=True).data.corr(),
        MATRIX.rename_axis(index="Ticker", columns="Ticker"),
        MATRIX.iloc[:2, :2],
        pd.DataFrame(np.random.default_rng(0).normal(size=(40, 13))).corr(),
        RETURNS.set_axis([14593, 10107, 7, 12], axis=1).corr(),
        RETURNS.set_axis(["NYSE:IBM", "NYSE:GE", "0700.HK", "vol"], axis=1).corr(),
    ],
    ids=["iris", "named axes", "two", "numbered", "identifiers", "colons"],
)
def test_a_matrix_comes_back(frame, order):
    z = forward(frame, order=order)
    assert z.index[0] == f"{frame.columns[0]}:{frame.columns[1]}"
    assert_allclose(z, invgft.forward(frame.to_numpy(), order=order), rtol=0, atol=0)
    assert_frame_equal(inverse(z), frame, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "stack",
    [
        RETURNS.rolling(8).corr(),
        RETURNS.reset_index(drop=True).ewm(span=9, min_periods=7).corr(),
        RETURNS.tz_localize(None).to_period().rolling(8).corr(),
        RETURNS.groupby(pd.Index([*"BA"] * 7, name="desk")).rolling(6).corr(),
    ],
    ids=["rolling", "ewm", "periods", "grouped"],
)
def test_a_stack_comes_back_with_its_empty_windows(stack):
    z, matrices = forward(stack), stack.to_numpy().reshape(-1, 4, 4)
    empty = np.isnan(matrices).all(axis=(1, 2))
    assert z.index.equals(stack.index.droplevel(-1)[::4]) and empty[:5].all()
    assert z[empty].isna().all(axis=None)
    assert_allclose(z[~empty], invgft.forward(matrices[~empty]), rtol=0, atol=0)
    assert_frame_equal(inverse(z), stack, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "z",
    [
        read("z.csv"),
        read("z-sorted-columns.csv", index_col=0),
        read("z-two-header-rows.csv", header=[0, 1], index_col=0),
        read("z-long-dated.csv"),
        read("z-long-dated.csv", index_col=[0, 1]).z,
        read("z.csv", dtype_backend="pyarrow"),
        read("z.csv", dtype_backend="numpy_nullable"),
        Z.assign(weight=0.5, vol=0.2, beta=1.1, cost=0.1),
        pl.read_csv(TABLES / "z-sorted-columns.csv"),
    ],
)
def test_names_decide_about_z(z):
    stack = inverse(z)
    assert stack.index.names == ["date", None]
    for date, row in Z.iterrows():
        assert_allclose(
            stack.loc[date].loc[LABELS, LABELS], invgft.inverse(row.values).C, atol=1e-12
        )


@pytest.mark.parametrize(
    "frame",
    [
        MATRIX[::-1],
        read("matrix.csv"),
        read("matrix-missing-diagonal.csv"),
        read("matrix-long.csv"),
        read("matrix-under-statistics.csv").fillna({"_NAME_": ""}),
        read("matrix-under-statistics.csv"),
        MATRIX.stack(),
        MATRIX.convert_dtypes(),
        pl.read_csv(TABLES / "matrix.csv"),
    ],
)
def test_names_decide_about_a_matrix(frame):
    expected = pd.Series(invgft.forward(MATRIX.to_numpy()), Z.columns, name="z")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Set aside")
        assert_series_equal(forward(frame), expected, rtol=0, atol=1e-15)


def test_a_matrix_in_each_row():
    assert_allclose(forward(read("matrices-flat.csv"), layout="flat"), Z, atol=1e-5)
    z = forward(read("matrices-named-vech.csv"))
    assert (z.index.tolist(), z.index.name, z.columns[2]) == ([1, 2, 3, 4], "t", "copper:wheat")


def test_a_total_is_set_aside_with_a_warning():
    with pytest.warns(UserWarning, match="Total"):
        assert_frame_equal(inverse(read("z-total-row.csv", index_col=0)), inverse(Z))


def test_a_bad_window_is_named_by_its_date_or_becomes_nan():
    stack = RETURNS.assign(gold=[0.0] * 8 + [1, 2, 3, 4, 5, 6]).rolling(8).corr()
    with pytest.raises(InvalidInput, match=r"2024-04-01.*'gold'"):
        forward(stack)
    with pytest.warns(ConvergenceWarning, match="2024-04-01"):
        assert forward(stack, errors="nan").notna().all(axis=1).tolist() == [False] * 8 + [True] * 6


def test_a_missing_element_is_named_by_its_pair():
    gap = Z.replace(0.58, np.nan)
    with pytest.warns(ConvergenceWarning, match="'2025-03-04': oil:copper is missing"):
        assert inverse(gap).isna().to_numpy().sum() == 16
    with pytest.raises(InvalidInput, match="oil:copper is missing"):
        inverse(gap.iloc[1])


@pytest.mark.parametrize(
    ("function", "given", "words"),
    [
        (inverse, Z.to_numpy(), "no labels"),
        (inverse, Z.iloc[:, :3], "copper:wheat"),
        (inverse, read("matrices-named-vech.csv"), "diagonal"),
        (inverse, Z.iloc[0].astype(object).replace(0.61, "high"), "Pass real numbers"),
        (forward, MATRIX.set_axis([*"abcd"]), "same labels"),
        (forward, RETURNS, "same labels"),
    ],
)
def test_a_refusal_names_its_cause(function, given, words):
    with pytest.raises(InvalidInput, match=words):
        function(given)
