"""The options of `forward` that say what to compute."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from invgft._core.errors import InvalidInput
from invgft._core.options import (
    BaseOptions,
    Options,
    check_choice,
    check_flag,
    is_number,
    option,
    same_option,
)
from invgft._core.vecl import Order

Repair: TypeAlias = Literal["nearest"]

FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class ForwardOptions(BaseOptions):
    """How to treat each matrix."""

    order: Order = same_option(Options, "order")
    standardize: bool = option(False, "Take covariance matrices, and scale them first.")
    shrinkage: float | None = option(
        None, "Map (1 - shrinkage) C + shrinkage I, as for fewer observations than variables."
    )
    repair: Repair | None = option(
        None, "Replace a matrix that is not positive definite by a valid one."
    )
    floor: float = option(FLOOR, "The smallest eigenvalue that a repair leaves.")

    def __post_init__(self) -> None:
        check_choice("order", self.order, get_args(Order))
        check_flag("standardize", self.standardize)
        share: Any = self.shrinkage
        if share is not None and not (is_number(share) and 0 <= share <= 1):
            raise InvalidInput(f"shrinkage must be a number from 0 to 1, not {share!r:.60}.")
        if self.repair is not None:
            check_choice("repair", self.repair, get_args(Repair))
        if not (is_number(self.floor) and 0 < self.floor < 1):
            raise InvalidInput(f"floor must be a number between 0 and 1, not {self.floor!r:.60}.")
        if self.repair is None and self.floor != FLOOR:
            raise InvalidInput("floor applies only to a repair. Set repair to 'nearest' as well.")
