"""`invgft fit` and `invgft backtest`."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from invgft import models
from invgft._models import search
from tests.solver.models.cases import SECTORS, stocks

BACKTEST = "backtest", "returns.csv", "--window", 300, "--refit-every", 50, "--weight", "JPM=2"


@pytest.fixture
def returns(invgft_command):
    """As a European spreadsheet saves them: newest first, with decimal commas and an empty cell."""
    table = stocks(400).iloc[:, :3].round(4)
    table.iloc[7, 1] = float("nan")
    table[::-1].to_csv("returns.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    pd.Series(SECTORS, name="sector").rename_axis("asset").to_csv("sectors.csv")
    return table


@pytest.mark.slow
def test_fit_gives_what_the_library_gives(invgft_command, returns):
    files = "--groups", "sectors.csv", "-o", "model.json", "--plot", "fit.png"
    ran = invgft_command("fit", "returns.csv", *files, "--volatility", "gjr")
    saved, expected = models.load("model.json"), models.fit(returns, SECTORS, volatility="gjr")
    assert (ran.code, ran.out) == (0, f"{saved.summary()}\n")
    assert_allclose(saved.loglik, expected.loglik, rtol=1e-9)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_backtest_gives_what_the_library_gives(invgft_command, returns):
    ran = invgft_command(*BACKTEST, "-o", "days.csv")
    expected = models.backtest(returns, 300, 50, {"JPM": 2})
    assert (ran.code, ran.out) == (0, f"{expected!r}\n")
    days = pd.read_csv("days.csv", index_col=0)
    assert days.index[-1] == "31.12.2009"
    pd.testing.assert_frame_equal(days.set_axis(expected.days.index), expected.days)


def test_a_backtest_on_a_server_writes_the_same_file(invgft_command, returns, service):
    here = invgft_command(*BACKTEST, "--groups", "sectors.csv", "-o", "here.csv")
    there = invgft_command(
        *BACKTEST, "--groups", "sectors.csv", "-o", "there.csv", "--server", service.url
    )
    assert (there.code, there.out) == (0, here.out), there.err
    assert Path("there.csv").read_text() == Path("here.csv").read_text()


@pytest.mark.parametrize("arguments", [("fit", "returns.csv"), BACKTEST])
def test_no_convergence_exits_with_3(invgft_command, returns, arguments, monkeypatch):
    monkeypatch.setattr(search, "AIM", 100)
    ran = invgft_command(*arguments)
    assert (ran.code, "did not converge" in ran.err) == (3, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "absent.csv"), "Cannot read absent.csv"),
        (("fit", "returns.csv", "-o", "model.pkl"), "Choose from json"),
        (("fit", "returns.csv", "--plot", "absent/fit.png"), "a folder that exists"),
        ((*BACKTEST, "-o", "returns.csv"), "returns.csv is an input"),
        ((*BACKTEST, "--weight", "XOM"), "takes ASSET=NUMBER"),
        ((*BACKTEST, "--weight", "GE=1"), "not among the assets"),
        (("backtest", "returns.csv"), "too few days"),
    ],
)
def test_bad_input_exits_with_2(invgft_command, returns, arguments, message):
    ran = invgft_command(*arguments)
    assert (ran.code, message in ran.err) == (2, True), ran.err
