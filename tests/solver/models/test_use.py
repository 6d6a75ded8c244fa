"""Forecasts, simulation, risk, the plot and the saved model."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import invgft
from invgft import models
from invgft._models import simulation
from tests.solver.models.cases import SECTORS, stocks, with_gaps

WEIGHTS = {"XOM": 0.5, "BAC": 0.7, "MSFT": -0.2}
W = np.array([0.5, 0, 0, 0.7, -0.2])


def continued(fit, returns, path):
    """The fit's filter over the days of a simulated path."""
    return fit.apply(np.vstack([returns, path]))


def test_tomorrows_forecast_is_what_the_filter_will_use(fitted):
    tomorrow, forecast = continued(fitted, stocks(), np.ones(5)), fitted.forecast(1)
    assert_allclose(forecast.correlation.loc[1], tomorrow.correlation.loc[700], rtol=1e-12)
    assert_allclose(forecast.covariance.loc[1], tomorrow.covariance.loc[700], rtol=1e-12)


def test_a_later_forecast_is_the_mean_of_c_over_the_filters_of_simulated_paths(fitted_with_gaps):
    fit, returns = fitted_with_gaps, with_gaps(stocks())
    paths = fit.simulate(6, 4, seed=1)
    filters = [continued(fit, returns, path).correlation.loc[700:] for path in paths]
    forecast = fit.forecast(6, paths=4, seed=1).correlation
    assert forecast.index.equals(pd.MultiIndex.from_product([range(1, 7), list(SECTORS)]))
    assert_allclose(forecast, np.mean(filters, axis=0), rtol=1e-10)


def test_simulated_returns_have_the_forecast_moments(fitted_with_gaps, monkeypatch):
    monkeypatch.setattr(simulation, "ENTRIES_AT_ONCE", 25 * 15_000)
    fit, paths = fitted_with_gaps, fitted_with_gaps.simulate(3, 40_000, seed=0)
    expected = fit.forecast(3).covariance
    for day in (1, 3):
        sigma = np.sqrt(np.diag(expected.loc[day]))
        errors = (np.cov(paths[:, day - 1].T) - expected.loc[day]) / np.outer(sigma, sigma)
        assert_allclose(errors, 0, atol=0.04)
        assert_allclose(
            (paths[:, day - 1].mean(axis=0) - fit.volatility_params["mean"]) / sigma, 0, atol=0.02
        )
    assert_array_equal(fit.simulate(2, 3, seed=5), fit.simulate(2, 3, seed=5))
    assert not np.array_equal(fit.simulate(2, 3), fit.simulate(2, 3))


@pytest.mark.parametrize("dist", ["t", "normal"])
def test_one_days_risk_is_that_of_scipys_distribution(dist):
    fit = models.fit(stocks(300), dist=dist)
    mean, spread = (
        W @ fit.volatility_params["mean"],
        np.sqrt(W @ fit.forecast(1).covariance.loc[1] @ W),
    )
    df = fit.params.get("df", np.inf)
    law = stats.t(df, mean, spread * np.sqrt(1 - 2 / df))
    assert fit.value_at_risk(WEIGHTS, 0.025) == pytest.approx(-law.ppf(0.025), rel=1e-9)
    expected = -law.expect(ub=law.ppf(0.025), conditional=True)
    assert fit.expected_shortfall(W, 0.025) == pytest.approx(expected, rel=1e-6)


def test_risk_over_several_days_is_that_of_their_sum(fitted):
    losses = -(fitted.simulate(4, 2000, seed=3) @ W).sum(axis=1)
    options = {"level": 0.05, "horizon": 4, "paths": 2000, "seed": 3}
    risk = fitted.value_at_risk(pd.Series(WEIGHTS)[::-1], **options)
    assert (losses > risk).sum() == 100
    assert fitted.expected_shortfall(W, **options) == pytest.approx(losses[losses > risk].mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"GE": 1},), "'GE', which is not among the assets"),
        (([1, 2],), "a list of 5"),
        (({"XOM": np.nan},), "finite number"),
        ((W, 0.99), "For a confidence of 99%, pass 0.01"),
        ((W, 0.01, 0), "horizon must be a whole number"),
        ((W, 1e-5, 2), "paths, at this level, must be a whole number from 1000000"),
    ],
)
def test_a_wrong_portfolio_is_refused(fitted, arguments, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        fitted.value_at_risk(*arguments)


@pytest.mark.slow
def test_the_plot_shows_the_mean_the_groups_and_the_last_matrix(fitted, tmp_path):
    figure = fitted.apply(stocks().rename(index="{:%F} $^$".format)).plot()
    figure.savefig(tmp_path / "fit.png")
    plt.close(figure)
    panels = {axes.get_label(): axes for axes in figure.axes}
    C = fitted.correlation
    assert_allclose(
        panels["mean"].lines[0].get_ydata(), (C.sum(axis=1).groupby(level=0).sum() - 5) / 20
    )
    lines = {line.get_label(): line.get_ydata() for line in panels["groups"].lines}
    assert lines.keys() == {"energy", "banks"}
    assert_allclose(lines["banks"], C.xs("JPM", level=1)["BAC"].rolling(9).mean())
    order = [label.get_text() for label in panels["matrix"].get_yticklabels()]
    assert_allclose(panels["matrix"].images[0].get_array(), C.loc["2009-12-31"].loc[order, order])


@pytest.mark.parametrize(
    "relabel",
    [
        lambda r: r,
        lambda r: r.tz_localize("America/New_York"),
        lambda r: r.to_period("D"),
        lambda r: r.set_axis(pd.bdate_range("2001", periods=len(r))),
        lambda r: r.rename(index="{:%F}".format),
        lambda r: r.to_numpy(),
    ],
)
def test_a_saved_model_gives_the_same_numbers(fitted_with_gaps, relabel, tmp_path):
    fit = fitted_with_gaps.apply(relabel(with_gaps(stocks())))
    fit.save(tmp_path / "model.json")
    loaded = models.load(str(tmp_path / "model.json"))
    assert loaded.summary() == fit.summary()
    for name in ("params", "std_err", "loglik"):
        assert_series_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    assert_frame_equal(loaded.covariance, fit.covariance, check_exact=True)
    assert_array_equal(loaded.simulate(3, 2, seed=0), fit.simulate(3, 2, seed=0))
    assert loaded.apply(stocks(50)).loglik.equals(fit.apply(stocks(50)).loglik)


def test_version_1_opens_whole():
    fit = models.load(Path(__file__).with_name("model-version-1.json"))
    assert (fit.converged, list(fit.target), len(fit.loglik)) == (True, ["a", "b", "c", "d"], 12)
    assert fit.loglik.sum() == pytest.approx(-68.13624595259, rel=1e-9)
    assert fit.value_at_risk([1, 1, 1, 1]) == pytest.approx(19.13074510165, rel=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "later invgft, in version 2"),
        ({"format": "other"}, "not a saved model"),
        ({"mu": [0.1]}, "damaged"),
        ({"mu": [None] * 10}, "damaged"),
        ({"groups": ["x"]}, "damaged"),
        ({"params": {}}, "damaged"),
    ],
)
def test_a_file_that_is_no_model_is_refused(fitted, change, message, tmp_path):
    fitted.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(invgft.InvalidInput, match=message):
        models.load(path)
