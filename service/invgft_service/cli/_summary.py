"""What a person is told about a run of `inverse` or `forward`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from invgft import unvecl
from invgft._operations import Floats, describe_repair
from invgft_service.cli._terminal import Exit, note, printable
from invgft_service.formats import Batch, ResultPart

_LISTED_FAILURES = 5
_SHOWN_ROWS, _CELL_WIDTH = 20, 10


def item_name(batch: Batch, index: int) -> str:
    """An item by its keys, or else by its index in the batch."""
    if batch.keys:
        return ", ".join(column.item(index) for column in batch.keys.values())
    return ", ".join(map(str, np.unravel_index(index, batch.shape or 1)))


class Totals:
    """Totals over the parts of a result, and its first item."""

    def __init__(self, operation: str, batch: Batch, options: Any) -> None:
        self._inverse, self._batch, self._options = operation == "inverse", batch, options
        self._first: dict[str, Any] = {}
        self._statuses = Counter[str]()
        self._failures: list[str] = []
        self._distances: list[Floats] = []
        self._doubt = ""  # why the first z that is rounding noise is so
        self._failed = self._singular = 0
        self._residual = 0.0

    def add(self, part: ResultPart) -> ResultPart:
        """Take note of the next part, and pass it on."""
        fields, start = part.fields, self._statuses.total()
        if start == 0 and len(fields["status"]):
            self._first = {name: values[0] for name, values in fields.items()}
        self._statuses.update(fields["status"].tolist())
        doubtful = fields["status"] == "ill_conditioned"
        if doubtful.any() and not self._doubt:
            self._doubt = self._told(start, int(doubtful.argmax()), fields)
        failed = np.flatnonzero((fields["reason"] != "") & ~doubtful)
        self._failed += len(failed)
        for row in failed[: _LISTED_FAILURES - len(self._failures)].tolist():
            self._failures.append(self._told(start, row, fields))
        if self._inverse:
            solved = fields["converged"]
            self._residual = fields["residual"][solved].max(initial=self._residual)
            self._singular += int(np.count_nonzero(solved & ~fields["positive_definite"]))
        else:
            self._distances.append(fields["distance"])
        return part

    def _told(self, start: int, row: int, fields: Mapping[str, Any]) -> str:
        place = f"Item {item_name(self._batch, start + row)}: " if self._batch.shape else ""
        return f"{place}{fields['reason'].item(row)}"

    @property
    def exit_code(self) -> Exit:
        """Bad input comes before no convergence."""
        if self._statuses["invalid_input"]:
            return Exit.BAD_INPUT
        return Exit.NOT_CONVERGED if self._failed else Exit.OK

    def headline(self) -> str:
        """The outcome in one sentence."""
        first, total = self._first, self._statuses.total()
        if not total:
            return "The batch is empty."
        size = f"n = {len(first['x'])}"
        if self._batch.shape:
            counts = ", ".join(f"{count:,} {name}" for name, count in self._statuses.most_common())
            worst = f"; largest residual {self._residual:.1e}" * (
                self._inverse and self._failed < total
            )
            return f"{total:,} items with {size}: {counts}{worst}."
        facts = f"{size}, {first['status']}"
        if self._inverse:
            facts += f" after {first['iterations']} iterations, residual {first['residual']:.1e}"
        return f"{facts}, log det C = {first['logdet']:.6g}."

    def show(self) -> None:
        """Print the headline and the first matrix, as much of it as fits the terminal."""
        from rich import box
        from rich.console import Console
        from rich.table import Table

        console = Console(markup=False, emoji=False, highlight=False)
        console.print(self.headline())
        if not self._first or self._first["status"] == "invalid_input":
            return
        matrix = (
            self._first["C"]
            if self._inverse
            else unvecl(self._first["z"], order=self._options.order)
        )
        n = len(matrix)
        labels = [printable(label) for label in self._batch.labels or map(str, range(1, n + 1))]
        rows, columns = min(n, _SHOWN_ROWS), min(n, max(1, console.width // (_CELL_WIDTH + 2) - 1))
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
        for title in ["C" if self._inverse else "z", *labels[:columns]]:
            table.add_column(title, justify="right", no_wrap=True, max_width=_CELL_WIDTH)
        table.columns[0].style, table.columns[0].justify = "bold", "left"
        for i in range(rows):
            shown = matrix[i, : columns if self._inverse else min(i, columns)]
            table.add_row(labels[i], *(f"{value:.4f}" for value in shown))
        console.print(table)
        extent = f"item {printable(item_name(self._batch, 0))}, " if self._batch.shape else ""
        extent += f"{rows} of {n} rows and {columns} columns, " if min(rows, columns) < n else ""
        console.print(f"Shown: {extent}4 decimals. For all of it, pass -o or a pipe.", style="dim")

    def warn(self) -> None:
        """Tell of repairs and of failures, on a terminal or not."""
        total = self._statuses.total()
        if self._statuses["repaired"]:
            note(describe_repair(np.concatenate(self._distances), self._options.floor))
        if doubtful := self._statuses["ill_conditioned"]:
            which = "z is" if total == 1 else f"{doubtful:,} of {total:,} items are"
            note(f"Warning: {which} unreliable. {self._doubt}")
        if self._singular:
            which = "C is" if total == 1 else f"{self._singular:,} of {total:,} matrices are"
            note(f"{which} so near singular that a Cholesky factorization may fail.")
        if self._failed and self._batch.shape:
            note(f"Error: {self._failed:,} of {total:,} items have no answer.")
        for failure in self._failures:
            note(failure if self._batch.shape else f"Error: No convergence. {failure}")
        if self._failed > len(self._failures):
            note("For the reason of every item, write NPZ or JSON, or pass --outputs.")
