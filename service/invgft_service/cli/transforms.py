"""`invgft inverse` and `invgft forward`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from invgft import InvalidInput
from invgft._operations import ForwardOptions, Options
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import ServerOption
from invgft_service.cli.datasets import Drop, Shard, Sync, Threads, run_dataset, wants_dataset
from invgft_service.formats import MEDIA_TYPES, Reading

File = Annotated[
    str | None,
    Argument(
        metavar="FILE",
        help="A text table, or XLSX, JSON, NPY, NPZ, MAT or Parquet. By default standard input. "
        "For a dataset: Parquet or Arrow IPC, as a folder, a glob or a file, on disk or at s3://.",
    ),
]
Output = Annotated[
    str | None,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="Where to write. Its ending picks the format; a final / makes a dataset.",
    ),
]
Format = Annotated[
    str | None,
    Option("--format", help=f"Of the output, which is csv in a pipe: {' '.join(MEDIA_TYPES)}"),
]
Outputs = Annotated[
    str | None,
    Option(help="The large fields to write, such as C,x. With it a table gets diagnostics too."),
]
Plot = Annotated[
    Path | None, Option(metavar="IMAGE", help="Draw the first item, as PNG, SVG or PDF.")
]


@with_options(solver=Options, reading=Reading)
def inverse(
    context: typer.Context,
    file: File = None,
    output: Output = None,
    file_format: Format = None,
    outputs: Outputs = None,
    plot: Plot = None,
    server: ServerOption = None,
    threads: Threads = None,
    shard: Shard = None,
    drop: Drop = None,
    sync: Sync = False,
    *,
    solver: Options,
    reading: Reading,
) -> None:
    """From z, or a batch of them, to correlation matrices.

    Exits with 1 if the run fails, 2 for bad input, 3 for no convergence or for a dataset with
    failed rows, and 4 for a server that cannot be reached.
    """
    _transform("inverse", context.params, reading, _typed(context, solver))


@with_options(transform=ForwardOptions, reading=Reading)
def forward(
    context: typer.Context,
    file: File = None,
    output: Output = None,
    file_format: Format = None,
    outputs: Outputs = None,
    plot: Plot = None,
    server: ServerOption = None,
    threads: Threads = None,
    shard: Shard = None,
    drop: Drop = None,
    sync: Sync = False,
    *,
    transform: ForwardOptions,
    reading: Reading,
) -> None:
    """From a correlation matrix, or a batch of them, to z.

    Exits with 1 if the run fails, 2 for bad input, 3 for a dataset with failed rows, and 4 for a
    server that cannot be reached.
    """
    _transform("forward", context.params, reading, _typed(context, transform))


def _transform(
    name: Literal["inverse", "forward"],
    flags: Mapping[str, Any],
    reading: Reading,
    typed: dict[str, Any],
) -> None:
    """Run a file or a dataset. `flags` has the arguments that the two commands share."""
    file, output, server, threads = (flags[key] for key in ("file", "output", "server", "threads"))
    if not wants_dataset(file, output, flags["shard"], flags["sync"], flags["drop"]):
        from invgft_service.cli._run import Destination, run

        file, output, plot = (
            Path(each) if each else None for each in (file, output, flags["plot"])
        )
        destination = Destination(output, flags["file_format"], flags["outputs"], plot)
        run(name, file, reading, typed, destination, server, threads)
        return
    for_files = asdict(reading) | {"format": flags["file_format"], "plot": flags["plot"]}
    options = {hint: for_files.pop(hint) for hint in ("column", "n")} | typed
    options |= {"outputs": flags["outputs"], "drop": flags["drop"], "sync": flags["sync"] or None}
    for flag, value in for_files.items():
        if value is not None and (flag, value) != ("format", "parquet"):
            raise InvalidInput(f"--{flag.replace('_', '-')} does not apply to a dataset.")
    run_dataset(name, file, output, options, flags["shard"], server, threads)


def _typed(context: typer.Context, options: Options | ForwardOptions) -> dict[str, Any]:
    """The options that are on the command line, which leaves the others for the file to set."""
    sources = {name: context.get_parameter_source(name) for name in asdict(options)}
    typed = [name for name, source in sources.items() if source and source.name != "DEFAULT"]
    return {name: getattr(options, name) for name in typed}
