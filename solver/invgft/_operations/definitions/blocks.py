"""The operations on matrices with a block pattern."""

from typing import Any

import numpy as np

from invgft._blocks.inverse import BlockOptions, BlockSolution, solve_blocks
from invgft._blocks.likelihood import (
    VARIABLE_SECONDS,
    BlockLikelihoodOptions,
    score_blocks,
)
from invgft._blocks.pattern import as_sizes, as_tables, read_blocks
from invgft._blocks.run import block_seconds
from invgft._calculus.likelihood import Likelihood
from invgft._core.errors import InvalidInput
from invgft._operations.definitions.calculus import OUTCOME
from invgft._operations.definitions.maps import DIAGNOSTICS
from invgft._operations.operation import Field, Fields, Input, Operation, same_rows
from invgft._operations.remote import Remote


def _inverse(arrays: Fields, options: BlockOptions, threads: int | None = 1) -> Fields:
    values, x0 = same_rows(arrays, "values")
    return solve_blocks(values, x0, options, threads)._fields(INVERSE_BLOCKS.fields)


def _seconds(K: int, options: object) -> float:
    return block_seconds(K)


def _loglik(arrays: Fields, options: BlockLikelihoodOptions, threads: int | None = 1) -> Fields:
    given = arrays["values"], arrays["y"], arrays["groups"][0].astype(np.int64)
    return score_blocks(*given, options, threads)._fields(LOGLIK_BLOCKS.select(options))


async def _call_inverse(remote: Remote, /, values: Any, sizes: Any, **given: Any) -> BlockSolution:
    values, sizes, remote.names = read_blocks(values, sizes)
    sizes = as_sizes(sizes)
    fields = await remote.fields(values=as_tables(values, sizes), sizes=sizes, **given)
    return remote.result(BlockSolution, fields | {"sizes": sizes})


def _check_groups(K: int, options: BlockOptions) -> None:
    if len(options.sizes) != K:
        raise InvalidInput(
            f"values is {K} x {K}, but sizes lists {len(options.sizes)} groups. "
            "Pass one row and one column for each group."
        )


_VALUES = Input("nn", "The elements of log C within and between the groups.")

INVERSE_BLOCKS = Operation(
    name="inverse_blocks",
    path="/inverse/blocks",
    summary="The correlation matrix whose logarithm has a block pattern",
    inputs={
        "values": _VALUES,
        "x0": Input("n", "A start for the diagonal of log C in each group.", required=False),
    },
    options=BlockOptions,
    fields={
        "values": Field("The correlations within and between the groups.", "nn"),
        "x": Field("The diagonal of log C, one value for each group.", "n"),
        **DIAGNOSTICS,
    },
    compute=_inverse,
    call=_call_inverse,
    seconds=_seconds,
    check=_check_groups,
    example={"values": [[0.05, 0.01], [0.01, 0.08]], "sizes": [30, 20]},
)

LOGLIK_BLOCKS = Operation(
    name="loglik_blocks",
    path="/loglik/blocks",
    summary="The log-density of an observation when log C has a block pattern, and its gradient",
    inputs={
        "values": _VALUES,
        "y": Input("L", "A standardized observation of all the variables."),
        "groups": Input(
            "L",
            "For each variable its row in values, or a label. Labels must first appear sorted.",
            groups=True,
        ),
    },
    options=BlockLikelihoodOptions,
    fields={
        "value": Field("The log-density, constants included."),
        "grad": Field("Its derivative in each value, tied to its mirror image.", "nn", when="grad"),
        **OUTCOME,
    },
    compute=_loglik,
    returns=Likelihood,
    seconds=_seconds,
    seconds_per_length=lambda K, options: VARIABLE_SECONDS,
    example={
        "values": [[0.3, 0.1], [0.1, 0.2]],
        "y": [0.4, 1.1, -0.7, 0.2],
        "groups": [0, 1, 0, 1],
    },
)
