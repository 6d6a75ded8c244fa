"""An Answer as JSON or NPZ, in pieces that are each quick to make.

The parts that the workers returned are never joined: they go from Ray's object store to the socket.
"""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from starlette.types import Send

from invgft_service import wire
from invgft_service.dispatch import Answer
from invgft_service.formats import codec
from invgft_service.formats.codec import Buffer

_SLICE = 1 << 14  # numbers written at a time, which holds the event loop for about a millisecond
_WRITE_BYTES = 1 << 17  # smaller pieces are joined before they are sent
_FAILED = wire.FAILED_HEADER.encode()


async def send_answer(answer: Answer, binary: bool, send: Send) -> None:
    """Reply with `answer` over HTTP."""
    if binary:
        members = _members(answer)
        pieces, length = codec.npz_pieces(members), lambda: codec.npz_length(members)
        await send_pieces(pieces, wire.NPZ, answer.failed, length, send)
    else:
        await send_pieces(_json_pieces(answer), wire.JSON, answer.failed, None, send)


async def send_pieces(
    pieces: Iterable[Buffer],
    media_type: str,
    failed: int,
    length: Callable[[], int] | None,
    send: Send,
) -> None:
    """Reply with `pieces`. Without their `length`, the server copies each piece to frame it."""
    headers = [(b"content-type", media_type.encode()), (_FAILED, b"%d" % failed)]
    writes = _gathered(pieces)
    body, following = next(writes), next(writes, None)
    if following is None:
        headers.append((b"content-length", b"%d" % len(body)))
    elif length:
        headers.append((b"content-length", b"%d" % length()))
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    while following is not None:
        await send({"type": "http.response.body", "body": body, "more_body": True})
        await asyncio.sleep(0)  # a quick reader never makes `send` wait
        body, following = following, next(writes, None)
    if len(body) > _WRITE_BYTES:  # only a further `send` waits until this has left the process
        await send({"type": "http.response.body", "body": body, "more_body": True})
        body = b""
    await send({"type": "http.response.body", "body": body})


def encode(answer: Answer, binary: bool) -> Iterator[Buffer]:
    """The body of the reply, in pieces that are worth a write."""
    return _gathered(codec.npz_pieces(_members(answer)) if binary else _json_pieces(answer))


def _json_pieces(answer: Answer) -> Iterable[bytes]:
    if not answer.shape:
        item = {name: _first(answer.parts[0][name]) for name in answer.wanted}
        if all(value.size <= _SLICE for value in item.values() if isinstance(value, np.ndarray)):
            return [codec.dump_json(item | {"failed": answer.failed} | answer.extras)]
    return _json(answer)


def _gathered(pieces: Iterable[Buffer]) -> Iterator[Buffer]:
    held: list[Buffer] = []
    size = 0
    for piece in pieces:
        if not len(piece):  # the codec offers a pause in a long computation
            yield piece
        elif held and size + len(piece) > _WRITE_BYTES:
            yield held[0] if len(held) == 1 else b"".join(held)
            held, size = [], 0
        held.append(piece)
        size += len(piece)
    yield b"".join(held)


def _first(column: Any) -> Any:
    return column.item(0) if isinstance(column, np.ndarray) and column.ndim == 1 else column[0]


def _json(answer: Answer) -> Iterator[bytes]:
    opening = b"{"
    for name in answer.wanted:
        yield b'%s"%s":' % (opening, name.encode())
        yield from _json_column([part[name] for part in answer.parts], answer.shape)
        opening = b","
    yield b"," + codec.dump_json({"failed": answer.failed} | answer.extras)[1:]


def _json_column(pieces: Sequence[Any], batch: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(pieces[0], list):  # of items that differ in size, such as histories
        item, step = (), 1
    else:
        item = pieces[0].shape[1:]
        while math.prod(item) > _SLICE:  # a large item is written like a batch of its rows
            batch, item = (*batch, item[0]), item[1:]
            pieces = [piece.reshape(-1, *item) for piece in pieces]
        step = _SLICE // max(1, math.prod(item))
    if not batch:
        return iter([codec.dump_json(_first(pieces[0]))])
    slices = (piece[at : at + step] for piece in pieces for at in range(0, len(piece), step))
    return codec.stream_json(slices, batch)


def _members(answer: Answer) -> list[tuple[str, codec.Pieces]]:
    extras = {"failed": answer.failed, **answer.extras}
    extras |= {f"keys/{name}": column for name, column in extras.pop("keys", {}).items()}
    columns = ((name, [part[name] for part in answer.parts]) for name in answer.wanted)
    return [
        *((name, _npz_column(pieces, answer.shape)) for name, pieces in columns),
        *((name, codec.whole(value)) for name, value in extras.items()),
    ]


def _npz_column(pieces: Sequence[Any], batch: tuple[int, ...]) -> codec.Pieces:
    if isinstance(pieces[0], list):
        return codec.whole(b"".join(_json_column(pieces, batch)).decode())
    widest = max(pieces, key=lambda piece: piece.itemsize)  # strings differ in width
    return codec.Pieces(batch + widest.shape[1:], widest.dtype, pieces)
