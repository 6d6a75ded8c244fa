"""What a format consists of, and what its reader is given."""

import dataclasses
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import IO, TYPE_CHECKING, Literal
from zipfile import ZipFile

from invgft import InvalidInput
from invgft._operations import check_choice, check_flag
from invgft._operations.labels import Grid, Hints, Table, option
from invgft_service.formats.codec import Buffer, check_size, open_zip

if TYPE_CHECKING:
    from invgft_service.formats._arrays import Archive
    from invgft_service.formats._results import ResultFile

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
BATCH_NUMBERS = 1 << 19  # in one Batch of a binary file, unless one item has more
_HEAD_BYTES = 1 << 16
# A few accented letters are too little to tell the other code pages apart.
_ENCODINGS = [
    *("ascii", "cp1252", "utf-8", "utf-8-sig"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
]


@dataclass(frozen=True, kw_only=True)
class Reading(Hints):
    """How to read a file, where the file itself leaves a doubt. An instance is always valid."""

    variable: str | None = option(
        None, "The array or the sheet to read, in a file that has several."
    )
    header: bool | None = option(None, "Whether the first row of a table holds names.")
    delimiter: str | None = option(None, "The character between cells, or tab, or space.")
    decimal: Literal[".", ","] | None = option(None, "The decimal mark.")
    encoding: str | None = option(
        None, "The code page of a text file that is not Unicode or cp1252."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.header is not None:
            check_flag("header", self.header)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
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


READING_NAMES = tuple(field.name for field in dataclasses.fields(Reading))


class InputFile:
    """A file that is about to be read.

    Attributes:
        usual: What its main array is most likely called, such as z or C.
        max_bytes: The limit on whatever must be in memory at once.
        head: Its first bytes.
    """

    def __init__(
        self, file: IO[bytes], reading: Reading, usual: str, max_bytes: int | None
    ) -> None:
        self._file, self.reading, self.usual, self.max_bytes = file, reading, usual, max_bytes
        self.size = file.seek(0, io.SEEK_END)
        self.head = self.rewound().read(_HEAD_BYTES)

    def rewound(self) -> IO[bytes]:
        """The file, at its start."""
        self._file.seek(0)
        return self._file

    def check_size(self, what: str, nbytes: int) -> None:
        """Refuse to hold `what`, if that takes more than `max_bytes`."""
        check_size(what, nbytes, self.max_bytes)

    @cached_property
    def members(self) -> list[str]:
        """The names in the file, if it is a ZIP archive."""
        return self.archive.namelist() if self.head.startswith(b"PK\x03\x04") else []

    @cached_property
    def archive(self) -> ZipFile:
        """The file as a ZIP archive."""
        return open_zip(self._file, "NPZ or XLSX file")

    @cached_property
    def encoding(self) -> str:
        """That of the file as text. Only a part with more than ASCII can show it."""
        import chardet

        if self.reading.encoding:
            return self.reading.encoding
        pieces = iter(partial(self.rewound().read, _HEAD_BYTES), b"")
        telling = next((piece for piece in pieces if not piece.isascii()), self.head)
        found = chardet.detect(telling, include_encodings=_ENCODINGS, no_match_encoding="utf-8")
        return found["encoding"] or "utf-8"

    @cached_property
    def beginning(self) -> str:
        """The head as text."""
        try:
            return self.head.decode(self.encoding, "replace").lstrip("\ufeff")
        except UnicodeError:  # a codec such as idna, which is not meant for files
            raise InvalidInput(f"The text is not in {self.encoding}. Set encoding.") from None


@dataclass(frozen=True)
class Format:
    """A reader and a writer.

    Attributes:
        name: The ending of its files.
        recognizes: Whether a file is in this format, by its content.
        read: Gives named arrays, rows of text, or a table whose columns have types.
        write: Gives the content of a file, in pieces.
        is_table: Whether it holds a result as a table, or else as an array for each field.
        bounded: Whether reading keeps to `max_bytes` even if a file lies about its sizes.
    """

    name: str
    media_type: str
    recognizes: Callable[[InputFile], bool]
    read: Callable[[InputFile], "Archive | Grid | Table"]
    write: Callable[["ResultFile"], Iterator[Buffer]]
    is_table: bool = False
    bounded: bool = True
