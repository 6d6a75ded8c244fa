"""The model of returns: held-out likelihood and time beside multiarch's DCC, and a simulation.

    python -m loadtest.fits [speed] [growth] [accuracy] [study] [large PRICES.csv SECTORS.csv]

`speed` is the default. `large` takes a table of prices with a column for each of at least 100
assets, and one with the sector of each. Times are processor times.
"""

import json
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from examples.dynamic_correlation import SECTORS, daily_returns
from invgft import models

FITTED, HELD_OUT = 4000, 1000
SPLIT = 20  # in percent: a larger move in unadjusted prices is taken for a split of the stock

# The model that the study draws from: six assets in two groups.
TRUTH = {"a_market": 0.06, "a_groups": 0.03, "a_rest": 0.015}
TRUTH |= {"b_market": 0.95, "b_groups": 0.97, "b_rest": 0.97, "df": 8.0}
TRUE_VOLATILITY = {"mean": 0.05, "omega": 0.05, "alpha": 0.07, "gamma": 0.0, "beta": 0.9}
TRUE_GROUPS = dict(zip(("XOM", "CVX", "RRC", "JNJ", "MRK", "PFE"), "aaabbb", strict=True))

fit = partial(models.fit, progress=False)


def dcc(returns: Any, errors: bool = False) -> Any:
    import multiarch

    return multiarch.DCC(returns, dist="t").fit(se="two-step" if errors else None)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _warm_up() -> None:
    for each in (fit, dcc):
        each(daily_returns().iloc[-300:, :3])


def speed() -> None:
    _warm_up()
    returns = daily_returns().iloc[-FITTED - HELD_OUT : -HELD_OUT]
    ours, theirs = _timed(lambda: fit(returns, SECTORS))[1], _timed(lambda: dcc(returns, True))[1]
    print(f"20 stocks, with standard errors: {ours:.1f} s, {ours / theirs:.2f} of {theirs:.1f} s")


def growth() -> None:
    _warm_up()
    short, long = (
        _timed(partial(fit, daily_returns().iloc[-days:], SECTORS))[1] for days in (700, 7000)
    )
    print(f"700 days: {short:.1f} s. 7,000 days: {long:.1f} s, {long / short:.1f} times as long")


def _compare(what: str, returns: Any, sectors: Any, fitted: int) -> None:
    """Held-out log-likelihood a day above multiarch's DCC, and minimum variances."""
    plain = dcc(returns.iloc[:fitted]).apply(returns).loglik_obs[fitted:].mean()
    found = models.backtest(returns, fitted, len(returns), groups=sectors, progress=False).summary()
    alone = fit(returns.iloc[:fitted]).apply(returns).loglik.iloc[fitted:].mean()
    gains, variances = found["loglik"] - plain, found["min_variance"]
    print(
        f"{what}: with sectors {gains['model']:+.3f}, without {alone - plain:+.3f}, "
        f"DCC with our target {gains['dcc']:+.3f} (gap +- {found['gap_std_err']['dcc']:.3f}), "
        f"constant {gains['constant']:+.3f}. Minimum variance "
        f"{variances['model'] / variances['dcc']:.3f} of that DCC's. "
        f"Value at risk hit on {found['hit_rate']['model']:.1%} of days, "
        f"and on {found['hit_rate']['dcc']:.1%} with that DCC. "
        f"{found['unconverged_days']['model']} unconverged days",
        flush=True,
    )


def accuracy() -> None:
    returns = daily_returns()
    for last in range(len(returns), FITTED + HELD_OUT - 1, -HELD_OUT):
        own = returns.iloc[last - FITTED - HELD_OUT : last]
        _compare(
            f"Held out {own.index[FITTED]:%Y-%m} to {own.index[-1]:%Y-%m}", own, SECTORS, FITTED
        )


def large(prices: str, sectors: str) -> None:
    _warm_up()
    returns = 100 * np.log(pd.read_csv(prices)).diff().iloc[1:]
    returns, groups = (
        returns.mask(returns.abs() > SPLIT, 0),
        pd.read_csv(sectors, index_col=0).iloc[:, 0],
    )
    draws = [returns.sample(n, axis=1, random_state=0) for n in (50, 100)]
    days = draws[1].iloc[:1000]
    ours = _timed(lambda: fit(days, groups))[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"n = 100, with standard errors: {ours:.0f} s, and {peak:.2f} GB at most", flush=True)
    print(f"multiarch without them: {_timed(lambda: dcc(days))[1]:.0f} s", flush=True)
    theirs = _timed(lambda: _at_most(2 * ours, lambda: dcc(days, True)))
    print(f"multiarch with them: {'stopped after ' * (theirs[0] is None)}{theirs[1]:.0f} s")
    for own in draws:
        _compare(f"n = {own.shape[1]}", own, groups, 1000)


def _at_most(seconds: float, work: Callable[[], Any]) -> Any:
    """The result of `work`, or None if it takes more processor time."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    with suppress(KeyboardInterrupt):
        result = work()
        signal.setitimer(signal.ITIMER_PROF, 0)
        return result
    return None


def true_model() -> models.Fit:
    """A saved fit to real stocks, with its parameters replaced."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        fit(daily_returns()[list(TRUE_GROUPS)].iloc[-500:], TRUE_GROUPS).save(path)
        saved = json.loads(path.read_text()) | {"params": TRUTH}
        saved["volatility"] |= {name: [each] * 6 for name, each in TRUE_VOLATILITY.items()}
        path.write_text(json.dumps(saved))
        return models.load(path)


def simulation(samples: int, days: int, seed: int = 0) -> tuple[Any, float]:
    """A table of the estimates from so many samples, and the rate of hits at 1% on later days."""
    fits, hits, weights = [], [], np.ones(6)
    for sample in true_model().simulate(days + HELD_OUT, samples, seed):
        fits.append(found := fit(sample[:days], list(TRUE_GROUPS.values())))
        covariances = found.apply(sample).covariance.to_numpy().reshape(-1, 6, 6)
        # The value at risk is one multiple of the portfolio's spread, less its mean, on every day.
        spreads = np.sqrt(covariances[days:] @ weights @ weights)
        mean = found.volatility_params["mean"] @ weights
        risks = (found.value_at_risk(weights) + mean) * spreads / spreads[0] - mean
        hits.append(-sample[days:] @ weights > risks)
    estimates, errors = (
        pd.DataFrame([getattr(f, name) for f in fits], range(samples))
        for name in ("params", "std_err")
    )
    truth = pd.Series(TRUTH)
    table = {
        "truth": truth,
        "median": estimates.median(),
        "spread": estimates.std(),
        "std_err": errors.median(),
        "covered": ((estimates - truth).abs() < 1.96 * errors).mean(),  # NaN counts as a miss
    }
    return pd.DataFrame(table), float(np.mean(hits))


def study(samples: int = 200) -> None:
    table, hit_rate = simulation(samples, FITTED)
    print(f"{samples} samples of {FITTED:,} days\n{table.round(4)}")
    print(f"The value at risk at 1% is hit on {hit_rate:.2%} of later days")


def main(words: list[str]) -> None:
    if "large" in words:
        large(*words[words.index("large") + 1 :][:2])
    for part in (speed, growth, accuracy, study):
        if part.__name__ in (words or ["speed"]):
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
