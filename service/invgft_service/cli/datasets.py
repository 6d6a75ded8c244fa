"""The commands on datasets: `loglik`, `status`, and `inverse` or `forward` with `-o FOLDER/`."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invgft import InvalidInput
from invgft._operations import OPERATIONS
from invgft_service.cli._flags import with_options
from invgft_service.cli._terminal import Exit, ServerOption, note, printable, progress

Shard = Annotated[
    str | None,
    Option(metavar="I/N", help="Do only the Ith of N shares of a dataset, counting from 0."),
]
Threads = Annotated[int | None, Option(min=1, help="Cores to use. By default all that help.")]
Sync = Annotated[
    bool,
    Option("--sync", help="Replace or remove a dataset's parts whose file has changed or gone."),
]
Drop = Annotated[
    str | None, Option(metavar="NAMES", help="Columns of a dataset to leave out, such as a,b.")
]

_LISTED = 5  # failed rows, or names of files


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
    drop: Drop = None,
    sync: Sync = False,
    shard: Shard = None,
    server: ServerOption = None,
    threads: Threads = None,
    *,
    likelihood: Any,
) -> None:
    """The log-density and its gradient, for each row of a dataset.

    Exits with 1 if the run fails, 2 if it is refused and nothing is done, 3 if it is done but some
    rows have failed, and 4 for a server that cannot be reached.
    """
    if not output.endswith("/"):
        raise InvalidInput(f"loglik writes a dataset. Pass -o {output}/ for a folder.")
    options = {"column": column, "y": y, "drop": drop, "sync": sync or None, **asdict(likelihood)}
    run_dataset("loglik", source, output, options, shard, server, threads)


def status(
    destination: Annotated[str, Argument(metavar="DEST/", help="The folder that a run writes to.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Whether a dataset's destination is whole, and what it lacks.

    Exits with 0 if it is whole, 1 if it is not, and 2 if no run has begun there.
    """
    from invgft_service import datasets

    location = datasets.Location.parse(_absolute(destination))
    found = datasets.status(location)
    counts, missing = found.counts, [each.part for each in found.missing]
    facts: dict[str, Any] = {
        "whole": found.whole,
        "parts_done": len(found.done),
        "parts_missing": len(missing),
        "rows": counts.rows,
        "rows_missing": sum(part.results for part in missing),
        "failed": counts.failed,
        "failures": counts.failures,
        "missing": [part.name for part in missing],
        "foreign": found.foreign,
    }
    print(json.dumps(facts) if as_json else "\n".join(map(printable, _describe(location, facts))))
    raise typer.Exit(Exit.OK if found.whole else Exit.FAILURE)


def _describe(location: object, facts: Mapping[str, Any]) -> Iterator[str]:
    yield f"{location} is {'whole' if facts['whole'] else 'not whole'}."
    yield "Parts: {parts_done:,} done, {parts_missing:,} missing".format_map(facts)
    yield "Rows: {rows:,} done, {rows_missing:,} missing, {failed:,} failed".format_map(facts)
    yield from (f"Failed: {each['key']}: {each['reason']}" for each in facts["failures"][:_LISTED])
    yield from (f"Missing or damaged: {name}" for name in facts["missing"][:_LISTED])
    yield from (
        f"Not from this run, so move it away: {name}" for name in facts["foreign"][:_LISTED]
    )
    if not (facts["whole"] or facts["foreign"]):
        yield "To finish it, run its command again."


def wants_dataset(source: str | None, output: str | None, *flags: object) -> bool:
    """Whether `output` asks for a dataset. Raises if only the source or a dataset's `flags` do."""
    if output and output.endswith("/"):
        return True
    if any(flags) or "://" in f"{source} {output}" or (source and Path(source).is_dir()):
        raise InvalidInput(
            "A folder, a URI, --shard, --sync or --drop makes this a dataset, which is written "
            "to a folder. Pass -o with a name that ends in /."
        )
    return False


def run_dataset(
    operation: str,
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
            counts, found = datasets.run_here(request, _shard(shard), threads, update)
            left = len(found.missing)
        elif shard:
            raise InvalidInput("A server spreads the work by itself. Leave --shard out.")
        else:
            from invgft_service.client import Client

            with Client(server) as client:
                job = client.submit_dataset(operation, source, destination, **given)
                note(f"This is job {job.id}. It goes on if this command is stopped.")
                job = client.wait(job, progress=lambda job: update(job.done, job.total))
            counts = datasets.RowCounts(job.done, job.failed, [dict(each) for each in job.failures])
            left = 0

    earlier = f", {counts.reused:,} of them from an earlier run" if counts.reused else ""
    note(f"{counts.rows:,} rows are in {destination}{earlier}.")
    if left:
        note(f"It cannot be read until other shards have made the parts that are left: {left:,}.")
    if counts.failed:
        note(
            f"Error: {counts.failed:,} rows have no reliable answer. The column `reason` says why."
        )
        for failure in counts.failures[:_LISTED]:
            note(f"{failure['key']}: {failure['reason']}")
        raise typer.Exit(Exit.NOT_CONVERGED)


def _absolute(place: str) -> str:
    return place if "://" in place else str(Path(place).absolute())


def _shard(text: str | None) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text or "0/1")
    if not found or int(found[1]) >= int(found[2]):
        raise InvalidInput(f"--shard must be I/N with I from 0 to N - 1, not {text!r:.40}.")
    return int(found[1]), int(found[2])
