"""Tables of observations as people keep them: read as the clean one, or refused by name."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import InvalidInput
from invgft._tables.observations import read_observations
from invgft_service import formats

FILES = Path(__file__).with_name("returns")
Z = [-0.146343, 0.147722, 0.717075]
NEWEST_FIRST = pd.read_csv(FILES / "returns-newest-first.csv", index_col=0, parse_dates=True)
CLEAN = NEWEST_FIRST[::-1]
PLAIN, DAYS = CLEAN.reset_index(drop=True), CLEAN.index
LONG = pd.read_csv(FILES / "returns-long.csv")

READERS = {
    "estimate": lambda y: invgft.estimate(y).z,
    "loglik": lambda y: invgft.loglik(Z, y).value,
    "loglik_hvp": lambda y: invgft.loglik_hvp(Z, y, Z),
    "loglik_blocks": lambda y: invgft.loglik_blocks(np.full((2, 2), 0.1), y, [0, 1, 1]).value,
    "score_filter": lambda y: invgft.score_filter(y, Z, 0.02, 0.9).z,
}


def saved(text, **how):
    return pd.read_csv(io.StringIO(text), **how)


def test_the_clean_table_has_the_known_z():
    assert_allclose(invgft.estimate(CLEAN).z, Z, atol=1e-6)


@pytest.mark.parametrize(
    "y",
    [
        pd.read_csv(FILES / "returns-integer-dates.csv"),
        pl.read_csv(FILES / "returns-integer-dates.csv"),
        pd.read_csv(FILES / "returns-integer-dates.csv", dtype=str),
        saved(PLAIN.to_csv()),
        PLAIN.assign(time=np.arange(24) / 12 + 2023),
        PLAIN.assign(desk="metals", day=DAYS.date),
        CLEAN.astype(object),
        CLEAN.convert_dtypes(),
        CLEAN.to_period("M"),
        saved(CLEAN.to_csv(date_format="%d.%m.%y")),
        saved(CLEAN.to_csv(date_format="%b %Y").replace("\n", ",\n")),
        saved(CLEAN.to_csv() + ",,,\nTotal,1.5,2.5,3.5\n"),
        saved(CLEAN.to_csv(date_format="%Y%m") + "Mean,0.1,0.2,0.3\n", index_col=0),
        CLEAN.set_axis(["T", "KEY", "Index"], axis=1),
        pl.from_pandas(CLEAN.reset_index()),
    ],
)
def test_keys_are_set_aside(y):
    for name, read in READERS.items():
        assert_array_equal(read(y), read(CLEAN.to_numpy()), name)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (pd.read_csv(FILES / "returns-percent-column.csv"), "'tin'.*'1.33%'"),
        (pl.read_csv(FILES / "returns-percent-column.csv"), "'tin'"),
        (CLEAN.assign(tin=CLEAN.tin.map("{:.2f}".format).str.replace(".", ",")), "'tin'.*'1,33'"),
        (
            CLEAN.assign(tin=(CLEAN.tin.abs() * 1e8).map("{:,.0f}".format).str.replace(",", ".")),
            "'tin'",
        ),
        (CLEAN.assign(tin=(CLEAN.tin + 50).map("USD {}".format)), "'tin'"),
        (CLEAN.assign(tin=(CLEAN.tin * 100).map("EUR {:.0f}".format)), "'tin'"),
        (CLEAN.assign(tin=CLEAN.tin > 0), "'tin'"),
        (CLEAN.assign(tin=[*CLEAN.tin[:-1], "closed"]), "'tin'.*'closed'"),
        (PLAIN.assign(Monat=DAYS.year * 100 + DAYS.month), "'Monat'.*time axis"),
        (PLAIN.assign(month=DAYS.month), "'month'.*named as a key"),
        (saved(CLEAN.to_csv(header=False)), "without a header"),
        (saved(CLEAN.to_csv(sep=";", decimal=",")), "separator"),
        (CLEAN.T, "Transpose"),
        (LONG, "[Pp]ivot"),
        (LONG.set_index(["Date", "ticker"]).assign(volume=LONG.ret.values**2), "[Pp]ivot"),
        (LONG.assign(ticker=[10107, 14593, 11850] * 24), "[Pp]ivot"),
        (LONG.drop(columns="Date"), "[Pp]ivot"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(y, words):
    for read in READERS.values():
        with pytest.raises(InvalidInput, match=words):
            read(y)


def test_a_resample_may_repeat_its_dates():
    y = CLEAN.sample(100, replace=True, random_state=0).assign(desk="metals")
    assert_array_equal(invgft.estimate(y).z, invgft.estimate(y.to_numpy()[:, :3].astype(float)).z)


BACKWARDS = [
    NEWEST_FIRST,
    NEWEST_FIRST.tz_localize("Asia/Tokyo"),
    NEWEST_FIRST.to_period("M"),
    pd.read_csv(FILES / "returns-newest-first.csv"),
    pl.read_csv(FILES / "returns-newest-first.csv", try_parse_dates=True),
    pd.read_csv(FILES / "returns-integer-dates.csv", index_col=0)[::-1],
    NEWEST_FIRST.set_axis(NEWEST_FIRST.index.strftime("%Y%m%d").rename(None)),
    NEWEST_FIRST.set_axis(NEWEST_FIRST.index - DAYS[0]),
    *(saved(NEWEST_FIRST.to_csv(date_format=f)) for f in ("%m/%d/%y", "%d-%b-%Y", "%B %Y")),
]


@pytest.mark.parametrize("y", BACKWARDS)
def test_a_series_runs_forwards(y):
    with pytest.raises(InvalidInput, match="oldest row first"):
        READERS["score_filter"](y)
    assert_array_equal(READERS["score_filter"](y[::-1]), READERS["score_filter"](CLEAN.to_numpy()))
    found = read_observations(y).oldest_first()
    assert_array_equal(found.values, CLEAN)
    assert found.rows[0] == read_observations(y).rows[-1]


def test_the_numbers_of_rows_are_no_dates():
    turned = NEWEST_FIRST.reset_index(drop=True)[::-1]
    for y in turned, turned.reset_index():
        assert_array_equal(read_observations(y).oldest_first().values, CLEAN)


def test_dates_in_no_order_or_twice_are_refused():
    with pytest.raises(InvalidInput, match="order of their dates"):
        READERS["score_filter"](CLEAN.sample(frac=1, random_state=0))
    with pytest.raises(InvalidInput, match="several rows for '2023-01-31'"):
        read_observations(CLEAN.iloc[[0, 0, 1]]).oldest_first()


def test_partly_missing_days_are_kept_from_any_source():
    y = CLEAN.copy().rename(columns={"tin": "T"})
    y.iloc[:5, 1] = y.iloc[7] = np.nan
    from_file = formats.read_observations(y.to_csv(sep=";", decimal=",").encode())
    sources = y, y.convert_dtypes(), pl.from_pandas(y.reset_index()), pa.Table.from_pandas(y)
    for found in from_file, *map(read_observations, sources):
        assert_array_equal(found.values, y)
        assert found.labels == ("oil", "T", "gold")
        assert pd.DatetimeIndex(found.rows).tolist() == DAYS.tolist()
