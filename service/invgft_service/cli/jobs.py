"""`invgft jobs`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from invgft._operations import ForwardOptions, Options, check_choice
from invgft_service import formats
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import Exit, note, printable, progress
from invgft_service.cli.transforms import _typed

if TYPE_CHECKING:
    from invgft_service.client import Client, Job

jobs = typer.Typer(no_args_is_help=True, help="Submit long work to a service, and collect it.")
submit = typer.Typer(no_args_is_help=True, help="Upload a file, and print the id of its job.")
jobs.add_typer(submit, name="submit")

File = Annotated[Path, Argument(metavar="FILE", help="In any format that invgft reads.")]
Id = Annotated[str, Argument(metavar="ID", help="As submit or list printed it.")]
Server = Annotated[
    str | None,
    Option(metavar="URL", help="By default INVGFT_URL, or the local service. Reads INVGFT_TOKEN."),
]
Outputs = Annotated[
    str | None, Option(help="The large fields to keep, such as x. Diagnostics always come.")
]


@submit.command("inverse")
@with_options(solver=Options, reading=formats.Reading)
def _submit_inverse(
    context: typer.Context,
    file: File,
    outputs: Outputs = None,
    server: Server = None,
    *,
    solver: Options,
    reading: formats.Reading,
) -> None:
    """Invert every z of a file."""
    options = _typed(context, solver) | vars(reading)
    _submit("inverse", file, server, outputs=outputs, **options)


@submit.command("forward")
@with_options(transform=ForwardOptions, reading=formats.Reading)
def _submit_forward(
    context: typer.Context,
    file: File,
    outputs: Outputs = None,
    server: Server = None,
    *,
    transform: ForwardOptions,
    reading: formats.Reading,
) -> None:
    """Transform every matrix of a file."""
    options = _typed(context, transform) | vars(reading)
    _submit("forward", file, server, outputs=outputs, **options)


@jobs.command("list")
def _list(
    state: Annotated[
        str | None, Option(help="queued, running, succeeded, failed or cancelled.")
    ] = None,
    limit: Annotated[int, Option(help="The most to list.")] = 20,
    server: Server = None,
) -> None:
    """List jobs, newest first."""
    with _client(server) as client:
        found = client.jobs(state=state, limit=limit)  # type: ignore[arg-type]
    rows: list[tuple[str, ...]] = [
        ("ID", "KIND", "STATE", "DONE", "FAILED", "LEFT", "SUBMITTED", "NAME")
    ]
    rows += map(_columns, found)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@jobs.command()
def show(
    job_id: Id,
    wait: Annotated[
        float | None, Option(metavar="SECONDS", help="First wait up to so long for the job to end.")
    ] = None,
    server: Server = None,
) -> None:
    """Print all that is known of a job, as JSON."""
    with _client(server) as client:
        print(client.job(job_id, wait=wait).model_dump_json(indent=2))


@jobs.command()
def follow(job_id: Id, server: Server = None) -> None:
    """Wait for a job to end. Ctrl-C leaves it running."""
    with _client(server) as client:
        _conclude(_wait(client, job_id))


@jobs.command()
def fetch(
    job_id: Id,
    output: Annotated[
        Path,
        Option("--output", "-o", help="Its ending chooses the format; .html is for a report."),
    ],
    server: Server = None,
) -> None:
    """Wait for a job, and save its result."""
    check_choice("ending", output.suffix[1:].lower(), (*formats.MEDIA_TYPES, "html"))
    with _client(server) as client:
        job = _wait(client, job_id)
        client.download(job, output)
    _conclude(job)


@jobs.command()
def cancel(job_id: Id, server: Server = None) -> None:
    """Stop a job, unless it has finished, and print its state."""
    with _client(server) as client:
        print(client.cancel(job_id).state)


@jobs.command()
def delete(job_id: Id, server: Server = None) -> None:
    """Remove a job and its result."""
    with _client(server) as client:
        client.delete(job_id)


def _client(server: str | None) -> "Client":
    from invgft_service.client import Client

    return Client(server)


def _submit(
    kind: Literal["inverse", "forward"], file: Path, server: str | None, **options: Any
) -> None:
    with _client(server) as client, progress("Uploading") as update:
        source = sys.stdin.buffer if str(file) == "-" else file
        job = client.submit(kind, source, progress=update, **options)
    print(job.id)


def _wait(client: "Client", job_id: str) -> "Job":
    with progress("Solving") as update:
        return client.wait(job_id, progress=lambda job: update(job.done, job.total))


def _conclude(job: "Job") -> None:
    """Tell how a job that has succeeded was read, and exit with an error if any row failed."""
    for line in job.notes:
        note(line)
    for failure in job.failures:
        key = f" ({failure.key})" if failure.key else ""
        note(f"Item {failure.index}{key}: {failure.reason}")
    note(f"{job.done:,} done, of which {job.failed:,} failed.")
    if any(failure.status == "invalid_input" for failure in job.failures):
        raise typer.Exit(Exit.BAD_INPUT)
    if job.failed:
        raise typer.Exit(Exit.NOT_CONVERGED)


def _columns(job: "Job") -> tuple[str, ...]:
    name = job.parameters.get("filename") or job.parameters.get("preset") or ""
    return (
        job.id,
        job.kind,
        job.state,
        f"{job.done:,}/{job.total:,}",
        f"{job.failed:,}",
        "" if job.seconds_left is None else f"{job.seconds_left:,.0f} s",
        f"{job.created_at.astimezone():%Y-%m-%d %H:%M}",
        printable(name),
    )
