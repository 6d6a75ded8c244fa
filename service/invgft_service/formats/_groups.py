"""A file that puts each variable in a group."""

from collections.abc import Collection

from invgft import InvalidInput
from invgft._operations.labels import cells, words
from invgft_service.formats._grid import Grid


def groups_in(grid: Grid, variables: Collection[str]) -> dict[str, str]:
    """The group of each label, from a table with a column for either."""
    rows = [(row.line, list(map(cells.name_in, row.cells))) for row in grid.rows()]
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
