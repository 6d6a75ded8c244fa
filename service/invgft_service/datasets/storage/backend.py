"""What each kind of storage does. Every failure is an OSError with an errno."""

from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple, Protocol, TypeAlias

import pyarrow as pa


class FileInfo(NamedTuple):
    """A file as it was seen. Its `name` is its path below the folder that was listed."""

    name: str
    size: int
    modified: int  # nanoseconds
    tag: str  # which differs after any write: the ETag, or on disk the file's times


Wanted: TypeAlias = Callable[[str, bool], bool]
"""Whether to list a file or to enter a folder, given its name and whether it is a folder."""


class Backend(Protocol):
    """The calls of `Location`, which says what each does."""

    def info(self, path: str) -> FileInfo | None: ...

    def is_folder(self, path: str) -> bool: ...

    def names(self, path: str) -> list[str]: ...

    def files(
        self, path: str, wanted: Wanted, check_link: Callable[[str], None]
    ) -> Iterator[FileInfo]: ...

    def open(self, path: str, mapped: bool) -> pa.NativeFile: ...

    def create(
        self, path: str, replace: bool, folders: bool
    ) -> AbstractContextManager[IO[bytes]]: ...

    def remove(self, path: str) -> None: ...

    def remove_folder(self, path: str) -> None: ...

    def tidy(self, path: str, names: Container[str]) -> None: ...
