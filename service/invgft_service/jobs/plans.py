"""What the record of an uploaded job keeps of its file. This is part of the stored format."""

import math
from typing import Any, NotRequired, TypedDict

from invgft._operations.tables import TableTransform
from invgft_service import datasets
from invgft_service.jobs.folder import SCRATCH, UPLOAD, output_name
from invgft_service.operations import Operation

FAULTS = "fault"  # the staged column that says why an item could not be read


class Layout(TypedDict):
    """What the parts of a result hold, and all else that a file of it needs."""

    chunks: int  # how many parts there are
    shape: list[int]  # the batch axes
    n: int
    labels: list[str] | None
    fields: list[str]
    keys: list[str]  # the names of the columns key0, key1, ... of each part
    key_types: NotRequired[dict[str, str]]  # since format 2
    options: dict[str, Any]  # all of them, so that a change of default cannot alter the job
    notes: list[str]


class UploadPlan(Layout):
    """How the items of an inverse or a forward job are cut into parts."""

    chunk_rows: int  # in each part but the last
    inputs: NotRequired[list[str]]  # since format 3, as is in_place
    in_place: NotRequired[bool]  # the upload is an NPY file, from which the workers take their rows


def key_columns(layout: Layout) -> dict[str, str]:
    """The column of each key, by the key's own name, which might also be that of a field."""
    return {name: f"key{i}" for i, name in enumerate(layout["keys"])}


def transform_for(operation: Operation, plan: UploadPlan) -> TableTransform:
    """What turns the rows of the job's input into those of its result."""
    return TableTransform(
        operation,
        {name: name for name in plan.get("inputs", operation.inputs)},
        operation.options(**plan["options"]),
        tuple(plan["fields"]),
        labels=tuple(plan["labels"]) if plan["labels"] else None,
        faults=None if plan.get("in_place") else FAULTS,
    )


def part_for(plan: UploadPlan, chunk: int) -> datasets.Part:
    """The part of this number."""
    first = chunk * plan["chunk_rows"]
    rows = min(plan["chunk_rows"], math.prod(plan["shape"]) - first)
    if plan["in_place"]:
        return datasets.Part(output_name(chunk), UPLOAD, first, rows, first)
    return datasets.Part(output_name(chunk), staged_name(first, rows), 0, rows, first)


def staged_name(first: int, rows: int) -> str:
    """The file of some staged rows. Two front ends that cut differently never share a name."""
    return f"{SCRATCH}/{first:012d}-{rows}.arrow"
