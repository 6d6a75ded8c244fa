"""A file that puts each variable in a group."""

import re
import unicodedata
from collections.abc import Collection
from itertools import zip_longest

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._tables import cells, words
from invgft._tables.grid import Grid
from invgft._tables.table import Table, names_of

_GROUP = re.compile(r"group|sector|industry|class|category|cluster|block", re.I)
_REMEDY = "Give it two columns: each variable, and its group."


def groups_in(source: Grid | Table, variables: Collection[str]) -> dict[str, str]:
    """The group of each of the `variables` that a table names, with a column for either."""
    if isinstance(source, Table):
        body = source.whole([], source.columns, "the groups").keys
        rows = [list(names_of(source.columns)), *np.transpose(body).tolist()]
    else:
        rows = [list(map(cells.name_in, row.cells)) for row in source.rows()]
    known = {words.normal(variable): variable for variable in variables}
    columns = [tuple(map(words.normal, each)) for each in zip_longest(*rows, fillvalue="")]
    if len(rows) == 2 and len(known.keys() & rows[0]) > 1:  # side by side, as in a JSON object
        columns = list(zip(*columns, strict=True))
    side = max(columns, key=lambda column: len(known.keys() & column), default=())
    # Titles, the header and other variables are all rows that name no variable of ours.
    ours = [row for row, label in enumerate(side) if label in known]
    if not ours:
        listed = words.listed(list(variables))
        raise InvalidInput(f"The file of groups names none of the variables {listed}. {_REMEDY}")
    beside = [column for column in columns if column is not side and any(column[r] for r in ours)]
    called = [column for column in beside if any(map(_GROUP.search, column[: ours[0]]))]
    grouping = [column for column in beside if 1 < len({column[r] for r in ours}) < len(ours)]
    column = next((each[0] for each in (beside, called, grouping) if len(each) == 1), None)
    if column is None:
        raise InvalidInput(f"The file of groups has {len(beside) + 1} columns. {_REMEDY}")

    groups, spellings = dict[str, str](), dict[str, str]()
    for variable, group in ((known[side[row]], column[row]) for row in ours):
        if not group or groups.setdefault(variable, group) != group:
            fault = "a second group" if group else "no group"
            raise InvalidInput(f"The file gives {variable!r:.60} {fault}. Give it exactly one.")
        plain = unicodedata.normalize("NFKC", group).casefold().rstrip(".")
        if len(plain) > 1 and (other := spellings.setdefault(plain, group)) != group:
            raise InvalidInput(
                f"The groups {other!r:.60} and {group!r:.60} may be one. Spell them alike."
            )
    return groups
