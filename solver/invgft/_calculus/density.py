"""The Gaussian and Student t log-densities, as functions of q = y' C^-1 y.

q comes as its logarithm, since a t density is still in range long after q has overflowed.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput

STIRLING_FROM = 50  # from here three terms of the series are exact to rounding


@dataclass(frozen=True)
class Density:
    """An n-variate t with `df` degrees of freedom and covariance C. Infinity is the Gaussian."""

    n: int
    df: float

    @classmethod
    def parse(cls, n: int, df: Any) -> Self:
        check_df(df)
        return cls(n, math.inf if df is None else float(df))

    def value(self, log_q: Floats, logdet: Floats) -> Floats:
        n, df = self.n, self.df
        if df == math.inf:
            return -(n * math.log(2 * math.pi) + logdet + np.exp(log_q)) / 2
        constant = _log_rising(df / 2, n / 2) - n / 2 * (math.log(df - 2) + math.log(math.pi))
        return constant - logdet / 2 - (df + n) / 2 * np.logaddexp(0, log_q - math.log(df - 2))

    @property
    def inverse_weight(self) -> tuple[float, float]:
        """a and b, where the w of `log_weight` is 1 / (a + b q)."""
        b = 1 / (self.df + self.n)
        return (1.0 if self.df == math.inf else (self.df - 2) * b), b

    def log_weight(self, log_q: Floats) -> Floats:
        """log w, where the log-density falls by w / 2 for each unit of q."""
        if self.df == math.inf:
            return np.zeros_like(log_q)
        return math.log(self.df + self.n) - np.logaddexp(math.log(self.df - 2), log_q)


def check_df(df: Any) -> None:
    """Refuse degrees of freedom for which there is no t with a covariance."""
    if df is not None and not (isinstance(df, numbers.Real) and float(df) > 2):
        raise InvalidInput(
            f"df must be a number above 2, for the covariance to exist, not {df!r:.60}. "
            "Leave it out for the Gaussian."
        )


def _log_rising(a: float, b: float) -> float:
    """log Gamma(a + b) - log Gamma(a), without the cancellation that a large `a` brings."""
    if a < STIRLING_FROM:
        return math.lgamma(a + b) - math.lgamma(a)

    def tail(s: float) -> float:
        return s**-1 / 12 - s**-3 / 360 + s**-5 / 1260

    return (a - 0.5) * math.log1p(b / a) - b + b * math.log(a + b) + tail(a + b) - tail(a)
