"""Options and their checks. Routes, the client and the command line derive theirs from these."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, Self, TypeAlias, TypedDict, cast, get_args

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._core.result import lazy
from invgft._core.variant import Variant
from invgft._core.vecl import Order

Method: TypeAlias = Literal[
    "fp+n", "fixed-point", "broyden", "newton", "newton-armijo", "anderson", "lbfgs"
]
Kernel: TypeAlias = Literal["auto", "eigen", "squaring", "array"]
Preconditioner: TypeAlias = Literal["diagonal", "quadrature", "auto"]

MAX_COUNT = 2**31 - 1  # counts are 32-bit integers
LONG_RUN = 5000  # the paper's cap on the steps of a method that converges linearly


def suggestion(name: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest of the `known` names, or else lists them."""
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(known)}."


def check_names(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of the `given` option names that is not `known`."""
    for name in given:
        if name not in known:
            raise InvalidInput(f"Unknown option {name!r:.60}. {suggestion(name, known)}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value of the option `name` that is not among its `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InvalidInput(f"Unknown {name} {value!r:.60}. {suggestion(value, choices)}")


def check_flag(name: str, value: object) -> None:
    """Refuse a value of the option `name` that is not a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise InvalidInput(f"{name} must be true or false, not {value!r:.60}.")


def is_number(value: object) -> bool:
    """Whether `value` is one real number. A boolean is not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse a value of the option `name` that is neither None nor a whole number in range."""
    if value is None:
        return
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (whole and least <= value <= MAX_COUNT):
        raise InvalidInput(
            f"{name} must be a whole number from {least} to {MAX_COUNT}, not {value!r:.60}."
        )


def option(default: Any, description: str) -> Any:
    """A field of a class of options. The schema and the command line show its `description`."""
    return field(default=default, metadata={"help": description})


def same_option(kind: type["BaseOptions"], name: str) -> Any:
    """A field with the default and the description that `name` has in `kind`."""
    original = kind.__dataclass_fields__[name]
    return field(default=original.default, metadata=original.metadata)


@dataclass(frozen=True, kw_only=True)
class BaseOptions:
    """The options of an operation. A subclass checks its fields, so an instance is always valid."""

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """The names of the options, in order."""
        return tuple(each.name for each in dataclasses.fields(cls))

    @classmethod
    def parse(cls, given: Mapping[str, Any], also: Collection[str] = ()) -> Self:
        """Options from keywords. `also` names the caller's own keywords, to suggest for a typo."""
        try:
            options: Self = _remembered(cast(Any, cls), **given)
        except TypeError:  # an unknown name, or a value that cannot be hashed
            check_names(given, (*cls.names(), *also))
            return cls(**given)
        return options


@lru_cache(typed=True)  # checking takes longer than a small inversion
def _remembered(kind: Any, /, **given: Any) -> Any:
    return kind(**given)


@dataclass(frozen=True, kw_only=True)
class StoppingOptions(BaseOptions):
    """When an iteration stops."""

    tol: float = option(1e-13, "Stop when max |diag(exp A[x]) - 1| is below this.")
    max_iter: int | None = option(
        None, "Cap on outer steps: 500, or 5,000 for fixed-point and anderson."
    )

    def __post_init__(self) -> None:
        if not (is_number(self.tol) and 0 < self.tol < math.inf):
            raise InvalidInput(f"tol must be a positive number, not {self.tol!r:.60}.")
        check_count("max_iter", self.max_iter, least=0)

    @lazy
    def iteration_cap(self) -> int:
        """`max_iter`, or the paper's cap for the method."""
        return self._default_cap() if self.max_iter is None else int(self.max_iter)

    @lazy
    def most_iterations(self) -> int:
        """The most steps to allow for in estimates. GFT-FP+N stops long before a generous cap."""
        return min(self.iteration_cap, LONG_RUN)

    def _default_cap(self) -> int:
        return 500


@dataclass(frozen=True, kw_only=True)
class Options(StoppingOptions):
    """How to solve each item."""

    method: Method = option("fp+n", "GFT-FP+N, or one of the paper's comparators.")
    kernel: Kernel = option(
        "auto",
        "How fp+n evaluates a point: the fastest way, as published, by compiled matrix products, "
        "or by the same with no compiler.",
    )
    preconditioner: Preconditioner = option(
        "diagonal", "For the conjugate gradients of the eigen kernel."
    )
    order: Order = option("column", "Whether z lists the lower triangle by column or by row.")
    history: bool = option(False, "Record the residual and the kind of each step.")
    variant: str = option("", "Switches from the paper's experiments. See docs/reproduction.md.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, get_args(Method))
        check_choice("kernel", self.kernel, get_args(Kernel))
        check_choice("preconditioner", self.preconditioner, get_args(Preconditioner))
        check_choice("order", self.order, get_args(Order))
        check_flag("history", self.history)
        Variant.parse(self.method, self.variant)
        if self.kernel in ("squaring", "array") and self.needs_eigen:
            raise InvalidInput(
                f"The {self.kernel} kernel runs plain fp+n only. "
                f"Leave kernel out to use {self.variant or self.method:.60}."
            )

    @lazy
    def needs_eigen(self) -> bool:
        """Whether only the eigen kernel does what these options ask for."""
        return self.kernel == "eigen" or self.method != "fp+n" or self.variant != ""

    @lazy
    def most_iterations(self) -> int:
        return super().most_iterations if self.method == "fp+n" else self.iteration_cap

    def _default_cap(self) -> int:
        return LONG_RUN if self.method in ("fixed-point", "anderson") else super()._default_cap()


class OptionKeywords(TypedDict, total=False):
    """The fields of `Options`, as type checkers need them for `**options`. A test compares them."""

    tol: float
    max_iter: int | None
    method: Method
    kernel: Kernel
    preconditioner: Preconditioner
    order: Order
    history: bool
    variant: str
