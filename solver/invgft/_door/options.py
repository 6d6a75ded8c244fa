"""The options of the operations that the library takes as plain keywords."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from invgft._blocks.pattern import as_sizes
from invgft._calculus.density import check_df
from invgft._core.errors import InvalidInput
from invgft._core.options import Options, check_count, check_flag


@dataclass(frozen=True, kw_only=True)
class DerivativeOptions(Options):
    """How to solve for the z at which a derivative is taken."""

    history: ClassVar[bool] = False  # type: ignore[misc]  # no longer a field


@dataclass(frozen=True, kw_only=True)
class LikelihoodOptions(DerivativeOptions):
    """The distribution, and how to solve."""

    df: float | None = field(
        default=None, metadata={"help": "Degrees of freedom of a Student t; by default Gaussian."}
    )
    grad: bool = field(default=True, metadata={"help": "Compute the gradient in z."})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_df(self.df)
        check_flag("grad", self.grad)


def _like(name: str) -> Any:
    option = Options.__dataclass_fields__[name]
    return field(default=option.default, metadata=option.metadata)


@dataclass(frozen=True, kw_only=True)
class BlockOptions:
    """The block pattern, and those of the solver's options that apply to one."""

    sizes: tuple[int, ...] = field(
        default=(), metadata={"help": "The number of variables in each group."}
    )
    tol: float = _like("tol")
    max_iter: int | None = _like("max_iter")
    history: bool = _like("history")

    def __post_init__(self) -> None:
        if isinstance(self.sizes, tuple) and not self.sizes:
            raise InvalidInput("The request has no sizes. Pass one number for each group.")
        object.__setattr__(self, "sizes", tuple(as_sizes(self.sizes).tolist()))
        _ = self.solver  # which checks the rest

    @property
    def solver(self) -> Options:
        """The same, as the solver takes them."""
        return Options(tol=self.tol, max_iter=self.max_iter, history=self.history)


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """What a step of a session may say. The solver's options are the session's."""

    step: int | None = field(
        default=None,
        metadata={"help": "The number of the first z, which makes it safe to send it again."},
    )
    history: ClassVar[bool] = True  # unless the session says otherwise

    def __post_init__(self) -> None:
        check_count("step", self.step, least=0)
