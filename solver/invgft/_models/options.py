"""The options of a fit and of a backtest. Routes and flags are derived from them."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from invgft._core.errors import InvalidInput
from invgft._core.options import BaseOptions, check_choice, check_count, is_number, option

Distribution: TypeAlias = Literal["t", "normal"]
Volatility: TypeAlias = Literal["garch", "gjr", "none"]

LEAST_DAYS = 100  # fewer returns of an asset do not determine its volatility model


def check_level(level: float) -> None:
    """Refuse what is not the probability of a rare loss, such as the confidence 0.99."""
    if not (is_number(level) and 0 < level <= 0.5):
        raise InvalidInput(
            f"level is the probability of a worse loss, above 0 and up to 0.5, not {level!r:.60}. "
            "For a confidence of 99%, pass 0.01."
        )


def check_required_count(name: str, value: int, least: int = 1) -> None:
    """`check_count` for an option that cannot be None."""
    check_count(name, "None" if value is None else value, least)


@dataclass(frozen=True, kw_only=True)
class FitOptions(BaseOptions):
    """Which model to fit."""

    dist: Distribution = option("t", "The distribution of the standardized returns.")
    volatility: Volatility = option(
        "garch", "The model of each asset's variance; none for standardized returns."
    )

    def __post_init__(self) -> None:
        check_choice("dist", self.dist, get_args(Distribution))
        check_choice("volatility", self.volatility, get_args(Volatility))


@dataclass(frozen=True, kw_only=True)
class BacktestOptions(FitOptions):
    """Which model to fit, and on which days."""

    window: int = option(1000, "The days that each fit sees.")
    refit_every: int = option(20, "The held-out days that each fit is scored on.")
    level: float = option(0.01, "The probability of a loss beyond the value at risk.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_required_count("window", self.window, LEAST_DAYS)
        check_required_count("refit_every", self.refit_every)
        check_level(self.level)
