"""The operations on matrices with a block pattern."""

from invgft._blocks.inverse import BlockOptions, solve_blocks
from invgft._blocks.run import block_seconds
from invgft._core.errors import InvalidInput
from invgft._door.maps import DIAGNOSTICS
from invgft._door.operation import Field, Fields, Input, Operation, same_rows


def _inverse(arrays: Fields, options: BlockOptions, threads: int | None = 1) -> Fields:
    values, x0 = same_rows(arrays, "values")
    return solve_blocks(values, x0, options, threads)._fields(INVERSE_BLOCKS.fields)


def _inverse_seconds(K: int, options: BlockOptions) -> float:
    return block_seconds(K)


def _check_groups(K: int, options: BlockOptions) -> None:
    if len(options.sizes) != K:
        raise InvalidInput(
            f"values is {K} x {K}, but sizes lists {len(options.sizes)} groups. "
            "Pass one row and one column for each group."
        )


INVERSE_BLOCKS = Operation(
    name="inverse_blocks",
    summary="The correlation matrix whose logarithm has a block pattern",
    inputs={
        "values": Input("nn", "The elements of log C within and between the groups."),
        "x0": Input("n", "A start for the diagonal of log C in each group.", required=False),
    },
    options=BlockOptions,
    fields={
        "values": Field("The correlations within and between the groups.", "nn"),
        "x": Field("The diagonal of log C, one value for each group.", "n"),
        **DIAGNOSTICS,
    },
    compute=_inverse,
    seconds=_inverse_seconds,
    check=_check_groups,
    example={"values": [[0.05, 0.01], [0.01, 0.08]], "sizes": [30, 20]},
)
