"""Any operation of the table on a batch of any size: cut into requests, and joined again."""

import sys
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft import InvalidInput
from invgft._operations import Iterate
from invgft_service import wire
from invgft_service.client._errors import OverLimit, understanding
from invgft_service.client._transport import Request
from invgft_service.formats import codec
from invgft_service.operations import Operation
from invgft_service.operations.calls import Arrays, Group, align

Progress: TypeAlias = Callable[[int, int], object]
"""Called with the amount that is done and the amount in all."""

Reply: TypeAlias = dict[str, NDArray[Any]]

REQUEST_BYTES = 2**24  # large enough to hide the latency, small enough to resend cheaply


def binary_request(path: str, query: Mapping[str, Any], arrays: Arrays) -> Request:
    headers = {"Content-Type": wire.NPZ, "Accept": wire.NPZ}
    return Request("POST", f"{path}?{wire.query(query)}", headers, codec.dump_npz(arrays))


def read_reply(response: httpx.Response) -> Reply:
    with understanding(response):
        return codec.load_npz(response.content)


@dataclass(frozen=True)
class CallItems:
    """The items of a call, as rows."""

    operation: Operation
    shape: tuple[int, ...]
    rows: Group

    @classmethod
    def of(cls, operation: Operation, inputs: Mapping[str, ArrayLike | None]) -> Self:
        arrays = {}
        for name, spec in operation.inputs.items():
            if (values := inputs.get(name)) is not None:
                arrays[name] = spec.array(values, name)
            elif spec.required:
                raise InvalidInput(f"{operation.name} needs {name}.")
        return cls(operation, *align(operation, arrays, sys.maxsize))

    async def solve(
        self,
        send: Callable[[Arrays], Awaitable[Reply]],
        wanted: tuple[str, ...],
        progress: Progress | None = None,
    ) -> dict[str, Any]:
        """The `wanted` fields over the batch axes, from as many requests in turn as it takes."""
        total, columns = self.rows.count, self.rows.columns
        row_bytes = sum(column[:1].nbytes for column in columns.values())
        size, done = max(1, REQUEST_BYTES // max(1, row_bytes)), 0
        shared = {name: row[0] for name, row in self.rows.shared.items()}
        replies: list[Reply] = []
        while done < total or not replies:
            count = min(size, total - done)
            part = {name: column[done : done + count] for name, column in columns.items()}
            if self.operation.mistake_in(part):  # by chance, as the whole has been checked
                count, part = 1, {name: rows[:1] for name, rows in part.items()}
            try:
                replies.append(await send(part | shared))
            except OverLimit as error:
                size = _fewer(count, row_bytes, error.problem)
                if size == 0:
                    raise InvalidInput(str(error)) from None
                continue
            done += count
            if progress:
                progress(done, total)
        return self.fields(replies, wanted)

    def fields(self, replies: list[Reply], wanted: tuple[str, ...]) -> dict[str, Any]:
        """The `wanted` fields over the batch axes, from the replies to its consecutive parts."""
        return {name: self._join([reply[name] for reply in replies]) for name in wanted}

    def _join(self, pieces: list[NDArray[Any]]) -> Any:
        if pieces[0].ndim:
            return np.concatenate(pieces).reshape(self.shape + pieces[0].shape[1:])
        # Histories differ in length, so they come as one JSON text.
        histories = np.empty(self.rows.count, object)
        texts = (codec.load_json(piece.item().encode()) for piece in pieces)
        for index, history in enumerate(each for text in texts for each in text):
            histories[index] = [Iterate(*point) for point in history]
        return histories.reshape(self.shape).tolist()


def _fewer(count: int, row_bytes: int, problem: Mapping[str, Any]) -> int:
    """How many items to try after `count` of them were too many. Zero gives up."""
    if "max_items" in problem:
        return max(0, min(count - 1, int(problem["max_items"])))
    fitting = int(problem.get("limit", sys.maxsize)) // max(1, row_bytes)
    return min(count // 2, max(1, fitting))
