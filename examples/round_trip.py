"""Send rolling correlations of real stock prices through /forward and /inverse.

    pip install . skfolio
    invgft serve &
    python examples/round_trip.py [URL]

The prices are the sample of S&P 500 stocks that comes with skfolio.
"""

import sys
import time

import numpy as np
from numpy.typing import NDArray
from skfolio.datasets import load_sp500_dataset

from invgft_service.client import Client

WINDOW = 250  # trading days


def rolling_correlations() -> NDArray[np.float64]:
    """The correlation matrix of daily log returns, for each window."""
    returns = np.diff(np.log(load_sp500_dataset().to_numpy()), axis=0)
    ends = range(WINDOW, len(returns) + 1)
    return np.array([np.corrcoef(returns[end - WINDOW : end].T) for end in ends])


def main(url: str | None = None) -> None:
    C = rolling_correlations()
    with Client(url) as client:
        began = time.perf_counter()
        s = client.inverse(client.forward(C))
        seconds = time.perf_counter() - began
    print(f"{len(C):,} matrices of {C.shape[-1]} stocks, there and back in {seconds:.2f} s")
    print(f"round-trip error {np.abs(s.C - C).max():.1e}, residual {s.residual.max():.1e}")
    print(f"{s.evaluations.mean():.1f} evaluations, {s.matrix_products.mean():.0f} products each")


if __name__ == "__main__":
    main(*sys.argv[1:])
