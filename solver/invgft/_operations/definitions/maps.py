"""The operations `inverse` and `forward`."""

from enum import IntEnum
from typing import Any

import numpy as np

from invgft._core import cost
from invgft._core.options import LONG_RUN, Options
from invgft._core.report import COUNTS, KernelUsed, Start, Status
from invgft._core.solution import FIELDS, Solution
from invgft._forward.forward import Errors, check_errors, read_matrices, warn_of_statuses
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import Transformed, transform
from invgft._forward.transform import seconds as forward_seconds
from invgft._inverse.solve import solve
from invgft._operations.operation import Field, Fields, Input, Operation, same_rows
from invgft._operations.remote import Remote
from invgft._tables.labelled import with_labels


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


async def _call_inverse(remote: Remote, /, z: Any, **given: Any) -> Solution:
    """`outputs`, such as ["x"], picks the large fields. The rest are None."""
    fields = await remote.fields(z=z, **given)
    solution, solved = remote.result(Solution, fields), remote.arrays["z"]
    solved = np.broadcast_to(solved, fields["status"].shape + solved.shape[-1:])
    solution._tie(np.ascontiguousarray(solved), remote.order)
    solution._names = remote.names
    return solution


def _inverse_seconds(n: int, options: Options) -> float:
    return max(1, options.most_iterations / LONG_RUN) * cost.seconds(n, options)


def _forward(arrays: Fields, options: ForwardOptions, threads: int | None = 1) -> Fields:
    return transform(arrays["C"], options, arrays.get("labels"), threads)._fields(FORWARD.fields)


async def _call_forward(remote: Remote, /, C: Any, errors: Errors = "raise", **options: Any) -> Any:
    check_errors(errors)
    C, names = read_matrices(C)
    fields = await remote.compute(C=C, outputs=["z"], **options)
    given = C, remote.options, names and names.variables  # to word a reason with the labels
    result = Transformed._from_fields(fields | {"_input": given})
    warn_of_statuses(result, errors, remote.stacklevel + 1)
    return with_labels(result.z, "d", names, remote.order)


INVERSE = Operation(
    name="inverse",
    path="/inverse",
    summary="The correlation matrix whose logarithm has z below its diagonal",
    inputs={"z": Z, "x0": X0},
    options=Options,
    fields={"C": Field(FIELDS["C"], "nn"), "x": Field(FIELDS["x"], "n"), **DIAGNOSTICS},
    compute=_inverse,
    call=_call_inverse,
    seconds=_inverse_seconds,
    example={"z": [0.6, 0.2, -0.3]},
)

FORWARD = Operation(
    name="forward",
    path="/forward",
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
    call=_call_forward,
    seconds=forward_seconds,
    example={"C": [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]]},
)
