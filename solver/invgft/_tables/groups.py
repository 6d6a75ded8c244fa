"""A file that puts each variable in a group."""

from collections.abc import Collection

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._tables import cells, words
from invgft._tables.grid import Grid
from invgft._tables.table import Table


def groups_in(source: Grid | Table, variables: Collection[str]) -> dict[str, str]:
    """The group of each of the `variables` that a table names, with a column for either."""
    if isinstance(source, Table):
        block = source.whole([], source.columns, "the groups")
        rows = list(zip(block.lines, np.transpose(block.keys).tolist(), strict=True))
    else:
        rows = [(row.line, list(map(cells.name_in, row.cells))) for row in source.rows()]
    if len(rows) == 2 and len(set(variables).intersection(rows[0][1])) > 1:  # as a JSON object is
        rows = [(rows[1][0], list(pair)) for pair in zip(rows[0][1], rows[1][1], strict=False)]
    width = max((len(row) for _, row in rows), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    columns = [[row[place] for _, row in rows] for place in range(width)]
    known = {words.normal(variable): variable for variable in variables}

    def hits(place: int) -> int:
        return len(known.keys() & map(words.normal, columns[place]))

    side = max(range(width), key=hits, default=0)
    if not rows or not hits(side):
        raise InvalidInput(
            f"The file of groups names none of the variables {words.listed(list(variables))}. "
            "Give it two columns: each variable, and its group."
        )
    # Titles, the header and other variables are all rows that name no variable of ours.
    rows = [(line, row) for line, row in rows if words.normal(row[side]) in known]
    beside = [p for p in range(width) if p != side and any(row[p] for _, row in rows)]
    if len(beside) > 1:  # an index, or a name for each variable, is no group
        beside = [p for p in beside if len({row[p] for _, row in rows}) < len(rows)] or beside
    if len(beside) != 1:
        raise InvalidInput(
            f"The file of groups has {len(beside)} columns that may hold the groups. "
            "Give it two columns: each variable, and its group."
        )
    groups: dict[str, str] = {}
    for line, row in rows:
        variable, group = known[words.normal(row[side])], row[beside[0]]
        if not group or groups.setdefault(variable, group) != group:
            fault = "a second group" if group else "no group"
            raise InvalidInput(f"Line {line} gives {variable!r:.60} {fault}. Give it exactly one.")
    return groups
