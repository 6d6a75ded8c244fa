"""`forward` and the functions of block patterns, each beside the call that it is judged against."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import invgft
from invgft import designs
from loadtest.timing import fastest

RNG = np.random.default_rng(0)
ROUNDS = 5


def _each(function: Callable[[Any], object], items: Any) -> Callable[[], object]:
    return lambda: [function(item) for item in items]


def _moderate(n: int, count: int) -> Any:
    loadings = RNG.uniform(0.3, 0.9, (count, n))
    C = loadings[:, :, None] * loadings[:, None, :]
    return invgft.forward(np.where(np.eye(n), 1, C))


def _sectors(sizes: Any, count: int) -> Any:
    """The values of log C for a market factor and one factor for each group."""
    loadings, own = RNG.uniform(0.3, 0.7, (count, len(sizes))), RNG.uniform(0.05, 0.3, len(sizes))
    return invgft.forward_blocks(loadings[:, :, None] * loadings[:, None, :] + np.diag(own), sizes)


def single_forward() -> None:
    for n in (5, 10, 20):
        z = _moderate(n, 100)
        calls = _each(invgft.forward, invgft.inverse(z).C), _each(invgft.inverse, z)
        forward, inverse = fastest(*calls, rounds=ROUNDS)
        print(f"One forward, n = {n}: {1e4 * forward:.1f} us, {forward / inverse:.2f} inversions")


def _by_numpy(C: Any) -> Any:
    lam, Q = np.linalg.eigh(C)
    return (Q * np.log(lam)) @ Q.T


def large_forward() -> None:
    for n in (300, 1000):
        C = invgft.inverse(designs.one_factor(n, 0)).C
        calls = (partial(invgft.forward, C, threads=threads) for threads in (1, 2))
        one, two, plain = fastest(*calls, partial(_by_numpy, C), rounds=ROUNDS)
        print(
            f"One forward, n = {n}: {1e3 * one:.1f} ms, {one / plain:.2f} of eigh and a product; "
            f"two threads take {two / one:.2f} of that"
        )


def block_inverse() -> None:
    for sizes, n in (([3, 3, 3, 3, 3, 3, 2], 20), ([5000] * 20, 100)):
        solve = partial(invgft.inverse_blocks, sizes=sizes)
        calls = _each(solve, _sectors(sizes, 100)), _each(invgft.inverse, _moderate(n, 100))
        blocks, dense = fastest(*calls, rounds=ROUNDS)
        print(
            f"One inverse_blocks, n = {sum(sizes):,} in {len(sizes)} groups: "
            f"{1e4 * blocks:.1f} us, {blocks / dense:.2f} dense inversions of n = {n}"
        )


def block_likelihood() -> None:
    days, n, K = 1000, 500, 10
    values, y = _sectors([n // K] * K, days), RNG.normal(size=(days, n))
    score = partial(invgft.loglik_blocks, y=y, groups=np.arange(n) % K, df=7, threads=1)
    calls = partial(score, values), partial(score, values[0])
    own, shared, dense = fastest(*calls, _each(invgft.inverse, _moderate(K, days)), rounds=ROUNDS)
    for name, seconds in (("its own values", own), ("shared values", shared)):
        print(
            f"loglik_blocks with its gradient, n = {n} in {K} groups, for each day with {name}: "
            f"{1e6 * seconds / days:.1f} us, {seconds / dense:.2f} single inversions of n = {K}"
        )


def main(names: list[str]) -> None:
    for part in (single_forward, large_forward, block_inverse, block_likelihood):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
