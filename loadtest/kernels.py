"""The default kernel against the paper's algorithm and geomstats.

`python -m loadtest.kernels [table] [large] [sweep] [peak]` runs some of the parts.
"""

import logging
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import invgft
from invgft import designs
from invgft._operations import probes
from loadtest.timing import fastest, machine

PLOT = Path("build/time-against-n.png")
SIZES = [*range(2, 41), *range(42, 100, 4), *range(100, 201, 10)]
TABLE: dict[str, tuple[int, Callable[[int], Any]]] = {
    "Toeplitz 0.5, n = 100": (1, lambda _: designs.toeplitz(100, 0.5)),
    "Toeplitz 0.9, n = 100": (1, lambda _: designs.toeplitz(100, 0.9)),
    "Toeplitz 0.99, n = 100": (1, lambda _: designs.toeplitz(100, 0.99)),
    "Toeplitz 0.99, n = 300": (1, lambda _: designs.toeplitz(300, 0.99)),
    "Wishart, n = 100": (5, partial(designs.wishart, 100)),
    "One-factor, n = 100": (5, partial(designs.one_factor, 100)),
    "z ~ N(0, 4), n = 50": (5, partial(designs.gaussian, 50, sigma=2)),
    "z ~ N(0, 16), n = 50": (5, partial(designs.gaussian, 50, sigma=4)),
    "One-factor, n = 800": (1, partial(designs.one_factor, 800, low=0.8, high=0.995)),
}
LARGE = (300, 800, 2000)


def moderate(n: int, count: int) -> Any:
    """The z of one-factor matrices with loadings from 0.3 to 0.95."""
    loadings = np.random.default_rng(n).uniform(0.3, 0.95, (count, n))
    C = loadings[:, :, None] * loadings[:, None, :]
    C[:, range(n), range(n)] = 1
    return invgft.forward(C)


def _solvers() -> dict[str, Callable[[Any], Any]]:
    vars(np).setdefault("trapz", np.trapezoid)  # geomstats 2.8 imports the name that NumPy dropped
    from geomstats.geometry.full_rank_correlation_matrices import OffLogDiffeo

    logging.disable(logging.WARNING)  # it logs each time that it stops at its cap
    return {
        "default": lambda z: invgft.inverse(z, threads=1).C,
        "eigen": lambda z: invgft.inverse(z, kernel="eigen").C,
        "geomstats": lambda z: OffLogDiffeo().inverse(invgft.unvecl(z)),
    }


def _singly(solve: Callable[[Any], Any], zs: Any) -> list[Any]:
    return [solve(z) for z in zs]


def _exact(z: Any) -> Any:
    """C in extended precision: a Taylor series, and two fixed-point steps from the best x."""
    Z, x = invgft.unvecl(z).astype(np.longdouble), invgft.inverse(z, tol=1e-15).x
    A, identity = Z + np.diag(x), np.eye(len(x))
    squarings = 3 + int(np.log2(1 + np.linalg.norm(A.astype(float), 2)))
    for _ in range(3):
        E = 0 * Z
        for k in range(14, 0, -1):
            E = A / (k << squarings) @ (identity + E)
        for _ in range(squarings):
            E = E @ E + 2 * E  # exp - I, which loses less than exp
        A -= np.diag(np.log1p(E.diagonal()))
    return identity + E


def table() -> None:
    solvers = _solvers()
    print(f"{'ms, and the error of C':24}" + "".join(f"{name:>28}" for name in solvers))
    for name, (count, draw) in TABLE.items():
        zs = [draw(seed) for seed in range(count)]
        calls = [partial(_singly, solve, zs) for solve in solvers.values()]
        seconds = fastest(*calls, rounds=3)
        exact = _exact(zs[0]) if len(zs[0]) < 5000 else None  # longdouble has no BLAS
        cells = [
            f"{1e3 * time / count:.2f} {time / seconds[0]:5.1f}x "
            + ("      -" if exact is None else f"{np.abs(solve(zs[0]) - exact).max():.1e}")
            for time, solve in zip(seconds, solvers.values(), strict=True)
        ]
        print(f"{name:24}" + "".join(f"{cell:>28}" for cell in cells))


def _on_blas_threads(count: int, z: Any) -> None:
    with threadpool_limits(count, user_api="blas"):
        probes.unconfined_eigen(z)


def large() -> None:
    """One large matrix on one core and on two, against the limit of the design: one exponential."""
    columns = "one thread", "two threads", "eigen, one", "eigen, two", "exponentials"
    print(f"\n{'ms on the clock':24}" + "".join(f"{column:>14}" for column in columns))
    for n in LARGE:
        z = designs.toeplitz(n, 0.99) if n < 800 else designs.one_factor(n, 0, low=0.8, high=0.995)
        x = invgft.inverse(z).x
        calls: list[Any] = [partial(invgft.inverse, z, threads=count) for count in (1, 2)]
        calls += [partial(_on_blas_threads, count, z) for count in (1, 2)]
        *seconds, once = fastest(*calls, partial(probes.exponential, z, x), rounds=2000 // n)
        cells = "".join(f"{1e3 * time:14,.1f}" for time in seconds)
        name = "Toeplitz 0.99" if n < 800 else "One-factor"
        print(f"{f'{name}, n = {n}':24}{cells}{seconds[0] / once:14.1f}")


def sweep() -> None:
    solvers, calls, counts = _solvers(), [], []
    for n in SIZES:
        zs = moderate(n, max(16, 2_000_000 // (n + 5) ** 3))
        calls.append(partial(invgft.inverse, zs, threads=1))
        calls += [partial(_singly, solve, zs[:4]) for solve in solvers.values()]
        counts.append([len(zs), *[4] * len(solvers)])
    # Each round goes through all sizes, so that a slow spell of the machine makes no false cliff.
    times = 1e6 * np.reshape(fastest(*calls, rounds=5), np.shape(counts)) / counts
    names = ["default, in a batch", *solvers]
    print(f"\n{'Microseconds an item':20}" + "".join(f"{name:>22}" for name in names))
    for n in (2, 3, 5, 10, 20, 30, 50, 100, 200):
        print(f"n = {n:<16}" + "".join(f"{time:22,.2f}" for time in times[SIZES.index(n)]))
    steps = times[1:, :2] / times[:-1, :2] / (np.diff(SIZES) / SIZES[:-1] + 1)[:, None] ** 3
    worst = SIZES[1 + steps.max(axis=1).argmax()]
    print(f"The steepest rise is at n = {worst}: {steps.max():.2f} times that of n^3.")

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SIZES, times, label=names)
    ticks = [2, 3, 5, 10, 20, 30, 50, 100, 200]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set(xlabel="n", ylabel="microseconds for one inversion")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)
    print(f"The plot is in {PLOT}.")


def peak() -> None:
    memory, count = np.random.default_rng(0).random(3 * 800**2 + 8), 100_000
    memory = memory[-memory.ctypes.data % 64 // 8 :]
    flops = probes.multiply_adds.run(memory, count)
    probes.product.load()
    print()
    for n in (50, 100, 300, 800):
        A, B, out = np.random.default_rng(n).random((3, n, n))
        calls = (
            partial(probes.multiply_adds.run, memory, count),
            partial(probes.product.run, memory, n),
        )
        bare, ours, blas = fastest(*calls, partial(np.matmul, A, B, out=out))
        top, useful = flops / bare, n * n * (n + 1) / ours
        print(
            f"A float64 product at n = {n}: {useful / 1e9:.0f} GFLOP/s on its triangle, "
            f"{useful / top:.0%} of the peak of {top / 1e9:.0f}; {blas / ours:.1f}x dgemm's speed"
        )


def main(names: list[str]) -> None:
    parts = {part.__name__: part for part in (table, large, sweep, peak)}
    print(f"{machine()}; kernels for {probes.family()}")
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
