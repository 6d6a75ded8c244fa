"""Fitting: what is estimated, what must not matter, and what is refused."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from skfolio.datasets import load_sp500_dataset

import invgft
from invgft import models
from invgft._models import progress, search, target, volatility
from invgft._models.options import FitOptions
from tests.solver.models.cases import SECTORS, stocks, with_gaps


def test_results_are_labelled_as_pandas_labels_them(fitted):
    returns = stocks()
    assert (fitted.converged, fitted.reason) == (True, "")
    assert list(fitted.params.index) == [
        *("a_market", "a_groups", "a_rest", "b_market", "b_groups", "b_rest", "df")
    ]
    assert fitted.std_err.index.equals(fitted.params.index)
    assert fitted.loglik.index.equals(returns.index)
    rolling = returns.rolling(2).corr()
    for stack in (fitted.correlation, fitted.covariance):
        assert stack.index.equals(rolling.index)
        assert stack.columns.equals(rolling.columns)
    assert_frame_equal(fitted.correlation.loc[returns.index[0]], fitted.target)
    assert f"{fitted.params['df']:.5f}" in fitted.summary()
    assert fitted.summary().startswith("Score-driven correlations of 5 assets in 3 groups")


def test_each_day_has_scipys_density_on_its_observed_part(fitted_with_gaps):
    fit, returns = fitted_with_gaps, with_gaps(stocks())
    df, covariance, mean = fit.params["df"], fit.covariance, fit.volatility_params["mean"]
    assert (fit.converged, fit.loglik.iloc[333]) == (True, 0)
    for day, row in returns.iloc[::13].iterrows():
        own = row.dropna().index
        shape = covariance.loc[day].loc[own, own] * (1 - 2 / df)
        expected = stats.multivariate_t(mean[own], shape, df).logpdf(row[own])
        assert fit.loglik[day] == pytest.approx(expected, abs=1e-10)


def test_volatilities_are_those_of_arch(fitted_with_gaps):
    own = with_gaps(stocks())["JPM"].dropna()
    expected = arch_model(own, o=1, dist="t").fit(disp="off", backcast=own.var(ddof=0), tol=1e-9)
    found = fitted_with_gaps.volatility["JPM"][own.index]
    assert_allclose(found, expected.conditional_volatility, rtol=1e-3)


def test_a_variance_with_a_unit_root_converges():
    returns = 100 * np.log(load_sp500_dataset()["BAC"]).diff().to_numpy()[-6000:-2000]
    found, converged = volatility.fit_asset(returns, FitOptions())
    assert (found.alpha + found.beta, converged) == (pytest.approx(1), True)


def test_units_and_the_order_of_assets_do_not_matter(fitted):
    order, unit = ["MSFT", "BAC", "XOM", "JPM", "CVX"], np.array([1e-2, 1e-2, 1, 1e6, 1e-5])
    other = models.fit(stocks()[order] * unit, SECTORS)
    assert_series_equal(other.params, fitted.params, rtol=1e-3, atol=1e-6)
    assert_series_equal(other.std_err, fitted.std_err, rtol=1e-2)
    assert_allclose(other.loglik + np.log(unit).sum(), fitted.loglik, atol=1e-3)
    found, expected = (each.forecast(3).covariance.loc[3] for each in (other, fitted))
    assert_allclose(found / np.outer(unit, unit), expected.loc[order, order], rtol=1e-3)


def test_a_table_as_people_keep_it_gives_the_same_fit(fitted):
    newest_first = stocks()[::-1].reset_index()
    assert_series_equal(models.fit(newest_first, pd.Series(SECTORS)).loglik, fitted.loglik)
    plain = models.fit(stocks().to_numpy(), list(SECTORS.values()))
    assert_series_equal(plain.params, fitted.params)


@pytest.mark.parametrize(
    ("assets", "groups", "names"),
    [
        (2, None, ["a_market", "b_market"]),
        (3, None, ["a_market", "a_rest", "b_market", "b_rest"]),
        (3, ["x", "y", "z"], ["a_market", "a_groups", "b_market", "b_groups"]),
    ],
)
def test_a_model_has_only_the_parts_that_its_assets_have(fitted, assets, groups, names):
    y = (stocks() / fitted.volatility).iloc[:, :assets]
    fit = models.fit(y, groups, dist="normal", volatility=None)
    assert (list(fit.params.index), fit.converged) == (names, True)
    C, last = fit.correlation.loc[y.index[-1]], y.iloc[-1]
    assert fit.loglik.iloc[-1] == pytest.approx(stats.multivariate_normal(cov=C).logpdf(last))


def test_changing_a_day_changes_nothing_on_or_before_it(fitted):
    returns = with_gaps(stocks(900))
    changed, day = returns.copy(), returns.index[800]
    changed.loc[day, "XOM"] = -15.0
    before, after = fitted.apply(returns), fitted.apply(changed[changed.columns[::-1]])
    assert_frame_equal(before.covariance.loc[:day], after.covariance.loc[:day], check_exact=True)
    assert before.loglik.iloc[:800].equals(after.loglik.iloc[:800])
    assert (
        before.correlation.loc[returns.index[801]] != after.correlation.loc[returns.index[801]]
    ).any(axis=None)
    assert fitted.apply(stocks()).loglik.equals(fitted.loglik)


def test_the_target_of_a_fold_has_not_seen_its_days(fitted):
    y, block = (stocks() / fitted.volatility).to_numpy()[:, :2], np.zeros(1, int)
    changed = y.copy()
    changed[140:280, 0] *= -1
    before, after = (target.fit_target(each, block, True).fold_mu for each in (y, changed))
    assert (before == after).ravel().tolist() == [False, True, False, False, False]


def test_the_target_sees_through_gaps():
    """Two assets are never seen together, and one has days in the last fold alone."""
    rng, C = np.random.default_rng(0), 0.4 * np.eye(5) + 0.6
    y = rng.multivariate_normal(np.zeros(5), C, 3000)
    y[1500:, 0] = y[:1500, 1] = y[:2600, 2] = np.nan
    found = target.fit_target(y, np.zeros(10, int), heavy_tails=False)
    assert_allclose(invgft.inverse(found.mu).C, C, atol=0.05)
    assert_allclose(invgft.inverse(found.fold_mu).C, [C] * 5, atol=0.12)


@pytest.mark.parametrize("seed", [0, 24])
def test_constant_correlations_converge_to_no_dynamics(seed):
    y = np.random.default_rng(seed).multivariate_normal(np.zeros(4), 0.6 * np.eye(4) + 0.4, 400)
    fit = models.fit(y, list("aabb"))
    assert fit.converged
    assert not (fit.params > 2 * fit.std_err).filter(like="a_").any()
    assert "NaN: the parameter is on a bound, or its part of z does not move." in fit.summary()


def test_a_fit_that_did_not_converge_says_so_everywhere(monkeypatch, tmp_path):
    monkeypatch.setattr(search, "AIM", 100)
    with pytest.warns(invgft.ConvergenceWarning, match="did not converge"):
        fit = models.fit(stocks(), SECTORS)
    assert not fit.converged
    assert fit.std_err.isna().all()
    assert fit.summary().startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in repr(fit)
    fit.save(tmp_path / "model.json")
    for again in (lambda: models.load(tmp_path / "model.json"), lambda: fit.apply(stocks())):
        with pytest.warns(invgft.ConvergenceWarning, match="did not converge"):
            assert not again().converged


def test_a_path_that_breaks_down_names_its_day():
    fit, returns = models.fit(stocks().iloc[:, :3], dist="normal"), stocks().iloc[:, :3]
    returns.iloc[600, 0] = 1e6
    with pytest.warns(
        invgft.ConvergenceWarning, match=f"broke down on day '{returns.index[601]:%F}"
    ):
        broken = fit.apply(returns)
    assert broken.loglik.isna().tolist() == [False] * 601 + [True] * 99
    assert broken.correlation.iloc[-1].isna().all()
    with pytest.raises(invgft.Error, match="no day to go on from"):
        broken.forecast(1)


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_fit_shows_its_progress(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    models.fit(stocks(200).iloc[:, :2], progress=shown)
    out, err = capsys.readouterr()
    assert (out, "Fitting" in err) == ("", shown)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: np.exp(r.cumsum() / 100), "'XOM' is never negative, as prices"),
        (lambda r: 1 + r / 100, "'XOM' is never negative"),
        (lambda r: r.assign(JPM=r.JPM.cumsum()), "'JPM' stays near its last value, as prices"),
        (lambda r: r.assign(CVX=0.5), "'CVX' is constant"),
        (lambda r: r.assign(CVX=np.r_[np.zeros(150), r.CVX[150:]]), "'CVX' is constant.* NaN"),
        (lambda r: r.assign(twin=(r.BAC / 100).round(6)), "'twin' is a duplicate of 'BAC'"),
        (lambda r: r.assign(fund=r.XOM + r.CVX), "'fund' is a combination .* 'CVX', 'XOM'"),
        (lambda r: r[["XOM", "JPM", "XOM"]], "two columns named 'XOM'"),
        (lambda r: r.iloc[:40], "too few days: 40 for 5 assets"),
        (lambda r: r.to_numpy().T, "too few days: 5 for 700 assets"),
        (lambda r: r.assign(BAC=r.BAC.iloc[-20:]), "'BAC' has too few days: 20"),
        (lambda r: r.assign(BAC=np.nan), "'BAC' has too few days: 0"),
        (lambda r: r.replace(r.iloc[-1, 1], -np.inf), "'JPM' on day '2009-12-31' is infinite"),
        (lambda r: r.XOM, "at least two assets"),
    ],
)
def test_what_are_no_returns_is_refused_by_its_cause(change, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        models.fit(change(stocks()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"XOM": "energy"}}, "no group for 'JPM'"),
        ({"groups": SECTORS | {"BAC": np.nan}}, "no group for 'BAC'"),
        ({"groups": [1, 2]}, "a list of 5"),
        ({"dist": "norm"}, "Did you mean 'normal'"),
        ({"volatility": None}, "must be standardized, but 'XOM'"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        models.fit(stocks(), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r / 100, "same unit"),
        (lambda r: r.rename(columns={"XOM": "GE"}), "must have"),
        (lambda r: r.to_numpy()[:, :4], "4 assets, but the model has 5"),
        (lambda r: np.exp(r.cumsum() / 100), "as prices"),
    ],
)
def test_apply_refuses_what_the_model_was_not_fitted_to(fitted, change, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        fitted.apply(change(stocks()))


def test_a_missing_extra_is_named():
    script = "import sys; sys.modules['arch'] = None; import invgft; invgft.models"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "needs arch. Install the extra `models`." in said
