"""Samples from the model itself. `python -m loadtest.fits study` is the full study."""

import numpy as np
import pytest

from invgft._models import target, volatility
from invgft._models.options import FitOptions
from loadtest import fits


@pytest.mark.slow
def test_parameters_are_recovered_and_intervals_and_risk_hold():
    table, hit_rate = fits.simulation(samples=10, days=2000)
    assert ((table["median"] - table["truth"]).abs() < table["std_err"]).all()
    assert (table["spread"] / table["std_err"]).between(0.4, 2.5).all()
    assert table["covered"].mean() > 0.8
    assert 0.007 < hit_rate < 0.014


@pytest.fixture(scope="module")
def sample():
    rng, C = np.random.default_rng(0), 0.5 * np.eye(4) + 0.5
    return rng.multivariate_normal(np.zeros(4), C, 2000) * np.sqrt(6 / rng.chisquare(8, (2000, 1)))


def test_a_days_influence_on_the_target_is_what_leaving_it_out_shows(sample, monkeypatch):
    monkeypatch.setattr(target, "TOLERANCE", 1e-10)
    monkeypatch.setattr(target, "SHRINKAGES", [0.3])
    block, slopes = (
        target.blocks_of(np.array([0, 0, 1, 1])),
        np.random.default_rng(1).normal(size=(5, 6)),
    )
    whole, days = target.fit_target(sample, block, True), [3, 1500, 1999]
    for day in days:
        without = sample.copy()
        without[day, :] = 0  # which keeps the folds, and only moves the scale
        change = np.sum(slopes * (whole.fold_mu - target.fit_target(without, block, True).fold_mu))
        assert target.target_influence(whole, sample, slopes)[day] == pytest.approx(
            change, rel=0.2, abs=2e-4
        )


def test_a_days_influence_on_the_volatilities_gives_archs_standard_error():
    """The statistic is y of one day, whose variance follows from arch's robust covariance."""
    from arch import arch_model

    returns = fits.daily_returns()["JPM"].to_numpy()[-1500:]
    own, _ = volatility.fit_asset(returns, FitOptions(dist="normal"))
    slopes = np.eye(len(returns))[-1:]
    found = np.linalg.norm(volatility.volatility_influence(own, returns, slopes))

    model = arch_model(returns)
    fit = model.fit(disp="off", backcast=returns.var())
    moves = fit.params.to_numpy() + 1e-6 * np.vstack([np.zeros(4), np.eye(4)])
    here, *moved = (model.fix(each).std_resid[-1] for each in moves)
    gradient = (np.array(moved) - here) / 1e-6
    assert found == pytest.approx(np.sqrt(gradient @ fit.param_cov @ gradient), rel=0.02)
