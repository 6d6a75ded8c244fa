"""What goes into the readers and the writers, and what comes out."""

import dataclasses
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._door import Floats, check_choice, check_count, check_flag

BatchAxis: TypeAlias = Literal["first", "last"]
Decimal: TypeAlias = Literal[".", ","]
Labels: TypeAlias = tuple[str, ...] | None
Texts: TypeAlias = NDArray[np.str_]

MEDIA_TYPES = {
    "csv": "text/csv",
    "tsv": "text/tab-separated-values",
    "txt": "text/plain",
    "json": "application/json",
    "npy": "application/x-npy",
    "npz": "application/x-npz",
    "mat": "application/x-matlab-data",
    "parquet": "application/vnd.apache.parquet",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
BATCH_NUMBERS = 1 << 19  # in one Batch of a binary file, unless one item has more
LONGEST_NAME = 256  # an array of strings gives every one of them the room of the longest


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a file, where the file itself leaves a doubt. An instance is always valid."""

    n: int | None = field(default=None, metadata={"help": "The number of variables."})
    variable: str | None = field(
        default=None,
        metadata={"help": "The array or the sheet to read, in a file that has several."},
    )
    batch_axis: BatchAxis | None = field(
        default=None, metadata={"help": "Where the items of a batch lie. R and MATLAB: last."}
    )
    header: bool | None = field(
        default=None, metadata={"help": "Whether the first row of a table holds names."}
    )
    index_columns: int | None = field(
        default=None, metadata={"help": "How many leading columns hold keys or labels."}
    )
    delimiter: str | None = field(
        default=None, metadata={"help": "The character between cells, or tab, or space."}
    )
    decimal: Decimal | None = field(default=None, metadata={"help": "The decimal mark."})
    encoding: str | None = field(
        default=None,
        metadata={"help": "The code page of a text file that is not Unicode or cp1252."},
    )

    def __post_init__(self) -> None:
        check_count("n", self.n, least=1)
        check_count("index_columns", self.index_columns, least=0)
        if self.header is not None:
            check_flag("header", self.header)
        for name, choices in (("batch_axis", BatchAxis), ("decimal", Decimal)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), get_args(choices))
        for name in ("variable", "delimiter", "encoding"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InvalidInput(f"{name} must be text, not {value!r:.60}.")
        if self.delimiter is not None:
            check_choice("delimiter", self.delimiter, (*",;|:\t ", *DELIMITER_NAMES))
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InvalidInput(
                f"Unknown encoding {self.encoding!r:.60}. Name one such as cp1251 or shift_jis."
            ) from None


READING_NAMES = tuple(option.name for option in dataclasses.fields(Reading))


@dataclass(frozen=True)
class Batch:
    """Consecutive items of a file, and what the file says of all its items.

    Attributes:
        values: Vectors of shape (m, d), or matrices of shape (m, n, n).
        shape: The batch axes of the whole file: () for one item, None if only its end will tell.
        labels: The names of the n variables.
        keys: Dates and other identifiers of these items, by the name of their column.
        key_types: The Arrow type of each key that had one, by the same names.
        faults: Why an item could not be read, by its row in `values`, where it is NaN.
        notes: What the reader assumed or skipped so far, for the user to see.
        x0: Starts for these items, of shape (m, n).
        options: Options that the file itself sets. They are not checked yet.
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


class Part(NamedTuple):
    """Consecutive items of a result. Every array has one row for each."""

    fields: Mapping[str, NDArray[Any]]
    keys: Mapping[str, Texts]


def as_texts(names: Sequence[str]) -> Texts:
    """Keys or labels as an array."""
    check_name_length(max(map(len, names), default=0))
    return np.array(names, np.str_)


def check_name_length(length: int) -> None:
    """Refuse a key or a label of this length."""
    if length > LONGEST_NAME:
        raise InvalidInput(
            f"A label or key has {length:,} characters, over the limit of {LONGEST_NAME}. "
            "Shorten it, or look for a quotation mark that is not closed."
        )


def distinct(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Names for key columns, none of them blank, repeated or `taken`."""
    used, chosen = set(taken), []
    for name in names:
        stem = candidate = name or "index"
        count = 1
        while candidate in used:
            count += 1
            candidate = f"{stem}_{count}"
        used.add(candidate)
        chosen.append(candidate)
    return chosen
