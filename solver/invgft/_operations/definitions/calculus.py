"""The operations `loglik`, `jvp` and `vjp`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from invgft._calculus.density import check_df, check_scale
from invgft._calculus.derivatives import pull_back, push_forward
from invgft._calculus.likelihood import Grad, Likelihood, add_up, check_grad, evaluate
from invgft._calculus.solved import Solved
from invgft._core.arrays import as_vectors
from invgft._core.options import Options, check_choice, option
from invgft._kernels.eigenbasis import Formula, decomposition_seconds, operand_seconds
from invgft._operations.definitions.maps import DIAGNOSTICS, INVERSE, X0, Z
from invgft._operations.operation import Field, Fields, Input, Operation, same_rows
from invgft._operations.remote import Remote


@dataclass(frozen=True, kw_only=True)
class DerivativeOptions(Options):
    """How to solve for the z at which a derivative is taken."""

    history: ClassVar[bool] = False  # type: ignore[misc]  # not an option here


@dataclass(frozen=True, kw_only=True)
class LikelihoodOptions(DerivativeOptions):
    """The distribution, and how to solve."""

    df: float | None = option(None, "Degrees of freedom of a Student t; by default Gaussian.")
    grad: Grad = option(True, 'Compute the gradient in z; "all" adds those in y and df.')

    def __post_init__(self) -> None:
        super().__post_init__()
        check_df(self.df)
        check_grad(self.grad)

    @property
    def all_gradients(self) -> bool:
        return self.grad == "all"


OUTCOME = {
    "status": Field(
        "That of the inversion, or else ill_conditioned or overflow.", blank="invalid_input"
    ),
    "converged": DIAGNOSTICS["converged"],
    "reason": Field("Why the item has no reliable answer. Empty if it has one.", blank=""),
    "residual": Field("The residual of the inversion."),
}
"""The diagnostics of anything that is computed at a solution."""


def _solved(arrays: Fields, options: Options, threads: int | None) -> Solved:
    z, x0 = same_rows(arrays, "z")
    return Solved.at(z, options, x0, threads)


def _loglik(arrays: Fields, options: LikelihoodOptions, threads: int | None = 1) -> Fields:
    solved, shared = _solved(arrays, options, threads), "z" in arrays.get("shared", ())
    result = evaluate(solved, arrays["y"], check_df(options.df), options.grad, shared)
    return result._fields(LOGLIK.select(options))


def _jvp(arrays: Fields, options: Options, threads: int | None = 1) -> Fields:
    result = push_forward(_solved(arrays, options, threads), arrays["dz"])
    return {"dC": result.array} | result._fields(OUTCOME)


def _vjp(arrays: Fields, options: Options, threads: int | None = 1) -> Fields:
    result = pull_back(_solved(arrays, options, threads), arrays["dC"])
    return {"dz": result.array} | result._fields(OUTCOME)


async def _call_loglik(remote: Remote, /, reduce: str | None = None, **given: Any) -> Likelihood:
    """No matrix travels. With `reduce`, the terms are added up by the client."""
    if reduce is not None:
        check_choice("reduce", reduce, ("sum",))
    fields = await remote.fields(**given)
    if reduce:
        z, y = (as_vectors(remote.arrays[name], name) for name in ("z", "y"))
        check_scale(y, remote.names and remote.names.variables)
        fields = add_up(Likelihood._from_fields(fields), z.shape, y.shape)._fields(fields)
    return remote.result(Likelihood, fields)


def _derivative_seconds(n: int, options: Options) -> float:
    return INVERSE.seconds(n, options) + decomposition_seconds(n) + _operand_seconds(n)


def _operand_seconds(n: int) -> float:
    return operand_seconds(n, Formula.VJP)


LOGLIK = Operation(
    name="loglik",
    path="/loglik",
    summary="The log-density of an observation under C, and its gradient in z",
    inputs={"z": Z, "y": Input("n", "A standardized observation."), "x0": X0},
    options=LikelihoodOptions,
    fields={
        "value": Field("The log-density, constants included."),
        "grad": Field("Its gradient in z.", "d", when="grad"),
        "grad_y": Field("Its gradient in y.", "n", when="all_gradients"),
        "grad_df": Field("Its derivative in df.", when="all_gradients"),
        **OUTCOME,
    },
    compute=_loglik,
    call=_call_loglik,
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "y": [0.4, 1.1, -0.7]},
)

JVP = Operation(
    name="jvp",
    path="/jvp",
    summary="The derivative of C in the direction dz",
    inputs={"z": Z, "dz": Input("d", "A direction in which z moves."), "x0": X0},
    options=DerivativeOptions,
    fields={"dC": Field("The derivative: symmetric, with a zero diagonal.", "nn"), **OUTCOME},
    compute=_jvp,
    returns="dC",
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "dz": [1, 0, 0]},
)

VJP = Operation(
    name="vjp",
    path="/vjp",
    summary="The gradient in z of sum(dC * C)",
    inputs={"z": Z, "dC": Input("nn", "A gradient in C. It need not be symmetric."), "x0": X0},
    options=DerivativeOptions,
    fields={"dz": Field("The gradient in z.", "d"), **OUTCOME},
    compute=_vjp,
    returns="dz",
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "dC": [[0, 0, 0], [1, 0, 0], [0, 0, 0]]},
)
