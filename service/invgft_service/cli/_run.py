"""One run of `inverse` or `forward`: read the file, work through it in chunks, write and report."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import typer

from invgft import InvalidInput
from invgft._operations import check_choice
from invgft_service import formats, wire
from invgft_service.cli._summary import Totals
from invgft_service.cli._terminal import Update, note, progress
from invgft_service.formats import Batch, Reading, ResultPart, codec
from invgft_service.operations import OPERATIONS, Fields, Operation

Compute: TypeAlias = Callable[[Fields, Any], Fields]

_CHUNK_SECONDS, _CHUNK_BYTES, _FEWEST_ITEMS = 0.5, 1 << 26, 4
# A file may take this much memory, or this many times its size. More is a compression bomb.
_MEMORY, _EXPANSION = 1 << 31, 64


@dataclass(frozen=True)
class Destination:
    """What to write, and where. An instance is always valid."""

    path: Path | None
    chosen_format: str | None
    outputs: str | None
    plot: Path | None

    def __post_init__(self) -> None:
        check_choice("format", self.format, formats.MEDIA_TYPES)

    @property
    def file(self) -> Path | None:
        """None for standard output."""
        return None if self.path == Path("-") else self.path

    @property
    def format(self) -> str:
        """The format that was asked for, or else that of the file's ending, or else CSV."""
        return self.chosen_format or (self.file and self.file.suffix[1:].lower()) or "csv"

    @property
    def on_screen(self) -> bool:
        """Whether a person is looking, and asked for no data."""
        return sys.stdout.isatty() and not (self.path or self.chosen_format)

    def fields(self, operation: Operation, options: Any) -> tuple[str, ...]:
        """The fields to write. A table gets only its numbers, unless more is asked for."""
        asked = self.outputs is not None or getattr(options, "history", False)
        if self.format in formats.TABLE_FORMATS and not asked:
            return operation.outputs[:1]
        return operation.select(options, self.outputs)


def run(
    name: Literal["inverse", "forward"],
    file: Path | None,
    reading: Reading,
    typed: Mapping[str, Any],
    destination: Destination,
    server: str | None,
    threads: int | None,
) -> None:
    """Carry out the command with the options that were `typed`, and exit."""
    operation = OPERATIONS[name]
    if destination.plot:
        from invgft_service.cli import _plot

        _plot.check(destination.plot)
    batch = _read(name, file, reading, typed)
    for sentence in batch.notes:
        note(sentence)
    options = wire.parse_options(operation.options, {**batch.options, **typed})
    wanted, summary = destination.fields(operation, options), Totals(name, batch, options)

    with ExitStack() as stack:
        here = partial(operation.compute, threads=threads)
        compute = _remote(name, server, stack) if server else here
        with progress(name.title(), len(batch.values)) as update:
            parts = map(summary.add, _parts(operation, compute, batch, options, update))
            if destination.on_screen:
                for _ in parts:
                    pass
            else:
                _write(parts, wanted, destination, batch, options.order)
        if destination.plot and len(batch.values):
            traced = replace(options, history=True) if name == "inverse" else options
            first = compute(_inputs(operation, batch, slice(1)), traced)
            _plot.draw(destination.plot, first, batch, options.order)
    if destination.on_screen:
        summary.show()
    elif destination.file and sys.stderr.isatty():
        note(f"{summary.headline()} Wrote {destination.file}.")
    summary.warn()
    raise typer.Exit(summary.exit_code)


@contextmanager
def opened(name: str, file: Path | None) -> Iterator[tuple[Path | bytes, int]]:
    """The input of the command `name`, and the memory that reading it in this block may take."""
    if file is None and sys.stdin.isatty():
        raise InvalidInput(f"Name a file, or pipe one in. See invgft {name} --help.")
    source: Path | bytes
    try:
        if file is None or file == Path("-"):
            source = sys.stdin.buffer.read()
        else:
            source = file if file.is_file() else file.read_bytes()  # a pipe cannot seek
        size = source.stat().st_size if isinstance(source, Path) else len(source)
        with codec.memory_limited(limit := max(_MEMORY, _EXPANSION * size)):
            yield source, limit
    except OSError as error:
        raise InvalidInput(f"Cannot read {file or 'the input'}: {error.strerror}.") from None


def _read(name: str, file: Path | None, reading: Reading, typed: Mapping[str, Any]) -> Batch:
    order = typed.get("order", "column")
    with opened(name, file) as (source, limit):
        if name == "forward":
            return formats.read_matrices(source, reading, max_bytes=limit)
        batch = formats.read_vectors(source, reading, order=order, max_bytes=limit)
    if "order" in typed and batch.options.get("order", order) != order:
        raise InvalidInput(
            f"The file's z is in {batch.options['order']!s:.20} order. Leave --order out."
        )
    return batch


def _remote(name: str, server: str, stack: ExitStack) -> Compute:
    from invgft_service.client import Client

    client = stack.enter_context(Client(server))
    return lambda inputs, options: client.call(name, inputs, asdict(options))


def _inputs(operation: Operation, batch: Batch, rows: slice) -> Fields:
    main = {next(iter(operation.inputs)): batch.values[rows]}
    return main if batch.x0 is None else main | {"x0": batch.x0[rows]}


def _parts(
    operation: Operation, compute: Compute, batch: Batch, options: Any, update: Update
) -> Iterator[ResultPart]:
    """Every field of the result, a chunk at a time. A single item that is invalid raises."""
    name, spec = next(iter(operation.inputs.items()))
    n, total = spec.size(name, batch.values.shape), len(batch.values)
    by_time = max(_FEWEST_ITEMS, int(_CHUNK_SECONDS / operation.seconds(n, options)))
    size = max(1, min(by_time, _CHUNK_BYTES // (8 * n * n + 256)))
    for start in range(0, max(1, total), size):
        rows = slice(start, start + size)
        computed = compute(_inputs(operation, batch, rows), options)
        fields = {field: computed[field] for field in operation.select(options)}
        fields["reason"] = _reasons(operation, fields, batch, start, options)
        if batch.shape == () and fields["status"][0] == "invalid_input":
            raise InvalidInput(fields["reason"][0])
        if "converged" in fields and not fields["converged"].all():
            # A table or an NPY file has no status, so the last iterate would pass for an answer.
            fields["C"] = np.where(fields["converged"][:, None, None], fields["C"], np.nan)
        if "history" in fields:
            texts = [codec.dump_json(history).decode() for history in fields["history"]]
            fields["history"] = np.array(texts, np.str_)
        yield ResultPart(fields, {key: column[rows] for key, column in batch.keys.items()})
        update(min(total, rows.stop))


def _reasons(operation: Operation, fields: Fields, batch: Batch, start: int, options: Any) -> Any:
    """The reasons of a chunk, with what only the reader knows: the labels, and its own faults."""
    refused = np.flatnonzero(fields["status"] == "invalid_input")
    if not len(refused):
        return fields["reason"]
    sentences = fields["reason"].astype(object)
    if batch.labels and operation.name == "forward":
        again = {"C": batch.values[start + refused], "labels": batch.labels}
        sentences[refused] = operation.compute(again, options)["reason"]
    for row in refused.tolist():
        sentences[row] = batch.faults.get(start + row, sentences[row])
    return sentences.astype(str)


def _write(
    parts: Iterator[ResultPart], wanted: tuple[str, ...], to: Destination, batch: Batch, order: Any
) -> None:
    assert batch.shape is not None
    if to.format == "npy" and (batch.labels or batch.keys):
        note("NPY has no room for labels or keys. NPZ keeps them.")
    chosen = (ResultPart({name: part.fields[name] for name in wanted}, part.keys) for part in parts)
    content = formats.encode(
        chosen,
        to.format,
        shape=batch.shape,
        labels=batch.labels,
        order=order,
        key_types=batch.key_types,
    )
    with formats.replacing(to.file or sys.stdout.buffer) as file:
        file.writelines(content)
