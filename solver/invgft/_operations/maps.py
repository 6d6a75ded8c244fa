"""The operations `inverse` and `forward`."""

from enum import IntEnum

import numpy as np

from invgft._core import cost
from invgft._core.options import LONG_RUN, Options
from invgft._core.report import COUNTS, KernelUsed, Start, Status
from invgft._core.solution import FIELDS
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import seconds as forward_seconds
from invgft._forward.transform import transform
from invgft._inverse.solve import solve
from invgft._operations.operation import Field, Fields, Input, Operation, same_rows


def _choice(name: str, blank: IntEnum, last: IntEnum) -> Field:
    choices = tuple(code.name.lower() for code in type(blank) if code <= last)
    return Field(FIELDS[name], blank=blank.name.lower(), choices=choices)


DIAGNOSTICS = {
    "logdet": Field(FIELDS["logdet"]),
    "status": _choice("status", Status.INVALID_INPUT, last=Status.INVALID_INPUT),
    "converged": Field(FIELDS["converged"], blank=False),
    "reason": Field(FIELDS["reason"], blank=""),
    "residual": Field(FIELDS["residual"]),
    "positive_definite": Field(FIELDS["positive_definite"], blank=False),
    **{count: Field(FIELDS[count], blank=np.int32(0)) for count in COUNTS},
    "kernel": _choice("kernel", KernelUsed.NONE, last=max(KernelUsed)),
    "warm_start": _choice("warm_start", Start.COLD, last=max(Start)),
    "history": Field(FIELDS["history"], blank=[], when="history"),
}
"""The fields that every inversion gives beside its matrices."""

Z = Input("d", "The below-diagonal elements of log C.")
X0 = Input("n", "A start for the diagonal of log C.", required=False)


def _inverse(arrays: Fields, options: Options, threads: int | None = 1) -> Fields:
    return solve(*same_rows(arrays, "z"), options, threads)._fields(FIELDS)


def _inverse_seconds(n: int, options: Options) -> float:
    return max(1, options.most_iterations / LONG_RUN) * cost.seconds(n, options)


def _forward(arrays: Fields, options: ForwardOptions, threads: int | None = 1) -> Fields:
    return transform(arrays["C"], options, arrays.get("labels"), threads)._fields(FORWARD.fields)


INVERSE = Operation(
    name="inverse",
    summary="The correlation matrix whose logarithm has z below its diagonal",
    inputs={"z": Z, "x0": X0},
    options=Options,
    fields={"C": Field(FIELDS["C"], "nn"), "x": Field(FIELDS["x"], "n"), **DIAGNOSTICS},
    compute=_inverse,
    seconds=_inverse_seconds,
    example={"z": [0.6, 0.2, -0.3]},
)

FORWARD = Operation(
    name="forward",
    summary="The below-diagonal elements of the logarithm of a correlation matrix",
    inputs={"C": Input("nn", "A correlation matrix.")},
    options=ForwardOptions,
    fields={
        "z": Field(Z.help, "d"),
        "x": Field("The diagonal of log C.", "n"),
        "logdet": DIAGNOSTICS["logdet"],
        "status": Field("ok, repaired, ill_conditioned or invalid_input.", blank="invalid_input"),
        "reason": Field("Why z is missing or unreliable. Empty if it is neither.", blank=""),
        "distance": Field("How far a repair moved the matrix, in the Frobenius norm."),
    },
    compute=_forward,
    seconds=forward_seconds,
    example={"C": [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]]},
)
