"""The one form of a table from any source, and the Batches of items that are read from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.options import check_choice, check_count, option
from invgft._tables import words

BatchAxis: TypeAlias = Literal["first", "last"]
Layout: TypeAlias = Literal["flat", "vech"]
Labels: TypeAlias = tuple[str, ...] | None
Texts: TypeAlias = NDArray[np.str_]
SizeCheck: TypeAlias = Callable[[str, int], None]

# What a cell or a column holds: nothing, a mark such as NA, text, whole numbers, or any numbers.
# Each is one letter, so that a row of them is a string.
BLANK, MISSING, TEXT, INTEGER, REAL = " ", "m", "t", "i", "r"
NO_NUMBERS = "The table has no column of numbers beside its keys and labels."
MOST_KEYS = 8  # columns that are tried as keys or labels where their names do not tell
SAMPLE_CELLS = 4_000  # of a file, which are enough to tell an index from a number
_LONGEST_NAME = 256  # an array of strings gives every one of them the room of the longest


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user says of a table, where it leaves a doubt. An instance is always valid."""

    n: int | None = option(None, "The number of variables.")
    column: str | None = option(None, "The column to read, or the stem of several: z for z.1, z.2.")
    layout: Layout | None = option(
        None, "Each row holds a matrix: all of it, or its lower triangle with the diagonal."
    )
    batch_axis: BatchAxis | None = option(
        None, "Where the items of a batch lie. R and MATLAB: last."
    )
    index_columns: int | None = option(None, "How many leading columns hold keys or labels.")

    def __post_init__(self) -> None:
        check_count("n", self.n, least=1)
        check_count("index_columns", self.index_columns, least=0)
        for name, choices in (("batch_axis", BatchAxis), ("layout", Layout)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), get_args(choices))
        if not isinstance(self.column, str | None):
            raise InvalidInput(f"column must be text, not {self.column!r:.60}.")


class Column(NamedTuple):
    """A column, with a sample of its first cells. `name` is None in a table without a header."""

    place: int
    name: str | None
    cells: Sequence[str]
    kind: str
    type_name: str = ""  # in a format that has types

    @property
    def named_as_key(self) -> bool:
        """Whether its name is blank, or one such as date."""
        return self.name == "" or bool(self.name and words.is_key_name(self.name))

    @property
    def dated(self) -> bool:
        """Whether one of its first cells is a date."""
        return self.kind == TEXT and any(map(words.is_date, self.cells[:3]))


class Block(NamedTuple):
    """Consecutive rows. One that could not be read is NaN, and has a sentence in `faults`."""

    numbers: Floats
    keys: list[Texts]
    lines: Sequence[int]
    faults: dict[int, str]

    @staticmethod
    def empty(keys: Sequence[Column], *item_shape: int) -> "Block":
        """A Block of no rows."""
        return Block(np.empty((0, *item_shape)), [np.array([], str) for _ in keys], [], {})

    def take(self, rows: slice | NDArray[np.intp]) -> "Block":
        """These of the rows."""
        kept = enumerate(np.arange(len(self.numbers))[rows].tolist() if self.faults else ())
        faults = {new: self.faults[row] for new, row in kept if row in self.faults}
        lines = self.lines[rows] if isinstance(rows, slice) else [self.lines[row] for row in rows]
        return Block(self.numbers[rows], [key[rows] for key in self.keys], lines, faults)

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        """The rows of one or more blocks."""
        if len(blocks) == 1:
            return blocks[0]
        faults, start = dict[int, str](), 0
        for block in blocks:
            faults |= {start + row: fault for row, fault in block.faults.items()}
            start += len(block.numbers)
        keys = [np.concatenate(column) for column in zip(*(b.keys for b in blocks), strict=True)]
        lines = list(chain.from_iterable(block.lines for block in blocks))
        return Block(np.concatenate([block.numbers for block in blocks]), keys, lines, faults)


@dataclass(frozen=True)
class Batch:
    """Consecutive items of a table or a file, and what it says of all its items.

    Attributes:
        values: Vectors of shape (m, d), or matrices of shape (m, n, n).
        shape: The batch axes of the whole: () for one item, None if only its end will tell.
        labels: The names of the n variables.
        keys: Dates and other identifiers of these items, by the name of their column.
        key_types: The Arrow type of each key that had one, by the same names.
        faults: Why an item could not be read, by its row in `values`, where it has NaN.
        notes: What was assumed or set aside so far, for the user to see.
        x0: Starts for these items, of shape (m, n).
        options: Options that a file itself sets. They are not checked yet.
    """

    values: Floats
    shape: tuple[int, ...] | None
    labels: Labels = None
    keys: Mapping[str, Texts] = field(default_factory=dict)
    key_types: Mapping[str, str] = field(default_factory=dict)
    faults: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    x0: Floats | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


class Table(ABC):
    """Columns under their names, whose rows are read once each column has a role.

    Attributes:
        complete: Whether the cells of the columns are all that there are.
        index_columns: How many leading columns the source itself knows to be keys or labels.
        in_memory: Whether it is a DataFrame. Its columns of numbers are then never taken for keys
            by their content, and its lines are rows that count from 0.
        check_size: Refuses to hold something, if its bytes are more than the source allows.
    """

    columns: Sequence[Column]
    notes: list[str]
    complete: bool
    index_columns = 0
    in_memory = False
    check_size: SizeCheck = staticmethod(lambda what, nbytes: None)

    @abstractmethod
    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        """All the rows. If they are `ragged`, one may end early, as in a triangle."""

    def recurring(self, column: Column) -> Column | None:
        """A column with its sample, if some of its cells recur, as labels do."""
        return column if len(set(column.cells)) < len(column.cells) else None

    def note(self, sentence: str) -> None:
        """Keep something to tell the user, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def where(self, line: int) -> str:
        """A line of a Block, for a message."""
        return f"row {line}" if self.in_memory else f"line {line}"

    def whole(self, numbers: Sequence[Column], keys: Sequence[Column], what: str) -> Block:
        """All the rows at once, for a layout in which any of them may belong to any item."""
        held, size = [Block.empty(keys, len(numbers))], 0
        for block in self.blocks(numbers, keys):
            held.append(block)
            size += 2 * (block.numbers.nbytes + sum(key.nbytes for key in block.keys))
            size += 100 * len(block.numbers) * bool(keys)  # what sorting them takes
            self.check_size(what, size)
        return Block.join(held)

    def batch(self, items: Block, keys: Sequence[Column], labels: Labels, single: bool) -> Batch:
        """The Batch of a Block that has an item in each row. A `single` item must be whole."""
        if single and items.faults:
            raise InvalidInput(items.faults[0])
        names = words.distinct([key.name or "" for key in keys])
        return Batch(
            items.numbers,
            () if single and not keys else None,
            labels,
            dict(zip(names, items.keys, strict=True)),
            {name: key.type_name for name, key in zip(names, keys, strict=True) if key.type_name},
            items.faults,
            tuple(self.notes),
        )


def peek(blocks: Iterator[Block], nothing: Block) -> tuple[Iterator[Block], bool]:
    """At least one block, which is `nothing` for lack of others, and whether they have one row."""
    ahead = list(islice(blocks, 2)) or [nothing]
    return chain(ahead, blocks), len(ahead) == len(ahead[0].numbers) == 1


def others(columns: Iterable[Column], chosen: Iterable[Column]) -> list[Column]:
    """The `columns` that are not among those `chosen`."""
    places = {column.place for column in chosen}
    return [column for column in columns if column.place not in places]


def names_of(columns: Iterable[Column]) -> tuple[str, ...]:
    """The name of each column, which is blank where it has none."""
    return tuple(column.name or "" for column in columns)


def as_texts(names: Sequence[str]) -> Texts:
    """The keys or labels of a file as an array."""
    check_name_length(max(map(len, names), default=0))
    return np.array(names, np.str_)


def check_name_length(length: int) -> None:
    """Refuse a key or a label of this length."""
    if length > _LONGEST_NAME:
        raise InvalidInput(
            f"A label or key has {length:,} characters, over the limit of {_LONGEST_NAME}. "
            "Shorten it, or look for a quotation mark that is not closed."
        )


def filled_down(cells: Texts) -> Texts:
    """Each blank as the cell above it, since a spreadsheet merges cells that repeat."""
    return cells[np.maximum.accumulate(np.where(cells == "", 0, np.arange(len(cells))))]
