"""The rest of the library, beside an inversion: the forward map, paths, memory and convergence."""

import os
import sys
import tracemalloc
from functools import partial
from typing import Any

import numpy as np

import invgft
from invgft import designs
from loadtest.kernels import moderate
from loadtest.timing import fastest

inverse = partial(invgft.inverse, threads=1)


def _by_numpy(C: Any) -> Any:
    lam, Q = np.linalg.eigh(C)
    return (Q * np.log(lam)[:, None, :]) @ Q.mT


def forward() -> None:
    for n in (3, 5, 10, 20, 30):
        C = inverse(moderate(n, 200_000 // n**2)).C
        ours, plain = fastest(partial(invgft.forward, C, threads=1), partial(_by_numpy, C))
        print(f"forward, a batch of n = {n}: {plain / ours:.1f}x the speed of eigh and a product")


def growth() -> None:
    for n, count in ((3, 200_000), (10, 20_000), (100, 100)):
        z = moderate(n, 10 * count)
        small, large, threaded = fastest(
            partial(inverse, z[:count]), partial(inverse, z), partial(invgft.inverse, z), rounds=3
        )
        tracemalloc.start()
        found = invgft.inverse(z)  # which keeps the output, diagnostics included
        held, peak = (z.nbytes + size for size in tracemalloc.get_traced_memory())
        tracemalloc.stop()
        print(
            f"{len(found.x):,} items of n = {n}: {large / small:.1f} times the time of a tenth, "
            f"{large / threaded:.1f}x as fast on {os.cpu_count()} cores, and at the peak "
            f"{peak / held:.2f} times the input plus the output"
        )


def convergence() -> None:
    for name, draw in {
        "Wishart, n = 100": partial(designs.wishart, 100),
        "one-factor, n = 100": partial(designs.one_factor, 100),
        **{f"sd {sd}, n = 50": partial(designs.gaussian, 50, sigma=sd) for sd in (2, 4, 100)},
    }.items():
        found = invgft.inverse([draw(seed) for seed in range(1000)])
        print(
            f"{name}: {found.converged.sum():,} of 1,000 converge, "
            f"{np.sum(found.status == 'rounding_floor')} at the floor, "
            f"{np.sum(found.kernel == 'eigen')} in the eigen kernel; "
            f"evaluations: median {np.median(found.evaluations):g}, most {found.evaluations.max()}"
        )


def main(names: list[str]) -> None:
    for part in (forward, growth, convergence):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
