"""Derivatives, likelihoods and the filter, as multiples of an inversion of the same z."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import invgft
from loadtest.kernels import moderate
from loadtest.timing import fastest

DF, DAYS = 7.0, 1000

inverse = partial(invgft.inverse, threads=1)


def _each(function: Callable[..., Any], *columns: Any) -> Callable[[], object]:
    return lambda: [function(*row) for row in zip(*columns, strict=True)]


def _calls(z: Any) -> dict[str, tuple[Callable[..., Any], tuple[Any, ...]]]:
    """Each function, with a batch of its arguments."""
    C = inverse(z).C
    y = np.random.default_rng(0).normal(size=C.shape[:-1])
    arguments = {
        "forward": (C,),
        "jvp": (z, z),
        "vjp": (z, C),
        "log_det_jacobian": (z,),
        "loglik": (z, y),
        "loglik_hvp": (z, y, z),
    }
    return {name: (partial(getattr(invgft, name), threads=1), a) for name, a in arguments.items()}


def _report(what: str, unit: Callable[[], object], count: int, **calls: Any) -> None:
    """`unit` does `count` inversions."""
    inversions, *others = fastest(unit, *calls.values(), rounds=5)
    ratios = (f"{name} {each / inversions:.2f}" for name, each in zip(calls, others, strict=True))
    print(f"{what}, against {1e6 * inversions / count:.3g} us to invert: {', '.join(ratios)}")


def batches() -> None:
    for n, count in ((5, 20_000), (10, 5000), (30, 400), (100, 10)):
        z = moderate(n, count)
        calls = {name: partial(function, *a) for name, (function, a) in _calls(z).items()}
        _report(f"A batch of n = {n}", partial(inverse, z), count, **calls)


def singles() -> None:
    for n in (5, 10, 20):
        z = moderate(n, 100)
        calls = {name: _each(function, *a) for name, (function, a) in _calls(z).items()}
        calls["information's diagonal"] = _each(partial(invgft.information, diagonal=True), z)
        _report(f"One call at n = {n}", _each(inverse, z), len(z), **calls)


def sums() -> None:
    z, y = moderate(20, 20), np.random.default_rng(0).normal(size=(4000, 20))
    terms = partial(invgft.loglik, y=y, df=DF, threads=1)
    calls = {"summed": _each(partial(terms, reduce="sum"), z), "one by one": _each(terms, z)}
    _report("loglik of 4,000 y at n = 20", _each(inverse, z), len(z), **calls)


def filters() -> None:
    for n in (5, 10, 20):
        mu = moderate(n, 1)[0]
        y = np.random.default_rng(0).multivariate_normal(np.zeros(n), inverse(mu).C, DAYS)
        run = partial(invgft.score_filter, y, mu, 0.01, 0.98, df=DF)
        calls = {"filter": partial(run, grad=False), "with its gradient": run}
        _report(f"A day at n = {n}", _each(inverse, run().z[:-1]), DAYS, **calls)


def blocks() -> None:
    rng = np.random.default_rng(0)
    values, y = rng.normal(0.01, 0.003, (DAYS, 10, 10)), rng.normal(size=(DAYS, 500))
    values, groups = (values + values.mT) / 2, np.arange(500) % 10
    call = partial(invgft.loglik_blocks, values, y, groups, df=DF, threads=1)
    unit = _each(inverse, moderate(10, DAYS))
    _report("n = 500 in 10 groups, and calls at n = 10", unit, DAYS, loglik_blocks=call)
    calls = _each(partial(invgft.inverse_blocks, sizes=[3] * 6 + [2]), 10 * values[:100, :7, :7])
    _report("n = 20 in 7 groups", _each(inverse, moderate(20, 100)), 100, inverse_blocks=calls)


def cores() -> None:
    call = partial(invgft.loglik, moderate(800, 1)[0], np.ones(800))
    one, two = fastest(partial(call, threads=1), partial(call, threads=2), rounds=3)
    print(f"One loglik at n = 800: {one:.2f} s, and {two / one:.2f} of that on two cores")


def main(names: list[str]) -> None:
    for part in (batches, singles, sums, filters, blocks, cores):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
