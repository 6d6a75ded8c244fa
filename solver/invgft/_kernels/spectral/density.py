"""The Gaussian and Student t log-densities, as functions of q = y' C^-1 y and of df.

q comes as its logarithm, since a t density is still in range long after q has overflowed.
"""

import math
from typing import NamedTuple

from invgft._kernels.spectral.algebra import exp, log, where
from invgft._kernels.spectral.state import Number

GAUSSIAN_FROM = 1e300  # a larger df stands for infinity
SHIFT = 12  # steps of Gamma's recurrence, after which Stirling's series is exact to rounding
LOG_2PI = math.log(2 * math.pi)


class Density(NamedTuple):
    """An n-variate t with covariance C, or a Gaussian."""

    n: int
    share: Number  # 1 / (df + n), which is zero for a Gaussian
    excess: Number  # df - 2; for a Gaussian any positive number, as are the fields below
    log_excess: Number
    log_sum: Number  # log(df + n)
    constant: Number  # the log-density at y = 0 and C = I; right for a Gaussian too
    slope: Number  # its first and second derivative in df
    curvature: Number


class DensityAt(NamedTuple):
    """The log-density at some q."""

    value: Number
    log_w: Number  # log w, where the log-density falls by w / 2 for each unit of q
    log_growth: Number  # log(1 + q / (df - 2))


def _log1p(x: Number) -> Number:
    """log(1 + x). The quotient undoes the rounding of the sum."""
    rounded = 1.0 + x
    return where(rounded > 1.0, log(rounded) * (x / (rounded - 1.0)), x)


def softplus(x: Number) -> Number:
    """log(1 + exp(x))."""
    return where(x > 0.0, x, 0.0) + _log1p(exp(-abs(x)))


def _stirling(x: Number) -> tuple[Number, Number, Number]:
    """What log Gamma, digamma and trigamma have beyond (x - 1/2) log x - x + c, log x and 0."""
    r = 1.0 / x
    u = r * r
    return (
        r * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u * (1 / 1188))))),
        -0.5 * r - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132))))),
        r + u * (0.5 + r * (1 / 6 - u * (1 / 30 - u * (1 / 42 - u * (1 / 30 - u * (5 / 66)))))),
    )


def density_for(n: int, df: Number) -> Density:
    """The constant holds log Gamma(a + b) - log Gamma(a), here without its cancellation."""
    gaussian = df > GAUSSIAN_FROM
    df = where(gaussian, 4.0, df)
    a, b, excess = 0.5 * df, 0.5 * n, df - 2.0
    first = second = 0.0 * a
    ratio = 1.0 + first
    for _ in range(SHIFT):
        low, high = 1.0 / a, 1.0 / (a + b)
        ratio = ratio * (1.0 + b * low)
        first, second = first + b * low * high, second - b * low * high * (low + high)
        a = a + 1.0
    below, above, rise = _stirling(a), _stirling(a + b), _log1p(b / a)
    constant = (a - 0.5) * rise - b + b * log((a + b) / (math.pi * excess)) - log(ratio)
    return Density(
        n,
        where(gaussian, 0.0, 1.0 / (df + n)),
        excess,
        log(excess),
        log(df + n),
        where(gaussian, -b * LOG_2PI, constant + (above[0] - below[0])),
        0.5 * (first + rise + (above[1] - below[1])) - b / excess,
        0.25 * (second + (above[2] - below[2])) + b / (excess * excess),
    )


def density_at(density: Density, log_q: Number, logdet: Number) -> DensityAt:
    heavy, log_growth = density.share > 0.0, softplus(log_q - density.log_excess)
    fall = where(heavy, log_growth / density.share, exp(log_q))
    log_w = where(heavy, density.log_sum - density.log_excess - log_growth, 0.0)
    return DensityAt(density.constant - 0.5 * (logdet + fall), log_w, log_growth)


def in_df(density: Density, log_q: Number, at: DensityAt) -> tuple[Number, Number]:
    """The first and second derivative of the log-density in df, at a fixed q."""
    heavy, excess = density.share > 0.0, density.excess
    pull = exp(at.log_w + log_q) / excess  # w q / (df - 2)
    first = density.slope + 0.5 * (pull - at.log_growth)
    second = density.curvature + pull * (density.share * (1.0 - 0.5 * exp(at.log_w)) - 0.5 / excess)
    return where(heavy, first, 0.0), where(heavy, second, 0.0)
