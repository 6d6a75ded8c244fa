"""`invgft inverse` and `invgft forward`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invgft._door import ForwardOptions, Options
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import ServerOption
from invgft_service.files import MEDIA_TYPES, Reading

File = Annotated[
    Path | None,
    Argument(
        metavar="FILE",
        help="A text table, or XLSX, JSON, NPY, NPZ, MAT or Parquet. By default standard input.",
    ),
]
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help="Where to write. Its ending picks the format."),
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
Threads = Annotated[int | None, Option(min=1, help="Cores to use. By default all that help.")]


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
    *,
    solver: Options,
    reading: Reading,
) -> None:
    """From z, or a batch of them, to correlation matrices.

    Exits with 2 for bad input, 3 for no convergence, and 4 for a server that cannot be reached.
    """
    from invgft_service.cli._run import Destination, run

    destination = Destination(output, file_format, outputs, plot)
    run("inverse", file, reading, _typed(context, solver), destination, server, threads)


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
    *,
    transform: ForwardOptions,
    reading: Reading,
) -> None:
    """From a correlation matrix, or a batch of them, to z.

    Exits with 2 for bad input, and 4 for a server that cannot be reached.
    """
    from invgft_service.cli._run import Destination, run

    destination = Destination(output, file_format, outputs, plot)
    run("forward", file, reading, _typed(context, transform), destination, server, threads)


def _typed(context: typer.Context, options: Options | ForwardOptions) -> dict[str, Any]:
    """The options that are on the command line, which leaves the others for the file to set."""
    sources = {name: context.get_parameter_source(name) for name in asdict(options)}
    typed = [name for name, source in sources.items() if source and source.name != "DEFAULT"]
    return {name: getattr(options, name) for name in typed}
