"""One chunk of a file job: reading its items, solving them and storing the answers.

Workers run this. A chunk's input is an NPZ file that staging wrote, or a run of rows of an NPY
upload. Its output is an NPZ file with an array for each field.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import COUNTS
from invgft_service.formats import codec
from invgft_service.job_models import LISTED_FAILURES
from invgft_service.jobs.errors import Damaged
from invgft_service.jobs.folder import OUTPUT, SCRATCH, UPLOAD, Folder, chunk_name
from invgft_service.jobs.store import Tally
from invgft_service.operations import OPERATIONS, Fields, Operation, Shared, item_shape, run
from invgft_service.operations.calls import Arrays, Call, Group
from invgft_service.operations.statuses import count_statuses

Bytes = NDArray[np.uint8]  # which Ray passes without a copy


class UploadRows(TypedDict):
    """Where the items lie in an upload that holds them one after another."""

    offset: int
    dtype: str


class Plan(TypedDict):
    """What a file job's record keeps of its file. Part of the stored format."""

    chunks: int
    chunk_rows: int  # in the largest
    n: int
    shape: list[int]  # the batch axes
    labels: list[str] | None
    keys: list[str]  # the names of the arrays key0, key1, ... of each chunk
    notes: list[str]
    options: dict[str, Any]  # all of them, so that a change of default cannot alter the job
    fields: list[str]  # of the result
    key_types: NotRequired[dict[str, str]]  # since format 2
    upload_rows: NotRequired[UploadRows]  # since format 2: there are no staged chunks


class Outcome(NamedTuple):
    """What the front end learns of a solved chunk."""

    tally: Tally
    statuses: dict[str, int]  # how many items have each
    counts: dict[str, int]  # of the solver's work, summed over the items


def key_arrays(plan: Plan) -> dict[str, str]:
    """The array under which a chunk stores each key, by the key's own name."""
    return {name: f"key{i}" for i, name in enumerate(plan["keys"])}


def pack_faults(faults: Mapping[int, str]) -> dict[str, NDArray[Any]]:
    """The reasons for a chunk's bad rows, as it stores them. The good rows take no room."""
    return {
        "fault_rows": np.array(list(faults), np.int64),
        "fault_reasons": np.array(list(faults.values()), str),
    }


def even_share(count: int, piece: int, pieces: int) -> slice:
    """The rows of one of `pieces` nearly equal runs of `count` rows."""
    return slice(count * piece // pieces, count * (piece + 1) // pieces)


def call_for(operation: Operation, plan: Plan, given: Arrays) -> Call:
    """The work on the items of one chunk."""
    columns = {name: given[name] for name in operation.inputs if name in given}
    count = len(next(iter(columns.values())))
    shared = {"labels": tuple(plan["labels"])} if plan["labels"] else {}
    group = Group(plan["n"], count, columns, shared)
    return Call(operation.options(**plan["options"]), tuple(plan["fields"]), (count,), [group])


@dataclass(frozen=True)
class FileChunk:
    """A chunk of the job that has this folder, kind and plan."""

    folder: Folder
    kind: str
    plan: Plan
    number: int

    @property
    def output_name(self) -> str:
        """Where its answers belong in the job's folder."""
        return chunk_name(OUTPUT, self.number)

    def read(self) -> Bytes:
        """Its input, as the job's folder holds it."""
        if (where := self.plan.get("upload_rows")) is None:
            return self.folder.read(self._staged_name)
        rows, width = self._rows, np.dtype(where["dtype"]).itemsize * math.prod(self._item)
        start = where["offset"] + rows.start * width
        return self.folder.read(UPLOAD, start, (rows.stop - rows.start) * width)

    def decode(self, content: Bytes) -> Arrays:
        """The arrays in what `read` gave."""
        if (where := self.plan.get("upload_rows")) is not None:
            rows, name = self._rows, next(iter(OPERATIONS[self.kind].inputs))
            items = content.view(where["dtype"]).reshape(rows.stop - rows.start, *self._item)
            items = items.astype(np.float64, copy=False)
            return {name: items, "first": np.array(rows.start), **pack_faults({})}
        try:
            return codec.load_npz(content.data)
        except InvalidInput as error:
            raise Damaged.file(
                self.folder.id, self._staged_name, error.__cause__ or error
            ) from error

    def solve(self, content: Bytes) -> tuple[Arrays, Outcome]:
        """The arrays to store for the input `content`, and what they add to the job."""
        given, operation = self.decode(content), OPERATIONS[self.kind]
        call = call_for(operation, self.plan, given)
        [group] = call.groups
        if not group.count:  # an empty file, whose result still has its shapes
            return self.output(given, operation.blanks(call.wanted, group.n, 0, ""))
        fields = run(group.columns, operation, call.options, call.wanted, Shared(group.shared))
        return self.output(given, fields)

    def output(self, given: Arrays, fields: Fields) -> tuple[Arrays, Outcome]:
        """`solve`, for the `fields` that were computed from the arrays `given`."""
        statuses, reasons = fields["status"], fields["reason"]
        faults = {row: reasons.item(row) for row in np.flatnonzero(reasons != "").tolist()}
        # The solver saw only NaN in a row that could not be read. The reader knows why.
        faults.update(
            zip(given["fault_rows"].tolist(), given["fault_reasons"].tolist(), strict=True)
        )
        keys = {name: given[name] for name in key_arrays(self.plan).values()}
        failures = [
            {
                "index": int(given["first"]) + row,
                "key": ", ".join(column.item(row) for column in keys.values()) or None,
                "status": statuses.item(row),
                "reason": faults[row],
            }
            for row in sorted(faults)[:LISTED_FAILURES]
        ]
        spent = [] if "upload_rows" in self.plan else [self._staged_name]
        tally = Tally(len(statuses), len(faults), failures, spent=spent)
        counts = {name: int(fields[name].sum()) for name in COUNTS if name in fields}
        kept = {name: values for name, values in fields.items() if name != "reason"}
        return kept | keys | pack_faults(faults), Outcome(tally, count_statuses(statuses), counts)

    @property
    def _staged_name(self) -> str:
        return chunk_name(SCRATCH, self.number)

    @property
    def _rows(self) -> slice:
        return even_share(math.prod(self.plan["shape"]), self.number, self.plan["chunks"])

    @property
    def _item(self) -> tuple[int, ...]:
        return item_shape(next(iter(OPERATIONS[self.kind].inputs.values())).axes, self.plan["n"])


def solve_in_folder(chunk: FileChunk) -> tuple[str, Outcome]:
    """For a worker that can reach the job's folder. Returns the name of the output's draft."""
    arrays, outcome = chunk.solve(chunk.read())
    return chunk.folder.write_draft(arrays), outcome


def solve_content(chunk: FileChunk, content: Bytes) -> tuple[Bytes, Outcome]:
    """For a worker on another machine: from the bytes of the input to those of the output."""
    arrays, outcome = chunk.solve(content)
    return np.frombuffer(codec.dump_npz(arrays), np.uint8), outcome
