"""The operations that the service offers."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from invgft._blocks.inverse import block_seconds, solve_blocks
from invgft._calculus.derivatives import pull_back, push_forward
from invgft._calculus.likelihood import evaluate
from invgft._calculus.solved import Solved
from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.options import Options
from invgft._core.report import COUNTS, KernelUsed, Start, Status
from invgft._core.solution import FIELDS
from invgft._door.operation import Field, Fields, Input, Operation
from invgft._door.options import (
    BlockOptions,
    DerivativeOptions,
    LikelihoodOptions,
    StepOptions,
)
from invgft._forward.forward import ForwardOptions, transform
from invgft._forward.forward import seconds as forward_seconds
from invgft._inverse.solve import solve

_LONG_RUN = 5000  # iterations that a comparator's estimate allows for


def _choice(name: str, blank: IntEnum) -> Field:
    choices = tuple(code.name.lower() for code in type(blank))
    return Field(FIELDS[name], blank=blank.name.lower(), choices=choices)


_DIAGNOSTICS = {
    "logdet": Field(FIELDS["logdet"]),
    "status": _choice("status", Status.INVALID_INPUT),
    "converged": Field(FIELDS["converged"], blank=False),
    "reason": Field(FIELDS["reason"], blank=""),
    "residual": Field(FIELDS["residual"]),
    "positive_definite": Field(FIELDS["positive_definite"], blank=False),
    **{count: Field(FIELDS[count], blank=np.int32(0)) for count in COUNTS},
    "kernel": _choice("kernel", KernelUsed.NONE),
    "warm_start": _choice("warm_start", Start.COLD),
    "history": Field(FIELDS["history"], blank=[], when="history"),
}
_OUTCOME = {
    "status": Field(
        "That of the inversion, or else ill_conditioned or overflow.", blank="invalid_input"
    ),
    "converged": _DIAGNOSTICS["converged"],
    "reason": Field("Why the item has no reliable answer. Empty if it has one.", blank=""),
    "residual": Field("The residual of the inversion."),
}
_Z = Input("d", "The below-diagonal elements of log C.")
_X0 = Input("n", "A start for the diagonal of log C.", required=False)


def _same_rows(arrays: Fields, name: str) -> tuple[Floats, Floats | None]:
    """The named input and x0, with as many rows as each other."""
    values, x0 = arrays[name], arrays.get("x0")
    if x0 is None or len(x0) == len(values):
        return values, x0
    m = max(len(values), len(x0))
    return np.repeat(values, m // len(values), axis=0), np.repeat(x0, m // len(x0), axis=0)


def _solved(arrays: Fields, options: Options) -> Solved:
    z, x0 = _same_rows(arrays, "z")
    return Solved.at(z, options, x0)


def _inverse(arrays: Fields, options: Options) -> Fields:
    solution = solve(*_same_rows(arrays, "z"), options)
    return {name: getattr(solution, name) for name in FIELDS}


def _inverse_seconds(n: int, options: Options) -> float:
    # Only fp+n is sure to stop long before a generous max_iter.
    runs = 1 if options.method == "fp+n" else max(1, options.iteration_cap / _LONG_RUN)
    return runs * cost.seconds(n, options)


def _derivative_seconds(n: int, options: Options) -> float:
    return _inverse_seconds(n, options) + 3 * _operand_seconds(n)


def _operand_seconds(n: int) -> float:
    return 3e-7 + 5e-8 * n**2 + 3e-10 * n**3


def _forward(arrays: Fields, options: ForwardOptions) -> Fields:
    return transform(arrays["C"], options, arrays.get("labels"))._asdict()


def _loglik(arrays: Fields, options: LikelihoodOptions) -> Fields:
    solved, shared = _solved(arrays, options), "z" in arrays["shared"]
    return evaluate(solved, arrays["y"], options.df, options.grad, shared).fields


def _blocks(arrays: Fields, options: BlockOptions) -> Fields:
    values, x0 = _same_rows(arrays, "values")
    return solve_blocks(values, np.array(options.sizes), x0, options.solver)[0]


def _check_groups(K: int, options: BlockOptions) -> None:
    if len(options.sizes) != K:
        raise InvalidInput(
            f"values is {K} x {K}, but sizes lists {len(options.sizes)} groups. "
            "Pass one row and one column for each group."
        )


INVERSE = Operation(
    name="inverse",
    path="/inverse",
    summary="The correlation matrix whose logarithm has z below its diagonal",
    inputs={"z": _Z, "x0": _X0},
    options=Options,
    fields={"C": Field(FIELDS["C"], "nn"), "x": Field(FIELDS["x"], "n"), **_DIAGNOSTICS},
    compute=_inverse,
    seconds=_inverse_seconds,
    example={"z": [0.6, 0.2, -0.3]},
)

_FORWARD = Operation(
    name="forward",
    path="/forward",
    summary="The below-diagonal elements of the logarithm of a correlation matrix",
    inputs={"C": Input("nn", "A correlation matrix.")},
    options=ForwardOptions,
    fields={
        "z": Field(_Z.help, "d"),
        "x": Field("The diagonal of log C.", "n"),
        "logdet": _DIAGNOSTICS["logdet"],
        "status": Field("ok, repaired or invalid_input.", blank="invalid_input"),
        "reason": Field("Why the matrix was refused. Empty if it was not.", blank=""),
        "distance": Field("How far a repair moved the matrix, in the Frobenius norm."),
    },
    compute=_forward,
    seconds=forward_seconds,
    example={"C": [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]]},
)

_LOGLIK = Operation(
    name="loglik",
    path="/loglik",
    summary="The log-density of an observation under C, and its gradient in z",
    inputs={"z": _Z, "y": Input("n", "A standardized observation."), "x0": _X0},
    options=LikelihoodOptions,
    fields={
        "value": Field("The log-density, constants included."),
        "grad": Field("Its gradient in z.", "d", when="grad"),
        **_OUTCOME,
    },
    compute=_loglik,
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "y": [0.4, 1.1, -0.7]},
)

_JVP = Operation(
    name="jvp",
    path="/jvp",
    summary="The derivative of C in the direction dz",
    inputs={"z": _Z, "dz": Input("d", "A direction in which z moves."), "x0": _X0},
    options=DerivativeOptions,
    fields={"dC": Field("The derivative: symmetric, with a zero diagonal.", "nn"), **_OUTCOME},
    compute=lambda arrays, options: push_forward(_solved(arrays, options), arrays["dz"]).fields,
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "dz": [1, 0, 0]},
)

_VJP = Operation(
    name="vjp",
    path="/vjp",
    summary="The gradient in z of sum(dC * C)",
    inputs={"z": _Z, "dC": Input("nn", "A gradient in C. It need not be symmetric."), "x0": _X0},
    options=DerivativeOptions,
    fields={"dz": Field("The gradient in z.", "d"), **_OUTCOME},
    compute=lambda arrays, options: pull_back(_solved(arrays, options), arrays["dC"]).fields,
    seconds=_derivative_seconds,
    operand_seconds=_operand_seconds,
    example={**INVERSE.example, "dC": [[0, 0, 0], [1, 0, 0], [0, 0, 0]]},
)

_BLOCKS = Operation(
    name="inverse_blocks",
    path="/inverse/blocks",
    summary="The correlation matrix whose logarithm has a block pattern",
    inputs={
        "values": Input("nn", "The elements of log C within and between the groups."),
        "x0": Input("n", "A start for the diagonal of log C in each group.", required=False),
    },
    options=BlockOptions,
    fields={
        "values": Field("The correlations within and between the groups.", "nn"),
        "x": Field("The diagonal of log C, one value for each group.", "n"),
        **_DIAGNOSTICS,
    },
    compute=_blocks,
    seconds=lambda K, _: block_seconds(K),
    check=_check_groups,
    example={"values": [[0.05, 0.01], [0.01, 0.08]], "sizes": [30, 20]},
)

OPERATIONS = {each.name: each for each in (INVERSE, _FORWARD, _LOGLIK, _JVP, _VJP, _BLOCKS)}

STEP = replace(
    INVERSE,
    name="step",
    path="/sessions/{id}/inverse",
    summary="Invert the next z, or several consecutive ones",
    inputs={"z": _Z},
    options=StepOptions,
)
"""The messages of a session, which are decoded like those of an operation."""
