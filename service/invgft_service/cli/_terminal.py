"""What all subcommands share: exit codes, messages and the progress bar.

Standard output carries results only. Everything said to the user goes to standard error.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Annotated, Protocol, TypeAlias

import typer

_PATIENCE = 0.5  # seconds of work before a progress bar is worth its flicker

ServerOption: TypeAlias = Annotated[
    str | None,
    typer.Option(
        "--server", metavar="URL", help="Send the work to this service. Reads INVGFT_TOKEN."
    ),
]


class Exit(IntEnum):
    """The exit codes of the command."""

    OK = 0
    FAILURE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    UNREACHABLE = 4


def note(text: str) -> None:
    """Tell the user something that is not part of the result."""
    print(printable(text), file=sys.stderr)


def printable(text: str) -> str:
    """`text` without the control characters by which a label could drive the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


class Update(Protocol):
    """Reports how much is done, and the total once it is known."""

    def __call__(self, done: int, total: int | None = None) -> None: ...


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Update]:
    """A bar that appears on a terminal once the work proves long, and vanishes at its end."""
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(description, total=total)
    due = time.monotonic() + _PATIENCE

    def update(done: int, total: int | None = None) -> None:
        bar.update(task, completed=done, total=total)
        if time.monotonic() >= due:
            bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
