"""The commands on datasets: `invgft loglik`, and `inverse` or `forward` with `-o FOLDER/`."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from invgft import InvalidInput
from invgft._operations import OPERATIONS
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import Exit, ServerOption, note, progress

Shard = Annotated[
    str | None,
    Option(metavar="I/N", help="Do only the Ith of N shares of a dataset, counting from 0."),
]
Threads = Annotated[int | None, Option(min=1, help="Cores to use. By default all that help.")]

_LISTED_FAILURES = 5


@with_options(likelihood=OPERATIONS["loglik"].options)
def loglik(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="Parquet or Arrow IPC: a folder, a glob or a file.")
    ],
    output: Annotated[
        str, Option("--output", "-o", metavar="DEST/", help="The folder to write to.")
    ],
    column: Annotated[str, Option(help="The column of lists that holds z.")] = "z",
    y: Annotated[str, Option("--y", help="The one that holds the observation.")] = "y",
    shard: Shard = None,
    server: ServerOption = None,
    threads: Threads = None,
    *,
    likelihood: Any,
) -> None:
    """The log-density and its gradient, for each row of a dataset.

    Exits with 2 for bad input, 3 for no convergence, and 4 for a server that cannot be reached.
    """
    if not output.endswith("/"):
        raise InvalidInput(f"loglik writes a dataset. Pass -o {output}/ for a folder.")
    options = {"column": column, "y": y, **asdict(likelihood)}
    run_dataset("loglik", source, output, options, shard, server, threads)


def wants_dataset(source: str | None, output: str | None, shard: str | None) -> bool:
    """Whether `output` asks for a dataset. Raises if only the other arguments do."""
    if output and output.endswith("/"):
        return True
    if shard or "://" in f"{source} {output}" or (source and Path(source).is_dir()):
        raise InvalidInput(
            "A folder, a URI or --shard makes this a dataset, which is written to a folder. "
            "Pass -o with a name that ends in /."
        )
    return False


def run_dataset(
    operation: Literal["inverse", "forward", "loglik"],
    source: str | None,
    destination: str,
    options: Mapping[str, Any],
    shard: str | None,
    server: str | None,
    threads: int | None,
) -> None:
    """Carry out the command, here or as a job on the `server`, and exit."""
    from invgft_service import datasets

    if source in (None, "-"):
        raise InvalidInput("A dataset cannot come from a pipe. Name a folder, a glob or a file.")
    source, destination = _absolute(str(source)), _absolute(destination)
    given = {name: value for name, value in options.items() if value is not None}
    with progress(operation.title()) as update:
        if not server:
            places = {"operation": operation, "source": source, "destination": destination}
            request = datasets.DatasetRequest.parse(places | given)
            tally = datasets.run_here(request, _shard(shard), threads, update)
        elif shard:
            raise InvalidInput("A server spreads the work by itself. Leave --shard out.")
        else:
            from invgft_service.client import Client

            with Client(server) as client:
                job = client.submit_dataset(operation, source, destination, **given)
                note(f"This is job {job.id}. It goes on if this command is stopped.")
                job = client.wait(job, progress=lambda job: update(job.done, job.total))
            tally = datasets.RowCounts(job.done, job.failed, [dict(each) for each in job.failures])

    earlier = f", {tally.reused:,} of them from an earlier run" if tally.reused else ""
    note(f"{tally.rows:,} rows are in {destination}{earlier}.")
    if tally.failed:
        note(
            f"Error: {tally.failed:,} rows have no reliable answer. Their column `reason` says why."
        )
        for failure in tally.failures[:_LISTED_FAILURES]:
            note(f"{failure['key']}: {failure['reason']}")
        invalid = any(failure["status"] == "invalid_input" for failure in tally.failures)
        raise typer.Exit(Exit.BAD_INPUT if invalid else Exit.NOT_CONVERGED)


def _absolute(place: str) -> str:
    return place if "://" in place else str(Path(place).absolute())


def _shard(text: str | None) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text or "0/1")
    if not found or int(found[1]) >= int(found[2]):
        raise InvalidInput(f"--shard must be I/N with I from 0 to N - 1, not {text!r:.40}.")
    return int(found[1]), int(found[2])
