"""From the bytes of a request to a Call. Workers run this too, for text that is slow to parse."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import Input, Options
from invgft_service import formats, wire
from invgft_service.formats import codec
from invgft_service.operations import Operation
from invgft_service.operations.calls import MAX_MIXED, Arrays, Call, align, sort_by_size

Body = bytes | NDArray[np.uint8]

_TABLE_EXTRAS = ("labels", "keys", "notes")
_PARSED = 5  # Python's objects take about this many times the bytes of their JSON


def decode(
    operation: Operation, body: Body, media_type: str, query: Mapping[str, str], max_bytes: int
) -> Call:
    """The Call in a body and a query string, unless its arrays would take over `max_bytes`."""
    data = body if isinstance(body, bytes) else body.data
    given: dict[str, Any] = dict(query)
    table = None
    if media_type == wire.JSON:
        given |= json_object(data, operation.example, _PARSED * max_bytes)
    elif media_type == wire.NPY:
        first, spec = next(iter(operation.inputs.items()))
        given[first] = codec.load_npy(data)
        if spec.axes == "d" and hasattr(operation.options, "order"):
            given = codec.npy_options(data) | given
    elif media_type == wire.NPZ:
        given |= codec.load_npz(data, max_bytes)
    else:
        table = _read_table(operation, bytes(data), given, max_bytes)

    options = wire.parse_options(operation.options, given, also=(*operation.inputs, "outputs"))
    wanted = operation.select(options, given.get("outputs"))
    values = _inputs(operation, given)
    try:
        arrays: Arrays = {
            name: _array(operation.inputs[name], value, name) for name, value in values.items()
        }
    except codec.Ragged:
        items = _items(operation, values)
        return Call(options, wanted, (len(items),), sort_by_size(operation, items))
    if any(isinstance(value, list) and not value for value in values.values()):
        arrays = _empty_batch(operation, arrays)
    shape, group = align(operation, arrays, max_bytes)
    if table is None:
        if mistake := operation.mistake_in(arrays):  # of a table, its reader has judged
            raise InvalidInput(mistake)
        return Call(options, wanted, shape, [group])
    if table.labels:
        group.shared = {**group.shared, "labels": table.labels}
    extras = {name: value for name in _TABLE_EXTRAS if (value := getattr(table, name))}
    return Call(options, wanted, shape, [group], extras, table.faults)


def json_object(
    data: bytes | memoryview, example: Mapping[str, Any], max_bytes: int | None = None
) -> dict[str, Any]:
    """The JSON object in `data`, which should look like `example`."""
    document = codec.load_json(data, max_bytes) if data else None
    if not isinstance(document, dict):
        sample = codec.dump_json(example).decode()
        raise InvalidInput(f"The body is not a JSON object. Send one like {sample}.")
    return document


def _inputs(operation: Operation, given: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for name, spec in operation.inputs.items():
        value = given.get(name)
        if spec.required and value is None:
            raise InvalidInput(
                f"The request has no {name}. {operation.name} takes "
                f"{' and '.join(operation.example)}, in a JSON object or an NPZ archive."
            )
        if spec.required or not (value is None or (isinstance(value, list | dict) and not value)):
            values[name] = value
    return values


def _array(spec: Input, value: Any, name: str) -> Any:
    if spec.groups:  # whose labels may be texts, unless they come in a query string
        return spec.array(wire.to_array(value, name) if isinstance(value, str) else value, name)
    return wire.to_array(value, name, ndim=min(1, spec.ndim))


def _empty_batch(operation: Operation, arrays: Arrays) -> Arrays:
    """A bare [] is a batch of no items, whose size n does not show in JSON."""
    first = next(iter(arrays))
    shapes = {"d": (0, 0), "n": (0, 1), "nn": (0, 1, 1)}
    if arrays[first].size or any(operation.inputs[name].axes not in shapes for name in arrays):
        return arrays
    return {name: np.empty(shapes[operation.inputs[name].axes]) for name in arrays}


def _items(operation: Operation, values: Mapping[str, Any]) -> list[Arrays]:
    """The items of a JSON batch that is not one regular array."""
    if any(spec.groups for spec in operation.inputs.values()):
        raise InvalidInput("The lists are uneven. All items have the same groups, and so one size.")
    first = next(iter(values))
    if len(operation.inputs[first].axes) == 2 and _depth(values[first]) < 3:
        raise InvalidInput(f"{first} has rows of different lengths. Pass a square matrix.")
    count = len(values[first]) if isinstance(values[first], list) else 0
    if any(not isinstance(value, list) or len(value) != count for value in values.values()):
        raise InvalidInput(
            f"The lists in {' and '.join(values)} are uneven. A batch that mixes sizes needs one "
            "entry for each item in every input."
        )
    if count > MAX_MIXED:
        raise codec.TooLarge(
            f"This batch mixes sizes and has {count:,} items, over the limit of {MAX_MIXED:,} for "
            "such a batch. Send each size in a request of its own."
        )
    return [
        {
            name: _array(operation.inputs[name], value[i], f"{name}[{i}]")
            for name, value in values.items()
        }
        for i in range(count)
    ]


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _read_table(
    operation: Operation, text: bytes, given: dict[str, Any], max_bytes: int
) -> formats.Batch:
    """Read a CSV body as a file, and put it into `given` as the first input."""
    how = {name: given.pop(name) for name in formats.READING_NAMES if name in given}
    reading = wire.parse_options(formats.Reading, how)
    name, spec = next(iter(operation.inputs.items()))
    if spec.axes == "d":
        order = wire.parse_options(Options, {"order": given.get("order")}).order
        table = formats.read_vectors(
            text, reading, order=order, max_bytes=max_bytes, only_bounded=True
        )
    else:
        table = formats.read_matrices(text, reading, max_bytes=max_bytes, only_bounded=True)
    given[name] = table.values.reshape((table.shape or ()) + table.values.shape[1:])
    if table.x0 is not None and "x0" in operation.inputs:
        given.setdefault("x0", table.x0.reshape((table.shape or ()) + table.x0.shape[1:]))
    return table
