"""The backtest, its rivals and its tests of coverage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import invgft
from invgft import models
from invgft._models import rivals, search
from invgft._models.backtest import coverage_tests
from invgft._models.target import fit_target
from invgft._operations import backtests
from tests.solver.models.cases import SECTORS, stocks

OPTIONS = {"window": 300, "refit_every": 60, "level": 0.05}


def returns():
    table = stocks(400).iloc[:, :3]
    table.iloc[310, 0] = np.nan
    return table


@pytest.fixture(scope="module")
def result():
    return models.backtest(returns(), groups=SECTORS, **OPTIONS)


def test_each_day_is_scored_by_a_fit_to_the_window_before_it(result):
    table, days = returns(), result.days
    assert days.index.equals(table.index[300:])
    assert days["assets"].tolist() == [3] * 10 + [2] + [3] * 89
    fit = models.fit(table.iloc[60:360], SECTORS)
    applied, last = fit.apply(table.iloc[60:]), days.iloc[-1]
    assert_allclose(days["model_loglik"].iloc[60:], applied.loglik.iloc[300:], rtol=1e-10)
    risk = fit.apply(table.iloc[60:-1]).value_at_risk([1 / 3] * 3, 0.05)
    assert last["model_value_at_risk"] == pytest.approx(risk)
    calmest = np.linalg.solve(applied.covariance.loc[table.index[-1]], np.ones(3))
    assert last["model_min_variance"] == pytest.approx(calmest @ table.iloc[-1] / calmest.sum())
    assert_allclose(days["portfolio"], table.iloc[300:].mean(axis=1))
    assert days["dcc_hit"].equals(-days["portfolio"] > days["dcc_value_at_risk"])


def test_the_summary_sets_the_model_beside_its_rivals(result):
    summary, days = result.summary(), result.days
    assert (list(summary.index), result.converged) == (["model", "dcc", "constant"], True)
    assert summary.notna().all(axis=None)
    assert summary.loc["dcc", "gap"] == pytest.approx((days.dcc_loglik - days.model_loglik).mean())
    assert summary.loc["constant", "hit_rate"] == days.constant_hit.mean()
    assert summary.loc["model", "min_variance"] == days.model_min_variance.var()


def test_changing_a_day_changes_nothing_on_or_before_it(result):
    changed = returns()
    changed.iloc[340, 1] = -20.0
    before, after = result.days, models.backtest(changed, groups=SECTORS, **OPTIONS).days
    assert_frame_equal(before.iloc[:40], after.iloc[:40], check_exact=True)
    forecasts = before.filter(like="value_at_risk") == after.filter(like="value_at_risk")
    assert forecasts.iloc[40].all()
    assert not forecasts.iloc[41].any()


def test_windows_that_travel_join_up_to_the_whole(result):
    windows = backtests.split(returns(), backtests.BacktestOptions(**OPTIONS), SECTORS)
    assert [window.held_out for window in windows] == [60, 40]
    last = backtests.score_window(pickle.loads(pickle.dumps(windows[1])))
    assert_frame_equal(last, result.days.iloc[60:], check_exact=True)


def test_an_asset_joins_once_a_window_has_enough_of_its_days():
    table = stocks(450).iloc[:, :3]
    table.iloc[:250, 2] = table.iloc[:150, 1] = np.nan
    days = models.backtest(table, 200, 100, {"XOM": 1, "CVX": 2}, dist="normal").days
    assert days["assets"].tolist() == [0] * 100 + [2] * 100 + [3] * 50
    assert days["model_loglik"].isna().tolist() == [True] * 100 + [False] * 150
    assert_allclose(days["portfolio"].iloc[100:200], table["XOM"].iloc[300:400])
    assert_allclose(days["portfolio"].iloc[200:], (table["XOM"] + 2 * table["CVX"]).iloc[400:])


def test_a_window_that_did_not_converge_is_marked(monkeypatch):
    monkeypatch.setattr(search, "AIM", 100)
    with pytest.warns(invgft.ConvergenceWarning, match="100 of 100 days"):
        result = models.backtest(returns(), 300, 100)
    assert (result.converged, result.summary().loc["model", "unconverged_days"]) == (False, 100)


def test_a_path_that_breaks_down_keeps_the_days_before():
    table = returns()
    table.iloc[350, 0] = 1e6
    with pytest.warns(invgft.ConvergenceWarning):
        days = models.backtest(table, 300, 100, dist="normal").days
    assert days["model_loglik"].isna().tolist() == [False] * 51 + [True] * 49
    assert days["constant_loglik"].notna().all()


def test_dcc_is_engles_at_its_maximum():
    rng, S = np.random.default_rng(0), np.array([[1, 0.5], [0.5, 1]])

    def path(alpha, beta, level, y=None):
        """Without y, it draws them."""
        Q, found, drawn = level, [], []
        for t in range(320):
            found.append(Q[0, 1] / np.sqrt(Q[0, 0] * Q[1, 1]))
            C = [[1, found[-1]], [found[-1], 1]]
            drawn.append(rng.multivariate_normal([0, 0], C) if y is None else y[t])
            Q = (1 - alpha - beta) * level + alpha * np.outer(drawn[-1], drawn[-1]) + beta * Q
        return np.array(found), np.array(drawn)

    y = path(0.1, 0.85, S)[1]
    target = fit_target(y[:300], np.zeros(1, int), heavy_tails=False)
    levels = invgft.inverse(target.fold_mu).C

    def loss(p):
        rho = np.choose(target.fold[:-1], [path(*p, level, y)[0][:300] for level in levels])
        return -invgft.loglik(np.arctanh(rho)[:, None], y[:300], grad=False).value.sum()

    found = rivals.predict(y, target, heavy_tails=False, dynamic=True)
    best = optimize.minimize(
        lambda p: loss([p[0], p[1] - p[0]]), [0.1, 0.9], bounds=[(0.01, 0.3), (0.5, 0.999)]
    ).x
    expected = path(best[0], best[1] - best[0], invgft.inverse(target.mu).C, y)[0]
    assert found.converged
    assert_allclose(found.C[:, 0, 1], expected[300:], atol=2e-3)


def test_the_tests_of_coverage_are_likelihood_ratios():
    hits = np.zeros(500, bool)
    hits[[10, 11, 12, 100, 200, 201, 300, 400, 450]] = True
    coverage, independence = coverage_tests(hits, 0.01)
    counts = stats.power_divergence([9, 491], [5, 495], lambda_="log-likelihood")
    changes = pd.crosstab(hits[:-1], hits[1:])
    table = stats.chi2_contingency(changes, correction=False, lambda_="log-likelihood")
    assert (coverage, independence) == pytest.approx((counts.pvalue, table.pvalue))
    assert coverage_tests(np.zeros(50, bool), 0.01)[1] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 400}, "too few days: 400, which leaves none"),
        ({"window": 50}, "window must be a whole number from 100"),
        ({"refit_every": None}, "refit_every must be a whole number"),
        ({"level": 5}, "pass 0.01"),
        ({"window": 300, "weights": {"GE": 1}}, "not among the assets"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        models.backtest(returns(), **options)
