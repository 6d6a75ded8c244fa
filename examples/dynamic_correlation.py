"""Fit changing correlations to daily stock returns, then forecast them and measure risk.

    pip install ".[models]" skfolio
    python examples/dynamic_correlation.py [OUT.png] [--days 5000]

The prices are the sample of 20 stocks of the S&P 500 that comes with skfolio.
"""

import argparse

import numpy as np
from skfolio.datasets import load_sp500_dataset

import invgft

SECTORS = {
    asset: sector
    for sector, assets in {
        "Technology": "AAPL AMD MSFT",
        "Financials": "BAC JPM",
        "Discretionary": "BBY HD",
        "Energy": "CVX RRC XOM",
        "Industrials": "GE",
        "Health care": "JNJ LLY MRK PFE UNH",
        "Staples": "KO PEP PG WMT",
    }.items()
    for asset in assets.split()
}


def daily_returns():
    """In percent."""
    return 100 * np.log(load_sp500_dataset()).diff().iloc[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("out", nargs="?", default="dynamic_correlation.png")
    parser.add_argument("--days", type=int, default=5000, help="the last so many are fitted")
    arguments = parser.parse_args()

    fit = invgft.models.fit(daily_returns().iloc[-arguments.days :], groups=SECTORS)
    print(fit.summary())
    fit.plot().savefig(arguments.out, dpi=110)

    oil = fit.forecast(20).correlation.xs("XOM", level=1)["CVX"]
    print(f"\nXOM and CVX: a correlation of {oil[1]:.3f} tomorrow, and {oil[20]:.3f} in 20 days")
    weights = dict.fromkeys(SECTORS, 1 / len(SECTORS))
    print(f"Value at risk of equal shares, at 1%: {fit.value_at_risk(weights):.2f}%")
    print(f"Expected shortfall: {fit.expected_shortfall(weights):.2f}%")


if __name__ == "__main__":
    main()
