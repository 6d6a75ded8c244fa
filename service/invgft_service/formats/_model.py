"""What goes into the readers and the writers."""

import dataclasses
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import check_choice, check_flag
from invgft._operations.labels import Hints, Texts

Decimal: TypeAlias = Literal[".", ","]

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
class Reading(Hints):
    """How to read a file, where the file itself leaves a doubt. An instance is always valid."""

    variable: str | None = field(
        default=None,
        metadata={"help": "The array or the sheet to read, in a file that has several."},
    )
    header: bool | None = field(
        default=None, metadata={"help": "Whether the first row of a table holds names."}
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
        super().__post_init__()
        if self.header is not None:
            check_flag("header", self.header)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, get_args(Decimal))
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
