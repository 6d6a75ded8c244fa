"""The chunks of jobs in formats 1 and 2, which are NPZ files. They are read where they lie.

Nothing of such a job is rewritten, so opening it cannot harm it. If it is unfinished, each chunk
that is left becomes a part of today's kind when its turn comes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft_service import datasets, formats
from invgft_service.formats import codec
from invgft_service.jobs import staging
from invgft_service.jobs.errors import Damaged
from invgft_service.jobs.folder import SCRATCH, UPLOAD, Folder, output_name
from invgft_service.jobs.plans import UploadPlan, key_columns
from invgft_service.operations import Operation


def part_for(
    operation: Operation, plan: UploadPlan, folder: Folder, chunk: int
) -> tuple[UploadPlan, datasets.Part]:
    """A chunk of an older plan as a part, and that plan with what format 3 has added."""
    main = next(iter(operation.inputs))
    if "upload_rows" in plan:  # nearly equal runs of the rows of an NPY file
        first, end = (math.prod(plan["shape"]) * k // plan["chunks"] for k in (chunk, chunk + 1))
        part = datasets.Part(output_name(chunk), UPLOAD, first, end - first, first)
        return {**plan, "inputs": [main], "in_place": True}, part
    name = f"{SCRATCH}/{chunk:08d}.npz"
    try:
        arrays = codec.load_npz(folder.read(name))
    except InvalidInput as error:
        raise Damaged.file(folder.id, name, error.__cause__ or error) from error
    keys = {key: arrays[column] for key, column in key_columns(plan).items()}
    faults = dict(zip(arrays["fault_rows"].tolist(), arrays["fault_reasons"].tolist(), strict=True))
    batch = formats.Batch(arrays[main], None, keys=keys, faults=faults, x0=arrays.get("x0"))
    first, table = int(arrays["first"]), staging.to_table(main, batch)
    source = staging.write_part(folder, table, first)
    inputs = [name for name in operation.inputs if name in arrays]
    part = datasets.Part(output_name(chunk), source, 0, len(table), first)
    return {**plan, "inputs": inputs, "in_place": False}, part


def check_output(content: Any, fields: Sequence[str]) -> int:
    """The rows of a finished chunk. Raises InvalidInput or KeyError if it is damaged."""
    arrays = codec.load_npz(memoryview(content).cast("B"))
    return max(len(arrays[name]) for name in fields if name != "reason")


def read_output(content: Any, name: str) -> NDArray[Any]:
    """A field or a key of a finished chunk."""
    arrays = codec.load_npz(memoryview(content).cast("B"))
    if name == "reason":
        reasons = np.zeros(len(arrays["status"]), arrays["fault_reasons"].dtype)
        reasons[arrays["fault_rows"]] = arrays["fault_reasons"]
        return reasons
    values = arrays[name]
    if values.ndim > 1 and len(arrays["fault_rows"]):  # these hold the last iterate of a failure
        values = values.copy()
        values[arrays["fault_rows"]] = np.nan
    return values
