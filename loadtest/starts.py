"""What a start is worth: sessions, paths and a given x0, against cold starts on the same z."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from skfolio.datasets import load_sp500_dataset

import invgft
from invgft import designs
from loadtest.timing import fastest

STEPS, WINDOW = 50, 500

inverse = partial(invgft.inverse, threads=1)
timed = partial(fastest, rounds=8, clock=time.process_time)


def rolling(lags: int) -> Any:
    """The z of rolling correlations among the daily returns of 20 stocks and some of their lags."""
    returns = np.log(load_sp500_dataset()).diff().to_numpy()
    days = np.hstack([np.roll(returns, lag, axis=0) for lag in range(lags + 1)])[-STEPS - WINDOW :]
    return invgft.forward([np.corrcoef(days[t : t + WINDOW].T) for t in range(STEPS)])


def sequences() -> Iterator[tuple[str, Any]]:
    yield "The paper's walk, n = 100", designs.random_walk(100, 0)
    yield "The same with steps of 1e-6", designs.random_walk(100, 0, sd=1e-6)
    yield "20 stocks, rolling", rolling(0)
    yield "The same with four lags, n = 100", rolling(4)


def _cold(zs: Any) -> list[Any]:
    return [inverse(z) for z in zs]


def _session(zs: Any) -> list[Any]:
    session = invgft.Session(threads=1)
    return [session.step(z) for z in zs]


def sessions() -> None:
    columns = "session", "inverse_path", "products: warm", "cold"
    print(f"{'In cold starts':36}" + "".join(f"{column:>16}" for column in columns))
    for name, zs in sequences():
        calls = _session, _cold, partial(invgft.inverse_path, threads=1), inverse
        warm, cold, path, batch = timed(*(partial(call, zs) for call in calls))
        products = (np.mean([each.matrix_products for each in call(zs)]) for call in calls[:2])
        cells = warm / cold, path / batch, *products
        print(f"{name:36}" + "".join(f"{cell:16.2f}" for cell in cells))


def given() -> None:
    sizes = 0, 1e-8, 1e-4, 1e-2, 1, 100
    print(f"\n{'x0 is off x* by':36}" + "".join(f"{size:8g}" for size in sizes))
    for name, z in {
        "Toeplitz 0.99, n = 100": designs.toeplitz(100, 0.99),
        "Wishart, n = 100": designs.wishart(100, 0),
        "One-factor, n = 100": designs.one_factor(100, 0),
        "z ~ N(0, 4), n = 50": designs.gaussian(50, 0, 2),
    }.items():
        x = inverse(z).x
        noise = np.random.default_rng(0).uniform(-1, 1, len(x))
        starts = None, *(x + size * noise for size in sizes)
        cold, *warm = timed(*(partial(inverse, z, x0=x0) for x0 in starts))
        print(f"{name:36}" + "".join(f"{each / cold:8.2f}" for each in warm))


if __name__ == "__main__":
    sessions()
    given()
