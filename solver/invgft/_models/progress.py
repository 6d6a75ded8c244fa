"""Showing that long work goes on, in a terminal, a notebook or a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

PATIENCE = 3  # seconds of work before anything is shown


@contextmanager
def progress_bar(
    shown: bool, work: str, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Gives a function to call for each step, with a word on where the work is."""
    if not shown:
        yield lambda stage: None
        return
    with tqdm(
        desc=work,
        total=total,
        unit=" steps",
        delay=PATIENCE,
        mininterval=1,
        miniters=1,
        leave=False,
    ) as bar:

        def report(stage: str) -> None:
            bar.set_postfix_str(stage, refresh=False)
            bar.update()

        yield report
